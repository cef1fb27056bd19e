//! Turns datagrams into messages, each at most once.
//!
//! A window of sequence numbers stops replays from a sender that is remembered. The time in each datagram stops
//! the rest: those from before this receiver started, or from a sender that it has had to forget.

use std::collections::HashMap;
use std::net::SocketAddr;

use aes_gcm::Aes256Gcm;
use serde::Serialize;

use crate::assembly::Assembly;
use crate::replay::Window;
use crate::wire::{Header, Sealed, SenderId};
use crate::{ChannelKey, Message};

/// Each takes under 2 KiB.
const MAX_SENDERS: usize = 16_384;
const MAX_SKEW_MS: u64 = 30_000;

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum Rejection {
    #[error("it is no steered datagram of this version")]
    Malformed,
    #[error("its seal is wrong; the sender may have another secret or channel")]
    Forged,
    #[error("it has been received before")]
    Replayed,
    #[error("its time is too far from ours, or from before we could have remembered it; check the clocks")]
    Stale,
}

/// What a receiver has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counters {
    /// Whole messages.
    pub messages: u64,
    /// See [`Rejection::Malformed`].
    pub malformed: u64,
    /// See [`Rejection::Forged`].
    pub forged: u64,
    /// See [`Rejection::Replayed`].
    pub replayed: u64,
    /// See [`Rejection::Stale`].
    pub stale: u64,
    /// Long messages that were given up for lack of a piece.
    pub incomplete: u64,
    /// Datagrams that the kernel dropped because the socket's buffer was full.
    pub overflowed: u64,
}

struct Known {
    cipher: Aes256Gcm,
    window: Window,
    /// The opener's floor when this record was made.
    floor_ms: u64,
    newest_ms: u64,
}

impl Known {
    fn open(&mut self, sealed: &Sealed<'_>, now_ms: u64) -> Result<Vec<u8>, Rejection> {
        let Header { time_ms, sequence, .. } = sealed.header;
        let piece = sealed.open(&self.cipher).ok_or(Rejection::Forged)?;
        if time_ms < self.floor_ms || time_ms.abs_diff(now_ms) > MAX_SKEW_MS {
            return Err(Rejection::Stale);
        }
        if !self.window.admit(sequence) {
            return Err(Rejection::Replayed);
        }
        self.newest_ms = self.newest_ms.max(time_ms);
        Ok(piece)
    }
}

/// The receiving half of the protocol.
pub struct Opener {
    key: ChannelKey,
    senders: HashMap<SenderId, Box<Known>>,
    /// A datagram sealed before this time may have been received and forgotten.
    floor_ms: u64,
    assembly: Assembly,
    counters: Counters,
}

/// Takes each five bytes as the header and the length of a sealed piece, and panics at a fault. It is no part of the
/// interface.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    let key = ChannelKey::new("fuzz", &holdline_node::Secret::from_bytes([1; 32]));
    let (cipher, mut opener) = (key.cipher(&[0; 16]), Opener::new(key, 0));
    // Near zero, or near the largest.
    let number = |byte: u8| i64::from(byte.cast_signed()).pow(3).cast_unsigned();
    for &[index, count, sequence, time, short] in input.as_chunks().0.iter().take(16) {
        let (sequence, time_ms) = (i64::from(sequence.cast_signed()).cast_unsigned(), number(time));
        let header =
            Header { role: <_>::default(), index, count, key: 0, sender: [0; 16], sequence, time_ms };
        let (mut datagram, from) = (Vec::new(), ([192, 0, 2, 1], 1).into());
        header.seal(&cipher, &vec![0; crate::PIECE_BYTES - usize::from(short)], &mut datagram);
        let message = opener.open(from, &datagram, 0).ok().flatten();
        assert!(
            message.is_none_or(|whole| whole.body.len().div_ceil(crate::PIECE_BYTES) == usize::from(count))
        );
        assert!(opener.open(from, &datagram, 0).is_err(), "a replay was taken");
    }
}

impl Opener {
    /// An opener that takes what is sealed from `unix_ms` on.
    pub fn new(key: ChannelKey, unix_ms: u64) -> Self {
        Self {
            key,
            senders: HashMap::new(),
            floor_ms: unix_ms,
            assembly: <_>::default(),
            counters: <_>::default(),
        }
    }

    /// Takes in a datagram, and gives the message that it completes, if any.
    pub fn open(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
        unix_ms: u64,
    ) -> Result<Option<Message>, Rejection> {
        let (header, piece) = self.unseal(datagram, unix_ms).inspect_err(|rejection| {
            *match rejection {
                Rejection::Malformed => &mut self.counters.malformed,
                Rejection::Forged => &mut self.counters.forged,
                Rejection::Replayed => &mut self.counters.replayed,
                Rejection::Stale => &mut self.counters.stale,
            } += 1;
        })?;
        let whole = self.assembly.add(&header, piece, unix_ms);
        self.counters.messages += u64::from(whole.is_some());
        Ok(whole.map(|(role, body)| Message { from, key: header.key, role, body }))
    }

    /// The totals so far.
    pub fn counters(&self) -> Counters {
        Counters { incomplete: self.assembly.abandoned, ..self.counters }
    }

    fn unseal(&mut self, datagram: &[u8], now_ms: u64) -> Result<(Header, Vec<u8>), Rejection> {
        let sealed = Sealed::parse(datagram).ok_or(Rejection::Malformed)?;
        let sender = sealed.header.sender;
        if let Some(known) = self.senders.get_mut(&sender) {
            return Ok((sealed.header, known.open(&sealed, now_ms)?));
        }
        // A clock that was set back must not leave the floor in the future, where it would refuse everyone.
        if self.floor_ms > now_ms.saturating_add(MAX_SKEW_MS + 1) {
            self.floor_ms = now_ms;
        }
        let cipher = self.key.cipher(&sender);
        let mut known = Known { cipher, window: Window::new(), floor_ms: self.floor_ms, newest_ms: 0 };
        let piece = known.open(&sealed, now_ms)?;
        if self.senders.len() == MAX_SENDERS {
            self.forget_the_quietest();
        }
        self.senders.insert(sender, Box::new(known));
        Ok((sealed.header, piece))
    }

    /// Forgets an eighth of the senders, so that the search is rare.
    fn forget_the_quietest(&mut self) {
        let mut times: Vec<_> = self.senders.values().map(|known| known.newest_ms).collect();
        let (_, &mut last_forgotten_ms, _) = times.select_nth_unstable(MAX_SENDERS / 8);
        self.senders.retain(|_, known| known.newest_ms > last_forgotten_ms);
        self.floor_ms = self.floor_ms.max(last_forgotten_ms.saturating_add(1));
    }
}
