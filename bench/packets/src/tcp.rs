//! Replicated connections, each with a request and its reply in every pass.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, ensure};
use etherparse::{PacketBuilder, TcpHeader, TcpOptionElement};
use holdline_bench_reroute::rig::{BACK, FRONT, Rig, SESSION, member};
use holdline_router::Reason;
use holdline_router::gateway::{Duty, Enrolment, Seat, Seating, Service, Settings};
use holdline_router::heartbeat::Signs;

use crate::{Costs, Load, time};

/// The kernel makes the copies after the verdict, where a test run has already stopped.
pub const FAN_OUT: &str = "TCP from the client, to 3, before copying";

const SERVICE: ([u8; 4], u16) = ([10, 9, 0, 1], 80);
const CLIENT_MAC: [u8; 6] = [2, 0, 0, 0, 2, 1];
const TEXT: [u8; 100] = [7; 100];
const WINDOW: u16 = 1000;
/// Long enough that no replica is ever suspected.
const PATIENCE_MS: u32 = 3_600_000;
/// A note's version and kind, and its facts: proven, a bare ACK, and SACK agreed.
const REPORT: [u8; 4] = [1, 2, 2, 9];

#[derive(Clone, Copy)]
enum Sender {
    Client,
    Replica(u8),
}

#[derive(Clone, Copy)]
enum Segment {
    Syn,
    Ack,
    Data,
    /// What a replica sends in place of a bare ACK, and a follower in place of its bytes.
    Report,
}

pub struct Flows {
    rig: Rig,
    replicas: u8,
    /// How many requests each flow has had answered. Both streams start at 1.
    exchanges: Vec<u32>,
}

/// A frame of a flow in which the client has sent `asked` texts, and the service `answered`.
fn frame(
    replicas: u8,
    flow: u32,
    sender: Sender,
    segment: Segment,
    [asked, answered]: [u32; 2],
) -> Result<Vec<u8>> {
    let client = (Ipv4Addr::from_bits(0x6440_0000 + (flow >> 4)).octets(), 40_000 + (flow & 15) as u16);
    let [asked, answered] = [asked, answered].map(|texts| 1 + texts * TEXT.len() as u32);
    let (macs, from, to, seq, ack, tag) = match sender {
        Sender::Client => ([CLIENT_MAC, FRONT], client, SERVICE, asked, answered, 0),
        Sender::Replica(slot) => {
            let tag = ((1 << replicas) - 1) | u16::from(slot) << 8 | u16::from(slot == 0) << 11;
            ([member(false, slot).0, BACK], SERVICE, client, answered, asked, tag)
        }
    };
    let mut header = TcpHeader::new(from.1, to.1, seq, WINDOW);
    (header.ack, header.acknowledgment_number, header.urgent_pointer) = (true, ack, tag);
    let (nothing, stamp) = (TcpOptionElement::Noop, TcpOptionElement::Timestamp(seq, ack));
    header.set_options(&[nothing.clone(), nothing, stamp.clone()])?;
    let payload = match segment {
        Segment::Syn => {
            (header.syn, header.ack, header.sequence_number) = (true, tag != 0, 0);
            use TcpOptionElement::*;
            header.set_options(&[
                MaximumSegmentSize(1460),
                SelectiveAcknowledgementPermitted,
                stamp,
                Noop,
                WindowScale(7),
            ])?;
            Vec::new()
        }
        Segment::Ack => Vec::new(),
        Segment::Data => TEXT.into(),
        Segment::Report => {
            (header.psh, header.ack) = (true, false);
            [&REPORT[..], &[0; 8], &answered.to_be_bytes(), &[0; 4], &WINDOW.to_be_bytes(), &[7, 0]].concat()
        }
    };
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(macs[0], macs[1])
        .ipv4(from.0, to.0, 64)
        .tcp_header(header)
        .write(&mut frame, &payload)?;
    Ok(frame)
}

