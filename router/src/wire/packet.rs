//! Reads a frame in two steps: far enough to tell whose it is, and only then the TCP header.

use super::options::Options;
use super::{Endpoint, Flags, Frame, Mac, NO_VLAN, Note, Segment, Tag, checksum};
use crate::table::FlowKey;
use crate::{Reason, Seq};

const ETHERNET_BYTES: u32 = 14;
const MAX_EXTENSION_HEADERS: usize = 6;

pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86dd;
const VLAN: u16 = 0x8100;

pub(super) const TCP: u8 = 6;
const UDP: u8 = 17;
const SCTP: u8 = 132;
const ICMP: u8 = 1;
const ICMPV6: u8 = 58;
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;

/// What an IP packet carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Transport {
    /// Nothing that the transport router handles.
    #[default]
    Other,
    /// A TCP segment, with both ports known.
    Tcp,
    /// A UDP datagram, with both ports known.
    Udp,
    /// An ICMP message that a TCP segment was too big. The endpoints are those of an answer to that segment.
    TooBig,
    /// What may be TCP, but has no ports to be read. `flaw` says why.
    Opaque,
}

/// Where a frame's headers are, and whom it is between.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(8))]
pub struct Packet {
    /// The link source.
    pub source_mac: Mac,
    /// The link destination.
    pub destination_mac: Mac,
    /// The sender.
    pub source: Endpoint,
    /// The receiver.
    pub destination: Endpoint,
    /// The offset of the IP header.
    pub ip_at: u32,
    /// The offset of the transport header.
    pub l4_at: u32,
    /// The bytes from there to the end of the IP packet.
    pub l4_bytes: u32,
    /// The length of the TCP header; in an ICMP message, the offset of the quoted one.
    pub(super) tcp_bytes: u32,
    /// The sum of the TCP header as it was read, less its checksum.
    pub(super) tcp_sum: u32,
    /// The fixed part of the IP header.
    pub(super) ip: [u32; 10],
    /// The fixed part of the transport header.
    pub(super) l4: [u32; 5],
    pub(super) note: [u32; 6],
    pub(super) options: Options,
    /// The 802.1Q identifier, or [`NO_VLAN`].
    pub vlan: u16,
    /// Whether there is a tag at all; one with identifier 0 only gives a priority.
    pub(super) tagged: bool,
    /// What the packet carries.
    pub transport: Transport,
    /// Why the packet cannot be carried, should it turn out to be a service's.
    pub flaw: Option<Reason>,
    protocol: u8,
}

pub(super) fn halves(word: u32) -> (u16, u16) {
    let word = u32::from_be(word);
    ((word >> 16) as u16, word as u16)
}

impl Packet {
    /// Reads the link and IP headers, and the ports. `None` means that the frame is too short for them.
    #[inline(never)]
    pub fn read(&mut self, frame: &impl Frame) -> Option<()> {
        (self.transport, self.flaw, self.protocol) = (Transport::Other, None, u8::MAX);
        match self.read_link(frame)? {
            IPV4 => self.read_ipv4(frame)?,
            IPV6 => self.read_ipv6(frame)?,
            _ => return Some(()),
        }
        self.read_ports(frame)
    }

    /// Names the connection, for a packet that comes from the client or from the service.
    #[inline(always)]
    pub fn key(&self, from_client: bool, key: &mut FlowKey) {
        if from_client {
            (key.service, key.client) = (self.destination, self.source);
        } else {
            (key.service, key.client) = (self.source, self.destination);
        }
    }

    #[inline(always)]
    fn read_link(&mut self, frame: &impl Frame) -> Option<u16> {
        frame.load(0, &mut self.l4, 20)?;
        let [[a, b, c, d], [e, f, g, h], [i, j, k, l]] =
            [self.l4[0], self.l4[1], self.l4[2]].map(u32::to_ne_bytes);
        self.destination_mac = Mac::new([a, b, c, d, e, f]);
        self.source_mac = Mac::new([g, h, i, j, k, l]);
        let (ethertype, control) = halves(self.l4[3]);
        let (control, ethertype, ip_at) = match frame.lifted_vlan() {
            Some((VLAN, control)) => (Some(control), ethertype, ETHERNET_BYTES),
            Some(_) => return Some(0),
            None if ethertype == VLAN => (Some(control), halves(self.l4[4]).0, ETHERNET_BYTES + 4),
            None => (None, ethertype, ETHERNET_BYTES),
        };
        (self.tagged, self.vlan, self.ip_at) = (control.is_some(), control.unwrap_or(NO_VLAN) & 0xfff, ip_at);
        Some(ethertype)
    }

