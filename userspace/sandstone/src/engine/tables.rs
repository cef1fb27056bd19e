//! Records as rows of a fjall database.
//!
//! `index` maps slot, space and key to a stamp, and `values` maps space and key to a version and a
//! value. A batch of small values is one row of `log` instead, until any other batch, or the one
//! that would overfill the log, moves them all. Each batch is atomic and is synced once.
//!
//! A reader looks at [`Unsorted`] first, so it misses nothing that is moved meanwhile.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::{Bound, RangeBounds};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::{io, mem};

use bytes::Bytes;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode};
use holdline_node::lock;

use super::rows::{index_key, read_index_key, read_stamp, read_value_key, stamp_bytes, value_key};
use super::stamps::RecentStamps;
use super::unsorted::{Logged, Unsorted};
use super::{Change, Saved, digest_share};
use crate::layout::Slot;
use crate::message::Range;
use crate::record::{Entry, Key, Stamp, Version};

const MIB: u64 = 1 << 20;
const RECENT_STAMPS_BYTES: usize = 16 << 20;
/// One to flush, and one to compact each keyspace. fjall's first worker spins while all the others are busy.
const WORKERS: usize = 4;
/// The index key of [`Saved`]. It sorts after every slot.
const SAVED_KEY: [u8; 4] = [0xff; 4];

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{}", describe(.0))]
    Fjall(#[from] fjall::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("a stored record is damaged")]
    Damaged,
}

pub(super) struct Tables {
    database: Database,
    index: Keyspace,
    values: Keyspace,
    log: Keyspace,
    unsorted: RwLock<Unsorted>,
    recent: Mutex<RecentStamps>,
    digests: Vec<AtomicU64>,
    live_keys: AtomicU64,
    saved: Mutex<Option<Saved>>,
}

pub(super) struct Edit<'a> {
    slot: Slot,
    old: Stamp,
    new: Stamp,
    value: Option<&'a Bytes>,
}

impl Tables {
    pub fn open(directory: &Path, slots: u32) -> Result<Self, Fault> {
        let database = Database::builder(directory.join("db"))
            .cache_size(32 * MIB)
            .max_journaling_size(128 * MIB)
            .worker_threads(WORKERS)
            .open()?;
        let sized = |mib| KeyspaceCreateOptions::default().max_memtable_size(mib * MIB);
        let separation = KvSeparationOptions::default().separation_threshold(4096);
        let index = database.keyspace("index", || sized(8))?;
        let saved = index.get(SAVED_KEY)?.map(|bytes| postcard::from_bytes(&bytes)).transpose();
        let tables = Self {
            values: database.keyspace("values", || sized(16).with_kv_separation(Some(separation)))?,
            log: database.keyspace("log", || sized(8))?,
            database,
            index,
            unsorted: RwLock::default(),
            recent: RecentStamps::new(RECENT_STAMPS_BYTES).into(),
            digests: (0..slots).map(|_| AtomicU64::new(0)).collect(),
            live_keys: 0.into(),
            saved: saved.map_err(|_| Fault::Damaged)?.into(),
        };
        for row in tables.index.range(..SAVED_KEY) {
            let (slot, key, stamp) = decode_row(row)?;
            tables.account(slot, &key, Stamp::default(), stamp)?;
        }
        for row in tables.log.iter() {
            let row: Vec<Logged> = postcard::from_bytes(&row.value()?).map_err(|_| Fault::Damaged)?;
            for (slot, key, entry) in &row {
                tables.account(*slot, key, tables.stamp(*slot, key)?, stamp_of(entry))?;
            }
            tables.unsorted_mut().add(row);
        }
        // What a killed process left in the page cache counts as durable from here on.
        tables.database.persist(PersistMode::SyncAll)?;
        Ok(tables)
    }

