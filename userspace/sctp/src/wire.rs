//! The framing of RFC 9260 section 3, and the chunks that the handshake needs.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::types::Packet;

pub const HEADER_BYTES: usize = 12;

pub const DATA: u8 = 0;
pub const INIT: u8 = 1;
pub const INIT_ACK: u8 = 2;
pub const SACK: u8 = 3;
pub const HEARTBEAT: u8 = 4;
pub const ABORT: u8 = 6;
pub const SHUTDOWN: u8 = 7;
pub const SHUTDOWN_ACK: u8 = 8;
pub const ERROR: u8 = 9;
pub const COOKIE_ECHO: u8 = 10;
pub const COOKIE_ACK: u8 = 11;
pub const SHUTDOWN_COMPLETE: u8 = 14;
pub const RE_CONFIG: u8 = 130;

/// On ABORT and SHUTDOWN COMPLETE: the packet bears its sender's tag, not its receiver's.
pub const FLAG_REFLECTED: u8 = 1;
/// On DATA: the last and the first fragment of a message.
pub const FLAG_END: u8 = 1;
pub const FLAG_BEGIN: u8 = 2;

pub const PARAMETER_HEARTBEAT_INFO: u16 = 1;
const PARAMETER_IPV4: u16 = 5;
const PARAMETER_IPV6: u16 = 6;
pub const PARAMETER_COOKIE: u16 = 7;
pub const PARAMETER_UNRECOGNIZED: u16 = 8;
const PARAMETER_COOKIE_PRESERVATIVE: u16 = 9;
const PARAMETER_HOST_NAME: u16 = 11;
const PARAMETER_ADDRESS_TYPES: u16 = 12;

pub const CAUSE_INVALID_STREAM: u16 = 1;
pub const CAUSE_STALE_COOKIE: u16 = 3;
pub const CAUSE_OUT_OF_RESOURCE: u16 = 4;
pub const CAUSE_INVALID_PARAMETER: u16 = 7;
pub const CAUSE_USER_ABORT: u16 = 12;
pub const CAUSE_PROTOCOL_VIOLATION: u16 = 13;

/// Further addresses of a multi-homed peer that we remember.
const MAX_ADDRESSES: usize = 8;
/// Bounds what an INIT can make us send back.
const MAX_UNRECOGNIZED_BYTES: usize = 64;

pub fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Serial-number order, RFC 1982.
pub fn is_after(tsn: u32, other: u32) -> bool {
    tsn.wrapping_sub(other).cast_signed() > 0
}

pub fn is_unicast(address: IpAddr) -> bool {
    !(address.is_unspecified() || address.is_multicast() || address == IpAddr::from([255; 4]))
}

/// Splits a run of chunks or of parameters, which share a layout, each with its header.
fn split(mut bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let mut items = Vec::new();
    while !bytes.is_empty() {
        let length = usize::from(u16_at(bytes, 2)?);
        items.push(bytes.get(..length).filter(|_| length >= 4)?);
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    Some(items)
}

/// Appends a chunk or parameter, first padding what came before.
pub fn append(out: &mut Vec<u8>, kind: u16, value: &[u8]) {
    out.resize(out.len().next_multiple_of(4), 0);
    out.extend(kind.to_be_bytes());
    out.extend((value.len() as u16 + 4).to_be_bytes());
    out.extend(value);
}

/// One parameter or error cause.
pub fn parameter(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    append(&mut out, kind, value);
    out
}

fn checksum(packet: &[u8]) -> [u8; 4] {
    let parts = [&packet[..8], &[0; 4], &packet[HEADER_BYTES..]];
    parts.into_iter().fold(0, crc32c::crc32c_append).to_le_bytes()
}

#[derive(Clone, Copy)]
pub struct Chunk<'a> {
    pub kind: u8,
    pub flags: u8,
    pub value: &'a [u8],
}

impl<'a> Chunk<'a> {
    pub fn new(kind: u8, value: &'a [u8]) -> Self {
        Self { kind, flags: 0, value }
    }

    fn is_long_enough(&self) -> bool {
        let count = |at| usize::from(u16_at(self.value, at).unwrap_or(0));
        self.value.len()
            >= match self.kind {
                DATA => 12,
                SACK => 12 + 4 * (count(8) + count(10)),
                INIT | INIT_ACK => 16,
                SHUTDOWN | HEARTBEAT => 4,
                _ => 0,
            }
    }
}

/// The chunks of a packet, or `None` if there are none or a length is wrong.
pub fn chunks(packet: &[u8]) -> Option<Vec<Chunk<'_>>> {
    let items = split(packet.get(HEADER_BYTES..)?)?;
    let chunks: Vec<_> =
        items.iter().map(|item| Chunk { kind: item[0], flags: item[1], value: &item[4..] }).collect();
    (!chunks.is_empty() && chunks.iter().all(Chunk::is_long_enough)).then_some(chunks)
}

/// The two ends of an association, seen from ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Flow {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

impl Flow {
    pub fn carry(&self, bytes: Vec<u8>) -> Packet {
        Packet { from: self.local.ip(), to: self.remote.ip(), bytes }
    }

    pub fn packet(&self, tag: u32, chunk: Chunk<'_>) -> Packet {
        let mut bytes = frame(self.local.port(), self.remote.port(), tag, &[chunk]);
        let checksum = checksum(&bytes);
        bytes[8..HEADER_BYTES].copy_from_slice(&checksum);
        self.carry(bytes)
    }
}

