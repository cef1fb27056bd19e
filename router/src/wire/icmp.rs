//! ICMP "fragmentation needed" (RFC 1191) and ICMPv6 "packet too big" (RFC 8201).

use super::packet::{TCP, halves};
use super::{Frame, Packet, Transport, difference};
use crate::Seq;

const HEADER_BYTES: u32 = 8;

impl Packet {
    /// Recognises a message about a TCP segment that its own destination sent.
    #[inline(never)]
    pub(super) fn read_icmp(&mut self, frame: &impl Frame) -> Option<()> {
        frame.load(self.l4_at, &mut self.l4, HEADER_BYTES)?;
        let [kind, code, _, _] = self.l4[0].to_ne_bytes();
        let quoted_at = self.l4_at + HEADER_BYTES;
        let quoted_bytes = if self.destination.is_v6() {
            (kind == 2).then_some(())?;
            frame.load(quoted_at, &mut self.ip, 40)?;
            let [_, middle, a, b, c, d, e, f, g, h] = self.ip;
            let [w, x, y, z] = self.destination.words;
            (middle.to_ne_bytes()[2] == TCP && (a ^ w) | (b ^ x) | (c ^ y) | (d ^ z) == 0).then_some(())?;
            self.source.set_v6([e, f, g, h]);
            40
        } else {
            (kind == 3 && code == 4).then_some(())?;
            frame.load(quoted_at, &mut self.ip, 20)?;
            (self.ip[2].to_ne_bytes()[1] == TCP && self.ip[3] == self.destination.words[3]).then_some(())?;
            self.source.set_v4(self.ip[4]);
            u32::from(self.ip[0].to_ne_bytes()[0] & 0xf) * 4
        };
        self.tcp_bytes = HEADER_BYTES + quoted_bytes;
        (self.flaw.is_none() && self.tcp_bytes + 8 <= self.l4_bytes).then_some(())?;
        frame.load(self.l4_at + self.tcp_bytes, &mut self.l4, 8)?;
        (self.destination.port, self.source.port) = halves(self.l4[0]);
        self.transport = Transport::TooBig;
        Some(())
    }

    /// The sequence number of the segment that was too big.
    pub(crate) fn quoted_seq(&self) -> Seq {
        Seq(u32::from_be(self.l4[1]))
    }

    /// Changes that number. Linux ignores the message unless it lies among the bytes in flight.
    #[inline(never)]
    pub(crate) fn requote(&self, frame: &mut impl Frame, seq: Seq) -> Option<()> {
        frame.store(self.l4_at + self.tcp_bytes + 4, &[seq.0.to_be()], 4)?;
        frame.add_to_plain_checksum(self.l4_at + 2, difference(self.l4[1], seq.0.to_be()))
    }
}
