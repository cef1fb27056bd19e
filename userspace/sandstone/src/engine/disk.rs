//! The durable engine, on fjall.
//!
//! `index` maps slot, space and key to a stamp, and `values` maps space and key to a version and a
//! value. A batch changes both atomically and is synced once.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::ops::Bound;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};

use bytes::Bytes;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode};

use super::stamps::RecentStamps;
use super::{Change, Engine, Saved, digest_share};
use crate::Error;
use crate::layout::{Layout, Slot};
use crate::message::Range;
use crate::record::{Entry, Key, Space, Stamp, Version};

const FORMAT: &str = "holdline-sandstone 1";
const MIB: u64 = 1 << 20;
/// New data is refused while less than this, or than an eighth of a small file system, is free.
const RESERVE_BYTES: u64 = 256 * MIB;
const RECENT_STAMPS_BYTES: usize = 16 << 20;
/// The index key of [`Saved`]. It sorts after every slot.
const SAVED_KEY: [u8; 4] = [0xff; 4];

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
    open: RwLock<Option<Open>>,
    /// fjall takes no write after a failed one until it is reopened.
    broken: AtomicBool,
    refusal: Mutex<Option<Error>>,
}

struct Open {
    database: Database,
    index: Keyspace,
    values: Keyspace,
    recent: Mutex<RecentStamps>,
    digests: Vec<AtomicU64>,
    live_keys: AtomicU64,
    saved: Mutex<Option<Saved>>,
}

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("{}", describe(.0))]
    Fjall(#[from] fjall::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("a stored record is damaged")]
    Damaged,
}

