//! What the gateway's programs make of a connection's packets, byte for byte.

use holdline_datapath::gateway::Hook;
use holdline_router::Reason;
use holdline_router::wire::NO_VLAN;

use crate::frames::*;
use crate::harness::{C, Gateway, S, Verdict, on_each, report};

const ASKING: u16 = 1 << 5;
const CLOSING: u16 = 1 << 10;

fn plus(seq: u32, bytes: u32) -> u32 {
    seq.wrapping_add(bytes)
}

#[test]
fn the_client_hears_only_what_is_true_of_both_replicas() {
    on_each(|gateway| {
        gateway.establish();
        let upload = Tcp::new(ACK | PSH, C, S, 500).stamp(102, 5000).data(1001);
        let sent = gateway.client_sends(&upload);
        gateway.assert_to_replicas(sent, 1, tag(3, 1, false), upload);

        // One ACK is not enough. With the second, the lower ACK and the nearer edge go out.
        assert_eq!(gateway.replica_sends(0, &report(0, 3, BARE_ACK, S, plus(C, 1001), 100)).0, Verdict::Drop);
        let ack = gateway.replica_sends(1, &report(1, 3, BARE_ACK, S, plus(C, 600), 200));
        gateway.assert_to_client(ack, &Tcp::new(ACK, S, plus(C, 600), 101).stamp(5001, 102));

        // The lead's bytes go out under that header, and its clock is not let run backwards.
        let reply =
            Tcp::new(ACK | PSH, S, plus(C, 1001), 100).tag(tag(3, 0, true)).stamp(4990, 102).data(999);
        let sent = gateway.replica_sends(0, &reply);
        gateway.assert_to_client(sent, &Tcp::new(ACK | PSH, S, plus(C, 600), 101).stamp(5001, 102).data(999));
        let same = Tcp::new(ACK | PSH, S, plus(C, 600), 200).tag(tag(3, 1, false)).data(999);
        let copy = gateway.expect_reason(Reason::Duplicate, |gateway| gateway.replica_sends(1, &same));
        assert_eq!(copy.0, Verdict::Drop);
    });
}

#[test]
fn a_sack_block_is_cut_to_what_both_replicas_have() {
    on_each(|gateway| {
        gateway.establish();
        gateway.replica_sends(1, &report(1, 3, BARE_ACK, S, plus(C, 3000), 100));
        let sent =
            gateway.replica_sends(0, &report(0, 3, BARE_ACK, S, C, 100).sack(plus(C, 2000), plus(C, 4000)));
        gateway.assert_to_client(
            sent,
            &Tcp::new(ACK, S, C, 100).stamp(5001, 102).sack(plus(C, 2000), plus(C, 3000)),
        );
    });
}

#[test]
fn a_fin_waits_for_both_replicas_and_the_close_empties_the_table() {
    on_each(|gateway| {
        gateway.establish();
        let held = gateway.replica_sends(0, &report(0, 3, FINISHED, S, C, 10));
        let notice =
            Tcp::new(PSH, C, S, 500).stamp(102, 5001).note(NOTICE, CLOSING, [0, S - 1, S, 0], (0, 0));
        gateway.assert_to_replicas(held, 1, tag(3, 1, false), notice);
        let fin = gateway.replica_sends(1, &report(1, 3, FINISHED, S, C, 10));
        gateway.assert_to_client(fin, &Tcp::new(ACK | FIN, S, C, 39).stamp(5001, 102));

        gateway.client_sends(&Tcp::new(ACK | FIN, C, S + 1, 500).stamp(102, 5001));
        gateway.replica_sends(0, &report(0, 3, FINISHED | BARE_ACK, S, C + 1, 10));
        assert!(gateway.flow().is_some());
        let last = gateway.replica_sends(1, &report(1, 3, FINISHED | BARE_ACK, S, C + 1, 10));
        gateway.assert_to_client(last, &Tcp::new(ACK, S + 1, C + 1, 39).stamp(5001, 102));
        assert!(gateway.flow().is_none());
    });
}

