//! TCP options. Any layout is read; one layout is written, with only the options that the router understands.
//!
//! Leaving the others out of a SYN is what makes Fast Open and Multipath TCP fall back to plain TCP.

use super::{Block, Claims, Evidence, Flags, Frame, MAX_BLOCKS, NO_SCALE, NoteKind, Segment, checksum};
use crate::{Reason, Seq};

/// Options after this many, counting padding, are ignored. No stack sends half as many.
const MAX_OPTIONS: u32 = 20;
const SYN_BYTES: u32 = 20;
const TIMESTAMP_BYTES: u32 = 12;

const END: u8 = 0;
const NOP: u8 = 1;
const MSS: u8 = 2;
const WINDOW_SCALE: u8 = 3;
const SACK_PERMITTED: u8 = 4;
const SACK: u8 = 5;
const TIMESTAMP: u8 = 8;

const PADDING: u32 = u32::from_ne_bytes([NOP; 4]);
const TIMESTAMP_HEAD: u32 = u32::from_ne_bytes([NOP, NOP, TIMESTAMP, 10]);

/// The options area of one segment, zero beyond its length.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Options {
    /// Longer than any header, so that a masked offset always lies inside.
    words: [u32; 16],
    cursor: u32,
    bytes: u32,
}

impl Options {
    /// Reads the `bytes` bytes of options at `at`, and gives their sum.
    #[inline(always)]
    pub(super) fn read(
        &mut self,
        frame: &impl Frame,
        at: u32,
        bytes: u32,
        into: &mut Segment,
    ) -> Result<u32, Reason> {
        // Nearly every segment has a timestamp and nothing else.
        if bytes == TIMESTAMP_BYTES
            && frame.load(at, &mut self.words, TIMESTAMP_BYTES).is_some()
            && let [TIMESTAMP_HEAD, value, echo, ..] = self.words
        {
            into.stamp(true, Seq(u32::from_be(value)), Seq(u32::from_be(echo)));
            return Ok(checksum::sum(&[TIMESTAMP_HEAD, value, echo]));
        }
        if bytes != 0 {
            self.read_any(frame, at, bytes, into)?;
            return Ok(self.sum());
        }
        Ok(0)
    }

    #[inline(never)]
    fn read_any(
        &mut self,
        frame: &impl Frame,
        at: u32,
        bytes: u32,
        into: &mut Segment,
    ) -> Result<(), Reason> {
        *self = Self { bytes, ..Self::default() };
        frame.load(at, &mut self.words, bytes).ok_or(Reason::Truncated)?;
        if bytes >= TIMESTAMP_BYTES && self.words[0] == TIMESTAMP_HEAD {
            into.stamp(true, Seq(u32::from_be(self.words[1])), Seq(u32::from_be(self.words[2])));
            self.cursor = TIMESTAMP_BYTES;
        }
        if into.flags == Flags::PSH && bytes == self.cursor + Evidence::BYTES && self.read_evidence(into) {
            return Ok(());
        }
        for _ in 0..MAX_OPTIONS {
            if !self.read_one(into).ok_or(Reason::BadOption)? {
                break;
            }
        }
        Ok(())
    }

    /// The words from the cursor, which is at the start or just after the timestamp.
    #[inline(always)]
    fn evidence_words(&mut self) -> Option<&mut [u32; 7]> {
        self.words[(self.cursor / 4) as usize & 3..].first_chunk_mut()
    }

    #[inline(never)]
    fn read_evidence(&mut self, into: &mut Segment) -> bool {
        self.evidence_words().is_some_and(|words| into.evidence.decode(words))
    }

    /// The four bytes that start `offset` bytes past the cursor, as a big-endian number.
    #[inline(never)]
    fn peek(&self, offset: u32) -> u32 {
        let at = self.cursor + offset;
        let word = |index: u32| u64::from(u32::from_be(self.words[index as usize & 15]));
        ((word(at / 4) << 32 | word(at / 4 + 1)) << (at % 4 * 8) >> 32) as u32
    }

    /// Reads the option at the cursor, and says whether there was one.
    #[inline(never)]
    fn read_one(&mut self, into: &mut Segment) -> Option<bool> {
        if self.cursor >= self.bytes {
            return Some(false);
        }
        let [kind, length, first, second] = self.peek(0).to_be_bytes();
        match (kind, length) {
            (END, _) => return Some(false),
            (NOP, _) => {
                self.cursor += 1;
                return Some(true);
            }
            _ if length < 2 || self.cursor + u32::from(length) > self.bytes => return None,
            (MSS, 4) => into.mss = u16::from_be_bytes([first, second]),
            (WINDOW_SCALE, 3) => into.scale = first.min(14),
            (SACK_PERMITTED, 2) => into.sack_permitted = true,
            (TIMESTAMP, 10) => into.stamp(true, Seq(self.peek(2)), Seq(self.peek(6))),
            (SACK, _) => self.read_blocks(u32::from(length), into),
            _ => {}
        }
        self.cursor += u32::from(length);
        Some(true)
    }

