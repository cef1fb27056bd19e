//! Opens a connection on every replica, and answers the client once for all of them.

use super::Output;
use super::decision::{Decision, Event, Stage};
use super::flow::{Flow, Member, Phase, Seating};
use crate::table::{Entry, Shelf};
use crate::wire::{Body, Facts, Flags, NO_SCALE, NoteKind, Sack, Tag};
use crate::{Reason, Seq, Set, WINDOW_SHIFT};

/// The MSS of a SYN that names none (RFC 9293 section 3.7.1).
const DEFAULT_MSS: u16 = 536;

impl Flow {
    #[inline(never)]
    pub(super) fn on_syn(&mut self, event: &Event, out: &mut Decision) {
        let (syn, health) = (&event.segment, &event.health);
        // A payload is left behind, so Fast Open falls back: the client sends it again after the SYN-ACK.
        out.body = Body::Replaced;
        out.segment.mss = if syn.mss == 0 { DEFAULT_MSS } else { syn.mss }.min(event.max_mss);
        if self.phase == Phase::Handshake && syn.seq + 1 == self.client.next {
            self.active_at = event.now;
            return self.fan_out(event, out, Reason::ToReplicas);
        }
        if health.admitting.is_empty() {
            return out.discard(Reason::NoReplica);
        }
        let fresh = health.admitting & health.fresh;
        let lead = if fresh.is_empty() { health.admitting } else { fresh }.first();
        if self.shelf() == Shelf::Live {
            // Only the members' stacks can tell a forged SYN from a client that has started over.
            out.open = if event.output == Output::Race { health.admitting } else { Set::only(lead) };
            let view = Tag::view(health.admitting, 0);
            return out.send_to_replicas(health.admitting, Seating::DIRECT, view, Reason::ToReplicas);
        }
        self.restart(Phase::Handshake, event);
        (self.members, self.lead) = (health.admitting, lead);
        (self.client.hop, self.client.next, self.client.heard_at) = (event.from, syn.seq + 1, event.now);
        self.fan_out(event, out, Reason::ToReplicas);
    }

    /// A replica's SYN-ACK has the common sequence number, and the client's window scale in place of its own.
    #[inline(never)]
    pub(super) fn on_syn_ack(&mut self, event: &Event, out: &mut Decision) {
        let answer = &event.segment;
        let sender = self.slots_in(event.seat);
        let starts_over = match self.phase {
            Phase::Handshake if answer.ack == self.client.next => false,
            // The answer to an older SYN from the same port.
            Phase::Handshake => return out.discard(Reason::NoConnection),
            Phase::Blank => true,
            Phase::Learning if self.proven => return out.proceed(Stage::Learn),
            Phase::Learning => true,
            Phase::Aborted if answer.seq == self.isn => return out.dismiss(event, answer.seq, self.term),
            Phase::Aborted => true,
            Phase::Adopting | Phase::Established if answer.seq == self.isn => {
                if sender.is_empty() {
                    out.dismiss(event, answer.seq, self.term);
                }
                // A member has missed the client's ACK, which a notice replaces.
                out.to_notify = sender;
                return;
            }
            // A member takes a new connection from this port only when the old one is over.
            Phase::Adopting | Phase::Established if !sender.is_empty() || self.is_closed() => true,
            Phase::Adopting | Phase::Established => return out.discard(Reason::NoConnection),
        };
        if starts_over {
            self.restart(Phase::Handshake, event);
            (self.members, self.client.next) = (answer.tag.members(), answer.ack);
            (self.lead, self.client.heard_at) = (self.members.first(), event.now);
        }
        let slot = answer.tag.slot();
        if !self.members.has(slot) || (self.reported.has(slot) && self.seating.seat(slot) != event.seat) {
            return out.dismiss(event, answer.seq, 0);
        }
        self.record_syn_ack(event, slot);
        // The lead's retransmissions stand for all, unless it is the one in trouble.
        if self.told.syn && slot != self.lead && self.seating.slots(event.health.fresh).has(self.lead) {
            return out.discard(Reason::Duplicate);
        }
        self.stop_waiting(event, out);
    }

