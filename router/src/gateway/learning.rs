//! Rebuilds a connection from its replicas: after a takeover, a failback, or an expiry.
//!
//! Every replica is asked. The members are those that all members' views include, since a view only shrinks
//! and an eviction has no effect on the client until every survivor has it. They then confirm a new term,
//! which makes the previous gateway's record visibly stale. Nothing reaches the client before that.

use super::decision::{Decision, Event, Stage};
use super::flow::{Flow, Member, Phase, Seating};
use crate::wire::{Claims, Facts, Flags, NoteKind, Segment, Tag};
use crate::{HORIZON_BYTES, Reason, Seq, Set, lineup};

/// The least time between queries that replicas' own packets cause.
const QUERY_GAP_MS: u32 = 5;

/// A live replica is given up on only after this many queries, however long they took.
const MIN_QUERIES: u8 = 4;

/// Added to timestamps when a member cannot be asked how far its own had got.
const TIMESTAMP_LEAP_MS: u32 = 1000;

impl Flow {
    /// Forwards a client's segment as a query. Replicas check it for themselves, so no data is lost.
    #[inline(never)]
    pub(super) fn on_client_while_learning(&mut self, event: &Event, out: &mut Decision) {
        let abandoned = !self.proven && event.now.since(self.active_at) > event.stall_ms;
        let is_beyond_handshake =
            !self.proven && !self.reported.is_empty() && event.segment.ack != self.isn + 1;
        if self.phase != Phase::Learning || abandoned || is_beyond_handshake {
            self.restart(Phase::Learning, event);
        }
        if self.reported.is_empty() {
            (self.client.hop, self.client.ack, self.client.next) =
                (event.from, event.segment.ack, event.segment.end());
            self.asked = !event.segment.has(Flags::RST);
        }
        (self.active_at, self.noticed_at, self.queries) =
            (event.now, event.now, self.queries.saturating_add(1));
        out.send_to_replicas(event.health.known, Seating::DIRECT, Tag::QUERY, Reason::Query);
    }

    /// Drops this gateway's record, which a replica's segment has shown to be missing or stale.
    pub(super) fn learn_afresh(&mut self, event: &Event, out: &mut Decision) {
        self.restart(Phase::Learning, event);
        out.stage = Stage::Learn;
    }

    #[inline(never)]
    pub(super) fn learn(&mut self, event: &Event, out: &mut Decision) {
        let note = &event.segment.note;
        (self.active_at, out.stage) = (event.now, Stage::Done);
        match note.kind {
            // It had no room for its evidence, and is asked.
            NoteKind::Report if lacks_evidence(&event.segment) => {}
            // It is still in the handshake, and would never accept the client's segment.
            NoteKind::Report
                if self.is_only_asked() && !note.says(Facts::PROVEN) && note.isn + 1 != self.client.ack =>
            {
                self.answered_seats.put(event.seat, true);
            }
            NoteKind::Report => {
                self.answered_seats.put(event.seat, true);
                if !self.take_report(event, out) && note.says(Facts::PROVEN) {
                    return out.dismiss(event, note.isn, note.term);
                }
            }
            NoteKind::Gone => {
                self.answered_seats.put(event.seat, true);
                // One that has left the connection still knows who had been evicted by then.
                let is_current = note.isn == self.isn && lineup(note.term) >= lineup(self.term);
                if self.proven && !note.says(Facts::UNKNOWN) && is_current {
                    self.members &= event.segment.tag.members();
                }
            }
            _ => {}
        }
        let overdue = self.queries >= MIN_QUERIES && event.now.since(self.phase_at) > event.stall_ms;
        let everyone_answered = self.answered_seats.covers(event.health.alive);
        if self.proven && (self.reported.covers(self.members) || everyone_answered || overdue) {
            if self.members.meets(self.reported) {
                return self.adopt(event, out);
            }
            // Only the evicted are left.
            (self.phase, self.members, out.to_notify) = (Phase::Aborted, Set::NONE, self.reported);
            return;
        }
        if self.is_only_asked() && self.answered_seats.covers(event.health.awaited) {
            // Learning is over: no replica has the connection.
            out.reset_client(self.client.hop, self.client.ack, self.client.next);
            return self.restart(Phase::Blank, event);
        }
        if event.segment.has(Flags::SYN) && !self.proven && everyone_answered {
            // The client may have the SYN-ACK, and be waiting for the server to speak. If so, it answers this.
            out.build(Flags::ACK, event.segment.seq, event.segment.ack);
            return out.send_to_client(self.client.hop, Reason::Acknowledged);
        }
        self.query_missing(event, out);
    }

    /// Whether all that is known is a client's segment, which waits for an answer.
    #[inline(always)]
    fn is_only_asked(&self) -> bool {
        self.asked && self.reported.is_empty()
    }

