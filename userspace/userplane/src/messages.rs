//! The GTP-U messages that the daemon reads and writes (TS 29.281, clause 7).

use std::net::{Ipv4Addr, SocketAddrV4};

use holdline_router::tunnel::Fate;
use holdline_router::tunnel::gtp::{self, Header};

const IE_RECOVERY: u8 = 14;
const IE_TEID: u8 = 16;
const IE_PEER_ADDRESS: u8 = 133;
const IE_EXTENSION_TYPES: u8 = 141;
const EXTENSION_UDP_PORT: u8 = 0x40;

/// What the kernel could not deal with.
#[derive(Debug, PartialEq, Eq)]
pub enum Signal {
    /// A phone's packet for this TEID.
    Stray(u32),
    UnknownExtension,
    /// The sender has no tunnel with this TEID of its own.
    NoTunnel(u32),
}

pub fn read(message: &[u8]) -> Option<Signal> {
    let at = |at: u32| message.get(at as usize..)?.first_chunk::<4>().copied();
    let header = Header::parse([at(0)?, at(4)?].map(u32::from_ne_bytes), 0, message.len().try_into().ok()?)?;
    match (header.kind, header.payload_at(at)) {
        (_, Err(Fate::UnknownExtension)) => Some(Signal::UnknownExtension),
        (gtp::G_PDU, Ok(_)) => Some(Signal::Stray(header.teid)),
        (gtp::ERROR_INDICATION, Ok(start)) => match *message.get(start as usize..header.end as usize)? {
            [IE_TEID, a, b, c, d, ..] | [IE_RECOVERY, _, IE_TEID, a, b, c, d, ..] => {
                Some(Signal::NoTunnel(u32::from_be_bytes([a, b, c, d])))
            }
            _ => None,
        },
        _ => None,
    }
}

fn message(flags: u8, kind: u8, teid: u32, rest: &[&[u8]]) -> Vec<u8> {
    let rest = rest.concat();
    [&[gtp::VERSION | flags, kind][..], &(rest.len() as u16).to_be_bytes(), &teid.to_be_bytes(), &rest]
        .concat()
}

pub fn end_marker(teid: u32) -> Vec<u8> {
    message(0, gtp::END_MARKER, teid, &[])
}

/// Tells `to` that `ours` has no tunnel `teid`. It goes to the standard port, and names the one that was used.
pub fn error_indication(teid: u32, ours: Ipv4Addr, to: SocketAddrV4) -> Vec<u8> {
    let [high, low] = to.port().to_be_bytes();
    let header = [0, 0, 0, EXTENSION_UDP_PORT, 1, high, low, 0];
    let rest = [&header[..], &[IE_TEID], &teid.to_be_bytes(), &[IE_PEER_ADDRESS, 0, 4], &ours.octets()];
    message(gtp::HAS_EXTENSION | gtp::HAS_SEQUENCE, gtp::ERROR_INDICATION, 0, &rest)
}

pub fn supported_extensions() -> Vec<u8> {
    let list = [IE_EXTENSION_TYPES, gtp::KNOWN_EXTENSIONS.len() as u8];
    message(gtp::HAS_SEQUENCE, gtp::SUPPORTED_EXTENSIONS, 0, &[&[0; 4], &list, &gtp::KNOWN_EXTENSIONS])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_signal_needs_a_whole_message_of_version_one(
            flags in 0x28_u8..0x40,
            kind in prop::sample::select(&[1_u8, 26, 255][..]),
            length in 0_u8..32,
            rest in prop::collection::vec(prop_oneof![Just(0_u8), Just(1), Just(16), any::<u8>()], 0..40),
        ) {
            let bytes = [&[flags, kind, 0, length][..], &rest].concat();
            if read(&bytes).is_some() {
                prop_assert!(flags >> 4 == 3 && bytes.len() >= 8 + usize::from(length));
            }
        }
    }
}
