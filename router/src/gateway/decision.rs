//! What goes into a connection's logic, and what comes out.

use super::flow::Seating;
use super::{Health, Output};
use crate::wire::{Block, Body, Facts, Flags, Mac, NoteKind, Sack, Segment, Tag};
use crate::{Instant, MAX_MEMBERS, Reason, Seq, Set};

/// One segment, with everything else that deciding on it takes.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Event {
    pub segment: Segment,
    pub health: Health,
    /// The link source of the segment.
    pub from: Mac,
    pub now: Instant,
    pub suspect_ms: u32,
    pub evict_ms: u32,
    pub stall_ms: u32,
    pub max_lag_bytes: u32,
    pub output: Output,
    /// The slots that a new connection gives the replicas.
    pub seating: Seating,
    /// The largest MSS that fits both of the gateway's links.
    pub max_mss: u16,
    /// This gateway's mark on the terms that it chooses. It is never zero.
    pub gateway: u16,
    /// The seat of the replica that sent the segment.
    pub seat: u8,
    /// The service's output is compared.
    pub compares: bool,
    /// The sender has just differed on another connection of this client's.
    pub has_just_differed: bool,
}

impl Event {
    /// Whether every member's bytes go to the client as they come.
    pub fn is_open_race(&self) -> bool {
        self.output == Output::Race && !self.compares
    }
}

/// Where a packet goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Route {
    #[default]
    Nowhere,
    Client,
    Replicas,
}

/// What remains to be done about a replica's segment.
///
/// Stages hand over through this rather than by calling each other, because the verifier walks a function
/// once for each way of reaching it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Stage {
    #[default]
    Done,
    /// Add it to what is being learned.
    Learn,
    /// Record a member's position.
    Record,
    /// Send the members' SYN-ACK.
    AnswerSyn,
    /// Tell every member the view.
    Announce,
    /// Send whatever the connection needs most.
    Respond,
}

/// What one segment changed in its sender's record.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Progress {
    /// What it had acknowledged until then.
    pub last_ack: Seq,
    /// It has more output.
    pub written: bool,
    /// It acknowledged more, or opened its window.
    pub received: bool,
    /// Its payload starts among bytes that it had sent before.
    pub resent: bool,
}

/// The time since the members were last judged.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Elapsed {
    pub ms: u32,
    /// The part in which the client was there to retransmit.
    pub with_client_ms: u32,
}

/// What every member has, and has room for.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Consensus {
    pub ack: Seq,
    pub edge: Seq,
    pub sack: Sack,
    /// The block that is being cut down.
    pub part: Block,
    /// The member that has acknowledged the least; the lowest slot among equals.
    pub laggard: u8,
}

/// A reason for each slot, a byte each. Evictions have many call sites, and this spares the verifier a loop at each.
#[derive(Clone, Copy, Debug, Default)]
#[repr(transparent)]
pub(super) struct Causes(u64);

impl Causes {
    #[inline(always)]
    pub fn put(&mut self, slots: Set, cause: Reason) {
        let mut ones = u64::from(slots.0);
        ones = (ones | ones << 28) & 0x0000_000f_0000_000f;
        ones = (ones | ones << 14) & 0x0003_0003_0003_0003;
        ones = (ones | ones << 7) & 0x0101_0101_0101_0101;
        self.0 = self.0 & !(ones * 0xff) | (ones * cause as u64);
    }

    #[inline(always)]
    pub fn of(self, slot: u8) -> Reason {
        let number = (self.0 >> ((slot & 7) * 8)) as u8;
        Reason::ALL.get(usize::from(number)).copied().unwrap_or_default()
    }
}

