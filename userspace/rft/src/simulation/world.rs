//! The members, a faulty network, a gateway, and an E2 termination that repeats what is unanswered.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use holdline_heartbeat::Condition;
use holdline_routes::Key;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::host::{Host, Journal};
use crate::group::Lease;
use crate::link::{Link, Ticket, key_of};
use crate::replica::Replica;
use crate::status::{Counters, State, Status};
use crate::wire::{self, Family};
use crate::{Config, Message, Role, decode, encode};

/// Where the termination and the gateway are.
pub const OUTSIDE: usize = 99;
pub const MAX_DELAY_MS: u64 = 3;
const SUSPECT_MS: u64 = 30;
const RETRY_MS: u64 = 50;

pub fn address(host: usize) -> SocketAddr {
    ([10, 0, 0, host as u8], 7600).into()
}

pub fn host_at(address: SocketAddr) -> usize {
    let SocketAddr::V4(address) = address else { panic!("{address} is not simulated") };
    address.ip().octets()[3].into()
}

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub by: usize,
    /// When the member sent it.
    pub at_ms: u64,
    pub role: Role,
}

pub struct Sent {
    pub context: usize,
    ticket: Ticket,
    pub at_ms: u64,
    pub answer: Option<Answer>,
}

/// The hosts at its ends, when it left, and its bytes.
type Flight = (usize, usize, u64, Vec<u8>);

pub struct World {
    pub now_ms: u64,
    pub rng: StdRng,
    pub config: Config,
    pub hosts: BTreeMap<usize, Host>,
    /// The hosts on the far side of a partition.
    pub island: BTreeSet<usize>,
    pub loss: f64,
    /// A host whose replication is lost, though its heartbeats are not.
    pub muted: Option<usize>,
    /// How many contexts get messages, and how many messages there are each millisecond.
    pub load: (usize, f64),
    /// Indexed by message id.
    pub sent: Vec<Sent>,
    /// Of everything that was delivered, in order.
    pub trace: blake3::Hasher,
    flights: BTreeMap<(u64, u64), Flight>,
    flown: u64,
    numbers: BTreeMap<usize, u64>,
    unanswered: BTreeMap<(usize, u64), usize>,
    routes: Option<Lease>,
    heartbeats: BTreeMap<usize, (u64, Condition)>,
}

impl World {
    /// A settled group.
    pub fn new(seed: u64, members: usize, adjust: impl FnOnce(&mut Config)) -> Self {
        let mut config =
            Config { members: (0..members).map(address).collect(), ..Config::new("scribe", address(0)) };
        adjust(&mut config);
        let mut world = Self {
            now_ms: 1_000_000,
            rng: StdRng::seed_from_u64(seed),
            config,
            hosts: BTreeMap::new(),
            island: BTreeSet::new(),
            loss: 0.0,
            muted: None,
            load: (0, 0.0),
            sent: Vec::new(),
            trace: blake3::Hasher::new(),
            flights: BTreeMap::new(),
            flown: 0,
            numbers: BTreeMap::new(),
            unanswered: BTreeMap::new(),
            routes: None,
            heartbeats: BTreeMap::new(),
        };
        for host in 0..members {
            world.start(host);
            let gap_ms = world.rng.random_range(0..30);
            world.run(gap_ms);
        }
        world.settle();
        world
    }

    pub fn start(&mut self, host: usize) {
        let config = Config { listen: address(host), ..self.config.clone() };
        self.hosts.insert(host, Host::start(config, self.now_ms, self.rng.random()));
    }

    pub fn kill(&mut self, host: usize) {
        self.hosts.remove(&host);
    }

    pub fn freeze(&mut self, host: usize, is_frozen: bool) {
        self.hosts.get_mut(&host).unwrap().is_frozen = is_frozen;
    }

    fn are_connected(&self, a: usize, b: usize) -> bool {
        self.island.contains(&a) == self.island.contains(&b)
    }

