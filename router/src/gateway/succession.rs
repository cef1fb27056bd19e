//! Replaces the lead of a connection that is compared.
//!
//! Only a member that is level with the witness may lead. It is named in a new term, and its window opens once every
//! member in reach has echoed that term. So a later gateway can tell whose bytes the client has been getting.

use super::decision::{Decision, Event};
use super::flow::{Flow, Phase, Seating};
use crate::wire::{Facts, Tag};
use crate::{Reason, Set};

impl Flow {
    /// Takes the next step towards a lead that works, if the present one does not.
    #[inline(never)]
    pub(super) fn succeed(&mut self, event: &Event, out: &mut Decision) {
        let was_seeking = self.comparison.is_seeking;
        let fresh = self.members & self.seating.slots(event.health.fresh);
        if !self.members.meets(self.comparison.lead) {
            self.fill_vacancy(fresh, event, out);
        } else if !self.comparison.is_vacant {
            self.second_guess(fresh, event, out);
        } else if !self.level().has(self.lead) {
            out.is_hopeless |= event.now.since(self.comparison.progress_at) > event.stall_ms;
        } else if !self.unsynced.meets(fresh) {
            self.comparison.is_vacant = false;
            self.comparison.is_seeking = false;
            self.unsynced.put(self.lead, true);
            // It has yet to send anything, so its silence so far says nothing.
            self.forwarded_at = event.now;
            out.has_view = true;
        }
        self.comparison.is_seeking |= self.comparison.is_vacant;
        out.has_view |= self.comparison.is_seeking && !was_seeking;
    }

    /// Hands over from a lead that is still a member, but seems to be dead or hung, or to be waiting for its timer.
    #[inline(never)]
    fn second_guess(&mut self, fresh: Set, event: &Event, out: &mut Decision) {
        let followers = fresh - Set::only(self.lead);
        self.comparison.wants_relief &= self.comparison.witness.position.after(self.client.ack);
        let is_in_doubt = self.is_lead_suspect(fresh, event) || self.comparison.wants_relief;
        self.comparison.is_seeking = is_in_doubt && !followers.is_empty();
        let candidates = if self.comparison.is_seeking { followers } else { out.overtaker };
        if !candidates.is_empty() {
            self.name_lead(candidates & self.level(), out);
        }
    }

    #[inline(never)]
    fn fill_vacancy(&mut self, fresh: Set, event: &Event, out: &mut Decision) {
        if self.comparison.is_unwitnessed && !self.hear_client_out(event, out) {
            return;
        }
        let level = self.level();
        let is_overdue = event.now.since(self.comparison.progress_at) > event.stall_ms;
        if level.is_empty() {
            out.is_hopeless |= is_overdue;
        } else if level.meets(fresh) {
            self.name_lead(level & fresh, out);
        } else if fresh.is_empty() || is_overdue {
            self.name_lead(level, out);
        }
    }

    /// With the lead and the last gateway both lost, only the client knows whether it has more than the followers
    /// were told of. Says whether it has shown that it has not.
    #[inline(never)]
    fn hear_client_out(&mut self, event: &Event, out: &mut Decision) -> bool {
        let end = self.comparison.witness.position + u32::from(self.finished.meets(self.members));
        let is_overdue = event.now.since(self.comparison.progress_at) > event.stall_ms;
        // A client with no SACK cannot show what it has beyond a gap.
        out.is_hopeless |= self.client.ack.after(end) || !self.agreed.sack || is_overdue;
        if out.is_hopeless || !self.comparison.is_gapless {
            return false;
        }
        self.comparison.is_unwitnessed = false;
        self.comparison.progress_at = event.now;
        out.resumed_unwitnessed = true;
        true
    }

    /// Whether a term counts as echoed only by a report with evidence, which shows whose term it is.
    #[inline(always)]
    pub(super) fn awaits_evidence(&self) -> bool {
        self.phase == Phase::Adopting || self.comparison.is_vacant
    }

    /// Whether to ask the client what it has. By now the last gateway's packets have reached it, or never will.
    #[inline(always)]
    pub(super) fn must_probe_client(&self, event: &Event) -> bool {
        self.comparison.is_unwitnessed
            && event.now.since(self.phase_at) >= event.evict_ms
            && (!self.comparison.is_probed || event.segment.note.says(Facts::ASKING))
    }

    /// Names the candidate with the most output. One that has been compared goes before one that is taken on trust.
    #[inline(never)]
    fn name_lead(&mut self, candidates: Set, out: &mut Decision) {
        if candidates.is_empty() {
            return;
        }
        let compared = candidates - self.comparison.undigested;
        self.lead = self.furthest(if compared.is_empty() { candidates } else { compared });
        self.comparison.lead = Set::only(self.lead);
        self.comparison.is_vacant = true;
        self.comparison.wants_relief = false;
        self.term = self.term.wrapping_add(1);
        self.unsynced = self.members;
        out.promoted = true;
    }

    /// Resets a connection whose stream no member can be shown to continue.
    #[inline(never)]
    pub(super) fn give_up(&mut self, out: &mut Decision) {
        // A lead that has closed resets whatever comes after, as a TLS client's last alert does. That is no failure.
        let was_over = (self.finished - self.orphaned).meets(self.comparison.lead)
            && !self.client.ack.before(self.comparison.witness.position);
        if self.comparison.is_unwitnessed {
            out.reset_for = Some(Reason::ResetUnwitnessed);
        } else if !was_over {
            out.reset_for = Some(Reason::ResetUnproven);
        }
        self.abort(out);
    }

    /// Handles a client's segment while every member's host is silent. The first goes on as a query, which a host
    /// answers even if its daemon is dead. A later one is reset.
    #[inline(never)]
    pub(super) fn on_client_in_silence(&mut self, event: &Event, out: &mut Decision) {
        if !self.is_doubted {
            self.is_doubted = true;
            self.noticed_at = event.now;
        }
        if event.now.since(self.noticed_at) <= event.evict_ms {
            return out.send_to_replicas(event.health.known, Seating::DIRECT, Tag::QUERY, Reason::Query);
        }
        self.abort(out);
        out.reset_client(event.from, event.segment.ack, event.segment.end());
        out.reset_for = Some(Reason::ResetSilent);
    }
}
