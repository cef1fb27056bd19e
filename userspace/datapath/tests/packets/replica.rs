//! What a replica's programs make of a connection's packets, byte for byte.

use std::net::SocketAddr;

use etherparse::{PacketHeaders, TcpOptionElement};
use holdline_datapath::Object;
use holdline_datapath::replica::{self, Maps};

use crate::frames::*;
use crate::harness::{BACK, C, isolate, key};

pub const NEXT: i32 = -1;
const DROP: i32 = 2;

/// The stack's own first byte and first timestamp.
pub const OWN: u32 = 1_000_000;
pub const CLOCK: u32 = 70_000;

/// A test run takes place on the loopback interface, whose address is all zeros.
const HERE: Mac = [0; 6];

pub struct Replica {
    pub object: Object,
    pub inward: Path,
    outward: Path,
    /// The first byte and the first timestamp that the client sees.
    pub first: u32,
    clock: u32,
}

impl Replica {
    /// Loads the programs and opens a connection, as a follower or as the lead.
    pub fn open(client: &str, service: &str, is_lead: bool) -> Self {
        isolate();
        let (client, service): (SocketAddr, SocketAddr) = (client.parse().unwrap(), service.parse().unwrap());
        let (object, _) = replica::open(None, 10).unwrap();
        let maps = Maps::of(&object).unwrap();
        maps.settings.set(&0, &replica::settings(key())).unwrap();
        maps.services.set(&service.into(), &0).unwrap();
        let inward = Path { from: (BACK, client), to: (HERE, service), vlan: None };
        let outward = Path { from: inward.to, to: inward.from, vlan: None };
        let mut replica = Self { object, inward, outward, first: 0, clock: 0 };

        let (syn, view) = (Tcp::new(SYN, C - 1, 0, 60_000), tag(3, 1, is_lead));
        replica.gets(syn.clone().offer(1400, 10, 100, 0).tag(view), syn.offer(1400, 8, 100, 0));
        let answer = outward.tcp(&Tcp::new(SYN | ACK, OWN - 1, C, 30_000).offer(1460, 5, CLOCK, 100));
        let (_, frame, _) = replica.object.test_run("replica_out", &answer, 1).unwrap();
        let header = PacketHeaders::from_ethernet_slice(&frame).unwrap().transport.unwrap().tcp().unwrap();
        let clock =
            |option| if let Ok(TcpOptionElement::Timestamp(value, _)) = option { Some(value) } else { None };
        (replica.first, replica.clock) =
            (header.sequence_number.wrapping_add(1), header.options_iterator().find_map(clock).unwrap());
        let expected = Tcp::new(SYN | ACK, header.sequence_number, C, 30_000)
            .offer(1460, 10, replica.clock, 100)
            .tag(view);
        assert_same(&frame, &outward.tcp(&expected));

        let ack = Tcp::new(ACK, C, replica.first, 50).stamp(101, replica.clock).tag(view);
        replica.gets(ack, Tcp::new(ACK, C, OWN, if is_lead { 200 } else { 0 }).stamp(101, CLOCK));
        replica
    }

    pub fn run(&mut self, program: &str, frame: &[u8]) -> (i32, Vec<u8>) {
        let (verdict, frame, _) = self.object.test_run(program, frame, 1).unwrap();
        (verdict, frame)
    }

    #[track_caller]
    pub fn gets(&mut self, from_gateway: Tcp, for_stack: Tcp) {
        let (verdict, frame) = self.run("replica_in", &self.inward.tcp(&from_gateway));
        assert_eq!(verdict, NEXT);
        assert_same(&frame, &self.inward.tcp(&for_stack));
    }

    pub fn sends(&mut self, from_stack: Tcp) -> (i32, Vec<u8>) {
        self.run("replica_out", &self.outward.tcp(&from_stack))
    }

    pub fn at(&self, offset: u32) -> u32 {
        self.first.wrapping_add(offset)
    }
}

pub const FAMILIES: [(&str, &str); 2] =
    [("10.1.0.100:40000", "10.9.0.1:80"), ("[fd00:1::100]:40000", "[fd00:9::1]:80")];

