//! Puts long messages together again.

use std::collections::VecDeque;

use crate::wire::{Header, SenderId};
use crate::{PIECE_BYTES, Role};

/// With the longest messages, this many take 16 MiB.
const MAX_PARTIAL: usize = 256;
const PATIENCE_MS: u64 = 2000;

struct Partial {
    /// The sender, the sequence number of the first piece, and the number of pieces.
    name: (SenderId, u64, u8),
    started_ms: u64,
    missing: u8,
    role: Role,
    body: Vec<u8>,
}

#[derive(Default)]
pub struct Assembly {
    /// Oldest first.
    partial: VecDeque<Partial>,
    /// Messages that were given up.
    pub abandoned: u64,
}

impl Assembly {
    /// Takes a piece that is authentic and new, and gives the message if that completes it.
    pub fn add(&mut self, header: &Header, piece: Vec<u8>, now_ms: u64) -> Option<(Role, Vec<u8>)> {
        while self.partial.front().is_some_and(|oldest| now_ms.abs_diff(oldest.started_ms) > PATIENCE_MS) {
            self.abandon_oldest();
        }
        if header.count == 1 {
            return Some((header.role, piece));
        }
        let name = (header.sender, header.sequence.wrapping_sub(header.index.into()), header.count);
        let position = self.partial.iter().rposition(|partial| partial.name == name).unwrap_or_else(|| {
            if self.partial.len() == MAX_PARTIAL {
                self.abandon_oldest();
            }
            let body = vec![0; usize::from(header.count) * PIECE_BYTES];
            self.partial.push_back(Partial {
                name,
                started_ms: now_ms,
                missing: header.count,
                role: header.role,
                body,
            });
            self.partial.len() - 1
        });
        let (partial, at) = (&mut self.partial[position], usize::from(header.index) * PIECE_BYTES);
        partial.body.get_mut(at..at + piece.len())?.copy_from_slice(&piece);
        if header.index + 1 == header.count {
            partial.body.truncate(at + piece.len());
        }
        if header.role == Role::Backup {
            partial.role = Role::Backup;
        }
        partial.missing -= 1;
        if partial.missing > 0 {
            return None;
        }
        self.partial.remove(position).map(|whole| (whole.role, whole.body))
    }

    fn abandon_oldest(&mut self) {
        self.partial.pop_front();
        self.abandoned += 1;
    }
}
