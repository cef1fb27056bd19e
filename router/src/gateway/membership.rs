//! Who is in a connection, who leads it, and how the members are told.

use super::decision::{Decision, Event};
use super::differences;
use super::flow::{Flow, Phase};
use crate::wire::{Block, Body, Facts, Flags, NoteKind, Tag};
use crate::{MAX_MEMBERS, Reason, Set};

/// The least congestion window that a follower is likely to have, which is BBR's.
const FOLLOWER_SEGMENTS: u32 = 4;

impl Flow {
    /// The member in `seat`, if there is one.
    pub(super) fn slots_in(&self, seat: u8) -> Set {
        self.members & self.seating.slots(Set::only(seat))
    }

    /// The members whose bytes go to the client.
    pub(super) fn open(&self, event: &Event) -> Set {
        if event.is_open_race() {
            self.members
        } else if self.comparison.is_vacant {
            Set::NONE
        } else {
            Set::only(self.lead)
        }
    }

    /// Drops members for good, unless that would leave none.
    #[inline(never)]
    pub(super) fn evict(&mut self, slots: Set, cause: Reason, out: &mut Decision) {
        let slots = slots & self.members;
        if slots.is_empty() || slots == self.members {
            return;
        }
        self.members -= slots;
        self.owed |= slots;
        self.unsynced = self.members;
        // What the evicted had is no measure for those who remain.
        self.best_ack = self.member(self.members.first()).ack;
        self.holding &= self.idling;
        (out.evicted, out.evicted_seating) = (out.evicted | slots, self.seating);
        out.culprits |= differences::culprits(slots, cause);
        out.causes.put(slots, cause);
    }

    /// Keeps why the members that this packet has evicted left, and how far they had been equal.
    #[inline(never)]
    pub(super) fn note_departures(&mut self, out: &mut Decision) {
        for slot in 0..MAX_MEMBERS as u8 {
            if out.evicted.has(slot) {
                self.member_mut(slot).left_for = out.causes.of(slot);
                out.equal_bytes[usize::from(slot & 7)] = self.equal_bytes(slot);
            }
        }
    }

    /// Acts on the hosts' health: evicts the dead and the removed, and replaces a suspect lead.
    #[inline(always)]
    pub(super) fn review(&mut self, event: &Event, out: &mut Decision) {
        if self.comparison.is_on && !event.compares {
            self.stop_comparing();
        }
        let trusted = self.members & self.seating.slots(event.health.fresh - event.health.leaving);
        if trusted != self.members || !trusted.has(self.lead) {
            self.replace_untrusted(trusted, event, out);
        }
    }

    #[inline(never)]
    fn replace_untrusted(&mut self, trusted: Set, event: &Event, out: &mut Decision) {
        let health = &event.health;
        self.evict(self.members - self.seating.slots(health.alive), Reason::EvictedSilent, out);
        if !health.leaving.is_empty() && self.has_replacement(trusted) {
            self.evict(self.seating.slots(health.leaving), Reason::EvictedRemoved, out);
        }
        let fresh = self.members & self.seating.slots(health.fresh);
        let is_lost = !self.members.has(self.lead);
        if is_lost || (!self.is_compared() && !fresh.is_empty() && self.is_lead_suspect(fresh, event)) {
            let slot = self.furthest(if fresh.is_empty() { self.members } else { fresh });
            self.promote(slot, event, out);
        }
    }

    /// A hung server has fresh heartbeats too, so a member must have kept up to count as a replacement.
    #[inline(never)]
    fn has_replacement(&self, trusted: Set) -> bool {
        let ready = trusted - self.finished - self.ending_before(self.client.ack);
        // In a download the witness moves on before any report of it arrives.
        let is_ahead = !ready.is_empty() && self.member(ready.first()).verified.after(self.client.ack);
        is_ahead || ready.meets(self.level())
    }

    /// A lead that is sending is alive, however late its heartbeats.
    #[inline(always)]
    pub(super) fn is_lead_suspect(&self, fresh: Set, event: &Event) -> bool {
        !fresh.has(self.lead) && event.now.since(self.forwarded_at) >= event.suspect_ms
    }

    /// The candidate with the most output; the lowest slot among equals.
    #[inline(never)]
    pub(super) fn furthest(&self, candidates: Set) -> u8 {
        if self.phase == Phase::Handshake {
            return candidates.first();
        }
        (candidates - self.ending_before(self.furthest_output(candidates))).first()
    }

    /// Where output is compared, the member only stands in until one has been shown fit to lead.
    #[inline(never)]
    fn promote(&mut self, slot: u8, event: &Event, out: &mut Decision) {
        self.lead = slot;
        if self.is_compared() {
            self.comparison.is_vacant = true;
            self.comparison.progress_at = event.now;
        } else if !event.is_open_race() {
            self.comparison.lead = Set::only(slot);
            self.unsynced.put(slot, true);
            out.promoted = true;
        }
    }

    /// Promotes a follower that has the bytes which the client is waiting for, while the lead, free to send,
    /// does not. That is how a hung server looks: its kernel still answers.
    #[inline(never)]
    pub(super) fn overtakes_lead(&mut self, event: &Event, slot: u8, out: &mut Decision) -> bool {
        let fresh = self.seating.slots(event.health.fresh);
        // A lead with bytes in flight resends them, unless it has lost its socket and the news of that was lost too.
        let is_resending = self.member(self.lead).sent.after(self.client.ack)
            && event.now.since(self.forwarded_at) < event.stall_ms;
        let overtakes =
            !is_resending && self.passed_window != 0 && (fresh.has(slot) || !fresh.has(self.lead));
        if overtakes && self.is_compared() {
            out.overtaker = Set::only(slot) - self.discredited();
        } else if overtakes {
            self.promote(slot, event, out);
        }
        overtakes
    }

