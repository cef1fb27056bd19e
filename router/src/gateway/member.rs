//! Segments and reports from replicas: recorded, and made into whatever the connection needs most.

use super::Output;
use super::decision::{Decision, Event, Progress, Stage};
use super::flow::{Flow, Phase};
use super::learning::lacks_evidence;
use crate::wire::{Facts, Flags, NoteKind};
use crate::{Reason, Set, lineup};

/// The least time between notices to a member that has not echoed the view.
const RENOTICE_MS: u32 = 10;

/// Members' retransmissions of the same bytes count as one when they are this close.
const SAME_RESEND_MS: u32 = 50;

/// A client that is silent for this long while bytes are resent may have lost its router.
const DETOUR_AFTER_MS: u32 = 150;

impl Flow {
    #[inline(never)]
    pub(super) fn on_replica(&mut self, event: &Event, out: &mut Decision) {
        if event.segment.has(Flags::SYN) {
            self.on_syn_ack(event, out);
        } else {
            self.sort(event, out);
        }
        if out.stage == Stage::Learn {
            self.learn(event, out);
        }
        if out.stage == Stage::Record {
            self.on_member(event, out);
        }
        if out.stage != Stage::Done {
            self.review(event, out);
            self.find_consensus(out);
        }
        if matches!(out.stage, Stage::Announce | Stage::Respond) {
            self.find_lead(event, out);
        }
        match out.stage {
            Stage::AnswerSyn => self.answer_syn(event, out),
            Stage::Announce => out.to_notify = self.members,
            Stage::Respond => self.respond(event, out),
            Stage::Done | Stage::Learn | Stage::Record => {}
        }
        if !out.to_notify.is_empty() {
            self.notify(event, out);
        }
    }

    /// Completes an adoption, and settles whose bytes go to the client and whether they have ended.
    #[inline(never)]
    fn find_lead(&mut self, event: &Event, out: &mut Decision) {
        if self.phase == Phase::Adopting && self.unsynced.is_empty() {
            self.finish_adoption(event, out);
        }
        if self.phase != Phase::Established || !self.comparison.is_on {
            return;
        }
        self.succeed(event, out);
        if out.is_hopeless {
            out.stage = Stage::Done;
            return self.give_up(out);
        }
        self.comparison.holds_fin = self.finished.covers(self.members)
            && !self.told.fin
            && (self.comparison.is_vacant
                || self.furthest_output(self.members) != self.member(self.lead).sent);
    }

    /// Decides whether a segment is a member's, and whether this record is current.
    #[inline(always)]
    fn sort(&mut self, event: &Event, out: &mut Decision) {
        let (segment, note) = (&event.segment, &event.segment.note);
        match self.phase {
            Phase::Blank if note.kind == NoteKind::Gone => return out.discard(Reason::NoConnection),
            Phase::Blank => return self.learn_afresh(event, out),
            // Another gateway may have had the connection since, and evicted the very replica that now answers.
            Phase::Adopting if event.now.since(self.active_at) > event.evict_ms => {
                return self.learn_afresh(event, out);
            }
            Phase::Learning => return out.proceed(Stage::Learn),
            Phase::Handshake => return self.on_replica_in_handshake(event, out),
            Phase::Adopting | Phase::Established | Phase::Aborted => {}
        }
        let is_note = note.kind != NoteKind::None;
        let is_ours = !is_note || (note.isn == self.isn && !note.says(Facts::UNKNOWN));
        let is_newer = if is_ours {
            note.term > self.term || self.is_contradicted(event)
        } else {
            note.says(Facts::PROVEN)
        };
        let slot = segment.tag.slot();
        // Views only shrink between joins, so a socket that is gone is gone whoever has had the connection since.
        let is_loss =
            note.kind == NoteKind::Gone && self.comparison.is_on && lineup(note.term) == lineup(self.term);
        if is_ours && is_loss {
            self.on_socket_lost(event, is_ours, out);
        } else if is_newer && is_ours && self.is_contested(event) {
            out.discard(Reason::Learning);
        } else if is_newer {
            self.learn_afresh(event, out);
        } else if note.kind == NoteKind::Gone || !is_ours {
            self.on_socket_lost(event, is_ours, out);
        } else if self.phase == Phase::Aborted
            || !self.members.has(slot)
            || self.seating.seat(slot) != event.seat
        {
            out.dismiss(event, self.isn, self.term);
        } else if !segment.tag.is_of(self.term) || (is_note && note.term != self.term) {
            // If it is the one with the later term, it ignores the notice and reports so.
            out.to_notify = Set::only(slot);
        } else {
            out.stage = Stage::Record;
        }
    }

    /// Whether another gateway has taken the connection just after this one did. If each learned it again from the
    /// answers to its own notices, neither would ever stop. The one that gets the traffic does not need those.
    #[inline(always)]
    fn is_contested(&self, event: &Event) -> bool {
        let is_the_stacks = event.segment.note.says(Facts::BARE_ACK | Facts::ANNOUNCES);
        self.comparison.is_on && !is_the_stacks && event.now.since(self.phase_at) < event.suspect_ms
    }

