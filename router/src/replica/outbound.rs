//! Segments from the local stack, put into the terms that all replicas share.

use super::connection::{Client, Connection, Phase, Stack};
use super::decision::{Decision, Event};
use super::transcript::Release;
use super::{Again, Socket};
use crate::table::Entry;
use crate::wire::{Body, Facts, Flags, NO_SCALE, NoteKind, Tag};
use crate::{Reason, Seq, WINDOW_SHIFT};

/// Keeps a report's idle time within what can be compared.
const MAX_IDLE_MS: u32 = 1 << 30;

/// A stack that answered with a cookie has no socket until it accepts an ACK, which it does within this long.
const UNCONFIRMED_MS: u32 = 120_000;

impl Connection {
    #[inline(never)]
    pub(super) fn on_stack(&mut self, event: &Event, out: &mut Decision) {
        let segment = &event.segment;
        if segment.note.kind == NoteKind::Poke {
            return self.on_poke(event, out);
        }
        let answers_offer =
            self.offer.pending && segment.has(Flags::ACK) && segment.ack == self.offer.isn + 1;
        if segment.has(Flags::SYN) {
            return self.on_syn_ack(event, answers_offer, out);
        }
        if segment.has(Flags::RST) {
            return self.on_reset(event, answers_offer, out);
        }
        match self.phase {
            // The socket in TIME-WAIT has turned a new SYN down. The client would reset it, were it told.
            Phase::Open if self.offer.pending && self.is_closed() => disown(event, out),
            Phase::Open => self.on_segment(event, out),
            Phase::Answered => out.discard(Reason::NoConnection),
            Phase::Blank => disown(event, out),
            Phase::Dropped => {
                self.report_gone(segment.ack, out);
                out.again = Again::Reset;
            }
        }
    }

    #[inline(never)]
    fn on_syn_ack(&mut self, event: &Event, answers_offer: bool, out: &mut Decision) {
        let answer = &event.segment;
        let is_repeat = self.phase != Phase::Blank && answer.ack == self.client.isn + 1;
        if is_repeat && self.phase == Phase::Open {
            // The stack missed the client's ACK, or had no room to accept it.
            out.again = Again::Refresh;
            return out.discard(Reason::Duplicate);
        }
        if !answers_offer || (is_repeat && self.phase == Phase::Dropped) {
            return disown(event, out);
        }
        self.begin(event, is_repeat);
        out.segment.seq = self.isn;
        out.segment.ts_value = self.stack.timestamp_now(event.now);
        out.segment.scale = self.client.scale;
        out.body = Body::Replaced;
        out.send(self.view, Reason::Sent);
    }

    /// Starts the record from the offer and the stack's answer, which may be a new one to the same offer.
    #[inline(never)]
    fn begin(&mut self, event: &Event, is_repeat: bool) {
        let answer = &event.segment;
        let isn = Seq(event.seed as u32);
        let first_offset = ((event.seed >> 32) as u32).wrapping_sub(answer.ts_value.0);
        let ts_offset = if is_repeat { self.stack.ts_offset } else { first_offset };
        let offer = self.offer;
        self.clear(self.owner());
        (self.phase, self.isn, self.view, self.offer, self.active_at) =
            (Phase::Answered, isn, offer.view, offer, event.now);
        self.client = Client {
            isn: offer.isn,
            ack: isn,
            next: answer.ack,
            timestamp: offer.timestamp,
            heard_at: event.now,
            mss: offer.mss,
            scale: offer.scale,
            ..Client::default()
        };
        let scales = answer.scale != NO_SCALE;
        self.stack = Stack {
            seq_offset: isn.0.wrapping_sub(answer.seq.0),
            ts_offset,
            sent: isn + 1,
            ack: answer.ack,
            edge: answer.ack + u32::from(answer.window),
            given: isn,
            timestamp: answer.ts_value,
            timestamp_at: event.now,
            echo: answer.ts_echo,
            send_shift: if scales { offer.scale.min(WINDOW_SHIFT) } else { 0 },
            receive_shift: if scales { answer.scale } else { 0 },
            timestamps: answer.timestamped,
            sack: answer.sack_permitted,
            ..Stack::default()
        };
    }

    /// A RST never leaves the host. The gateway decides whether it was a crash or the end.
    #[inline(never)]
    fn on_reset(&mut self, event: &Event, answers_offer: bool, out: &mut Decision) {
        if answers_offer && event.segment.seq == Seq(0) {
            self.offer.pending = false;
            report_unknown(event.segment.ack, out);
            out.segment.note.facts |= Facts::REFUSED;
        } else if self.phase == Phase::Blank {
            out.discard(Reason::NoConnection);
        } else if self.phase == Phase::Open && self.is_closed() {
            // The socket has closed in good order, and the client has yet to see the last ACK.
            self.report(event, out);
            out.segment.note.facts |= Facts::BARE_ACK;
        } else {
            self.phase = Phase::Dropped;
            self.report_gone(self.stack.ack, out);
        }
    }