    /// The members whose departing from the lead says nothing against it, unless it has left input unread.
    #[inline(always)]
    pub(super) fn discredited(&self) -> Set {
        if (self.backlogged | self.finished).has(self.lead) { Set::NONE } else { self.comparison.tainted }
    }

    /// Recovers the lead's bytes in flight, which a takeover has probably lost, without waiting for its timer. A
    /// follower that is promoted sends them as soon as its window opens.
    #[inline(never)]
    pub(super) fn relieve_lead(&mut self, event: &Event, out: &mut Decision) {
        let is_waiting = !event.is_open_race() && self.member(self.lead).sent.after(self.client.ack);
        if self.is_compared() {
            // A follower must first write all of them, within its own congestion window.
            let is_large =
                self.told.sent.beyond(self.client.ack) > FOLLOWER_SEGMENTS * u32::from(self.agreed.mss);
            let is_leading = !self.comparison.is_vacant && !self.comparison.is_unwitnessed;
            self.comparison.wants_resend = is_large && self.agreed.sack && is_leading;
            self.comparison.wants_relief = is_waiting && !self.comparison.wants_resend;
            return;
        }
        let behind = self.ending_before(self.client.ack);
        let ready = (self.members & self.seating.slots(event.health.fresh))
            - behind
            - self.finished
            - Set::only(self.lead);
        if is_waiting && !ready.is_empty() {
            self.promote(ready.first(), event, out);
        }
    }

    /// Adds the lead's last segments to the client's first ACK after a takeover, so that the lead takes all before them
    /// as lost. A receiver may take a SACK back (RFC 2018 section 8), so the lead keeps them, and resends them last.
    ///
    /// An older ACK would not do: Linux undoes a recovery that resends what the client has, and waits for its timer.
    #[inline(never)]
    pub(super) fn provoke_resend(&mut self, event: &Event, out: &mut Decision) {
        self.comparison.wants_resend = false;
        let (mss, end) = (u32::from(self.agreed.mss), self.told.sent);
        let start = (end - 2 * mss).later(self.client.ack + mss);
        if event.segment.len == 0 && event.segment.sack.count == 0 && start.before(end) {
            out.segment.sack.push(Block { start, end });
            out.body = Body::Replaced;
        } else {
            self.comparison.wants_relief = event.segment.sack.count == 0;
        }
    }

    /// Whether the lead has finished and others have yet to.
    pub(super) fn is_closing_lead(&self) -> bool {
        self.finished.has(self.lead) && !self.finished.covers(self.members)
    }

    /// The client's window, less whatever keeps the slowest member within reach.
    #[inline(always)]
    pub(super) fn window_to_pass(&self, event: &Event) -> u16 {
        let excess = self.lag_bytes().saturating_sub(event.max_lag_bytes) >> self.client.shift();
        u32::from(self.client.window).saturating_sub(excess) as u16
    }

    /// Copies the segment to the members, and to those who have yet to hear that they were evicted.
    pub(super) fn fan_out(&mut self, event: &Event, out: &mut Decision, reason: Reason) {
        self.send_view(self.members, event, out, reason);
    }

    #[inline(always)]
    fn send_view(&mut self, targets: Set, event: &Event, out: &mut Decision, reason: Reason) {
        // A SYN carries no eviction: its receiver would take it for a new offer.
        let owed = if out.segment.has(Flags::SYN) { Set::NONE } else { core::mem::take(&mut self.owed) };
        out.open = self.open(event);
        out.send_to_replicas(targets | owed, self.seating, Tag::view(self.members, self.term), reason);
    }

    /// Sends the view and the client's position, in place of a segment from the client.
    #[inline(never)]
    pub(super) fn notify(&mut self, event: &Event, out: &mut Decision) {
        let (targets, window) = (out.to_notify, self.window_to_pass(event));
        let open = self.open(event);
        if targets.covers(open) {
            self.passed_window = window;
        }
        if targets.covers(self.members - open - self.finished) {
            self.closing = self.is_closing_lead();
        }
        self.noticed_at = event.now;
        out.build(Flags::PSH, self.client.next, self.client.ack);
        out.segment.window = window;
        out.segment.stamp(self.agreed.timestamps, self.client.timestamp, self.told.timestamp);
        let note = &mut out.segment.note;
        (note.kind, note.isn, note.term) = (NoteKind::Notice, self.isn, self.term);
        note.position = self.member(self.lead).sent;
        note.facts.set(Facts::CLOSING, self.is_closing_lead());
        note.facts.set(Facts::ASKING, out.has_news || targets.meets(self.unsynced) || out.is_inquiry);
        self.testify(event, &mut out.segment.evidence);
        self.send_view(targets, event, out, Reason::Notice);
    }

    /// Ends the connection with a RST to the client. Members hear of it when they next speak.
    #[inline(never)]
    pub(super) fn abort(&mut self, out: &mut Decision) {
        self.phase = Phase::Aborted;
        out.reset_client(self.client.hop, self.next_seq(), self.told.ack);
    }
}
