//! Segments from the gateway, put into terms that the local stack accepts.

use super::Again;
use super::connection::{Connection, Offer, Phase};
use super::decision::{Decision, Event};
use super::transcript::Terms;
use crate::wire::{Block, Body, Claims, Facts, Flags, MAX_BLOCKS, NO_SCALE, NoteKind, Tag};
use crate::{HORIZON_BYTES, Reason, Seq, WINDOW_SHIFT};

/// A stack acknowledges more than one full segment at once; this covers jumbo frames.
const DELAYABLE_BYTES: u32 = 9000;

impl Connection {
    #[inline(never)]
    pub(super) fn on_gateway(&mut self, event: &Event, out: &mut Decision) {
        let segment = &event.segment;
        if segment.has(Flags::SYN) {
            return self.on_syn(event, out);
        }
        if matches!(self.phase, Phase::Blank | Phase::Dropped) {
            return refuse(event, out);
        }
        if segment.note.kind == NoteKind::Notice {
            return self.on_notice(event, out);
        }
        let vouched_for = !segment.tag.is_query()
            && segment.tag.is_of(self.term)
            && segment.tag.slot() == self.view.slot()
            && segment.seq.within(self.stack.ack - HORIZON_BYTES, self.stack.ack + HORIZON_BYTES);
        if !vouched_for {
            return self.on_query(event, out);
        }
        if !self.take_view(segment.tag, out) {
            return;
        }
        if segment.has(Flags::RST) {
            self.phase = Phase::Dropped;
            return out.reset_stack(segment.seq.later(self.stack.ack));
        }
        let is_next = segment.seq == self.client.next;
        // The client closed after reading bytes that this server has yet to write. Told now, nginx and its like
        // would give the reply up. A FIN that the client has to repeat is not held again.
        let is_early_fin =
            segment.has(Flags::FIN) && !self.client.finished && self.stack.end().before(segment.ack);
        self.take_position(event, out);
        self.take_segment(event);
        self.translate(event, out);
        if is_early_fin {
            self.holds_fin = true;
            out.segment.flags -= Flags::FIN;
        }
        // A follower cannot send its reply yet, so that would not carry the ACK, and the client may wait for one.
        let may_be_delayed = segment.has(Flags::PSH) && segment.len != 0 && segment.len <= DELAYABLE_BYTES;
        if out.again == Again::No && !self.view.is_open() && is_next && may_be_delayed {
            out.again = Again::Hurry;
        }
    }

    #[inline(never)]
    fn on_syn(&mut self, event: &Event, out: &mut Decision) {
        let syn = &event.segment;
        if matches!(self.phase, Phase::Open | Phase::Dropped) && syn.seq == self.client.isn {
            return out.discard(Reason::Duplicate);
        }
        self.offer = Offer {
            isn: syn.seq,
            timestamp: syn.ts_value,
            view: syn.tag,
            mss: syn.mss,
            scale: syn.scale,
            pending: true,
        };
        // A finer scale lets a follower's window end closer to what the client has.
        if syn.scale != NO_SCALE {
            out.segment.scale = syn.scale.min(WINDOW_SHIFT);
        }
        out.body = Body::Replaced;
        out.deliver(Reason::Delivered);
    }

    #[inline(never)]
    fn on_notice(&mut self, event: &Event, out: &mut Decision) {
        let (notice, note) = (&event.segment, &event.segment.note);
        if notice.tag.is_query() || note.isn != self.isn || note.term < self.term || event.terms.is_contested
        {
            out.again = Again::Answer;
            return out.discard(Reason::Query);
        }
        if note.term != self.term || note.says(Facts::ASKING) || event.terms.has_news {
            out.again = Again::Answer;
        }
        let was_closed = self.is_closed();
        self.term = note.term;
        if !self.take_view(notice.tag, out) {
            return;
        }
        (self.closing, self.horizon) = (note.says(Facts::CLOSING), note.position);
        self.client.next.advance(notice.seq);
        self.take_position(event, out);
        if notice.evidence.says(Claims::VACANCY) {
            self.closing = true;
            if event.terms.is_following {
                // The gateway needs reports until there is a lead, whatever the client acknowledges meanwhile.
                self.horizon.advance(notice.evidence.checkpoint.position);
            }
        }
        if was_closed { out.discard(Reason::Noted) } else { self.refresh(event, out) }
    }

