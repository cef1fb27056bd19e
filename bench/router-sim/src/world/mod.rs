//! One run: the hosts, the blows that fall on them, and the verdict.

mod gateway;
mod replica;
mod tally;
mod verdict;

use std::net::SocketAddr;

use fastrand::Rng;
use holdline_router::{Key, Reason};

use crate::app::App;
use crate::endpoint::Endpoint;
use crate::machine::Bytes;
use crate::network::{self, Agenda, CLIENT_MAC, Event};
use crate::observer::Observer;
use crate::packet::{self, ETHERNET_BYTES, Segment};
use crate::plan::{Blow, CONNECT_AT, MILLISECOND, Plan, Replicas, SECOND};
use crate::streams::Stream;
use gateway::GatewayHost;
use replica::ReplicaHost;
pub use tally::Tally;

/// Enough for every replica but one to hang, and be waited out in turn.
const DEADLINE: u64 = 1500 * SECOND;
/// More than any run needs, unless packets go round in a loop.
const MAX_PACKETS: u64 = 200_000;
/// A gateway that crashes is unreachable for this long.
const GATEWAY_OUTAGE: u64 = 300 * MILLISECOND;

fn key() -> Key {
    Key::new(&[7; 32])
}

pub struct World {
    plan: Plan,
    rng: Rng,
    agenda: Agenda,
    observer: Observer,
    client_address: SocketAddr,
    service: SocketAddr,
    client: Endpoint,
    client_wakes_at: u64,
    gateways: [GatewayHost; 2],
    replicas: Vec<ReplicaHost>,
    /// The gateway that has the addresses, or is about to.
    active: usize,
    front_route: usize,
    back_route: usize,
    moving_until: u64,
    blows: Vec<(u64, Blow)>,
    tally: Tally,
    /// The connection has ended early, with good cause.
    is_lost: bool,
    /// Chooses the damage to frames, and so leaves the rest of a seed as it is.
    damage: Rng,
    trace: bool,
}

impl World {
    pub fn new(seed: u64, kind: Replicas, trace: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let plan = Plan::draw(&mut rng, kind);
        let (requests, replies) = (Stream::of_client(&plan), Stream::of_servers(&plan));
        let client = App::new(&plan, false, requests.clone(), replies.clone());
        let server = |index: usize| App::new(&plan, true, replies[index].clone(), vec![requests.clone()]);
        let (client_address, service) = network::connection(plan.ipv6);
        let mut agenda = Agenda::default();
        agenda.at(CONNECT_AT, Event::Connect);
        for replica in 0..plan.replicas.len() {
            agenda.at(rng.u64(..100 * MILLISECOND), Event::Beat(replica));
            agenda.at(rng.u64(..replica::REFRESH), Event::Refresh(replica));
        }
        if trace {
            println!("{plan:#?}");
        }
        Self {
            observer: Observer::new(replies.clone()),
            client: Endpoint::new(client_address.ip(), plan.client, client, rng.u64(..)),
            client_wakes_at: 0,
            gateways: [0, 1].map(|index| GatewayHost::new(index, &plan, service, &mut rng)),
            replicas: (0..plan.replicas.len())
                .map(|index| ReplicaHost::new(index, &plan, server(index), service, &mut rng))
                .collect(),
            blows: plan.blows.clone(),
            tally: Tally { seeds: 1, ..Tally::default() },
            is_lost: false,
            damage: Rng::with_seed(!seed),
            active: 0,
            front_route: 0,
            back_route: 0,
            moving_until: 0,
            plan,
            rng,
            agenda,
            client_address,
            service,
            trace,
        }
    }

    pub fn run(mut self) -> Result<Tally, String> {
        while let Some(event) = self.agenda.next() {
            self.step(event).map_err(|what| format!("at {} ms, {what}", self.agenda.now / MILLISECOND))?;
            match self.unfinished() {
                None => break,
                Some(what) if self.agenda.now > DEADLINE => return Err(format!("{what} at the deadline")),
                Some(_) if self.tally.packets > MAX_PACKETS => {
                    return Err("packets go round in a loop".into());
                }
                Some(_) => {}
            }
        }
        for gateway in &self.gateways {
            self.tally.promotions += gateway.machine.counted(Reason::Promoted);
            self.tally.adoptions += gateway.machine.counted(Reason::Adopted);
            self.tally.resumed_unwitnessed += gateway.machine.counted(Reason::ResumedUnwitnessed);
        }
        Ok(self.tally)
    }

