//! Machines, disks and a network.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use holdline_sandstone::engine::{Change, Engine, Memory};
use holdline_sandstone::peer::{Action, Input, Operation, Outcome, Peer, Settings, State};
use holdline_sandstone::{Envelope, Error, Layout, PeerId, Profile, Record, Region, Ring, Rings};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rustc_hash::FxHashMap;

const FIRST_ADDRESS: u32 = Ipv4Addr::new(10, 0, 0, 1).to_bits();
const EPOCH: Duration = Duration::from_secs(1_800_000_000);
/// Framing, the authentication tag, and TCP/IP headers.
const PACKET_OVERHEAD_BYTES: usize = 4 + 2 + 16 + 52;
/// A network card of 1 Gbit/s.
const LINK_NANOS_PER_BYTE: u64 = 8;
/// A disk that writes 200 MB/s and syncs in a millisecond.
const DISK_NANOS_PER_BYTE: u64 = 5;
const DISK_SYNC: Duration = Duration::from_millis(1);

/// How messages travel.
#[derive(Clone, Copy)]
pub struct Network {
    /// One way, within a region.
    pub near: Duration,
    /// One way, between regions.
    pub far: Duration,
    /// Each message and each sync takes up to this much longer. Order between two peers is kept.
    pub jitter: Duration,
    /// The share of messages that are lost.
    pub loss: f64,
}

/// What a world is made of.
pub struct Spec {
    /// The ring's settings.
    pub layout: Layout,
    /// Each peer's settings. The first machine of each region is added to the super peers.
    pub settings: Settings,
    /// The region and site of each machine.
    pub places: Vec<(Region, usize)>,
    /// The network.
    pub network: Network,
    /// Each clock is ahead by up to this much, drawn anew at each start.
    pub skew: Duration,
    /// Decides everything random.
    pub seed: u64,
}

struct Machine {
    profile: Arc<Profile>,
    region: Region,
    engine: Arc<Memory>,
    peer: Option<Box<Peer>>,
    /// Counts starts, so that a disk write from before a crash is not reported after it.
    boot: u32,
    /// Only machines on the same side reach each other.
    side: u8,
    /// While frozen, what it will find when it thaws.
    backlog: Option<Vec<Input>>,
    disk_fails: bool,
    disk_hangs: bool,
    queued: Vec<Change>,
    syncing: Vec<Change>,
    wake_at: Duration,
    sending_until: Duration,
    receiving_until: Duration,
    upkeep_bytes: u64,
    data_messages: u64,
}

enum Event {
    /// The first bit reaches the receiver's network card.
    Arrive {
        from: usize,
        envelope: Envelope,
        bytes: usize,
    },
    Input(Input),
    Synced {
        boot: u32,
    },
    Wake,
}

/// Peers, and all that is around them.
pub struct World {
    /// Can be changed at any time.
    pub network: Network,
    /// For scenarios to draw from.
    pub random: SmallRng,
    now: Duration,
    skew: Duration,
    rings: Arc<Rings>,
    settings: Arc<Settings>,
    machines: Vec<Machine>,
    by_id: FxHashMap<PeerId, usize>,
    /// The time, a number that keeps ties in order, and a place in `events`.
    agenda: BinaryHeap<Reverse<(u64, u64, u32)>>,
    events: Vec<Option<(usize, Event)>>,
    vacant: Vec<u32>,
    scheduled: u64,
    last_arrival: FxHashMap<(usize, usize), Duration>,
    actions: Vec<Action>,
    answers: Vec<(u64, Duration, Result<Outcome, Error>)>,
}