    /// A RST from one member is a crash. From the last, it ends the connection.
    #[inline(never)]
    fn on_socket_lost(&mut self, event: &Event, is_ours: bool, out: &mut Decision) {
        let sender = self.slots_in(event.seat);
        let is_over = self.phase == Phase::Aborted || self.is_closed();
        if sender.is_empty() || is_over || event.segment.note.says(Facts::REFUSED) {
            out.discard(Reason::NoConnection);
        } else if self.members != sender {
            self.evict(sender, Reason::EvictedReset, out);
            self.owed -= sender;
            out.stage = Stage::Announce;
        } else if is_ours && self.phase == Phase::Established {
            self.abort(out);
        } else if is_ours && self.comparison.is_on {
            self.find_consensus(out);
            self.speak_for_members(out);
            self.abort(out);
        } else {
            self.learn_afresh(event, out);
        }
    }

    #[inline(always)]
    fn on_member(&mut self, event: &Event, out: &mut Decision) {
        let tag = event.segment.tag;
        self.active_at = event.now;
        self.is_doubted = false;
        self.take_evidence(event, out);
        if event.segment.note.says(Facts::ANNOUNCES) && self.phase == Phase::Established {
            // The bytes that follow have the rest of the news.
            out.discard(Reason::Noted);
            out.to_notify = if out.has_checkpoint { self.members - Set::only(self.lead) } else { Set::NONE };
            out.stage = Stage::Done;
            return;
        }
        if !tag.members().covers(self.members) {
            self.evict(self.members - tag.members(), Reason::EvictedElsewhere, out);
        }
        let is_complete = !self.awaits_evidence() || !lacks_evidence(&event.segment);
        if is_complete && tag.members() == self.members && tag.is_open() == self.open(event).has(tag.slot()) {
            self.unsynced.put(tag.slot(), false);
        }
        self.record(event, &mut out.progress);
        self.judge(event, out);
        self.look_for_overtaking(event, out);
        out.stage = Stage::Respond;
    }

    /// A follower that digests its output only reports that it has more than the lead.
    #[inline(never)]
    fn look_for_overtaking(&mut self, event: &Event, out: &mut Decision) {
        let (segment, slot) = (&event.segment, event.segment.tag.slot());
        let is_pressing = segment.len != 0 || segment.note.says(Facts::ASKING);
        let is_follower = slot != self.lead && self.members.has(slot) && self.phase == Phase::Established;
        let is_judged_here = self.comparison.is_on || (segment.tag.is_digesting() && !event.is_open_race());
        if is_follower && is_judged_here && is_pressing && segment.data_end().after(self.client.ack) {
            self.overtakes_lead(event, slot, out);
        }
    }

    /// Only one segment can come of the packet. Bytes go first, then notices, whose answers bring the next turn.
    #[inline(always)]
    fn respond(&mut self, event: &Event, out: &mut Decision) {
        if !self.members.has(event.segment.tag.slot()) {
            out.to_notify = self.members;
            return;
        }
        if self.phase == Phase::Established {
            if self.finished.covers(self.members) && self.member(self.lead).sent.before(self.delivered()) {
                // The client has bytes from a lost member, beyond the end of all that is left.
                return self.abort(out);
            }
            if event.segment.len != 0 && self.should_forward(event, out) {
                return self.forward(event, out);
            }
            out.has_news = self.has_news(event, out);
        }
        out.to_notify = self.in_need_of_notice(event, out);
        if out.has_news && out.to_notify.is_empty() {
            self.tell_client(event, out);
        } else if out.is_unannounced {
            out.discard(Reason::Unannounced);
        } else {
            out.discard(if event.segment.len == 0 { Reason::Noted } else { Reason::Duplicate });
        }
    }

    /// Takes in what a member's segment or report says of its position.
    #[inline(always)]
    pub(super) fn record(&mut self, event: &Event, progress: &mut Progress) {
        let (segment, note, slot) = (&event.segment, &event.segment.note, event.segment.tag.slot());
        let edge = segment.ack + (u32::from(segment.window) << self.window_shift());
        let member = self.member_mut(slot);
        progress.resent = segment.seq.before(member.sent);
        let is_current = !segment.ack.before(member.ack);
        if is_current && note.says(Facts::BARE_ACK) {
            member.sack = segment.sack;
        }
        progress.last_ack = member.ack;
        let acknowledged = member.ack.advance(segment.ack);
        progress.received = acknowledged | member.edge.advance(edge);
        progress.written = member.sent.advance(segment.data_end());
        if progress.received | progress.written {
            self.credit_progress(event, progress);
        }
        self.shown.advance(segment.data_end());
        self.best_ack.advance(segment.ack);
        if segment.timestamped {
            self.told.timestamp.advance(segment.ts_value);
            self.client.timestamp = segment.ts_echo;
        }
        if is_current {
            self.congested.put(slot, segment.has(Flags::ECE) || note.says(Facts::CONGESTED));
        }
        if acknowledged {
            self.starving.put(slot, false);
        }
        if segment.has(Flags::FIN) {
            self.finished.put(slot, true);
        }
        if note.kind == NoteKind::Report {
            self.record_note(event, slot);
        }
    }