    /// Handles a client's segment that no gateway has checked. It is delivered if the stack could have
    /// accepted it, so that a takeover loses nothing, but it does not change the view.
    #[inline(never)]
    fn on_query(&mut self, event: &Event, out: &mut Decision) {
        let segment = &event.segment;
        out.again = Again::Answer;
        let window = self.client.window_bytes();
        let ack_fits = if self.phase == Phase::Answered {
            segment.ack == self.isn + 1
        } else {
            let newest = self.stack.end().later(self.client.ack + window + 1);
            segment.ack.within(self.client.ack - window - u32::from(u16::MAX), newest)
        };
        let seq_fits =
            segment.seq.within(self.stack.ack - HORIZON_BYTES, self.stack.edge.later(self.stack.ack) + 1);
        if segment.has(Flags::RST) || !ack_fits || !seq_fits {
            return out.discard(Reason::Query);
        }
        if segment.end().before(self.stack.ack) {
            // A keepalive or an old copy. The stack answers it, and nothing in it is news.
            if self.phase == Phase::Answered {
                return out.discard(Reason::Query);
            }
        } else {
            if !segment.ack.after(self.stack.end()) {
                self.take_position(event, out);
            }
            self.take_segment(event);
        }
        self.translate(event, out);
    }

    /// Takes the gateway's view, and says whether this replica is still in it.
    #[inline(always)]
    fn take_view(&mut self, tag: Tag, out: &mut Decision) -> bool {
        let (members, slot) = (self.view.members() & tag.members(), self.view.slot());
        if !members.has(slot) {
            (self.phase, out.again) = (Phase::Dropped, Again::No);
            out.reset_stack(self.stack.ack);
            return false;
        }
        let view = Tag::view(members, self.term).addressed(slot, tag.is_open());
        if view != self.view {
            (self.view, out.again) = (view, Again::Answer);
        }
        true
    }

    /// Takes the client's acknowledgment, window and timestamp echo.
    #[inline(always)]
    fn take_position(&mut self, event: &Event, out: &mut Decision) {
        let segment = &event.segment;
        if self.client.ack.advance(segment.ack) {
            self.peeking = false;
            self.closing &= !self.client.ack.after(self.horizon);
        }
        if segment.ack == self.client.ack {
            self.client.window = segment.window;
        }
        if self.phase == Phase::Answered && self.client.ack.after(self.isn) {
            (self.phase, self.offer.pending, out.opened) = (Phase::Open, false, true);
        }
        // Keep up with the fastest member's clock, so that the client's never has to stand still for this one.
        if segment.timestamped && self.stack.timestamps {
            let ahead = segment.ts_echo.beyond(self.stack.timestamp_now(event.now) + 1);
            self.stack.ts_offset = self.stack.ts_offset.wrapping_add(ahead);
        }
    }

    #[inline(always)]
    fn take_segment(&mut self, event: &Event) {
        let (segment, client) = (&event.segment, &mut self.client);
        client.next.advance(segment.end());
        client.finished |= segment.has(Flags::FIN);
        if segment.timestamped {
            client.timestamp.advance(segment.ts_value);
        }
        (client.heard_at, self.active_at) = (event.now, event.now);
    }

    /// Rewrites a client's segment for the stack.
    #[inline(always)]
    fn translate(&mut self, event: &Event, out: &mut Decision) {
        let segment = &event.segment;
        if out.opened && self.stack.timestamps && !segment.timestamped {
            // Another member has declined timestamps. This one may have put its options in a cookie's.
            return self.refresh(event, out);
        }
        out.segment.sack.count = 0;
        if !self.view.is_open() {
            // Losses and congestion on the way to the client are the lead's business.
            out.segment.flags -= Flags::ECE;
        } else if segment.sack.count != 0 {
            self.translate_sack(event, out);
        }
        // A cookie keeps its options in the timestamp, so that one must come back exactly.
        let echo = (segment.ts_echo - self.stack.ts_offset).earlier(self.stack.timestamp);
        out.segment.ts_echo = if self.stack.confirmed { echo } else { self.stack.timestamp };
        self.acknowledge(segment.ack.earlier(self.client.ack), event, out);
    }

