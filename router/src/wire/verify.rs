//! Checks a segment's checksums, since the router acts on it before any stack could (RFC 9293, MUST-3).

use super::{Frame, Packet, Reader, checksum};
use crate::Reason;

const IPV4_HEADER_BYTES: u32 = 20;

impl Packet {
    /// Verifies the segment that [`Packet::read_segment`] has read.
    #[inline(never)]
    pub(crate) fn verify(&self, frame: &impl Frame, reader: &mut Reader) -> Result<(), Reason> {
        if self.is_ip_header_whole(frame, reader) && self.is_segment_whole(frame, reader) {
            Ok(())
        } else {
            Err(Reason::BadChecksum)
        }
    }

    #[inline(always)]
    fn is_ip_header_whole(&self, frame: &impl Frame, reader: &mut Reader) -> bool {
        if self.source.is_v6() {
            return true;
        }
        let header_bytes = self.l4_at - self.ip_at;
        if header_bytes != IPV4_HEADER_BYTES {
            return reader.sum(frame, self.ip_at, header_bytes).is_some_and(is_zero);
        }
        let [a, b, c, d, e, ..] = self.ip;
        is_zero(checksum::sum(&[a, b, c, d, e]))
    }

    #[inline(never)]
    fn is_segment_whole(&self, frame: &impl Frame, reader: &mut Reader) -> bool {
        let pseudo_header = self.pseudo_header_sum();
        let field = self.l4[4] & 0xffff_0000_u32.to_be();
        // A deferred checksum holds the pseudo-header's sum. Damage gives that as rarely as it gives a right checksum.
        if frame.may_defer_checksum() && is_zero(checksum::difference(field, pseudo_header)) {
            return true;
        }
        if frame.is_checksum_verified() {
            return true;
        }
        let payload = match self.l4_bytes - self.tcp_bytes {
            0 => Some(0),
            bytes => reader.sum(frame, self.payload_at(), bytes),
        };
        payload.is_some_and(|payload| is_zero(checksum::sum(&[pseudo_header, field, self.tcp_sum, payload])))
    }

    /// The offset of a TCP segment's payload.
    pub(crate) fn payload_at(&self) -> u32 {
        self.l4_at + self.tcp_bytes
    }
}

/// A sum of anything but zeros is all ones where it stands for zero.
fn is_zero(sum: u32) -> bool {
    checksum::fold(sum) == u16::MAX
}
