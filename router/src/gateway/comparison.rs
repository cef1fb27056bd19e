//! Keeps the evidence of what the client may have, and of how far each member has matched it.
//!
//! No byte of the lead's goes to the client before a checkpoint that covers it has arrived. So the evidence outlives
//! the lead. The followers are sent each checkpoint, so it nearly always outlives the gateway too.

use super::Output;
use super::decision::{Decision, Event};
use super::flow::{Flow, Phase};
use crate::wire::{Checkpoint, Claims, Evidence, Facts, NoteKind};
use crate::{HORIZON_BYTES, Instant, MAX_MEMBERS, Reason, Seq, Set};

/// The state of a connection's comparison. Every set holds slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Comparison {
    /// Covers every byte that the client may have.
    pub witness: Checkpoint,
    /// The end of the input that the lead had by then.
    pub input_end: Seq,
    /// While learning: the term in which `lead` was named.
    pub named_in: u32,
    /// While the lead is lost: when a member last came closer to replacing it.
    pub progress_at: Instant,
    /// The one member that may add to the stream in this term. It stays named when it is lost, until another is.
    pub lead: Set,
    /// The member whose output `witness` was taken from.
    pub author: Set,
    /// Keep no digest, as a release that cannot compare does. They are taken on trust.
    pub undigested: Set,
    /// Began to compare after the first byte.
    pub partial: Set,
    /// Have just differed on another connection of this client's, which may be why they now depart from the lead.
    pub tainted: Set,
    /// While learning: those whose bytes were going to the client.
    pub open: Set,
    /// There is a witness.
    pub is_on: bool,
    /// Nobody's new bytes go to the client.
    pub is_vacant: bool,
    /// Followers are to run up to the witness now.
    pub is_seeking: bool,
    /// A takeover has probably lost what the lead had in flight, so a follower is to take over and send it.
    pub wants_relief: bool,
    /// The same, with too much for a follower to write. The lead is to resend it, once the client has said what it has.
    pub wants_resend: bool,
    /// The lead has not given this gateway its checkpoint, so the client may have more than `witness` covers.
    pub is_unwitnessed: bool,
    /// In either case: the client has been asked what it has, and has shown no gap.
    pub is_probed: bool,
    pub is_gapless: bool,
    /// Every member has finished, and it is not yet known that the stream ends there.
    pub holds_fin: bool,
}

/// How much of a connection's output is compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coverage {
    /// All of it, on every member.
    Whole,
    /// All since some member was upgraded, or since comparing was turned on.
    Partial,
    /// Some member could take over with nothing compared.
    None,
}

impl Flow {
    /// How much of the output is compared.
    pub fn coverage(&self) -> Coverage {
        if !self.comparison.is_on || self.comparison.undigested.meets(self.members) {
            Coverage::None
        } else if self.comparison.partial.meets(self.members) {
            Coverage::Partial
        } else {
            Coverage::Whole
        }
    }

    /// Whether the lead is being replaced, so that no member's new bytes go to the client.
    pub fn is_vacant(&self) -> bool {
        self.comparison.is_vacant
    }

    /// How many bytes the client may have, or lack, beyond what it has acknowledged.
    pub fn unacknowledged_bytes(&self) -> u32 {
        let end = if self.comparison.is_on { self.comparison.witness.position } else { self.shown };
        end.beyond(self.client.ack)
    }

    /// Why this gateway evicted the member in `slot`, if it did.
    pub fn departure(&self, slot: u8) -> Option<Reason> {
        Some(self.member(slot).left_for)
            .filter(|&cause| cause != Reason::default() && !self.members.has(slot))
    }

    /// How many bytes of output the member in `slot` is, or was, known to have in common with the client.
    pub fn equal_bytes(&self, slot: u8) -> u64 {
        let member = self.member(slot);
        u64::from(member.laps) << 32 | u64::from(member.verified.0.wrapping_sub(self.isn.0).wrapping_sub(1))
    }

    /// Whether a change of lead waits for proof. During the handshake there is nothing to compare.
    #[inline(always)]
    pub(super) fn is_compared(&self) -> bool {
        self.comparison.is_on && self.phase != Phase::Handshake
    }

    /// Starts from an empty stream.
    #[inline(always)]
    pub(super) fn start_comparing(&mut self, event: &Event) {
        self.comparison.is_on = event.compares;
        self.comparison.witness = Checkpoint::at(self.isn + 1);
        self.comparison.lead = Set::only(self.lead);
        self.comparison.author = Set::only(self.lead);
        self.comparison.input_end = self.client.next;
    }

    #[inline(never)]
    pub(super) fn stop_comparing(&mut self) {
        let Comparison { undigested, partial, is_vacant, .. } = self.comparison;
        self.comparison = Comparison { undigested, partial, ..Comparison::default() };
        if is_vacant {
            self.unsynced.put(self.lead, true);
        }
    }