    #[inline(always)]
    fn record_note(&mut self, event: &Event, slot: u8) {
        let (note, this) = (&event.segment.note, Set::only(slot));
        if note.says(Facts::FINISHED) {
            self.finished |= this;
        }
        if note.says(Facts::SERVER_GONE) {
            self.orphaned |= this;
        }
        if note.says(Facts::DRAINED | Facts::BACKLOGGED) {
            self.starving.put(slot, note.says(Facts::DRAINED));
            self.backlogged.put(slot, note.says(Facts::BACKLOGGED));
        }
        // A replica may know more of the client than a gateway that has only just taken over.
        if self.client.ack.advance(note.position) {
            self.client.window = note.client_window;
        }
        self.client.next.advance(event.segment.ack);
        self.client.finished |= note.says(Facts::CLIENT_FINISHED);
    }

    /// Whether the client needs this member's payload.
    #[inline(always)]
    fn should_forward(&mut self, event: &Event, out: &mut Decision) -> bool {
        let (segment, slot) = (&event.segment, event.segment.tag.slot());
        if !segment.data_end().after(self.client.ack) {
            return false;
        }
        let is_awaited = !segment.seq.after(self.client.ack);
        let is_new = segment.data_end().after(self.told.sent);
        if self.comparison.is_on && !self.is_proven(event, out) {
            return false;
        }
        let is_race = event.output == Output::Race && (self.comparison.is_on || !event.compares);
        let wanted = if is_race {
            let just_resent = segment.seq == self.resent.seq
                && slot != self.resent.slot
                && event.now.since(self.resent.at) < SAME_RESEND_MS;
            is_new || (!just_resent && (out.progress.resent || (is_awaited && self.client.has_gap)))
        } else {
            slot == self.lead
                || self.comparison.is_on
                || (is_awaited && self.overtakes_lead(event, slot, out))
        };
        if wanted && !is_new {
            let silent = event.now.since(self.client.heard_at) > DETOUR_AFTER_MS;
            self.resent.by_route = silent && !self.resent.by_route;
            (self.resent.seq, self.resent.at, self.resent.slot) = (segment.seq, event.now, slot);
            out.by_route = self.resent.by_route;
        }
        wanted
    }

    /// The members that lack something which the gateway knows.
    #[inline(never)]
    fn in_need_of_notice(&self, event: &Event, out: &mut Decision) -> Set {
        let (segment, note) = (&event.segment, &event.segment.note);
        if !out.evicted.is_empty() || out.promoted || out.has_view {
            return self.members;
        }
        let is_rested = event.now.since(self.noticed_at) >= RENOTICE_MS;
        let mut needy = if is_rested { self.unsynced } else { Set::NONE };
        if out.has_checkpoint {
            needy |= self.members - Set::only(self.lead);
        }
        let open = self.open(event);
        if self.is_closing_lead() != self.closing {
            needy |= self.members - open - self.finished;
        }
        if note.says(Facts::ASKING) {
            let inquired = self.members_to_ask(event, is_rested);
            out.is_inquiry = !inquired.is_empty();
            needy |= inquired;
        }
        // The window was cut for a slow member, which has now caught up enough to be worth a notice.
        let window = self.window_to_pass(event);
        let gain = u32::from(window.saturating_sub(self.passed_window)) << self.client.shift();
        if gain > u32::from(u16::MAX) || (gain != 0 && window == self.client.window) {
            needy |= open;
        }
        let missed_ack = if note.kind == NoteKind::Report {
            note.says(Facts::ASKING) && (note.position != self.client.ack || note.client_window < window)
        } else {
            out.progress.resent && segment.seq.before(self.client.ack)
        };
        // A late packet from before a promotion in the same term closes the new lead's window again.
        let is_shut_out = open.has(segment.tag.slot()) && !segment.tag.is_open();
        if missed_ack || is_shut_out || self.is_out_of_date(event) {
            needy.put(segment.tag.slot(), true);
        }
        needy
    }

    /// The members to ask whether they are reading, now that another is waiting.
    #[inline(never)]
    fn members_to_ask(&self, event: &Event, is_rested: bool) -> Set {
        let slot = event.segment.tag.slot();
        if event.segment.note.says(Facts::FINISHED) {
            self.members - self.finished
        } else if is_rested && self.member(slot).is_full(self.agreed.mss) {
            self.members - Set::only(slot)
        } else if is_rested && (self.comparison.tainted.has(slot) || self.has_lead_stopped_resending(event)) {
            Set::only(self.lead)
        } else {
            Set::NONE
        }
    }

    /// Whether the lead may have lost its socket, and the news of that too. It says so again only if it is asked.
    #[inline(always)]
    fn has_lead_stopped_resending(&self, event: &Event) -> bool {
        self.comparison.is_on
            && event.segment.tag.slot() != self.lead
            && event.now.since(self.forwarded_at) > event.stall_ms
            && self.member(self.lead).sent.after(self.client.ack)
            && !self.comparison.is_vacant
    }
}
