//! The part of a steered datagram that the gateway reads. The rest is the `holdline-steered` crate's.

/// The length of that part.
pub const BYTES: usize = 16;

/// The first bytes: `HLD`, then the format's version.
pub const MAGIC: [u8; 4] = *b"HLD\x01";

/// The offset of the role, the only byte that the gateway changes.
pub const ROLE_AT: usize = 4;

/// The offset of the key, a big-endian `u64`.
pub const KEY_AT: usize = 8;

/// The role of a datagram that went to its key's first candidate.
pub const PRIMARY: u8 = 0;

/// The role of a datagram that went to any other.
pub const BACKUP: u8 = 1;
