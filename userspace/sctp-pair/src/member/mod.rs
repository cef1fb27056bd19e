//! One member of a pair: who is active, and when that changes.

mod follower;
mod leader;
mod solitude;

use std::collections::VecDeque;

use holdline_sctp::{Counters, Packet, Time};
use serde::Serialize;

use self::follower::Follower;
use self::leader::Leader;
use crate::application::Application;
use crate::config::{PairConfig, StartError};
use crate::link::{Link, Opened};
use crate::machine::{Machine, Step};
use crate::protocol::{Beat, Claim};

/// Unacknowledged log, or steps relayed and not yet logged, beyond which new input is dropped.
const MAX_BACKLOG_BYTES: u64 = 4 << 20;

/// What a member is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// It has no usable state yet.
    Joining,
    /// It is in step with the active one, relays to it, and can take over.
    Standby,
    /// It serves, and a standby is in step.
    Active,
    /// It serves with no standby, so its death would end the associations.
    Alone,
}

impl Role {
    /// Whether packets may be sent to this member.
    pub fn is_available(self) -> bool {
        self != Self::Joining
    }

    /// Whether this member is the one that answers peers and delivers outputs.
    pub fn is_serving(self) -> bool {
        matches!(self, Self::Active | Self::Alone)
    }
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Joining => "joining",
            Self::Standby => "standby",
            Self::Active => "active",
            Self::Alone => "alone",
        })
    }
}

/// Something for the caller to carry out, in the order given.
#[derive(Debug)]
pub enum Action<Output> {
    /// Send to an SCTP peer.
    Packet(Packet),
    /// Send to the partner.
    Datagram(Vec<u8>),
    /// Deliver to the rest of the process.
    Output(Output),
}

/// Totals since this member's process started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct PairCounters {
    /// Times that it went from standby to serving.
    pub takeovers: u64,
    /// Times that it gave up its state to a partner that had carried on.
    pub fenced: u64,
    /// Times that it could not keep a copy: another version, or an application that is not deterministic.
    pub failed_copies: u64,
    /// Packets and inputs passed on to the active one.
    pub relayed: u64,
    /// Packets and inputs dropped while joining or with 4 MiB of log unacknowledged.
    pub dropped_inputs: u64,
    /// Outputs dropped because 65,536 were waiting, or no peer ever reached this member.
    pub dropped_outputs: u64,
    /// Link datagrams that failed authentication, as when the members' keys or service addresses differ.
    pub forged_datagrams: u64,
}

/// A member's state, for people and monitors.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Status {
    /// What it is doing.
    pub role: Role,
    /// Rises each time a member carries on without the other.
    pub epoch: u64,
    /// Established associations.
    pub associations: usize,
    /// Those on which it stays quiet, because their peer has not reached it since it lost its partner.
    pub unconfirmed: usize,
    /// This member's own totals.
    pub pair: PairCounters,
    /// The endpoint's totals, which move with the state.
    pub sctp: Counters,
}

/// What outlasts a change of role.
struct Shared<Output> {
    config: PairConfig,
    now: Time,
    epoch: u64,
    counters: PairCounters,
    actions: VecDeque<Action<Output>>,
}

enum State<A: Application> {
    Following(Box<Follower<A>>),
    Leading(Box<Leader<A>>),
}

/// The pair protocol, with no I/O.
///
/// Hand it every datagram that is waiting before a [`handle_timeout`](Self::handle_timeout), and afterwards
/// drain [`poll_action`](Self::poll_action).
pub struct Member<A: Application> {
    shared: Shared<A::Output>,
    state: State<A>,
    link: Link,
    seed: [u8; 32],
    new_application: Box<dyn FnMut() -> A>,
    next_beat: Time,
    beat_due: bool,
    /// Counted in beats that we were awake for, so that a member that was frozen blames nobody.
    silent_beats: u64,
}

