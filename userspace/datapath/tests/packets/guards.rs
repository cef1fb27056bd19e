//! Packets that are foreign, malformed or forged.

use holdline_datapath::gateway::Hook;
use holdline_router::heartbeat::{Beat, Signs};
use holdline_router::wire::Mac;
use holdline_router::{Key, Outcome, Reason};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::frames::*;
use crate::harness::{self, BACK, C, FRONT, Gateway, REPLICAS, S, SESSION, Verdict, on_each, report};

#[test]
fn foreign_traffic_passes_untouched() {
    on_each(|gateway| {
        let (ours, syn) = (gateway.client_path(), Tcp::new(SYN, 1, 0, 1000));
        let other_port = Path { to: (FRONT, (ours.to.1.ip(), 81).into()), ..ours };
        let flooded = Path { to: ([2, 9, 9, 9, 9, 9], ours.to.1), ..ours };
        let mut arp = ours.tcp(&syn);
        arp[12..14].copy_from_slice(&[8, 6]);
        for frame in [other_port.tcp(&syn), flooded.tcp(&syn), ours.udp(b"hello"), arp] {
            assert_eq!(
                gateway.expect_reason(Reason::NotOurs, |gateway| gateway.front(&frame)),
                (Verdict::Pass, frame)
            );
        }
    });
}

#[test]
fn malformed_packets_are_dropped_for_a_named_reason() {
    on_each(|gateway| {
        let whole = gateway.client_path().tcp(&Tcp::new(ACK, C, S, 1).stamp(1, 2).data(40));
        let tcp_at = whole.len() - 40 - 32;
        let with = |at: usize, byte: u8| [&whole[..at], &[byte], &whole[at + 1..]].concat();
        let fragment = |offset: u8| match gateway.client.is_ipv4() {
            true => [&whole[..20], &[0x20, offset], &whole[22..]].concat(),
            false => {
                [&whole[..18], &[0, 80, 44], &whole[21..54], &[6, 0, offset, 1, 0, 0, 0, 9], &whole[54..]]
                    .concat()
            }
        };
        let mut cases = vec![
            (Reason::Truncated, whole[..whole.len() - 1].to_vec()),
            (Reason::Truncated, whole[..tcp_at + 3].to_vec()),
            (Reason::BadHeader, with(tcp_at + 12, 4 << 4)),
            (Reason::BadHeader, with(14, 0x55)),
            (Reason::BadOption, with(tcp_at + 23, 0)),
            (Reason::BadOption, with(tcp_at + 23, 11)),
            (Reason::BadFlags, with(tcp_at + 13, 0)),
            (Reason::BadFlags, with(tcp_at + 13, SYN | FIN)),
            (Reason::BadFlags, gateway.client_path().tcp(&Tcp::new(SYN | ACK, C, S, 1))),
            (Reason::Fragment, fragment(0)),
            (Reason::Fragment, fragment(8)),
        ];
        if gateway.client.is_ipv6() {
            let headers = [[60, 0, 1, 4, 0, 0, 0, 0]; 8].concat();
            cases.push((
                Reason::TooManyHeaders,
                [&whole[..18], &[0, 136, 60], &whole[21..54], &headers, &whole[54..]].concat(),
            ));
        }
        for (reason, frame) in cases {
            assert_eq!(gateway.expect_reason(reason, |gateway| gateway.front(&frame)).0, Verdict::Drop);
        }
    });
}

#[test]
fn no_flipped_bit_in_an_ip_or_tcp_header_or_a_payload_changes_any_state() {
    on_each(|gateway| {
        gateway.establish();
        let before = gateway.flow();
        let from_client = gateway.client_path().tcp(&Tcp::new(ACK, C, S, 400).stamp(102, 5000).data(21));
        let from_replica = gateway.replica_path(0).tcp(&report(0, 3, BARE_ACK, S, C + 21, 10));
        // No checksum covers the first eight bytes of an IPv6 header.
        let first_byte = if gateway.client.is_ipv4() { 14 } else { 22 };
        for (is_front, whole) in [(true, from_client), (false, from_replica)] {
            for bit in 8 * first_byte..8 * whole.len() {
                let mut frame = whole.clone();
                frame[bit / 8] ^= 1 << (bit % 8);
                let (verdict, _) = if is_front { gateway.front(&frame) } else { gateway.back(&frame) };
                assert_ne!(verdict, Verdict::Send, "bit {bit}");
                assert_eq!(gateway.flow(), before, "bit {bit}");
            }
        }
    });
}

#[test]
fn blind_segments_and_resets_change_no_state() {
    on_each(|gateway| {
        gateway.establish();
        let before = gateway.flow();
        let far = 1 << 30;
        let blind = [
            Tcp::new(ACK, C.wrapping_add(far), S, 0).data(100),
            Tcp::new(ACK | FIN, C.wrapping_sub(far), S, 0),
            Tcp::new(ACK, C, S.wrapping_add(1), 0).data(100),
            Tcp::new(ACK, C, S.wrapping_sub(far), 0),
            Tcp::new(RST, C.wrapping_add(far), 0, 0),
            Tcp::new(SYN, 5, 0, 0),
        ];
        for segment in blind {
            // Nor can a client write the tag.
            let (_, frame) = gateway.client_sends(&segment.tag(0xffff));
            let header = etherparse::PacketHeaders::from_ethernet_slice(&frame)
                .unwrap()
                .transport
                .unwrap()
                .tcp()
                .unwrap();
            assert_eq!(header.urgent_pointer & 0xf0ff, if header.syn { 3 } else { 0x8000 });
            assert_eq!(gateway.flow(), before);
        }
        let challenge = gateway.client_sends(&Tcp::new(RST, C + 1, 0, 0));
        gateway.assert_to_client(challenge, &Tcp::new(ACK, S, C, 39).stamp(5000, 100));
        assert_eq!(gateway.flow(), before);

        gateway.client_sends(&Tcp::new(RST, C, 0, 0));
        assert_eq!(gateway.flow(), None);
    });
}

