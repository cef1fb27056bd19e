//! How the replicas of a server agree on one order of accepts and reads. It has no socket and no clock.
//!
//! The lead proposes a round: which connections to accept, and how many bytes to read from each. A follower
//! acknowledges once it has those bytes, from its own kernel or else from the lead. When all have, the round is
//! committed, and only then does any server see it. So whichever members survive can reproduce every reply.

mod digests;
mod joining;
mod message;
mod offers;
mod roster;
mod rounds;
mod seeking;
#[cfg(test)]
mod simulation;
mod stream;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use holdline_replica::shims::ShimStatus;
use serde::{Deserialize, Serialize};

pub use joining::{MAX_BUNDLE_BYTES, PAUSE_LIMIT};
pub use message::{Ability, ConnectionId, Event, Mark, Member, Message, Name, Refusal, Socket, sign};
pub use stream::WINDOW_BYTES;

use digests::Digests;
use joining::Joining;
use message::{Body, MemberId, Roster, Stamp};
use rounds::Round;
use seeking::Seeker;
use stream::Stream;

/// How often [`Group::on_tick`] is due.
pub const TICK: Duration = Duration::from_millis(20);
/// Further connections are reset.
const MAX_CONNECTIONS: usize = 100_000;
/// How many finished connections are remembered, so that none is served twice.
const MAX_FINISHED: usize = 65_536;

#[derive(Clone, Debug)]
pub struct Settings {
    pub me: Member,
    /// The service's other replicas.
    pub fellows: Vec<IpAddr>,
    pub ability: Ability,
    /// The silence that costs a member its place.
    pub fail: Duration,
    /// How long a member that is not silent may hold the others back.
    pub stall: Duration,
    /// How long the founders wait for each other.
    pub founding: Duration,
    pub drops_diverged: bool,
}

/// Why a server must stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Leave {
    #[error("the other replicas have gone on without this one")]
    Expelled,
    #[error("this replica's output differs from the majority's")]
    Diverged,
    #[error("the server has stopped reading while the others go on")]
    Hung,
    #[error("cannot join the other replicas: {0}")]
    Refused(Refusal),
}

/// For the caller to do, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Send(IpAddr, Message),
    /// Start to take connections.
    Listen,
    /// An entry of a committed round. `place` is an accept's ordinal, or the offset of `bytes`.
    Deliver {
        event: Event,
        place: u64,
        bytes: Bytes,
    },
    /// The round is whole.
    EndRound,
    /// Stop the services' packets, for at most [`PAUSE_LIMIT`].
    Pause,
    Unpause,
    /// Call [`Group::on_saved`] with the server's state and its sockets.
    Save {
        attempt: u64,
    },
    /// Take those over, and call [`Group::on_restored`].
    Restore(Vec<u8>),
    Warn(String),
    Leave(Leave),
}

/// What the local server has been given and has not read.
pub trait Backlog {
    fn of(&self, id: ConnectionId) -> usize;
    fn total(&self) -> usize;
}

/// What all members have alike.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
struct Log {
    committed: Stamp,
    accepted: u64,
    is_open: bool,
    is_paused: bool,
}

pub struct Group {
    settings: Settings,
    now: Duration,
    counter: u64,
    /// Until this server is a member.
    seeker: Option<Seeker>,
    /// Admitted, and yet to commit a round.
    is_provisional: bool,
    has_left: bool,
    roster: Roster,
    /// Each other member's highest counter, and when it came.
    heard: BTreeMap<MemberId, (u64, Duration)>,
    expelled: VecDeque<MemberId>,
    ticked_at: Duration,
    founded_at: Duration,
    log: Log,
    pending: Option<Round>,
    /// A commit that the followers have not been told of.
    owes_beat: bool,
    /// Since when the backlog has been too long for another round.
    full_since: Option<Duration>,
    streams: BTreeMap<ConnectionId, Stream>,
    finished: (BTreeSet<ConnectionId>, VecDeque<ConnectionId>),
    /// For the lead to look at.
    dirty: VecDeque<ConnectionId>,
    /// For a follower to offer.
    unsettled: BTreeSet<ConnectionId>,
    offer_at: Option<Duration>,
    /// Members that lacked the last connection, and are not waited for.
    shunned: BTreeSet<MemberId>,
    joining: Option<Joining>,
    ticket: u64,
    digests: Digests,
    fetched_bytes: u64,
    pub actions: Vec<Action>,
}

