//! A retransmission timer that stands in for smoltcp's.
//!
//! smoltcp 0.14 loses its timer when the window closes with bytes in flight, and when a lone FIN gets three
//! duplicate ACKs. Linux does neither, and both happen to a follower.

use crate::packet::Segment;
use crate::plan::SECOND;

const TIMEOUT: u64 = 4 * SECOND;
const MAX_BYTES: u32 = 1200;

#[derive(Debug, Default)]
pub struct Resender {
    /// The stack's last segment, whose header is reused.
    last: Option<Segment>,
    first_byte: u32,
    /// These three count from the first byte.
    acknowledged: u32,
    sent: u32,
    fin_at: Option<u32>,
    due: u64,
}

impl Resender {
    pub fn sent(&mut self, now: u64, segment: Segment) {
        if segment.tcp.syn || segment.tcp.rst {
            *self = Self { first_byte: segment.end(), ..Self::default() };
            return;
        }
        if segment.end() != segment.tcp.sequence_number {
            // smoltcp may send one new byte each second for ever, which would not put Linux's timer off.
            if segment.payload.len() != 1 || self.due().is_none() {
                self.due = now + TIMEOUT;
            }
            self.sent = self.sent.max(segment.end().wrapping_sub(self.first_byte));
            self.fin_at = self.fin_at.or(segment.tcp.fin.then(|| self.sent - 1));
        }
        self.last = Some(segment);
    }

    pub fn received(&mut self, segment: &Segment) {
        let acknowledged = segment.tcp.acknowledgment_number.wrapping_sub(self.first_byte);
        // A stack discards a segment that ends before its window, with the ACK on it.
        let is_old = (self.last.as_ref())
            .is_some_and(|last| segment.end().wrapping_sub(last.tcp.acknowledgment_number).cast_signed() < 0);
        if segment.tcp.ack && !is_old && acknowledged <= self.sent {
            self.acknowledged = self.acknowledged.max(acknowledged);
        }
    }

    /// The last acknowledgment that the stack has sent.
    pub fn last_ack(&self) -> Option<u32> {
        self.last.as_ref().map(|last| last.tcp.acknowledgment_number)
    }

    pub fn due(&self) -> Option<u64> {
        (self.acknowledged < self.sent).then_some(self.due)
    }

    /// The oldest segment in flight, once it is due.
    pub fn resend(&mut self, now: u64, stream: &[u8], timestamp: u32) -> Option<Vec<u8>> {
        self.due().filter(|&due| due <= now)?;
        self.due = now + TIMEOUT;
        let end = self.fin_at.unwrap_or(self.sent).min(self.acknowledged + MAX_BYTES);
        let mut segment = self.last.clone()?;
        segment.payload = stream.get(self.acknowledged as usize..end as usize)?.to_vec();
        segment.tcp.sequence_number = self.first_byte.wrapping_add(self.acknowledged);
        (segment.tcp.fin, segment.tcp.psh) = (self.fin_at == Some(end), false);
        Some(segment.restamped(timestamp).into_packet())
    }
}
