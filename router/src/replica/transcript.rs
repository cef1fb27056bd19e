//! The digest of what one connection's stack has written, and how far it is known to equal the lead's.
//!
//! A lead announces a checkpoint ahead of its bytes, and the gateway passes that on. A follower's window ends there, so
//! it writes the same stretch in silence, and compares. The client's ACKs reach it as they reach the lead, so it still
//! holds whatever the client lacks.

use super::Connection;
use super::pending::Pending;
use crate::table::{Entry, Owned, Shelf};
use crate::wire::{Checkpoint, Claims, Evidence, Segment};
use crate::{HORIZON_BYTES, Seq, Set};

/// A replica's record of one connection's output. It lives while the connection is established.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Transcript {
    pub(super) owner: u32,
    /// Tells the connection from an earlier one on the same ports.
    pub(super) isn: Seq,
    /// The end of this replica's output.
    pub(super) own: Checkpoint,
    /// The same, unless rounding or a whole segment has taken it beyond its limit. Then it is where it crossed. Should
    /// the lead's next checkpoint fall between the two, the bytes from here on are digested again when they are resent.
    pub(super) base: Checkpoint,
    /// The end of all that the client may have.
    pub(super) latest: Checkpoint,
    /// How many bytes lie before `own`.
    pub(super) own_bytes: u64,
    pub(super) verified: Seq,
    /// Of the last notice.
    pub(super) term: u32,
    /// While `withheld` is not zero: the end of the segment that was turned back, and the limit at the time.
    pub(super) withheld_end: Seq,
    pub(super) withheld_limit: Seq,
    /// The gateway that chose `term`.
    pub(super) gateway: u16,
    pub(super) lead: Set,
    pub(super) author: Set,
    /// `CHECKPOINT` says that `latest` is set.
    pub(super) claims: Claims,
    pub(super) is_started: bool,
    /// The gateway does not compare this connection, so a follower behaves as it would with no transcript.
    pub(super) is_ignored: bool,
    /// How many times running a segment has been turned back.
    pub(super) withheld: u8,
    pub(super) pending: Pending,
}

/// What a transcript asks of its connection for one packet.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Terms {
    /// For a report.
    pub evidence: Evidence,
    /// Where a follower's window ends, if `is_following`.
    pub limit: Seq,
    /// The most that its stack may be acknowledged, if `is_capped`.
    pub cap: Seq,
    /// The end of the segment that was turned back, if `is_withholding`.
    pub shown: Seq,
    pub release: Release,
    pub is_following: bool,
    pub is_capped: bool,
    pub is_withholding: bool,
    /// The gateway should hear of what a notice has changed.
    pub has_news: bool,
    /// The notice is from a second gateway that has chosen the same term. The first keeps it.
    pub is_contested: bool,
}

/// What becomes of a segment of the stack's that has bytes or a FIN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Release {
    /// Nothing is compared, so the connection decides.
    #[default]
    Unchecked,
    /// Its bytes are known to equal the lead's.
    Whole,
    /// It is the lead's, and a checkpoint goes ahead of it.
    Announced,
    /// Only its position is reported.
    Report,
    /// It is dropped, and reported. Linux takes a drop on the way out to mean that nothing was sent, so these bytes go
    /// as soon as this replica leads, where bytes that were swallowed would wait for a timer.
    Withheld,
    /// The same once more, so the stack must be shown a closed window.
    WithheldAgain,
    /// The same yet again. Answering each time could go on for ever.
    WithheldQuietly,
    /// It is dropped, since it cannot be digested: bytes before it have not been seen.
    Skipped,
}

impl Transcript {
    /// Makes a member's transcript that of a new member, whose socket is a copy of that member's.
    pub fn inherit(&mut self) {
        self.withheld = 0;
    }

    /// Whether the connection's output is known to differ from the lead's.
    pub fn differs(&self) -> bool {
        self.claims.contains(Claims::DIFFERS)
    }

    /// Starts anew if this is another connection's, or if bytes went by while nothing was digested.
    #[inline(never)]
    pub(super) fn attach(&mut self, connection: &Connection) {
        let has_missed = self.own.position.before(connection.acknowledged_output());
        if self.is_started && self.isn == connection.isn && !has_missed {
            return;
        }
        let sent = connection.stack.sent;
        self.clear(self.owner);
        self.is_started = true;
        self.isn = connection.isn;
        self.restart_at(&Checkpoint::at(sent));
        self.claims.set(Claims::PARTIAL, sent != connection.isn + 1);
        if self.claims.contains(Claims::PARTIAL) {
            self.verified = sent - HORIZON_BYTES;
        }
    }

    #[inline(always)]
    fn restart_at(&mut self, checkpoint: &Checkpoint) {
        self.own = *checkpoint;
        self.base = *checkpoint;
        self.latest = *checkpoint;
        self.verified = checkpoint.position;
        self.own_bytes = u64::from(checkpoint.position.0.wrapping_sub(self.isn.0).wrapping_sub(1));
        self.pending.clear();
    }