impl World {
    /// Machines with empty disks, none of them started.
    pub fn new(Spec { layout, mut settings, places, network, skew, seed }: Spec) -> Self {
        let address =
            |index: usize| SocketAddr::from((Ipv4Addr::from_bits(FIRST_ADDRESS + index as u32), 7400));
        let firsts = (0..layout.regions().len())
            .filter_map(|region| places.iter().position(|place| place.0 == region));
        settings.super_peers.extend(firsts.map(address));
        let machine = |(index, &(region, site)): (usize, &(Region, usize))| Machine {
            profile: Arc::new(layout.profile(address(index), region, &site.to_string())),
            region,
            engine: Arc::new(Memory::new(usize::MAX)),
            peer: None,
            boot: 0,
            side: 0,
            backlog: None,
            disk_fails: false,
            disk_hangs: false,
            queued: Vec::new(),
            syncing: Vec::new(),
            wake_at: Duration::MAX,
            sending_until: Duration::ZERO,
            receiving_until: Duration::ZERO,
            upkeep_bytes: 0,
            data_messages: 0,
        };
        let machines: Vec<_> = places.iter().enumerate().map(machine).collect();
        Self {
            network,
            random: SmallRng::seed_from_u64(seed),
            now: Duration::ZERO,
            skew,
            rings: Rings::new(layout),
            settings: Arc::new(settings),
            by_id: machines.iter().zip(0..).map(|(machine, index)| (machine.profile.id, index)).collect(),
            machines,
            agenda: BinaryHeap::new(),
            events: Vec::new(),
            vacant: Vec::new(),
            scheduled: 0,
            last_arrival: FxHashMap::default(),
            actions: Vec::new(),
            answers: Vec::new(),
        }
    }

    /// The ring that these machines would form.
    pub fn ring_of(&self, machines: impl IntoIterator<Item = usize>) -> Arc<Ring> {
        self.rings.of(machines.into_iter().map(|index| self.machines[index].profile.clone()).collect())
    }

    /// Starts the members of a ring as if they had long been running.
    pub fn start_settled(&mut self, ring: &Arc<Ring>) {
        for profile in ring.members() {
            let index = self.by_id[&profile.id];
            let (settings, rings, engine) = (self.settings.clone(), self.rings.clone(), self.engine(index));
            let peer = Peer::settled(profile.clone(), settings, rings, engine, ring.clone(), EPOCH);
            self.machines[index].peer = Some(Box::new(peer));
            self.carry_out(index);
        }
    }

    /// Puts a record straight on the disks of those of its holders in `ring` that `wanted` accepts.
    pub fn preload(&self, ring: &Ring, record: Record, wanted: impl Fn(usize) -> bool) {
        let slot = self.layout().slot_of(&record.key.name);
        let change = [Change::Put(slot, record)];
        for index in ring.holders(slot).map(|id| self.by_id[&id]).filter(|&index| wanted(index)) {
            self.machines[index].engine.apply(&change).expect("memory takes everything");
        }
    }

    /// Starts a machine from its disk, unless it is running.
    pub fn start(&mut self, index: usize) {
        if self.machines[index].peer.is_none() {
            let clock = EPOCH + self.now + self.skew.mul_f64(self.random.random());
            let (me, engine) = (self.machines[index].profile.clone(), self.engine(index));
            let peer = Peer::new(me, self.settings.clone(), self.rings.clone(), engine, self.now, clock);
            self.machines[index].peer = Some(Box::new(peer));
            self.carry_out(index);
        }
    }

    /// Cuts a machine's power. Nobody is told, and a batch being synced may or may not survive.
    pub fn crash(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        if self.random.random() && !machine.disk_fails {
            machine.engine.apply(&machine.syncing).expect("memory takes everything");
        }
        (machine.peer, machine.backlog, machine.wake_at) = (None, None, Duration::MAX);
        (machine.queued, machine.syncing) = Default::default();
        machine.boot += 1;
    }

    /// Crashes a machine and gives it an empty disk that holds so many bytes.
    pub fn replace_disk(&mut self, index: usize, bytes: usize) {
        self.crash(index);
        self.machines[index].engine = Arc::new(Memory::new(bytes));
    }

    /// Makes every write to a machine's disk fail, or work again.
    pub fn fail_disk(&mut self, index: usize, fails: bool) {
        self.machines[index].disk_fails = fails;
    }

    /// Makes a machine's disk start no more writes, or go on with them.
    pub fn hang_disk(&mut self, index: usize, hangs: bool) {
        self.machines[index].disk_hangs = hangs;
        self.carry_out(index);
    }

    /// How many changes wait for a machine's disk.
    pub fn disk_backlog(&self, index: usize) -> usize {
        self.machines[index].queued.len()
    }

    /// Stops a machine's process. What is sent to it waits.
    pub fn freeze(&mut self, index: usize) {
        self.machines[index].backlog.get_or_insert_default();
    }

