//! A replica's record of one connection. Unlike the gateway's, it cannot be learned again.

use crate::table::{Entry, Owned, Shelf};
use crate::wire::{NO_SCALE, Tag};
use crate::{Instant, Seq, WINDOW_SHIFT, is_window_closed};

/// Where a connection is in its life on this replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Phase {
    /// No connection, though a SYN may be with the stack.
    #[default]
    Blank,
    /// The stack has sent its SYN-ACK.
    Answered,
    /// The client has acknowledged it. A connection that closes in good order stays here.
    Open,
    /// Reset, or evicted.
    Dropped,
}

/// A SYN that the stack has been given. It changes nothing else until the stack accepts it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Offer {
    pub isn: Seq,
    pub timestamp: Seq,
    pub view: Tag,
    pub mss: u16,
    pub scale: u8,
    pub pending: bool,
}

/// What the client has said.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Client {
    pub isn: Seq,
    pub ack: Seq,
    /// The end of what it has sent, counting a FIN.
    pub next: Seq,
    pub timestamp: Seq,
    pub heard_at: Instant,
    pub window: u16,
    pub mss: u16,
    pub scale: u8,
    pub finished: bool,
}

impl Client {
    pub fn window_bytes(&self) -> u32 {
        u32::from(self.window) << if self.scale == NO_SCALE { 0 } else { self.scale & 15 }
    }
}

/// What the local stack has said, in the client's terms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Stack {
    /// Added to its sequence numbers.
    pub seq_offset: u32,
    /// Added to its timestamps.
    pub ts_offset: u32,
    /// The end of its output, not counting a FIN.
    pub sent: Seq,
    pub ack: Seq,
    pub edge: Seq,
    /// The highest acknowledgment that it has been given.
    pub given: Seq,
    /// Its last timestamp, in its own terms.
    pub timestamp: Seq,
    pub timestamp_at: Instant,
    pub echo: Seq,
    /// The scale of the windows that it is given.
    pub send_shift: u8,
    /// The scale of the windows that it gives.
    pub receive_shift: u8,
    pub timestamps: bool,
    pub sack: bool,
    /// It has sent something besides its SYN-ACK, so it has a full socket.
    pub confirmed: bool,
    pub finished: bool,
    pub congested: bool,
    pub server_gone: bool,
}

impl Stack {
    /// The end of its output, counting a FIN.
    pub fn end(&self) -> Seq {
        self.sent + u32::from(self.finished)
    }

    /// The timestamp that a segment sent now would have for the client.
    pub fn timestamp_now(&self, now: Instant) -> Seq {
        self.timestamp + now.since(self.timestamp_at) + self.ts_offset
    }
}

/// One connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Connection {
    pub(super) owner: u32,
    pub(super) term: u32,
    /// The initial sequence number that the client sees, which every replica computes alike.
    pub(super) isn: Seq,
    /// Where the lead has finished or was lost, while `closing`.
    pub(super) horizon: Seq,
    pub(super) active_at: Instant,
    pub(super) view: Tag,
    pub(super) phase: Phase,
    pub(super) closing: bool,
    /// A follower's stack has probed its closed window, and may show one segment of what it has.
    pub(super) peeking: bool,
    /// The client's FIN is kept from the stack until that has sent what the client had when it closed.
    pub(super) holds_fin: bool,
    pub(super) offer: Offer,
    pub(super) client: Client,
    pub(super) stack: Stack,
}

impl Connection {
    /// Where the connection is in its life.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// The view that the gateway last gave.
    pub fn view(&self) -> Tag {
        self.view
    }

    /// The time since the client or the stack last sent anything.
    pub fn quiet_ms(&self, now: Instant) -> u32 {
        now.since(self.active_at)
    }

    /// Whether one of the gateway's time limits may be running, so that it needs reports to tell the time by.
    pub fn is_waiting(&self) -> bool {
        let owes_output = self.stack.end().before(self.client.ack);
        let is_fin_held = self.stack.finished && !self.client.ack.after(self.stack.sent);
        let is_full = is_window_closed(self.stack.ack, self.stack.edge, self.client.mss);
        self.phase == Phase::Open && (owes_output || is_fin_held || is_full || self.closing)
    }

    /// Whether both FINs have been acknowledged.
    pub(super) fn is_closed(&self) -> bool {
        self.stack.finished && self.client.ack.after(self.stack.sent) && self.has_client_fin()
    }

    /// The end of the bytes that the stack has been acknowledged, and so will not send again.
    pub(super) fn acknowledged_output(&self) -> Seq {
        self.stack.given.earlier(self.stack.sent)
    }

    pub(super) fn has_client_fin(&self) -> bool {
        self.client.finished && !self.stack.ack.before(self.client.next)
    }

    /// How far a follower may send: to the end of what the client has, or to where the lead finished.
    pub(super) fn limit(&self) -> Seq {
        if self.closing { self.client.ack.later(self.horizon) } else { self.client.ack }
    }

    /// The window field for the gateway, which is on one scale for all replicas.
    pub(super) fn common_window(&self) -> u16 {
        let shift = if self.client.scale == NO_SCALE { 0 } else { WINDOW_SHIFT };
        (self.stack.edge.beyond(self.stack.ack) >> shift).min(u32::from(u16::MAX)) as u16
    }
}

impl Entry for Connection {
    #[inline(never)]
    fn clear(&mut self, owner: u32) {
        *self = Self { owner, ..Self::default() };
    }

    fn owner(&self) -> u32 {
        self.owner
    }

    #[inline(always)]
    fn shelf(&self) -> Shelf {
        if self.phase == Phase::Open && !self.is_closed() { Shelf::Live } else { Shelf::Recent }
    }
}

impl Owned for Connection {
    fn set_owner(&mut self, owner: u32) {
        self.owner = owner;
    }
}