    /// The members whose output is known to equal all that the client may have.
    #[inline(never)]
    pub(super) fn level(&self) -> Set {
        if !self.comparison.is_on {
            return self.members;
        }
        if self.comparison.is_unwitnessed {
            return self.members & self.comparison.undigested;
        }
        let mut behind = 0;
        for slot in 0..MAX_MEMBERS as u8 {
            // Whether the gap is not zero, with no branch for the verifier to follow.
            let gap = self.member(slot).verified.0.wrapping_sub(self.comparison.witness.position.0);
            behind |= ((u64::from(gap) + u64::from(u32::MAX)) >> 32) << slot;
        }
        self.members - (Set(behind as u8) - self.comparison.undigested)
    }

    /// Whether a member's report shows that another gateway has chosen this term too, or has passed on more.
    #[inline(never)]
    pub(super) fn is_contradicted(&self, event: &Event) -> bool {
        let (report, evidence) = (&event.segment, &event.segment.evidence);
        let slot = report.tag.slot();
        let is_current = report.note.term == self.term && self.members.has(slot);
        if !self.comparison.is_on || !is_current || !evidence.says(Claims::CHECKPOINT) {
            return false;
        }
        let is_ahead = self.phase == Phase::Established
            && !evidence.lead.has(slot)
            && evidence.checkpoint.position.after(self.comparison.witness.position);
        is_ahead || evidence.lead != self.comparison.lead || ![0, event.gateway].contains(&evidence.gateway)
    }

    /// Takes in what a member's segment or report says of its output.
    #[inline(never)]
    pub(super) fn take_evidence(&mut self, event: &Event, out: &mut Decision) {
        let (segment, slot) = (&event.segment, event.segment.tag.slot());
        // A member that is a byte short takes the ACK of that byte for its FIN's, closes, and drops its digest.
        let has_ended_short = self.comparison.is_on
            && segment.note.says(Facts::FINISHED)
            && segment.seq.before(self.comparison.witness.position);
        if (segment.note.kind == NoteKind::None || segment.note.says(Facts::PROVEN)) && !has_ended_short {
            self.comparison.undigested.put(slot, !segment.tag.is_digesting());
        }
        let evidence = &segment.evidence;
        if !event.compares || !evidence.says(Claims::PRESENT) {
            return;
        }
        self.comparison.partial.put(slot, evidence.says(Claims::PARTIAL));
        let claims_lead = evidence.says(Claims::CHECKPOINT) && evidence.lead == Set::only(slot);
        if claims_lead && !evidence.says(Claims::DIFFERS) {
            // A former lead has compared its output only with itself.
            if slot == self.lead && (!self.comparison.is_on || self.comparison.lead.has(slot)) {
                self.take_checkpoint(event, out);
            }
        } else if self.comparison.is_on {
            self.take_verdict(event, out);
        }
    }

    #[inline(never)]
    fn take_checkpoint(&mut self, event: &Event, out: &mut Decision) {
        let evidence = &event.segment.evidence;
        let position = evidence.checkpoint.position;
        let least = if self.comparison.is_on { self.comparison.witness.position } else { self.delivered() };
        if position.before(least) || evidence.verified.before(position) {
            return;
        }
        out.has_checkpoint = !self.comparison.is_on || evidence.checkpoint != self.comparison.witness;
        let comparison = &mut self.comparison;
        comparison.is_on = true;
        comparison.is_unwitnessed = false;
        comparison.witness = evidence.checkpoint;
        comparison.input_end = event.segment.ack;
        comparison.lead = evidence.lead;
        comparison.author = evidence.author;
        self.shown.advance(position);
        let member = self.member_mut(self.lead);
        member.verified = position;
        member.laps = evidence.laps;
    }

    #[inline(never)]
    fn take_verdict(&mut self, event: &Event, out: &mut Decision) {
        let (evidence, slot) = (&event.segment.evidence, event.segment.tag.slot());
        if self.phase == Phase::Adopting {
            self.take_relayed(evidence);
        }
        let end = self.comparison.witness.position;
        let is_plausible = !evidence.verified.after(end);
        let member = self.member_mut(slot);
        if member.verified.after(end) {
            // It stood still while nothing was compared, and the numbers have come round since.
            member.verified = end - HORIZON_BYTES;
        }
        if is_plausible && member.verified.advance(evidence.verified) {
            member.laps = evidence.laps;
            member.stalled_ms = 0;
            self.comparison.progress_at = event.now;
            self.comparison.tainted.put(slot, false);
        }
        if event.has_just_differed {
            self.comparison.tainted.put(slot, true);
        }
        if evidence.says(Claims::DIFFERS) {
            self.evict(Set::only(slot), Reason::EvictedDiffered, out);
            out.is_hopeless = self.members == Set::only(slot);
        }
    }

    /// Takes a checkpoint that a follower had from an earlier gateway, which passed on only what it had accepted.
    #[inline(never)]
    fn take_relayed(&mut self, evidence: &Evidence) {
        let comparison = &mut self.comparison;
        let is_later =
            comparison.author.is_empty() || evidence.checkpoint.position.after(comparison.witness.position);
        if evidence.says(Claims::CHECKPOINT) && is_later {
            comparison.witness = evidence.checkpoint;
            comparison.author = evidence.author;
        }
    }

