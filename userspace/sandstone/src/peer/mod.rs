//! One peer, with no sockets, threads or clock: [`Input`]s go in and [`Action`]s come out.
//!
//! Each submodule adds one mechanism to [`Peer`], with its own state.

mod detector;
mod entry;
mod gossip;
mod handover;
mod holder;
mod leader;
mod membership;
mod pull;
mod restore;
mod scan;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::engine::{Change, Engine, Saved};
use crate::layout::{Layout, PeerId, Profile, Slot};
use crate::message::{Call, Envelope, Message, Range, Replication, Response, Transfer};
use crate::record::{Condition, Entry, Key};
use crate::ring::{Ring, Rings};
use crate::table::{Health, Life, Table};
use crate::{Error, Page};

pub use membership::ChangeError;

/// How often waiting operations are looked at, and news is passed on.
const SWEEP: Duration = Duration::from_millis(20);
const CLOCK_JUMP_MICROS: u64 = 500_000;

/// A peer's own settings.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Where to register, and who relays news.
    pub super_peers: Vec<SocketAddr>,
    /// Nobody can reach this peer, so it need not wait to hear of a ring.
    pub alone: bool,
    /// The silence after which a peer is declared down. The other timers follow from it.
    pub fail_after: Duration,
    /// How long a peer stays down before others take over its slots.
    pub replace_after: Duration,
    /// How long a restarted peer waits for holders that may have newer data than its own.
    pub wait_for_holders: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            super_peers: Vec::new(),
            alone: false,
            fail_after: Duration::from_millis(1500),
            replace_after: Duration::from_secs(600),
            wait_for_holders: Duration::from_secs(20),
        }
    }
}

impl Settings {
    /// How long a leader waits for holders that are up before it leaves a write in doubt.
    fn commit_timeout(&self) -> Duration {
        3 * self.fail_after
    }

    fn heartbeat(&self) -> Duration {
        self.fail_after / 6
    }
}

/// What a client asks.
#[derive(Clone)]
pub enum Operation {
    /// Gives [`Outcome::Value`].
    Get(Key),
    /// Puts a value or, with `None`, deletes. Gives [`Outcome::Written`].
    Write(Key, Option<Bytes>, Condition),
    /// Gives [`Outcome::Keys`].
    Scan(Range),
}

/// What a client is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// What the key holds.
    Value(Option<Entry>),
    /// Whether the condition held.
    Written(bool),
    /// Some keys.
    Keys(Page),
}

/// What happens to a peer.
pub enum Input {
    /// A client's operation, with a number that the caller never uses again, even after a restart.
    Request(u64, Operation),
    /// A message from an authenticated peer.
    Message(Arc<Profile>, Envelope),
    /// The oldest so many [`Action::Persist`]s were applied as one batch.
    Persisted(usize, Result<(), Error>),
    /// Nothing listens at this address.
    Refused(SocketAddr),
    /// [`Peer::wake_at`] has come.
    Tick,
}

/// What a peer wants done.
pub enum Action {
    /// Messages to one address should keep their order; any may be lost.
    Send(SocketAddr, Envelope),
    /// Apply this to the engine, in order, and report with [`Input::Persisted`].
    Persist(Change),
    /// The end of a request.
    Answer(u64, Result<Outcome, Error>),
}

/// How far a peer is from having all its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// It has not yet found its ring.
    Joining,
    /// It answers no reads for some of its slots.
    Restoring,
    /// It answers all reads, while comparing data with peers that were out of contact.
    CatchingUp,
    /// Nothing is left to restore.
    Serving,
    /// It is handing over its data.
    Leaving,
    /// It holds nothing any more, and can be stopped.
    Left,
}

/// The state machine.
pub struct Peer {
    me: Arc<Profile>,
    life: Life,
    settings: Arc<Settings>,
    rings: Arc<Rings>,
    engine: Arc<dyn Engine>,
    table: Table,
    joined: bool,
    /// The ring before a recent change, and until when its holders are still written to.
    previous: Option<(Arc<Ring>, Duration)>,
    /// While there is a `previous`, the peers that have been seen to know the new ring.
    informed: Vec<PeerId>,
    now: Duration,
    /// Added to `now`, gives the hybrid clock. It only grows, to keep up with the fastest peer.
    clock_offset_micros: u64,
    next_heartbeat: Duration,
    next_sweep: Duration,
    actions: Vec<Action>,
    to_myself: VecDeque<Message>,
    detector: detector::Detector,
    gossip: gossip::Gossip,
    membership: membership::Membership,
    requests: entry::Requests,
    leader: leader::Leader,
    staging: holder::Staging,
    holdings: restore::Holdings,
    pulls: pull::Pulls,
    surplus: handover::Surplus,
}

