//! Real groups in virtual time, between lossy links and kernels that get each client's bytes in pieces of their own.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;

const HOSTS: usize = 4;
const CONNECTIONS: u64 = 6;
const STEP: Duration = Duration::from_millis(2);

/// What a server has been given. It is also the state that a joiner takes.
type History = Vec<(Event, u64, Bytes)>;

struct Idle;

impl Backlog for Idle {
    fn of(&self, _: ConnectionId) -> usize {
        0
    }

    fn total(&self) -> usize {
        0
    }
}

struct Host {
    group: Group,
    history: History,
    is_listening: bool,
    /// How much of each connection its kernel has, or None once its socket is broken.
    sockets: BTreeMap<ConnectionId, Option<usize>>,
    cut_until: Duration,
}

struct World {
    seed: u64,
    dice: SmallRng,
    now: Duration,
    hosts: [Option<Host>; HOSTS],
    wire: Vec<(Duration, usize, usize, Message)>,
    sent: BTreeMap<ConnectionId, Vec<u8>>,
    /// The longest history that any server has had, dead or alive.
    longest: History,
    loss: f64,
}

fn address(index: usize) -> IpAddr {
    [10, 2, 0, index as u8].into()
}

fn name(id: ConnectionId) -> Name {
    Name { service: ([10, 9, 0, 1], 80).into(), client: ([10, 1, 0, 1], id as u16).into() }
}

impl World {
    fn start(&mut self, index: usize) {
        let settings = Settings {
            me: Member { id: self.dice.random(), address: address(index), since: 0 },
            fellows: (0..HOSTS).filter(|&other| other != index).map(address).collect(),
            ability: Ability::Hook,
            fail: Duration::from_millis(500),
            stall: Duration::from_secs(2),
            founding: Duration::from_secs(10),
            drops_diverged: false,
        };
        let (group, sockets) = (Group::new(settings, self.now), BTreeMap::new());
        self.hosts[index] = Some(Host {
            group,
            history: Vec::new(),
            is_listening: false,
            sockets,
            cut_until: Duration::ZERO,
        });
    }

    fn serving(&self) -> Vec<usize> {
        let serves = |host: &Host| {
            host.is_listening
                && host.group.seeker.is_none()
                && !host.group.is_provisional
                && host.cut_until.is_zero()
        };
        (0..HOSTS).filter(|&index| self.hosts[index].as_ref().is_some_and(serves)).collect()
    }

    fn step(&mut self) {
        self.now += STEP;
        self.hosts.iter_mut().flatten().for_each(|host| host.group.set_time(self.now));
        for (_, from, to, message) in self.wire.extract_if(.., |(at, ..)| *at <= self.now).collect::<Vec<_>>()
        {
            if let Some(host) = self.hosts[to].as_mut().filter(|host| host.cut_until <= self.now) {
                host.group.on_message(address(from), message);
            }
        }
        for index in 0..HOSTS {
            let Some(mut host) = self.hosts[index].take() else { continue };
            let is_cut = self.now < host.cut_until;
            for (&id, have) in host.sockets.iter_mut().filter(|_| !is_cut) {
                if let Some(have) = have.as_mut().filter(|_| self.dice.random_bool(0.3)) {
                    let end = self.dice.random_range(*have..=self.sent[&id].len());
                    host.group.on_received(id, *have as u64, &self.sent[&id][*have..end]);
                    *have = end;
                }
            }
            if self.now.as_millis().is_multiple_of(TICK.as_millis()) {
                host.group.on_tick(!is_cut);
            }
            while host.group.flush(&Idle) == Some(self.now) {}
            let mut is_alive = true;
            while !host.group.actions.is_empty() {
                for action in std::mem::take(&mut host.group.actions) {
                    is_alive &= self.carry_out(index, &mut host, action);
                }
            }
            self.hosts[index] = is_alive.then_some(host);
        }
    }

    fn carry_out(&mut self, index: usize, host: &mut Host, action: Action) -> bool {
        match action {
            Action::Send(to, message) if host.cut_until <= self.now => {
                let to = (0..HOSTS).find(|&other| address(other) == to).unwrap();
                assert!(message.seal(&[0; 32]).len() <= 1452);
                for _ in 0..1 + usize::from(self.dice.random_bool(0.05)) {
                    let delay = Duration::from_millis(if self.dice.random_bool(0.1) {
                        self.dice.random_range(0..60)
                    } else {
                        0
                    });
                    self.wire.extend(
                        (!self.dice.random_bool(self.loss))
                            .then(|| (self.now + delay, index, to, message.clone())),
                    );
                }
            }
            Action::Listen => host.is_listening = true,
            Action::Deliver {
                event: event @ (Event::Accept(..) | Event::Data(..) | Event::Abort(_)),
                place,
                bytes,
            } => {
                let entry = (event, place, bytes);
                match self.longest.get(host.history.len()) {
                    Some(earlier) => {
                        assert_eq!(*earlier, entry, "seed {}: host {index} has another order", self.seed)
                    }
                    None => self.longest.push(entry.clone()),
                }
                host.history.push(entry);
            }
            Action::Save { .. } => {
                host.group.on_saved(Some((postcard::to_stdvec(&host.history).unwrap(), Vec::new())))
            }
            Action::Restore(cargo) => {
                host.history = postcard::from_bytes(&cargo).unwrap();
                host.group.on_restored();
            }
            Action::Leave(_) => return false,
            _ => {}
        }
        true
    }

    fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = self.now + Duration::from_secs(60);
        while !holds(self) {
            assert!(self.now < deadline, "seed {}: waited in vain for {what}", self.seed);
            self.step();
        }
    }

    fn read_by(&self, index: usize, id: ConnectionId) -> Vec<u8> {
        let history = &self.hosts[index].as_ref().unwrap().history;
        history
            .iter()
            .filter(|(event, ..)| matches!(event, Event::Data(of, _) if *of == id))
            .flat_map(|(.., bytes)| bytes.to_vec())
            .collect()
    }

    /// `anchor` is spared, and has every socket.
    fn trouble(&mut self, anchor: usize) {
        let (index, id) = (self.dice.random_range(0..HOSTS), self.dice.random_range(1..=CONNECTIONS));
        match (self.dice.random_range(0..300), &mut self.hosts[index]) {
            (0..60, _) if !self.sent.contains_key(&id) => {
                self.sent.insert(id, Vec::new());
                for index in self.serving() {
                    let host = self.hosts[index].as_mut().unwrap();
                    if (index == anchor || self.dice.random_bool(0.9)) && host.group.on_opened(id, name(id)) {
                        host.sockets.insert(id, Some(0));
                    }
                }
            }
            (0..60, _) => {
                let length = if self.dice.random_bool(0.05) { 5000 } else { 20 };
                self.sent.get_mut(&id).unwrap().extend((0..length).map(|_| self.dice.random::<u8>()));
            }
            _ if index == anchor => {}
            (60, host) => *host = None,
            (61, Some(host)) => {
                host.cut_until = self.now + Duration::from_millis(self.dice.random_range(1..1500))
            }
            (62..66, None) => self.start(index),
            (66..70, Some(host)) if host.sockets.contains_key(&id) => {
                host.sockets.insert(id, None);
                host.group.on_socket(id, Socket::Broken);
            }
            _ => {}
        }
    }
}

/// Gives how many servers joined with state, and whether the founder was lost.
fn run(seed: u64) -> (usize, bool) {
    let mut dice = SmallRng::seed_from_u64(seed);
    let (loss, anchor) = (dice.random_range(0.0..0.15), dice.random_range(0..HOSTS));
    let (hosts, wire, sent, longest) = Default::default();
    let mut world = World { seed, dice, now: Duration::ZERO, hosts, wire, sent, longest, loss };
    (0..HOSTS).for_each(|index| world.start(index));
    world.run_until("the founding", |world| world.serving().len() == HOSTS);
    let founder = world.hosts[0].as_ref().unwrap().group.settings.me.id;
    for _ in 0..2500 {
        world.trouble(anchor);
        world.step();
    }
    let is_whole =
        |world: &World, index| world.sent.iter().all(|(&id, bytes)| world.read_by(index, id) == *bytes);
    world.run_until("every byte", |world| {
        assert!(world.hosts[anchor].is_some(), "seed {seed}: a healthy member was expelled");
        world.now.subsec_millis() == 0 && world.serving().into_iter().all(|index| is_whole(world, index))
    });
    for host in world.hosts.iter_mut().flatten() {
        std::mem::take(&mut host.sockets).into_keys().for_each(|id| host.group.on_socket(id, Socket::Closed));
    }
    world.run_until("every record to go", |world| {
        world
            .hosts
            .iter()
            .flatten()
            .filter(|host| host.group.seeker.is_none())
            .all(|host| host.group.streams.is_empty())
    });
    let roster = &world.hosts[anchor].as_ref().unwrap().group.roster;
    (roster.epoch as usize + 1 - HOSTS, !roster.has(founder))
}

#[test]
fn every_server_gets_one_order_through_loss_crashes_cuts_and_joins() {
    let seeds = std::env::var("HOLDLINE_SEEDS").map_or(200, |seeds| seeds.parse().unwrap());
    let outcomes: Vec<_> = (0..seeds).map(run).collect();
    assert!(
        outcomes.iter().filter(|&&(joins, lost_founder)| joins > 0 && lost_founder).count() as u64
            > seeds / 10
    );
}

proptest::proptest! {
    #[test]
    fn signed_nonsense_is_refused_or_harmless(body: Vec<u8>) {
        let datagram = [&b"HLS\x01"[..], blake3::keyed_hash(&[1; 32], &body).as_bytes(), &body].concat();
        proptest::prop_assert!(Message::open(&datagram, &[2; 32]).is_none());
        if let Some(message) = Message::open(&datagram, &[1; 32]) {
            proptest::prop_assert_eq!(Message::open(&message.seal(&[1; 32]), &[1; 32]), Some(message));
        }
    }
}