    fn unsorted(&self) -> RwLockReadGuard<'_, Unsorted> {
        self.unsorted.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn unsorted_mut(&self) -> RwLockWriteGuard<'_, Unsorted> {
        self.unsorted.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get(&self, key: &Key) -> Result<Option<Entry>, Fault> {
        if let Some((_, entry)) = self.unsorted().newest.get(key) {
            return Ok(Some(entry.clone()));
        }
        let Some(stored) = self.values.get(value_key(key))? else { return Ok(None) };
        let (version, _) = Version::split_from(&stored).ok_or(Fault::Damaged)?;
        Ok(Some(Entry { value: Bytes::from_owner(stored).slice(Version::BYTES..), version }))
    }

    pub fn stamp(&self, slot: Slot, key: &Key) -> Result<Stamp, Fault> {
        let recent = lock(&self.recent).get(key);
        if let Some(stamp) = recent.or_else(|| Some(stamp_of(&self.unsorted().newest.get(key)?.1))) {
            return Ok(stamp);
        }
        self.index
            .get(index_key(slot, key))?
            .map_or(Ok(Stamp::default()), |bytes| read_stamp(&bytes).ok_or(Fault::Damaged))
    }

    /// A slot's keys after `after`. The first `limit` have no gaps.
    pub fn stamps(
        &self,
        slot: Slot,
        after: Option<&Key>,
        limit: usize,
    ) -> Result<BTreeMap<Key, Stamp>, Fault> {
        let mut stamps: BTreeMap<_, _> = (self.unsorted().newest.iter())
            .filter(|&(key, (held_in, _))| *held_in == slot && Some(key) > after)
            .map(|(key, (_, entry))| (key.clone(), stamp_of(entry)))
            .collect();
        let edge = |slot: Slot| slot.to_be_bytes().to_vec();
        let start = after.map_or(Bound::Included(edge(slot)), |key| Bound::Excluded(index_key(slot, key)));
        for row in self.index.range((start, Bound::Excluded(edge(slot.saturating_add(1))))).take(limit) {
            let (_, key, stamp) = decode_row(row)?;
            stamps.entry(key).and_modify(|known| *known = stamp.max(*known)).or_insert(stamp);
        }
        Ok(stamps)
    }

    pub fn keys(&self, range: &Range) -> Result<Vec<Bytes>, Fault> {
        let onward = (range.start(), Bound::Unbounded);
        let mut names: BTreeSet<_> = (self.unsorted().newest.keys())
            .filter(|key| range.has_prefix(key) && onward.contains(*key))
            .map(|key| key.name.clone())
            .collect();
        for row in
            self.values.range((range.start().map(|key| value_key(&key)), Bound::Unbounded)).take(range.limit)
        {
            let key = read_value_key(&row.key()?).ok_or(Fault::Damaged)?;
            if !range.has_prefix(&key) {
                break;
            }
            names.insert(key.name);
        }
        Ok(names.into_iter().take(range.limit).collect())
    }

    pub fn digest(&self, slot: Slot) -> u64 {
        self.digests.get(slot as usize).map_or(0, |digest| digest.load(SeqCst))
    }

    pub fn live_keys(&self) -> u64 {
        self.live_keys.load(SeqCst)
    }

    pub fn saved(&self) -> Option<Saved> {
        lock(&self.saved).clone()
    }

    /// What fjall has yet to flush, and what the next batch may have to move out of the log.
    pub fn unwritten_bytes(&self) -> (u64, u64) {
        (self.database.write_buffer_size(), self.unsorted().bytes as u64)
    }

