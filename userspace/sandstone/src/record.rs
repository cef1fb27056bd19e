//! Keys, versions and stored records.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The longest key.
pub const MAX_KEY_BYTES: usize = 1024;
/// The longest value.
pub const MAX_VALUE_BYTES: usize = 1 << 20;

/// A set of keys that no operation on another space can read, list or change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Space {
    /// What RESP clients and `holdline store get` see.
    Public,
    /// The HSS's records. They leave the store only in a backup.
    Subscribers,
}

/// Orders the writes to one key: a hybrid logical clock reading, then the writer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version {
    pub(crate) micros: u64,
    pub(crate) writer: u32,
}

/// A value and the version that it was written with.
#[derive(Clone, PartialEq, Eq)]
pub struct Entry {
    /// The stored bytes.
    pub value: Bytes,
    /// For [`Condition::Unchanged`].
    pub version: Version,
}

/// When a write takes effect.
///
/// One peer orders the writes to a key and tests their conditions, so test and write are atomic
/// except across a network partition, where each side has such a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    /// Whatever the key holds.
    Always,
    /// Only if the key has no value.
    Absent,
    /// Only if the key has a value.
    Present,
    /// Only if the key still has the value that was read with this version.
    Unchanged(Version),
}