#[test]
fn the_lead_speaks_in_the_shared_terms_and_is_acknowledged_only_what_it_has_sent() {
    for (client, service) in FAMILIES {
        let mut lead = Replica::open(client, service, true);
        let (view, clock) = (tag(3, 1, true), lead.clock.wrapping_add(5));
        let (verdict, frame) = lead.sends(Tcp::new(ACK, OWN, C, 1024).stamp(CLOCK + 5, 101).data(1001));
        assert_eq!(verdict, NEXT);
        assert_same(
            &frame,
            &lead.outward.tcp(&Tcp::new(ACK, lead.first, C, 128).stamp(clock, 101).data(1001).tag(view)),
        );

        let sack =
            Tcp::new(ACK, C, lead.at(100), 50).stamp(102, clock).sack(lead.at(500), lead.at(3000)).tag(view);
        lead.gets(sack, Tcp::new(ACK, C, OWN + 100, 200).stamp(102, CLOCK + 5).sack(OWN + 500, OWN + 1001));
        let beyond = Tcp::new(ACK, C, lead.at(1001 + 2560), 50).stamp(103, clock).data(7).tag(view);
        lead.gets(beyond, Tcp::new(ACK, C, OWN + 1001, 210).stamp(103, CLOCK + 5).data(7));
    }
}

#[test]
fn a_follower_sends_its_position_in_place_of_bytes_and_its_window_ends_at_what_the_client_has() {
    for (client, service) in FAMILIES {
        let mut follower = Replica::open(client, service, false);
        let (view, clock) = (tag(3, 1, false), follower.clock);
        follower.gets(
            Tcp::new(ACK, C, follower.at(1000), 50).stamp(102, clock).tag(view),
            Tcp::new(ACK, C, OWN, 4).stamp(102, CLOCK),
        );

        let (verdict, frame) = follower.sends(Tcp::new(ACK | PSH, OWN, C, 1024).stamp(CLOCK, 102).data(1000));
        let idle_ms = u32::from_be_bytes(frame[frame.len() - 8..][..4].try_into().unwrap());
        let words = [0, follower.first.wrapping_sub(1), follower.at(1000), idle_ms];
        let report = Tcp::new(PSH, follower.at(1000), C, 128).stamp(clock, 102).note(
            REPORT,
            PROVEN | SACK_AGREED,
            words,
            (50, 10),
        );
        assert_eq!(verdict, NEXT);
        assert_same(&frame, &follower.outward.tcp(&report.tag(view)));

        // The client's FIN waits while the follower is behind, unless it is repeated.
        let fin = Tcp::new(ACK | FIN, C, follower.at(1001), 50).stamp(102, clock).tag(view);
        follower.gets(fin.clone(), Tcp::new(ACK, C, OWN + 1000, 1).stamp(102, CLOCK));
        follower.gets(fin, Tcp::new(ACK | FIN, C, OWN + 1000, 1).stamp(102, CLOCK));

        // Promotion is a window update, and eviction a reset.
        let notice = Tcp::new(PSH, C, follower.at(1000), 50).note(NOTICE, 0, words, (0, 0));
        follower.gets(
            notice.clone().tag(tag(2, 1, true)),
            Tcp::new(ACK, C + 1, OWN + 1000, 200).stamp(102, CLOCK),
        );
        follower.gets(notice.clone().tag(tag(1, 1, false)), Tcp::new(RST, C, 0, 0));
        assert_eq!(follower.run("replica_in", &follower.inward.tcp(&notice.tag(tag(3, 1, true)))).0, DROP);
    }
}

#[test]
fn replicas_agree_on_the_first_byte_and_it_differs_by_connection() {
    let [(client, service), _] = FAMILIES;
    let first = |client| Replica::open(client, service, true).first;
    assert_eq!(first(client), first(client));
    assert_ne!(first(client), first("10.1.0.100:40001"));
}

#[test]
fn an_unchecked_segment_outside_the_window_and_any_unchecked_reset_are_kept_from_the_stack() {
    let [(client, service), _] = FAMILIES;
    let mut lead = Replica::open(client, service, true);
    let blind = [
        Tcp::new(RST, C, 0, 0),
        Tcp::new(ACK, C.wrapping_add(1 << 30), lead.first, 0).data(5),
        Tcp::new(ACK, C, lead.at(1 << 30), 0).data(5),
    ];
    for segment in blind {
        assert_eq!(lead.run("replica_in", &lead.inward.tcp(&segment.tag(0x8100))).0, DROP);
    }
    let genuine = Tcp::new(ACK, C, lead.first, 50).data(5);
    lead.gets(genuine.tag(0x8100), Tcp::new(ACK, C, OWN, 200).data(5));
}
