//! Small values that are durable in the log, and wait to be sorted into the tables.
//!
//! A row inserted at random costs a walk through cold memory. Thousands in key order share the walk.

use std::collections::HashMap;

use crate::layout::Slot;
use crate::record::{Entry, Key};

const MAX_BYTES: usize = 1 << 20;
const MAX_VALUE_BYTES: usize = 2048;
/// What a write is counted as, besides its value and its key in both tables.
const OVERHEAD_BYTES: usize = 64;

/// One write in a row of the log.
pub(super) type Logged = (Slot, Key, Entry);

/// What the log's rows hold. They are numbered from zero.
#[derive(Default)]
pub(super) struct Unsorted {
    pub newest: HashMap<Key, (Slot, Entry)>,
    pub rows: u32,
    pub bytes: usize,
}

impl Unsorted {
    /// Whether these writes may be the next row.
    pub fn has_room(&self, row: &[Logged]) -> bool {
        self.bytes + size(row) <= MAX_BYTES
    }

    pub fn is_small(value: &[u8]) -> bool {
        value.len() <= MAX_VALUE_BYTES
    }

    pub fn add(&mut self, row: Vec<Logged>) {
        self.rows += 1;
        self.bytes += size(&row);
        self.newest.extend(row.into_iter().map(|(slot, key, entry)| (key, (slot, entry))));
    }
}

fn size(row: &[Logged]) -> usize {
    row.iter().map(|(_, key, entry)| OVERHEAD_BYTES + 2 * key.name.len() + entry.value.len()).sum()
}