    #[inline(always)]
    fn read_ipv4(&mut self, frame: &impl Frame) -> Option<()> {
        frame.load(self.ip_at, &mut self.ip, 20)?;
        let (head, total) = halves(self.ip[0]);
        let header_bytes = u32::from(head >> 8 & 0xf) * 4;
        self.source.set_v4(self.ip[3]);
        self.destination.set_v4(self.ip[4]);
        self.protocol = self.ip[2].to_ne_bytes()[1];
        self.l4_at = self.ip_at + header_bytes;
        self.measure(frame, u32::from(total), 0);
        if head >> 12 != 4 || header_bytes < 20 {
            self.obscure(Reason::BadHeader);
        } else if halves(self.ip[1]).1 & 0x3fff != 0 {
            self.fragment(halves(self.ip[1]).1 & 0x1fff == 0);
        }
        Some(())
    }

    #[inline(never)]
    fn read_ipv6(&mut self, frame: &impl Frame) -> Option<()> {
        frame.load(self.ip_at, &mut self.ip, 40)?;
        let [head, middle, a, b, c, d, e, f, g, h] = self.ip;
        self.source.set_v6([a, b, c, d]);
        self.destination.set_v6([e, f, g, h]);
        self.protocol = middle.to_ne_bytes()[2];
        self.l4_at = self.ip_at + 40;
        for _ in 0..=MAX_EXTENSION_HEADERS {
            if !self.skip_extension(frame) {
                self.measure(frame, u32::from(halves(self.ip[1]).0), 40);
                if head.to_ne_bytes()[0] >> 4 != 6 {
                    self.obscure(Reason::BadHeader);
                }
                return Some(());
            }
        }
        self.protocol = TCP;
        self.obscure(Reason::TooManyHeaders);
        Some(())
    }

    /// Steps over one IPv6 extension header, if the next header is one.
    #[inline(never)]
    fn skip_extension(&mut self, frame: &impl Frame) -> bool {
        let kind = self.protocol;
        if self.transport == Transport::Opaque
            || !matches!(kind, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS)
        {
            return false;
        }
        if frame.load(self.l4_at, &mut self.l4, 4).is_none() {
            self.protocol = TCP;
            self.obscure(Reason::Truncated);
            return false;
        }
        let [next, length, _, _] = self.l4[0].to_ne_bytes();
        self.protocol = next;
        if kind == FRAGMENT {
            self.l4_at += 8;
            self.fragment(halves(self.l4[0]).1 & 0xfff8 == 0);
        } else {
            self.l4_at += (u32::from(length) + 1) * 8;
        }
        true
    }

    /// Finds the end of the IP packet. A length of zero marks a merged packet over 64 KiB (BIG TCP).
    fn measure(&mut self, frame: &impl Frame, length: u32, uncounted: u32) {
        let big = length == 0 && frame.size() > 0xffff;
        let end = if big { frame.size() } else { self.ip_at + uncounted + length };
        self.l4_bytes = end.saturating_sub(self.l4_at);
        if end > frame.size() {
            self.flaw = Some(Reason::Truncated);
        }
    }

    fn fragment(&mut self, first: bool) {
        self.flaw = Some(Reason::Fragment);
        if !first {
            self.obscure(Reason::Fragment);
        }
    }

    /// Gives up on the ports.
    fn obscure(&mut self, flaw: Reason) {
        self.flaw = Some(flaw);
        if self.protocol == TCP {
            self.transport = Transport::Opaque;
        }
        self.protocol = u8::MAX;
    }

    #[inline(always)]
    fn read_ports(&mut self, frame: &impl Frame) -> Option<()> {
        let transport = match self.protocol {
            TCP => Transport::Tcp,
            UDP => Transport::Udp,
            SCTP => Transport::Other,
            ICMP | ICMPV6 => {
                // An ICMP message that cannot be read is the host's business.
                let _ = self.read_icmp(frame);
                return Some(());
            }
            _ => return Some(()),
        };
        // A load of a constant length is the faster kind.
        let loaded = if transport == Transport::Tcp && self.l4_bytes >= 20 {
            frame.load(self.l4_at, &mut self.l4, 20)
        } else {
            frame.load(self.l4_at, &mut self.l4, 8)
        };
        if self.l4_bytes < 8 || loaded.is_none() {
            self.obscure(self.flaw.unwrap_or(Reason::Truncated));
            return Some(());
        }
        (self.source.port, self.destination.port) = halves(self.l4[0]);
        self.transport = transport;
        Some(())
    }

