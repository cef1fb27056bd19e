//! The gateway's record of one connection. All of it can be learned again from the replicas.

use super::Event;
use super::comparison::Comparison;
use crate::table::{Entry, Owned, Shelf};
use crate::wire::{Flags, Mac, NO_SCALE, Sack, Segment};
use crate::{Instant, MAX_MEMBERS, Reason, Seq, Set, WINDOW_SHIFT, is_window_closed};

/// A connection that has had no packet for this long is forgotten. Replicas report idle ones well before.
pub const IDLE_EXPIRY_MS: u32 = 180_000;

/// The version of [`Flow`]. A gateway leaves tables of another behind, and learns its connections again.
pub const FLOW_LAYOUT_VERSION: u32 = 2;

/// Where a connection is in its life at this gateway.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Phase {
    /// Nothing is known.
    #[default]
    Blank,
    /// The SYN has gone to the replicas.
    Handshake,
    /// The replicas have been asked what they know.
    Learning,
    /// They have answered, and the members have yet to confirm the new term.
    Adopting,
    /// Carrying data, or closed in good order.
    Established,
    /// Reset by the client or by the last member.
    Aborted,
}

/// Maps a connection's slots to this gateway's seats, four bits each.
///
/// A member keeps the slot that it had at the SYN. Another gateway may list the replicas in another order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Seating(u32);

impl Seating {
    /// Each slot is the seat of the same number.
    pub(super) const DIRECT: Self = Self(0x7654_3210);

    /// Gives slots in the order of the replicas' names. Gateways that list the same replicas then number them
    /// alike, which matters when a SYN passes through one and its retransmission through another.
    pub fn by_rank<Name: Ord>(names_by_seat: [Option<Name>; MAX_MEMBERS]) -> Self {
        let mut seats: [usize; MAX_MEMBERS] = core::array::from_fn(|seat| seat);
        seats.sort_unstable_by_key(|&seat| (names_by_seat[seat].is_none(), &names_by_seat[seat], seat));
        Self(seats.iter().rev().fold(0, |packed, &seat| packed << 4 | seat as u32))
    }

    /// The seat of the member in `slot`.
    pub fn seat(self, slot: u8) -> u8 {
        (self.0 >> ((slot & 7) * 4) & 7) as u8
    }

    pub(super) fn assign(&mut self, slot: u8, seat: u8) {
        let shift = (slot & 7) * 4;
        self.0 = self.0 & !(0xf << shift) | u32::from(seat & 7) << shift;
    }

    /// The slots whose seats are among `seats`.
    #[inline(always)]
    pub(super) fn slots(self, seats: Set) -> Set {
        if self == Self::DIRECT { seats } else { self.permute(seats) }
    }

    #[inline(never)]
    fn permute(self, seats: Set) -> Set {
        Set((0..MAX_MEMBERS as u8).fold(0, |slots, slot| slots | (seats.0 >> self.seat(slot) & 1) << slot))
    }
}

/// What the gateway knows of one member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub(super) struct Member {
    /// The next byte that it expects from the client.
    pub ack: Seq,
    /// The right edge of its window.
    pub edge: Seq,
    /// The end of its output, not counting a FIN.
    pub sent: Seq,
    /// How long it has held the connection back with no progress.
    pub stalled_ms: u32,
    pub sack: Sack,
    /// How far its output is known to equal the client's stream, and how often the numbers had come round by then.
    pub verified: Seq,
    pub laps: u8,
    /// Why it was evicted.
    pub left_for: Reason,
}

impl Member {
    pub fn new(ack: Seq, edge: Seq, sent: Seq, verified: Seq) -> Self {
        Self { ack, edge, sent, verified, ..Self::default() }
    }

    /// Whether its window is as good as closed.
    pub fn is_full(&self, mss: u16) -> bool {
        is_window_closed(self.ack, self.edge, mss)
    }
}