impl Peer {
    /// Starts a peer from what its engine has. Later times count from the same origin as `now`.
    pub fn new(
        me: Arc<Profile>,
        settings: Arc<Settings>,
        rings: Arc<Rings>,
        engine: Arc<dyn Engine>,
        now: Duration,
        since_1970: Duration,
    ) -> Self {
        let saved = engine.saved();
        let members = saved.as_ref().map_or_else(Vec::new, |saved| saved.members.to_vec());
        // A peer whose address or region has changed is a new one, which inherits the old one's data.
        let predecessor = saved.as_ref().map(|saved| saved.me).filter(|&id| id != me.id);
        let table = Table::new(rings.clone(), rings.of(members), Life::PRESUMED);
        let mut peer = Self::with_table(me, settings, rings, engine, table, now, since_1970);
        if let Some(saved) = saved {
            peer.joined = true;
            for profile in &saved.leaving {
                peer.table.merge(profile, Life::PRESUMED.with(Health::Leaving));
            }
            peer.holdings.established.extend(saved.established.into_iter().filter(|_| predecessor.is_none()));
            predecessor.into_iter().for_each(|old| peer.retire(old));
            peer.enter_ring();
            peer.table.rebuild();
            peer.adopt_ring(None);
            peer.save();
        }
        peer.surplus_from_engine();
        peer.handle(now, Input::Tick);
        peer
    }

    /// A peer of a ring that has long been running undisturbed, as where a simulation starts.
    pub fn settled(
        me: Arc<Profile>,
        settings: Arc<Settings>,
        rings: Arc<Rings>,
        engine: Arc<dyn Engine>,
        ring: Arc<Ring>,
        since_1970: Duration,
    ) -> Self {
        let life = Life::new(1, Health::Up);
        let table = Table::new(rings.clone(), ring, life);
        let mut peer = Self::with_table(me, settings, rings, engine, table, Duration::ZERO, since_1970);
        (peer.life, peer.joined) = (life, true);
        peer.next_heartbeat = peer.settings.heartbeat() * (peer.me.id.0 % 1000) as u32 / 1000;
        peer.gossip.blocked_in = 1;
        peer.hold_everything();
        peer
    }

    fn with_table(
        me: Arc<Profile>,
        settings: Arc<Settings>,
        rings: Arc<Rings>,
        engine: Arc<dyn Engine>,
        table: Table,
        now: Duration,
        since_1970: Duration,
    ) -> Self {
        let life = Life::new(since_1970.as_millis() as u64 + 1, Health::Up);
        Self {
            detector: detector::Detector::new(rings.layout().regions().len(), now),
            gossip: gossip::Gossip::new(life, now),
            membership: membership::Membership::new(now),
            leader: leader::Leader::new(since_1970.as_micros() as u64),
            pulls: pull::Pulls::new(since_1970.as_micros() as u64, now),
            me,
            life,
            settings,
            rings,
            engine,
            table,
            joined: false,
            previous: None,
            informed: Vec::new(),
            now,
            clock_offset_micros: since_1970.saturating_sub(now).as_micros() as u64,
            next_heartbeat: now,
            next_sweep: now,
            actions: Vec::new(),
            to_myself: VecDeque::new(),
            requests: Default::default(),
            staging: Default::default(),
            holdings: Default::default(),
            surplus: Default::default(),
        }
    }

    /// Takes one input.
    pub fn handle(&mut self, now: Duration, input: Input) {
        self.advance(now);
        match input {
            Input::Request(number, operation) => self.start_request(number, operation),
            Input::Message(from, envelope) => self.receive(&from, envelope),
            Input::Persisted(count, result) => self.persisted(count, &result),
            Input::Refused(address) => self.refused(address),
            Input::Tick => self.tick(),
        }
        while let Some(message) = self.to_myself.pop_front() {
            self.dispatch(&self.me.clone(), message);
        }
    }

