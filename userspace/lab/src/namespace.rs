//! Named network namespaces, and the processes in them.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::mount::{MntFlags, umount2};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::error::Context;
use crate::{Error, PATIENCE, Result};

/// Where `ip netns` keeps its names.
const NAMES: &str = "/run/netns";
const SIGNAL_POLL: Duration = Duration::from_millis(2);

pub(crate) struct Namespace(PathBuf);

impl Namespace {
    pub fn named(name: &str) -> Self {
        Self(Path::new(NAMES).join(name))
    }

    pub fn with_prefix(prefix: &str) -> Vec<Self> {
        let entries = fs::read_dir(NAMES).into_iter().flatten().flatten();
        let ours = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix));
        ours.map(|entry| Self(entry.path())).collect()
    }

    pub fn open(&self) -> Result<File> {
        File::open(&self.0).doing(format_args!("open the namespace {}", self.0.display()))
    }

    /// Whether the process lives here. A zombie has no namespace.
    pub fn holds(&self, pid: Pid) -> bool {
        identity(&self.0).is_some_and(|ours| namespace_of(pid) == Some(ours))
    }

    /// Every process here but the caller.
    pub fn processes(&self) -> Vec<Pid> {
        let Some(ours) = identity(&self.0) else { return Vec::new() };
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Pid::from_raw);
        pids.filter(|&pid| pid != Pid::this() && namespace_of(pid) == Some(ours)).collect()
    }

    /// Signals the processes here until each is `done` or gone; one may fork while it is signalled.
    ///
    /// Clean-up depends on this, so it does not heed [`crate::interrupt`].
    pub fn signal_until(&self, signal: Signal, done: fn(Pid) -> bool) -> Result<()> {
        let start = Instant::now();
        let mut signalled = Vec::new();
        loop {
            let left: Vec<_> = self.processes().into_iter().filter(|&pid| !done(pid)).collect();
            for &pid in &left {
                // It fails only for a process that has just ended.
                let _ = kill(pid, signal);
            }
            signalled.extend(left);
            signalled.sort_unstable();
            signalled.dedup();
            // A dying process leaves its namespace before it has let go of its sockets and locks.
            signalled.retain(|&pid| !done(pid) && !has_ended(pid));
            if signalled.is_empty() {
                return Ok(());
            }
            if start.elapsed() > PATIENCE {
                let what = format!("{signal} to take effect in {}", self.0.display());
                return Err(Error::Timeout { what, limit: PATIENCE });
            }
            std::thread::sleep(SIGNAL_POLL);
        }
    }

    pub fn kill_all(&self) -> Result<()> {
        self.signal_until(Signal::SIGKILL, |_| false)
    }

    pub fn remove(&self) -> Result<()> {
        // It is not a mount point if `ip netns add` was cut short.
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
        fs::remove_file(&self.0).doing(format_args!("remove the namespace {}", self.0.display()))
    }
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

fn namespace_of(pid: Pid) -> Option<(u64, u64)> {
    identity(Path::new(&format!("/proc/{pid}/ns/net")))
}

/// The state letter of each thread, as `ps` shows it.
fn thread_states(pid: Pid) -> impl Iterator<Item = char> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().map_while(Result::ok);
    threads.filter_map(|thread| {
        let stat = fs::read(thread.path().join("stat")).ok()?;
        String::from_utf8_lossy(&stat).rsplit_once(") ")?.1.chars().next()
    })
}

fn has_ended(pid: Pid) -> bool {
    thread_states(pid).all(|state| matches!(state, 'Z' | 'X'))
}

/// Whether no thread of the process can run.
pub(crate) fn is_stopped(pid: Pid) -> bool {
    thread_states(pid).all(|state| matches!(state, 'T' | 't' | 'Z' | 'X'))
}