/// What the client has said.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Client {
    /// The neighbour that its packets came through.
    pub hop: Mac,
    pub ack: Seq,
    /// The end of what it has sent, counting a FIN.
    pub next: Seq,
    pub timestamp: Seq,
    pub heard_at: Instant,
    pub window: u16,
    pub scale: u8,
    pub finished: bool,
    /// Its last ACK showed a gap.
    pub has_gap: bool,
}

impl Client {
    pub fn shift(&self) -> u8 {
        if self.scale == NO_SCALE { 0 } else { self.scale & 15 }
    }

    pub fn window_bytes(&self) -> u32 {
        u32::from(self.window) << self.shift()
    }

    pub fn edge(&self) -> Seq {
        self.ack + self.window_bytes()
    }
}

/// What the client has been told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Told {
    pub ack: Seq,
    pub edge: Seq,
    /// The end of the data that has been forwarded.
    pub sent: Seq,
    pub timestamp: Seq,
    /// A digest of the last SACK blocks.
    pub sack: u32,
    pub syn: bool,
    pub fin: bool,
    pub congestion: bool,
}

/// The options that every member has agreed to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Agreed {
    pub mss: u16,
    pub timestamps: bool,
    pub sack: bool,
    pub ecn: bool,
}

/// The last retransmission that was forwarded, so that other members' copies of it are not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Resent {
    pub seq: Seq,
    pub at: Instant,
    pub slot: u8,
    /// It went by the routing table, in case the client's hop has died.
    pub by_route: bool,
}

/// One connection. Every set holds slots unless it says otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Flow {
    pub(super) owner: u32,
    pub(super) phase: Phase,
    pub(super) members: Set,
    pub(super) lead: u8,
    /// Members that have not echoed the current view. Until they have, the client is told of no more bytes:
    /// another gateway could still readmit the evicted one.
    pub(super) unsynced: Set,
    /// Evicted, and not yet told.
    pub(super) owed: Set,
    /// Have answered the SYN, or the query.
    pub(super) reported: Set,
    /// The seats that have answered the query in any way.
    pub(super) answered_seats: Set,
    pub(super) finished: Set,
    /// Finished, with no server listening.
    pub(super) orphaned: Set,
    /// Have read all that they have received.
    pub(super) starving: Set,
    /// Had input unread when last asked.
    pub(super) backlogged: Set,
    /// Held the connection back when last judged.
    pub(super) holding: Set,
    /// Did so through their own server, whoever else is a member.
    pub(super) idling: Set,
    /// Have done so for too long.
    pub(super) overdue: Set,
    /// Must give way if the members never agree on a FIN.
    pub(super) yielding: Set,
    pub(super) congested: Set,
    /// While learning: some report has shown a completed handshake.
    pub(super) proven: bool,
    /// While learning: a client's segment is waiting for an answer.
    pub(super) asked: bool,
    /// Followers have been told that the lead has finished.
    pub(super) closing: bool,
    /// Every member's host is silent, and has been asked whether it is there.
    pub(super) is_doubted: bool,
    /// How many queries, or repeats of the SYN, have gone out, up to 255.
    pub(super) queries: u8,
    pub(super) seating: Seating,
    pub(super) term: u32,
    pub(super) isn: Seq,
    /// The furthest output of any member, past or present.
    pub(super) shown: Seq,
    /// The output of the member that is furthest behind.
    pub(super) slowest: Seq,
    /// The acknowledgment of the member that is furthest ahead.
    pub(super) best_ack: Seq,
    /// For a while after an adoption, how many bytes the client may acknowledge that only a lost member had sent.
    pub(super) unseen_bytes: u32,
    pub(super) phase_at: Instant,
    /// When no member had finished yet.
    pub(super) finished_at: Instant,
    /// `client.heard_at` when the members were last judged.
    pub(super) judged_heard_at: Instant,
    pub(super) active_at: Instant,
    pub(super) noticed_at: Instant,
    pub(super) judged_at: Instant,
    /// When bytes last went to the client.
    pub(super) forwarded_at: Instant,
    /// The client's window as the members last got it.
    pub(super) passed_window: u16,
    pub(super) agreed: Agreed,
    pub(super) client: Client,
    pub(super) told: Told,
    pub(super) resent: Resent,
    pub(super) comparison: Comparison,
    pub(super) table: [Member; MAX_MEMBERS],
}