    /// Takes the lead's checkpoint from a notice.
    #[inline(never)]
    pub(super) fn take_notice(&mut self, connection: &Connection, notice: &Segment, terms: &mut Terms) {
        let (evidence, this) = (&notice.evidence, Set::only(connection.view.slot()));
        if notice.tag.is_query()
            || notice.note.isn != self.isn
            || notice.note.term < self.term.max(connection.term)
        {
            return;
        }
        let is_named = self.claims.contains(Claims::CHECKPOINT) && evidence.says(Claims::CHECKPOINT);
        let is_anothers = evidence.lead != self.lead || ![0, evidence.gateway].contains(&self.gateway);
        terms.is_contested = is_named && notice.note.term == self.term && is_anothers;
        if terms.is_contested {
            return;
        }
        self.term = notice.note.term;
        self.gateway = evidence.gateway;
        let had_vacancy = self.claims.contains(Claims::VACANCY);
        let instructions = Claims::VACANCY | Claims::RACE;
        self.claims = (self.claims - instructions) | (evidence.claims & instructions);
        if had_vacancy && !evidence.says(Claims::VACANCY) {
            self.withheld = 0;
        }
        self.is_ignored = !evidence.says(Claims::CHECKPOINT);
        let has_led = self.claims.contains(Claims::CHECKPOINT) && self.lead == this && self.author == this;
        if self.is_ignored {
            if !notice.tag.is_open() {
                self.claims -= Claims::CHECKPOINT;
                self.verified = self.own.position - HORIZON_BYTES;
            }
            return;
        }
        let is_passed = evidence.checkpoint.position.before(connection.acknowledged_output());
        if evidence.checkpoint.origin != self.own.origin && (is_passed || evidence.lead == this) {
            // It can be neither compared with nor started from.
            if evidence.lead != this || self.lead != this {
                self.claims -= Claims::CHECKPOINT;
            }
            return;
        }
        if !has_led {
            self.take_checkpoint(evidence);
        } else if evidence.lead != this {
            self.step_down(evidence, this);
        }
        self.lead = evidence.lead;
        self.claims |= Claims::CHECKPOINT;
    }

    #[inline(never)]
    fn take_checkpoint(&mut self, evidence: &Evidence) {
        let checkpoint = &evidence.checkpoint;
        if self.claims.contains(Claims::CHECKPOINT) && checkpoint.position.before(self.latest.position) {
            return;
        }
        if checkpoint.origin != self.own.origin {
            // One of the two has not digested from the start, so what lies before can only be taken on trust.
            self.restart_at(checkpoint);
            self.claims |= Claims::PARTIAL;
        } else if checkpoint.position != self.latest.position {
            self.pending.add(checkpoint, self.own.position);
        }
        self.latest = *checkpoint;
        self.author = evidence.author;
    }

    /// Forgets whatever this replica announced that the gateway did not take.
    #[inline(never)]
    fn step_down(&mut self, evidence: &Evidence, this: Set) {
        self.claims -= Claims::CHECKPOINT;
        if evidence.author == this && evidence.checkpoint.origin == self.own.origin {
            self.base = evidence.checkpoint;
            self.verified = evidence.checkpoint.position;
        } else {
            self.verified = evidence.checkpoint.position - HORIZON_BYTES;
        }
        self.take_checkpoint(evidence);
    }

    /// How far a follower may write: to the lead's checkpoint, or to the client's ACK if that shows a later one.
    #[inline(always)]
    pub(super) fn limit(&self, connection: &Connection) -> Seq {
        let acknowledged = connection.client.ack;
        if self.claims.contains(Claims::CHECKPOINT) {
            acknowledged.later(self.latest.position)
        } else {
            acknowledged
        }
    }

    #[inline(always)]
    pub(super) fn compare(&mut self, own: u64, expected: &Checkpoint) {
        if own != expected.digest {
            self.claims |= Claims::DIFFERS;
        } else if !self.differs() {
            self.verified.advance(expected.position);
        }
    }

    /// Draws the conclusions from all that has changed, and says what they mean for the connection.
    #[inline(never)]
    pub(super) fn settle(&mut self, connection: &Connection, terms: &mut Terms) {
        let limit = self.limit(connection);
        let before = (self.verified, self.claims);
        terms.is_following = !self.is_ignored;
        if self.is_ignored || !self.own.position.after(limit) {
            self.base = self.own;
        }
        if self.claims.contains(Claims::CHECKPOINT) && self.base.position == self.latest.position {
            let latest = self.latest;
            self.compare(self.base.digest, &latest);
        }
        terms.has_news = before != (self.verified, self.claims);
        if limit != self.withheld_limit || connection.view.is_open() || self.is_ignored {
            self.withheld = 0;
        }
        terms.is_withholding = self.withheld != 0;
        terms.shown = self.withheld_end;
        terms.limit = limit;
        terms.cap = self.base.position;
        terms.is_capped = self.base.position.before(connection.stack.sent) && !connection.view.is_open();
        self.testify(connection, &mut terms.evidence);
    }

    #[inline(never)]
    fn testify(&self, connection: &Connection, evidence: &mut Evidence) {
        let verified_bytes = self.own_bytes.saturating_sub(self.own.position.beyond(self.verified).into());
        *evidence = Evidence {
            checkpoint: self.latest,
            verified: self.verified,
            gateway: self.gateway,
            laps: (verified_bytes >> 32) as u8,
            lead: self.lead,
            author: self.author,
            claims: self.claims | Claims::PRESENT,
        };
        if connection.view.is_open() && !self.claims.contains(Claims::CHECKPOINT) {
            // It leads, and has neither sent nor been told anything yet.
            evidence.checkpoint = self.own;
            evidence.verified = self.own.position;
            evidence.lead = Set::only(connection.view.slot());
            evidence.author = evidence.lead;
            evidence.claims |= Claims::CHECKPOINT;
        }
    }
}

impl Entry for Transcript {
    #[inline(never)]
    fn clear(&mut self, owner: u32) {
        *self = Self { owner, ..Self::default() };
    }

    fn owner(&self) -> u32 {
        self.owner
    }

    fn shelf(&self) -> Shelf {
        Shelf::Live
    }
}

impl Owned for Transcript {
    const FIRST_SHELF: Shelf = Shelf::Live;

    fn set_owner(&mut self, owner: u32) {
        self.owner = owner;
    }
}
