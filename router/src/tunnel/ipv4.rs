//! The IPv4 header, and the two things that the user plane does beyond it.

use super::IP_AT;
use super::gtp::bytes_at;
use crate::wire::{Frame, adjust, difference, sum};

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

const SYN: u8 = 2;
const OPTION_END: u8 = 0;
const OPTION_NOP: u8 = 1;
const OPTION_MSS: u8 = 2;
/// No stack puts its MSS after more options than this.
const MAX_OPTIONS: usize = 10;

/// The fixed part of a header, as on the wire.
#[derive(Clone, Copy, Debug)]
pub struct Ipv4(pub [u32; 5]);

impl Ipv4 {
    #[inline(always)]
    pub fn new(source: u32, destination: u32, protocol: u8, id: u16, bytes: u32) -> Self {
        let (first, second) = ((0x4500 << 16 | bytes).to_be(), (u32::from(id) << 16).to_be());
        let third = u32::from_ne_bytes([64, protocol, 0, 0]);
        let [high, low] = adjust(u16::MAX, sum(&[first, second, third, source, destination])).to_ne_bytes();
        Self([first, second, u32::from_ne_bytes([64, protocol, high, low]), source, destination])
    }

    /// The header of the frame's packet, if that is IPv4.
    #[inline(always)]
    pub fn of_frame(frame: &impl Frame) -> Option<Self> {
        let mut words = [0; 6];
        frame.load(IP_AT - 4, &mut words, 24)?;
        let [link, a, b, c, d, e] = words;
        let header = Self([a, b, c, d, e]);
        (u32::from_be(link) & 0xffff == 0x0800 && header.version() == 4).then_some(header)
    }

    #[inline(always)]
    pub fn version(&self) -> u8 {
        self.0[0].to_ne_bytes()[0] >> 4
    }

    #[inline(always)]
    pub fn header_bytes(&self) -> u32 {
        u32::from(self.0[0].to_ne_bytes()[0] & 0xf) * 4
    }

    #[inline(always)]
    pub fn bytes(&self) -> u32 {
        u32::from_be(self.0[0]) & 0xffff
    }

    /// Whether its lengths agree with each other, and with the `room` that it is in.
    #[inline(always)]
    pub fn fits(&self, room: u32) -> bool {
        20 <= self.header_bytes() && self.header_bytes() <= self.bytes() && self.bytes() <= room
    }

    #[inline(always)]
    pub fn is_fragment(&self) -> bool {
        u32::from_be(self.0[1]) & 0x3fff != 0
    }

    #[inline(always)]
    pub fn protocol(&self) -> u8 {
        self.0[2].to_ne_bytes()[1]
    }

    #[inline(always)]
    pub fn source(&self) -> u32 {
        self.0[3]
    }

    #[inline(always)]
    pub fn destination(&self) -> u32 {
        self.0[4]
    }

    /// Whether a router would only count the hop: no options, hops to spare, a right checksum, and a source that
    /// a host can have.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        let is_unicast = !matches!(self.source().to_ne_bytes()[0], 0 | 127 | 224..);
        self.header_bytes() == 20
            && self.0[2].to_ne_bytes()[0] > 1
            && adjust(u16::MAX, sum(&self.0)) == 0
            && is_unicast
    }

    /// Takes one from the time to live of this packet, which is the frame's.
    #[inline(always)]
    pub fn count_hop(&self, frame: &mut impl Frame) -> Option<()> {
        let [hops, protocol, high, low] = self.0[2].to_ne_bytes();
        let word = |hops: u8| u32::from_ne_bytes([hops, protocol, 0, 0]);
        let (left, field) = (hops.wrapping_sub(1), u16::from_ne_bytes([high, low]));
        let [high, low] = adjust(field, difference(word(hops), word(left))).to_ne_bytes();
        frame.store(IP_AT + 8, &[u32::from_ne_bytes([left, protocol, high, low])], 4)
    }

    /// Whether a virtual sender may have left the transport checksum to a network card. The field then holds the
    /// sum of the pseudo-header, which a finished one does once in 65,536 packets.
    #[inline(always)]
    pub fn may_be_unfinished(&self, frame: &impl Frame) -> bool {
        let field_at = match self.protocol() {
            TCP => 16,
            UDP => 6,
            protocol => return protocol == 132,
        };
        let tail = (u32::from(self.protocol()) << 16 | self.bytes().wrapping_sub(20) & 0xffff).to_be();
        let pseudo = !adjust(u16::MAX, sum(&[self.source(), self.destination(), tail]));
        bytes_at(frame, IP_AT + 18 + field_at)
            .is_some_and(|[_, _, high, low]| [high, low] == pseudo.to_ne_bytes())
    }

    /// If this packet, which is the frame's, is a SYN, lowers its MSS to what a tunnel carries.
    #[inline(always)]
    pub fn clamp_mss(&self, frame: &mut impl Frame, mtu: u32) {
        if self.protocol() == TCP && !self.is_fragment() {
            // Whatever cannot be read is left as it is.
            let _ = clamp(frame, IP_AT + self.header_bytes(), IP_AT + self.bytes(), mtu.saturating_sub(40));
        }
    }
}

#[inline(never)]
fn clamp(frame: &mut impl Frame, tcp_at: u32, packet_end: u32, limit: u32) -> Option<()> {
    let [offset, flags, _, _] = bytes_at(frame, tcp_at + 12)?;
    let (mut at, end) = (tcp_at + 20, tcp_at + u32::from(offset >> 4) * 4);
    (flags & SYN != 0 && end <= packet_end).then_some(())?;
    for _ in 0..MAX_OPTIONS {
        match bytes_at(frame, at).filter(|_| at + 4 <= end)? {
            [OPTION_MSS, 4, high, low] if u32::from(u16::from_be_bytes([high, low])) > limit => {
                let word = |[high, low]: [u8; 2]| u32::from_ne_bytes([high, low, 0, 0]);
                let (old, new) = (word([high, low]), word((limit as u16).to_be_bytes()));
                frame.store(at + 2, &[new], 2)?;
                // At an odd offset, the two bytes fall into the other halves of the checksum's words.
                let turn = 8 * (at & 1);
                let delta = difference(old.rotate_left(turn), new.rotate_left(turn));
                return frame.add_to_checksum(tcp_at + 16, delta, false);
            }
            [OPTION_END | OPTION_MSS, ..] => break,
            [OPTION_NOP, ..] => at += 1,
            [_, length, ..] => at += u32::from(length.max(2)),
        }
    }
    None
}
