//! Speaks to the client for all members: it is told only what is true of every one of them.

use super::decision::{Consensus, Decision, Event};
use super::flow::Flow;
use crate::wire::{Block, Facts, Flags, MAX_BLOCKS, Sack, Segment};
use crate::{MAX_MEMBERS, Reason, Seq};

impl Flow {
    #[inline(always)]
    pub(super) fn find_consensus(&self, out: &mut Decision) {
        let (consensus, laggard) = (&mut out.consensus, self.members.first());
        (consensus.ack, consensus.edge, consensus.laggard) =
            (self.member(laggard).ack, self.member(laggard).edge, laggard);
        for slot in 1..MAX_MEMBERS as u8 {
            if self.members.has(slot) {
                self.lower(slot, consensus);
            }
        }
        if self.member(consensus.laggard).sack.count != 0 && self.agreed.sack && self.unsynced.is_empty() {
            self.find_common_sack(consensus);
        }
    }

    #[inline(always)]
    fn lower(&self, slot: u8, consensus: &mut Consensus) {
        let member = self.member(slot);
        if member.ack.before(consensus.ack) {
            (consensus.ack, consensus.laggard) = (member.ack, slot);
        }
        consensus.edge = consensus.edge.earlier(member.edge);
    }

    /// The blocks that every member has received: the laggard's, cut down by each of the others.
    #[inline(never)]
    fn find_common_sack(&self, consensus: &mut Consensus) {
        let sack = &self.member(consensus.laggard).sack;
        for index in 0..MAX_BLOCKS {
            // A block at or below the acknowledgment reports a duplicate (RFC 2883), true of one member only.
            if (index as u32) < sack.count && sack.blocks[index].start.after(consensus.ack) {
                consensus.part = sack.blocks[index];
                self.add_common_part(consensus);
            }
        }
    }

    #[inline(never)]
    fn add_common_part(&self, consensus: &mut Consensus) {
        for slot in 0..MAX_MEMBERS as u8 {
            if self.members.has(slot) {
                self.clip_to_received(slot, &mut consensus.part);
            }
        }
        consensus.sack.push(consensus.part);
    }

    /// Cuts `block` down to the longest piece of it that the member has.
    #[inline(never)]
    fn clip_to_received(&self, slot: u8, block: &mut Block) {
        let member = self.member(slot);
        if !block.end.after(member.ack) {
            return;
        }
        let mut best = Block { start: block.start, end: member.ack };
        for index in 0..MAX_BLOCKS {
            if (index as u32) < member.sack.count {
                keep_longer(&mut best, block, &member.sack.blocks[index]);
            }
        }
        *block = best;
    }

    fn is_congested(&self) -> bool {
        self.agreed.ecn && self.congested.meets(self.members)
    }

    /// Whether to send the FIN: every member has finished, and it is new, or a member asks after it.
    fn owes_fin(&self, event: &Event) -> bool {
        let is_due = !self.told.fin || event.segment.note.says(Facts::ASKING);
        is_due && self.has_ended() && !self.client.ack.after(self.member(self.lead).sent)
    }

    /// Whether a segment stands for a keepalive or a window probe. A follower's bytes count when the window is
    /// closed, since a hung lead with nothing to send would never ask whether it has opened.
    #[inline(never)]
    fn probes_client(&self, event: &Event) -> bool {
        let segment = &event.segment;
        let has_more = if segment.len == 0 {
            self.comparison.is_on && segment.note.says(Facts::ASKING) && segment.seq.after(self.client.ack)
        } else {
            segment.seq == self.client.ack
        };
        segment.note.says(Facts::PROBE)
            || (has_more && self.client.window == 0)
            // Only once: a client takes no acknowledgment from a probe.
            || (self.comparison.wants_resend && !self.comparison.is_probed)
            || self.must_probe_client(event)
    }

