//! One's-complement sums (RFC 1071). They are the same in either byte order, so words stay as loaded.

/// Reduces a sum of 32-bit words to 32 bits.
pub(crate) fn narrow(sum: u64) -> u32 {
    let sum = (sum & 0xffff_ffff) + (sum >> 32);
    ((sum & 0xffff_ffff) + (sum >> 32)) as u32
}

pub(crate) fn sum<const N: usize>(words: &[u32; N]) -> u32 {
    narrow(words.iter().map(|&word| u64::from(word)).sum())
}

/// What a checksum must gain when words that summed to `old` come to sum to `new`.
pub(crate) fn difference(old: u32, new: u32) -> u32 {
    narrow(u64::from(!old) + u64::from(new))
}

/// A checksum field after its data has gained `delta` (RFC 1624, equation 3).
pub(crate) fn adjust(field: u16, delta: u32) -> u16 {
    !fold(narrow(u64::from(!field) + u64::from(delta)))
}

/// Reduces a sum to 16 bits.
pub(crate) fn fold(sum: u32) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    ((sum & 0xffff) + (sum >> 16)) as u16
}
