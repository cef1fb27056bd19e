//! The passive signs of failure: a lone FIN, and holding a connection back.
//!
//! Being behind is no offence in itself. A live member is evicted only when the connection is waiting for it,
//! another member shows that it need not be, and it makes no progress at all.

use super::decision::{Decision, Elapsed, Event, Progress};
use super::flow::{Flow, Member};
use crate::{HORIZON_BYTES, MAX_MEMBERS, Reason, Seq, Set, is_window_closed};

/// A member this far behind is evicted at once, well before sequence numbers become ambiguous.
const HOPELESS_LAG_BYTES: u32 = 1 << 30;

/// Members that only fail to close get this many stall limits in all. A late close costs less than a cut stream.
const CLOSING_PATIENCE: u32 = 3;

impl Flow {
    #[inline(never)]
    pub(super) fn judge(&mut self, event: &Event, out: &mut Decision) {
        // One long gap proves little, as the client may have been away. It takes several chances missed.
        out.elapsed = Elapsed {
            ms: event.now.since(self.judged_at).min(event.stall_ms / 2),
            with_client_ms: self.client.heard_at.since(self.judged_heard_at).min(event.stall_ms / 2),
        };
        (self.judged_at, self.judged_heard_at) = (event.now, self.client.heard_at);
        if self.members == Set::only(self.lead) {
            (self.yielding, self.slowest) = (Set::NONE, self.member(self.lead).sent);
            return;
        }
        (self.yielding, self.overdue, self.slowest) = (Set::NONE, Set::NONE, self.shown);
        if self.finished.meets(self.members) {
            self.yielding = self.judge_fins(event, out);
        } else {
            self.finished_at = event.now;
        }
        let fresh = self.seating.slots(event.health.fresh);
        for slot in 0..MAX_MEMBERS as u8 {
            if self.members.has(slot) {
                self.time_stall(event, slot, fresh, &out.elapsed);
            }
        }
        let overdue = self.overdue;
        if !overdue.is_empty() {
            self.evict_overdue(overdue, out);
        }
    }

    /// Restarts the time limits that a member's progress bears on.
    ///
    /// A kernel acknowledges whatever a client keeps sending, so that alone excuses no missing output.
    #[inline(never)]
    pub(super) fn credit_progress(&mut self, event: &Event, progress: &Progress) {
        let slot = event.segment.tag.slot();
        let Member { ack, sent, .. } = *self.member(slot);
        let (has_new_input, input_end) = (ack != progress.last_ack, self.comparison.input_end);
        let is_catching_up = if has_new_input {
            progress.last_ack.before(input_end)
        } else {
            // Its window has opened, and the input that the lead had may still be in its buffer.
            ack.beyond(input_end) < HORIZON_BYTES
        };
        if progress.written || is_catching_up || !self.comparison.is_vacant {
            self.comparison.progress_at = event.now;
        }
        let owes_output = self.is_compared()
            && !(self.comparison.undigested | self.comparison.lead).has(slot)
            && sent.before(self.client.ack.earlier(self.comparison.witness.position));
        if progress.written || !owes_output || !has_new_input || ack.before(self.best_ack) {
            self.member_mut(slot).stalled_ms = 0;
            self.holding.put(slot, false);
        }
    }

    #[inline(never)]
    fn evict_overdue(&mut self, overdue: Set, out: &mut Decision) {
        // A slow lead is better than none.
        let has_successor = !(self.level() - overdue).is_empty();
        let overdue =
            if has_successor || !self.is_compared() { overdue } else { overdue - self.comparison.lead };
        self.evict(overdue & self.finished, Reason::EvictedFin, out);
        if self.is_compared() {
            // A server that has read everything, and then written less than the lead, has not hung.
            let short = self.ending_before(self.client.ack) & self.starving;
            self.evict((overdue & short) - self.finished, Reason::EvictedShort, out);
        }
        self.evict(overdue - self.finished, Reason::EvictedStalled, out);
    }

    #[inline(never)]
    fn time_stall(&mut self, event: &Event, slot: u8, fresh: Set, elapsed: &Elapsed) {
        let is_idling = self.is_idling(event, slot);
        self.idling.put(slot, is_idling);
        let is_at_fault = is_idling || (self.unsynced | self.yielding).has(slot);
        // The client repairs the first gap first, so only a member at that gap has had its chance.
        let Member { ack, edge, .. } = *self.member(slot);
        let lacks_input = ack.before(self.best_ack.earlier(edge)) && !ack.after(self.told.ack);
        let (was_holding, holds) = (self.holding.has(slot), is_at_fault || lacks_input);
        let elapsed_ms = if is_at_fault { elapsed.ms } else { elapsed.with_client_ms };
        self.holding.put(slot, holds);
        let member = self.member_mut(slot);
        member.stalled_ms = if holds && was_holding { member.stalled_ms.wrapping_add(elapsed_ms) } else { 0 };
        let (stalled_ms, sent) = (member.stalled_ms, member.sent);
        if stalled_ms >= event.stall_ms || self.client.ack.beyond(sent) > HOPELESS_LAG_BYTES {
            self.overdue.put(slot, true);
        }
        // A suspect is not waited for: it either returns or is evicted, soon.
        if fresh.has(slot) {
            self.slowest = self.slowest.earlier(sent);
        }
    }

