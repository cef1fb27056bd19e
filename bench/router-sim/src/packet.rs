//! Packets as etherparse reads and builds them, with none of the router's own code.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    Ethernet2Header, NetHeaders, PacketBuilder, PacketBuilderStep, PacketHeaders, TcpHeader,
    TcpOptionElement, TcpOptionReadError, TransportHeader,
};

pub const ETHERNET_BYTES: usize = 14;

pub type Mac = [u8; 6];

/// One TCP segment.
#[derive(Clone, Debug)]
pub struct Segment {
    ip: NetHeaders,
    pub tcp: TcpHeader,
    pub payload: Vec<u8>,
}

/// What a control segment says of the comparison.
pub struct Evidence {
    claims: u8,
    lead: u8,
    /// Its high half.
    digest: u32,
    pub position: u32,
    pub verified: u32,
}

impl Segment {
    pub fn evidence(&self) -> Option<Evidence> {
        let option @ [253, ..] = self.tcp.options.as_slice().last_chunk::<28>()? else { return None };
        let [_, position, _, digest, _, verified, _] = option.as_chunks::<4>().0 else { return None };
        let [position, digest, verified] = [*position, *digest, *verified].map(u32::from_be_bytes);
        Some(Evidence { claims: option[3], lead: option[26], digest, position, verified })
    }

    /// Reads an IP packet, and checks its lengths and checksums.
    pub fn read(packet: &[u8]) -> Result<Self, String> {
        let headers =
            PacketHeaders::from_ip_slice(packet).map_err(|error| format!("a malformed packet: {error}"))?;
        let (Some(ip), Some(TransportHeader::Tcp(tcp))) = (headers.net, headers.transport) else {
            return Err("a packet that is not TCP".into());
        };
        let segment = Self { ip, tcp, payload: headers.payload.slice().to_vec() };
        // etherparse stops at an option that it does not know.
        let is_evidence =
            |error: &_| segment.is_control() && matches!(error, TcpOptionReadError::UnknownId(253));
        if let Some(error) =
            segment.tcp.options_iterator().find_map(Result::err).filter(|error| !is_evidence(error))
        {
            return Err(format!("a malformed option: {error}"));
        }
        let ip_is_right = !matches!(&segment.ip, NetHeaders::Ipv4(ip, _) if !same_sum(ip.header_checksum, ip.calc_header_checksum()));
        if !ip_is_right || !same_sum(segment.tcp.checksum, segment.checksum()) {
            return Err(format!("a wrong checksum on {segment}"));
        }
        Ok(segment)
    }

    fn is_control(&self) -> bool {
        self.tcp.psh && !self.tcp.ack
    }

    fn checksum(&self) -> u16 {
        match &self.ip {
            NetHeaders::Ipv4(ip, _) => self.tcp.calc_checksum_ipv4(ip, &self.payload).unwrap_or(0),
            NetHeaders::Ipv6(ip, _) => self.tcp.calc_checksum_ipv6(ip, &self.payload).unwrap_or(0),
            NetHeaders::Arp(_) => 0,
        }
    }

    /// One past its payload, SYN and FIN.
    pub fn end(&self) -> u32 {
        let length = self.payload.len() as u32 + u32::from(self.tcp.syn) + u32::from(self.tcp.fin);
        self.tcp.sequence_number.wrapping_add(length)
    }

    fn options(&self) -> impl Iterator<Item = TcpOptionElement> {
        self.tcp.options_iterator().flatten()
    }

    pub fn scale(&self) -> Option<u8> {
        self.options().find_map(|option| {
            if let TcpOptionElement::WindowScale(scale) = option { Some(scale) } else { None }
        })
    }

    pub fn timestamp(&self) -> Option<u32> {
        self.options().find_map(|option| {
            if let TcpOptionElement::Timestamp(value, _) = option { Some(value) } else { None }
        })
    }

    pub fn sack(&self) -> Vec<(u32, u32)> {
        let blocks = |option| match option {
            TcpOptionElement::SelectiveAcknowledgement(first, rest) => {
                [first].into_iter().chain(rest.into_iter().flatten()).collect()
            }
            _ => Vec::new(),
        };
        self.options().flat_map(blocks).collect()
    }

