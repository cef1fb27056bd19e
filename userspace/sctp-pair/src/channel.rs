//! Reliable, ordered records in both directions over the link's datagrams.
//!
//! TCP would do, but after one lost segment it waits 200 ms, longer than a takeover may take.

use std::collections::VecDeque;

use crate::protocol::Segment;

/// Keeps a datagram within the 1,280 bytes that every IPv6 path carries.
const SEGMENT_BYTES: u64 = 1100;
const WINDOW_BYTES: u64 = 64 << 10;
pub const MAX_RECORD_BYTES: usize = 256 << 20;

#[derive(Default)]
pub struct Channel {
    unacked: VecDeque<u8>,
    acked: u64,
    next: u64,
    rewound_to: Option<u64>,
    /// Beats for which something has been unacknowledged with no progress.
    pub stalled_beats: u64,
    incoming: VecDeque<u8>,
    received: u64,
    gap: bool,
    ack_due: bool,
}

impl Channel {
    pub fn acked(&self) -> u64 {
        self.acked
    }

    pub fn unacked_bytes(&self) -> u64 {
        self.unacked.len() as u64
    }

    /// The offset after the last record pushed.
    pub fn end(&self) -> u64 {
        self.acked + self.unacked_bytes()
    }

    pub fn push(&mut self, record: &[u8]) {
        self.unacked.extend((record.len() as u32).to_be_bytes());
        self.unacked.extend(record);
    }

    /// The next whole record, and the offset after it.
    pub fn pop(&mut self) -> Option<(Vec<u8>, u64)> {
        let length = self.incoming.iter().take(4).fold(0, |sum, &byte| sum << 8 | usize::from(byte));
        if self.incoming.len() < 4 + length {
            return None;
        }
        let record = self.incoming.drain(..4 + length).skip(4).collect();
        Some((record, self.received - self.incoming.len() as u64))
    }

    pub fn on_beat(&mut self) {
        self.stalled_beats = if self.unacked.is_empty() { 0 } else { self.stalled_beats + 1 };
        // Backs off, since a partner that is busy with a snapshot gains nothing from a flood.
        if self.stalled_beats >= 2 && (self.stalled_beats < 8 || self.stalled_beats.is_multiple_of(8)) {
            self.next = self.acked;
        }
    }

    pub fn take_ack(&mut self, segment: &Segment) {
        if segment.received > self.acked && segment.received <= self.end() {
            self.unacked.drain(..(segment.received - self.acked) as usize);
            self.acked = segment.received;
            self.next = self.next.max(self.acked);
            self.stalled_beats = 0;
            if self.unacked.is_empty() {
                self.unacked.shrink_to(WINDOW_BYTES as usize);
            }
        }
        if segment.gap && self.rewound_to.replace(self.acked) != Some(self.acked) {
            self.next = self.acked;
        }
    }

    pub fn take_data(&mut self, segment: &Segment) {
        let Some(seen) = self.received.checked_sub(segment.offset) else {
            self.ack_due |= !self.gap;
            self.gap = true;
            return;
        };
        let fresh = segment.bytes.get(seen as usize..).unwrap_or_default();
        if !fresh.is_empty() && self.incoming.len() <= MAX_RECORD_BYTES + 4 {
            self.incoming.extend(fresh);
            self.received += fresh.len() as u64;
            self.gap = false;
        }
        self.ack_due |= !segment.bytes.is_empty();
    }

    fn sendable_bytes(&self) -> u64 {
        (self.end().min(self.acked + WINDOW_BYTES) - self.next).min(SEGMENT_BYTES)
    }

    pub fn has_news(&self) -> bool {
        self.ack_due || self.sendable_bytes() > 0
    }

    pub fn next_segment(&mut self) -> Segment {
        let (offset, length) = (self.next, self.sendable_bytes());
        let start = (offset - self.acked) as usize;
        self.next += length;
        self.ack_due = false;
        let bytes = self.unacked.range(start..start + length as usize).copied().collect();
        Segment { offset, bytes, received: self.received, gap: self.gap }
    }
}