    /// Adds a report to the record. `false` means that it is about an older connection on the same ports,
    /// or from a replica that has missed a join.
    #[inline(never)]
    fn take_report(&mut self, event: &Event, out: &mut Decision) -> bool {
        let (report, note) = (&event.segment, &event.segment.note);
        let (slot, proven) = (report.tag.slot(), note.says(Facts::PROVEN));
        let heard_at = event.now.minus(note.idle_ms);
        let is_other = !self.reported.is_empty() && note.isn != self.isn;
        if is_other && (!proven || (self.proven && self.client.heard_at.since(heard_at) > 0)) {
            return false;
        }
        if !is_other && lineup(note.term) < lineup(self.term) {
            return false;
        }
        let is_other = is_other || (!self.reported.is_empty() && lineup(note.term) > lineup(self.term));
        // Answers from before this handshake was over may be stale, so those replicas are asked again.
        if is_other || (proven && !self.proven && self.answered_seats != Set::only(event.seat)) {
            self.restart(Phase::Learning, event);
            self.answered_seats.put(event.seat, true);
        }
        if self.reported.is_empty() {
            self.take_first_report(event);
        }
        if self.reported.has(slot) && self.seating.seat(slot) != event.seat {
            return false;
        }
        self.seating.assign(slot, event.seat);
        if !self.members.has(slot) {
            self.owed.put(slot, true);
            return true;
        }
        self.members &= report.tag.members();
        if !self.reported.has(slot) {
            self.reported.put(slot, true);
            let is_young = !note.position.before(note.isn) && note.position.beyond(note.isn) < HORIZON_BYTES;
            let verified = if is_young { note.isn + 1 } else { note.position - HORIZON_BYTES };
            *self.member_mut(slot) = Member::new(report.ack, report.ack, report.seq, verified);
        }
        self.proven |= proven;
        self.term = self.term.max(note.term);
        self.agreed.timestamps &= report.timestamped;
        self.agreed.sack &= note.says(Facts::SACK);
        if heard_at.since(self.client.heard_at) > 0 {
            self.client.heard_at = heard_at;
        }
        if report.tag.is_open() {
            self.lead = slot;
        }
        self.learn_evidence(event);
        self.record(event, &mut out.progress);
        true
    }

    /// Sets everything that later reports only advance.
    #[inline(never)]
    fn take_first_report(&mut self, event: &Event) {
        let (report, note) = (&event.segment, &event.segment.note);
        (self.isn, self.lead) = (note.isn, report.tag.slot());
        self.members = report.tag.members();
        (self.shown, self.slowest, self.best_ack) = (report.seq, report.seq, report.ack);
        self.told.timestamp = report.ts_value;
        let client = &mut self.client;
        (client.ack, client.window, client.scale) = (note.position, note.client_window, note.client_scale);
        (client.next, client.timestamp) = (report.ack, report.ts_echo);
        client.heard_at = event.now.minus(note.idle_ms);
    }

    /// Asks the replicas that have not answered.
    #[inline(never)]
    fn query_missing(&mut self, event: &Event, out: &mut Decision) {
        let missing = event.health.known - self.answered_seats;
        if missing.is_empty() || (self.queries != 0 && event.now.since(self.noticed_at) < QUERY_GAP_MS) {
            let is_note = event.segment.note.kind != NoteKind::None;
            return out.discard(if is_note { Reason::Noted } else { Reason::Learning });
        }
        (self.noticed_at, self.queries) = (event.now, self.queries.saturating_add(1));
        out.build(Flags::PSH, Seq(0), Seq(0));
        out.segment.note.kind = NoteKind::Notice;
        out.send_to_replicas(missing, Seating::DIRECT, Tag::QUERY, Reason::Query);
    }

    /// Proposes a new term to the members that have reported.
    #[inline(never)]
    fn adopt(&mut self, event: &Event, out: &mut Decision) {
        let lost = self.members - self.reported;
        // A member that an earlier gateway evicted may also have sent bytes that no survivor has heard of.
        let is_whole = lost.is_empty() && self.members.len() >= event.health.listed.len();
        self.unseen_bytes = if is_whole { self.client.window_bytes() + 1 } else { HORIZON_BYTES };
        // A replica catches up only to within a tick of what the client has been told.
        self.told.timestamp = self.told.timestamp + if lost.is_empty() { 1 } else { TIMESTAMP_LEAP_MS };
        self.finished_at = event.now;
        self.evict(lost, Reason::EvictedSilent, out);
        self.adopt_comparison(event);
        self.owed = (self.owed | self.reported) - self.members - lost;
        (self.phase, self.phase_at, self.judged_at) = (Phase::Adopting, event.now, event.now);
        (self.term, self.unsynced) = (self.term.wrapping_add(1), self.members);
        out.stage = Stage::Announce;
    }

    /// Starts to speak for the members, who have all confirmed the term.
    #[inline(never)]
    pub(super) fn finish_adoption(&mut self, event: &Event, out: &mut Decision) {
        (self.phase, out.adopted) = (Phase::Established, true);
        self.speak_for_members(out);
        self.comparison.progress_at = event.now;
        self.relieve_lead(event, out);
    }

    /// Takes it that the client has been told where the members stand.
    #[inline(always)]
    pub(super) fn speak_for_members(&mut self, out: &Decision) {
        (self.told.syn, self.told.ack, self.told.edge) = (true, out.consensus.ack, out.consensus.edge);
        let sent = self.member(self.lead).sent;
        self.told.sent =
            if self.comparison.is_on { sent.earlier(self.comparison.witness.position) } else { sent };
    }
}

/// Whether a segment is from a replica that digests its output, and does not say how that stands.
#[inline(always)]
pub(super) fn lacks_evidence(segment: &Segment) -> bool {
    segment.tag.is_digesting() && !segment.evidence.says(Claims::PRESENT)
}
