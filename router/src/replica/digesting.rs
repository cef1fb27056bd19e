//! Takes a packet through its connection's [`Transcript`], before the connection itself sees it.
//!
//! A payload cannot be read under a lock. So a first step chooses the stretch to digest, and a second takes the result.

use super::transcript::{Release, Terms, Transcript};
use super::{Again, Connection, Host, Work};
use crate::table::{self, FlowKey, Shelf, Store, Visit};
use crate::wire::{Checkpoint, Claims, Flags, Frame, NoteKind, Reader, Segment};
use crate::{Seq, Set};

/// The part of one segment that is digested.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
struct Stretch {
    from: Checkpoint,
    /// A point on the way at which the digest is wanted too.
    cut: Checkpoint,
    to: Checkpoint,
    /// The lead's checkpoint at the cut, if `is_checked`.
    expected: Checkpoint,
    /// The whole segment.
    start: Seq,
    end: Seq,
    limit: Seq,
    is_checked: bool,
}

/// Room for the work on one packet.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Scratch {
    /// The connection as it was just before.
    connection: Connection,
    stretch: Stretch,
    spare: Transcript,
    /// The packet is the stack's, with bytes or a FIN.
    is_output: bool,
}

/// The store of a host that compares nothing.
pub(super) struct NoTranscripts;

impl Store<Transcript> for NoTranscripts {
    type Handle = ();

    fn find(&self, _: Shelf, _: &FlowKey) -> Option<()> {
        None
    }

    fn locked(&self, (): (), _: u32, _: impl FnOnce(&mut Transcript)) {}

    fn insert(&self, _: Shelf, _: &FlowKey, _: &Transcript, _: bool) -> bool {
        false
    }

    fn remove(&self, _: Shelf, _: &FlowKey) {}
}

/// Fills in the event's terms, for a packet of a service that is compared.
#[inline(always)]
pub(super) fn consult(host: &impl Host, frame: &impl Frame, work: &mut Work) {
    let segment = &work.event.segment;
    let is_from_stack = work.origin.outbound && work.origin.again == Again::No;
    let is_output = is_from_stack && (segment.len != 0 || segment.has(Flags::FIN));
    work.digesting.is_output = is_output && !segment.has(Flags::SYN | Flags::RST);
    if work.digesting.is_output {
        work.event.terms.release = Release::Skipped;
    }
    if !table::read_live(host, &work.key, &mut work.digesting.connection) || !begin(host, work) {
        return;
    }
    if !work.digesting.is_output || work.event.terms.release == Release::Skipped {
        return;
    }
    let payload_at = work.packet.payload_at();
    if work.digesting.stretch.digest(frame, payload_at, &mut work.reader).is_none() || !finish(host, work) {
        work.event.terms.release = Release::Skipped;
    }
}

#[inline(never)]
fn begin(host: &impl Host, work: &mut Work) -> bool {
    let Work { key, event, digesting, origin, .. } = work;
    let Scratch { connection, stretch, spare, is_output } = digesting;
    let visit = table::visit(&host.transcripts(), key, spare, true, |transcript| {
        transcript.attach(connection);
        if event.segment.note.kind == NoteKind::Notice && !origin.outbound && origin.again == Again::No {
            transcript.take_notice(connection, &event.segment, &mut event.terms);
        }
        transcript.settle(connection, &mut event.terms);
        if *is_output {
            event.terms.release = transcript.plan(connection, &event.segment, stretch);
        }
    });
    if visit != Visit::Done {
        event.terms = Terms::default();
        if *is_output {
            event.terms.release = Release::Skipped;
        }
    }
    visit == Visit::Done
}

#[inline(never)]
fn finish(host: &impl Host, work: &mut Work) -> bool {
    let Work { key, event, digesting, .. } = work;
    let Scratch { connection, stretch, spare, .. } = digesting;
    let visit = table::visit(&host.transcripts(), key, spare, false, |transcript| {
        event.terms.release = transcript.record(connection, stretch, event.terms.release);
        transcript.settle(connection, &mut event.terms);
    });
    visit == Visit::Done
}

impl Stretch {
    #[inline(never)]
    fn digest(&mut self, frame: &impl Frame, payload_at: u32, reader: &mut Reader) -> Option<()> {
        self.cut.digest = self.from.digest;
        let bytes = self.cut.position.beyond(self.from.position);
        if bytes != 0 {
            reader.digest(
                frame,
                payload_at + self.from.position.beyond(self.start),
                bytes,
                self.from.position,
            )?;
            self.cut.digest = self.cut.digest.wrapping_add(reader.total());
        }
        self.to.digest = self.cut.digest;
        let bytes = self.to.position.beyond(self.cut.position);
        if bytes != 0 {
            reader.digest(
                frame,
                payload_at + self.cut.position.beyond(self.start),
                bytes,
                self.cut.position,
            )?;
            self.to.digest = self.to.digest.wrapping_add(reader.total());
        }
        Some(())
    }

    /// Covers the rest of the segment after `from`, with no cut.
    #[inline(always)]
    fn cover(&mut self, from: &Checkpoint) {
        self.from = *from;
        self.cut = *from;
        self.to = Checkpoint { position: self.end.later(from.position), ..*from };
    }
}

