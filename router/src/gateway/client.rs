//! Segments from the client: checked, recorded, and copied to the members.

use super::decision::{Decision, Event};
use super::flow::{Flow, Phase, Seating};
use crate::Reason;
use crate::wire::{Flags, Tag};

/// How long `unseen_bytes` lasts.
const TRUST_MS: u32 = 60_000;

impl Flow {
    #[inline(never)]
    pub(super) fn on_client(&mut self, event: &Event, out: &mut Decision) {
        let segment = &event.segment;
        if segment.has(Flags::SYN) {
            return self.on_syn(event, out);
        }
        if self.phase == Phase::Handshake && self.is_completed_by(event) {
            (self.phase, self.judged_at, out.opened) = (Phase::Established, event.now, true);
        }
        match self.phase {
            Phase::Established if segment.has(Flags::RST) => self.on_client_reset(event, out),
            Phase::Established | Phase::Adopting if self.is_forsaken(event) => {
                self.on_client_in_silence(event, out)
            }
            Phase::Established if self.is_window_probe(event) => {
                // Only members with room would take the byte, and the rest would seem to have missed it.
                out.build(Flags::ACK, segment.seq - 1, segment.ack);
                out.segment.window = segment.window;
                self.pass_as_query(event, out);
            }
            Phase::Established if self.fits(event) => self.accept(event, out),
            Phase::Handshake if segment.has(Flags::RST) && segment.seq == self.client.next => {
                self.phase = Phase::Aborted;
                self.fan_out(event, out, Reason::ToReplicas);
            }
            // The connection may have been opened, and have ended, through another gateway.
            Phase::Handshake if event.compares && event.now.since(self.active_at) > event.stall_ms => {
                self.on_client_while_learning(event, out);
            }
            // Either the segment is old or forged, or this record is stale. The replicas know which.
            Phase::Established | Phase::Adopting | Phase::Handshake => self.pass_as_query(event, out),
            Phase::Aborted if self.told.syn && self.fits(event) => {
                if segment.has(Flags::RST) {
                    out.discard(Reason::NoConnection);
                } else {
                    out.reset_client(event.from, segment.ack, segment.end());
                }
            }
            Phase::Blank | Phase::Learning | Phase::Aborted => self.on_client_while_learning(event, out),
        }
    }

    /// Whether the host of every member has been silent for the stall limit.
    #[inline(always)]
    fn is_forsaken(&self, event: &Event) -> bool {
        event.compares
            && !event.segment.has(Flags::RST)
            && !self.members.meets(self.seating.slots(event.health.awaited | event.health.alive))
    }

    /// Whether this is one byte sent into a closed window, as stacks other than Linux's probe it.
    #[inline(always)]
    fn is_window_probe(&self, event: &Event) -> bool {
        let is_closed = self.told.edge.beyond(self.told.ack) >> self.window_shift() == 0;
        let segment = &event.segment;
        is_closed && segment.len == 1 && segment.seq == self.told.ack && segment.ack == self.client.ack
    }

    /// Whether the sequence and acknowledgment numbers are ones that the client could be using (RFC 5961).
    #[inline(always)]
    fn fits(&self, event: &Event) -> bool {
        let segment = &event.segment;
        let newest = (self.client.ack + self.unseen_bytes).later(self.shown + u32::from(self.told.fin));
        let oldest = self.client.ack - self.client.window_bytes() - u32::from(u16::MAX);
        // A client that has missed our ACK may put a new one of its own on bytes that we have.
        let first = self.told.ack - if segment.ack.after(self.client.ack) { u32::from(u16::MAX) } else { 0 };
        // One past the edge admits a window probe and a FIN.
        segment.end().within(first, self.told.edge.later(self.told.ack) + segment.len + 1)
            && (segment.has(Flags::RST) || segment.ack.within(oldest, newest))
    }

    #[inline(always)]
    fn accept(&mut self, event: &Event, out: &mut Decision) {
        let (segment, client) = (&event.segment, &mut self.client);
        if !segment.ack.before(client.ack) {
            let repeated = segment.ack == client.ack && segment.window == client.window && segment.len == 0;
            client.has_gap = segment.sack.count != 0 || (repeated && self.told.sent.after(segment.ack));
            if segment.ack != client.ack {
                self.comparison.progress_at = event.now;
            }
            (client.ack, client.window) = (segment.ack, segment.window);
            // A segment with data may have no room for the blocks.
            self.comparison.is_gapless =
                self.comparison.is_probed && segment.len == 0 && segment.sack.count == 0;
        }
        client.next.advance(segment.end());
        client.finished |= segment.has(Flags::FIN);
        (client.hop, client.heard_at, self.active_at) = (event.from, event.now, event.now);
        if segment.timestamped {
            self.told.timestamp.advance(segment.ts_echo);
        }
        if event.now.since(self.phase_at) > TRUST_MS {
            self.unseen_bytes = 0;
        }
        self.review(event, out);
        self.passed_window = self.window_to_pass(event);
        out.segment.window = self.passed_window;
        if self.comparison.wants_resend {
            self.provoke_resend(event, out);
        }
        self.fan_out(event, out, Reason::ToReplicas);
    }

    /// Only a RST at an exact position ends the connection (RFC 5961 section 3.2).
    #[inline(never)]
    fn on_client_reset(&mut self, event: &Event, out: &mut Decision) {
        let seq = event.segment.seq;
        if seq == self.client.next
            || seq == self.told.ack
            || (self.client.finished && seq + 1 == self.client.next)
        {
            self.phase = Phase::Aborted;
            self.fan_out(event, out, Reason::ToReplicas);
        } else if seq.within(self.told.ack, self.told.edge.later(self.told.ack)) {
            self.acknowledge(self.next_seq(), out);
            out.send_to_client(event.from, Reason::Challenged);
        } else {
            self.pass_as_query(event, out);
        }
    }

    /// Forwards the segment without vouching for it, and without recording anything.
    #[inline(never)]
    fn pass_as_query(&self, event: &Event, out: &mut Decision) {
        if self.phase == Phase::Handshake || self.is_closed() {
            out.send_to_replicas(event.health.known, Seating::DIRECT, Tag::QUERY, Reason::Query);
        } else {
            out.send_to_replicas(self.members, self.seating, Tag::QUERY, Reason::Query);
        }
    }

    /// Passes on an ICMP message about the bytes at `event.segment.seq`, if those are in flight (RFC 5927).
    #[inline(never)]
    pub(super) fn on_too_big(&self, event: &Event, out: &mut Decision) {
        if self.phase == Phase::Established && event.segment.seq.within(self.client.ack, self.next_seq()) {
            out.send_to_replicas(self.members, self.seating, Tag::default(), Reason::TooBig);
        } else {
            out.discard(Reason::OutOfWindow);
        }
    }
}
