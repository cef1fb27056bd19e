//! The member that serves: it applies each step, logs it, and decides when its effects may leave.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use holdline_sctp::{AssociationId, Time};

use super::solitude::Solitude;
use super::{MAX_BACKLOG_BYTES, Shared};
use crate::application::Application;
use crate::channel::{Channel, MAX_RECORD_BYTES};
use crate::gate::Gate;
use crate::machine::{Effects, Machine, Step};
use crate::protocol::{Beat, Claim, Rank, Record, Segment};
#[cfg(test)]
use crate::simulation::{Bug, is_planted};

/// A follower that is still joining is dropped after this long without progress, or this far behind.
const JOIN_PATIENCE: Duration = Duration::from_secs(5);
const MAX_JOIN_BACKLOG_BYTES: u64 = 64 << 20;
/// Snapshots are costly, so a follower that failed with one waits this long for the next.
const SNAPSHOT_INTERVAL: Duration = Duration::from_secs(1);

/// What a member starts serving from.
pub struct Inheritance<A: Application> {
    pub machine: Machine<A>,
    pub unreleased: VecDeque<(u64, Effects<A::Output>)>,
    pub unlogged: VecDeque<Vec<u8>>,
}

impl<A: Application> From<Machine<A>> for Inheritance<A> {
    fn from(machine: Machine<A>) -> Self {
        Self { machine, unreleased: VecDeque::new(), unlogged: VecDeque::new() }
    }
}

/// A snapshot and the log after it, on their way to the follower.
struct Feed {
    id: u64,
    channel: Channel,
    snapshot_end: u64,
    followed: bool,
    /// The offset after [`Record::Paired`].
    paired_at: Option<u64>,
}

impl Feed {
    fn push(&mut self, record: &Record<'_>) {
        self.channel.push(&postcard::to_stdvec(record).expect("plain data always serializes"));
    }
}

pub struct Leader<A: Application> {
    pub machine: Machine<A>,
    pub gate: Gate<A::Output>,
    process: u64,
    feed: Option<Feed>,
    next_snapshot: Time,
    snapshots: u64,
    /// Effects that wait for the standby to acknowledge their offset, or for us to settle.
    held: VecDeque<(u64, Effects<A::Output>)>,
    solitude: Solitude,
    /// Associations whose packets have come to us, to be confirmed as soon as we trust that we are alone.
    reached: BTreeSet<AssociationId>,
    served: u64,
    has_rival: bool,
}

impl<A: Application> Leader<A> {
    pub fn new(shared: &mut Shared<A::Output>, process: u64, inheritance: Inheritance<A>) -> Self {
        let Inheritance { mut machine, unreleased, unlogged } = inheritance;
        machine.endpoint.set_config(shared.config.sctp).expect("the settings were validated");
        let mut leader = Self {
            machine,
            gate: Gate::open(),
            process,
            feed: None,
            next_snapshot: Time::ZERO,
            snapshots: 0,
            held: unreleased,
            solitude: Solitude::certain(),
            reached: BTreeSet::new(),
            served: 0,
            has_rival: false,
        };
        if shared.config.link.is_some() {
            leader.go_alone(shared);
        }
        leader.apply_direct(shared, Step::BecameActive);
        for step in unlogged {
            leader.apply_relayed(shared, &step);
        }
        leader
    }

    /// Whether the follower may already think itself a standby.
    pub fn holds_effects(&self) -> bool {
        self.feed.as_ref().is_some_and(|feed| feed.paired_at.is_some())
    }

    pub fn has_standby(&self) -> bool {
        self.feed.as_ref().is_some_and(|feed| feed.paired_at.is_some_and(|at| at <= feed.channel.acked()))
    }

    pub fn is_congested(&self) -> bool {
        self.holds_effects()
            && self.feed.as_ref().is_some_and(|feed| feed.channel.unacked_bytes() > MAX_BACKLOG_BYTES)
    }

