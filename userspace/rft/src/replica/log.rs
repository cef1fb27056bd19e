//! Encoded entries, end to end, so that adding one allocates nothing and a batch is one slice.

use smallvec::SmallVec;

use super::state::Entry;
use crate::wire;

/// A batch stops growing here, so that one lost datagram does not take much with it.
pub const BATCH_BYTES: usize = 16 << 10;

#[derive(Debug, Default)]
pub struct Log {
    /// The sequence number of the first entry that is kept.
    floor: u64,
    bytes: Vec<u8>,
    starts: SmallVec<[usize; 2]>,
}

impl Log {
    pub fn starting_at(floor: u64) -> Self {
        Self { floor, ..Self::default() }
    }

    pub fn floor(&self) -> u64 {
        self.floor
    }

    pub fn end(&self) -> u64 {
        self.floor + self.starts.len() as u64
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.starts.is_empty()
    }

    pub fn push(&mut self, entry: &Entry<'_>) {
        self.starts.push(self.bytes.len());
        wire::append(&mut self.bytes, entry);
    }

    fn offset(&self, index: usize) -> usize {
        self.starts.get(index).copied().unwrap_or(self.bytes.len())
    }

    /// A batch that starts with the entry `first`, which must be kept, and the number after its last.
    pub fn batch(&self, first: u64) -> (&[u8], u64) {
        let from = self.offset((first - self.floor) as usize);
        let end = self.starts.partition_point(|&start| start < from + BATCH_BYTES);
        (&self.bytes[from..self.offset(end)], self.floor + end as u64)
    }

    pub fn drop_before(&mut self, floor: u64) {
        let count = floor.saturating_sub(self.floor).min(self.starts.len() as u64) as usize;
        let cut = self.offset(count);
        self.bytes.drain(..cut);
        self.starts.drain(..count);
        self.starts.iter_mut().for_each(|start| *start -= cut);
        self.floor += count as u64;
        if self.is_empty() && self.bytes.capacity() > BATCH_BYTES {
            *self = Self::starting_at(self.floor);
        }
    }
}
