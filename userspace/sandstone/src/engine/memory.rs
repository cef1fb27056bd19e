//! An engine that forgets everything when the process ends.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::{Change, Engine, Saved, digest_share};
use crate::Error;
use crate::layout::Slot;
use crate::message::Range;
use crate::record::{Entry, Key, Record, Stamp, Version};

/// What a record is counted as, besides its key and value.
const OVERHEAD_BYTES: usize = 200;

/// Records in memory, up to a limit.
pub struct Memory {
    limit_bytes: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    slots: FxHashMap<Slot, SlotIndex>,
    values: BTreeMap<Key, Entry>,
    bytes: usize,
    saved: Option<Saved>,
}

#[derive(Default)]
struct SlotIndex {
    stamps: BTreeMap<Key, Stamp>,
    digest: u64,
}

impl Memory {
    /// An empty engine that refuses new data once it has `limit_bytes`.
    pub fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn put(&mut self, slot: Slot, record: &Record) {
        let index = self.slots.entry(slot).or_default();
        let stamp = index.stamps.entry(record.key.clone()).or_insert_with(|| {
            self.bytes += OVERHEAD_BYTES + record.key.name.len();
            Stamp::default()
        });
        if stamp.version >= record.version {
            return;
        }
        index.digest ^= digest_share(&record.key, stamp.version) ^ digest_share(&record.key, record.version);
        *stamp = record.stamp();
        let old = match record.value.clone() {
            Some(value) => {
                self.bytes += value.len();
                self.values.insert(record.key.clone(), Entry { value, version: record.version })
            }
            None => self.values.remove(&record.key),
        };
        self.bytes -= old.map_or(0, |entry| entry.value.len());
    }

    fn drop_slot(&mut self, slot: Slot, digest: u64) {
        if self.slots.get(&slot).is_some_and(|index| index.digest == digest) {
            for key in self.slots.remove(&slot).unwrap_or_default().stamps.keys() {
                let value = self.values.remove(key).map_or(0, |entry| entry.value.len());
                self.bytes -= OVERHEAD_BYTES + key.name.len() + value;
            }
        }
    }
}

impl Engine for Memory {
    fn apply(&self, changes: &[Change]) -> Result<(), Error> {
        let mut state = self.state();
        for change in changes {
            match change {
                Change::Put(slot, record) => state.put(*slot, record),
                Change::Drop(slot, digest) => state.drop_slot(*slot, *digest),
                Change::Save(saved) => state.saved = Some(saved.clone()),
            }
        }
        Ok(())
    }

    fn refusal(&self) -> Option<Error> {
        let full = self.state().bytes >= self.limit_bytes;
        full.then(|| Error::Storage("the memory engine is full; raise sandstone.memory_mib".into()))
    }

    fn get(&self, key: &Key) -> Result<Option<Entry>, Error> {
        Ok(self.state().values.get(key).cloned())
    }

    fn stamp(&self, slot: Slot, key: &Key) -> Result<Stamp, Error> {
        Ok(self.state().slots.get(&slot).and_then(|index| index.stamps.get(key).copied()).unwrap_or_default())
    }

    fn versions(&self, slot: Slot, after: Option<&Key>, limit: usize) -> Result<Vec<(Key, Version)>, Error> {
        let (state, start) = (self.state(), after.map_or(Bound::Unbounded, Bound::Excluded));
        let index = state.slots.get(&slot).into_iter();
        let stamps = index.flat_map(|index| index.stamps.range::<Key, _>((start, Bound::Unbounded)));
        Ok(stamps.take(limit).map(|(key, stamp)| (key.clone(), stamp.version)).collect())
    }

    fn keys(&self, range: &Range) -> Result<Vec<Bytes>, Error> {
        let state = self.state();
        let keys = state.values.range((range.start(), Bound::Unbounded)).map(|(key, _)| key);
        Ok(keys
            .take_while(|key| range.has_prefix(key))
            .take(range.limit)
            .map(|key| key.name.clone())
            .collect())
    }

    fn digest(&self, slot: Slot) -> u64 {
        self.state().slots.get(&slot).map_or(0, |index| index.digest)
    }

    fn occupied(&self) -> Vec<Slot> {
        self.state().slots.keys().copied().collect()
    }

    fn live_keys(&self) -> u64 {
        self.state().values.len() as u64
    }

    fn saved(&self) -> Option<Saved> {
        self.state().saved.clone()
    }
}
