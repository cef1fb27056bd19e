//! Evidence on the wire, built and read as the manual lays it out. Hosts of different releases must agree on it.

use etherparse::PacketHeaders;
use holdline_datapath::replica::Maps;
use holdline_router::Reason;
use holdline_router::gateway::Compare;

use crate::frames::*;
use crate::harness::{C, Gateway, S, Verdict, on_each, report};
use crate::replica::{CLOCK, FAMILIES, NEXT, OWN, Replica};

const DIGESTING: u16 = 1 << 15;
const ASKING: u16 = 1 << 5;
const PROBE: u16 = 1 << 4;
const ANNOUNCES: u16 = 1 << 14;

const PRESENT: u8 = 1;
const CHECKPOINT: u8 = 1 << 1;
const DIFFERS: u8 = 1 << 4;

fn factor(number: u64) -> u64 {
    let mut mixed = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    for (shift, multiplier) in [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb)] {
        mixed = (mixed ^ mixed >> shift).wrapping_mul(multiplier);
    }
    (mixed ^ mixed >> 31) | 1
}

/// The digest of a stream that starts at `first`, a byte at a time.
fn digest(first: u32, stream: &[u8]) -> u64 {
    let mut sum = 0_u64;
    for (offset, &byte) in (0..).zip(stream) {
        let position = u64::from(first.wrapping_add(offset));
        let weight = factor(position / 512).wrapping_mul(factor((1 << 32) + position % 512 / 4));
        sum = sum.wrapping_add((u64::from(byte) << (8 * (position % 4))).wrapping_mul(weight));
    }
    sum
}

/// The option for a stream that the member in `lead` has written, of which the sender has matched `verified` bytes.
fn evidence(claims: u8, lead: u8, first: u32, stream: &[u8], verified: u32) -> Vec<u8> {
    [
        &[253, 28, 0, PRESENT | CHECKPOINT | claims][..],
        &first.wrapping_add(stream.len() as u32).to_be_bytes(),
        &first.to_be_bytes(),
        &digest(first, stream).to_be_bytes(),
        &first.wrapping_add(verified).to_be_bytes(),
        &[0, 0, 1 << lead, 1 << lead],
    ]
    .concat()
}

/// The option in a report, which follows the timestamps.
fn evidence_in(frame: &[u8]) -> Vec<u8> {
    let header = PacketHeaders::from_ethernet_slice(frame).unwrap().transport.unwrap().tcp().unwrap();
    assert!(!header.ack, "the payload has left the host");
    header.options.as_slice()[12..].to_vec()
}

fn comparing_replica((client, service): (&str, &str), is_lead: bool) -> Replica {
    let replica = Replica::open(client, service, is_lead);
    Maps::of(&replica.object).unwrap().compared.set(&replica.inward.to.1.into(), &0).unwrap();
    replica
}

#[test]
fn a_lead_reports_the_digest_of_what_it_has_sent() {
    for family in FAMILIES {
        let mut lead = comparing_replica(family, true);
        assert_eq!(lead.sends(Tcp::new(ACK, OWN, C, 1024).stamp(CLOCK, 101).data(1301)).0, NEXT);
        let (_, frame) = lead.sends(Tcp::new(ACK, OWN + 1301, C, 1024).stamp(CLOCK, 101));
        assert_eq!(evidence_in(&frame), evidence(0, 1, lead.first, &text(1301), 1301));
    }
}

#[test]
fn a_follower_writes_up_to_the_checkpoint_and_reports_whether_it_is_equal() {
    let mut changed = text(1001);
    changed[1000] ^= 0x80;
    for family in FAMILIES {
        for (leads, claims, verified) in [(text(1001), 0, 1001), (changed.clone(), DIFFERS, 0)] {
            let mut follower = comparing_replica(family, false);
            let first = follower.first;
            let notice = Tcp::new(PSH, C, first, 50).tag(tag(3, 1, false));
            let notice = notice.note(NOTICE, 0, [0, first.wrapping_sub(1), first, 0], (0, 0));
            let window_update = Tcp::new(ACK, C, OWN, 4).stamp(101, CLOCK);
            follower.gets(notice.evidence(evidence(0, 0, first, &leads, 0)), window_update);
            let (_, frame) = follower.sends(Tcp::new(ACK | PSH, OWN, C, 1024).stamp(CLOCK, 101).data(1001));
            assert_eq!(evidence_in(&frame), evidence(claims, 0, first, &leads, verified));
        }
    }
}