impl<A: Application> Member<A> {
    /// `key` is shared with the partner. `seed` must be random, and new for every process.
    pub fn new(
        config: PairConfig,
        key: &[u8; 32],
        seed: [u8; 32],
        now: Time,
        new_application: impl FnMut() -> A + 'static,
    ) -> Result<Self, StartError> {
        config.validate()?;
        let mut member = Self {
            shared: Shared {
                config,
                now,
                epoch: 0,
                counters: PairCounters::default(),
                actions: VecDeque::new(),
            },
            state: State::Following(Box::default()),
            link: Link::new(key, config.listen, &seed),
            seed,
            new_application: Box::new(new_application),
            next_beat: now,
            beat_due: false,
            silent_beats: 0,
        };
        if config.link.is_none() {
            member.carry_on();
        }
        Ok(member)
    }

    /// What this member is doing.
    pub fn role(&self) -> Role {
        match &self.state {
            State::Following(follower) if follower.is_standby() => Role::Standby,
            State::Following(_) => Role::Joining,
            State::Leading(leader) if leader.has_standby() => Role::Active,
            State::Leading(_) => Role::Alone,
        }
    }

    fn machine(&self) -> Option<&Machine<A>> {
        match &self.state {
            State::Following(follower) => follower.machine(),
            State::Leading(leader) => Some(&leader.machine),
        }
    }

    /// This member's copy of the application, if it has one.
    pub fn application(&self) -> Option<&A> {
        self.machine().map(|machine| &machine.application)
    }

    /// Role and totals.
    pub fn status(&self) -> Status {
        let endpoint = self.machine().map(|machine| &machine.endpoint);
        let mut status = Status {
            role: self.role(),
            epoch: self.shared.epoch,
            associations: endpoint.map_or(0, |endpoint| endpoint.associations().count()),
            unconfirmed: 0,
            pair: self.shared.counters,
            sctp: endpoint.map(|endpoint| endpoint.counters()).unwrap_or_default(),
        };
        if let State::Leading(leader) = &self.state {
            status.unconfirmed = leader.gate.unconfirmed();
        }
        status
    }

    /// Takes an SCTP packet from the network.
    pub fn handle_packet(&mut self, now: Time, packet: Packet) {
        self.submit(now, Step::Packet(packet));
    }

    /// Takes an input for the application.
    pub fn handle_input(&mut self, now: Time, input: A::Input) {
        self.submit(now, Step::Input(input));
    }

    /// Whether a packet or input would be dropped for want of room in the log.
    pub fn is_congested(&self) -> bool {
        match &self.state {
            State::Following(follower) => follower.is_congested(),
            State::Leading(leader) => leader.is_congested(),
        }
    }

    fn submit(&mut self, now: Time, step: Step<A::Input>) {
        self.set_time(now);
        if self.is_congested() {
            self.shared.counters.dropped_inputs += 1;
            return;
        }
        match &mut self.state {
            State::Following(follower) => follower.relay(&mut self.shared, &step),
            State::Leading(leader) => leader.apply_direct(&mut self.shared, step),
        }
    }

    /// Takes a datagram from the link.
    pub fn handle_datagram(&mut self, now: Time, datagram: &[u8]) {
        self.set_time(now);
        match self.link.open(datagram) {
            Opened::Fresh(beat) => self.hear(beat),
            Opened::NewPartner(beat) => {
                if let State::Leading(leader) = &mut self.state {
                    leader.drop_follower(&mut self.shared);
                }
                self.beat_due = true;
                self.hear(beat);
            }
            Opened::Unproven(awaits_answer) => self.beat_due |= awaits_answer,
            Opened::Forged => {
                self.shared.counters.forged_datagrams += 1;
                if self.shared.counters.forged_datagrams.is_power_of_two() {
                    tracing::warn!(
                        "cannot authenticate the partner: give both the same secret and listen address"
                    );
                }
            }
        }
    }

    /// The partner's host has said that nothing listens on the link's port, so its process has ended.
    pub fn handle_partner_gone(&mut self, now: Time) {
        self.set_time(now);
        self.carry_on();
        if let State::Leading(leader) = &mut self.state {
            leader.outlive_partner(&mut self.shared);
        }
    }

