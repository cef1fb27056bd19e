//! One replicated connection, as the server sees it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::time::Instant;

use nix::errno::Errno;

/// Output is compared at each power of two from the first of these, and then at each multiple of the second.
const FIRST_MARK: u64 = 16;
const MARK_STRIDE: u64 = 64 << 10;

pub struct Connection {
    /// Its place in the order of accepts.
    pub ordinal: u64,
    pub local: SocketAddr,
    pub peer: SocketAddr,
    /// Empty until it is accepted.
    pub fds: Vec<RawFd>,
    /// Each with its offset. No read spans two.
    pub chunks: VecDeque<(u64, Vec<u8>)>,
    pub consumed: u64,
    pub has_ended: bool,
    pub is_aborted: bool,
    /// A read has given the end or the abort.
    pub is_end_read: bool,
    /// The supervisor sends its input to this process.
    pub is_claimed: bool,
    /// Rises whenever an edge-triggered waiter should hear of it.
    pub edge: u64,
    /// The number of waits there had been when a read last found nothing.
    pub refused_at: Option<u64>,
    pub output: Output,
}

/// A running digest of what the server has written.
#[derive(Clone, Copy, Default)]
pub struct Output {
    pub written: u64,
    pub crc: u32,
    /// Some of it never passed through this process's memory.
    pub is_blind: bool,
    /// Bytes written since the connection was known to be broken everywhere.
    pub in_vain: u64,
    pub in_vain_since: Option<Instant>,
}

impl Output {
    /// Takes more output, and calls `mark` with the length and digest at each point of comparison.
    pub fn add(&mut self, mut bytes: &[u8], mut mark: impl FnMut(u64, u32)) {
        while !bytes.is_empty() && !self.is_blind {
            let next = (self.written + 1)
                .max(FIRST_MARK)
                .next_power_of_two()
                .min((self.written + 1).next_multiple_of(MARK_STRIDE));
            let (now, later) = bytes.split_at(bytes.len().min((next - self.written) as usize));
            let mut hasher = crc32fast::Hasher::new_with_initial(self.crc);
            hasher.update(now);
            (self.crc, self.written, bytes) = (hasher.finalize(), self.written + now.len() as u64, later);
            if self.written == next {
                mark(next, self.crc);
            }
        }
    }
}

impl Connection {
    pub fn new(ordinal: u64, local: SocketAddr, peer: SocketAddr) -> Self {
        let (fds, chunks, output) = Default::default();
        let (has_ended, is_aborted, is_claimed) = (false, false, true);
        Self {
            ordinal,
            local,
            peer,
            fds,
            chunks,
            consumed: 0,
            has_ended,
            is_aborted,
            is_end_read: false,
            is_claimed,
            edge: 1,
            refused_at: None,
            output,
        }
    }

    /// As `poll` and `epoll` would give them. The end shows only after the last byte is read.
    pub fn events(&self) -> u32 {
        let events = match (self.chunks.is_empty(), self.is_aborted, self.has_ended) {
            (false, ..) => libc::EPOLLIN | libc::EPOLLRDNORM,
            (_, true, _) => {
                libc::EPOLLIN | libc::EPOLLRDNORM | libc::EPOLLRDHUP | libc::EPOLLERR | libc::EPOLLHUP
            }
            (.., true) => libc::EPOLLIN | libc::EPOLLRDNORM | libc::EPOLLRDHUP,
            _ => 0,
        };
        events as u32
    }

    /// The unread part of each chunk.
    pub fn unread(&self) -> impl Iterator<Item = &[u8]> {
        self.chunks.iter().map(|(offset, bytes)| {
            bytes.get(self.consumed.saturating_sub(*offset) as usize..).unwrap_or_default()
        })
    }

    /// What a read gives when no byte waits, unless it would have to wait.
    pub fn ending(&mut self) -> Option<Result<usize, Errno>> {
        match (self.has_ended, self.is_aborted) {
            (true, _) => Some(Ok(0)),
            (false, true) => {
                self.has_ended = true;
                Some(Err(Errno::ECONNRESET))
            }
            (false, false) => None,
        }
    }

    /// Takes bytes from the first chunk.
    pub fn consume(&mut self, count: usize) {
        let Some((offset, bytes)) = self.chunks.front() else { return };
        self.consumed = self.consumed.max(*offset) + count as u64;
        if self.consumed >= offset + bytes.len() as u64 {
            self.chunks.pop_front();
            // A short read tells an edge-triggered server that it has everything, which may not be so.
            self.edge += 1;
        }
    }

    /// Forgets the input, which another process reads.
    pub fn disclaim(&mut self) {
        self.chunks.clear();
        self.is_claimed = false;
    }
}