    fn step(&mut self, event: Event) -> Result<(), String> {
        match event {
            Event::Frame(frame) => self.arrive(frame)?,
            Event::Beat(replica) => {
                self.beat(replica)?;
                if replica == 0 {
                    self.probe_if_forsaken();
                    self.judge_last_member()?;
                }
            }
            Event::Refresh(replica) => {
                self.agenda.at(self.agenda.now + replica::REFRESH, Event::Refresh(replica));
                self.poke(replica)?;
            }
            Event::Connect => {
                self.client.connect(self.client_address, self.service)?;
                self.poll_client()?;
            }
            Event::PollClient => self.poll_client()?,
            Event::PollReplica(replica) => self.poll_replica(replica)?,
            Event::MoveFront(gateway) => self.front_route = gateway,
            Event::MoveBack(gateway) => self.back_route = gateway,
        }
        let is_due =
            |&mut (at, _): &mut (u64, Blow)| at < self.tally.packets && self.agenda.now >= self.moving_until;
        self.blows.pop_if(is_due).map_or(Ok(()), |(_, blow)| self.strike(blow))
    }

    fn strike(&mut self, blow: Blow) -> Result<(), String> {
        self.note(|| format!("{blow:?}"));
        match blow {
            Blow::Replica(replica, fault) => self.harm(replica, fault)?,
            Blow::Amnesia => self.gateways.iter().for_each(|gateway| gateway.machine.forget()),
            Blow::Swap { crashes, skew, front_first } => {
                let first = self.agenda.now + if crashes { GATEWAY_OUTAGE / 2 } else { 0 };
                if crashes {
                    self.gateways[self.active].down_until = self.agenda.now + GATEWAY_OUTAGE;
                }
                self.active = 1 - self.active;
                let (front, back) = if front_first { (first, first + skew) } else { (first + skew, first) };
                self.agenda.at(front, Event::MoveFront(self.active));
                self.agenda.at(back, Event::MoveBack(self.active));
                self.moving_until = front.max(back) + 1;
            }
        }
        Ok(())
    }

    fn arrive(&mut self, frame: Vec<u8>) -> Result<(), String> {
        let index = network::index_of(&frame);
        match frame[4] {
            0 => {
                let packet = &frame[ETHERNET_BYTES..];
                let segment = Segment::read(packet)?;
                self.observer.reached_client(&segment)?;
                self.client.deliver(packet.to_vec(), &segment);
                self.poll_client()
            }
            1 => self.at_gateway(index, frame, true),
            2 => self.at_gateway(index, frame, false),
            _ => self.at_replica(index, frame),
        }
    }

    /// Now and then, a copy of a TCP frame with one bit flipped anywhere after the ports.
    fn damaged(&mut self, frame: &[u8]) -> Option<Bytes> {
        (self.damage.u8(..50) == 0).then_some(())?;
        let segment = Segment::read(&frame[ETHERNET_BYTES..]).ok()?;
        let after_ports = frame.len() - segment.payload.len() - segment.tcp.header_len() + 4;
        let end = if self.damage.bool() { after_ports + 16 } else { frame.len() };
        let mut frame = frame.to_vec();
        frame[self.damage.usize(after_ports..end)] ^= 1 << self.damage.u8(..8);
        Some(Bytes(frame))
    }

    fn poll_client(&mut self) -> Result<(), String> {
        let now = self.agenda.now;
        for (packet, segment) in self.client.poll(now).map_err(|what| format!("the client {what}"))? {
            self.note(|| format!("client sends {segment}"));
            self.observer.is_reset_after_close |= segment.tcp.rst && self.client.app.is_done();
            let splits = segment.payload.len() > 1 && self.rng.f64() < self.plan.resegmentation;
            let pieces = if splits {
                segment.split(self.rng.usize(1..segment.payload.len())).to_vec()
            } else {
                vec![packet]
            };
            for piece in pieces {
                self.tally.packets += 1;
                let frame = packet::frame(CLIENT_MAC, network::front_mac(self.front_route), &piece);
                self.agenda.send(frame, &self.plan.client.link, &mut self.rng);
            }
        }
        if let Some(at) =
            self.client.wake_at(now).filter(|&at| self.client_wakes_at <= now || at < self.client_wakes_at)
        {
            self.client_wakes_at = at;
            self.agenda.at(at, Event::PollClient);
        }
        Ok(())
    }

    fn note(&self, line: impl FnOnce() -> String) {
        if self.trace {
            println!("{:>12.3} {}", self.agenda.now as f64 / MILLISECOND as f64, line());
        }
    }
}
