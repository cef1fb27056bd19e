//! Reads a payload of any length, a chunk at a time, to sum it or to digest it.
//!
//! The digest of a stream is the sum of its 32-bit words, each times a 64-bit factor that its position gives. So it
//! does not depend on how the stream was cut into segments, and it notices bytes that are shifted or reordered.
//! A difference within one word always shows. Any other that was not crafted escapes about once in 2^64.

use super::{Frame, checksum};
use crate::Seq;

/// How much of a payload is read at once.
pub const CHUNK_BYTES: u32 = 512;

const CHUNK_WORDS: usize = CHUNK_BYTES as usize / 4;
const GROUP_WORDS: usize = 8;

/// Room for one chunk. It is twice as long, so that the verifier sees any offset and any length fit.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(8))]
pub struct Chunk(pub [u8; 2 * CHUNK_BYTES as usize]);

impl Default for Chunk {
    fn default() -> Self {
        Self([0; 2 * CHUNK_BYTES as usize])
    }
}

/// The finalizer of SplitMix64, made odd so that multiplying by it loses nothing.
const fn factor(number: u64) -> u64 {
    let mixed = number.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    (mixed ^ mixed >> 31) | 1
}

/// The factor of each word of a chunk. The high bit keeps them apart from those of the chunks.
const WORD_FACTORS: [u64; CHUNK_WORDS] = {
    let mut factors = [0; CHUNK_WORDS];
    let mut index = 0;
    while index < CHUNK_WORDS {
        factors[index] = factor(1 << 32 | index as u64);
        index += 1;
    }
    factors
};

/// Folds a chunk's words into `$total`, with no loop: one costs as much as the arithmetic, and its factors are loads.
macro_rules! fold_words {
    ($chunk:expr, $total:expr, $term:expr) => {
        fold_words!($chunk, $total, $term, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
    };
    ($chunk:expr, $total:expr, $term:expr, $($group:literal)+) => {$(
        for index in $group * GROUP_WORDS..($group + 1) * GROUP_WORDS {
            $total = $total.wrapping_add($term($chunk.0.as_chunks::<4>().0[index], index));
        }
        $total = in_order($total);
    )+};
}

const _: () = assert!(CHUNK_WORDS == 16 * GROUP_WORDS);

/// Keeps the compiler from loading a whole chunk before it adds anything, on a stack of 512 bytes.
#[cfg(target_arch = "bpf")]
#[expect(unsafe_code)]
#[inline(always)]
fn in_order(mut total: u64) -> u64 {
    // SAFETY: the instruction does nothing.
    unsafe { core::arch::asm!("{0} = {0}", inout(reg) total, options(nostack)) };
    total
}

#[cfg(not(target_arch = "bpf"))]
fn in_order(total: u64) -> u64 {
    total
}

impl Chunk {
    #[inline(always)]
    fn sum(&self) -> u64 {
        let mut sum = 0_u64;
        fold_words!(self, sum, |word, _| u64::from(u32::from_ne_bytes(word)));
        sum
    }

    #[inline(always)]
    fn digest(&self) -> u64 {
        let mut digest = 0_u64;
        fold_words!(self, digest, |word, index: usize| u64::from(u32::from_le_bytes(word))
            .wrapping_mul(WORD_FACTORS[index]));
        digest
    }
}

/// The state of one pass over a payload. It is not on the stack, where the verifier would follow each value.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Reader {
    chunk: Chunk,
    total: u64,
    at: u32,
    left: u32,
    position: Seq,
}

impl Reader {
    /// The one's-complement sum of `bytes` bytes at `at`.
    #[inline(never)]
    pub fn sum<F: Frame>(&mut self, frame: &F, at: u32, bytes: u32) -> Option<u32> {
        self.start(at, bytes, Seq(0));
        F::repeat(bytes / CHUNK_BYTES + 1, &mut || {
            if self.next_chunk(frame).is_none() {
                return false;
            }
            self.total = self.total.wrapping_add(self.chunk.sum());
            self.left != 0
        });
        (self.left == 0).then(|| checksum::narrow(self.total))
    }

