//! Where a peer keeps its records.

mod disk;
mod memory;
mod rows;
mod stamps;
mod tables;
mod unsorted;

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub use disk::{Disk, OpenError};
pub use memory::Memory;
pub(crate) use rows::fuzz;

use crate::Error;
use crate::layout::{PeerId, Profile, Slot};
use crate::message::Range;
use crate::record::{Entry, Key, Record, Stamp, Version};

/// What a peer remembers besides its records.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Saved {
    /// The peer that saved it.
    pub me: PeerId,
    /// The ring.
    pub members: Arc<[Arc<Profile>]>,
    /// Peers that have left the ring and may still have data to hand over.
    pub leaving: Vec<Arc<Profile>>,
    /// The slots that it has had in full at some time since it last became their holder.
    pub established: Vec<Slot>,
}

/// One change to an engine.
#[derive(Clone)]
pub enum Change {
    /// Keeps a record, unless a newer one is held.
    Put(Slot, Record),
    /// Removes a slot's records, if it still has this digest.
    Drop(Slot, u64),
    /// Replaces what [`Engine::saved`] gives.
    Save(Saved),
}

/// Storage. Reads see only what is durable; one thread at a time may call `apply` and `maintain`.
pub trait Engine: Send + Sync {
    /// Makes all the changes durable, or none. [`Error::InDoubt`] means that it is not known which.
    fn apply(&self, changes: &[Change]) -> Result<(), Error>;

    /// Called when there has been nothing to apply for a while.
    fn maintain(&self) {}

    /// Why no new data should be sent here, such as a disk that is nearly full.
    fn refusal(&self) -> Option<Error>;

    /// A key's value.
    fn get(&self, key: &Key) -> Result<Option<Entry>, Error>;

    /// A key's version, which a deleted key also has.
    fn stamp(&self, slot: Slot, key: &Key) -> Result<Stamp, Error>;

    /// Up to `limit` of a slot's keys after `after`, deleted ones included, in order.
    fn versions(&self, slot: Slot, after: Option<&Key>, limit: usize) -> Result<Vec<(Key, Version)>, Error>;

    /// The keys in a range that have a value, in order.
    fn keys(&self, range: &Range) -> Result<Vec<Bytes>, Error>;

    /// Equal on two peers that have the same records in the slot, and zero for none.
    fn digest(&self, slot: Slot) -> u64;

    /// The slots that have records.
    fn occupied(&self) -> Vec<Slot>;

    /// How many keys have a value.
    fn live_keys(&self) -> u64;

    /// What was last saved.
    fn saved(&self) -> Option<Saved>;

    /// The newest record for a key, even if it is a tombstone.
    fn record(&self, slot: Slot, key: &Key) -> Result<Option<Record>, Error> {
        for _ in 0..3 {
            if let Some(Entry { value, version }) = self.get(key)? {
                return Ok(Some(Record { key: key.clone(), version, value: Some(value) }));
            }
            // A live stamp means that a write came between the two reads.
            if let Stamp { version, live: false } = self.stamp(slot, key)? {
                let tombstone = Record { key: key.clone(), version, value: None };
                return Ok((version != Version::default()).then_some(tombstone));
            }
        }
        Err(Error::Busy)
    }
}

/// A record's share of its slot's digest, which is the XOR of all shares.
fn digest_share(key: &Key, version: Version) -> u64 {
    if version == Version::default() {
        return 0;
    }
    xxh3_64_with_seed(&version.to_bytes(), xxh3_64_with_seed(&key.name, key.space as u64))
}

impl Range {
    /// Where the range begins.
    fn start(&self) -> Bound<Key> {
        match &self.after {
            Some(after) if *after >= self.prefix.name => {
                Bound::Excluded(Key { space: self.prefix.space, name: after.clone() })
            }
            _ => Bound::Included(self.prefix.clone()),
        }
    }

    fn has_prefix(&self, key: &Key) -> bool {
        key.space == self.prefix.space && key.name.starts_with(&self.prefix.name)
    }
}

#[cfg(test)]
mod tests;
