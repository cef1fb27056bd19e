//! A gateway in the simulation.

use std::net::SocketAddr;

use fastrand::Rng;
use holdline_router::gateway::{
    self, Compare, Duty, Enrolment, Link, Output, Peer, Phase, Seat, Seating, Settings, Verdict, Work,
};
use holdline_router::table::{Entry, Shelf};
use holdline_router::wire::Mac;
use holdline_router::{Reason, Seq};

use super::{World, key};
use crate::machine::{Bytes, Gateway};
use crate::network::{self, CLIENT_MAC};
use crate::packet::{self, ETHERNET_BYTES, Segment};
use crate::plan::{MILLISECOND, Plan, Replicas};

/// smoltcp retransmits after a second where Linux takes a fifth, so every limit is longer than the default.
pub const HEARTBEAT_MS: u32 = 500;
const STALL_MS: u32 = 30_000;

pub struct GatewayHost {
    pub machine: Gateway,
    pub down_until: u64,
    work: Work,
    /// The kernel's clock at the start.
    boot_ms: u64,
}

impl GatewayHost {
    pub fn new(index: usize, plan: &Plan, listen: SocketAddr, rng: &mut Rng) -> Self {
        let link = |mac| Link { mac: Mac::new(mac), ifindex: 1, ..Link::default() };
        let mut machine = Gateway::default();
        let role = &mut machine.role;
        role.settings = Settings {
            key: key(),
            front: link(network::front_mac(index)),
            back: link(network::back_mac(index)),
            route_ifindex: 1,
            mtu: 1500,
            heartbeat_ms: HEARTBEAT_MS,
            suspect_ms: 3 * HEARTBEAT_MS,
            evict_ms: 10 * HEARTBEAT_MS,
            stall_ms: STALL_MS,
            max_lag_bytes: plan.max_lag_bytes,
            peer_limit: plan.replicas.len() as u16,
            port: network::gateway_address(index).port(),
        };
        role.listen = listen.into();
        role.service.output = if plan.race { Output::Race } else { Output::Lead };
        role.service.compare = if plan.kind == Replicas::Uncompared { Compare::None } else { Compare::Bytes };
        for (seat, &replica) in plan.seats[index].iter().enumerate() {
            role.service.seats[seat] = Seat { since: 0, peer: seat as u16, duty: Duty::Serving };
            let enrolment = Enrolment { session: rng.u64(1..), generation: 0, peer: seat as u32 };
            role.enrolments.push((network::replica_address(replica).ip().into(), enrolment));
            role.peers.push(Peer::expected(0));
        }
        role.service.seating = Seating::by_rank(std::array::from_fn(|seat| plan.seats[index].get(seat)));
        Self { machine, down_until: 0, work: Work::default(), boot_ms: rng.u64(..1 << 40) }
    }

    fn run(&mut self, frame: &mut Bytes, from_client: bool) -> Verdict {
        if from_client {
            gateway::on_front(&self.machine, frame, &mut self.work)
        } else {
            gateway::on_back(&self.machine, frame, &mut self.work)
        }
    }
}

impl World {
    pub(super) fn at_gateway(
        &mut self,
        index: usize,
        frame: Vec<u8>,
        from_client: bool,
    ) -> Result<(), String> {
        let damaged = self.damaged(&frame);
        let host = &mut self.gateways[index];
        if self.agenda.now < host.down_until {
            return Ok(());
        }
        host.machine.kernel_ms = host.boot_ms + self.agenda.now / MILLISECOND;
        if let Some(mut damaged) = damaged {
            let before = host.machine.record();
            if host.run(&mut damaged, from_client) != Verdict::Drop || host.machine.record() != before {
                return Err(format!("gw{index} acted on a damaged segment"));
            }
        }
        let (mut frame, adoptions) = (Bytes(frame), host.machine.counted(Reason::Adopted));
        let verdict = host.run(&mut frame, from_client);
        let (reason, copies) = (host.work.reason(), host.work.copies);
        if host.machine.counted(Reason::Adopted) != adoptions {
            self.observer.adopted(&self.members(index))?;
        }
        self.check_evictions(index)?;
        match verdict {
            Verdict::Pass => return Err("a gateway passed a packet of ours to its kernel".into()),
            Verdict::Drop => self.note(|| format!("gw{index} drops: {reason:?}")),
            Verdict::Answer => self.send_to_replica(frame.0),
            Verdict::ToClient | Verdict::ToClientByRoute => self.send_to_client(index, frame.0)?,
            Verdict::ToReplicas => {
                for number in 0..copies.count() {
                    let mut copy = frame.clone();
                    copies.make(&mut copy, number).ok_or("a copy could not be made")?;
                    let segment = Segment::read(&copy.0[ETHERNET_BYTES..])?;
                    self.note(|| format!("gw{index} to r{}: {segment}", network::index_of(&copy.0)));
                    self.tally.packets += 1;
                    self.send_to_replica(copy.0);
                }
            }
        }
        Ok(())
    }