    #[inline(never)]
    fn record_syn_ack(&mut self, event: &Event, slot: u8) {
        let answer = &event.segment;
        if self.reported.is_empty() {
            (self.isn, self.told.timestamp) = (answer.seq, answer.ts_value);
        }
        self.reported.put(slot, true);
        self.seating.assign(slot, event.seat);
        let edge = answer.ack + u32::from(answer.window);
        *self.member_mut(slot) =
            Member { ack: answer.ack, edge, sent: answer.seq + 1, stalled_ms: 0, sack: Sack::default() };
        (self.client.scale, self.client.timestamp, self.active_at) =
            (answer.scale, answer.ts_echo, event.now);
        self.told.timestamp.advance(answer.ts_value);
        // What the client was offered stands, even if a member's next SYN-ACK is a cookie with less.
        if !self.told.syn {
            self.agreed.mss = self.agreed.mss.min(if answer.mss == 0 { DEFAULT_MSS } else { answer.mss });
            self.agreed.timestamps &= answer.timestamped;
            self.agreed.sack &= answer.sack_permitted;
            self.agreed.ecn &= answer.has(Flags::ECE);
        }
    }

    /// Moves on to the SYN-ACK, once every member that is worth waiting for has answered.
    #[inline(never)]
    fn stop_waiting(&mut self, event: &Event, out: &mut Decision) {
        let missing = self.members - self.reported;
        let worth_waiting = self.seating.slots(event.health.alive - event.health.shunned);
        // A quarter more than the stall limit spans two retransmissions of the SYN.
        let patient = event.now.since(self.phase_at) <= event.stall_ms + event.stall_ms / 4;
        if missing == self.members || (patient && missing.meets(worth_waiting)) {
            return out.discard(Reason::Noted);
        }
        self.evict(missing, Reason::EvictedHandshake, out);
        out.stage = Stage::AnswerSyn;
    }

    #[inline(never)]
    pub(super) fn answer_syn(&mut self, out: &mut Decision) {
        (self.told.ack, self.told.edge, self.told.sent) =
            (self.client.next, out.consensus.edge, self.isn + 1);
        (self.told.syn, self.best_ack) = (true, self.client.next);
        (self.client.ack, self.shown, self.slowest) = (self.isn + 1, self.isn + 1, self.isn + 1);

        let ecn = if self.agreed.ecn { Flags::ECE } else { Flags::empty() };
        out.build(Flags::SYN | Flags::ACK | ecn, self.isn, self.told.ack);
        let segment = &mut out.segment;
        segment.window = self.told.edge.beyond(self.told.ack) as u16;
        (segment.mss, segment.sack_permitted) = (self.agreed.mss, self.agreed.sack);
        segment.scale = if self.client.scale == NO_SCALE { NO_SCALE } else { WINDOW_SHIFT };
        segment.stamp(self.agreed.timestamps, self.told.timestamp, self.client.timestamp);
        out.send_to_client(self.client.hop, Reason::ToClient);
    }

    /// Handles anything but a SYN-ACK that a replica sends during the handshake.
    #[inline(never)]
    pub(super) fn on_replica_in_handshake(&mut self, event: &Event, out: &mut Decision) {
        let (segment, note) = (&event.segment, &event.segment.note);
        let sender = self.slots_in(event.seat);
        if sender.is_empty() {
            return out.discard(Reason::NoConnection);
        }
        match note.kind {
            NoteKind::Gone if note.says(Facts::REFUSED) && segment.ack == self.client.next => {
                if self.members == sender {
                    self.phase = Phase::Aborted;
                    let seq = if self.told.syn { self.isn + 1 } else { Seq(0) };
                    return out.reset_client(self.client.hop, seq, self.client.next);
                }
                self.evict(sender, Reason::EvictedReset, out);
            }
            NoteKind::Gone => return out.discard(Reason::NoConnection),
            // A poke, sent so that a replica that has died is not waited for.
            NoteKind::Report if !note.says(Facts::PROVEN) => {}
            // The replica has a connection on these ports, which this gateway did not know of.
            _ => return self.learn_afresh(event, out),
        }
        if self.told.syn { out.discard(Reason::Noted) } else { self.stop_waiting(event, out) }
    }

    /// Whether the client's segment completes the handshake.
    pub(super) fn is_completed_by(&self, event: &Event) -> bool {
        let segment = &event.segment;
        self.told.syn
            && segment.flags & (Flags::ACK | Flags::RST) == Flags::ACK
            && segment.ack == self.isn + 1
            && segment.seq.within(self.told.ack, self.told.edge)
    }
}
