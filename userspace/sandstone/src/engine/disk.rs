//! The durable engine: a directory, its format, the room on its disk, and reopening after a failure.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError, RwLock};

use bytes::Bytes;
use holdline_node::lock;

use super::tables::{Fault, Tables};
use super::{Change, Engine, Saved};
use crate::Error;
use crate::layout::{Layout, Slot};
use crate::message::Range;
use crate::record::{Entry, Key, Stamp, Version};

const FORMAT: &str = "holdline-sandstone 1";
const MIB: u64 = 1 << 20;
/// New data is refused while less than this, or than an eighth of a small file system, is free.
const RESERVE_BYTES: u64 = 256 * MIB;

/// Why a data directory could not be used.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// The files are of another format version.
    #[error("the data has format `{0}`, and this holdline reads `{FORMAT}`")]
    Format(String),
    /// The keys were placed by other rules than those now configured.
    #[error(
        "the data was written with {written}, but the config has {configured}; put the old settings \
         back, or take a `holdline store backup` with them and restore it into an empty data_dir"
    )]
    Layout {
        /// The rules on disk.
        written: String,
        /// The rules in the config.
        configured: String,
    },
    /// Another process has the directory open.
    #[error("another daemon is using it; give each daemon its own data_dir")]
    Locked,
    /// The files could not be read or written.
    #[error("{0}")]
    Storage(String),
}

/// Records in a directory.
pub struct Disk {
    directory: PathBuf,
    slots: u32,
    /// `None` after an attempt to reopen has failed.
    open: RwLock<Option<Tables>>,
    /// fjall takes no write after a failed one until it is reopened.
    broken: AtomicBool,
    refusal: Mutex<Option<Error>>,
}

impl Disk {
    /// Opens the data in `directory`, or starts it, readable by this user alone.
    pub fn open(directory: &Path, layout: &Layout) -> Result<Self, OpenError> {
        check_format(directory, layout)?;
        let open = Tables::open(directory, layout.slots())?;
        let disk = Self {
            directory: directory.to_owned(),
            slots: layout.slots(),
            open: RwLock::new(Some(open)),
            broken: AtomicBool::new(false),
            refusal: Mutex::default(),
        };
        disk.maintain();
        Ok(disk)
    }

    fn with<T>(&self, work: impl FnOnce(&Tables) -> Result<T, Fault>) -> Result<T, Error> {
        match &*self.open.read().unwrap_or_else(PoisonError::into_inner) {
            Some(open) => work(open).map_err(|fault| Error::Storage(fault.to_string())),
            None => Err(Error::Storage(format!("{} cannot be opened", self.directory.display()))),
        }
    }

    fn refuse(&self, refusal: Option<Error>) {
        *lock(&self.refusal) = refusal;
    }

    /// Fails unless `bytes` more fit, and refuses new data once the reserve would be touched. fjall
    /// must never meet a full disk: a write that fails there may or may not survive.
    fn check_room(&self, bytes: u64) -> Result<(), Error> {
        let space = nix::sys::statvfs::statvfs(&self.directory).map_err(|e| Error::Storage(e.to_string()))?;
        let free = space.blocks_available() * space.fragment_size();
        let reserve = RESERVE_BYTES.min(space.blocks() * space.fragment_size() / 8);
        let (unflushed, unsorted) = self.with(|open| Ok(open.unwritten_bytes())).unwrap_or_default();
        let bytes = bytes + unsorted;
        let full = || Error::Storage(format!("the disk of {} is full", self.directory.display()));
        self.refuse((free < reserve + unflushed + 2 * bytes).then(full));
        if free < bytes + MIB / 4 { Err(full()) } else { Ok(()) }
    }

    fn reopen(&self) -> Result<(), Error> {
        let mut open = self.open.write().unwrap_or_else(PoisonError::into_inner);
        *open = None;
        let reopened = Tables::open(&self.directory, self.slots).map_err(|e| Error::Storage(e.to_string()));
        *open = Some(reopened.inspect_err(|error| self.refuse(Some(error.clone())))?);
        self.broken.store(false, SeqCst);
        tracing::info!(directory = %self.directory.display(), "reopened the store after a failed write");
        Ok(())
    }

