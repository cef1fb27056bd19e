//! The passive signs of failure: a lone FIN, and holding a connection back.
//!
//! Being behind is no offence in itself. A live member is evicted only when the connection is waiting for it,
//! another member shows that it need not be, and it makes no progress at all.

use super::decision::{Decision, Elapsed, Event};
use super::flow::{Flow, Member};
use crate::{MAX_MEMBERS, Reason, Seq, Set};

/// A member this far behind is evicted at once, well before sequence numbers become ambiguous.
const HOPELESS_LAG_BYTES: u32 = 1 << 30;

/// A client does not send into a window this small, if it can help it.
const CLOSED_WINDOW_BYTES: u32 = 1024;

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
            self.evict(overdue & self.finished, Reason::EvictedFin, out);
            self.evict(overdue - self.finished, Reason::EvictedStalled, out);
        }
    }

    #[inline(never)]
    fn time_stall(&mut self, event: &Event, slot: u8, fresh: Set, elapsed: &Elapsed) {
        let is_at_fault = self.holds_back(event, slot);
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

    #[inline(always)]
    fn holds_back(&self, event: &Event, slot: u8) -> bool {
        let member = self.member(slot);
        // Buffers differ in size, so a closed window is a fault only while another server is out of input.
        let is_not_reading = member.edge.beyond(member.ack) < CLOSED_WINDOW_BYTES
            && self.starving.meets(self.members - Set::only(slot))
            && !self.starving.has(slot)
            && !self.client.finished;
        let slows_lead = self.client.ack.beyond(member.sent) > event.max_lag_bytes;
        is_not_reading || slows_lead || (self.unsynced | self.yielding).has(slot)
    }

    /// Evicts members that finished while others went on. Of those that remain, gives the side that must
    /// yield if some never finish.
    #[inline(never)]
    fn judge_fins(&mut self, event: &Event, out: &mut Decision) -> Set {
        let end = self.furthest_output(self.members);
        let early = self.ending_before(end) & self.finished;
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
        // All at one position. Servers that still listen have closed if they are the majority, or if the others
        // have stopped reading. Anything less is a crash.
        let listening = (closed - self.orphaned).len();
        if listening <= open.len() && (listening == 0 || !self.backlogged.covers(open)) {
            return closed;
        }
        let patience_ms = (CLOSING_PATIENCE - 1) * event.stall_ms;
        if event.now.since(self.finished_at) >= patience_ms { open } else { Set::NONE }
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
