//! The directory of all labs on this machine: claiming a name, and clearing what is abandoned.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use nix::mount::{MntFlags, umount2};
use serde::Deserialize;

use crate::error::Context;
use crate::namespace::Namespace;
use crate::state::{State, check_name};
use crate::{Error, Result, SWITCH};

const DIR_VARIABLE: &str = "HOLDLINE_LAB_DIR";
const DEFAULT_DIR: &str = "/run/holdline-lab";
const MAX_NAME_LENGTH: usize = 32;
/// Marks a directory as a lab, and is locked by the process that made it for as long as that lives.
const OWNER_FILE: &str = "lab.owner";

static PREFERRED_DIR: OnceLock<PathBuf> = OnceLock::new();

/// The part of a lab's record that every version keeps, so that any version can clear it.
#[derive(Deserialize)]
struct Remains {
    prefix: String,
    standing: bool,
}

/// Sole use of the directory of labs.
pub(crate) struct Registry {
    dir: PathBuf,
    _lock: File,
}

/// Keeps this process's labs in `dir` and not under `/run`, unless `HOLDLINE_LAB_DIR` is set. The first call counts.
pub fn prefer_dir(dir: &Path) {
    PREFERRED_DIR.get_or_init(|| dir.to_owned());
}

impl Registry {
    /// Waits for its turn, then clears every lab whose maker died.
    pub fn lock() -> Result<Self> {
        if !nix::unistd::geteuid().is_root() {
            return Err(Error::NotRoot);
        }
        let dir = std::env::var_os(DIR_VARIABLE).map(PathBuf::from).or_else(|| PREFERRED_DIR.get().cloned());
        let dir = dir.unwrap_or_else(|| DEFAULT_DIR.into());
        let action = format!("use {} for labs (set {DIR_VARIABLE} to change it)", dir.display());
        DirBuilder::new().recursive(true).mode(0o700).create(&dir).doing(&action)?;
        let dir = dir.canonicalize().doing(&action)?;
        let lock = File::open(&dir).doing(&action)?;
        lock.lock().doing(&action)?;
        for entry in fs::read_dir(&dir).doing(&action)?.flatten().filter(|entry| is_abandoned(&entry.path()))
        {
            // One lab that resists must not keep others from starting; the next run tries again.
            let _ = clear(&entry.path());
        }
        Ok(Self { dir, _lock: lock })
    }

    /// The directory of a lab that exists.
    pub fn find(&self, name: &str) -> Result<PathBuf> {
        check_name("lab", name, MAX_NAME_LENGTH)?;
        let dir = self.dir.join(name);
        if dir.join(OWNER_FILE).exists() { Ok(dir) } else { Err(Error::NoLab(name.to_owned())) }
    }

    /// Makes a lab's directory. The lab counts as abandoned once the returned file is closed.
    pub fn claim(&self, name: &str) -> Result<(PathBuf, File)> {
        match self.find(name) {
            Ok(_) => return Err(Error::Exists(name.to_owned())),
            Err(Error::NoLab(_)) => {}
            Err(error) => return Err(error),
        }
        let dir = self.dir.join(name);
        let action = format!("create {}", dir.display());
        // Succeeds only for an empty directory, as a crash between the next two steps leaves.
        let _ = fs::remove_dir(&dir);
        DirBuilder::new().mode(0o700).create(&dir).doing(&action)?;
        let owner = File::create(dir.join(OWNER_FILE)).doing(&action)?;
        owner.lock().doing(&action)?;
        Ok((dir, owner))
    }
}

fn is_abandoned(dir: &Path) -> bool {
    let has_no_owner = File::open(dir.join(OWNER_FILE)).is_ok_and(|owner| owner.try_lock().is_ok());
    let stands = |remains: Remains| {
        remains.standing && Namespace::named(&format!("{}{SWITCH}", remains.prefix)).open().is_ok()
    };
    has_no_owner && !State::read(dir).is_ok_and(stands)
}

/// Ends a lab's processes and removes its namespaces, mounts and files. The record goes last, so
/// that a clearing cut short can be finished.
pub(crate) fn clear(dir: &Path) -> Result<()> {
    if !dir.exists() {
        return Ok(());
    }
    if let Ok(Remains { prefix, .. }) = State::read(dir)
        && !prefix.is_empty()
    {
        for namespace in Namespace::with_prefix(&prefix) {
            namespace.kill_all()?;
            namespace.remove()?;
        }
    }
    let action = format!("remove {}", dir.display());
    for mount in mounts_under(dir).doing(&action)?.iter().rev() {
        umount2(mount, MntFlags::MNT_DETACH).doing(format_args!("unmount {}", mount.display()))?;
    }
    for entry in fs::read_dir(dir).doing(&action)?.flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            fs::remove_dir_all(entry.path()).doing(&action)?;
        } else if entry.file_name() != OWNER_FILE {
            fs::remove_file(entry.path()).doing(&action)?;
        }
    }
    fs::remove_dir_all(dir).doing(&action)
}

fn mounts_under(dir: &Path) -> std::io::Result<Vec<PathBuf>> {
    let table = fs::read("/proc/self/mounts")?;
    let points =
        table.split(|&byte| byte == b'\n').filter_map(|line| line.split(|&byte| byte == b' ').nth(1));
    Ok(points.map(unescape).filter(|point| point.starts_with(dir)).collect())
}

/// The mount table writes a space, tab, newline or backslash as `\` and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\').and_then(|digits| str::from_utf8(digits).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        path.push(escaped.unwrap_or(first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(path).into()
}
