//! Proposing, holding and committing rounds. One is under way at a time, and what arrives meanwhile makes the next.

use std::time::Duration;

use bytes::Bytes;

use super::message::{Body, ConnectionId, Event, Member, MemberId, Socket, Stamp};
use super::stream::{RETRY, WINDOW_BYTES};
use super::{Action, Backlog, Group, Leave, MAX_FINISHED, TICK};

/// A round's proposal fits an MTU of 1,500, and its bytes fit one message to the server.
pub(super) const MAX_EVENTS: usize = 72;
const EVENTS_FOR_AN_ACCEPT: usize = 3;
const MAX_ROUND_BYTES: usize = 128 << 10;
/// Long enough for a kernel that lost the handshake's last segment to ask for it again.
const ACCEPT_WAIT: Duration = Duration::from_millis(1200);
/// Beyond this much unread input, each connection gets a small window.
const CROWDED_BYTES: usize = 64 << 20;
const SMALL_WINDOW_BYTES: usize = 1 << 10;
/// Beyond this much, a member takes no further round.
const MAX_BACKLOG_BYTES: usize = 256 << 20;

pub(super) struct Round {
    stamp: Stamp,
    events: Vec<Event>,
    /// This member has all of its bytes.
    is_held: bool,
    /// At a follower: the lead has not been told so.
    owes_ack: bool,
    acks: Vec<MemberId>,
    since: Duration,
    retry_at: Duration,
}

/// A round that is being put together.
#[derive(Default)]
struct Draft {
    events: Vec<Event>,
    weight: usize,
    bytes: usize,
    retry_at: Option<Duration>,
}

impl Group {
    fn begin(&mut self, stamp: Stamp, events: Vec<Event>, is_held: bool) {
        self.drop_pending();
        for &event in &events {
            match event {
                Event::Accept(id, name) => _ = self.learn(id, name),
                // Both come before the acknowledgment, so that they hold everywhere once the round is committed.
                Event::Open => self.actions.push(Action::Listen),
                Event::Pause => self.actions.push(Action::Pause),
                _ => {}
            }
        }
        self.pending = Some(Round {
            stamp,
            events,
            is_held,
            owes_ack: true,
            acks: Vec::new(),
            since: self.now,
            retry_at: self.now,
        });
    }

    fn drop_pending(&mut self) {
        for event in self.pending.take().into_iter().flat_map(|round| round.events) {
            match event {
                Event::Pause => self.actions.push(Action::Unpause),
                Event::Accept(id, _) => self.stir(id, false),
                _ => {}
            }
        }
    }

    /// The old lead may have committed a round that this member holds, and cannot have committed any other.
    pub(super) fn take_over(&mut self) {
        (self.unsettled, self.offer_at, self.founded_at) = (<_>::default(), None, self.now);
        match &mut self.pending {
            Some(round) if round.is_held => (round.since, round.retry_at) = (self.now, self.now),
            _ => self.drop_pending(),
        }
    }

    /// After a removal the survivors acknowledge anew. One that did not know of it could follow the removed member,
    /// which may lack this round.
    pub(super) fn ask_again(&mut self) {
        if let Some(round) = &mut self.pending {
            round.acks.clear();
            (round.since, round.retry_at) = (self.now, self.now);
        }
    }

    /// Takes the news of another member's last round.
    pub(super) fn follow(&mut self, theirs: Stamp) {
        if self.pending.as_ref().is_some_and(|round| round.stamp == theirs && round.is_held) {
            self.commit();
        } else if theirs.number >= self.log.committed.number && theirs != self.log.committed {
            self.leave(Leave::Expelled);
        }
    }

    pub(super) fn on_proposal(&mut self, lead: Member, stamp: Stamp, events: Vec<Event>) {
        match &mut self.pending {
            _ if stamp.number <= self.log.committed.number => self.send(lead.address, Body::Ack(stamp)),
            Some(round) if round.stamp == stamp => round.owes_ack = true,
            _ => self.begin(stamp, events, false),
        }
    }

    pub(super) fn on_ack(&mut self, from: MemberId, stamp: Stamp) {
        if let Some(round) =
            self.pending.as_mut().filter(|round| round.stamp == stamp && !round.acks.contains(&from))
        {
            round.acks.push(from);
        }
    }