    /// Undoes [`World::freeze`].
    pub fn thaw(&mut self, index: usize) {
        self.machines[index].backlog.take().into_iter().flatten().for_each(|input| self.feed(index, input));
    }

    /// Moves a machine to one side of a partition. All start on side 0.
    pub fn set_side(&mut self, index: usize, side: u8) {
        self.machines[index].side = side;
    }

    /// Gives a machine a client's request now.
    pub fn request(&mut self, index: usize, number: u64, operation: Operation) {
        self.feed(index, Input::Request(number, operation));
    }

    /// Has an operator act on a running peer.
    pub fn operate<T>(&mut self, index: usize, work: impl FnOnce(&mut Peer) -> T) -> Option<T> {
        let result = work(self.machines[index].peer.as_mut()?);
        self.carry_out(index);
        Some(result)
    }

    /// The answers given since the last call, each with its request's number and its time.
    pub fn answers(&mut self) -> impl Iterator<Item = (u64, Duration, Result<Outcome, Error>)> + '_ {
        self.answers.drain(..)
    }

    /// Lets time pass.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while let Some(&Reverse((nanos, _, place))) =
            self.agenda.peek().filter(|next| u128::from(next.0.0) <= end.as_nanos())
        {
            self.agenda.pop();
            self.vacant.push(place);
            self.now = Duration::from_nanos(nanos);
            let (index, event) = self.events[place as usize].take().expect("a scheduled event");
            self.happen(index, event);
        }
        self.now = end;
    }

    /// Runs until each running peer serves, has nothing to hand over, and counts all of them as up.
    /// Gives how long that took, or `None` if it takes more than `limit`.
    pub fn settle(&mut self, limit: Duration) -> Option<Duration> {
        let start = self.now;
        while self.now - start <= limit {
            let peers = || {
                (0..self.machines.len())
                    .filter_map(|index| self.peer(index))
                    .filter(|peer| peer.state() != State::Left)
            };
            let running = peers().count();
            let is_done = |peer: &Peer| peer.state() == State::Serving && peer.slots_to_hand_over() == 0;
            if peers().all(|peer| is_done(peer) && peer.table().up() == running) {
                return Some(self.now - start);
            }
            self.run_for(Duration::from_millis(50));
        }
        None
    }

    /// The time since the world began.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// The ring's settings.
    pub fn layout(&self) -> &Layout {
        self.rings.layout()
    }

    /// A machine's peer, if it is running.
    pub fn peer(&self, index: usize) -> Option<&Peer> {
        self.machines[index].peer.as_deref()
    }

    /// A machine's identity in the ring.
    pub fn profile(&self, index: usize) -> &Profile {
        &self.machines[index].profile
    }

    /// The machine that a peer runs on.
    pub fn machine_of(&self, peer: PeerId) -> usize {
        self.by_id[&peer]
    }

    /// A machine's disk.
    pub fn engine(&self, index: usize) -> Arc<dyn Engine> {
        self.machines[index].engine.clone()
    }

    /// What a machine has sent and received to keep routing tables fresh, headers included.
    pub fn upkeep_bytes(&self, index: usize) -> u64 {
        self.machines[index].upkeep_bytes
    }

    /// How many messages about data a machine has received.
    pub fn data_messages(&self, index: usize) -> u64 {
        self.machines[index].data_messages
    }

    fn schedule(&mut self, at: Duration, index: usize, event: Event) {
        let place = self.vacant.pop().unwrap_or_else(|| {
            self.events.push(None);
            self.events.len() as u32 - 1
        });
        self.events[place as usize] = Some((index, event));
        self.scheduled += 1;
        self.agenda.push(Reverse((at.as_nanos() as u64, self.scheduled, place)));
    }

    fn happen(&mut self, index: usize, event: Event) {
        match event {
            Event::Arrive { from, envelope, bytes } => self.arrive(from, index, envelope, bytes),
            Event::Input(input) => self.feed(index, input),
            Event::Wake if self.machines[index].wake_at == self.now => {
                self.machines[index].wake_at = Duration::MAX;
                self.feed(index, Input::Tick);
            }
            Event::Synced { boot } if self.machines[index].boot == boot => {
                let machine = &mut self.machines[index];
                let batch = std::mem::take(&mut machine.syncing);
                let refusal = machine.disk_fails.then(|| Error::Storage("the disk is full".into()));
                let result = refusal.map_or_else(|| machine.engine.apply(&batch), Err);
                self.feed(index, Input::Persisted(batch.len(), result));
            }
            Event::Wake | Event::Synced { .. } => {}
        }
    }

    fn arrive(&mut self, from: usize, to: usize, envelope: Envelope, bytes: usize) {
        let (sender, side) = (self.machines[from].profile.clone(), self.machines[from].side);
        let machine = &mut self.machines[to];
        if machine.side != side || machine.peer.is_none() {
            return;
        }
        if envelope.is_upkeep() {
            machine.upkeep_bytes += bytes as u64
        } else {
            machine.data_messages += 1
        }
        // A single packet on an idle link takes no time worth an event.
        if bytes < 1500 && machine.receiving_until < self.now {
            return self.feed(to, Input::Message(sender, envelope));
        }
        machine.receiving_until = machine.receiving_until.max(self.now) + wire_time(bytes);
        self.schedule(self.machines[to].receiving_until, to, Event::Input(Input::Message(sender, envelope)));
    }

    fn feed(&mut self, index: usize, input: Input) {
        match &mut self.machines[index] {
            Machine { backlog: Some(backlog), .. } => backlog.push(input),
            Machine { peer: Some(peer), .. } => {
                peer.handle(self.now, input);
                self.carry_out(index);
            }
            _ => {}
        }
    }

    fn carry_out(&mut self, index: usize) {
        let Some(peer) = &mut self.machines[index].peer else { return };
        let (wake_at, mut actions) = (peer.wake_at().max(self.now), std::mem::take(&mut self.actions));
        actions.extend(peer.actions());
        for action in actions.drain(..) {
            match action {
                Action::Send(address, envelope) => self.transmit(index, address, envelope),
                Action::Persist(change) => self.machines[index].queued.push(change),
                Action::Answer(number, result) => self.answers.push((number, self.now, result)),
            }
        }
        self.actions = actions;
        if wake_at < self.machines[index].wake_at {
            self.machines[index].wake_at = wake_at;
            self.schedule(wake_at, index, Event::Wake);
        }
        let machine = &mut self.machines[index];
        if machine.syncing.is_empty() && !machine.queued.is_empty() && !machine.disk_hangs {
            std::mem::swap(&mut machine.syncing, &mut machine.queued);
            let size =
                |change: &Change| if let Change::Put(_, record) = change { record.size() as u64 } else { 0 };
            let writing =
                Duration::from_nanos(machine.syncing.iter().map(size).sum::<u64>() * DISK_NANOS_PER_BYTE);
            let (boot, done) = (machine.boot, self.now + DISK_SYNC + writing + self.jitter());
            self.schedule(done, index, Event::Synced { boot });
        }
    }

    fn transmit(&mut self, from: usize, address: SocketAddr, envelope: Envelope) {
        let SocketAddr::V4(address) = address else { return };
        let (to, bytes) = (
            (address.ip().to_bits() - FIRST_ADDRESS) as usize,
            envelope.encoded_len() + PACKET_OVERHEAD_BYTES,
        );
        let is_near = self.machines[from].region == self.machines[to].region;
        let sender = &mut self.machines[from];
        sender.upkeep_bytes += if envelope.is_upkeep() { bytes as u64 } else { 0 };
        let leaves = sender.sending_until.max(self.now);
        sender.sending_until = leaves + wire_time(bytes);
        if self.network.loss > 0.0 && self.random.random_bool(self.network.loss) {
            return;
        }
        let mut arrives = leaves + if is_near { self.network.near } else { self.network.far };
        if !self.network.jitter.is_zero() {
            arrives += self.jitter();
            let last = self.last_arrival.entry((from, to)).or_default();
            (arrives, *last) = (arrives.max(*last), arrives.max(*last));
        }
        self.schedule(arrives, to, Event::Arrive { from, envelope, bytes });
    }

    /// Mostly small, now and then near the limit.
    fn jitter(&mut self) -> Duration {
        if self.network.jitter.is_zero() {
            Duration::ZERO
        } else {
            self.network.jitter.mul_f64(self.random.random::<f64>().powi(6))
        }
    }
}

fn wire_time(bytes: usize) -> Duration {
    Duration::from_nanos(bytes as u64 * LINK_NANOS_PER_BYTE)
}