    /// The net effect of a batch on each key, since fjall does not order the writes within one.
    pub fn plan<'a>(&self, changes: &'a [Change]) -> Result<HashMap<Key, Edit<'a>>, Fault> {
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
                for (key, old) in self.stamps(slot, None, usize::MAX)? {
                    edits.insert(key, Edit { slot, old, new: Stamp::default(), value: None });
                }
            }
        }
        Ok(edits)
    }

    pub fn commit(&self, edits: &HashMap<Key, Edit>, saved: Option<&Saved>) -> Result<(), Fault> {
        // Copies, or each small value would keep the whole buffer that it arrived in.
        let logged = |(key, edit): (&Key, &Edit)| {
            let value = Bytes::copy_from_slice(edit.value.filter(|value| Unsorted::is_small(value))?);
            let key = Key { space: key.space, name: Bytes::copy_from_slice(&key.name) };
            Some((edit.slot, key, Entry { value, version: edit.new.version }))
        };
        let row: Option<Vec<Logged>> = edits.iter().map(logged).collect();
        match row.filter(|row| saved.is_none() && self.unsorted().has_room(row)) {
            Some(row) if row.is_empty() => {}
            Some(row) => self.append(row)?,
            None => self.sort_in(edits, saved)?,
        }
        edits.iter().try_for_each(|(key, edit)| self.account(edit.slot, key, edit.old, edit.new))
    }

    fn append(&self, row: Vec<Logged>) -> Result<(), Fault> {
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        let encoded = postcard::to_stdvec(&row).map_err(|_| Fault::Damaged)?;
        batch.insert(&self.log, self.unsorted().rows.to_be_bytes(), encoded);
        batch.commit()?;
        self.unsorted_mut().add(row);
        Ok(())
    }

    /// Writes the edits and all of the log to `index` and `values`, and empties the log.
    fn sort_in(&self, edits: &HashMap<Key, Edit>, saved: Option<&Saved>) -> Result<(), Fault> {
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        let unsorted = self.unsorted();
        let mut writes: Vec<_> = (unsorted.newest.iter().filter(|(key, _)| !edits.contains_key(key)))
            .map(|(key, (slot, entry))| (key, *slot, stamp_of(entry), Some(&entry.value)))
            .chain(edits.iter().map(|(key, edit)| (key, edit.slot, edit.new, edit.value)))
            .collect();
        writes.sort_unstable_by_key(|&(key, ..)| key);
        for &(key, _, stamp, value) in &writes {
            match value {
                Some(value) => batch.insert(
                    &self.values,
                    value_key(key),
                    [&stamp.version.to_bytes()[..], value].concat(),
                ),
                None if edits.get(key).is_some_and(|edit| edit.old.live) => {
                    batch.remove(&self.values, value_key(key))
                }
                None => {}
            }
        }
        writes.sort_by_key(|&(_, slot, ..)| slot);
        for (key, slot, stamp, _) in writes {
            if stamp == Stamp::default() {
                batch.remove(&self.index, index_key(slot, key));
            } else {
                batch.insert(&self.index, index_key(slot, key), stamp_bytes(stamp));
            }
        }
        (0..unsorted.rows).for_each(|row| batch.remove(&self.log, row.to_be_bytes()));
        drop(unsorted);
        if let Some(saved) = saved {
            batch.insert(&self.index, SAVED_KEY, postcard::to_stdvec(saved).map_err(|_| Fault::Damaged)?);
        }
        batch.commit()?;
        // Freed after the lock is given up.
        let _moved = mem::take(&mut *self.unsorted_mut());
        if saved.is_some() {
            *lock(&self.saved) = saved.cloned();
        }
        Ok(())
    }

    /// Brings what is kept in memory up to date with a durable change.
    fn account(&self, slot: Slot, key: &Key, old: Stamp, new: Stamp) -> Result<(), Fault> {
        lock(&self.recent).set(key.clone(), new);
        let change = digest_share(key, old.version) ^ digest_share(key, new.version);
        self.digests.get(slot as usize).ok_or(Fault::Damaged)?.fetch_xor(change, SeqCst);
        self.live_keys.fetch_add(u64::from(new.live).wrapping_sub(u64::from(old.live)), SeqCst);
        Ok(())
    }
}

fn stamp_of(entry: &Entry) -> Stamp {
    Stamp { version: entry.version, live: true }
}

fn decode_row(row: fjall::Guard) -> Result<(Slot, Key, Stamp), Fault> {
    let (key, stamp) = row.into_inner()?;
    let ((slot, key), stamp) = read_index_key(&key).zip(read_stamp(&stamp)).ok_or(Fault::Damaged)?;
    Ok((slot, key, stamp))
}

fn describe(error: &fjall::Error) -> String {
    match error {
        fjall::Error::Io(cause) => cause.to_string(),
        fjall::Error::Poisoned => "an earlier write to the disk failed".to_owned(),
        other => other.to_string(),
    }
}
