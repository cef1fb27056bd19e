//! Keys, versions and stored records.

use std::fmt;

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
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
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

/// A key within its space.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    /// Whose key it is.
    pub space: Space,
    /// The key as the application wrote it.
    pub name: Bytes,
}

/// What a holder has for a key, without the value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// The default for a key that was never written.
    pub version: Version,
    /// False for a tombstone, and for a key that was never written.
    pub live: bool,
}

/// One write. Of two records for a key, the one with the higher version wins everywhere.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// What was written to.
    pub key: Key,
    /// When, and by which peer.
    pub version: Version,
    /// `None` is a tombstone.
    pub value: Option<Bytes>,
}

impl Record {
    /// The record without its key and value.
    pub fn stamp(&self) -> Stamp {
        Stamp { version: self.version, live: self.value.is_some() }
    }

    /// The bytes of key and value together.
    pub fn size(&self) -> usize {
        self.key.name.len() + self.value.as_ref().map_or(0, Bytes::len)
    }
}

impl Condition {
    pub(crate) fn holds(self, stamp: Stamp) -> bool {
        match self {
            Self::Always => true,
            Self::Absent => !stamp.live,
            Self::Present => stamp.live,
            Self::Unchanged(version) => stamp.live && stamp.version == version,
        }
    }
}

impl Space {
    /// Every space, in the order of their numbers in files.
    pub const ALL: [Self; 2] = [Self::Public, Self::Subscribers];
}

impl Version {
    pub(crate) const BYTES: usize = 12;

    /// A version from a clock reading in microseconds since 1970, and a number for the writer.
    pub fn new(micros: u64, writer: u32) -> Self {
        Self { micros, writer }
    }

    pub(crate) fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.micros.to_be_bytes());
        bytes[8..].copy_from_slice(&self.writer.to_be_bytes());
        bytes
    }

    /// Reads a version from the front of `bytes`, and gives the rest.
    pub(crate) fn split_from(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (micros, rest) = bytes.split_first_chunk()?;
        let (writer, rest) = rest.split_first_chunk()?;
        Some((Self::new(u64::from_be_bytes(*micros), u32::from_be_bytes(*writer)), rest))
    }
}

// Values can be subscriber keys, so they stay out of anything that might be logged.
impl fmt::Debug for Entry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Entry({} bytes, {:?})", self.value.len(), self.version)
    }
}