    #[inline(always)]
    fn on_segment(&mut self, event: &Event, out: &mut Decision) {
        let segment = &event.segment;
        let seq = segment.seq + self.stack.seq_offset;
        let occupies = segment.len != 0 || segment.has(Flags::FIN);
        let is_resent = occupies && seq.before(self.stack.end());
        self.observe(event);
        // A connection that has closed keeps no transcript, and has nothing left to send.
        let release = if self.is_closed() { Release::Unchecked } else { event.terms.release };
        if let Some(again) = sequel_of_refusal(release) {
            out.again = again;
            return out.discard(Reason::Withheld);
        }
        self.observe_output(event, seq);

        if segment.len != 0 && self.needs_payload(seq, seq + segment.len, is_resent, release) {
            out.announces = release == Release::Announced;
            (out.segment.seq, out.segment.ack, out.segment.window) =
                (seq, self.stack.ack, self.common_window());
            out.segment.ts_value = self.stack.timestamp_now(event.now);
            out.segment.sack.count = 0;
            out.send(self.view, Reason::Sent);
        } else {
            self.report(event, out);
            out.segment.sack = segment.sack;
            if is_resent {
                out.segment.note.facts |= Facts::ASKING;
            } else if !occupies {
                self.on_empty_segment(seq, event, out);
            }
        }
        if occupies && (seq.before(self.client.ack) || (is_resent && !self.view.is_open())) {
            out.again = Again::Refresh;
        }
        if out.body == Body::Kept && segment.has(Flags::FIN) {
            // The gateway needs one packet to forward the bytes with, and another to tell the followers.
            out.again = Again::Answer;
        }
    }

    #[inline(always)]
    fn observe(&mut self, event: &Event) {
        let (segment, stack) = (&event.segment, &mut self.stack);
        (stack.confirmed, stack.congested, self.active_at) = (true, segment.has(Flags::ECE), event.now);
        stack.ack.advance(segment.ack);
        stack.edge.advance(segment.ack + (u32::from(segment.window) << (stack.receive_shift & 15)));
        if segment.timestamped {
            (stack.timestamp, stack.timestamp_at, stack.echo) =
                (segment.ts_value, event.now, segment.ts_echo);
        }
    }

    #[inline(always)]
    fn observe_output(&mut self, event: &Event, seq: Seq) {
        let (segment, stack) = (&event.segment, &mut self.stack);
        if segment.len != 0 || segment.has(Flags::FIN) {
            stack.sent.advance(seq + segment.len);
        }
        if segment.has(Flags::FIN) {
            stack.finished = true;
            stack.server_gone |= event.listener_missing;
        }
    }

    /// Whether the gateway may want these bytes, rather than only to know that they were sent.
    #[inline(always)]
    fn needs_payload(&self, seq: Seq, end: Seq, is_resent: bool, release: Release) -> bool {
        if release != Release::Unchecked {
            return release != Release::Report && end.after(self.client.ack);
        }
        // What a follower sends beyond its limit shows that it is ahead, and may make it the lead.
        let is_peek = !seq.before(self.limit()) || (self.closing && end.after(self.limit()));
        end.after(self.client.ack) && (self.view.is_open() || is_resent || is_peek)
    }

    /// Tells a bare ACK from a probe, which lies one byte before what has been acknowledged.
    #[inline(always)]
    fn on_empty_segment(&mut self, seq: Seq, event: &Event, out: &mut Decision) {
        let facts = &mut out.segment.note.facts;
        if seq + 1 != self.stack.given {
            *facts |= Facts::BARE_ACK;
            return;
        }
        *facts |= Facts::ASKING;
        if self.stack.end().before(self.client.ack) {
            out.again = Again::Refresh;
        } else if self.view.is_open() || self.peeking || event.terms.is_withholding {
            *facts |= Facts::PROBE;
        } else {
            // A window probe and a keepalive look alike. Opening the window shows which this is.
            (self.peeking, out.again) = (true, Again::Refresh);
        }
    }