/// A packet with no checksum yet.
pub fn frame(source_port: u16, destination_port: u16, tag: u32, chunks: &[Chunk<'_>]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(64);
    bytes.extend(source_port.to_be_bytes());
    bytes.extend(destination_port.to_be_bytes());
    bytes.extend(tag.to_be_bytes());
    bytes.extend([0; 4]);
    for chunk in chunks {
        append(&mut bytes, u16::from_be_bytes([chunk.kind, chunk.flags]), chunk.value);
    }
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

pub enum Flaw {
    Checksum,
    Malformed,
}

/// A packet whose checksum and chunk lengths are right. It has at least one chunk.
pub struct Received<'a> {
    pub flow: Flow,
    pub tag: u32,
    pub chunks: Vec<Chunk<'a>>,
}

impl<'a> Received<'a> {
    pub fn parse(packet: &'a Packet) -> Result<Self, Flaw> {
        let bytes = &packet.bytes[..];
        let header: &[u8; HEADER_BYTES] =
            bytes.first_chunk().filter(|_| bytes.len() <= 65_535).ok_or(Flaw::Malformed)?;
        // Linux leaves the checksum to the device, and the loopback device computes none.
        let looped = header[8..] == [0; 4] && (packet.from.is_loopback() || packet.from == packet.to);
        if !looped && header[8..] != checksum(bytes) {
            return Err(Flaw::Checksum);
        }
        let port = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let flow = Flow { local: (packet.to, port(2)).into(), remote: (packet.from, port(0)).into() };
        let (Some(tag), Some(chunks)) = (u32_at(header, 4), chunks(bytes)) else {
            return Err(Flaw::Malformed);
        };
        let must_be_alone = |chunk: &Chunk<'_>| matches!(chunk.kind, INIT | INIT_ACK | SHUTDOWN_COMPLETE);
        if flow.remote.port() == 0 || (chunks.len() > 1 && chunks.iter().any(must_be_alone)) {
            return Err(Flaw::Malformed);
        }
        Ok(Self { flow, tag, chunks })
    }

    pub fn has(&self, kind: u8) -> bool {
        self.chunks.iter().any(|chunk| chunk.kind == kind)
    }

    /// Whether the tag is the sender's own (RFC 9260 section 8.5.1).
    pub fn is_reflected(&self) -> bool {
        let first = self.chunks[0];
        matches!(first.kind, ABORT | SHUTDOWN_COMPLETE) && first.flags & FLAG_REFLECTED != 0
    }
}

/// What one side announces in its INIT or INIT ACK.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    pub tag: u32,
    pub window: u32,
    pub outbound_streams: u16,
    pub inbound_streams: u16,
    pub tsn: u32,
    pub addresses: Vec<IpAddr>,
}

impl Offer {
    /// The fixed part of the chunk. We are single-homed, so list no addresses.
    pub fn encode(&self) -> Vec<u8> {
        let streams = u32::from(self.outbound_streams) << 16 | u32::from(self.inbound_streams);
        [self.tag, self.window, streams, self.tsn].into_iter().flat_map(u32::to_be_bytes).collect()
    }
}

/// A parsed INIT or INIT ACK.
pub struct Init<'a> {
    pub offer: Offer,
    pub cookie: Option<&'a [u8]>,
    /// Parameters whose type asks to be reported when not understood.
    pub unrecognized: Vec<&'a [u8]>,
    /// False for no streams, a tiny window or a host name, all of which call for an ABORT.
    pub acceptable: bool,
}

impl<'a> Init<'a> {
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let offer = Offer {
            tag: u32_at(value, 0).filter(|&tag| tag != 0)?,
            window: u32_at(value, 4)?,
            outbound_streams: u16_at(value, 8)?,
            inbound_streams: u16_at(value, 10)?,
            tsn: u32_at(value, 12)?,
            addresses: Vec::new(),
        };
        let acceptable = offer.outbound_streams > 0 && offer.inbound_streams > 0 && offer.window >= 1500;
        let mut init = Self { offer, cookie: None, unrecognized: Vec::new(), acceptable };
        let mut report_room = MAX_UNRECOGNIZED_BYTES;
        for item in split(&value[16..])? {
            let (kind, value) = (u16_at(item, 0)?, &item[4..]);
            match kind {
                PARAMETER_IPV4 => init.offer.addresses.push(<[u8; 4]>::try_from(value).ok()?.into()),
                PARAMETER_IPV6 => init.offer.addresses.push(<[u8; 16]>::try_from(value).ok()?.into()),
                PARAMETER_COOKIE => init.cookie = Some(value),
                PARAMETER_HOST_NAME => init.acceptable = false,
                PARAMETER_UNRECOGNIZED | PARAMETER_COOKIE_PRESERVATIVE | PARAMETER_ADDRESS_TYPES => {}
                // Section 3.2.1: the two high bits say whether to go on, and whether to report.
                _ => {
                    if kind & 0x4000 != 0 && item.len() <= report_room {
                        report_room -= item.len();
                        init.unrecognized.push(item);
                    }
                    if kind & 0x8000 == 0 {
                        break;
                    }
                }
            }
        }
        init.offer.addresses.truncate(MAX_ADDRESSES);
        Some(init)
    }
}
