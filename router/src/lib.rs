//! Every packet decision of Holdline, for the kernel and for host tests.
//!
//! Nothing here allocates, reads a clock or does I/O. The eBPF programs and the simulator each supply a
//! [`wire::Frame`] and the tables, call [`gateway`], [`steer`], [`tunnel`] or [`replica`], and carry out
//! the verdict.
//!
//! Three habits keep the kernel's verifier content. Working state lives in a caller-supplied `Work`, since a
//! program has 512 bytes of stack. Branchy functions are `#[inline(never)]`, so that their paths merge again
//! on return. Array indexes are masked, so that there is no panic path.
//!
//! What every packet runs is `#[inline(always)]` as far as the verifier allows, since a return is slow
//! on a CPU that guards against return speculation. Its rare cases are calls.

#![no_std]
#![deny(unsafe_code)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

pub mod gateway;
pub mod heartbeat;
#[cfg(test)]
mod layout;
mod reason;
pub mod replica;
mod seq;
mod set;
pub mod steer;
pub mod table;
pub mod tap;
mod time;
pub mod tunnel;
pub mod wire;
mod word;

pub use reason::{Counted, Outcome, Reason};
pub use seq::Seq;
pub use set::{MAX_MEMBERS, Set};
pub use time::Instant;

/// The version of every map type here but the user plane's and [`gateway::Flow`]. Pinned maps are adopted only by programs of the same layout.
pub const LAYOUT_VERSION: u32 = 1;

/// The window scale that clients are offered, and the largest that a replica's stack is shown.
///
/// A fixed scale needs no state and no agreement between replicas. It limits windows to 16 MiB.
pub const WINDOW_SHIFT: u8 = 8;

/// How far behind the newest acknowledgment a genuine segment can lie: two full windows.
pub(crate) const HORIZON_BYTES: u32 = 2 << (16 + WINDOW_SHIFT);

/// Whether a window is as good as closed: a client waits for its probe timer rather than send part of a segment.
#[inline(always)]
pub(crate) fn is_window_closed(ack: Seq, edge: Seq, mss: u16) -> bool {
    // The client is told a window that is rounded down to the common scale.
    edge.beyond(ack) < u32::from(mss) + (1 << WINDOW_SHIFT)
}

/// The low bits of a term count takeovers and changes of lead, and the rest count joins.
const TAKEOVER_BITS: u32 = 20;

/// How many replicas had joined a connection by this term. Views of different line-ups cannot be compared.
fn lineup(term: u32) -> u32 {
    term >> TAKEOVER_BITS
}

fn first_term_of(lineup: u32) -> Option<u32> {
    lineup.checked_mul(1 << TAKEOVER_BITS)
}

/// A key for SipHash, derived from the node secret.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Key([u64; 2]);

impl Key {
    /// Takes the first half of a derived secret.
    pub fn new(secret: &[u8; 32]) -> Self {
        let (words, _) = secret.as_chunks::<8>();
        Self([u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1])])
    }

    #[inline(never)]
    pub(crate) fn hash(&self, words: &[u64; 6]) -> u64 {
        use core::hash::Hasher;
        let mut hasher = siphasher::sip::SipHasher24::new_with_keys(self.0[0], self.0[1]);
        for word in words {
            hasher.write_u64(word.to_le());
        }
        hasher.finish()
    }
}

impl core::fmt::Debug for Key {
    fn fmt(&self, formatter: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        formatter.write_str("Key(..)")
    }
}