    fn make_writable(&self, bytes: u64) -> Result<(), Error> {
        self.check_room(bytes)?;
        if self.broken.load(SeqCst) { self.refusal().map_or_else(|| self.reopen(), Err) } else { Ok(()) }
    }
}

impl Engine for Disk {
    fn apply(&self, changes: &[Change]) -> Result<(), Error> {
        let (mut bytes, mut saved) = (0, None);
        for change in changes {
            match change {
                Change::Put(_, record) => bytes += record.size() + record.key.name.len() + 128,
                Change::Save(newer) => saved = Some(newer),
                Change::Drop(..) => {}
            }
        }
        self.make_writable(bytes as u64)?;
        let edits = self.with(|open| open.plan(changes))?;
        self.with(|open| open.commit(&edits, saved)).map_err(|error| {
            tracing::error!(%error, directory = %self.directory.display(), "a write to the store failed");
            self.broken.store(true, SeqCst);
            self.refuse(Some(error));
            Error::InDoubt
        })
    }

    fn maintain(&self) {
        // The outcome is kept as the refusal.
        let _ = self.make_writable(0);
    }

    fn refusal(&self) -> Option<Error> {
        lock(&self.refusal).clone()
    }

    fn get(&self, key: &Key) -> Result<Option<Entry>, Error> {
        self.with(|open| open.get(key))
    }

    fn stamp(&self, slot: Slot, key: &Key) -> Result<Stamp, Error> {
        self.with(|open| open.stamp(slot, key))
    }

    fn versions(&self, slot: Slot, after: Option<&Key>, limit: usize) -> Result<Vec<(Key, Version)>, Error> {
        let stamps = self.with(|open| open.stamps(slot, after, limit))?;
        Ok(stamps.into_iter().take(limit).map(|(key, stamp)| (key, stamp.version)).collect())
    }

    fn keys(&self, range: &Range) -> Result<Vec<Bytes>, Error> {
        self.with(|open| open.keys(range))
    }

    fn digest(&self, slot: Slot) -> u64 {
        // Unreadable data must not pass for an empty slot.
        self.with(|open| Ok(open.digest(slot))).unwrap_or(u64::MAX)
    }

    fn occupied(&self) -> Vec<Slot> {
        (0..self.slots).filter(|&slot| self.digest(slot) != 0).collect()
    }

    fn live_keys(&self) -> u64 {
        self.with(|open| Ok(open.live_keys())).unwrap_or(0)
    }

    fn saved(&self) -> Option<Saved> {
        self.with(|open| Ok(open.saved())).ok()?
    }
}

/// Compares the `FORMAT` file with this version and layout, or writes it if there is none.
fn check_format(directory: &Path, layout: &Layout) -> Result<(), OpenError> {
    let (path, configured) = (directory.join("FORMAT"), layout.key_rules());
    let text = match fs::read_to_string(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Ok(write_format(directory, &path, &configured).map_err(Fault::Io)?);
        }
        other => other.map_err(Fault::Io)?,
    };
    match text.trim_end().split_once('\n').unwrap_or((text.trim_end(), "")) {
        (FORMAT, written) if written == configured => Ok(()),
        (FORMAT, written) => Err(OpenError::Layout { written: written.to_owned(), configured }),
        (other, _) => Err(OpenError::Format(other.to_owned())),
    }
}

fn write_format(directory: &Path, path: &Path, rules: &str) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let mut draft = tempfile::NamedTempFile::new_in(directory)?;
    writeln!(draft, "{FORMAT}\n{rules}")?;
    draft.persist(path)?.sync_all()?;
    let made = directory.ancestors().take(2).filter(|each| each.is_dir());
    made.into_iter().try_for_each(|each| File::open(each)?.sync_all())
}

impl From<Fault> for OpenError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Fjall(fjall::Error::Locked) => Self::Locked,
            other => Self::Storage(other.to_string()),
        }
    }
}