    /// Whether this is an SCTP packet, with both ports known.
    pub(crate) fn is_sctp(&self) -> bool {
        self.protocol == SCTP
    }

    /// Whether a UDP datagram has a checksum.
    pub(crate) fn has_udp_checksum(&self) -> bool {
        halves(self.l4[1]).1 != 0
    }

    /// Addresses a UDP datagram to `to`, of the same family. `delta` is what its payload has gained meanwhile.
    #[inline(always)]
    pub(crate) fn redirect_udp(&mut self, frame: &mut impl Frame, to: &Endpoint, delta: u32) -> Option<()> {
        let moved = checksum::difference(checksum::sum(&self.destination.words), checksum::sum(&to.words));
        if self.destination.is_v6() {
            frame.store(self.ip_at + 24, &to.words, 16)?;
        } else {
            let [hops, protocol, high, low] = self.ip[2].to_ne_bytes();
            let [high, low] = checksum::adjust(u16::from_ne_bytes([high, low]), moved).to_ne_bytes();
            (self.ip[2], self.ip[4]) = (u32::from_ne_bytes([hops, protocol, high, low]), to.words[3]);
            frame.store(self.ip_at, &self.ip, 20)?;
        }
        let ports = (u32::from(self.source.port) << 16 | u32::from(to.port)).to_be();
        let delta = checksum::sum(&[delta, checksum::difference(self.l4[0], ports)]);
        self.l4[0] = ports;
        frame.store(self.l4_at, &self.l4, 4)?;
        if self.has_udp_checksum() { self.add_to_udp_checksum(frame, moved, delta) } else { Some(()) }
    }

    #[inline(always)]
    fn add_to_udp_checksum(&self, frame: &mut impl Frame, pseudo: u32, data: u32) -> Option<()> {
        let (at, mut field) = (self.l4_at + 6, [0]);
        frame.add_to_checksum(at, pseudo, true)?;
        frame.add_to_checksum(at, data, false)?;
        frame.load(at, &mut field, 2)?;
        // Zero would mean that there is no checksum (RFC 768), which IPv6 forbids.
        if field[0] == 0 { frame.store(at, &[u32::MAX], 2) } else { Some(()) }
    }

    /// Reads the TCP header, and the note of a control segment.
    #[inline(always)]
    pub fn read_segment(&mut self, frame: &impl Frame, segment: &mut Segment) -> Result<(), Reason> {
        if let Some(flaw) = self.flaw {
            return Err(flaw);
        }
        let [ports, seq, ack, control, tail] = self.l4;
        let (bits, window) = halves(control);
        self.tcp_bytes = u32::from(bits >> 12) * 4;
        if self.l4_bytes < 20 || self.tcp_bytes > self.l4_bytes {
            return Err(Reason::Truncated);
        }
        if self.tcp_bytes < 20 {
            return Err(Reason::BadHeader);
        }
        let flags = Flags::from_bits_truncate(bits as u8);
        segment.start(flags, Seq(u32::from_be(seq)), Seq(u32::from_be(ack)));
        (segment.window, segment.tag) = (window, Tag(halves(tail).1));
        segment.len = self.l4_bytes - self.tcp_bytes;
        self.tcp_sum = checksum::sum(&[ports, seq, ack, control, tail & 0xffff_u32.to_be()]);
        let options = self.options.read(frame, self.l4_at + 20, self.tcp_bytes - 20, segment)?;
        self.tcp_sum = checksum::sum(&[self.tcp_sum, options]);
        self.check_flags(frame, segment)
    }

    #[inline(always)]
    fn check_flags(&mut self, frame: &impl Frame, segment: &mut Segment) -> Result<(), Reason> {
        if segment.flags == Flags::PSH {
            if segment.len != Note::BYTES {
                return Err(Reason::BadFlags);
            }
            segment.len = 0;
            frame.load(self.l4_at + self.tcp_bytes, &mut self.note, Note::BYTES).ok_or(Reason::Truncated)?;
            return segment.note.decode(&self.note).ok_or(Reason::BadNote);
        }
        let contradicts = segment.has(Flags::SYN) && segment.has(Flags::FIN | Flags::RST);
        if contradicts || !segment.has(Flags::SYN | Flags::RST | Flags::ACK) {
            return Err(Reason::BadFlags);
        }
        Ok(())
    }
}
