//! Frames, built with none of the router's code.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep, TcpHeader, TcpOptionElement, VlanId};

pub type Mac = [u8; 6];

pub const FIN: u8 = 1;
pub const SYN: u8 = 2;
pub const RST: u8 = 4;
pub const PSH: u8 = 8;
pub const ACK: u8 = 16;

pub const NOTICE: u8 = 1;
pub const REPORT: u8 = 2;
pub const GONE: u8 = 3;

pub const PROVEN: u16 = 1;
pub const FINISHED: u16 = 1 << 1;
pub const BARE_ACK: u16 = 1 << 3;
pub const SACK_AGREED: u16 = 1 << 9;

/// The two ends of a frame.
#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub from: (Mac, SocketAddr),
    pub to: (Mac, SocketAddr),
    pub vlan: Option<u16>,
}

impl Path {
    pub fn ip(self) -> PacketBuilderStep<IpHeaders> {
        let link = PacketBuilder::ethernet2(self.from.0, self.to.0);
        macro_rules! ip {
            ($link:expr) => {
                match (self.from.1.ip(), self.to.1.ip()) {
                    (IpAddr::V4(from), IpAddr::V4(to)) => $link.ipv4(from.octets(), to.octets(), 64),
                    (IpAddr::V6(from), IpAddr::V6(to)) => $link.ipv6(from.octets(), to.octets(), 64),
                    _ => panic!("two families"),
                }
            };
        }
        match self.vlan {
            Some(vlan) => ip!(link.single_vlan(VlanId::try_new(vlan).unwrap())),
            None => ip!(link),
        }
    }

    pub fn udp(self, payload: &[u8]) -> Vec<u8> {
        let mut frame = Vec::new();
        self.ip().udp(self.from.1.port(), self.to.1.port()).write(&mut frame, payload).unwrap();
        frame
    }

    pub fn tcp(self, segment: &Tcp) -> Vec<u8> {
        let mut header = TcpHeader::new(self.from.1.port(), self.to.1.port(), segment.seq, segment.window);
        let has = |flag| segment.flags & flag != 0;
        (header.fin, header.syn, header.rst, header.psh, header.ack) =
            (has(FIN), has(SYN), has(RST), has(PSH), has(ACK));
        (header.acknowledgment_number, header.urgent_pointer) = (segment.ack, segment.tag);
        header.set_options(&segment.options).unwrap();
        header.set_options_raw(&[header.options.as_slice(), &segment.evidence].concat()).unwrap();
        let mut frame = Vec::new();
        self.ip().tcp_header(header).write(&mut frame, &segment.payload).unwrap();
        frame
    }
}

#[derive(Clone, Debug)]
pub struct Tcp {
    flags: u8,
    seq: u32,
    ack: u32,
    window: u16,
    tag: u16,
    options: Vec<TcpOptionElement>,
    evidence: Vec<u8>,
    payload: Vec<u8>,
}

impl Tcp {
    pub fn new(flags: u8, seq: u32, ack: u32, window: u16) -> Self {
        Self {
            flags,
            seq,
            ack,
            window,
            tag: 0,
            options: Vec::new(),
            evidence: Vec::new(),
            payload: Vec::new(),
        }
    }

    pub fn tag(self, tag: u16) -> Self {
        Self { tag, ..self }
    }

    pub fn data(self, bytes: usize) -> Self {
        Self { payload: text(bytes), ..self }
    }

    pub fn evidence(self, evidence: Vec<u8>) -> Self {
        Self { evidence, ..self }
    }

    pub fn stamp(mut self, value: u32, echo: u32) -> Self {
        self.options.extend([
            TcpOptionElement::Noop,
            TcpOptionElement::Noop,
            TcpOptionElement::Timestamp(value, echo),
        ]);
        self
    }

    pub fn sack(mut self, start: u32, end: u32) -> Self {
        let block = TcpOptionElement::SelectiveAcknowledgement((start, end), [None; 3]);
        self.options.extend([TcpOptionElement::Noop, TcpOptionElement::Noop, block]);
        self
    }

    /// The options of a SYN, in Linux's order.
    pub fn offer(self, mss: u16, scale: u8, value: u32, echo: u32) -> Self {
        use TcpOptionElement::*;
        let options = vec![
            MaximumSegmentSize(mss),
            SelectiveAcknowledgementPermitted,
            Timestamp(value, echo),
            Noop,
            WindowScale(scale),
        ];
        Self { options, ..self }
    }

    /// A note, as the manual lays it out: term, ISN, position and idle time, then the client's window and scale.
    pub fn note(self, kind: u8, facts: u16, words: [u32; 4], client: (u16, u8)) -> Self {
        let [window, facts] = [client.0, facts].map(u16::to_be_bytes);
        let payload =
            [&[1, kind][..], &facts, words.map(u32::to_be_bytes).as_flattened(), &window, &[client.1, 0]]
                .concat();
        Self { payload, ..self }
    }
}

/// The payload that [`Tcp::data`] gives.
pub fn text(bytes: usize) -> Vec<u8> {
    (0..bytes).map(|at| (at * 7) as u8).collect()
}

/// A tag under term 0.
pub fn tag(members: u8, slot: u16, open: bool) -> u16 {
    u16::from(members) | slot << 8 | u16::from(open) << 11
}

#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8]) {
    let show = |frame| {
        etherparse::PacketHeaders::from_ethernet_slice(frame).map(|headers| (headers.link, headers.transport))
    };
    assert!(
        found == expected,
        "found    {:?}\nexpected {:?}\n{found:02x?}\n{expected:02x?}",
        show(found),
        show(expected)
    );
}
