//! The bytes of the keys and stamps in the database.

use bytes::Bytes;

use super::Saved;
use super::unsorted::Logged;
use crate::layout::Slot;
use crate::record::{Key, Space, Stamp, Version};

pub(super) fn value_key(key: &Key) -> Vec<u8> {
    [&[key.space as u8], &key.name[..]].concat()
}

pub(super) fn read_value_key(bytes: &[u8]) -> Option<Key> {
    let (&space, name) = bytes.split_first()?;
    Some(Key { space: *Space::ALL.get(usize::from(space))?, name: Bytes::copy_from_slice(name) })
}

pub(super) fn index_key(slot: Slot, key: &Key) -> Vec<u8> {
    [&slot.to_be_bytes()[..], &[key.space as u8], &key.name].concat()
}

pub(super) fn read_index_key(bytes: &[u8]) -> Option<(Slot, Key)> {
    let (slot, key) = bytes.split_first_chunk()?;
    Some((Slot::from_be_bytes(*slot), read_value_key(key)?))
}

pub(super) fn stamp_bytes(stamp: Stamp) -> Vec<u8> {
    [&stamp.version.to_bytes()[..], &[u8::from(stamp.live)]].concat()
}

pub(super) fn read_stamp(bytes: &[u8]) -> Option<Stamp> {
    let (version, &[live]) = Version::split_from(bytes)? else { return None };
    Some(Stamp { version, live: live != 0 })
}

/// Panics if what is read from `input` would be written otherwise.
pub(crate) fn fuzz(input: &[u8]) {
    assert!(read_value_key(input).is_none_or(|key| value_key(&key) == input));
    assert!(read_index_key(input).is_none_or(|(slot, key)| index_key(slot, &key) == input));
    assert!(read_stamp(input).is_none_or(|stamp| read_stamp(&stamp_bytes(stamp)) == Some(stamp)));
    drop((postcard::from_bytes::<Saved>(input), postcard::from_bytes::<Vec<Logged>>(input)));
}
