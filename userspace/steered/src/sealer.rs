//! Turns messages into datagrams.

use std::sync::atomic::{AtomicU64, Ordering};

use aes_gcm::Aes256Gcm;

use crate::wire::{Header, SenderId};
use crate::{ChannelKey, MAX_MESSAGE_BYTES, Outgoing, PIECE_BYTES};

/// A message over the limit, with its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a message of {0} bytes is over the limit of {MAX_MESSAGE_BYTES}")]
pub struct TooLong(pub usize);

/// The sending half of the protocol. Threads can share it.
pub struct Sealer {
    id: SenderId,
    cipher: Aes256Gcm,
    next: AtomicU64,
}

impl Sealer {
    /// `id` must be random: two sealers with the same one would repeat nonces.
    pub fn new(key: &ChannelKey, id: [u8; 16]) -> Self {
        Self { id, cipher: key.cipher(&id), next: AtomicU64::new(0) }
    }

    /// Appends a message's datagrams to `out`. All but the last have [`MAX_DATAGRAM_BYTES`](crate::MAX_DATAGRAM_BYTES).
    pub fn seal(&self, message: &Outgoing<'_>, unix_ms: u64, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let &Outgoing { key, role, body, .. } = message;
        if body.len() > MAX_MESSAGE_BYTES {
            return Err(TooLong(body.len()));
        }
        let count = body.len().div_ceil(PIECE_BYTES).max(1) as u8;
        let first = self.next.fetch_add(count.into(), Ordering::Relaxed);
        let mut pieces = body.chunks(PIECE_BYTES);
        for index in 0..count {
            let sequence = first + u64::from(index);
            let header = Header { role, index, count, key, sender: self.id, sequence, time_ms: unix_ms };
            header.seal(&self.cipher, pieces.next().unwrap_or_default(), out);
        }
        Ok(())
    }
}