impl Group {
    pub fn new(settings: Settings, now: Duration) -> Self {
        Self {
            now,
            counter: 0,
            seeker: Some(Seeker::new(now)),
            is_provisional: false,
            has_left: false,
            roster: Roster::default(),
            heard: BTreeMap::new(),
            expelled: VecDeque::new(),
            ticked_at: now,
            founded_at: now,
            log: Log::default(),
            pending: None,
            owes_beat: false,
            full_since: None,
            streams: BTreeMap::new(),
            finished: Default::default(),
            dirty: VecDeque::new(),
            unsettled: BTreeSet::new(),
            offer_at: None,
            shunned: BTreeSet::new(),
            joining: None,
            ticket: settings.me.id,
            digests: Digests::default(),
            fetched_bytes: 0,
            actions: Vec::new(),
            settings,
        }
    }

    /// Call this before each batch of other calls.
    pub fn set_time(&mut self, now: Duration) {
        self.now = now;
    }

    fn leads(&self) -> bool {
        self.seeker.is_none() && self.roster.is_led_by(self.settings.me.id)
    }

    fn others(&self) -> Vec<Member> {
        self.roster.members.iter().copied().filter(|member| member.id != self.settings.me.id).collect()
    }

    fn send(&mut self, to: IpAddr, body: Body) {
        self.counter += 1;
        let roster = if self.seeker.is_some() { Roster::default() } else { self.roster.clone() };
        let message = Message {
            from: self.settings.me.id,
            counter: self.counter,
            roster,
            committed: self.log.committed,
            body,
        };
        self.actions.push(Action::Send(to, message));
    }

    fn broadcast(&mut self, body: &Body) {
        self.others().into_iter().for_each(|member| self.send(member.address, body.clone()));
    }

    pub fn on_message(&mut self, address: IpAddr, message: Message) {
        if self.has_left || (self.seeker.is_some() && !self.on_message_while_seeking(address, &message)) {
            return;
        }
        if message.roster.group == 0 {
            return self.on_seeker(Member { id: message.from, address, since: 0 }, message.body);
        }
        let Some(from) = self.heed(address, &message) else { return };
        self.follow(message.committed);
        let knows_of_removals = message.roster.members.iter().all(|member| self.roster.has(member.id));
        match message.body {
            _ if self.has_left => {}
            Body::Propose(stamp, events) if self.roster.is_led_by(from.id) => {
                self.on_proposal(from, stamp, events)
            }
            Body::Ack(stamp) if knows_of_removals => self.on_ack(from.id, stamp),
            Body::Offers(offers) if self.leads() => {
                offers.into_iter().for_each(|offer| self.on_offer(from.id, offer))
            }
            Body::Fetch { id, from: start, to } => self.on_fetch(from, id, start..to),
            Body::Piece { id, offset, bytes } => self.fetched_bytes += self.on_received(id, offset, &bytes),
            Body::Marks(marks) => marks.into_iter().for_each(|mark| self.compare(from.id, mark)),
            _ => {}
        }
    }

    /// `is_heard` says whether a gateway answers this host. If none does, the silence of others means nothing.
    pub fn on_tick(&mut self, is_heard: bool) {
        let was_paused = self.now > std::mem::replace(&mut self.ticked_at, self.now) + self.settings.fail / 2;
        if self.has_left {
            return;
        }
        if self.seeker.is_some() {
            return self.seek(is_heard && !was_paused);
        }
        self.judge(is_heard && !was_paused);
        if !self.send_marks() {
            self.broadcast(&Body::Beat);
        }
    }

    /// Does what the calls before have made due. Gives the time of the next retry, if that is before the next tick.
    pub fn flush(&mut self, backlog: &impl Backlog) -> Option<Duration> {
        if self.has_left || self.seeker.is_some() {
            return None;
        }
        if self.leads() {
            self.lead(backlog)
        } else {
            let retry_at = self.try_to_hold(backlog);
            self.send_offers();
            retry_at.into_iter().chain(self.offer_at).min()
        }
    }

    /// Adds this group's part to a report.
    pub fn describe(&self, status: &mut ShimStatus) {
        status.state = match (&self.seeker, self.log) {
            (Some(_), _) | (_, Log { is_paused: true, .. }) => "joining",
            _ if self.is_provisional => "joining",
            (_, Log { is_open: false, .. }) => "waiting",
            _ => "serving",
        }
        .into();
        status.members = self.roster.members.iter().map(|member| member.address).collect();
        (status.connections, status.rounds) = (self.streams.len() as u64, self.log.committed.number);
        status.fetched_bytes = self.fetched_bytes;
        self.digests.describe(status);
    }
}
