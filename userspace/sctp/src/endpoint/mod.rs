//! One SCTP port and its associations, with no I/O.

mod inbound;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::association::{Association, Io};
use crate::config::{Config, ConfigError};
use crate::cookie::Secret;
use crate::dial::{Dial, Progress};
use crate::types::{
    AssociationId, CloseReason, ConnectError, Counters, Event, Info, Message, Packet, SendError, Time,
};
use crate::wire::{self, Flow, Offer};

/// One SCTP port and its associations, with no I/O.
///
/// After any call, drain [`poll_event`](Self::poll_event) and then [`poll_transmit`](Self::poll_transmit).
/// The same calls on the same secret give the same results. A [copyable](Self::set_copyable) endpoint
/// serializes at any instant, secret included, and the copy behaves as the original does.
#[derive(Serialize, Deserialize)]
pub struct Endpoint {
    local: SocketAddr,
    config: Config,
    secret: Secret,
    listening: bool,
    copyable: bool,
    io: Io,
    next_id: u64,
    dials: BTreeMap<AssociationId, Dial>,
    associations: BTreeMap<AssociationId, Association>,
    by_flow: BTreeMap<Flow, AssociationId>,
    by_tag: BTreeSet<(u32, AssociationId)>,
    timers: BTreeSet<(Time, AssociationId)>,
    timer_of: BTreeMap<AssociationId, Time>,
    /// Associations that may have messages to deliver or to send.
    touched: BTreeSet<AssociationId>,
    behind_cork: BTreeSet<AssociationId>,
}

impl Endpoint {
    /// An endpoint that accepts no peer until [`set_listening`](Self::set_listening). `secret` must be random.
    pub fn new(local: SocketAddr, config: Config, secret: [u8; 32]) -> Result<Self, ConfigError> {
        config.validate()?;
        Ok(Self {
            local,
            config,
            secret: Secret(secret),
            listening: false,
            copyable: false,
            io: Io::default(),
            next_id: 1,
            dials: BTreeMap::new(),
            associations: BTreeMap::new(),
            by_flow: BTreeMap::new(),
            by_tag: BTreeSet::new(),
            timers: BTreeSet::new(),
            timer_of: BTreeMap::new(),
            touched: BTreeSet::new(),
            behind_cork: BTreeSet::new(),
        })
    }

    /// Whether peers may open associations.
    pub fn set_listening(&mut self, listening: bool) {
        self.listening = listening;
    }

    /// Makes associations take checkpoints, without which the endpoint soon fails to serialize.
    pub fn set_copyable(&mut self) {
        self.copyable = true;
    }

    /// Changes the settings for associations opened from now on.
    pub fn set_config(&mut self, config: Config) -> Result<(), ConfigError> {
        config.validate()?;
        self.config = config;
        Ok(())
    }

    /// The address and port served.
    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// The latest time given to [`advance`](Self::advance).
    pub fn now(&self) -> Time {
        self.io.now
    }

    /// Totals since the endpoint was made.
    pub fn counters(&self) -> Counters {
        self.io.counters
    }

    /// The established associations.
    pub fn associations(&self) -> impl Iterator<Item = (AssociationId, Info)> {
        self.associations.iter().map(|(&id, association)| (id, association.info))
    }

    /// When [`advance`](Self::advance) next has work to do.
    pub fn deadline(&self) -> Option<Time> {
        self.timers.first().map(|&(time, _)| time)
    }

    /// Moves the clock, never backwards, and runs the timers that are due.
    pub fn advance(&mut self, now: Time) {
        self.io.now = self.io.now.max(now);
        let due: Vec<_> = self.timers.range(..=(self.io.now, AssociationId(u64::MAX))).copied().collect();
        for (_, id) in due {
            if let Some(dial) = self.dials.get_mut(&id) {
                let progress = dial.transmit(&mut self.io);
                self.dial_progressed(id, progress);
            } else {
                self.with(id, Association::handle_timeout);
            }
        }
    }

    /// Begins a handshake from `local`, which ends in [`Event::Connected`] or [`Event::Closed`].
    pub fn connect(&mut self, local: IpAddr, remote: SocketAddr) -> Result<AssociationId, ConnectError> {
        // Rebuilt so that an IPv6 scope or flow label plays no part in lookups.
        let flow =
            Flow { local: (local, self.local.port()).into(), remote: (remote.ip(), remote.port()).into() };
        if !self.serves(flow) || remote.port() == 0 {
            return Err(ConnectError::BadAddress { local, remote });
        } else if self.by_flow.contains_key(&flow) {
            return Err(ConnectError::Exists(remote));
        } else if self.is_full() {
            return Err(ConnectError::TooMany(self.config.max_associations));
        }
        let id = self.allocate_id();
        let ours = self.secret.offer(&self.config, flow, self.io.now, id.0 << 32);
        self.index(id, flow, ours.tag);
        self.dials.insert(id, Dial::start(&mut self.io, flow, ours));
        self.dial_progressed(id, Progress::Waiting);
        Ok(id)
    }

    /// Queues a message for reliable, ordered delivery on its stream.
    pub fn send(&mut self, id: AssociationId, message: Message) -> Result<(), SendError> {
        self.associations.get_mut(&id).ok_or(SendError::NotOpen)?.send(message)?;
        self.io.counters.messages_sent += 1;
        self.touched.insert(id);
        Ok(())
    }

    /// While corked, queued messages wait, so that the replies to a burst of packets share packets too.
    pub fn set_corked(&mut self, corked: bool) {
        self.io.corked = corked;
        if !corked {
            self.touched.append(&mut self.behind_cork);
        }
    }