    /// Adds a report to what is being learned. The lead is the one named in the latest term.
    #[inline(never)]
    pub(super) fn learn_evidence(&mut self, event: &Event) {
        let (report, slot) = (&event.segment, event.segment.tag.slot());
        let (evidence, comparison) = (&report.evidence, &mut self.comparison);
        comparison.open.put(slot, report.tag.is_open());
        comparison.partial.put(slot, evidence.says(Claims::PARTIAL));
        comparison.undigested.put(slot, report.note.says(Facts::PROVEN) && !report.tag.is_digesting());
        if !evidence.says(Claims::CHECKPOINT) {
            return;
        }
        let is_relayed = evidence.lead != Set::only(slot);
        let is_as_late = report.note.term == comparison.named_in && is_relayed;
        if comparison.lead.is_empty() || report.note.term > comparison.named_in || is_as_late {
            comparison.lead = evidence.lead;
            comparison.named_in = report.note.term;
        }
        if is_relayed {
            self.take_relayed(evidence);
        }
    }

    /// Settles who leads a connection that has been learned. That member's answer will complete the witness.
    #[inline(never)]
    pub(super) fn adopt_comparison(&mut self, event: &Event) {
        let comparison = &mut self.comparison;
        let open = comparison.open & self.members;
        let is_unnamed = comparison.lead.is_empty();
        if is_unnamed && !open.is_empty() {
            comparison.lead = Set::only(open.first());
        }
        let was_uncompared = is_unnamed && (comparison.undigested | comparison.partial).meets(self.members);
        if !event.compares || was_uncompared || comparison.undigested.meets(comparison.lead) {
            return self.stop_comparing();
        }
        if comparison.author.is_empty() {
            // The lead's checkpoint must come after this one, however often the numbers have come round.
            let is_young = self.client.ack.within(self.isn, self.isn + HORIZON_BYTES);
            let start = if is_young { self.isn + 1 } else { self.client.ack - HORIZON_BYTES / 2 };
            comparison.witness = Checkpoint::at(start);
        }
        comparison.input_end = self.client.next;
        comparison.is_on = true;
        comparison.is_unwitnessed = true;
        comparison.is_vacant = !open.meets(comparison.lead);
        comparison.progress_at = event.now;
        if self.members.meets(comparison.lead) {
            self.lead = comparison.lead.first();
        }
    }

    /// The end of the data that the client may have, as far as this gateway has seen.
    #[inline(always)]
    pub(super) fn delivered(&self) -> Seq {
        self.told.sent.later(self.client.ack - 1)
    }

    /// Whether a member's payload may go to the client of a connection that is compared.
    #[inline(never)]
    pub(super) fn is_proven(&mut self, event: &Event, out: &mut Decision) -> bool {
        let (segment, slot) = (&event.segment, event.segment.tag.slot());
        if slot != self.lead || self.comparison.is_vacant {
            let is_wanted = event.output == Output::Race || !segment.seq.after(self.client.ack);
            return is_wanted && !segment.data_end().after(self.member(slot).verified);
        }
        if !segment.tag.is_digesting() {
            self.stop_comparing();
            return true;
        }
        if self.members == Set::only(slot) {
            // A lone lead announces nothing, and a witness that was left behind would come to seem ahead.
            self.comparison.witness.position.advance(segment.data_end());
            self.member_mut(slot).verified = self.comparison.witness.position;
        }
        out.is_unannounced = segment.data_end().after(self.comparison.witness.position);
        self.comparison.wants_relief = false;
        !out.is_unannounced
    }

    /// Whether a member's report shows that it lacks the witness, or what the gateway wants of it.
    #[inline(never)]
    pub(super) fn is_out_of_date(&self, event: &Event) -> bool {
        let (segment, comparison) = (&event.segment, &self.comparison);
        let evidence = &segment.evidence;
        if !comparison.is_on || !evidence.says(Claims::PRESENT) {
            return false;
        }
        if evidence.says(Claims::VACANCY) != comparison.is_seeking {
            return true;
        }
        let position = comparison.witness.position;
        let knows = evidence.says(Claims::CHECKPOINT) && evidence.lead == comparison.lead;
        if knows && !evidence.checkpoint.position.before(position) {
            return false;
        }
        // In a download a later checkpoint is nearly always on its way.
        let needs_it =
            segment.note.says(Facts::ASKING) || !segment.seq.before(position) || comparison.is_seeking;
        needs_it && (position != self.isn + 1 || evidence.says(Claims::CHECKPOINT))
    }

    /// Puts the witness into a notice.
    #[inline(never)]
    pub(super) fn testify(&self, event: &Event, evidence: &mut Evidence) {
        let comparison = &self.comparison;
        if !comparison.is_on {
            return;
        }
        evidence.checkpoint = comparison.witness;
        evidence.gateway = event.gateway;
        evidence.lead = comparison.lead;
        evidence.author = comparison.author;
        evidence.claims = Claims::PRESENT | Claims::CHECKPOINT;
        evidence.claims.set(Claims::VACANCY, comparison.is_seeking);
        evidence.claims.set(Claims::RACE, event.output == Output::Race);
    }
}
