//! The GTP-U header (TS 29.281, clause 5).

use super::Fate;
use super::ipv4::{Ipv4, UDP};
use crate::wire::Frame;

/// The UDP port.
pub const PORT: u16 = 2152;

/// The IPv4, UDP and GTP-U headers around each packet that we send.
pub const OVERHEAD_BYTES: u32 = 36;

/// Asks whether the path works.
pub const ECHO_REQUEST: u8 = 1;
/// Answers that.
pub const ECHO_RESPONSE: u8 = 2;
/// Says that a tunnel does not exist.
pub const ERROR_INDICATION: u8 = 26;
/// Lists the extension headers that its sender knows.
pub const SUPPORTED_EXTENSIONS: u8 = 31;
/// The last message on a path that has been switched.
pub const END_MARKER: u8 = 254;
/// Carries a phone's packet.
pub const G_PDU: u8 = 255;

/// Version 1, and GTP as opposed to GTP'.
pub const VERSION: u8 = 0x30;
/// The flag for extension headers.
pub const HAS_EXTENSION: u8 = 4;
/// The flag for a sequence number.
pub const HAS_SEQUENCE: u8 = 2;
/// With any of these flags, the header has four more bytes.
const HAS_OPTIONS: u8 = 7;

/// The extension headers that a receiver must understand, and that ask nothing of a gateway: PDCP numbers, and
/// containers for radio nodes.
pub const KNOWN_EXTENSIONS: [u8; 6] = [0x81, 0x82, 0x83, 0x84, 0x85, 0xc0];
const MUST_UNDERSTAND: u8 = 0x80;
const MAX_EXTENSIONS: usize = 8;

/// The fixed part of a header, with its place in a frame.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    /// The message type.
    pub kind: u8,
    /// The receiver's name for the tunnel.
    pub teid: u32,
    /// The offset after the message.
    pub end: u32,
    flags: u8,
    /// The offset after the fixed part.
    rest: u32,
}

impl Header {
    /// Reads the two words that were at offset `at`, in a datagram that ends at `limit`.
    #[inline(always)]
    pub fn parse(words: [u32; 2], at: u32, limit: u32) -> Option<Self> {
        let [flags, kind, high, low] = words[0].to_ne_bytes();
        let (rest, length) = (at + 8, u32::from(u16::from_be_bytes([high, low])));
        let is_whole = rest + length <= limit && (flags & HAS_OPTIONS == 0 || length >= 4);
        let header = Self { kind, teid: u32::from_be(words[1]), end: rest + length, flags, rest };
        (flags & 0xf0 == VERSION && is_whole).then_some(header)
    }

    /// The sequence number, as its bytes.
    #[inline(always)]
    pub(super) fn sequence(&self, frame: &impl Frame) -> Option<[u8; 2]> {
        let [high, low, _, _] = bytes_at(frame, self.rest).filter(|_| self.flags & HAS_SEQUENCE != 0)?;
        Some([high, low])
    }

    /// The offset after the optional fields and the extension headers. `read` gives the four bytes at an offset.
    #[inline(always)]
    pub fn payload_at(&self, read: impl Fn(u32) -> Option<[u8; 4]>) -> Result<u32, Fate> {
        if self.flags & HAS_EXTENSION == 0 {
            return Ok(if self.flags & HAS_OPTIONS == 0 { self.rest } else { self.rest + 4 });
        }
        let mut at = self.rest + 4;
        for _ in 0..=MAX_EXTENSIONS {
            let [_, _, _, next] = read(at - 4).ok_or(Fate::Malformed)?;
            if next == 0 {
                return Ok(at);
            }
            if next & MUST_UNDERSTAND != 0 && !matches!(next, 0x81..=0x85 | 0xc0) {
                return Err(Fate::UnknownExtension);
            }
            let [words, _, _, _] = read(at).ok_or(Fate::Malformed)?;
            at += 4 * u32::from(words);
            if words == 0 || at > self.end {
                break;
            }
        }
        Err(Fate::Malformed)
    }
}

#[inline(always)]
pub(super) fn bytes_at(frame: &impl Frame, at: u32) -> Option<[u8; 4]> {
    let mut word = [0];
    frame.load(at, &mut word, 4)?;
    Some(word[0].to_ne_bytes())
}

/// Where a message goes.
pub(super) struct Path {
    pub source: u32,
    pub destination: u32,
    pub port: u16,
    /// The IP identifier. The packet may be fragmented on its way.
    pub id: u16,
}

/// The outer headers for a message of `bytes` after the fixed header. The UDP checksum is left out.
#[inline(always)]
pub(super) fn wrapping(path: &Path, flags: u8, kind: u8, teid: u32, bytes: u32) -> [u32; 9] {
    let [a, b, c, d, e] = Ipv4::new(path.source, path.destination, UDP, path.id, bytes + OVERHEAD_BYTES).0;
    let ports = u32::from(PORT) << 16 | u32::from(path.port);
    let head = u32::from(VERSION | flags) << 24 | u32::from(kind) << 16 | bytes;
    [a, b, c, d, e, ports.to_be(), ((bytes + 16) << 16).to_be(), head.to_be(), teid.to_be()]
}