fn start_comparing(gateway: &Gateway) {
    let mut service = gateway.maps.services.get(&gateway.service.into()).unwrap().unwrap();
    service.compare = Compare::Bytes;
    gateway.maps.services.set(&gateway.service.into(), &service).unwrap();
}

/// Opens a connection that is compared, and has the lead send 1,000 bytes.
fn answer(gateway: &mut Gateway) {
    start_comparing(gateway);
    gateway.establish();

    let reply = Tcp::new(ACK, S, C, 100).tag(tag(3, 0, true) | DIGESTING).stamp(5001, 102).data(1000);
    let early = gateway.expect_reason(Reason::Unannounced, |gateway| gateway.replica_sends(0, &reply));
    assert_eq!(early.0, Verdict::Drop);

    let announcement = report(0, 3, ANNOUNCES, S.wrapping_add(1000), C, 100).tag(tag(3, 0, true) | DIGESTING);
    let announcement = announcement.evidence(evidence(0, 0, S, &text(1000), 1000));
    let (_, notice) =
        gateway.expect_reason(Reason::Notice, |gateway| gateway.replica_sends(0, &announcement));
    assert_eq!(evidence_in(&notice)[..20], evidence(0, 0, S, &text(1000), 0)[..20]);
    gateway.expect_reason(Reason::ToClient, |gateway| gateway.replica_sends(0, &reply));
}

fn verdict(claims: u8, verified: u32) -> Tcp {
    let report = report(1, 3, 0, S.wrapping_add(1000), C, 100).tag(tag(3, 1, false) | DIGESTING);
    report.evidence(evidence(claims, 0, S, &text(1000), verified))
}

#[test]
fn a_followers_bytes_reach_the_client_only_as_far_as_they_are_equal() {
    on_each(|gateway| {
        answer(gateway);
        let bytes = |count| Tcp::new(ACK, S, C, 100).tag(tag(3, 1, false) | DIGESTING).data(count);
        let before = gateway.maps.counters.get(Reason::ToClient);
        gateway.replica_sends(1, &bytes(1000));
        gateway.replica_sends(1, &verdict(0, 1000));
        gateway.replica_sends(1, &bytes(1001));
        assert_eq!(gateway.maps.counters.get(Reason::ToClient), before);
        gateway.expect_reason(Reason::ToClient, |gateway| gateway.replica_sends(1, &bytes(1000)));
    });
}

#[test]
fn a_follower_that_differs_leaves_and_the_leads_death_is_then_a_reset() {
    on_each(|gateway| {
        answer(gateway);
        gateway.expect_reason(Reason::EvictedDiffered, |gateway| {
            gateway.replica_sends(1, &verdict(DIFFERS, 600))
        });
        let flow = gateway.flow().unwrap();
        assert_eq!(flow.departure(1), Some(Reason::EvictedDiffered));
        assert_eq!(flow.equal_bytes(1), 600);
        let gone = Tcp::new(PSH, 0, C, 0).note(GONE, 0, [0, S - 1, 0, 0], (0, 0));
        let sent = gateway.replica_sends(0, &gone);
        gateway.assert_to_client(sent, &Tcp::new(RST | ACK, S.wrapping_add(1000), C, 0));
    });
}