impl Flows {
    pub fn open(count: u32, replicas: u8) -> Result<Self> {
        let mut rig = Rig::holding(count)?;
        let (suspect_ms, evict_ms, stall_ms) = (PATIENCE_MS, PATIENCE_MS, PATIENCE_MS);
        rig.settings = Settings {
            suspect_ms,
            evict_ms,
            stall_ms,
            mtu: 1500,
            max_lag_bytes: 8 << 20,
            peer_limit: replicas.into(),
            ..rig.settings
        };
        rig.maps.settings.set(&0, &rig.settings)?;
        let mut service = Service { seating: Seating::by_rank([None::<u8>; 8]), ..Service::default() };
        for slot in 0..replicas {
            let (mac, address) = member(false, slot);
            service.seats[usize::from(slot)] = Seat { since: 0, peer: slot.into(), duty: Duty::Serving };
            rig.maps.enrolments.set(
                &address.ip().into(),
                &Enrolment { session: SESSION, generation: 0, peer: slot.into() },
            )?;
            rig.beat((mac, (address.ip(), 0).into()), Signs::empty())?;
        }
        rig.maps.services.set(&SocketAddr::from(SERVICE).into(), &service)?;
        for flow in 0..count {
            let answers = (0..replicas).map(|slot| ("xdp_back", Sender::Replica(slot), Segment::Syn));
            let from_client = |segment| [("xdp_front", Sender::Client, segment)].into_iter();
            for (program, sender, segment) in
                from_client(Segment::Syn).chain(answers).chain(from_client(Segment::Ack))
            {
                rig.object.test_run(program, &frame(replicas, flow, sender, segment, [0, 0])?, 1)?;
            }
        }
        let opened = rig.maps.counters.get(Reason::Opened);
        ensure!(opened == u64::from(count), "only {opened} of {count} flows opened");
        Ok(Self { rig, replicas, exchanges: vec![0; count as usize] })
    }

    /// Sends one segment on each flow. `ahead` is how far this exchange has come.
    fn send(
        &mut self,
        order: &[u32],
        sender: Sender,
        segment: Segment,
        ahead: [u32; 2],
        reason: Reason,
    ) -> Result<f64> {
        let program = if matches!(sender, Sender::Client) { "xdp_front" } else { "xdp_back" };
        let position = |flow: u32| ahead.map(|texts| self.exchanges[flow as usize] + texts);
        let frames = order.iter().map(|&flow| frame(self.replicas, flow, sender, segment, position(flow)));
        time(&mut self.rig.object, program, || self.rig.maps.counters.get(reason), frames)
    }

    fn followers_report(&mut self, order: &[u32], ahead: [u32; 2]) -> Result<f64> {
        let report = |slot| self.send(order, Sender::Replica(slot), Segment::Report, ahead, Reason::Noted);
        [1, 2].into_iter().map(report).map(|cost| Ok(cost? / 2.0)).sum()
    }
}

impl Load for Flows {
    fn run(&mut self, order: &[u32]) -> Result<Costs> {
        let (lead, is_group) = (Sender::Replica(0), self.replicas > 1);
        let request = self.send(order, Sender::Client, Segment::Data, [0, 0], Reason::ToReplicas)?;
        let noted = is_group.then(|| self.followers_report(order, [1, 0])).transpose()?;
        let ack = self.send(order, lead, Segment::Report, [1, 0], Reason::Acknowledged)?;
        let reply = self.send(order, lead, Segment::Data, [1, 0], Reason::ToClient)?;
        order.iter().for_each(|&flow| self.exchanges[flow as usize] += 1);
        Ok(match noted {
            None => vec![
                ("TCP from the client, to 1 replica", request),
                ("TCP from 1 replica", reply),
                ("An ACK from 1 replica", ack),
            ],
            Some(noted) => vec![
                (FAN_OUT, request),
                ("TCP from the lead of 3", reply),
                ("An ACK for 3", ack),
                ("A follower's report", noted),
            ],
        })
    }
}
