//! What a gateway and its replicas tell each other about a connection.
//!
//! Every segment between them has a [`Tag`] in its urgent pointer, so no packet grows. Anything more is a
//! control segment: flags of exactly PSH, and a [`Note`] as payload. With no ACK flag, a control segment
//! that strays is discarded by any TCP.

use crate::{Seq, Set};

/// Stands for a missing window scale option.
pub const NO_SCALE: u8 = 0xff;

const VERSION: u8 = 1;

/// The view of a connection: from the gateway an instruction, from a replica its echo.
///
/// | Bits | Field |
/// |---|---|
/// | 0 to 7 | the members, by slot |
/// | 8 to 10 | this replica's slot |
/// | 11 | open: this replica's bytes go to the client |
/// | 12 to 14 | the low bits of the term |
/// | 15 | from the gateway, query: it vouches for nothing, and wants a report; from a replica: it digests its output |
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Tag(pub u16);

impl Tag {
    /// Asks for a report.
    pub const QUERY: Self = Self(1 << 15);

    /// A view of `members` under `term`, addressed to nobody yet.
    pub fn view(members: Set, term: u32) -> Self {
        Self(u16::from(members.0) | ((term & 7) as u16) << 12)
    }

    /// The same view, for the replica in `slot`.
    #[must_use]
    pub fn addressed(self, slot: u8, open: bool) -> Self {
        Self(self.0 & !0x0f00 | u16::from(slot & 7) << 8 | u16::from(open) << 11)
    }

    /// The connection's members.
    pub fn members(self) -> Set {
        Set(self.0 as u8)
    }

    /// The replica's place in the connection.
    pub fn slot(self) -> u8 {
        (self.0 >> 8 & 7) as u8
    }

    /// Whether the replica's bytes go to the client.
    pub fn is_open(self) -> bool {
        self.0 >> 11 & 1 != 0
    }

    /// Whether the tag was written under `term`, as far as three bits tell.
    pub fn is_of(self, term: u32) -> bool {
        u32::from(self.0 >> 12 & 7) == term & 7
    }

    /// Whether this only asks for a report.
    pub fn is_query(self) -> bool {
        self.0 >> 15 != 0
    }

    /// The same echo, from a replica that digests its output.
    #[must_use]
    pub fn digesting(self) -> Self {
        Self(self.0 | 1 << 15)
    }

    /// Whether the replica that sent this echo digests its output.
    pub fn is_digesting(self) -> bool {
        self.0 >> 15 != 0
    }
}

/// What a control segment is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum NoteKind {
    /// Not a control segment.
    #[default]
    None,
    /// From the gateway: the view, and in the header the client's position.
    Notice,
    /// From a replica: in the header, the end of its output, its acknowledgment and its window.
    Report,
    /// From a replica that has no socket for the connection.
    Gone,
    /// From a replica's daemon to its own egress program, which sends a report in its place.
    Poke,
}

bitflags::bitflags! {
    /// The yes-or-no fields of a [`Note`].
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    #[repr(transparent)]
    pub struct Facts: u16 {
        /// The client has shown that it got the SYN-ACK.
        const PROVEN = 1;
        /// The replica has sent its FIN.
        const FINISHED = 1 << 1;
        /// The replica has the client's FIN.
        const CLIENT_FINISHED = 1 << 2;
        /// Stands for a bare ACK of the replica's stack.
        const BARE_ACK = 1 << 3;
        /// Stands for a keepalive or a window probe, which the client should answer.
        const PROBE = 1 << 4;
        /// The sender may have missed something, and wants to hear back.
        const ASKING = 1 << 5;
        /// The server has read everything that the replica has received.
        const DRAINED = 1 << 6;
        /// The server's listening socket was missing when the replica closed.
        const SERVER_GONE = 1 << 7;
        /// The replica has seen congestion.
        const CONGESTED = 1 << 8;
        /// The replica has agreed to SACK.
        const SACK = 1 << 9;
        /// The lead has finished at `horizon`, so followers may show where they finish.
        const CLOSING = 1 << 10;
        /// A `Gone` that knows nothing of the connection, not even its `isn`.
        const UNKNOWN = 1 << 11;
        /// A `Gone` that answers a SYN.
        const REFUSED = 1 << 12;
        /// The server has left input unread.
        const BACKLOGGED = 1 << 13;
        /// Goes just ahead of a lead's bytes, with the checkpoint that covers them.
        const ANNOUNCES = 1 << 14;
    }
}

/// The payload of a control segment: six big-endian words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Note {
    /// Counts the times that a gateway has learned the connection.
    pub term: u32,
    /// The service's initial sequence number, which tells connections on the same ports apart.
    pub isn: Seq,
    /// In a report, the newest acknowledgment that the replica has from the client. In a notice, the horizon.
    pub position: Seq,
    /// In a report, the time since the replica last heard from the client.
    pub idle_ms: u32,
    /// In a report, the window that came with `position`.
    pub client_window: u16,
    /// The yes-or-no fields.
    pub facts: Facts,
    /// What the note is for.
    pub kind: NoteKind,
    /// In a report, the client's window scale, or [`NO_SCALE`].
    pub client_scale: u8,
}

impl Note {
    pub(crate) const BYTES: u32 = 24;

    /// Whether any of `facts` holds.
    pub fn says(&self, facts: Facts) -> bool {
        self.facts.intersects(facts)
    }

    pub(crate) fn encode(&self, words: &mut [u32; 6]) {
        let head = u32::from(VERSION) << 24 | (self.kind as u32) << 16 | u32::from(self.facts.bits());
        let client = u32::from(self.client_window) << 16 | u32::from(self.client_scale) << 8;
        *words = [head, self.term, self.isn.0, self.position.0, self.idle_ms, client].map(u32::to_be);
    }

    pub(crate) fn decode(&mut self, words: &[u32; 6]) -> Option<()> {
        let [head, term, isn, position, idle_ms, client] = words.map(u32::from_be);
        let kind = match head.to_be_bytes() {
            [VERSION, 1, ..] => NoteKind::Notice,
            [VERSION, 2, ..] => NoteKind::Report,
            [VERSION, 3, ..] => NoteKind::Gone,
            [VERSION, 4, ..] => NoteKind::Poke,
            _ => return None,
        };
        *self = Self {
            term,
            isn: Seq(isn),
            position: Seq(position),
            idle_ms,
            client_window: (client >> 16) as u16,
            facts: Facts::from_bits_truncate(head as u16),
            kind,
            client_scale: (client >> 8) as u8,
        };
        Some(())
    }
}