/// Takes the lead's output and the client's ACK over 2 GiB on, where earlier positions seem to lie ahead.
fn pass_three_gibibytes(gateway: &mut Gateway, members: u8, lead_tag: u16) -> u32 {
    let mut end = S;
    for _ in 0..6 {
        end = end.wrapping_add(1 << 29);
        let bytes = Tcp::new(ACK, end.wrapping_sub(100), C, 100).tag(lead_tag).data(100);
        gateway.expect_reason(Reason::ToClient, |gateway| gateway.replica_sends(0, &bytes));
        if members == 3 {
            let facts = PROVEN | SACK_AGREED;
            let report = Tcp::new(PSH, end, C, 100).tag(tag(3, 1, false));
            gateway.replica_sends(
                1,
                &report.note(REPORT, facts, [0, S - 1, end.wrapping_sub(1 << 29), 0], (500, 7)),
            );
        }
        gateway
            .expect_reason(Reason::ToReplicas, |gateway| gateway.client_sends(&Tcp::new(ACK, C, end, 500)));
    }
    end
}

/// A report of the lead's, whose digest begins at `end`.
fn lead_report(members: u8, facts: u16, end: u32) -> Tcp {
    let header = Tcp::new(PSH, end, C, 100).tag(tag(members, 0, true) | DIGESTING).stamp(5001, 102);
    let report = header.note(REPORT, PROVEN | SACK_AGREED | facts, [0, S - 1, end, 0], (500, 7));
    report.evidence(evidence(0, 0, end, &[], 0))
}

#[test]
fn a_lone_lead_still_probes_the_client_after_two_gibibytes() {
    on_each(|gateway| {
        answer(gateway);
        gateway.replica_sends(1, &verdict(DIFFERS, 0));
        let end = pass_three_gibibytes(gateway, 1, tag(1, 0, true) | DIGESTING);
        let probe = lead_report(1, ASKING | PROBE, end);
        gateway.expect_reason(Reason::Acknowledged, |gateway| gateway.replica_sends(0, &probe));
    });
}

#[test]
fn a_follower_is_not_taken_as_equal_when_comparing_starts_after_two_gibibytes() {
    on_each(|gateway| {
        gateway.establish();
        let end = pass_three_gibibytes(gateway, 3, tag(3, 0, true));
        start_comparing(gateway);
        gateway.replica_sends(0, &lead_report(3, ANNOUNCES, end));

        let follower = |members| Tcp::new(ACK, end, C, 100).tag(tag(members, 1, false) | DIGESTING);
        gateway.replica_sends(1, &follower(3));
        let gone = Tcp::new(PSH, 0, C, 0).note(GONE, 0, [0, S - 1, 0, 0], (0, 0));
        gateway.expect_reason(Reason::EvictedReset, |gateway| gateway.replica_sends(0, &gone));
        assert!(gateway.flow().unwrap().is_vacant());
        assert_eq!(gateway.maps.counters.get(Reason::Promoted), 0);
    });
}

#[test]
fn a_new_gateway_asks_the_client_and_then_has_the_lead_resend_a_large_flight() {
    on_each(|gateway| {
        start_comparing(gateway);
        let flight = text(20_000);
        let mut sent = gateway.client_sends(&Tcp::new(ACK, C, S, 500));
        let end = S.wrapping_add(20_000);
        // Each member answers the query, and then confirms the new term.
        for (term, slot) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            let (stream, seq) = if slot == 0 { (&flight[..], end) } else { (&[][..], S) };
            let header = Tcp::new(PSH, seq, C, 100).tag(tag(3, slot, slot == 0) | term << 12 | DIGESTING);
            let report = header.note(REPORT, PROVEN | SACK_AGREED, [term.into(), S - 1, S, 0], (500, 7));
            let report = report.evidence(evidence(0, 0, S, stream, stream.len() as u32));
            sent = gateway.replica_sends(slot.into(), &report);
        }
        gateway.assert_to_client(sent, &Tcp::new(ACK, S - 1, C, 100));

        let answer = Tcp::new(ACK, C, S.wrapping_add(3000), 500);
        let mss = if gateway.client.is_ipv4() { 1460 } else { 1440 };
        let view = tag(3, 1, false) | 1 << 12;
        let sent = gateway.client_sends(&answer);
        gateway.assert_to_replicas(sent, 1, view, answer.clone().sack(end - 2 * mss, end));
        let sent = gateway.client_sends(&answer);
        gateway.assert_to_replicas(sent, 1, view, answer);
    });
}
