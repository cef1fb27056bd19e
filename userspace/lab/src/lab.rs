//! A lab's life: making it, finding it again, describing it and taking it down.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};

use holdline_node::lock;
use serde_json::{Value, json};

use crate::error::Context;
use crate::namespace::Namespace;
use crate::process::last_lines;
use crate::registry::{self, Registry};
use crate::state::State;
use crate::{Host, Network, Process, Result, SWITCH};

const LOG_LINES_SHOWN: usize = 40;

/// A set of hosts and the bridges between them. It can be shared between threads.
#[derive(Debug)]
pub struct Lab {
    name: String,
    dir: PathBuf,
    state: Mutex<State>,
    /// Kept so that they can be reaped.
    pub(crate) children: Mutex<Vec<Process>>,
    /// Present while dropping this value takes the lab down.
    owner: Option<File>,
}

impl Lab {
    /// An empty lab with a name of its own.
    pub fn new() -> Result<Self> {
        Self::named(&format!("tmp{:08x}", rand::random::<u32>()))
    }

    /// An empty lab with the given name, which no other may have.
    pub fn named(name: &str) -> Result<Self> {
        let (dir, owner) = Registry::lock()?.claim(name)?;
        // Names have no dots, so that no lab's prefix is the start of another's.
        let state = State::new(format!("hl.{name}.{:06x}.", rand::random::<u32>() >> 8));
        let lab = Self::assemble(name, dir, state, Some(owner));
        lab.state().save(&lab.dir)?;
        lab.write_secret().doing("write the lab's secret")?;
        lab.add_switch()?;
        Ok(lab)
    }

    /// A lab that another process has made. Dropping this value leaves it up.
    pub fn open(name: &str) -> Result<Self> {
        let dir = Registry::lock()?.find(name)?;
        let state = State::load(&dir)?;
        Ok(Self::assemble(name, dir, state, None))
    }

    fn assemble(name: &str, dir: PathBuf, state: State, owner: Option<File>) -> Self {
        Self { name: name.to_owned(), dir, state: Mutex::new(state), children: Mutex::default(), owner }
    }

    /// Lets the lab outlive this process, until [`Lab::down`].
    pub fn leave_standing(mut self) -> Result<()> {
        self.update(|state| state.standing = true)?;
        self.owner = None;
        Ok(())
    }

    /// Ends every process of the named lab, and removes its namespaces, mounts and files.
    pub fn down(name: &str) -> Result<()> {
        let registry = Registry::lock()?;
        registry::clear(&registry.find(name)?)
    }

    /// The directory that holds the lab's files, and goes with it.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The directory of one host's config, logs and data. Its programs start there.
    pub fn host_dir(&self, host: &str) -> PathBuf {
        self.dir.join("hosts").join(host)
    }

    /// The secret that the lab's daemons share.
    pub fn secret_file(&self) -> PathBuf {
        self.dir.join("secret")
    }

    /// Writes a file, and the directories above it, at a path relative to [`Lab::dir`].
    pub fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.dir.join(path);
        let written =
            path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(&path, content));
        written.doing(format_args!("write {}", path.display()))?;
        Ok(path)
    }

    /// Every host but the switch, in the order of their making.
    pub fn hosts(&self) -> Vec<Host> {
        self.state().hosts.iter().filter(|host| host.name != SWITCH).cloned().collect()
    }

    /// The host of this name.
    pub fn host(&self, name: &str) -> Result<Host> {
        self.state().host(name).cloned()
    }

    /// The network of this name.
    pub fn network(&self, name: &str) -> Result<Network> {
        self.state().network(name).cloned()
    }

    /// Adds a top-level key to [`Lab::describe`], such as the address that clients should use.
    pub fn publish(&self, key: &str, value: impl Into<Value>) -> Result<()> {
        self.update(|state| drop(state.facts.insert(key.to_owned(), value.into())))
    }

    /// What `holdline lab up --json` prints.
    pub fn describe(&self) -> Value {
        let mut description =
            json!({"name": self.name, "dir": self.dir.to_string_lossy(), "hosts": self.hosts()});
        for (key, value) in &self.state().facts {
            description[key] = value.clone();
        }
        description
    }

    /// The last lines of every log of every host.
    pub fn logs(&self) -> String {
        let mut text = String::new();
        for host in self.hosts() {
            let entries = fs::read_dir(self.host_dir(&host.name)).into_iter().flatten().flatten();
            let mut logs: Vec<_> = entries.map(|entry| entry.path()).collect();
            logs.retain(|path| path.extension().is_some_and(|extension| extension == "log"));
            logs.sort();
            for path in logs {
                let (name, tail) = (path.file_stem().unwrap_or_default(), last_lines(&path, LOG_LINES_SHOWN));
                if !tail.is_empty() {
                    text += &format!("--- {}: {}\n{tail}\n", host.name, name.display());
                }
            }
        }
        text
    }

    pub(crate) fn namespace(&self, host: &str) -> Result<Namespace> {
        Ok(Namespace::named(&self.state().host(host)?.netns))
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> Result<T> {
        let mut state = self.state();
        let result = change(&mut state);
        state.save(&self.dir)?;
        Ok(result)
    }

    fn write_secret(&self) -> std::io::Result<()> {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(self.secret_file())?;
        writeln!(file, "{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>())
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if self.owner.is_none() {
            return;
        }
        let mut report = if std::thread::panicking() { self.logs() } else { String::new() };
        if let Err(error) = registry::clear(&self.dir) {
            report +=
                &format!("lab `{}` was not cleared, and the next run will try again: {error}\n", self.name);
        }
        lock(&self.children).retain(Process::is_running);
        // Not `eprint!`, which panics when nobody reads.
        let _ = std::io::stderr().write_all(report.as_bytes());
    }
}