    fn transmit(&mut self, from: usize, to: usize, body: Vec<u8>) {
        assert!(body.len() <= holdline_steered::MAX_MESSAGE_BYTES);
        let is_muted = self.muted == Some(from) && matches!(wire::split(&body), Some((Family::Notes, _)));
        if self.are_connected(from, to) && !is_muted && !self.rng.random_bool(self.loss) {
            self.flown += 1;
            let arrival = self.now_ms + self.rng.random_range(1..=MAX_DELAY_MS);
            self.flights.insert((arrival, self.flown), (from, to, self.now_ms, body));
        }
    }

    /// As the gateway does: the first candidate that is up, else the first that is overloaded.
    fn steer(&self, key: u64) -> Option<usize> {
        let route = self.routes.iter().flat_map(|lease| lease.routes.get(Key::Number(key)));
        let mut candidates: Vec<_> = route.copied().map(host_at).collect();
        if candidates.is_empty() {
            candidates.extend(self.heartbeats.keys());
            candidates.sort_by_key(|&host| key_of(&format!("{key} {host}")));
        }
        let is = |host: &usize, wanted| {
            self.heartbeats
                .get(host)
                .is_some_and(|&(at, condition)| self.now_ms - at < SUSPECT_MS && condition == wanted)
        };
        [Condition::Ready, Condition::Overloaded]
            .into_iter()
            .find_map(|wanted| candidates.iter().copied().find(|host| is(host, wanted)))
    }

    fn deliver(&mut self, id: usize) {
        let Sent { context, ticket, .. } = self.sent[id];
        let message = Message { kind: 0, node: context.to_string(), payload: encode(&id) };
        if let Some(host) = self.steer(key_of(&message.node)) {
            self.transmit(OUTSIDE, host, Link::Deliver(ticket, message).encode());
        }
    }

    fn terminate(&mut self) {
        let is_due = |id: &&usize| (self.now_ms - self.sent[**id].at_ms).is_multiple_of(RETRY_MS);
        for id in self.unanswered.values().filter(is_due).copied().collect::<Vec<_>>() {
            self.deliver(id);
        }
        let (contexts, rate) = self.load;
        for _ in 0..rate as u32 + u32::from(self.rng.random_bool(rate.fract())) {
            let context = self.rng.random_range(0..contexts);
            let number = *self.numbers.entry(context).and_modify(|number| *number += 1).or_default();
            self.unanswered.insert((context, number), self.sent.len());
            // A series for each context, so that an answer's ticket tells which it is about.
            self.sent.push(Sent {
                context,
                ticket: Ticket { series: context as u64, number },
                at_ms: self.now_ms,
                answer: None,
            });
            self.deliver(self.sent.len() - 1);
        }
    }

    fn step(&mut self) {
        self.now_ms += 1;
        while let Some(flight) = self.flights.first_entry().filter(|flight| flight.key().0 <= self.now_ms) {
            let (from, to, at_ms, body) = flight.remove();
            self.trace.update(&body).update(&self.now_ms.to_le_bytes());
            if let Some(host) = self.hosts.get(&to) {
                host.receive(address(from), body);
            } else if let Some(Link::Answer(Ticket { series, number }, replies)) = Link::decode(&body)
                && let Some(id) = self.unanswered.remove(&(series as usize, number))
            {
                self.sent[id].answer =
                    Some(Answer { by: from, at_ms, role: decode(&replies[0].payload).unwrap() });
            }
        }
        for index in
            self.hosts.iter().filter(|(_, host)| !host.is_frozen).map(|(&index, _)| index).collect::<Vec<_>>()
        {
            let sees_gateway = self.are_connected(index, OUTSIDE);
            let host = self.hosts.get_mut(&index).unwrap();
            let is_there = host.step(self.now_ms);
            let datagrams = std::mem::take(&mut host.output.lock().unwrap().datagrams);
            if sees_gateway {
                let condition =
                    if is_there { host.output.lock().unwrap().condition } else { Condition::Unavailable };
                self.heartbeats.insert(index, (self.now_ms, condition));
                let lease = host.lease.borrow().clone();
                if lease.as_ref().map(|lease| lease.term) >= self.routes.as_ref().map(|lease| lease.term) {
                    self.routes = lease;
                }
            }
            if !is_there {
                self.kill(index);
            }
            datagrams.into_iter().for_each(|(to, body)| self.transmit(index, host_at(to), body));
        }
        self.terminate();
    }