    /// What the inputs so far call for.
    pub fn actions(&mut self) -> impl Iterator<Item = Action> + '_ {
        self.actions.drain(..)
    }

    /// When the peer next needs an [`Input::Tick`].
    pub fn wake_at(&self) -> Duration {
        let busy = self.requests.any() || self.leader.any() || self.gossip.any_to_relay();
        if busy { self.next_sweep.min(self.next_heartbeat) } else { self.next_heartbeat }
    }

    /// Who this peer is.
    pub fn profile(&self) -> &Arc<Profile> {
        &self.me
    }

    /// What it believes of the others.
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// The settings that it shares with the others.
    pub fn layout(&self) -> &Layout {
        self.rings.layout()
    }

    /// How far it is from having all its data.
    pub fn state(&self) -> State {
        match self.life.health() {
            _ if !self.joined => State::Joining,
            Health::Leaving => State::Leaving,
            Health::Gone => State::Left,
            _ if self.slots_restoring() > 0 => State::Restoring,
            _ if self.pulls.any_urgent() => State::CatchingUp,
            _ => State::Serving,
        }
    }

    fn advance(&mut self, now: Duration) {
        let gap = now.saturating_sub(self.now);
        self.now += gap;
        // After a freeze the others may have declared this peer down and written without it.
        if gap > self.settings.fail_after * 2 / 3 && self.table.ring().ids().len() > 1 {
            tracing::warn!(?gap, "this peer was paused; checking its data before it answers reads");
            self.detector.forgive(now);
            self.renew(self.life, true);
        }
    }

    fn tick(&mut self) {
        if self.now >= self.next_heartbeat {
            self.next_heartbeat = self.now + self.settings.heartbeat();
            self.previous.take_if(|(_, until)| *until <= self.now);
            self.detector_heartbeat();
            self.gossip_heartbeat();
            self.restore_heartbeat();
            self.pull_heartbeat();
            self.handover_heartbeat();
        }
        if self.now >= self.next_sweep {
            self.next_sweep = self.now + SWEEP;
            self.relay();
            self.sweep_requests();
            self.sweep_writes();
        }
    }

    fn receive(&mut self, from: &Arc<Profile>, envelope: Envelope) {
        if from.id == self.me.id {
            return;
        }
        let was_behind = envelope.clock > self.clock().saturating_add(CLOCK_JUMP_MICROS);
        self.observe_clock(envelope.clock);
        if was_behind {
            // This incarnation came from a slow clock, so news of an earlier one could override it.
            self.renew(self.life, false);
        }
        self.heard(from.id);
        self.read_header(from, &envelope);
        self.dispatch(from, envelope.message);
    }

    fn dispatch(&mut self, from: &Arc<Profile>, message: Message) {
        match message {
            Message::Upkeep(upkeep) => self.on_upkeep(from, upkeep),
            Message::Call(Call::Read(attempt, key)) => self.on_read(from, attempt, &key),
            Message::Call(Call::Write(attempt, write)) => self.on_write(from, attempt, write),
            Message::Call(Call::Scan(attempt, range)) => self.on_scan(from, attempt, range),
            Message::Call(Call::Lookup { attempt, slot, ring, asker, hops }) => {
                self.on_lookup(attempt, slot, ring, asker, hops);
            }
            Message::Response(Response(attempt, reply)) => self.on_reply(from, attempt, reply),
            Message::Replication(Replication::Poll { write, key }) => self.on_poll(from, write, &key),
            Message::Replication(Replication::Vote { write, vote }) => self.on_vote(from.id, write, vote),
            Message::Replication(Replication::Commit { write, record, targets }) => {
                self.on_commit(from, write, record, targets);
            }
            Message::Replication(Replication::Applied { write, result, missed, full }) => {
                self.on_applied(from.id, write, result, &missed, full);
            }
            Message::Transfer(Transfer::Ask(number, question)) => self.on_question(from, number, question),
            Message::Transfer(Transfer::Tell(number, finding)) => self.on_finding(from.id, number, finding),
            Message::Transfer(Transfer::Offer(slots)) => self.on_offer(from.id, slots),
            Message::Transfer(Transfer::Taken(slots)) => self.on_taken(from.id, slots),
        }
    }

    fn send(&mut self, to: PeerId, message: impl Into<Message>) {
        if to == self.me.id {
            self.to_myself.push_back(message.into());
        } else if let Some((profile, life)) = self.table.row(to) {
            self.send_to_address(profile.address, life, message);
        }
    }

    /// Answers a peer, even one that is not in the table.
    fn reply(&mut self, to: &Profile, message: impl Into<Message>) {
        if to.id == self.me.id {
            self.to_myself.push_back(message.into());
        } else {
            self.send_to_address(to.address, self.table.life(to.id).unwrap_or(Life::PRESUMED), message);
        }
    }

    fn send_to_address(&mut self, address: SocketAddr, receiver: Life, message: impl Into<Message>) {
        let envelope = Envelope { sender: self.life, receiver, clock: self.clock(), message: message.into() };
        self.actions.push(Action::Send(address, envelope));
    }

    /// Microseconds since 1970 by the fastest clock heard of.
    fn clock(&self) -> u64 {
        self.clock_offset_micros.saturating_add(self.now.as_micros() as u64)
    }

    fn observe_clock(&mut self, micros: u64) {
        self.clock_offset_micros += micros.saturating_sub(self.clock());
    }

    /// The peers that are up and must get a slot's writes: its holders and, just after a change of
    /// the ring, its former holders, which may still be answering reads.
    fn involved(&self, slot: Slot) -> Vec<PeerId> {
        let mut peers: Vec<_> = self.table.up_holders(slot).collect();
        for former in self.previous.iter().flat_map(|(ring, _)| ring.holders(slot)) {
            if !peers.contains(&former) && self.table.is_up(former) {
                peers.push(former);
            }
        }
        peers
    }

    /// Those involved, less the former holders that know it and so answer no reads.
    fn commit_targets(&self, slot: Slot) -> Vec<PeerId> {
        let mut peers = self.involved(slot);
        peers.retain(|&peer| !self.informed.contains(&peer) || self.table.ring().holds(peer, slot));
        peers
    }

    fn save(&mut self) {
        let members = self.table.ring().shared_members();
        let leaving =
            self.table.leaving().filter_map(|peer| Some(self.table.member(peer)?.profile)).collect();
        let established = self.holdings.established.iter().copied().collect();
        self.holdings.unsaved = false;
        self.persist(
            Change::Save(Saved { me: self.me.id, members, leaving, established }),
            holder::Waiter::Save,
        );
    }
}