    fn hear(&mut self, beat: Beat) {
        self.silent_beats = 0;
        let before = self.role();
        match (&mut self.state, beat.claim) {
            (State::Leading(leader), Claim::Active(rank)) if rank > leader.rank(&self.shared) => {
                tracing::warn!(
                    epoch = rank.epoch,
                    "the partner has carried on without us: rejoining as standby"
                );
                self.shared.counters.fenced += 1;
                self.shared.actions.clear();
                self.state = State::Following(Box::default());
            }
            (State::Leading(leader), _) => leader.hear(&mut self.shared, &beat),
            (State::Following(follower), Claim::Active(rank)) => {
                self.shared.epoch = rank.epoch;
                follower.follow(&mut self.shared, &beat);
            }
            (State::Following(follower), claim) => {
                let goes_first =
                    claim == Claim::Joining && Some(self.link.process) > self.link.partner_process();
                if follower.is_standby() || goes_first {
                    self.carry_on();
                }
            }
        }
        self.beat_due |= self.role() != before;
    }

    /// Serves without the partner: from our copy if it is complete, and otherwise from nothing.
    fn carry_on(&mut self) {
        let follower = match &mut self.state {
            State::Leading(_) => return,
            State::Following(follower) => std::mem::take(follower),
        };
        let (shared, process) = (&mut self.shared, self.link.process);
        let leader = match follower.into_inheritance() {
            Some(inheritance) => {
                tracing::warn!("the active partner is gone: taking over its associations");
                shared.counters.takeovers += 1;
                Leader::new(shared, process, inheritance)
            }
            None => {
                self.seed = blake3::derive_key("holdline sctp pair next seed", &self.seed);
                let secret = blake3::derive_key("holdline sctp pair endpoint", &self.seed);
                let machine = Machine::new(&shared.config, secret, (self.new_application)(), shared.now);
                Leader::new(shared, process, machine.into())
            }
        };
        self.state = State::Leading(Box::new(leader));
        self.beat_due = true;
    }

    fn set_time(&mut self, now: Time) {
        let pause = now.saturating_sub(self.shared.now);
        self.shared.now += pause;
        let config = &self.shared.config;
        // A partner that started meanwhile may have given up on us and be serving.
        if let State::Leading(leader) = &mut self.state
            && pause >= config.start_after
            && config.link.is_some()
            && !config.strict
            && !leader.holds_effects()
        {
            leader.go_alone(&mut self.shared);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn deadline(&self) -> Option<Time> {
        let beat = self.shared.config.link.map(|_| self.next_beat);
        match &self.state {
            State::Leading(leader) => leader.deadline().into_iter().chain(beat).min(),
            State::Following(_) => beat,
        }
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        self.set_time(now);
        if self.shared.config.link.is_some() && now >= self.next_beat {
            self.beat();
        }
        if let State::Leading(leader) = &mut self.state
            && leader.deadline().is_some_and(|deadline| deadline <= now)
        {
            leader.apply_direct(&mut self.shared, Step::Tick);
        }
    }

    fn beat(&mut self) {
        let config = self.shared.config;
        // Keeps the rhythm when woken late, but never makes up for a pause with a burst.
        self.next_beat = (self.next_beat + config.beat).max(self.shared.now + config.beat / 2);
        self.beat_due = true;
        self.silent_beats += 1;
        match &mut self.state {
            State::Leading(leader) => leader.on_beat(&mut self.shared, self.silent_beats),
            State::Following(follower) => {
                follower.on_beat();
                let patience = if follower.is_standby() { config.takeover_after } else { config.start_after };
                if !config.strict && self.silent_beats > config.beats(patience) {
                    self.carry_on();
                }
            }
        }
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action<A::Output>> {
        if let State::Leading(leader) = &mut self.state
            && leader.machine.endpoint.has_corked_messages()
        {
            leader.apply_direct(&mut self.shared, Step::Flush);
        }
        // Effects go first, because the next datagram tells the standby that they have gone.
        if let Some(action) = self.shared.actions.pop_front() {
            return Some(action);
        }
        self.shared.config.link?;
        let due = std::mem::take(&mut self.beat_due);
        let beat = match &mut self.state {
            State::Following(follower) => follower.next_beat(due),
            State::Leading(leader) => leader.next_beat(&self.shared, due),
        }?;
        Some(Action::Datagram(self.link.seal(&beat)))
    }

    pub(crate) fn count_dropped_output(&mut self) {
        self.shared.counters.dropped_outputs += 1;
    }
}