    /// Whether the member's server fails to read or to write.
    #[inline(never)]
    fn is_idling(&self, event: &Event, slot: u8) -> bool {
        let member = self.member(slot);
        // A larger buffer has yet to fill. Timing it only then would make the client wait for each hung server in turn.
        let is_blocked =
            is_window_closed(self.told.ack, self.told.edge, self.agreed.mss) && self.backlogged.has(slot);
        // Buffers differ in size, so a closed window is a fault only while another server is out of input.
        let is_not_reading = (member.is_full(self.agreed.mss) || is_blocked)
            && self.starving.meets(self.members - Set::only(slot))
            && !self.starving.has(slot)
            && !self.client.finished;
        let slows_lead = self.client.ack.beyond(member.sent) > event.max_lag_bytes;
        is_not_reading || slows_lead || self.owes_proof(slot)
    }

    /// Whether the member has all the input, and yet could not take over where the client is.
    #[inline(always)]
    fn owes_proof(&self, slot: u8) -> bool {
        let (member, comparison) = (self.member(slot), &self.comparison);
        let is_exempt =
            (comparison.undigested | comparison.lead).has(slot) || member.ack.before(self.best_ack);
        let end = comparison.witness.position;
        // While the client lacks some bytes, a follower's own buffers may keep it from reaching the end.
        let reached = if self.client.ack.before(end) { member.sent } else { member.verified };
        comparison.is_on && !is_exempt && reached.before(self.client.ack.earlier(end))
    }

    /// Evicts members that finished while others went on. Of those that remain, gives the side that must
    /// yield if some never finish.
    #[inline(never)]
    fn judge_fins(&mut self, event: &Event, out: &mut Decision) -> Set {
        let end = self.credible_end();
        let early = self.ending_before(end) & self.finished;
        if self.is_compared() {
            out.culprits |= early - self.orphaned - self.comparison.lead;
        }
        self.evict(early, Reason::EvictedFin, out);

        let (closed, open) = (self.members & self.finished, self.members - self.finished);
        if closed.is_empty() || open.is_empty() {
            return Set::NONE;
        }
        let short = self.ending_before(end);
        if short.meets(open) {
            // They lack output, and are to blame unless the client is what they wait for.
            let free_to_send = !end.after(self.client.edge());
            return if free_to_send { self.ending_before(self.client.ack + 1) & short } else { Set::NONE };
        }
        if self.is_compared() && self.client.ack.before(end) {
            // A FIN may be queued behind bytes that have to be sent again.
            return Set::NONE;
        }
        // All at one position. Servers that still listen have closed if they are the majority, or if the others
        // have stopped reading. Anything less is a crash.
        let listening = (closed - self.orphaned - self.discredited()).len();
        if listening <= open.len() && (listening == 0 || !self.backlogged.covers(open)) {
            return closed;
        }
        let patience_ms = (CLOSING_PATIENCE - 1) * event.stall_ms;
        if event.now.since(self.finished_at) >= patience_ms { open } else { Set::NONE }
    }

    /// How far the stream is known to go. More output proves nothing until all before it has been found equal.
    #[inline(never)]
    fn credible_end(&self) -> Seq {
        if !self.is_compared() {
            return self.furthest_output(self.members);
        }
        let (credible, end) = (self.level(), self.comparison.witness.position);
        if credible.is_empty() { end } else { self.furthest_output(credible).later(end) }
    }

    #[inline(never)]
    pub(super) fn furthest_output(&self, among: Set) -> Seq {
        let mut end = self.member(among.first()).sent;
        for slot in 0..MAX_MEMBERS as u8 {
            if among.has(slot) {
                end = end.later(self.member(slot).sent);
            }
        }
        end
    }

    /// The members whose output ends before `end`.
    #[inline(never)]
    pub(super) fn ending_before(&self, end: Seq) -> Set {
        let mut short = 0;
        for slot in 0..MAX_MEMBERS as u8 {
            // The sign bit of the difference, with no branch for the verifier to follow.
            short |= (self.member(slot).sent.0.wrapping_sub(end.0) >> 31) << slot;
        }
        self.members & Set(short as u8)
    }
}