    /// The same bytes as two IP packets, the second starting `at` bytes in.
    pub fn split(&self, at: usize) -> [Vec<u8>; 2] {
        let (mut first, mut second) = (self.clone(), self.clone());
        second.payload = first.payload.split_off(at);
        (first.tcp.fin, first.tcp.psh) = (false, false);
        second.tcp.sequence_number = first.end();
        [first, second].map(Self::into_packet)
    }

    /// With this timestamp, if it has one, and no other option.
    pub fn restamped(mut self, value: u32) -> Self {
        let restamp = |option| {
            if let TcpOptionElement::Timestamp(_, echo) = option {
                Some(TcpOptionElement::Timestamp(value, echo))
            } else {
                None
            }
        };
        let options: Vec<_> = self.options().filter_map(restamp).collect();
        self.tcp.set_options(&options).expect("they are no more than it had");
        self
    }

    pub fn into_packet(self) -> Vec<u8> {
        let ip = match self.ip {
            NetHeaders::Ipv4(ip, extensions) => etherparse::IpHeaders::Ipv4(ip, extensions),
            NetHeaders::Ipv6(ip, extensions) => etherparse::IpHeaders::Ipv6(ip, extensions),
            NetHeaders::Arp(_) => return Vec::new(),
        };
        let mut packet = Vec::new();
        PacketBuilder::ip(ip)
            .tcp_header(self.tcp)
            .write(&mut packet, &self.payload)
            .expect("it is shorter than it was");
        packet
    }
}

/// Zero has two forms in one's complement.
fn same_sum(found: u16, expected: u16) -> bool {
    found % u16::MAX == expected % u16::MAX
}

impl std::fmt::Display for Segment {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let tcp = &self.tcp;
        let flags = [(tcp.syn, 'S'), (tcp.fin, 'F'), (tcp.rst, 'R'), (tcp.psh, 'P'), (tcp.ack, '.')];
        let flags: String =
            flags.into_iter().filter_map(|(is_set, letter)| is_set.then_some(letter)).collect();
        let (seq, ack, window, tag) =
            (tcp.sequence_number, tcp.acknowledgment_number, tcp.window_size, tcp.urgent_pointer);
        write!(
            formatter,
            "[{flags}] seq {seq} ack {ack} win {window} tag {tag:04x} sack {:?} ts {:?}",
            self.sack(),
            self.timestamp()
        )?;
        if self.is_control() {
            write!(formatter, " note {:02x?}", &self.payload[..8])?;
            let Some(Evidence { claims, lead, digest, position, verified }) = self.evidence() else {
                return Ok(());
            };
            write!(
                formatter,
                " claims {claims:02x} lead {lead:02x} {digest:08x} at {position} verified {verified}"
            )
        } else {
            write!(formatter, " len {}", self.payload.len())
        }
    }
}

/// Puts an IP packet in an Ethernet frame.
pub fn frame(source: Mac, destination: Mac, packet: &[u8]) -> Vec<u8> {
    let ether_type =
        if packet[0] >> 4 == 6 { etherparse::EtherType::IPV6 } else { etherparse::EtherType::IPV4 };
    [&Ethernet2Header { source, destination, ether_type }.to_bytes()[..], packet].concat()
}

fn ip(from: IpAddr, to: IpAddr) -> PacketBuilderStep<etherparse::IpHeaders> {
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
        _ => unreachable!("a run's connection is of one family, and its hosts of one"),
    }
}

pub fn udp(from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    ip(from.ip(), to.ip())
        .udp(from.port(), to.port())
        .write(&mut packet, payload)
        .expect("a heartbeat is short");
    packet
}

/// What a replica's daemon sends to have a connection reported.
pub fn poke(service: SocketAddr, client: SocketAddr) -> Vec<u8> {
    let mut packet = Vec::new();
    let tcp = ip(service.ip(), client.ip()).tcp(service.port(), client.port(), 0, 0).psh();
    tcp.write(&mut packet, &holdline_router::wire::poke()).expect("a poke is short");
    packet
}

/// What a gateway's daemon sends to have a client speak.
pub fn keepalive(
    service: SocketAddr,
    client: SocketAddr,
    header: &holdline_router::wire::Segment,
) -> Vec<u8> {
    let mut packet = Vec::new();
    let tcp = ip(service.ip(), client.ip()).tcp(service.port(), client.port(), header.seq.0, header.window);
    tcp.ack(header.ack.0).write(&mut packet, &[]).expect("it has no payload");
    packet
}