#[test]
fn nothing_on_the_front_can_pose_as_a_replica_and_nor_can_a_stranger_on_the_back() {
    on_each(|gateway| {
        gateway.establish();
        let before = gateway.flow();
        let gone = Tcp::new(PSH, 0, C, 0).note(GONE, 0, [0, S - 1, 0, 0], (0, 0));
        let as_replica = Path { to: (FRONT, gateway.client), ..gateway.replica_path(0) };
        let mut beat = gateway.next_beat(0);
        beat[..6].copy_from_slice(&FRONT);
        for frame in [as_replica.tcp(&gone), as_replica.tcp(&report(0, 1, 0, S, C, 1)), beat] {
            assert_eq!(
                gateway.expect_reason(Reason::NotOurs, |gateway| gateway.front(&frame)),
                (Verdict::Pass, frame)
            );
        }
        let notice = Tcp::new(PSH, C, S, 0).note(NOTICE, 0, [9, S - 1, 0, 0], (0, 0));
        assert_eq!(
            gateway.expect_reason(Reason::BadFlags, |gateway| gateway.client_sends(&notice)).0,
            Verdict::Drop
        );

        let stranger = Path { from: ([2, 9, 9, 9, 9, 9], gateway.service), ..gateway.replica_path(0) };
        let untagged = gateway.replica_path(0).tcp(&Tcp::new(ACK, S, C, 1).data(5));
        for frame in [stranger.tcp(&gone), untagged] {
            assert_eq!(
                gateway.expect_reason(Reason::Stranger, |gateway| gateway.back(&frame)).0,
                Verdict::Drop
            );
        }
        assert_eq!(gateway.flow(), before);
    });
}

#[test]
fn forged_and_replayed_heartbeats_change_no_state() {
    for hook in [Hook::Tcx, Hook::Xdp] {
        let mut gateway = Gateway::new(hook, 10);
        let (path, key) = (Gateway::beat_path(0), harness::key());
        let genuine =
            Beat { session: SESSION, number: 50, nonce: 9, mac: Mac::new(REPLICAS[0]), ..Beat::default() };
        let frame = path.udp(&genuine.to_bytes(&key));
        let (verdict, answer) = gateway.back(&frame);
        let expected = Beat { interval_ms: 10, signs: Signs::ANSWER | Signs::ACCEPTED, ..genuine };
        assert_eq!(verdict, Verdict::Send);
        assert_same(
            &answer,
            &Path { from: path.to, to: path.from, vlan: None }.udp(&expected.to_bytes(&key)),
        );

        let state =
            |gateway: &Gateway| format!("{:?} {:?}", gateway.maps.peers.get(&0), gateway.maps.clock.get(&0));
        let (before, next) = (state(&gateway), Beat { number: 51, ..genuine });
        let elsewhere = Path { from: ([2, 9, 9, 9, 9, 9], path.from.1), ..path };
        let unlisted =
            Path { from: (REPLICAS[0], ([10, 2, 0, 99], 1).into()), to: (BACK, path.to.1), vlan: None };
        let cases = [
            (Reason::StaleHeartbeat, frame),
            (Reason::StaleHeartbeat, path.udp(&Beat { session: SESSION + 1, ..next }.to_bytes(&key))),
            (Reason::ForgedHeartbeat, path.udp(&next.to_bytes(&Key::new(&[1; 32])))),
            (Reason::ForgedHeartbeat, path.udp(&Beat { signs: Signs::ANSWER, ..next }.to_bytes(&key))),
            (Reason::ForgedHeartbeat, elsewhere.udp(&next.to_bytes(&key))),
            (Reason::UnknownPeer, unlisted.udp(&next.to_bytes(&key))),
        ];
        for (reason, frame) in cases {
            gateway.expect_reason(reason, |gateway| gateway.back(&frame));
            assert_eq!(state(&gateway), before);
        }
    }
}

#[test]
fn every_damaged_frame_is_counted_once_and_passes_only_untouched() {
    on_each(|gateway| {
        gateway.establish();
        let mut random = SmallRng::seed_from_u64(1);
        let packets = |gateway: &Gateway| {
            let counted = Reason::ALL.iter().filter(|reason| reason.outcome() != Outcome::Event);
            counted.map(|&reason| gateway.maps.counters.get(reason)).sum::<u64>()
        };
        let (before, mut fed) = (packets(gateway), 0);
        let originals = [
            (true, gateway.client_path().tcp(&Tcp::new(ACK, C, S, 500).stamp(1, 2).sack(S, S + 9).data(20))),
            (true, gateway.client_path().tcp(&Tcp::new(SYN, C, 0, 500).offer(1460, 7, 1, 0))),
            (false, gateway.replica_path(0).tcp(&report(0, 3, BARE_ACK, S, C, 10).sack(C + 5, C + 9))),
        ];
        for (is_front, original) in originals.iter().cycle().take(6000) {
            let mut frame = original.clone();
            for _ in 0..random.random_range(1..4) {
                let at = random.random_range(14..frame.len());
                frame[at] = random.random();
            }
            if random.random_ratio(1, 4) {
                // The kernel itself refuses a test frame that is shorter than an IP header.
                frame.truncate(random.random_range(54..frame.len()));
            }
            let (verdict, after) = if *is_front { gateway.front(&frame) } else { gateway.back(&frame) };
            assert!(verdict != Verdict::Pass || after == frame, "{frame:02x?}");
            fed += 1;
        }
        assert_eq!(packets(gateway) - before, fed);
    });
}
