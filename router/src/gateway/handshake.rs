//! Opens a connection on every replica, and answers the client once for all of them.

use super::decision::{Decision, Event, Stage};
use super::flow::{Flow, Member, Phase};
use crate::table::{Entry, Shelf};
use crate::wire::{Body, Facts, Flags, NO_SCALE, NoteKind, Tag};
use crate::{Reason, Seq, Set, WINDOW_SHIFT};

/// The MSS of a SYN that names none (RFC 9293 section 3.7.1).
const DEFAULT_MSS: u16 = 536;

const SAME_ROUND_MS: u32 = 200;

impl Flow {
    #[inline(never)]
    pub(super) fn on_syn(&mut self, event: &Event, out: &mut Decision) {
        let (syn, health) = (&event.segment, &event.health);
        // A payload is left behind, so Fast Open falls back: the client sends it again after the SYN-ACK.
        out.body = Body::Replaced;
        out.segment.mss = if syn.mss == 0 { DEFAULT_MSS } else { syn.mss }.min(event.max_mss);
        if self.phase == Phase::Handshake && syn.seq + 1 == self.client.next {
            (self.active_at, self.queries) = (event.now, self.queries.saturating_add(1));
            return self.fan_out(event, out, Reason::ToReplicas);
        }
        if health.admitting.is_empty() {
            return out.discard(Reason::NoReplica);
        }
        let fresh = health.admitting & health.fresh;
        let first = if fresh.is_empty() { health.admitting } else { fresh }.first();
        let (members, lead) =
            (event.seating.slots(health.admitting), event.seating.slots(Set::only(first)).first());
        if self.shelf() == Shelf::Live {
            // Only the members' stacks can tell a forged SYN from a client that has started over.
            out.open = if event.is_open_race() { members } else { Set::only(lead) };
            return out.send_to_replicas(members, event.seating, Tag::view(members, 0), Reason::ToReplicas);
        }
        self.restart(Phase::Handshake, event);
        (self.members, self.lead) = (members, lead);
        (self.client.hop, self.client.next, self.client.heard_at) = (event.from, syn.seq + 1, event.now);
        self.fan_out(event, out, Reason::ToReplicas);
    }

    /// A replica's SYN-ACK has the common sequence number, and the client's window scale in place of its own.
    #[inline(never)]
    pub(super) fn on_syn_ack(&mut self, event: &Event, out: &mut Decision) {
        let answer = &event.segment;
        let (sender, slot) = (self.slots_in(event.seat), answer.tag.slot());
        match self.phase {
            Phase::Handshake if answer.ack == self.client.next && self.seating.seat(slot) == event.seat => {}
            // The answer to an older SYN from the same port, or to one that came through another gateway.
            Phase::Handshake => return out.discard(Reason::NoConnection),
            Phase::Learning => return out.proceed(Stage::Learn),
            Phase::Adopting | Phase::Established | Phase::Aborted if answer.seq == self.isn => {
                if sender.is_empty() || self.phase == Phase::Aborted {
                    return out.dismiss(event, answer.seq, self.term);
                }
                // A member has missed the client's ACK, which a notice replaces.
                out.to_notify = sender;
                return;
            }
            Phase::Adopting | Phase::Established if sender.is_empty() => {
                return out.discard(Reason::NoConnection);
            }
            // A member takes a new connection from this port only when the old one is over.
            Phase::Blank | Phase::Adopting | Phase::Established | Phase::Aborted => {
                return self.learn_afresh(event, out);
            }
        }
        if sender.is_empty() {
            return out.dismiss(event, answer.seq, 0);
        }
        self.record_syn_ack(event, slot);
        // The members retransmit together, and one SYN-ACK serves for all.
        if self.told.syn && event.now.since(self.noticed_at) < SAME_ROUND_MS {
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
        let edge = answer.ack + u32::from(answer.window);
        *self.member_mut(slot) = Member::new(answer.ack, edge, answer.seq + 1, answer.seq + 1);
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
        let patient =
            self.queries < 2 || event.now.since(self.phase_at) <= event.stall_ms + event.stall_ms / 4;
        if missing == self.members || (patient && missing.meets(worth_waiting)) {
            return out.discard(Reason::Noted);
        }
        self.evict(missing, Reason::EvictedHandshake, out);
        out.stage = Stage::AnswerSyn;
    }

    #[inline(never)]
    pub(super) fn answer_syn(&mut self, event: &Event, out: &mut Decision) {
        self.noticed_at = event.now;
        (self.told.ack, self.told.edge, self.told.sent) =
            (self.client.next, out.consensus.edge, self.isn + 1);
        (self.told.syn, self.best_ack) = (true, self.client.next);
        (self.client.ack, self.shown, self.slowest) = (self.isn + 1, self.isn + 1, self.isn + 1);
        self.start_comparing(event);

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
        let is_ours = if note.says(Facts::UNKNOWN) {
            note.says(Facts::REFUSED) && segment.ack == self.client.next
        } else {
            self.reported.covers(sender) && note.isn == self.isn
        };
        match note.kind {
            NoteKind::Gone if is_ours => {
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
