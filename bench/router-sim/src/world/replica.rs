//! A replica in the simulation: its programs, its stack, and the part of its daemon that sends packets.

use std::collections::VecDeque;
use std::net::SocketAddr;

use fastrand::Rng;
use holdline_router::heartbeat::{self, Beat, Signs};
use holdline_router::replica::{self, Again, Origin, Phase, Socket, Verdict, Work};
use holdline_router::wire::Mac;
use smoltcp::socket::tcp::State;

use super::gateway::HEARTBEAT_MS;
use super::{World, key};
use crate::app::App;
use crate::endpoint::Endpoint;
use crate::machine::{Bytes, Replica};
use crate::network::{self, Event};
use crate::packet::{self, ETHERNET_BYTES, Evidence, Segment};
use crate::plan::{Fault, MILLISECOND, Plan, SECOND};

/// How often an idle connection is reported.
pub const REFRESH: u64 = 55 * SECOND;

/// A replica that cannot say how far it is equal reports a position at least this far back.
const UNKNOWN_BYTES: u32 = 1 << 25;

/// Where the protocol number is in a frame that holds IPv4, as heartbeats do.
const PROTOCOL_AT: usize = ETHERNET_BYTES + 9;

pub struct ReplicaHost {
    pub endpoint: Endpoint,
    pub died_at: Option<u64>,
    pub fault: Option<Fault>,
    /// It was evicted while the client's stream could be another than its own, or could not be compared with it.
    pub has_differed: bool,
    /// It led, missed the news of its successor, and has written beyond all of that one's checkpoints.
    pub has_overshot: bool,
    machine: Replica,
    work: Work,
    cut_until: u64,
    wakes_at: u64,
    /// The next heartbeat for each gateway.
    beats: [Beat; 2],
}

impl ReplicaHost {
    pub fn new(index: usize, plan: &Plan, app: App, listen: SocketAddr, rng: &mut Rng) -> Self {
        let mut endpoint = Endpoint::new(listen.ip(), plan.replicas[index], app, rng.u64(..));
        endpoint.socket().listen(listen.port()).expect("the socket is new");
        endpoint.has_loss_probe = plan.digests[index];
        let mut machine = Replica::default();
        (machine.role.settings.key, machine.role.listen, machine.role.is_listening) =
            (key(), listen.into(), true);
        machine.role.is_compared = plan.digests[index];
        let beat = Beat { mac: Mac::new(network::replica_mac(index)), ..Beat::default() };
        Self {
            endpoint,
            died_at: None,
            fault: None,
            has_differed: false,
            has_overshot: false,
            machine,
            work: Work::default(),
            cut_until: 0,
            wakes_at: 0,
            beats: [beat; 2],
        }
    }

    pub fn is_up(&self) -> bool {
        self.died_at.is_none()
    }

    fn is_reachable(&self, now: u64) -> bool {
        self.is_up() && now >= self.cut_until
    }

    fn socket(&mut self) -> Socket {
        let saw_end = self.endpoint.app.saw_end;
        let socket = self.endpoint.socket();
        match socket.state() {
            State::Closed | State::Listen => Socket::Missing,
            State::SynReceived | State::TimeWait => Socket::Present,
            State::CloseWait if !saw_end => Socket::Backlogged,
            _ if socket.recv_queue() != 0 => Socket::Backlogged,
            _ => Socket::Drained,
        }
    }
}

impl World {
    pub(super) fn harm(&mut self, index: usize, fault: Fault) -> Result<(), String> {
        let host = &mut self.replicas[index];
        host.fault = Some(fault);
        match fault {
            Fault::HostDies => host.died_at = Some(self.agenda.now),
            Fault::Cut(duration) => host.cut_until = self.agenda.now + duration,
            Fault::ServerHangs => host.endpoint.running = host.endpoint.app.is_lingering(),
            Fault::ServerDies => {
                (host.endpoint.running, host.machine.role.is_listening) = (false, false);
                let socket = host.endpoint.socket();
                if socket.recv_queue() == 0 && socket.may_send() { socket.close() } else { socket.abort() }
            }
        }
        self.poll_replica(index)
    }

    pub(super) fn beat(&mut self, index: usize) -> Result<(), String> {
        self.agenda.at(self.agenda.now + u64::from(HEARTBEAT_MS) * MILLISECOND, Event::Beat(index));
        for gateway in 0..2 {
            let beat = &mut self.replicas[index].beats[gateway];
            beat.number += 1;
            let packet = packet::udp(
                network::replica_address(index),
                network::gateway_address(gateway),
                &beat.to_bytes(&key()),
            );
            self.send_from(
                index,
                packet::frame(network::replica_mac(index), network::back_mac(gateway), &packet),
            );
        }
        let is_waiting = self.replicas[index].machine.record().is_some_and(|record| record.is_waiting());
        if is_waiting { self.poke(index) } else { Ok(()) }
    }

    fn hear(&mut self, index: usize, frame: &[u8]) -> Result<(), String> {
        let answer =
            frame.last_chunk::<{ heartbeat::BYTES }>().and_then(|bytes| Beat::from_bytes(bytes, &key()));
        let answer = answer.ok_or("a heartbeat's answer has a wrong signature")?;
        self.replicas[index].beats[network::index_of(&frame[6..])].session = answer.session;
        if answer.signs.intersects(Signs::ALARM | Signs::MISSED) { self.poke(index) } else { Ok(()) }
    }