    pub fn run(&mut self, ms: u64) {
        (0..ms).for_each(|_| self.step());
    }

    /// Gives how long it took.
    #[track_caller]
    pub fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) -> u64 {
        let start = self.now_ms;
        while !holds(self) {
            assert!(self.now_ms - start < 20_000, "waited in vain for {what}: {:#?}", self.statuses());
            self.run(10);
        }
        self.now_ms - start
    }

    pub fn status(&self, host: usize) -> Status {
        self.hosts[&host].inspect(Replica::status)
    }

    fn statuses(&self) -> Vec<Status> {
        self.hosts.iter().filter(|(_, host)| !host.is_frozen).map(|(&index, _)| self.status(index)).collect()
    }

    pub fn total(&self, counter: fn(Counters) -> u64) -> u64 {
        self.statuses().into_iter().map(|status| counter(status.counters)).sum()
    }

    pub fn leader(&self) -> usize {
        host_at(self.statuses()[0].leader.unwrap())
    }

    /// By the gateway's routes.
    pub fn holders(&self, context: usize) -> Vec<usize> {
        let key = Key::Number(key_of(&context.to_string()));
        self.routes.iter().flat_map(|lease| lease.routes.get(key)).copied().map(host_at).collect()
    }

    /// Stops the load until all is answered, and every member agrees, has an even share, and has nothing to do.
    #[track_caller]
    pub fn settle(&mut self) {
        let load = std::mem::take(&mut self.load);
        self.run_until("the group to settle", |world| {
            let all = world.statuses();
            let (first, addresses) = (&all[0], || world.hosts.keys().copied().map(address));
            let loads = || first.members.iter().map(|member| member.primaries);
            let agrees = |each: &Status| {
                (each.leader, each.founded_ms, &each.members)
                    == (first.leader, first.founded_ms, &first.members)
            };
            world.unanswered.is_empty()
                && all.iter().all(|each| each.state == State::Serving && each.unsettled == 0 && agrees(each))
                && first.members.iter().map(|member| member.address).eq(addresses())
                && first.members.iter().all(|member| member.state == "up")
                && loads().max() <= loads().min().map(|least| least + 1)
        });
        // For the routes, which follow at the leader's next beat.
        self.run(50);
        self.load = load;
    }

    /// Settles, and checks that each context has one primary, equal backups, no other copy, and no message
    /// twice. Gives the messages that are missing from their contexts.
    #[track_caller]
    pub fn audit(&mut self) -> Vec<&Sent> {
        self.settle();
        let mut found = BTreeSet::new();
        for &context in self.numbers.keys() {
            let look = move |replica: &Replica<_>| {
                let name = context.to_string();
                let role = replica.contexts(Some(&name)).first().map(|status| status.role);
                replica.copy(&name).cloned().map(|journal: Journal| (role, journal))
            };
            let copies: BTreeMap<_, _> =
                self.hosts.iter().filter_map(|(&index, host)| Some((index, host.inspect(look)?))).collect();
            let holders = self.holders(context);
            assert_eq!(
                copies.keys().collect::<BTreeSet<_>>(),
                holders.iter().collect(),
                "the copies of {context}"
            );
            let Some((_, journal)) = holders.first().map(|primary| &copies[primary]) else { continue };
            assert_eq!(holders.len(), self.hosts.len().min(1 + usize::from(self.config.backups)));
            for (host, (role, copy)) in &copies {
                assert_eq!(*role, Some(if *host == holders[0] { Role::Primary } else { Role::Backup }));
                assert!(
                    copy == journal,
                    "context {context} differs on {host} from its primary {}",
                    holders[0]
                );
            }
            for &id in &journal.0 {
                assert!(
                    found.insert(id as usize) && self.sent[id as usize].context == context,
                    "message {id} is misplaced"
                );
            }
        }
        self.sent.iter().enumerate().filter(|(id, _)| !found.contains(id)).map(|(_, sent)| sent).collect()
    }
}