    /// Whether any message waits for the cork to come out.
    pub fn has_corked_messages(&self) -> bool {
        !self.behind_cork.is_empty()
    }

    /// Stops or resumes [`Event::Message`]s. While they are stopped the receive window fills and the peer waits.
    /// What has arrived is delivered regardless when the association closes.
    pub fn set_reading(&mut self, id: AssociationId, reading: bool) {
        self.with(id, |association, _| association.reading = reading);
    }

    /// Closes the association once the peer has everything queued.
    pub fn shutdown(&mut self, id: AssociationId) {
        self.dial_progressed(id, Progress::Failed(CloseReason::Aborted));
        self.with(id, |association, _| association.shutdown());
    }

    /// Closes the association at once, discarding what is queued.
    pub fn abort(&mut self, id: AssociationId) {
        self.dial_progressed(id, Progress::Failed(CloseReason::Aborted));
        self.with(id, |association, io| association.abort(io, CloseReason::Aborted));
    }

    /// Repeats every association's unacknowledged data and its SACK now, as after a takeover.
    pub fn resend(&mut self) {
        self.with_all(Association::resend);
    }

    /// Checkpoints the associations that allow it, so that a copy is small and quick to restore, and aborts
    /// those that would make serializing fail, having gone 8 MiB without a checkpoint.
    pub fn prepare_copy(&mut self) {
        self.with_all(Association::prepare_copy);
    }

    /// A HEARTBEAT for the association. Making or sending it changes nothing on either side.
    pub fn heartbeat(&self, id: AssociationId) -> Option<Packet> {
        self.associations.get(&id).map(Association::heartbeat)
    }

    /// The next event. Replies sent between calls are bundled into as few packets as will hold them.
    pub fn poll_event(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = self.io.events.pop_front() {
                return Some(event);
            }
            let id = *self.touched.first()?;
            let Some(association) = self.associations.get_mut(&id) else {
                self.touched.remove(&id);
                continue;
            };
            if let Some(message) = association.next_message(&mut self.io) {
                return Some(Event::Message(id, message));
            }
            if association.flush(&mut self.io, self.copyable) {
                self.io.events.push_back(Event::Writable(id));
            }
            if association.can_pump() {
                self.behind_cork.insert(id);
            }
            self.touched.remove(&id);
            self.review(id);
        }
    }

    /// The next packet to send.
    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.io.transmits.pop_front()
    }

    fn serves(&self, flow: Flow) -> bool {
        let (local, remote) = (flow.local.ip(), flow.remote.ip());
        flow.local.port() == self.local.port()
            && (self.local.ip() == local || self.local.ip().is_unspecified())
            && local.is_ipv4() == self.local.is_ipv4()
            && local.is_ipv4() == remote.is_ipv4()
            && wire::is_unicast(local)
            && wire::is_unicast(remote)
    }

    fn is_full(&self) -> bool {
        self.by_flow.len() >= self.config.max_associations
    }

    fn allocate_id(&mut self) -> AssociationId {
        self.next_id += 1;
        AssociationId(self.next_id - 1)
    }

    fn index(&mut self, id: AssociationId, flow: Flow, local_tag: u32) {
        self.by_flow.insert(flow, id);
        self.by_tag.insert((local_tag, id));
    }

    fn forget(&mut self, id: AssociationId, flow: Flow, local_tag: u32, reason: CloseReason) {
        self.by_flow.remove(&flow);
        self.by_tag.remove(&(local_tag, id));
        self.set_timer(id, None);
        self.io.events.push_back(Event::Closed(id, reason));
    }

    fn set_timer(&mut self, id: AssociationId, time: Option<Time>) {
        if let Some(old) = self.timer_of.remove(&id) {
            self.timers.remove(&(old, id));
        }
        if let Some(time) = time {
            self.timer_of.insert(id, time);
            self.timers.insert((time, id));
        }
    }

    fn establish(&mut self, id: AssociationId, flow: Flow, ours: &Offer, theirs: Offer) {
        let association = Association::new(self.config, flow, ours, theirs, self.io.now);
        self.index(id, flow, ours.tag);
        self.io.events.push_back(Event::Connected(id, association.info));
        self.associations.insert(id, association);
        self.review(id);
    }

    fn dial_progressed(&mut self, id: AssociationId, progress: Progress) {
        let Some(dial) = self.dials.remove(&id) else { return };
        match progress {
            Progress::Waiting => {
                self.set_timer(id, Some(dial.retry_at));
                self.dials.insert(id, dial);
            }
            Progress::Connected(theirs) => self.establish(id, dial.flow, &dial.ours, theirs),
            Progress::Failed(reason) => self.forget(id, dial.flow, dial.ours.tag, reason),
        }
    }

    fn with(&mut self, id: AssociationId, action: impl FnOnce(&mut Association, &mut Io)) {
        if let Some(association) = self.associations.get_mut(&id) {
            action(association, &mut self.io);
            self.touched.insert(id);
            self.review(id);
        }
    }

    fn with_all(&mut self, action: fn(&mut Association, &mut Io)) {
        for id in self.associations.keys().copied().collect::<Vec<_>>() {
            self.with(id, action);
        }
    }

    /// Brings the tables up to date with an association that may have closed or moved its timer.
    fn review(&mut self, id: AssociationId) {
        let Some(association) = self.associations.get_mut(&id) else { return };
        let Some(reason) = association.closed else {
            let deadline = association.deadline();
            return self.set_timer(id, Some(deadline));
        };
        while let Some(message) = association.next_message(&mut self.io) {
            self.io.events.push_back(Event::Message(id, message));
        }
        let (flow, tag) = (association.flow(), association.local_tag);
        self.associations.remove(&id);
        self.forget(id, flow, tag, reason);
    }
}