    /// The replicas that a gateway counts as members.
    pub(super) fn members(&self, gateway: usize) -> Vec<usize> {
        let flow = self.gateways[gateway].machine.record().filter(|flow| flow.phase() != Phase::Learning);
        let flow = flow.unwrap_or_default();
        flow.members()
            .iter()
            .map(|slot| self.plan.seats[gateway][usize::from(flow.seating().seat(slot))])
            .collect()
    }

    fn check_evictions(&mut self, gateway: usize) -> Result<(), String> {
        for eviction in self.gateways[gateway].machine.role.evictions.take() {
            let replica = network::index_of(&eviction.replica.octets());
            self.note(|| format!("gw{gateway} evicts r{replica}: {:?}", eviction.cause));
            let flow = self.gateways[gateway].machine.record().unwrap_or_default();
            let is_its = |&slot: &u8| {
                self.plan.seats[gateway].get(usize::from(flow.seating().seat(slot))) == Some(&replica)
            };
            let slot = (0..8).filter(|&slot| flow.departure(slot).is_some()).find(is_its);
            self.judge_eviction(&eviction, slot.map_or(0, |slot| flow.equal_bytes(slot)))?;
        }
        Ok(())
    }

    /// Does as a gateway's daemon does for a connection whose members have all been silent for long.
    pub(super) fn probe_if_forsaken(&mut self) {
        let Some(flow) =
            self.gateways[self.active].machine.record().filter(|flow| flow.shelf() == Shelf::Live)
        else {
            return;
        };
        let replica = |slot| self.plan.seats[self.active].get(usize::from(flow.seating().seat(slot)));
        let is_due = |died_at: u64| self.agenda.now > died_at + u64::from(STALL_MS) * MILLISECOND;
        let is_dead =
            |slot| replica(slot).and_then(|&replica| self.replicas[replica].died_at).is_some_and(is_due);
        if self.plan.kind != Replicas::Uncompared && flow.members().iter().any(is_dead) {
            let mut header = flow.keepalive();
            // Linux answers whatever the acknowledgment, and smoltcp only if that is current.
            header.ack = self.observer.told.map_or(header.ack, Seq);
            let packet = packet::keepalive(self.service, self.client_address, &header);
            let frame = packet::frame(network::front_mac(self.active), CLIENT_MAC, &packet);
            self.agenda.send(frame, &self.plan.client.link, &mut self.rng);
        }
    }

    fn send_to_replica(&mut self, frame: Vec<u8>) {
        let link = self.plan.replicas[network::index_of(&frame)].link;
        self.agenda.send(frame, &link, &mut self.rng);
    }

    fn send_to_client(&mut self, gateway: usize, mut frame: Vec<u8>) -> Result<(), String> {
        let segment = Segment::read(&frame[ETHERNET_BYTES..])?;
        self.note(|| format!("gw{gateway} to client: {segment}"));
        if !segment.tcp.rst {
            self.observer.sent_to_client(self.agenda.now, gateway, &segment, &self.members(gateway))?;
        } else if !self.client.app.is_done()
            || self.gateways[gateway].machine.counted(Reason::ResetUnwitnessed) != 0
        {
            return self.judge_reset(gateway);
        }
        frame[..6].copy_from_slice(&CLIENT_MAC);
        self.tally.packets += 1;
        self.agenda.send(frame, &self.plan.client.link, &mut self.rng);
        Ok(())
    }
}
