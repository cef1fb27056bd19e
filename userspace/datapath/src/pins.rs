//! A role's own BPF file system, under its `run_dir`.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use crate::Error;

const REMEDY: &str = "check that run_dir is a directory which root can write to and mount on";

/// The directory that holds one role's pinned maps and links.
#[derive(Clone, Debug)]
pub struct Pins(PathBuf);

impl Pins {
    /// The pins of `role`, which need not exist.
    pub fn of(run_dir: &Path, role: &str) -> Self {
        Self(run_dir.join(format!("{role}-pins")))
    }

    /// Whether an earlier daemon has left its pins.
    pub fn is_mounted(&self) -> bool {
        statfs(&self.0).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC)
    }

    /// Mounts the file system, unless it is there.
    pub fn mount(&self) -> Result<(), Error> {
        if self.is_mounted() {
            return Ok(());
        }
        let action = format!("mount a BPF file system on {}", self.0.display());
        fs::create_dir_all(&self.0).map_err(|error| Error::kernel(&action, error, REMEDY))?;
        let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
        mount(Some("bpf"), &self.0, Some("bpf"), flags, Some("mode=0700"))
            .map_err(|error| Error::kernel(action, error, REMEDY))
    }

    /// Removes every pin, which detaches the programs, and then the directory.
    pub fn remove(&self) -> Result<(), Error> {
        let action = format!("remove {}", self.0.display());
        if self.is_mounted() {
            self.keep_only(|_| false)?;
            umount2(&self.0, MntFlags::MNT_DETACH).map_err(|error| Error::kernel(&action, error, REMEDY))?;
        }
        match fs::remove_dir(&self.0) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::kernel(action, error, REMEDY)),
            _ => Ok(()),
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// The names of Holdline's pins. The kernel may put files of its own beside them, with a dot in the name.
    pub(crate) fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| !name.contains('.'))
            .collect()
    }

    pub(crate) fn keep_only(&self, keep: impl Fn(&str) -> bool) -> Result<(), Error> {
        // Links go first, so that no program outlives the maps that the next daemon would need.
        let mut names = self.names();
        names.sort_by_key(|name| !name.starts_with(crate::attach::LINK_PREFIX));
        for path in names.iter().filter(|name| !keep(name)).map(|name| self.path(name)) {
            fs::remove_file(&path)
                .map_err(|error| Error::kernel(format!("unpin {}", path.display()), error, REMEDY))?;
        }
        Ok(())
    }
}
