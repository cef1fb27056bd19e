//! What gateways and replicas tell each other about a connection's output, in a TCP option of a control segment.
//!
//! A host that does not compare skips the option, as any TCP skips one that it does not know.

use crate::{Seq, Set};

/// One of the two kinds that RFC 4727 sets aside for experiments. It never leaves the back segment.
const KIND: u8 = 253;

/// A point in a stream, with the digest of the bytes before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Checkpoint {
    /// Of the bytes from `origin` to `position`.
    pub digest: u64,
    /// One past the last byte.
    pub position: Seq,
    /// The stream's first byte, unless comparing began later. Only digests of one origin can be compared.
    pub origin: Seq,
}

impl Checkpoint {
    /// The start of a digest.
    pub fn at(origin: Seq) -> Self {
        Self { digest: 0, position: origin, origin }
    }
}

bitflags::bitflags! {
    /// The yes-or-no fields of [`Evidence`].
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    #[repr(transparent)]
    pub struct Claims: u8 {
        /// The segment has the option.
        const PRESENT = 1;
        /// `checkpoint`, `lead` and `author` are set.
        const CHECKPOINT = 1 << 1;
        /// The gateway needs a new lead, so followers must run up to the checkpoint now. Reports echo it.
        const VACANCY = 1 << 2;
        /// Followers send every byte that they have found equal.
        const RACE = 1 << 3;
        /// The replica's output differs from the lead's.
        const DIFFERS = 1 << 4;
        /// The replica began to compare after the connection's first byte.
        const PARTIAL = 1 << 5;
    }
}

/// The option: seven big-endian words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Evidence {
    /// The end of all that the client may have, as far as the sender knows.
    pub checkpoint: Checkpoint,
    /// In a report, how far the replica's output is known to equal the client's stream.
    pub verified: Seq,
    /// Tells apart two gateways that choose the same term. A report names the first, or has zero.
    pub gateway: u16,
    /// How many times the sequence numbers had come round by then.
    pub laps: u8,
    /// The one member that may add to the stream in this term, if there is one.
    pub lead: Set,
    /// The member whose output the checkpoint was taken from.
    pub author: Set,
    /// The yes-or-no fields.
    pub claims: Claims,
}

impl Evidence {
    pub(super) const BYTES: u32 = 28;

    /// Whether any of `claims` holds.
    pub fn says(&self, claims: Claims) -> bool {
        self.claims.intersects(claims)
    }

    #[inline(always)]
    pub(super) fn encode(&self) -> [u32; 7] {
        let Checkpoint { digest, position, origin } = self.checkpoint;
        let head = u32::from_be_bytes([KIND, Self::BYTES as u8, self.laps, self.claims.bits()]);
        let tail = u32::from(self.gateway) << 16 | u32::from(self.lead.0) << 8 | u32::from(self.author.0);
        [head, position.0, origin.0, (digest >> 32) as u32, digest as u32, self.verified.0, tail]
            .map(u32::to_be)
    }

    /// Reads the option, and says whether `words` are one.
    #[inline(always)]
    pub(super) fn decode(&mut self, words: &[u32; 7]) -> bool {
        let [head, position, origin, high, low, verified, tail] = words.map(u32::from_be);
        if head >> 16 != u32::from_be_bytes([0, 0, KIND, Self::BYTES as u8]) {
            return false;
        }
        let digest = u64::from(high) << 32 | u64::from(low);
        *self = Self {
            checkpoint: Checkpoint { digest, position: Seq(position), origin: Seq(origin) },
            verified: Seq(verified),
            gateway: (tail >> 16) as u16,
            laps: (head >> 8) as u8,
            lead: Set((tail >> 8) as u8),
            author: Set(tail as u8),
            claims: Claims::from_bits_truncate(head as u8),
        };
        true
    }
}