    /// Digests `bytes` bytes at `at`, which lie at `position` in their stream, for [`Reader::total`].
    #[inline(never)]
    pub fn digest<F: Frame>(&mut self, frame: &F, at: u32, bytes: u32, position: Seq) -> Option<()> {
        self.start(at, bytes, position);
        F::repeat(bytes / CHUNK_BYTES + 2, &mut || {
            let chunk_factor = factor(u64::from(self.position.0 / CHUNK_BYTES));
            if self.next_chunk(frame).is_none() {
                return false;
            }
            self.total = self.total.wrapping_add(self.chunk.digest().wrapping_mul(chunk_factor));
            self.left != 0
        });
        (self.left == 0).then_some(())
    }

    /// What the last [`Reader::digest`] adds to the digest of its stream.
    pub fn total(&self) -> u64 {
        self.total
    }

    #[inline(always)]
    fn start(&mut self, at: u32, bytes: u32, position: Seq) {
        self.total = 0;
        self.at = at;
        self.left = bytes;
        self.position = position;
    }

    /// Loads the bytes up to the next multiple of the chunk size, in their places and with zeros around them.
    #[inline(always)]
    fn next_chunk(&mut self, frame: &impl Frame) -> Option<()> {
        let offset = self.position.0 % CHUNK_BYTES;
        let bytes = self.left.min(CHUNK_BYTES - offset);
        if bytes == 0 {
            return None;
        }
        if bytes != CHUNK_BYTES {
            self.chunk.0[..CHUNK_BYTES as usize].fill(0);
        }
        frame.load_chunk(self.at, &mut self.chunk, offset, bytes)?;
        self.at += bytes;
        self.left -= bytes;
        self.position = self.position + bytes;
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Bytes<'a>(&'a [u8]);

    impl Frame for Bytes<'_> {
        fn size(&self) -> u32 {
            self.0.len() as u32
        }

        fn load<const N: usize>(&self, at: u32, into: &mut [u32; N], _: u32) -> Option<()> {
            into[0] = u32::from_ne_bytes([*self.0.get(at as usize)?, 0, 0, 0]);
            Some(())
        }

        fn store<const N: usize>(&mut self, _: u32, _: &[u32; N], _: u32) -> Option<()> {
            None
        }

        fn resize(&mut self, _: u32) -> Option<()> {
            None
        }

        fn retag(&mut self, _: bool, _: u16) -> Option<u32> {
            None
        }
    }

    /// The stream wraps the sequence space, at no chunk's edge.
    const START: Seq = Seq(u32::MAX - 700);

    fn stream() -> [u8; 3000] {
        core::array::from_fn(|at| (factor(at as u64) >> 24) as u8)
    }

    fn digest(stream: &[u8], from: u32, to: u32) -> u64 {
        let mut reader = Reader::default();
        reader.digest(&Bytes(stream), from, to - from, START + from).unwrap();
        reader.total()
    }

    #[test]
    fn a_digest_is_the_same_wherever_the_stream_is_cut() {
        let stream = stream();
        let whole = digest(&stream, 0, 3000);
        for cut in 0..=3000 {
            assert_eq!(digest(&stream, 0, cut).wrapping_add(digest(&stream, cut, 3000)), whole, "{cut}");
        }
    }

    #[test]
    fn a_digest_notices_any_flipped_bit_and_what_a_checksum_misses() {
        let whole = digest(&stream(), 0, 3000);
        for at in 0..3000 {
            let mut flipped = stream();
            flipped[at] ^= 1 << (at % 8);
            assert_ne!(digest(&flipped, 0, 3000), whole, "{at}");
        }
        for distance in [2, 4, 8, 512, 1024] {
            let mut reordered = stream();
            reordered[100..100 + 2 * distance].rotate_left(distance);
            assert_ne!(digest(&reordered, 0, 3000), whole, "{distance}");
        }
    }

    #[test]
    fn the_sum_of_rfc_1071s_example_is_right_and_a_short_frame_has_none() {
        let example = Bytes(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]);
        let sum = Reader::default().sum(&example, 0, 8).unwrap();
        assert_eq!(checksum::fold(sum).to_ne_bytes(), [0xdd, 0xf2]);
        assert_eq!(Reader::default().sum(&example, 0, 9), None);
    }
}
