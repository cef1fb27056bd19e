//! A gateway's programs, loaded and attached to nothing, with one service on two replicas.

use std::net::SocketAddr;

use holdline_datapath::Object;
use holdline_datapath::gateway::{self, Hook, Maps};
use holdline_router::gateway::{Duty, Enrolment, Flow, Link, Peer, Seat, Seating, Service, Settings};
use holdline_router::heartbeat::Beat;
use holdline_router::table::FlowKey;
use holdline_router::wire::{self, Endpoint};
use holdline_router::{Key, Reason};
use nix::sched::{CloneFlags, unshare};

use crate::frames::{self, ACK, Mac, PROVEN, PSH, Path, REPORT, SACK_AGREED, SYN, Tcp, tag};

pub const CLIENT: Mac = [2, 0, 0, 0, 0, 1];
pub const FRONT: Mac = [2, 0, 0, 0, 1, 0];
pub const BACK: Mac = [2, 0, 0, 0, 2, 0];
pub const REPLICAS: [Mac; 2] = [[2, 0, 0, 0, 3, 0], [2, 0, 0, 0, 3, 1]];

/// The first bytes of the two streams. Both wrap within the tests.
pub const C: u32 = u32::MAX - 500;
pub const S: u32 = u32::MAX - 700;

pub const SESSION: u64 = 77;
const LOOPBACK: u32 = 1;

pub fn key() -> Key {
    Key::new(&[9; 32])
}

/// Gives the calling thread a network with nothing in it, so that a copy which a program sends goes nowhere.
pub fn isolate() {
    unshare(CloneFlags::CLONE_NEWNET).expect("these tests need root");
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    Drop,
    Send,
}

pub struct Gateway {
    pub hook: Hook,
    pub object: Object,
    pub maps: Maps,
    pub client: SocketAddr,
    pub service: SocketAddr,
    pub front_vlan: Option<u16>,
    beats: u64,
}

/// Runs a test on each hook, for each family.
pub fn on_each(test: fn(&mut Gateway)) {
    for hook in [Hook::Tcx, Hook::Xdp] {
        let mut gateway = Gateway::new(hook, 1000);
        for (client, service) in
            [("10.1.0.100:40000", "10.9.0.1:80"), ("[fd00:1::100]:40000", "[fd00:9::1]:80")]
        {
            println!("on {hook}, for {service}");
            (gateway.client, gateway.service) = (client.parse().unwrap(), service.parse().unwrap());
            test(&mut gateway);
        }
    }
}

pub fn replica_address(index: usize) -> SocketAddr {
    ([10, 2, 0, 10 + index as u8], 5000).into()
}

impl Gateway {
    pub fn new(hook: Hook, capacity: u32) -> Self {
        isolate();
        let mut object = gateway::open(None, capacity).unwrap();
        gateway::fill_broadcast_maps(&mut object, LOOPBACK).unwrap();
        let maps = Maps::of(&object).unwrap();
        let link = |mac| Link { mac: wire::Mac::new(mac), ifindex: LOOPBACK, ..Link::default() };
        // No limit is reached, however slowly the test runs.
        let (suspect_ms, evict_ms, stall_ms) = (600_000, 600_000, 600_000);
        let (front, back) = (link(FRONT), link(BACK));
        let settings = Settings {
            key: key(),
            front,
            back,
            route_ifindex: 0,
            mtu: 1500,
            heartbeat_ms: 10,
            suspect_ms,
            evict_ms,
            stall_ms,
            max_lag_bytes: 1 << 20,
            peer_limit: 2,
            port: 7300,
        };
        maps.settings.set(&0, &settings).unwrap();
        let mut service = Service { seating: Seating::by_rank([None::<u8>; 8]), ..Service::default() };
        for peer in 0..2 {
            service.seats[peer as usize] = Seat { since: 0, peer: peer as u16, duty: Duty::Serving };
            maps.peers.set(&peer, &Peer::expected(0)).unwrap();
            maps.enrolments
                .set(
                    &replica_address(peer as usize).ip().into(),
                    &Enrolment { session: SESSION, generation: 0, peer },
                )
                .unwrap();
        }
        for listen in ["10.9.0.1:80", "[fd00:9::1]:80"] {
            let listen = Endpoint::from(listen.parse::<SocketAddr>().unwrap());
            maps.services.set(&listen, &service).unwrap();
            maps.services.set(&listen.host(), &Service::default()).unwrap();
        }
        let (client, service) = ("10.1.0.100:40000".parse().unwrap(), "10.9.0.1:80".parse().unwrap());
        let mut gateway = Self { hook, object, maps, client, service, front_vlan: None, beats: 0 };
        for replica in 0..2 {
            let frame = gateway.next_beat(replica);
            gateway.expect_reason(Reason::Heartbeat, |gateway| gateway.back(&frame));
        }
        gateway
    }

    pub fn beat_path(replica: usize) -> Path {
        Path {
            from: (REPLICAS[replica], replica_address(replica)),
            to: (BACK, ([10, 2, 0, 1], 7300).into()),
            vlan: None,
        }
    }

    pub fn next_beat(&mut self, replica: usize) -> Vec<u8> {
        self.beats += 1;
        let beat = Beat {
            session: SESSION,
            number: self.beats,
            mac: wire::Mac::new(REPLICAS[replica]),
            ..Beat::default()
        };
        Self::beat_path(replica).udp(&beat.to_bytes(&key()))
    }

