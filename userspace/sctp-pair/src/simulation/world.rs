//! Two members, a gateway and a peer, in virtual time. A seed replays any run.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use holdline_sctp::{Packet, Time};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::exchange::{Peer, Stamper};
use crate::{Action, Member, PairConfig, Role};

pub const SERVICE: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 10)), 36412);
pub const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 99)), 5000);
/// How long the gateway goes on sending to a member that has stopped.
const GATEWAY_LAG: Duration = Duration::from_millis(30);
const TIME_LIMIT: Duration = Duration::from_secs(120);

pub type Verdict = Result<(), String>;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The process dies, and its host says so to the partner.
    Kill,
    /// The host dies.
    PowerOff,
    Freeze(Duration),
    /// The link between the members fails.
    Partition(Duration),
    /// The host is cut off from everything, and gets the gateway back a little before its partner.
    Cut(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Steering {
    FirstAvailable,
    /// Each packet goes to either member, dead or alive.
    Random,
    Both,
}

enum Arrival {
    Packet(Packet),
    Datagram(Vec<u8>),
    Refused,
}

#[derive(Default)]
pub struct Host {
    pub member: Option<Member<Stamper>>,
    /// Each host's clock has an origin of its own.
    clock_offset: Duration,
    powered_off: bool,
    frozen_until: Option<Time>,
    cut_until: Time,
    inbox: VecDeque<Arrival>,
    available_until: Time,
    /// Inputs taken and actions carried out, each of which is an instant to fail at.
    pub steps: u64,
}

pub struct World {
    pub now: Time,
    pub hosts: [Host; 2],
    pub peer: Option<Peer>,
    pub loss: f64,
    pub steering: Steering,
    /// The fault that strikes a host when it has taken that many steps.
    pub planned: Option<(usize, u64, Fault)>,
    pub outputs: Vec<u32>,
    config: PairConfig,
    partitioned_until: Time,
    rng: StdRng,
    /// By arrival time and then serial number. Host 2 is the peer.
    in_flight: BTreeMap<(Time, u64), (usize, Arrival)>,
    serial: u64,
}

impl World {
    /// A pair in step, and no peer yet.
    pub fn new(seed: u64, configure: impl FnOnce(&mut PairConfig)) -> Self {
        let mut config = PairConfig::lone(SERVICE);
        configure(&mut config);
        let mut world = Self {
            now: Time::ZERO,
            hosts: Default::default(),
            peer: None,
            loss: 0.0,
            steering: Steering::FirstAvailable,
            planned: None,
            outputs: Vec::new(),
            config,
            partitioned_until: Time::ZERO,
            rng: StdRng::seed_from_u64(seed),
            in_flight: BTreeMap::new(),
            serial: 0,
        };
        world.start(0);
        world.start(1);
        world.run_until(Self::is_paired).unwrap();
        world
    }

    pub fn connect(&mut self, requests: u32) {
        self.peer = Some(Peer::new(requests, self.rng.random(), self.now));
    }

    pub fn random_duration(&mut self, up_to_ms: u64) -> Duration {
        Duration::from_micros(self.rng.random_range(1..up_to_ms * 1000))
    }

    /// Starts the host's process, unless it is running.
    pub fn start(&mut self, index: usize) {
        if self.hosts[index].member.is_some() {
            return;
        }
        let link = |index| SocketAddr::from(([10, 0, 0, 1 + index as u8], 7500));
        let config = PairConfig { link: Some((link(index), link(1 - index))), ..self.config };
        let clock_offset = self.random_duration(1_000_000);
        let member =
            Member::new(config, &[7; 32], self.rng.random(), self.now + clock_offset, Stamper::default);
        self.hosts[index] = Host { member: Some(member.unwrap()), clock_offset, ..Host::default() };
    }

    pub fn with_role(&self, role: Role) -> Option<usize> {
        self.hosts.iter().position(|host| host.member.as_ref().is_some_and(|member| member.role() == role))
    }

    pub fn is_paired(&self) -> bool {
        self.with_role(Role::Active).and(self.with_role(Role::Standby)).is_some()
            && self.hosts.iter().all(|host| host.frozen_until.is_none())
            && self.now >= self.partitioned_until
    }

    pub fn is_done(&self) -> bool {
        self.peer.as_ref().is_some_and(|peer| peer.closed.is_some())
    }

    pub fn strike(&mut self, index: usize, fault: Fault) {
        let host = &mut self.hosts[index];
        match fault {
            Fault::Kill | Fault::PowerOff => {
                host.member = None;
                host.powered_off = matches!(fault, Fault::PowerOff);
            }
            Fault::Freeze(duration) => host.frozen_until = Some(self.now + duration),
            Fault::Cut(duration) => {
                host.cut_until = self.now + duration;
                self.partitioned_until = host.cut_until + (duration / 5).min(Duration::from_secs(1));
            }
            Fault::Partition(duration) => self.partitioned_until = self.now + duration,
        }
    }

    pub fn input(&mut self, index: usize, input: u32) {
        let host = &mut self.hosts[index];
        host.member.as_mut().unwrap().handle_input(self.now + host.clock_offset, input);
    }

    pub fn run_for(&mut self, duration: Duration) -> Verdict {
        let end = self.now + duration;
        self.run_until(|world| world.now >= end)
    }

    pub fn run_until(&mut self, done: impl Fn(&Self) -> bool) -> Verdict {
        let limit = self.now + TIME_LIMIT;
        while !done(self) {
            if self.now > limit {
                return Err("the exchange stalled".into());
            }
            self.turn()?;
        }
        Ok(())
    }

    fn turn(&mut self) -> Verdict {
        while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now) {
            let (to, arrival) = entry.remove();
            self.deliver(to, arrival)?;
        }
        (0..2).for_each(|index| self.run_host(index));
        self.run_peer()?;
        let hosts = self.hosts.iter().filter_map(|host| {
            host.frozen_until.or(host.member.as_ref()?.deadline().map(|time| time - host.clock_offset))
        });
        let arrival = self.in_flight.keys().next().map(|&(time, _)| time);
        let next = hosts.chain(arrival).chain(self.peer.as_ref().and_then(Peer::deadline)).min();
        self.now = next.unwrap_or(self.now + TIME_LIMIT).max(self.now + Duration::from_nanos(1));
        Ok(())
    }

    fn deliver(&mut self, to: usize, arrival: Arrival) -> Verdict {
        match (self.hosts.get_mut(to), arrival, &mut self.peer) {
            (Some(host), ..) if self.now < host.cut_until => {}
            (Some(host), arrival, _) if host.member.is_some() => host.inbox.push_back(arrival),
            (Some(host), Arrival::Datagram(_), _) if !host.powered_off => self.post(1 - to, Arrival::Refused),
            (None, Arrival::Packet(packet), Some(peer)) => {
                peer.check_tsns(&packet)?;
                peer.endpoint.advance(self.now);
                peer.endpoint.handle_packet(&packet);
                self.run_peer()?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Delays vary enough to reorder now and then.
    fn post(&mut self, to: usize, arrival: Arrival) {
        let spread_us = if self.rng.random_bool(0.02) { 1500 } else { 1 };
        let delay = Duration::from_micros(150 + self.rng.random_range(0..spread_us));
        self.serial += 1;
        if !self.rng.random_bool(self.loss) {
            self.in_flight.insert((self.now + delay, self.serial), (to, arrival));
        }
    }

    fn run_peer(&mut self) -> Verdict {
        let Some(peer) = &mut self.peer else { return Ok(()) };
        peer.run(self.now)?;
        for packet in std::iter::from_fn(|| peer.endpoint.poll_transmit()).collect::<Vec<_>>() {
            let targets = match self.steering {
                Steering::FirstAvailable => {
                    self.hosts.iter().position(|host| host.available_until > self.now).into_iter().collect()
                }
                Steering::Random => vec![self.rng.random_range(0..2)],
                Steering::Both => vec![0, 1],
            };
            targets.into_iter().for_each(|to| self.post(to, Arrival::Packet(packet.clone())));
        }
        Ok(())
    }

    /// Counts a step, and returns the member unless a fault has stopped it.
    fn step(&mut self, index: usize) -> Option<&mut Member<Stamper>> {
        let steps = self.hosts[index].steps;
        if let Some((_, _, fault)) = self.planned.take_if(|&mut (host, at, _)| host == index && at <= steps) {
            self.strike(index, fault);
        }
        let host = &mut self.hosts[index];
        host.frozen_until.take_if(|until| *until <= self.now);
        host.member.as_mut().filter(|_| host.frozen_until.is_none())
    }

    fn run_host(&mut self, index: usize) {
        let now = self.now + self.hosts[index].clock_offset;
        // A thawed process first finishes what it was doing.
        self.carry_out_actions(index);
        while self.step(index).is_some() {
            let host = &mut self.hosts[index];
            let (Some(member), arrival) = (&mut host.member, host.inbox.pop_front()) else { return };
            match arrival {
                Some(Arrival::Packet(packet)) => member.handle_packet(now, packet),
                Some(Arrival::Datagram(datagram)) => member.handle_datagram(now, &datagram),
                Some(Arrival::Refused) => member.handle_partner_gone(now),
                None => {
                    member.handle_timeout(now);
                    if self.now >= host.cut_until {
                        let available = member.role().is_available();
                        host.available_until = if available { self.now + GATEWAY_LAG } else { Time::ZERO };
                    }
                    break;
                }
            }
            host.steps += 1;
        }
        self.carry_out_actions(index);
    }

    fn carry_out_actions(&mut self, index: usize) {
        while let Some(action) = self.step(index).and_then(Member::poll_action) {
            self.hosts[index].steps += 1;
            match action {
                Action::Packet(_) if self.now < self.hosts[index].cut_until => {}
                Action::Packet(packet) => self.post(2, Arrival::Packet(packet)),
                Action::Datagram(_) if self.now < self.partitioned_until => {}
                Action::Datagram(datagram) => self.post(1 - index, Arrival::Datagram(datagram)),
                Action::Output(output) => self.outputs.push(output),
            }
        }
    }
}