impl Transcript {
    /// Chooses what to digest of a segment, and what is to become of it.
    #[inline(never)]
    fn plan(&mut self, connection: &Connection, segment: &Segment, stretch: &mut Stretch) -> Release {
        stretch.start = segment.seq + connection.stack.seq_offset;
        stretch.end = stretch.start + segment.len;
        stretch.limit = self.limit(connection);
        stretch.is_checked = false;
        if stretch.start.after(self.own.position)
            || self.may_have_deposed(connection)
            || (self.differs() && connection.view.is_open() && !self.is_ignored)
        {
            return Release::Skipped;
        }
        if connection.view.is_open() {
            let is_alone = connection.view.members() == Set::only(connection.view.slot());
            if is_alone {
                // There is nobody to compare with, and a member that joins starts from a copy of this digest.
                self.extend(&Checkpoint { position: stretch.end, ..self.own });
            }
            stretch.cover(&self.own);
            return if is_alone { Release::Whole } else { Release::Announced };
        }
        if self.is_ignored {
            stretch.cover(&self.own);
            return Release::Unchecked;
        }
        self.plan_comparison(stretch);
        if segment.len == 0 || !self.must_withhold(connection, stretch) {
            return Release::Report;
        }
        // The stack will offer the rest again, perhaps cut otherwise.
        stretch.to.position = stretch.to.position.earlier(stretch.limit).later(stretch.cut.position);
        Release::Withheld
    }

    /// Whether another CPU has brought a new term since `connection` was read as the lead's.
    #[inline(always)]
    fn may_have_deposed(&self, connection: &Connection) -> bool {
        connection.view.is_open() && self.term > connection.term
    }

    #[inline(never)]
    fn plan_comparison(&mut self, stretch: &mut Stretch) {
        let is_resent_from_base =
            !stretch.start.after(self.base.position) && self.base.position.before(stretch.limit);
        stretch.cover(if is_resent_from_base { &self.base } else { &self.own });
        let from = stretch.from.position;
        let reach = stretch.to.position.earlier(stretch.limit);
        if !reach.after(from) {
            return;
        }
        stretch.expected.position = from;
        self.pending.take_up_to(reach, &mut stretch.expected);
        if self.claims.contains(Claims::CHECKPOINT) && !self.latest.position.after(reach) {
            stretch.expected = self.latest;
        }
        // There is one cut. A segment that crosses the limit needs it there, for the base.
        let is_crossing = reach != stretch.to.position;
        stretch.cut.position = if is_crossing { reach } else { stretch.expected.position.later(from) };
        stretch.is_checked =
            stretch.expected.position.after(from) && stretch.expected.position == stretch.cut.position;
    }

    /// Whether these are new bytes that the client would need from this follower, should it now become the lead.
    #[inline(never)]
    fn must_withhold(&self, connection: &Connection, stretch: &Stretch) -> bool {
        if stretch.start.before(connection.stack.sent) || !stretch.end.after(connection.client.ack) {
            return false;
        }
        if self.claims.contains(Claims::VACANCY) {
            return !stretch.end.before(stretch.limit);
        }
        let is_beyond = !stretch.start.before(stretch.limit);
        (connection.peeking && is_beyond) || (connection.closing && stretch.end.after(stretch.limit))
    }

    /// Takes in a stretch that has been digested, and gives the last word on its segment.
    #[inline(never)]
    fn record(&mut self, connection: &Connection, stretch: &Stretch, release: Release) -> Release {
        if stretch.from.origin != self.own.origin || self.may_have_deposed(connection) {
            return Release::Skipped;
        }
        self.extend(&stretch.to);
        if connection.view.is_open() {
            self.lead_to_own(Set::only(connection.view.slot()));
            return release;
        }
        if stretch.is_checked {
            self.compare(stretch.cut.digest, &stretch.expected);
        }
        let reached = if stretch.to.position.after(stretch.limit) { &stretch.cut } else { &stretch.to };
        if reached.position.after(self.base.position) && !reached.position.after(stretch.limit) {
            self.base = *reached;
        }
        match release {
            Release::Withheld => self.withhold(stretch),
            Release::Report if self.may_send(connection, stretch) => Release::Whole,
            other => other,
        }
    }

    #[inline(always)]
    fn withhold(&mut self, stretch: &Stretch) -> Release {
        self.withheld = self.withheld.saturating_add(1);
        self.withheld_end = stretch.end;
        self.withheld_limit = stretch.limit;
        match self.withheld {
            1 => Release::Withheld,
            2 => Release::WithheldAgain,
            _ => Release::WithheldQuietly,
        }
    }

    #[inline(always)]
    fn extend(&mut self, to: &Checkpoint) {
        if to.position.after(self.own.position) {
            self.own_bytes = self.own_bytes.wrapping_add(to.position.beyond(self.own.position).into());
            self.own = *to;
        }
    }

    /// Makes this replica's output the client's stream.
    #[inline(never)]
    fn lead_to_own(&mut self, this: Set) {
        self.base = self.own;
        self.latest = self.own;
        self.verified = self.own.position;
        self.lead = this;
        self.author = this;
        self.claims |= Claims::CHECKPOINT;
        self.pending.clear();
    }

    /// A follower's bytes leave the host only if they are known to equal the lead's, and may be of use.
    #[inline(always)]
    fn may_send(&self, connection: &Connection, stretch: &Stretch) -> bool {
        let is_resent = stretch.start.before(connection.stack.sent);
        !stretch.end.after(self.verified) && (is_resent || self.claims.contains(Claims::RACE))
    }
}
