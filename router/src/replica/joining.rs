//! Adds a member to a live connection.
//!
//! The shim does this to the records of all members while the service is paused. They then report a later term, so
//! the gateway learns the connection again, and finds the new member in every view.

use super::{Connection, Phase};
use crate::wire::Tag;
use crate::{Instant, MAX_MEMBERS, Seq, Set, lineup};

/// The place of a new member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    /// Its slot.
    pub slot: u8,
    /// The first term that has it.
    pub term: u32,
}

impl Connection {
    /// The first sequence number that the client saw. It is the same on every replica.
    pub fn isn(&self) -> Seq {
        self.isn
    }

    /// A place for one more member, if the connection is open both ways and has room.
    pub fn spare_seat(&self) -> Option<Seat> {
        let is_whole = self.phase == Phase::Open && !self.client.finished && !self.stack.finished;
        let slot = (0..MAX_MEMBERS as u8).find(|&slot| !self.view.members().has(slot))?;
        // Tags carry only the low bits, which must change too.
        let term = crate::first_term_of(lineup(self.term) + 1)? | self.term.wrapping_add(4) & 7;
        is_whole.then_some(Seat { slot, term })
    }

    /// Takes the new member into the view, unless this replica has left the connection.
    pub fn admit(&mut self, seat: Seat) {
        if self.phase == Phase::Open && seat.term > self.term {
            let members = self.view.members() | Set::only(seat.slot);
            self.view = Tag::view(members, seat.term).addressed(self.view.slot(), self.view.is_open());
            self.term = seat.term;
        }
    }

    /// Makes a member's record that of the new member, whose socket is a copy of that member's.
    ///
    /// `then` is when the record was read, on that member's clock. `timestamp` is the new socket's, `now`.
    pub fn inherit(&mut self, seat: Seat, then: Instant, now: Instant, timestamp: Seq) {
        self.admit(seat);
        self.view = self.view.addressed(seat.slot, false);
        self.stack.ts_offset = self.stack.timestamp_now(then).0.wrapping_sub(timestamp.0);
        (self.stack.timestamp, self.stack.timestamp_at) = (timestamp, now);
        (self.client.heard_at, self.active_at) = (now.minus(then.since(self.client.heard_at)), now);
        (self.stack.confirmed, self.peeking) = (true, false);
    }
}