    /// A follower's part: it fetches what it lacks, and then acknowledges.
    pub(super) fn try_to_hold(&mut self, backlog: &impl Backlog) -> Option<Duration> {
        let (round, lead) = (self.pending.as_mut()?, self.roster.members.first()?.address);
        let (mut fetches, mut retry_at) = (Vec::new(), None);
        for event in round.events.iter().filter(|_| !round.is_held) {
            if let &Event::Data(id, length) = event
                && let Some(stream) =
                    self.streams.get_mut(&id).filter(|stream| stream.bytes.len() < length as usize)
            {
                let (fetch, at) = stream.fetch(id, stream.ordered + u64::from(length), self.now);
                fetches.extend(fetch);
                retry_at = Some(at);
            }
        }
        round.is_held |= retry_at.is_none() && backlog.total() < MAX_BACKLOG_BYTES;
        fetches
            .extend((round.is_held && std::mem::take(&mut round.owes_ack)).then_some(Body::Ack(round.stamp)));
        fetches.into_iter().for_each(|body| self.send(lead, body));
        retry_at
    }

    fn unanswered(&self) -> Vec<Member> {
        let has_not =
            |member: &Member| self.pending.as_ref().is_some_and(|round| !round.acks.contains(&member.id));
        self.others().into_iter().filter(has_not).collect()
    }

    /// The members that have kept the lead's round waiting for too long.
    pub(super) fn laggards(&mut self, can_tell: bool) -> Vec<MemberId> {
        let leads = self.leads();
        match &mut self.pending {
            Some(round) if !can_tell => round.since = self.now,
            Some(round) if leads && self.now > round.since + self.settings.stall => {
                return self.unanswered().iter().map(|member| member.id).collect();
            }
            _ => {}
        }
        Vec::new()
    }

    /// The lead's part.
    pub(super) fn lead(&mut self, backlog: &impl Backlog) -> Option<Duration> {
        if self.pending.is_some() && self.unanswered().is_empty() {
            self.commit();
            // What the server does with this round comes before the next is drafted.
            self.owes_beat = true;
            return Some(self.now);
        }
        let mut retry_at = None;
        if self.pending.is_none() {
            let draft = self
                .next_for_joining()
                .map_or_else(|| self.draft(backlog), |events| Draft { events, ..Draft::default() });
            retry_at = draft.retry_at;
            if !draft.events.is_empty() {
                self.begin(
                    Stamp { number: self.log.committed.number + 1, author: self.settings.me.id },
                    draft.events,
                    true,
                );
            } else if self.owes_beat {
                self.broadcast(&Body::Beat);
            }
            self.owes_beat = false;
        }
        let unanswered = self.unanswered();
        let Some(round) = self.pending.as_mut() else { return retry_at };
        if unanswered.is_empty() {
            return Some(self.now);
        }
        if self.now < round.retry_at {
            return Some(round.retry_at);
        }
        round.retry_at = self.now + (self.now - round.since).clamp(RETRY, TICK);
        let (proposal, retry_at) = (Body::Propose(round.stamp, round.events.clone()), round.retry_at);
        unanswered.into_iter().for_each(|member| self.send(member.address, proposal.clone()));
        Some(retry_at)
    }

    fn draft(&mut self, backlog: &impl Backlog) -> Draft {
        let mut draft = Draft::default();
        if !self.log.is_open {
            let is_in = |address| self.roster.members.iter().any(|member| member.address == address);
            let is_time = self.settings.fellows.iter().copied().all(is_in)
                || self.now > self.founded_at + self.settings.founding;
            draft.events.extend(is_time.then_some(Event::Open));
            return draft;
        }
        if backlog.total() >= MAX_BACKLOG_BYTES {
            let since = *self.full_since.get_or_insert(self.now);
            self.leave_if_hung(since);
            return draft;
        }
        self.full_since = None;
        let (others, window) =
            (self.others(), if backlog.total() < CROWDED_BYTES { WINDOW_BYTES } else { SMALL_WINDOW_BYTES });
        for _ in 0..self.dirty.len() {
            let has_room =
                draft.weight + EVENTS_FOR_AN_ACCEPT + 3 <= MAX_EVENTS && draft.bytes < MAX_ROUND_BYTES;
            let Some(id) = self.dirty.pop_front_if(|_| has_room) else { break };
            let comes_again = self.examine(id, window.saturating_sub(backlog.of(id)), &others, &mut draft);
            self.streams.entry(id).and_modify(|stream| stream.local.is_dirty = comes_again);
            self.dirty.extend(comes_again.then_some(id));
        }
        draft
    }

    fn leave_if_hung(&mut self, since: Duration) {
        if self.now > since + self.settings.stall && self.roster.members.len() > 1 {
            self.leave(Leave::Hung);
        }
    }