#[test]
fn a_reset_from_one_replica_evicts_it_and_from_the_last_ends_the_connection() {
    on_each(|gateway| {
        gateway.establish();
        let gone = Tcp::new(PSH, 0, C, 0).note(GONE, 0, [0, S - 1, 0, 0], (0, 0));
        let sent = gateway.expect_reason(Reason::EvictedReset, |gateway| gateway.replica_sends(0, &gone));
        let notice = Tcp::new(PSH, C, S, 500).stamp(100, 5000).note(NOTICE, ASKING, [0, S - 1, S, 0], (0, 0));
        gateway.assert_to_replicas(sent, 1, tag(2, 1, true), notice);
        let sent = gateway.replica_sends(1, &gone);
        gateway.assert_to_client(sent, &Tcp::new(RST | ACK, S, C, 0));
    });
}

#[test]
fn a_connection_is_learned_with_no_reset_and_without_the_replica_that_missed_data() {
    on_each(|gateway| {
        let segment = Tcp::new(ACK, plus(C, 5000), S, 500).stamp(102, 5000).data(10);
        let sent = gateway.client_sends(&segment);
        gateway.assert_to_replicas(sent, 1, 0x8100, segment);
        // r0 does not know that it was evicted, and answers first.
        gateway.replica_sends(0, &report(0, 3, 0, S, C, 100));
        gateway.replica_sends(1, &report(1, 2, 0, S, plus(C, 5010), 100));
        assert_eq!(gateway.flow().unwrap().members().0, 2);

        let confirmation =
            Tcp::new(PSH, S, plus(C, 5010), 100).tag(tag(2, 1, true) | 1 << 12).stamp(5001, 102);
        let sent = gateway.replica_sends(1, &confirmation.note(REPORT, PROVEN, [1, S - 1, S, 0], (500, 7)));
        gateway.assert_to_client(sent, &Tcp::new(ACK, S, plus(C, 5010), 100).stamp(5002, 102));
        assert_eq!(gateway.maps.counters.get(Reason::Reset), 0);
    });
}

#[test]
fn tags_come_off_towards_the_replicas_and_go_on_towards_the_client() {
    let mut gateway = Gateway::new(Hook::Xdp, 10);
    let mut settings = gateway.maps.settings.get(&0).unwrap().unwrap();
    assert_eq!(settings.front.vlan, NO_VLAN);
    settings.front.vlan = 100;
    gateway.maps.settings.set(&0, &settings).unwrap();
    for other in [None, Some(200)] {
        gateway.front_vlan = other;
        assert_eq!(gateway.client_sends(&Tcp::new(SYN, 1, 0, 1)).0, Verdict::Pass);
    }
    gateway.front_vlan = Some(100);
    gateway.establish();
}

#[test]
fn the_table_holds_a_hundred_thousand_connections_and_refuses_the_next() {
    let mut gateway = Gateway::new(Hook::Xdp, 100_000);
    let client = |number: u32| ([10, 1, (number >> 14) as u8, 1], 1024 + (number & 0x3fff) as u16).into();
    for number in 0..100_000 {
        gateway.client = client(number);
        gateway.establish();
    }
    gateway.client = client(100_000);
    gateway.client_sends(&Tcp::new(SYN, C - 1, 0, 1000));
    for replica in 0..2 {
        gateway.replica_sends(
            replica,
            &Tcp::new(SYN | ACK, S - 1, C, 1000).tag(tag(3, replica as u16, replica == 0)),
        );
    }
    let refused =
        gateway.expect_reason(Reason::TableFull, |gateway| gateway.client_sends(&Tcp::new(ACK, C, S, 1000)));
    gateway.assert_to_client(refused, &Tcp::new(RST | ACK, S, C, 0));
    let mut count = 0;
    gateway.maps.live.for_each(|_, _| count += 1).unwrap();
    assert_eq!(count, 100_000);
}

#[test]
fn a_new_gateway_relieves_a_lead_that_has_bytes_in_flight() {
    on_each(|gateway| {
        for (port, in_flight, lead) in [(1, 1000, 1), (2, 0, 0)] {
            gateway.client.set_port(port);
            // Each member answers the query, and then confirms the new term.
            for (term, slot) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                let sent = if slot == 0 { plus(S, in_flight) } else { S };
                let header =
                    Tcp::new(PSH, sent, C, 100).tag(tag(3, slot, slot == 0) | term << 12).stamp(5001, 102);
                gateway.replica_sends(
                    slot.into(),
                    &header.note(REPORT, PROVEN, [term.into(), S - 1, S, 0], (500, 7)),
                );
            }
            assert_eq!(gateway.flow().unwrap().lead(), lead, "{in_flight} bytes in flight");
        }
    });
}