    #[inline(never)]
    fn read_blocks(&self, length: u32, into: &mut Segment) {
        for at in [2, 10, 18] {
            if at + 8 <= length {
                into.sack.push(Block { start: Seq(self.peek(at)), end: Seq(self.peek(at + 4)) });
            }
        }
    }

    #[inline(never)]
    fn sum(&self) -> u32 {
        let [a, b, c, d, e, f, g, h, i, j, ..] = self.words;
        checksum::sum(&[a, b, c, d, e, f, g, h, i, j])
    }

    /// The room that the options of `segment` take.
    #[inline(always)]
    pub(super) fn needed(segment: &Segment) -> u32 {
        if segment.has(Flags::SYN) {
            return SYN_BYTES;
        }
        let sack =
            if segment.sack.count == 0 { 0 } else { 4 + 8 * segment.sack.count.min(MAX_BLOCKS as u32) };
        let evidence = u32::from(has_evidence(segment)) * Evidence::BYTES;
        u32::from(segment.timestamped) * TIMESTAMP_BYTES + sack + evidence
    }

    /// Writes the options of `segment` in exactly `bytes` bytes at `at`, and gives their sum.
    #[inline(always)]
    pub(super) fn write(
        &mut self,
        frame: &mut impl Frame,
        at: u32,
        bytes: u32,
        segment: &Segment,
    ) -> Option<u32> {
        if bytes == TIMESTAMP_BYTES && segment.timestamped && !segment.has(Flags::SYN) {
            let words = [TIMESTAMP_HEAD, segment.ts_value.0.to_be(), segment.ts_echo.0.to_be()];
            return frame.store(at, &words, TIMESTAMP_BYTES).map(|()| checksum::sum(&words));
        }
        if bytes != 0 {
            self.lay_out(segment, bytes);
            return frame.store(at, &self.words, bytes).map(|()| self.sum());
        }
        Some(0)
    }

    /// Leaves out SACK blocks that do not fit.
    #[inline(never)]
    fn lay_out(&mut self, segment: &Segment, bytes: u32) {
        *self = Self { bytes, ..Self::default() };
        if segment.has(Flags::SYN) {
            return self.write_syn(segment);
        }
        if segment.timestamped && bytes >= TIMESTAMP_BYTES {
            self.words[..3].copy_from_slice(&[
                TIMESTAMP_HEAD,
                segment.ts_value.0.to_be(),
                segment.ts_echo.0.to_be(),
            ]);
            self.cursor = TIMESTAMP_BYTES;
        }
        // The zeros that remain read as the end of the options.
        if segment.sack.count != 0 {
            self.write_blocks(segment);
        } else if has_evidence(segment)
            && let Some(words) = self.evidence_words()
        {
            *words = segment.evidence.encode();
        }
    }

    #[inline(never)]
    fn write_blocks(&mut self, segment: &Segment) {
        let count = (self.bytes.saturating_sub(self.cursor + 4) / 8).min(segment.sack.count);
        if count == 0 {
            return;
        }
        self.append(u32::from_ne_bytes([NOP, NOP, SACK, 2 + 8 * count as u8]));
        for (block, index) in segment.sack.blocks.iter().zip(0..) {
            if index < count {
                self.append(block.start.0.to_be());
                self.append(block.end.0.to_be());
            }
        }
    }

    #[inline(never)]
    fn append(&mut self, word: u32) {
        self.words[(self.cursor / 4) as usize & 15] = word;
        self.cursor += 4;
    }

    #[inline(never)]
    fn write_syn(&mut self, segment: &Segment) {
        let [high, low] = segment.mss.to_be_bytes();
        let [a, b] = if segment.sack_permitted { [SACK_PERMITTED, 2] } else { [NOP; 2] };
        self.words[..5].copy_from_slice(&[PADDING; 5]);
        self.words[0] = u32::from_ne_bytes([MSS, 4, high, low]);
        self.words[1] = u32::from_ne_bytes([a, b, NOP, NOP]);
        if segment.timestamped {
            self.words[1] = u32::from_ne_bytes([a, b, TIMESTAMP, 10]);
            self.words[2] = segment.ts_value.0.to_be();
            self.words[3] = segment.ts_echo.0.to_be();
        }
        if segment.scale != NO_SCALE {
            self.words[4] = u32::from_ne_bytes([NOP, WINDOW_SCALE, 3, segment.scale]);
        }
    }
}

/// There is no room for evidence beside SACK blocks.
#[inline(always)]
fn has_evidence(segment: &Segment) -> bool {
    segment.note.kind != NoteKind::None && segment.evidence.says(Claims::PRESENT) && segment.sack.count == 0
}