    /// Adds what is due on one connection, of which the server may be given `room` bytes. Says whether to look again.
    fn examine(&mut self, id: ConnectionId, room: usize, others: &[Member], draft: &mut Draft) -> bool {
        let Some(stream) = self.streams.get_mut(&id) else { return false };
        let before = draft.events.len();
        if !stream.is_accepted {
            let lacking =
                others.iter().map(|member| member.id).filter(|id| !stream.local.holders.contains(id));
            let lacking: Vec<_> = lacking
                .chain((stream.local.socket == Socket::Absent).then_some(self.settings.me.id))
                .collect();
            if self.now < stream.local.known_since + ACCEPT_WAIT
                && lacking.iter().any(|id| !self.shunned.contains(id))
            {
                return true;
            }
            self.shunned.extend(lacking);
            draft.events.push(Event::Accept(id, stream.name));
            draft.weight += EVENTS_FOR_AN_ACCEPT - 1;
        }
        let length = stream.bytes.len().min(room).min(MAX_ROUND_BYTES - draft.bytes);
        draft.bytes += length;
        draft.events.extend((length != 0).then_some(Event::Data(id, length as u32)));
        let is_drained = length == stream.bytes.len();
        draft.events.extend(
            (is_drained && !stream.has_ended && stream.fin_at == Some(stream.have()))
                .then_some(Event::End(id)),
        );
        let is_over = stream.is_accepted
            && stream.is_out()
            && others.iter().all(|member| stream.local.done.contains(&member.id));
        draft.events.extend((is_drained && is_over).then_some(Event::Abort(id)));
        draft.weight += draft.events.len() - before;

        let source = stream
            .local
            .source
            .filter(|&(_, have)| have > stream.have())
            .and_then(|(id, have)| Some((self.roster.get(id)?, have)));
        // The gateway has evicted this member from a connection that goes on, and its server does not read.
        let is_blocked = room == 0 && source.is_some() && stream.local.socket == Socket::Broken;
        stream.local.blocked_since = is_blocked.then(|| stream.local.blocked_since.unwrap_or(self.now));
        let (blocked_since, comes_again) =
            (stream.local.blocked_since, source.is_some() || (!is_drained && length < room));
        if let Some((member, have)) = source.filter(|_| stream.bytes.len() < WINDOW_BYTES) {
            let (fetch, retry_at) = stream.fetch(id, have, self.now);
            draft.retry_at = Some(retry_at);
            fetch.into_iter().for_each(|fetch| self.send(member.address, fetch));
        }
        blocked_since.into_iter().for_each(|since| self.leave_if_hung(since));
        comes_again
    }

    fn commit(&mut self) {
        let Some(round) = self.pending.take() else { return };
        (self.log.committed, self.is_provisional) = (round.stamp, false);
        for event in round.events {
            let place = match event {
                Event::Data(id, _) => self.streams.get(&id).map_or(0, |stream| stream.ordered),
                _ => self.log.accepted,
            };
            let bytes = self.apply(event);
            self.actions.push(Action::Deliver { event, place, bytes });
        }
        self.actions.push(Action::EndRound);
    }

    fn apply(&mut self, event: Event) -> Bytes {
        let mut bytes = Bytes::new();
        match event {
            Event::Open => self.log.is_open = true,
            Event::Pause | Event::Resume => self.log.is_paused = event == Event::Pause,
            Event::Welcome | Event::Seat { .. } => {}
            Event::Abort(id) => {
                self.streams.remove(&id);
                self.unsettled.remove(&id);
                let (set, oldest_first) = &mut self.finished;
                oldest_first.extend(set.insert(id).then_some(id));
                oldest_first.pop_front_if(|_| set.len() > MAX_FINISHED).map(|oldest| set.remove(&oldest));
            }
            Event::Accept(id, _) | Event::Data(id, _) | Event::End(id) => {
                self.log.accepted += u64::from(matches!(event, Event::Accept(..)));
                let Some(stream) = self.streams.get_mut(&id) else { return bytes };
                if let Event::Data(_, length) = event {
                    // A copy, so that a small read does not keep a large buffer alive.
                    bytes = Bytes::copy_from_slice(
                        &stream.bytes.split_to(stream.bytes.len().min(length as usize)),
                    );
                    stream.ordered += bytes.len() as u64;
                }
                if stream.bytes.is_empty() {
                    stream.bytes = <_>::default();
                }
                if event == Event::End(id) {
                    (stream.has_ended, stream.fin_at) = (true, Some(stream.ordered));
                }
                (stream.is_accepted, stream.local.offer) = (true, None);
                if !self.leads() || matches!(event, Event::Accept(..)) {
                    self.stir(id, false);
                }
            }
        }
        bytes
    }
}