    pub fn rank(&self, shared: &Shared<A::Output>) -> Rank {
        Rank {
            served: self.served,
            epoch: shared.epoch,
            settled: self.solitude.is_settled(),
            process: self.process,
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.machine.deadline().filter(|_| !self.is_congested())
    }

    pub fn go_alone(&mut self, shared: &mut Shared<A::Output>) {
        shared.epoch += 1;
        self.feed = None;
        self.served = 0;
        self.solitude = Solitude::default();
        self.reached.clear();
        #[cfg(test)]
        if is_planted(Bug::SpeakUnconfirmed) {
            return;
        }
        self.gate.close(&self.machine.endpoint);
    }

    pub fn drop_follower(&mut self, shared: &mut Shared<A::Output>) {
        if self.holds_effects() {
            tracing::warn!("the standby is gone: carrying on alone");
            self.go_alone(shared);
        }
        self.feed = None;
    }

    /// The partner's process has ended.
    pub fn outlive_partner(&mut self, shared: &mut Shared<A::Output>) {
        self.drop_follower(shared);
        self.solitude.on_evidence();
    }

    /// Applies a step that arose on this host.
    pub fn apply_direct(&mut self, shared: &mut Shared<A::Output>, step: Step<A::Input>) {
        if matches!(step, Step::Packet(_)) {
            self.solitude.on_packet(&shared.config);
        }
        let bytes = match self.feed.as_ref().map(|_| postcard::to_stdvec(&step)) {
            None => Vec::new(),
            Some(Ok(bytes)) if bytes.len() as u64 <= MAX_BACKLOG_BYTES => bytes,
            Some(_) => {
                shared.counters.dropped_inputs += 1;
                return;
            }
        };
        self.apply(shared, step, &bytes, false);
    }

    fn apply_relayed(&mut self, shared: &mut Shared<A::Output>, bytes: &[u8]) {
        match postcard::from_bytes(bytes) {
            Ok(step) => self.apply(shared, step, bytes, true),
            Err(_) => {
                shared.counters.dropped_inputs += 1;
                // The follower counts its relayed steps off against the log.
                let tick = postcard::to_stdvec(&Step::<A::Input>::Tick).unwrap_or_default();
                self.apply(shared, Step::Tick, &tick, true);
            }
        }
    }

    fn apply(&mut self, shared: &mut Shared<A::Output>, step: Step<A::Input>, bytes: &[u8], relayed: bool) {
        let time = self.machine.replicated_time(shared.now);
        let closed = match &step {
            Step::Packet(packet) => self.gate.closed_association_of(packet),
            _ => None,
        };
        let is_input = matches!(step, Step::Input(_));
        let (effects, accepted) = self.machine.apply(time, step);
        if let Some(feed) = &mut self.feed {
            feed.push(&Record::Step { time, step: bytes, relayed, digest: effects.digest() });
        }
        if self.solitude.is_settled() && !self.holds_effects() {
            self.reached.extend(accepted.or(closed));
            self.served += u64::from(is_input && !self.gate.holds_outputs() && !self.has_rival);
        }
        if !effects.is_empty() {
            self.held.push_back((self.feed.as_ref().map_or(0, |feed| feed.channel.end()), effects));
        }
        self.release(shared);
    }

    /// The rule that makes takeover safe: nothing leaves before the standby could reproduce it.
    fn release(&mut self, shared: &mut Shared<A::Output>) {
        let limit = match &self.feed {
            #[cfg(test)]
            _ if is_planted(Bug::ReleaseBeforeAck) => u64::MAX,
            Some(feed) if feed.paired_at.is_some() => feed.channel.acked(),
            _ if self.solitude.is_settled() => u64::MAX,
            _ => return,
        };
        if self.solitude.is_trusted() {
            self.gate.trust(&mut shared.actions);
            while let Some(id) = self.reached.pop_first() {
                self.gate.confirm(id, &mut shared.actions);
                self.served += u64::from(!self.has_rival);
            }
        }
        while let Some((_, effects)) = self.held.pop_front_if(|(offset, _)| *offset <= limit) {
            self.gate.pass(effects, &mut shared.actions);
        }
        shared.counters.dropped_outputs += std::mem::take(&mut self.gate.dropped_outputs);
    }

    /// Takes a beat from a partner that does not outrank us.
    pub fn hear(&mut self, shared: &mut Shared<A::Output>, beat: &Beat) {
        self.has_rival = matches!(beat.claim, Claim::Active(_));
        match &self.feed {
            Some(feed) if beat.channel == Some(feed.id) && !self.has_rival => {
                self.hear_follower(shared, beat)
            }
            Some(feed) if feed.followed || self.has_rival => self.drop_follower(shared),
            None if beat.claim == Claim::Joining
                && self.solitude.is_settled()
                && shared.now >= self.next_snapshot =>
            {
                self.start_feed(shared);
            }
            _ => {}
        }
        if !self.has_rival {
            self.solitude.on_evidence();
        }
    }

    fn start_feed(&mut self, shared: &mut Shared<A::Output>) {
        self.next_snapshot = shared.now + SNAPSHOT_INTERVAL;
        self.apply_direct(shared, Step::PrepareSnapshot);
        let snapshot = match self.machine.snapshot() {
            Ok(snapshot) if snapshot.len() + 16 <= MAX_RECORD_BYTES => snapshot,
            Ok(snapshot) => return tracing::error!(bytes = snapshot.len(), "the state is too large to copy"),
            Err(error) => return tracing::error!(%error, "the state cannot be serialized for the standby"),
        };
        self.snapshots += 1;
        let id = self.process ^ (shared.epoch << 32) ^ self.snapshots;
        let mut feed =
            Feed { id, channel: Channel::default(), snapshot_end: 0, followed: false, paired_at: None };
        feed.push(&Record::Snapshot(&snapshot));
        feed.snapshot_end = feed.channel.end();
        self.feed = Some(feed);
    }

    fn hear_follower(&mut self, shared: &mut Shared<A::Output>, beat: &Beat) {
        let congested = self.is_congested();
        let Some(feed) = &mut self.feed else { return };
        feed.followed = true;
        feed.channel.take_ack(&beat.segment);
        if !congested {
            feed.channel.take_data(&beat.segment);
        }
        // Waiting for the follower slows the peers to its pace. Without that it might never catch up.
        if feed.channel.acked() >= feed.snapshot_end && feed.paired_at.is_none() {
            feed.push(&Record::Paired);
            feed.paired_at = Some(feed.channel.end());
            self.served = 0;
            self.reached.clear();
            self.next_snapshot = shared.now;
        }
        self.gate.confirm_all(&mut shared.actions);
        self.release(shared);
        while let Some((step, _)) = self.feed.as_mut().and_then(|feed| feed.channel.pop()) {
            self.apply_relayed(shared, &step);
        }
    }

    pub fn on_beat(&mut self, shared: &mut Shared<A::Output>, silent_beats: u64) {
        let config = shared.config;
        let is_probe_due = self.solitude.on_beat(&config);
        self.release(shared);
        if is_probe_due {
            self.gate.probe(&self.machine.endpoint, shared.now, &mut shared.actions);
        }
        let Some(feed) = &mut self.feed else { return };
        feed.channel.on_beat();
        let waited_beats = silent_beats.max(feed.channel.stalled_beats);
        let gives_up = if feed.paired_at.is_some() {
            !config.strict && waited_beats > config.beats(config.alone_after)
        } else {
            waited_beats > config.beats(JOIN_PATIENCE)
                || feed.channel.end() - feed.channel.acked().max(feed.snapshot_end) > MAX_JOIN_BACKLOG_BYTES
        };
        if gives_up {
            self.drop_follower(shared);
        }
    }

    pub fn next_beat(&mut self, shared: &Shared<A::Output>, due: bool) -> Option<Beat> {
        let claim = Claim::Active(self.rank(shared));
        let (channel, segment, released) = match &mut self.feed {
            Some(feed) if due || feed.channel.has_news() => {
                (Some(feed.id), feed.channel.next_segment(), feed.channel.acked())
            }
            None if due => (None, Segment::default(), 0),
            _ => return None,
        };
        Some(Beat { claim, channel, segment, released })
    }
}
