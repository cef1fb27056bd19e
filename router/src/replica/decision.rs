//! What goes into a connection's logic, and what comes out.

use super::transcript::Terms;
use super::{Again, Socket};
use crate::wire::{Body, Flags, Segment, Tag};
use crate::{Instant, Reason, Seq};

/// One segment, with everything else that deciding on it takes.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Event {
    pub segment: Segment,
    pub terms: Terms,
    /// For a SYN-ACK, the keyed hash that gives the connection its first sequence number and timestamp.
    pub seed: u64,
    pub now: Instant,
    /// Looked up only for a report that no segment of the stack's stands behind.
    pub socket: Socket,
    /// Looked up with `socket`, and for a FIN.
    pub listener_missing: bool,
    /// The service's output is compared.
    pub is_compared: bool,
}

/// Where a packet goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Route {
    #[default]
    Nowhere,
    Stack,
    Gateway,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Decision {
    pub segment: Segment,
    pub route: Route,
    pub body: Body,
    pub reason: Reason,
    pub again: Again,
    pub opened: bool,
    /// A checkpoint goes ahead of the packet.
    pub announces: bool,
    /// The connection is no longer established.
    pub ended: bool,
}

impl Decision {
    #[inline(always)]
    pub fn start(&mut self, event: &Event) {
        *self = Self::default();
        self.segment = event.segment;
    }

    pub fn discard(&mut self, reason: Reason) {
        (self.route, self.reason) = (Route::Nowhere, reason);
    }

    /// Replaces the packet with a segment that has no payload.
    pub fn build(&mut self, flags: Flags, seq: Seq, ack: Seq) {
        self.segment.start(flags, seq, ack);
        self.body = Body::Replaced;
    }

    pub fn deliver(&mut self, reason: Reason) {
        (self.route, self.reason, self.segment.tag) = (Route::Stack, reason, Tag::default());
    }

    pub fn send(&mut self, view: Tag, reason: Reason) {
        (self.route, self.reason, self.segment.tag) = (Route::Gateway, reason, view);
    }

    /// Resets the local socket, which expects `seq` next.
    #[inline(never)]
    pub fn reset_stack(&mut self, seq: Seq) {
        self.build(Flags::RST, seq, Seq(0));
        self.deliver(Reason::Reset);
    }
}
