//! The heartbeat: a signed UDP datagram that the gateway's program checks and turns into its answer.
//!
//! A beat counts only if it names the session that the gateway gave its sender, and a number above every one
//! that the gateway has accepted. Each answer states both, so a replica needs no clock and no saved state.

use crate::Key;
use crate::wire::Mac;

/// The UDP port that heartbeats go to, unless configured.
pub const DEFAULT_PORT: u16 = 7300;

/// The label of the key that signs heartbeats, under the node secret.
pub const KEY_LABEL: &str = "heartbeat";

/// The length of a beat and of its answer.
pub const BYTES: usize = 56;

/// `HLB`, then the format's version.
pub(crate) const MAGIC: u32 = u32::from_be_bytes(*b"HLB\x01");

bitflags::bitflags! {
    /// What a beat or an answer says besides its numbers.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    #[repr(transparent)]
    pub struct Signs: u32 {
        /// From the gateway. Keeps an answer from being replayed as a beat.
        const ANSWER = 1;
        /// The beat counted.
        const ACCEPTED = 1 << 1;
        /// Some replica has just fallen silent, so the gateway wants a packet on each connection.
        const ALARM = 1 << 2;
        /// The sender was itself silent for long enough to be evicted.
        const MISSED = 1 << 3;
        /// The sender's daemon is stopping, and its programs carry on.
        const RESTARTING = 1 << 4;
        /// The sender is a pool member that cannot serve.
        const UNAVAILABLE = 1 << 5;
        /// The sender is a pool member that wants its packets to go to another.
        const OVERLOADED = 1 << 6;
    }
}

/// A beat or its answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Beat {
    /// The gateway's random name for its record of this replica.
    pub session: u64,
    /// In an answer, the highest that the gateway has accepted.
    pub number: u64,
    /// Chosen by the replica and echoed, which shows it that an answer is fresh.
    pub nonce: u64,
    /// The replica's link address, signed so that a copy cannot redirect its traffic.
    pub mac: Mac,
    /// The version of the replica's service list: in a beat the one in force, in an answer the newest.
    pub generation: u32,
    /// In an answer, how often to beat.
    pub interval_ms: u32,
    /// The yes-or-no fields.
    pub signs: Signs,
    /// The port of the pool member that beats, or 0 for a replica's daemon.
    pub port: u16,
}

/// A beat as it lies in memory when loaded from the wire.
pub(crate) type Words = [u32; BYTES / 4];

impl Beat {
    /// The signed datagram.
    pub fn to_bytes(&self, key: &Key) -> [u8; BYTES] {
        let mut words = Words::default();
        self.seal(key, &mut [0; 6], &mut words);
        core::array::from_fn(|at| words[at / 4].to_ne_bytes()[at % 4])
    }

    /// Reads a datagram, if its signature is right.
    pub fn from_bytes(bytes: &[u8; BYTES], key: &Key) -> Option<Self> {
        let (chunks, _) = bytes.as_chunks::<4>();
        let mut beat = Self::default();
        beat.open(key, &mut [0; 6], &core::array::from_fn(|at| u32::from_ne_bytes(chunks[at])))?;
        Some(beat)
    }

    #[inline(never)]
    pub(crate) fn seal(&self, key: &Key, signed: &mut [u64; 6], words: &mut Words) {
        let join = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        *signed = [
            join(MAGIC, self.signs.bits()),
            self.session,
            self.number,
            self.nonce,
            u64::from_be(self.mac.0) | u64::from(self.port),
            join(self.generation, self.interval_ms),
        ];
        let signature = key.hash(signed);
        let (pairs, _) = words.as_chunks_mut::<2>();
        for (index, pair) in pairs.iter_mut().enumerate() {
            let field = signed.get(index).copied().unwrap_or(signature);
            *pair = [((field >> 32) as u32).to_be(), (field as u32).to_be()];
        }
    }

    #[inline(never)]
    pub(crate) fn open(&mut self, key: &Key, signed: &mut [u64; 6], words: &Words) -> Option<()> {
        let field = |at: usize| {
            u64::from(u32::from_be(words[2 * at])) << 32 | u64::from(u32::from_be(words[2 * at + 1]))
        };
        for (index, slot) in signed.iter_mut().enumerate() {
            *slot = field(index);
        }
        (u32::from_be(words[0]) == MAGIC && key.hash(signed) == field(6)).then_some(())?;
        let [head, session, number, nonce, mac, tail] = *signed;
        *self = Self {
            session,
            number,
            nonce,
            mac: Mac((mac & !0xffff).to_be()),
            port: mac as u16,
            generation: (tail >> 32) as u32,
            interval_ms: tail as u32,
            signs: Signs::from_bits_truncate(head as u32),
        };
        Some(())
    }
}