    #[inline(never)]
    fn translate_sack(&self, event: &Event, out: &mut Decision) {
        let (sack, offset) = (&event.segment.sack, self.stack.seq_offset);
        for index in 0..MAX_BLOCKS {
            if (index as u32) < sack.count {
                let Block { start, end } = sack.blocks[index];
                out.segment
                    .sack
                    .push(Block { start: start - offset, end: end.earlier(self.stack.end()) - offset });
            }
        }
    }

    /// Sets the acknowledgment and the window. The stack would discard a segment that acknowledged bytes
    /// which it has not sent, so it gets those acknowledged as it sends them.
    #[inline(always)]
    fn acknowledge(&mut self, ack: Seq, event: &Event, out: &mut Decision) {
        let terms = &event.terms;
        let ack = if terms.is_capped { ack.earlier(terms.cap.later(self.stack.given)) } else { ack };
        let (ack, shift) = (ack.earlier(self.stack.end()), self.stack.send_shift & 15);
        let window = if self.view.is_open() {
            (self.client.ack + self.client.window_bytes()).beyond(ack) >> shift
        } else {
            let limit = self.follower_limit(terms);
            let may_peek =
                (self.peeking || self.closing) && !self.stack.end().after(limit) && !terms.is_withholding;
            let edge = limit + if may_peek { u32::from(self.client.mss) } else { 0 };
            // Rounded up, or the last bytes of a reply would never fit.
            (edge.beyond(ack) + (1 << shift) - 1) >> shift
        };
        self.stack.given.advance(ack);
        (out.segment.ack, out.segment.window) =
            (ack - self.stack.seq_offset, window.min(u32::from(u16::MAX)) as u16);
        out.deliver(Reason::Delivered);
    }

    #[inline(always)]
    fn follower_limit(&self, terms: &Terms) -> Seq {
        if terms.is_withholding {
            self.stack.sent
        } else if terms.is_following {
            terms.limit.later(self.client.ack)
        } else {
            self.limit()
        }
    }

    /// Gives the stack the ACK that the client would send now.
    #[inline(never)]
    pub(super) fn refresh(&mut self, event: &Event, out: &mut Decision) {
        if self.phase != Phase::Open {
            return out.discard(Reason::NoConnection);
        }
        let seq = self.client.next.earlier(self.stack.edge).later(self.stack.ack);
        out.build(Flags::ACK, if self.stack.confirmed { seq } else { self.stack.ack }, Seq(0));
        if self.holds_fin && !self.stack.end().before(self.client.ack) {
            self.holds_fin = false;
            (out.segment.flags, out.segment.seq) = (Flags::ACK | Flags::FIN, self.client.next - 1);
        }
        out.segment.stamp(self.stack.timestamps, self.client.timestamp, self.stack.timestamp);
        self.acknowledge(self.client.ack, event, out);
    }

    /// Delivers a segment again if the stack has not acknowledged it: a duplicate is acknowledged at once.
    #[inline(never)]
    pub(super) fn hurry(&mut self, event: &Event, out: &mut Decision) {
        if self.phase == Phase::Open && self.stack.ack.before(event.segment.data_end()) {
            self.acknowledge(self.client.ack, event, out);
        } else {
            out.discard(Reason::Duplicate);
        }
    }

    /// Makes an ICMP message quote a position that the stack has in flight, even if it is only a follower's.
    pub(super) fn on_too_big(&self, out: &mut Decision) {
        if self.phase == Phase::Open {
            out.segment.seq = self.stack.end() - self.stack.seq_offset;
            out.deliver(Reason::TooBig);
        } else {
            out.discard(Reason::NoConnection);
        }
    }
}

/// Handles a segment for a connection that this replica is not in.
#[inline(never)]
pub(super) fn refuse(event: &Event, out: &mut Decision) {
    let segment = &event.segment;
    let expects_answer =
        segment.tag.is_query() || (segment.tag.members().has(segment.tag.slot()) && !segment.has(Flags::RST));
    if expects_answer {
        out.again = Again::Answer;
    }
    out.discard(Reason::NoConnection);
}
