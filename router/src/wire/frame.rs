//! The bytes of one Ethernet frame, wherever they are kept.

use super::{Chunk, checksum};

/// The tag control word of a frame that has no 802.1Q tag.
pub const NO_VLAN: u16 = 0;

/// An Ethernet frame. Offsets count from its first byte, and `None` means that they lie outside it, or
/// that the kernel refused.
pub trait Frame {
    /// The length in bytes.
    fn size(&self) -> u32;

    /// Fills the first `bytes` bytes of `into`. `bytes` is at least 1 and at most the size of `into`.
    fn load<const N: usize>(&self, at: u32, into: &mut [u32; N], bytes: u32) -> Option<()>;

    /// Writes the first `bytes` bytes of `from`, with the same bounds as [`Frame::load`].
    fn store<const N: usize>(&mut self, at: u32, from: &[u32; N], bytes: u32) -> Option<()>;

    /// Cuts the frame, or pads it with zeros, to `size` bytes.
    fn resize(&mut self, size: u32) -> Option<()>;

    /// Copies `bytes` bytes to `offset` in a chunk. `bytes` is at least 1, and they end within
    /// [`CHUNK_BYTES`](super::CHUNK_BYTES).
    fn load_chunk(&self, at: u32, into: &mut Chunk, offset: u32, bytes: u32) -> Option<()> {
        for index in 0..bytes {
            let mut word = [0];
            self.load(at + index, &mut word, 1)?;
            *into.0.get_mut((offset + index) as usize)? = word[0].to_ne_bytes()[0];
        }
        Some(())
    }

    /// Calls `step` until it gives `false`, at most `times` times. The kernel has a loop that it verifies only once.
    fn repeat(times: u32, step: &mut impl FnMut() -> bool) {
        for _ in 0..times {
            if !step() {
                break;
            }
        }
    }

    /// Whether a card or the kernel has already found the TCP checksum right.
    fn is_checksum_verified(&self) -> bool {
        false
    }

    /// Whether a sender on this machine may have left the TCP checksum to a card that the frame never met.
    fn may_defer_checksum(&self) -> bool {
        false
    }

    /// An 802.1Q tag that the driver took out of the frame: its protocol and its control word.
    fn lifted_vlan(&self) -> Option<(u16, u16)> {
        None
    }

    /// Takes the 802.1Q tag away if `tagged`, then adds one unless `vlan` is [`NO_VLAN`].
    ///
    /// Gives the new offset of the IP header. The two link addresses are left undefined.
    fn retag(&mut self, tagged: bool, vlan: u16) -> Option<u32>;

    /// Updates the TCP or UDP checksum at `at`, after the data that it covers has gained `delta`.
    ///
    /// `pseudo` marks a change to the pseudo-header. That is the only kind to apply while the rest of the
    /// checksum is still left to a network card.
    fn add_to_checksum(&mut self, at: u32, delta: u32, pseudo: bool) -> Option<()> {
        let _ = pseudo;
        self.add_to_plain_checksum(at, delta)
    }

    /// Updates a checksum that no network card computes: IPv4's or ICMP's.
    fn add_to_plain_checksum(&mut self, at: u32, delta: u32) -> Option<()> {
        let mut field = [0];
        self.load(at, &mut field, 2)?;
        let [high, low, _, _] = field[0].to_ne_bytes();
        let [high, low] = checksum::adjust(u16::from_ne_bytes([high, low]), delta).to_ne_bytes();
        self.store(at, &[u32::from_ne_bytes([high, low, 0, 0])], 2)
    }
}