/// What to make of a packet. One packet becomes at most one segment, though that may be copied.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Decision {
    pub segment: Segment,
    /// For each slot in `evicted`, how much of its output was known to be right.
    pub equal_bytes: [u64; MAX_MEMBERS],
    /// Why each slot in `evicted` was.
    pub causes: Causes,
    /// The neighbour through which to reach the client.
    pub hop: Mac,
    pub seating: Seating,
    pub stage: Stage,
    pub progress: Progress,
    pub consensus: Consensus,
    pub elapsed: Elapsed,
    /// The members that get a notice in place of the packet.
    pub to_notify: Set,
    /// The client has yet to hear something, so the notice must be answered.
    pub has_news: bool,
    /// The notice asks whether its receivers are reading.
    pub is_inquiry: bool,
    pub route: Route,
    pub body: Body,
    pub reason: Reason,
    /// Prefer the routing table to `hop`.
    pub by_route: bool,
    /// The slots that get a copy.
    pub targets: Set,
    /// The slots whose copy says that their bytes go to the client.
    pub open: Set,
    pub evicted: Set,
    /// The connection's seating when they were evicted.
    pub evicted_seating: Seating,
    pub promoted: bool,
    pub opened: bool,
    pub adopted: bool,
    /// The witness has moved, so the followers get a notice.
    pub has_checkpoint: bool,
    /// Every member gets a notice.
    pub has_view: bool,
    /// No member can continue the client's stream.
    pub is_hopeless: bool,
    /// The lead's bytes go beyond the witness.
    pub is_unannounced: bool,
    pub resumed_unwitnessed: bool,
    /// Why the gateway itself ended the connection.
    pub reset_for: Option<Reason>,
    /// The sender, if it has output that the lead lacks.
    pub overtaker: Set,
    /// Those of `evicted` whose output was the cause.
    pub culprits: Set,
}

impl Decision {
    #[inline(always)]
    pub fn start(&mut self, event: &Event) {
        *self = Self::default();
        self.segment = event.segment;
    }

    pub fn proceed(&mut self, stage: Stage) {
        self.stage = stage;
    }

    pub fn discard(&mut self, reason: Reason) {
        (self.route, self.reason) = (Route::Nowhere, reason);
    }

    /// Replaces the packet with a segment that has no payload.
    pub fn build(&mut self, flags: Flags, seq: Seq, ack: Seq) {
        self.segment.start(flags, seq, ack);
        self.body = Body::Replaced;
    }

    pub fn send_to_client(&mut self, hop: Mac, reason: Reason) {
        (self.route, self.reason, self.hop) = (Route::Client, reason, hop);
        self.segment.tag = Tag::default();
    }

    pub fn send_to_replicas(&mut self, targets: Set, seating: Seating, tag: Tag, reason: Reason) {
        (self.route, self.reason) = (Route::Replicas, reason);
        (self.targets, self.seating, self.segment.tag) = (targets, seating, tag);
    }

    /// Sends a RST that a client with no data in flight to it accepts at `seq`.
    #[inline(never)]
    pub fn reset_client(&mut self, hop: Mac, seq: Seq, ack: Seq) {
        self.build(Flags::RST | Flags::ACK, seq, ack);
        self.send_to_client(hop, Reason::Reset);
    }

    /// Tells the sender that it is no member of the connection `isn`, unless it knows a term after `term`.
    #[inline(never)]
    pub fn dismiss(&mut self, event: &Event, isn: Seq, term: u32) {
        self.build(Flags::PSH, Seq(0), Seq(0));
        let note = &mut self.segment.note;
        (note.kind, note.isn, note.term, note.facts) = (NoteKind::Notice, isn, term, Facts::empty());
        self.send_to_replicas(
            Set::only(event.seat),
            Seating::DIRECT,
            Tag::view(Set::NONE, term),
            Reason::Notice,
        );
    }
}

#[test]
fn every_set_of_slots_takes_its_own_cause() {
    for slots in (0..=u8::MAX).map(Set) {
        let mut causes = Causes::default();
        causes.put(Set(u8::MAX), Reason::EvictedSilent);
        causes.put(slots, Reason::EvictedShort);
        for slot in 0..MAX_MEMBERS as u8 {
            let expected = if slots.has(slot) { Reason::EvictedShort } else { Reason::EvictedSilent };
            assert_eq!(causes.of(slot), expected);
        }
    }
}