    pub(super) fn poke(&mut self, index: usize) -> Result<(), String> {
        let host = &self.replicas[index];
        if !host.is_up()
            || host
                .machine
                .record()
                .is_none_or(|record| matches!(record.phase(), Phase::Blank | Phase::Dropped))
        {
            return Ok(());
        }
        self.leave(index, &packet::poke(self.service, self.client_address))?;
        self.poll_replica(index)
    }

    pub(super) fn at_replica(&mut self, index: usize, frame: Vec<u8>) -> Result<(), String> {
        if !self.replicas[index].is_reachable(self.agenda.now) {
            return Ok(());
        }
        if frame[ETHERNET_BYTES] >> 4 == 4 && frame[PROTOCOL_AT] == 17 {
            return self.hear(index, &frame);
        }
        if let Some(mut damaged) = self.damaged(&frame) {
            let ReplicaHost { machine, work, .. } = &mut self.replicas[index];
            let before = machine.record();
            let verdict = replica::on_frame(machine, &mut damaged, Origin::default(), work);
            if verdict != Verdict::Drop || work.again() != Again::No || machine.record() != before {
                return Err(format!("r{index} acted on a damaged segment"));
            }
        }
        let mut copies = VecDeque::new();
        self.run_program(index, frame, Origin::default(), &mut copies)?;
        self.drain(index, copies)
    }

    pub(super) fn poll_replica(&mut self, index: usize) -> Result<(), String> {
        self.drain(index, VecDeque::new())
    }

    fn leave(&mut self, index: usize, packet: &[u8]) -> Result<(), String> {
        let mut copies = VecDeque::new();
        self.run_egress(index, packet, &mut copies)?;
        self.drain(index, copies)
    }

    /// Runs the stack, and the copies that come round, until both are quiet. As in the kernel, a copy comes after
    /// the stack has dealt with the packet that it was made from.
    fn drain(&mut self, index: usize, mut copies: VecDeque<(Vec<u8>, Origin)>) -> Result<(), String> {
        let now = self.agenda.now;
        if !self.replicas[index].is_up() {
            return Ok(());
        }
        for _ in 0..10_000 {
            for (packet, segment) in
                self.replicas[index].endpoint.poll(now).map_err(|what| format!("r{index} {what}"))?
            {
                self.note(|| format!("    r{index}'s stack sends {segment}"));
                self.observer.sent_by_stack(index, &segment);
                self.run_egress(index, &packet, &mut copies)?;
            }
            let Some((copy, origin)) = copies.pop_front() else {
                let host = &mut self.replicas[index];
                if let Some(at) =
                    host.endpoint.wake_at(now).filter(|&at| host.wakes_at <= now || at < host.wakes_at)
                {
                    host.wakes_at = at;
                    self.agenda.at(at, Event::PollReplica(index));
                }
                return Ok(());
            };
            self.run_program(index, copy, origin, &mut copies)?;
        }
        Err(format!("packets go round in a loop within r{index}"))
    }

    fn run_egress(
        &mut self,
        index: usize,
        packet: &[u8],
        copies: &mut VecDeque<(Vec<u8>, Origin)>,
    ) -> Result<(), String> {
        let frame = packet::frame(network::replica_mac(index), network::back_mac(self.back_route), packet);
        self.run_program(index, frame, Origin { outbound: true, again: Again::No }, copies)
    }

    fn run_program(
        &mut self,
        index: usize,
        frame: Vec<u8>,
        origin: Origin,
        copies: &mut VecDeque<(Vec<u8>, Origin)>,
    ) -> Result<(), String> {
        let host = &mut self.replicas[index];
        host.machine.role.socket = host.socket();
        host.machine.kernel_ms =
            u64::from(self.plan.replicas[index].clock.rotate_left(7)) + self.agenda.now / MILLISECOND;
        let mut frame = Bytes(frame);
        let verdict = replica::on_frame(&host.machine, &mut frame, origin, &mut host.work);
        if host.work.again() != Again::No {
            copies
                .push_back((frame.0.clone(), Origin { outbound: origin.outbound, again: host.work.again() }));
        }
        if host.work.announces() {
            self.run_program(
                index,
                frame.0.clone(),
                Origin { outbound: true, again: Again::Announce },
                copies,
            )?;
        }
        let segment = Segment::read(&frame.0[ETHERNET_BYTES..])?;
        match verdict {
            Verdict::Pass => return Err(format!("r{index} passed a packet of ours untouched")),
            Verdict::Drop => {}
            Verdict::ToStack => {
                self.note(|| format!("    r{index}'s stack gets {segment}"));
                self.observer.given_to_stack(index, &segment)?;
                self.replicas[index].endpoint.deliver(frame.0[ETHERNET_BYTES..].to_vec(), &segment);
            }
            Verdict::ToGateway => {
                self.note(|| format!("r{index} to gw{}: {segment}", network::index_of(&frame.0)));
                self.tally.packets += 1;
                if let Some(Evidence { position, verified, .. }) = segment.evidence() {
                    let is_ahead = segment.tcp.sequence_number.wrapping_sub(position).cast_signed() > 0;
                    self.replicas[index].has_overshot =
                        is_ahead && position.wrapping_sub(verified) >= UNKNOWN_BYTES;
                }
                self.send_from(index, frame.0);
            }
        }
        Ok(())
    }

    fn send_from(&mut self, index: usize, frame: Vec<u8>) {
        if self.replicas[index].is_reachable(self.agenda.now) {
            self.agenda.send(frame, &self.plan.replicas[index].link, &mut self.rng);
        }
    }
}