    /// Whether the client should hear of a segment that is not forwarded.
    #[inline(always)]
    pub(super) fn has_news(&self, event: &Event, out: &Decision) -> bool {
        let (note, consensus) = (&event.segment.note, &out.consensus);
        if self.owes_fin(event) || (self.has_ended() && !self.told.fin) {
            return true;
        }
        // One member's duplicate ACKs stand for all, so that the client counts each loss or probe once.
        let repeats = note.says(Facts::BARE_ACK)
            && !out.progress.received
            && event.segment.tag.slot() == consensus.laggard;
        if repeats
            || out.adopted
            || self.probes_client(event)
            || (self.is_congested() && !self.told.congestion)
        {
            return true;
        }
        self.unsynced.is_empty()
            && (consensus.ack.after(self.told.ack)
                || consensus.edge.beyond(self.told.edge) >> self.window_shift() != 0
                || (consensus.sack.count != 0 && digest(&consensus.sack) != self.told.sack))
    }

    /// Sends an ACK, a FIN or a probe in place of a member's segment.
    #[inline(always)]
    pub(super) fn tell_client(&mut self, event: &Event, out: &mut Decision) {
        let (owes_fin, probes) = (self.owes_fin(event), self.probes_client(event));
        self.comparison.is_probed |= self.comparison.wants_resend || self.must_probe_client(event);
        if self.has_ended() {
            (self.told.fin, self.told.sent) = (true, self.member(self.lead).sent);
        }
        self.catch_up(&out.consensus);
        let seq = if probes { self.client.ack - 1 } else { self.next_seq() };
        self.acknowledge(if owes_fin { self.told.sent } else { seq }, out);
        out.segment.flags.set(Flags::FIN, owes_fin);
        out.segment.sack = out.consensus.sack;
        self.told.sack = if out.segment.sack.count == 0 { 0 } else { digest(&out.segment.sack) };
        out.send_to_client(self.client.hop, if owes_fin { Reason::ToClient } else { Reason::Acknowledged });
    }

    /// Sends a member's payload on, under a header that speaks for all.
    #[inline(always)]
    pub(super) fn forward(&mut self, event: &Event, out: &mut Decision) {
        let segment = &event.segment;
        self.told.sent.advance(segment.data_end());
        if segment.tag.slot() == self.lead || !self.comparison.is_on {
            self.forwarded_at = event.now;
        }
        if self.has_ended() {
            self.told.fin |= segment.has(Flags::FIN);
        } else {
            out.segment.flags -= Flags::FIN;
        }
        self.catch_up(&out.consensus);
        self.fill_in(&mut out.segment);
        out.segment.sack.count = 0;
        out.send_to_client(self.client.hop, Reason::ToClient);
    }

    /// Moves what the client is told up to the consensus, unless an eviction has yet to be confirmed.
    #[inline(always)]
    fn catch_up(&mut self, consensus: &Consensus) {
        if self.unsynced.is_empty() {
            self.told.ack.advance(consensus.ack);
            self.told.edge.advance(consensus.edge);
        }
        self.told.congestion = self.is_congested();
    }

    /// Builds a segment at `seq` that repeats what the client has been told.
    #[inline(always)]
    pub(super) fn acknowledge(&self, seq: Seq, out: &mut Decision) {
        out.build(Flags::ACK, seq, self.told.ack);
        self.fill_in(&mut out.segment);
    }

    #[inline(always)]
    pub(super) fn fill_in(&self, segment: &mut Segment) {
        let window = self.told.edge.beyond(self.told.ack) >> self.window_shift();
        (segment.ack, segment.window) = (self.told.ack, window.min(u32::from(u16::MAX)) as u16);
        segment.flags.set(Flags::ECE, self.told.congestion);
        segment.stamp(self.agreed.timestamps, self.told.timestamp, self.client.timestamp);
    }
}

#[inline(never)]
fn keep_longer(best: &mut Block, block: &Block, received: &Block) {
    let part = block.clip(*received);
    if part.bytes() > best.bytes() {
        *best = part;
    }
}

#[inline(never)]
fn digest(sack: &Sack) -> u32 {
    sack.iter().fold(0, |digest: u32, block| digest.wrapping_add(block.start.0.rotate_left(16) ^ block.end.0))
}
