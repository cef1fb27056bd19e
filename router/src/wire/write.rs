//! Writes a segment over the packet that caused it, since a program cannot make a packet from nothing.

use super::options::Options;
use super::packet::{TCP, halves};
use super::{Frame, Mac, NO_VLAN, Note, NoteKind, Packet, Segment, Tag, checksum, difference};

const HOP_LIMIT: u8 = 64;
const CHECKSUM_AT: u32 = 16;

/// What follows the TCP header that is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Body {
    /// The packet's own payload, so the header keeps its length.
    #[default]
    Kept,
    /// The segment's note if it has one, and otherwise nothing.
    Replaced,
}

impl Packet {
    /// Writes `segment`, and keeps every checksum right.
    #[inline(never)]
    pub(crate) fn write(&mut self, frame: &mut impl Frame, segment: &Segment, body: Body) -> Option<()> {
        let has_note = segment.note.kind != NoteKind::None;
        let tcp_bytes = 20 + Options::needed(segment);
        let same_shape = !has_note && self.tcp_bytes == tcp_bytes && self.l4_bytes == tcp_bytes;
        if body == Body::Kept || same_shape {
            let (old_sum, old_checksum) = (self.tcp_sum, halves(self.l4[4]).0);
            self.write_header(frame, segment, old_checksum)?;
            return frame.add_to_checksum(self.l4_at + CHECKSUM_AT, difference(old_sum, self.tcp_sum), false);
        }

        self.tcp_bytes = tcp_bytes;
        self.l4_bytes = tcp_bytes + u32::from(has_note) * Note::BYTES;
        frame.resize(self.l4_at + self.l4_bytes)?;
        self.write_ip(frame)?;
        // All ones is a sum of zero both in a finished checksum and in one that is left to the card.
        self.write_header(frame, segment, u16::MAX)?;
        if has_note {
            self.write_note(frame, segment)?;
        }
        frame.add_to_checksum(self.l4_at + CHECKSUM_AT, self.pseudo_header_sum(), true)?;
        frame.add_to_checksum(self.l4_at + CHECKSUM_AT, self.tcp_sum, false)
    }

    #[inline(always)]
    fn write_header(&mut self, frame: &mut impl Frame, segment: &Segment, checksum: u16) -> Option<()> {
        let join = |high: u16, low: u16| (u32::from(high) << 16 | u32::from(low)).to_be();
        let bits = (self.tcp_bytes as u16) << 10 | u16::from(segment.flags.bits());
        self.l4 = [
            join(self.source.port, self.destination.port),
            segment.seq.0.to_be(),
            segment.ack.0.to_be(),
            join(bits, segment.window),
            join(0, segment.tag.0),
        ];
        self.tcp_sum = checksum::sum(&self.l4);
        self.l4[4] = join(checksum, segment.tag.0);
        frame.store(self.l4_at, &self.l4, 20)?;
        let options = self.options.write(frame, self.l4_at + 20, self.tcp_bytes - 20, segment)?;
        self.tcp_sum = checksum::sum(&[self.tcp_sum, options]);
        Some(())
    }

    #[inline(always)]
    fn write_note(&mut self, frame: &mut impl Frame, segment: &Segment) -> Option<()> {
        segment.note.encode(&mut self.note);
        self.tcp_sum = checksum::sum(&[self.tcp_sum, checksum::sum(&self.note)]);
        frame.store(self.l4_at + self.tcp_bytes, &self.note, Note::BYTES)
    }

    #[inline(always)]
    pub(super) fn pseudo_header_sum(&self) -> u32 {
        let addresses = [checksum::sum(&self.source.words), checksum::sum(&self.destination.words)];
        checksum::sum(&[addresses[0], addresses[1], self.l4_bytes.to_be(), u32::from(TCP).to_be()])
    }

