//! Which descriptors are ours to handle. Asking takes no lock, so the others stay usable in signal handlers.

use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU64, Ordering};

/// One bit for each of Linux's default maximum of descriptors.
static BITS: [AtomicU64; 1 << 14] = [const { AtomicU64::new(0) }; 1 << 14];

fn place(fd: RawFd) -> Option<(&'static AtomicU64, u64)> {
    let fd = usize::try_from(fd).ok()?;
    Some((BITS.get(fd / 64)?, 1 << (fd % 64)))
}

pub fn has(fd: RawFd) -> bool {
    place(fd).is_some_and(|(word, bit)| word.load(Ordering::Acquire) & bit != 0)
}

/// Says whether there was room.
pub fn add(fd: RawFd) -> bool {
    place(fd).map(|(word, bit)| word.fetch_or(bit, Ordering::Release)).is_some()
}

pub fn remove(fd: RawFd) {
    if let Some((word, bit)) = place(fd) {
        word.fetch_and(!bit, Ordering::Release);
    }
}