impl Flow {
    /// Where the connection is in its life.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// The members' slots.
    pub fn members(&self) -> Set {
        self.members
    }

    /// The slot of the member whose bytes go to the client.
    pub fn lead(&self) -> u8 {
        self.lead
    }

    /// Which seat each slot is.
    pub fn seating(&self) -> Seating {
        self.seating
    }

    /// Whether either side has begun to close.
    pub fn is_closing(&self) -> bool {
        self.told.fin || self.client.finished
    }

    /// How many bytes the output of the slowest member trails the client by.
    pub fn lag_bytes(&self) -> u32 {
        (self.client.ack - u32::from(self.told.fin)).beyond(self.slowest)
    }

    /// The time since the client was last heard from.
    pub fn idle_ms(&self, now: Instant) -> u32 {
        now.since(self.client.heard_at)
    }

    /// Whether to forget the connection. Should it live after all, its next packet has it learned again.
    pub fn is_expired(&self, now: Instant) -> bool {
        now.since(self.active_at) > IDLE_EXPIRY_MS
    }

    /// A keepalive, which makes the client send a segment.
    pub fn keepalive(&self) -> Segment {
        let mut segment = Segment::default();
        segment.start(Flags::ACK, self.client.ack - 1, self.told.ack);
        self.fill_in(&mut segment);
        if !self.told.syn {
            segment.ack = self.client.next;
        }
        segment
    }

    /// Forgets everything but the way to the client.
    #[inline(never)]
    pub(super) fn restart(&mut self, phase: Phase, event: &Event) {
        let hop = self.client.hop;
        self.clear(self.owner);
        (self.phase, self.client.hop, self.seating) = (phase, hop, event.seating);
        (self.phase_at, self.active_at, self.judged_at) = (event.now, event.now, event.now);
        self.forwarded_at = event.now.minus(event.suspect_ms);
        self.agreed = Agreed { mss: event.max_mss, timestamps: true, sack: true, ecn: true };
    }

    pub(super) fn member(&self, slot: u8) -> &Member {
        &self.table[usize::from(slot & 7)]
    }

    pub(super) fn member_mut(&mut self, slot: u8) -> &mut Member {
        &mut self.table[usize::from(slot & 7)]
    }

    /// The scale of the windows that members report and the client is told.
    pub(super) fn window_shift(&self) -> u8 {
        if self.client.scale == NO_SCALE { 0 } else { WINDOW_SHIFT }
    }

    /// The sequence number for a segment that carries nothing.
    pub(super) fn next_seq(&self) -> Seq {
        (self.told.sent + u32::from(self.told.fin)).later(self.client.ack)
    }

    /// Whether the stream is over for every member.
    pub(super) fn has_ended(&self) -> bool {
        self.finished.covers(self.members) && !self.comparison.holds_fin
    }

    /// Whether both FINs have been acknowledged.
    pub(super) fn is_closed(&self) -> bool {
        self.told.fin
            && self.client.finished
            && self.client.ack.after(self.told.sent)
            && !self.told.ack.before(self.client.next)
    }
}

impl Entry for Flow {
    #[inline(never)]
    fn clear(&mut self, owner: u32) {
        *self = Self::default();
        (self.owner, self.seating) = (owner, Seating::DIRECT);
    }

    fn owner(&self) -> u32 {
        self.owner
    }

    #[inline(always)]
    fn shelf(&self) -> Shelf {
        let live = match self.phase {
            Phase::Established => !self.is_closed(),
            Phase::Adopting => true,
            Phase::Learning => self.proven,
            Phase::Blank | Phase::Handshake | Phase::Aborted => false,
        };
        if live { Shelf::Live } else { Shelf::Recent }
    }
}

impl Owned for Flow {
    fn set_owner(&mut self, owner: u32) {
        self.owner = owner;
    }
}