    /// Writes the IP header of a packet that is new in all but its buffer: fresh hop limit, no ECN mark.
    ///
    /// IP options stay, because a card that finishes the checksum has been told where TCP starts.
    #[inline(always)]
    fn write_ip(&mut self, frame: &mut impl Frame) -> Option<()> {
        let total = self.l4_at - self.ip_at + self.l4_bytes;
        let [version, class, flow, label] = self.ip[0].to_ne_bytes();
        if self.source.is_v6() {
            let [high, low] = ((total - 40) as u16).to_be_bytes();
            self.ip[0] = u32::from_ne_bytes([version, class & !0x30, flow, label]);
            self.ip[1] = u32::from_ne_bytes([high, low, self.ip[1].to_ne_bytes()[2], HOP_LIMIT]);
            self.ip[2..6].copy_from_slice(&self.source.words);
            self.ip[6..10].copy_from_slice(&self.destination.words);
            return frame.store(self.ip_at, &self.ip, 40);
        }
        let [high, low] = (total as u16).to_be_bytes();
        let [hops, protocol, sum_high, sum_low] = self.ip[2].to_ne_bytes();
        let head = u32::from_ne_bytes([version, class & !3, high, low]);
        let old = checksum::sum(&[self.ip[0], u32::from_ne_bytes([hops, 0, 0, 0])]);
        let new = checksum::sum(&[head, u32::from_ne_bytes([HOP_LIMIT, 0, 0, 0])]);
        let sum = checksum::adjust(u16::from_ne_bytes([sum_high, sum_low]), difference(old, new));
        let [sum_high, sum_low] = sum.to_ne_bytes();
        self.ip[0] = head;
        self.ip[2] = u32::from_ne_bytes([HOP_LIMIT, protocol, sum_high, sum_low]);
        (self.ip[3], self.ip[4]) = (self.source.words[3], self.destination.words[3]);
        frame.store(self.ip_at, &self.ip, 20)
    }

    /// Swaps the addresses, in the frame too, and the ports, for the next header that is written.
    /// No checksum changes.
    #[inline(never)]
    pub(crate) fn reverse(&mut self, frame: &mut impl Frame) -> Option<()> {
        core::mem::swap(&mut self.source, &mut self.destination);
        if self.source.is_v6() {
            frame.store(self.ip_at + 8, &self.source.words, 16)?;
            frame.store(self.ip_at + 24, &self.destination.words, 16)
        } else {
            frame.store(self.ip_at + 12, &[self.source.words[3], self.destination.words[3]], 8)
        }
    }

    /// Moves the frame to `vlan`. The link addresses must be written afterwards.
    #[inline(always)]
    pub(crate) fn retag(&mut self, frame: &mut impl Frame, vlan: u16) -> Option<()> {
        if self.tagged || vlan != NO_VLAN { self.change_vlan(frame, vlan) } else { Some(()) }
    }

    #[inline(never)]
    fn change_vlan(&mut self, frame: &mut impl Frame, vlan: u16) -> Option<()> {
        let ip_at = frame.retag(self.tagged, vlan)?;
        self.l4_at = self.l4_at - self.ip_at + ip_at;
        (self.ip_at, self.vlan, self.tagged) = (ip_at, vlan, vlan != NO_VLAN);
        Some(())
    }

    /// Writes the link addresses.
    #[inline(always)]
    pub(crate) fn address(frame: &mut impl Frame, source: Mac, destination: Mac) -> Option<()> {
        let ([a, b, c, d, e, f], [g, h, i, j, k, l]) = (destination.octets(), source.octets());
        frame.store(0, &[[a, b, c, d], [e, f, g, h], [i, j, k, l]].map(u32::from_ne_bytes), 12)
    }
}

/// Turns one copy of a packet into the copy for one replica. `l4_at` is zero unless the packet is TCP,
/// which then carries the tag `old` and gets the tag `new`.
#[inline(always)]
pub fn address_copy(frame: &mut impl Frame, to: Mac, l4_at: u32, old: Tag, new: Tag) -> Option<()> {
    let [a, b, c, d, e, f] = to.octets();
    frame.store(0, &[[a, b, c, d], [e, f, 0, 0]].map(u32::from_ne_bytes), 6)?;
    if l4_at == 0 || old == new {
        return Some(());
    }
    let word = |tag: Tag| (u32::from(tag.0) << 16).to_be();
    frame.store(l4_at + 18, &[word(new)], 2)?;
    frame.add_to_checksum(l4_at + CHECKSUM_AT, difference(word(old), word(new)), false)
}

/// The payload of the control segment with which a replica's daemon asks for a report to be sent.
pub fn poke() -> [u8; Note::BYTES as usize] {
    let mut words = [0; 6];
    Note { kind: NoteKind::Poke, ..Note::default() }.encode(&mut words);
    core::array::from_fn(|at| words[at / 4].to_ne_bytes()[at % 4])
}