    #[inline(never)]
    fn on_poke(&mut self, event: &Event, out: &mut Decision) {
        // A socket that times out goes without a word.
        let had_socket = self.stack.confirmed || self.quiet_ms(event.now) > UNCONFIRMED_MS;
        if event.socket == Socket::Missing && had_socket && self.phase == Phase::Open && !self.is_closed() {
            self.phase = Phase::Dropped;
        }
        self.answer(event, out);
        out.segment.note.facts |= Facts::ASKING;
        if self.phase == Phase::Open && event.terms.is_following && self.stack.end().before(self.client.ack) {
            // A stack waits for its probe timer rather than fill a window that is short of a whole segment.
            self.peeking = true;
            out.again = Again::Refresh;
        }
    }

    /// Gives the gateway the checkpoint that covers the bytes which follow.
    #[inline(never)]
    pub(super) fn announce(&self, event: &Event, out: &mut Decision) {
        if self.phase != Phase::Open {
            return out.discard(Reason::NoConnection);
        }
        self.report(event, out);
        out.segment.note.facts |= Facts::ANNOUNCES;
    }

    /// Says where this replica stands, with no segment of the stack's to go by.
    #[inline(never)]
    pub(super) fn answer(&mut self, event: &Event, out: &mut Decision) {
        match self.phase {
            Phase::Blank => report_unknown(Seq(0), out),
            Phase::Dropped => self.report_gone(self.stack.ack, out),
            Phase::Answered | Phase::Open => {
                self.stack.server_gone |= self.stack.finished && event.listener_missing;
                self.report(event, out);
                out.segment.note.facts.set(Facts::DRAINED, event.socket == Socket::Drained);
                out.segment.note.facts.set(Facts::BACKLOGGED, event.socket == Socket::Backlogged);
            }
        }
    }

    #[inline(never)]
    fn report(&self, event: &Event, out: &mut Decision) {
        let (stack, client) = (&self.stack, &self.client);
        out.build(Flags::PSH, stack.sent, stack.ack);
        out.segment.window = self.common_window();
        out.segment.stamp(stack.timestamps, stack.timestamp_now(event.now), stack.echo);
        let note = &mut out.segment.note;
        (note.kind, note.isn, note.term) = (NoteKind::Report, self.isn, self.term);
        (note.position, note.client_window, note.client_scale) = (client.ack, client.window, client.scale);
        note.idle_ms = event.now.since(client.heard_at).min(MAX_IDLE_MS);
        note.facts = self.facts();
        out.segment.evidence = event.terms.evidence;
        if event.terms.is_withholding {
            out.segment.seq = stack.sent.later(event.terms.shown);
            out.segment.note.facts |= Facts::ASKING;
        }
        out.send(self.view, Reason::Reported);
    }

    #[inline(always)]
    fn facts(&self) -> Facts {
        let when = |holds: bool, fact: Facts| u16::from(holds) * fact.bits();
        Facts::from_bits_retain(
            when(self.phase == Phase::Open, Facts::PROVEN)
                | when(self.stack.finished, Facts::FINISHED)
                | when(self.has_client_fin(), Facts::CLIENT_FINISHED)
                | when(self.stack.server_gone, Facts::SERVER_GONE)
                | when(self.stack.congested, Facts::CONGESTED)
                | when(self.stack.sack, Facts::SACK),
        )
    }

    #[inline(never)]
    fn report_gone(&self, ack: Seq, out: &mut Decision) {
        report_unknown(ack, out);
        let note = &mut out.segment.note;
        (note.isn, note.term, note.facts) = (self.isn, self.term, Facts::empty());
        out.segment.tag = self.view;
    }
}

/// What must follow a segment that is turned back, if it is.
#[inline(always)]
fn sequel_of_refusal(release: Release) -> Option<Again> {
    match release {
        Release::Withheld | Release::Skipped => Some(Again::Answer),
        Release::WithheldAgain => Some(Again::Refresh),
        Release::WithheldQuietly => Some(Again::No),
        Release::Unchecked | Release::Whole | Release::Announced | Release::Report => None,
    }
}

/// Says that this replica knows nothing of the connection.
#[inline(never)]
pub(super) fn report_unknown(ack: Seq, out: &mut Decision) {
    out.build(Flags::PSH, Seq(0), ack);
    (out.segment.note.kind, out.segment.note.facts) = (NoteKind::Gone, Facts::UNKNOWN);
    out.send(Tag::default(), Reason::Reported);
}

/// Resets a socket that speaks for a connection which this replica is not in.
#[inline(never)]
pub(super) fn disown(event: &Event, out: &mut Decision) {
    if event.segment.flags & (Flags::ACK | Flags::RST) == Flags::ACK {
        out.again = Again::Reset;
    }
    out.discard(Reason::NoConnection);
}