impl Disk {
    /// Opens the data in `directory`, or starts it, readable by this user alone.
    pub fn open(directory: &Path, layout: &Layout) -> Result<Self, OpenError> {
        check_format(directory, layout)?;
        let open = Open::new(directory, layout.slots())?;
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

    fn with<T>(&self, work: impl FnOnce(&Open) -> Result<T, Fault>) -> Result<T, Error> {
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
        let unflushed = self.with(|open| Ok(open.database.write_buffer_size())).unwrap_or(0);
        let full = || Error::Storage(format!("the disk of {} is full", self.directory.display()));
        self.refuse((free < reserve + unflushed + 2 * bytes).then(full));
        if free < bytes + MIB / 4 { Err(full()) } else { Ok(()) }
    }

    fn reopen(&self) -> Result<(), Error> {
        let mut open = self.open.write().unwrap_or_else(PoisonError::into_inner);
        *open = None;
        let reopened = Open::new(&self.directory, self.slots).map_err(|e| Error::Storage(e.to_string()));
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

impl Open {
    fn new(directory: &Path, slots: u32) -> Result<Self, Fault> {
        let database = Database::builder(directory.join("db"))
            .cache_size(32 * MIB)
            .max_journaling_size(128 * MIB)
            .worker_threads(2)
            .open()?;
        let index =
            database.keyspace("index", || KeyspaceCreateOptions::default().max_memtable_size(8 * MIB))?;
        let values = database.keyspace("values", || {
            let separation = KvSeparationOptions::default().separation_threshold(4096);
            KeyspaceCreateOptions::default().max_memtable_size(16 * MIB).with_kv_separation(Some(separation))
        })?;
        let digests: Vec<_> = (0..slots).map(|_| AtomicU64::new(0)).collect();
        let (mut live_keys, mut recent) = (0, RecentStamps::new(RECENT_STAMPS_BYTES));
        for row in index.range(..SAVED_KEY) {
            let (slot, key, stamp) = decode_row(row)?;
            digests
                .get(slot as usize)
                .ok_or(Fault::Damaged)?
                .fetch_xor(digest_share(&key, stamp.version), SeqCst);
            live_keys += u64::from(stamp.live);
            if recent.is_complete() {
                recent.set(key, stamp);
            }
        }
        let saved = index.get(SAVED_KEY)?.map(|bytes| postcard::from_bytes(&bytes)).transpose();
        let saved = Mutex::new(saved.map_err(|_| Fault::Damaged)?);
        // What a killed process left in the page cache counts as durable from here on.
        database.persist(PersistMode::SyncAll)?;
        Ok(Self {
            database,
            index,
            values,
            recent: recent.into(),
            digests,
            live_keys: live_keys.into(),
            saved,
        })
    }

    fn stamp(&self, slot: Slot, key: &Key) -> Result<Stamp, Fault> {
        if let Some(stamp) = lock(&self.recent).get(key) {
            return Ok(stamp);
        }
        self.index.get(index_key(slot, key))?.map_or(Ok(Stamp::default()), |bytes| decode_stamp(&bytes))
    }

    fn digest(&self, slot: Slot) -> u64 {
        self.digests.get(slot as usize).map_or(0, |digest| digest.load(SeqCst))
    }

    /// The net effect of a batch on each key, since fjall does not order the writes within one.
    fn plan<'a>(&self, changes: &'a [Change]) -> Result<HashMap<Key, Edit<'a>>, Fault> {
        let mut edits: HashMap<Key, Edit> = HashMap::with_capacity(changes.len());
        for change in changes {
            let Change::Put(slot, record) = change else { continue };
            let old = edits.get(&record.key).map(|edit| (edit.old, edit.new));
            let (old, newest) =
                old.map_or_else(|| self.stamp(*slot, &record.key).map(|old| (old, old)), Ok)?;
            if record.version > newest.version {
                let edit = Edit { slot: *slot, old, new: record.stamp(), value: record.value.as_ref() };
                edits.insert(record.key.clone(), edit);
            }
        }
        for change in changes {
            let &Change::Drop(slot, digest) = change else { continue };
            if self.digest(slot) == digest && edits.values().all(|edit| edit.slot != slot) {
                for row in self.index.prefix(slot.to_be_bytes()) {
                    let (_, key, old) = decode_row(row)?;
                    edits.insert(key, Edit { slot, old, new: Stamp::default(), value: None });
                }
            }
        }
        Ok(edits)
    }

    fn commit(&self, edits: &HashMap<Key, Edit>, saved: Option<&Saved>) -> Result<(), Fault> {
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for (key, edit) in edits {
            let version = edit.new.version.to_bytes();
            if edit.new == Stamp::default() {
                batch.remove(&self.index, index_key(edit.slot, key));
            } else {
                let stamp = [&version[..], &[u8::from(edit.new.live)]].concat();
                batch.insert(&self.index, index_key(edit.slot, key), stamp);
            }
            match edit.value {
                Some(value) => batch.insert(&self.values, value_key(key), [&version[..], value].concat()),
                None if edit.old.live => batch.remove(&self.values, value_key(key)),
                None => {}
            }
        }
        if let Some(saved) = saved {
            batch.insert(&self.index, SAVED_KEY, postcard::to_stdvec(saved).map_err(|_| Fault::Damaged)?);
        }
        batch.commit()?;
        let mut recent = lock(&self.recent);
        for (key, Edit { slot, old, new, .. }) in edits {
            recent.set(key.clone(), *new);
            let change = digest_share(key, old.version) ^ digest_share(key, new.version);
            self.digests.get(*slot as usize).ok_or(Fault::Damaged)?.fetch_xor(change, SeqCst);
            self.live_keys.fetch_add(u64::from(new.live).wrapping_sub(u64::from(old.live)), SeqCst);
        }
        if saved.is_some() {
            *lock(&self.saved) = saved.cloned();
        }
        Ok(())
    }
}

struct Edit<'a> {
    slot: Slot,
    old: Stamp,
    new: Stamp,
    value: Option<&'a Bytes>,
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
        self.with(|open| {
            let Some(stored) = open.values.get(value_key(key))? else { return Ok(None) };
            let (version, _) = Version::split_from(&stored).ok_or(Fault::Damaged)?;
            Ok(Some(Entry { value: Bytes::from_owner(stored).slice(Version::BYTES..), version }))
        })
    }

    fn stamp(&self, slot: Slot, key: &Key) -> Result<Stamp, Error> {
        self.with(|open| open.stamp(slot, key))
    }

    fn versions(&self, slot: Slot, after: Option<&Key>, limit: usize) -> Result<Vec<(Key, Version)>, Error> {
        let edge = |slot: Slot| slot.to_be_bytes().to_vec();
        let start = after.map_or(Bound::Included(edge(slot)), |key| Bound::Excluded(index_key(slot, key)));
        self.with(|open| {
            let rows = open.index.range((start, Bound::Excluded(edge(slot.saturating_add(1))))).take(limit);
            rows.map(|row| decode_row(row).map(|(_, key, stamp)| (key, stamp.version))).collect()
        })
    }

    fn keys(&self, range: &Range) -> Result<Vec<Bytes>, Error> {
        self.with(|open| {
            let mut names = Vec::new();
            for row in open.values.range((range.start().map(|key| value_key(&key)), Bound::Unbounded)) {
                let key = decode_key(&row.key()?)?;
                if names.len() == range.limit || !range.has_prefix(&key) {
                    break;
                }
                names.push(key.name);
            }
            Ok(names)
        })
    }

    fn digest(&self, slot: Slot) -> u64 {
        // Unreadable data must not pass for an empty slot.
        self.with(|open| Ok(open.digest(slot))).unwrap_or(u64::MAX)
    }

    fn occupied(&self) -> Vec<Slot> {
        (0..self.slots).filter(|&slot| self.digest(slot) != 0).collect()
    }

    fn live_keys(&self) -> u64 {
        self.with(|open| Ok(open.live_keys.load(SeqCst))).unwrap_or(0)
    }

    fn saved(&self) -> Option<Saved> {
        self.with(|open| Ok(lock(&open.saved).clone())).ok()?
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

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn value_key(key: &Key) -> Vec<u8> {
    [&[key.space as u8], &key.name[..]].concat()
}

fn index_key(slot: Slot, key: &Key) -> Vec<u8> {
    [&slot.to_be_bytes()[..], &[key.space as u8], &key.name].concat()
}

fn decode_key(bytes: &[u8]) -> Result<Key, Fault> {
    let (&space, name) = bytes.split_first().ok_or(Fault::Damaged)?;
    let space = *Space::ALL.get(usize::from(space)).ok_or(Fault::Damaged)?;
    Ok(Key { space, name: Bytes::copy_from_slice(name) })
}

fn decode_stamp(bytes: &[u8]) -> Result<Stamp, Fault> {
    match Version::split_from(bytes) {
        Some((version, [live])) => Ok(Stamp { version, live: *live != 0 }),
        _ => Err(Fault::Damaged),
    }
}

fn decode_row(row: fjall::Guard) -> Result<(Slot, Key, Stamp), Fault> {
    let (key, stamp) = row.into_inner()?;
    let (slot, key) = key.split_first_chunk().ok_or(Fault::Damaged)?;
    Ok((Slot::from_be_bytes(*slot), decode_key(key)?, decode_stamp(&stamp)?))
}

fn describe(error: &fjall::Error) -> String {
    match error {
        fjall::Error::Io(cause) => cause.to_string(),
        fjall::Error::Poisoned => "an earlier write to the disk failed".to_owned(),
        other => other.to_string(),
    }
}

impl From<Fault> for OpenError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Fjall(fjall::Error::Locked) => Self::Locked,
            other => Self::Storage(other.to_string()),
        }
    }
}
