//! A TCP segment as plain values.

use super::{Evidence, NO_SCALE, Note, Tag};
use crate::Seq;

/// The most SACK blocks that are carried. A fourth fits only without timestamps, and is left out.
pub const MAX_BLOCKS: usize = 3;

bitflags::bitflags! {
    /// TCP's flags. URG is missing: its pointer carries the [`Tag`], so urgent data travels in line.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    #[repr(transparent)]
    pub struct Flags: u8 {
        /// No more data.
        const FIN = 0x01;
        /// Opens a connection.
        const SYN = 0x02;
        /// Aborts a connection.
        const RST = 0x04;
        /// Ends a write. Alone, it marks a segment that carries a [`Note`].
        const PSH = 0x08;
        /// The acknowledgment number is valid.
        const ACK = 0x10;
        /// Congestion was seen (RFC 3168).
        const ECE = 0x40;
        /// The sender has slowed down (RFC 3168).
        const CWR = 0x80;
    }
}

/// Bytes that arrived beyond a gap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Block {
    /// The first byte.
    pub start: Seq,
    /// One past the last byte.
    pub end: Seq,
}

impl Block {
    /// The length in bytes; zero for a block that ends before it starts.
    pub fn bytes(self) -> u32 {
        self.end.beyond(self.start)
    }

    /// The part that also lies in `other`.
    #[must_use]
    pub fn clip(self, other: Self) -> Self {
        Self { start: self.start.later(other.start), end: self.end.earlier(other.end) }
    }
}

/// The blocks of a SACK option (RFC 2018).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Sack {
    /// The first `count` are in use.
    pub blocks: [Block; MAX_BLOCKS],
    /// How many blocks there are.
    pub count: u32,
}

impl Sack {
    /// Adds a block, unless it is empty or there is no room.
    #[inline(never)]
    pub fn push(&mut self, block: Block) {
        if block.bytes() != 0
            && let Some(free) = self.blocks.get_mut(self.count as usize)
        {
            *free = block;
            self.count += 1;
        }
    }

    /// The blocks in use.
    pub fn iter(&self) -> impl Iterator<Item = Block> {
        self.blocks.iter().zip(0..).filter(|&(_, index)| index < self.count).map(|(&block, _)| block)
    }
}

/// The header of a TCP segment, and the length of its payload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Segment {
    /// The sequence number.
    pub seq: Seq,
    /// The acknowledgment number.
    pub ack: Seq,
    /// Payload bytes, not counting a note.
    pub len: u32,
    /// The sender's timestamp, if `timestamped`.
    pub ts_value: Seq,
    /// The echoed timestamp, if `timestamped`.
    pub ts_echo: Seq,
    /// The SACK option.
    pub sack: Sack,
    /// The window field, unscaled.
    pub window: u16,
    /// The urgent pointer.
    pub tag: Tag,
    /// The MSS option of a SYN.
    pub mss: u16,
    /// The flags.
    pub flags: Flags,
    /// The window scale option of a SYN, or [`NO_SCALE`].
    pub scale: u8,
    /// Whether there is a timestamp option.
    pub timestamped: bool,
    /// Whether a SYN permits SACK.
    pub sack_permitted: bool,
    /// The payload of a control segment; otherwise its kind is `None`.
    pub note: Note,
    /// An option of a control segment that has no SACK blocks; otherwise it claims nothing.
    pub evidence: Evidence,
}

impl Segment {
    /// Starts a segment with no payload and no option.
    #[inline(always)]
    pub fn start(&mut self, flags: Flags, seq: Seq, ack: Seq) {
        *self = Self { seq, ack, flags, scale: NO_SCALE, ..Self::default() };
    }

    /// Whether any of `flags` is set.
    pub fn has(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    /// One past the last byte of payload.
    pub fn data_end(&self) -> Seq {
        self.seq + self.len
    }

    /// One past the payload and the FIN.
    pub fn end(&self) -> Seq {
        self.data_end() + u32::from(self.has(Flags::FIN))
    }

    /// Sets the timestamp option, if `wanted`.
    pub fn stamp(&mut self, wanted: bool, value: Seq, echo: Seq) {
        (self.timestamped, self.ts_value, self.ts_echo) = (wanted, value, echo);
    }
}