    fn run(&mut self, side: &str, frame: &[u8]) -> (Verdict, Vec<u8>) {
        let name = format!("{}_{side}", self.hook.to_string().to_lowercase());
        let (code, frame, _) = self.object.test_run(&name, frame, 1).unwrap();
        let verdict = match (self.hook, code) {
            (Hook::Tcx, -1) | (Hook::Xdp, 2) => Verdict::Pass,
            (Hook::Tcx, 2) | (Hook::Xdp, 1) => Verdict::Drop,
            (Hook::Tcx, 7) | (Hook::Xdp, 3 | 4) => Verdict::Send,
            _ => panic!("{name} returned {code}"),
        };
        (verdict, frame)
    }

    pub fn front(&mut self, frame: &[u8]) -> (Verdict, Vec<u8>) {
        self.run("front", frame)
    }

    pub fn back(&mut self, frame: &[u8]) -> (Verdict, Vec<u8>) {
        self.run("back", frame)
    }

    #[track_caller]
    pub fn expect_reason<T>(&mut self, reason: Reason, act: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.maps.counters.get(reason);
        let result = act(self);
        assert_eq!(
            self.maps.counters.get(reason),
            before + 1,
            "{reason:?} in {:?}",
            self.maps.counters.all()
        );
        result
    }

    pub fn client_path(&self) -> Path {
        Path { from: (CLIENT, self.client), to: (FRONT, self.service), vlan: self.front_vlan }
    }

    pub fn replica_path(&self, replica: usize) -> Path {
        Path { from: (REPLICAS[replica], self.service), to: (BACK, self.client), vlan: None }
    }

    pub fn client_sends(&mut self, segment: &Tcp) -> (Verdict, Vec<u8>) {
        self.front(&self.client_path().tcp(segment))
    }

    pub fn replica_sends(&mut self, replica: usize, segment: &Tcp) -> (Verdict, Vec<u8>) {
        self.back(&self.replica_path(replica).tcp(segment))
    }

    #[track_caller]
    pub fn assert_to_client(&self, (verdict, frame): (Verdict, Vec<u8>), segment: &Tcp) {
        assert_eq!(verdict, Verdict::Send);
        let path = Path { from: (FRONT, self.service), to: (CLIENT, self.client), vlan: self.front_vlan };
        frames::assert_same(&frame, &path.tcp(segment));
    }

    /// A test run on TCX shows the last copy, which is `replica`'s. On XDP it shows the frame before it is
    /// copied, unless there is only one copy.
    #[track_caller]
    pub fn assert_to_replicas(
        &self,
        (verdict, frame): (Verdict, Vec<u8>),
        replica: usize,
        view: u16,
        segment: Tcp,
    ) {
        assert_eq!(verdict, Verdict::Send);
        let path = Path { from: (BACK, self.client), to: (REPLICAS[replica], self.service), vlan: None };
        let is_addressed = self.hook == Hook::Tcx || frame[..6] == REPLICAS[replica];
        let expected = path.tcp(&segment.tag(if is_addressed { view } else { view & 0xf0ff }));
        frames::assert_same(
            &[if is_addressed { &frame[..6] } else { &REPLICAS[replica] }, &frame[6..]].concat(),
            &expected,
        );
    }

    pub fn flow(&self) -> Option<Flow> {
        self.maps.live.get(&FlowKey { service: self.service.into(), client: self.client.into() }).unwrap()
    }

    /// Opens a connection, checking every packet. The windows are 20,000 bytes on r0 and 10,000 on r1.
    pub fn establish(&mut self) {
        let syn = self.client_sends(&Tcp::new(SYN, C - 1, 0, 60_000).offer(9000, 7, 100, 0));
        let fitting_mss = if self.client.is_ipv4() { 1460 } else { 1440 };
        self.assert_to_replicas(
            syn,
            1,
            tag(3, 1, false),
            Tcp::new(SYN, C - 1, 0, 60_000).offer(fitting_mss, 7, 100, 0),
        );

        let answer = |window, mss| Tcp::new(SYN | ACK, S - 1, C, window).offer(mss, 7, 5000, 100);
        assert_eq!(self.replica_sends(0, &answer(20_000, 1300).tag(tag(3, 0, true))).0, Verdict::Drop);
        let syn_ack = self.replica_sends(1, &answer(10_000, 1400).tag(tag(3, 1, false)));
        self.assert_to_client(syn_ack, &Tcp::new(SYN | ACK, S - 1, C, 10_000).offer(1300, 8, 5000, 100));

        let ack = Tcp::new(ACK, C, S, 500).stamp(101, 5000);
        let sent = self.client_sends(&ack);
        self.assert_to_replicas(sent, 1, tag(3, 1, false), ack);
    }
}

/// A replica's report, with the client's position as `establish` leaves it.
pub fn report(replica: u16, members: u8, facts: u16, sent: u32, ack: u32, window: u16) -> Tcp {
    let header = Tcp::new(PSH, sent, ack, window).tag(tag(members, replica, replica == 0)).stamp(5001, 102);
    header.note(REPORT, PROVEN | SACK_AGREED | facts, [0, S - 1, S, 0], (500, 7))
}
