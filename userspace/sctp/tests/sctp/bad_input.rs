//! The handshake and the checks on every packet, against a scripted peer.

use std::collections::BTreeSet;
use std::time::Duration;

use holdline_sctp::{CloseReason, Config, Endpoint, Event, Message, SendError};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::script::*;

fn script() -> Script {
    Script::new(Config::default())
}

fn message(stream: u16, payload: &[u8]) -> Message {
    Message { stream, ppid: 18, payload: payload.to_vec() }
}

#[test]
fn bad_checksums_tags_and_lengths_are_counted_and_harm_nothing() {
    let mut script = script();
    let (id, Cookie { tag, .. }) = script.connect(7, &[]);
    let good = data(0, WHOLE, 1, 0, b"ping");

    let mut corrupt = script.packet(tag, &good);
    *corrupt.bytes.last_mut().unwrap() ^= 1;
    script.server.handle_packet(&corrupt);
    let mut unsummed = script.packet(tag, &good);
    unsummed.bytes[8..12].fill(0);
    script.server.handle_packet(&unsummed);
    let wrong_tags = [(tag ^ 1, &good), (0, &good), (7, &chunk(ABORT, 0, &[])), (tag, &chunk(ABORT, 1, &[]))];
    let wrong_lengths = [
        vec![],
        vec![0, 3, 0, 0],
        vec![0, 3, 1, 0],
        chunk(DATA, 3, &[1]),
        chunk(SACK, 0, &words(&[0, 0, 9])),
    ];
    for (tag, chunks) in wrong_tags.into_iter().chain(wrong_lengths.iter().map(|chunks| (tag, chunks))) {
        assert_eq!(script.answer(tag, chunks), []);
    }

    let counters = script.server.counters();
    assert_eq!((counters.bad_checksum, counters.bad_tag, counters.malformed), (2, 4, 5));
    script.send(tag, &good);
    assert_eq!(script.events, [Event::Message(id, message(1, b"ping"))]);
}

#[test]
fn a_cookie_works_only_unaltered_from_its_peer_and_in_time() {
    let mut script = script();
    let mut cookie = script.get_cookie(7, &[]);
    for at in 0..cookie.bytes.len() {
        cookie.bytes[at] ^= 1;
        assert_eq!(script.echo(&cookie), []);
        cookie.bytes[at] ^= 1;
    }
    script.move_to([192, 0, 2, 98]);
    assert_eq!(script.echo(&cookie), []);
    script.move_to([192, 0, 2, 99]);
    script.wait(Duration::from_secs(61));
    assert_eq!(script.echo(&cookie), [ERROR]);

    let counters = script.server.counters();
    assert_eq!((counters.bad_cookie, counters.stale_cookie), (cookie.bytes.len() as u64 + 1, 1));
    assert_eq!(script.events, []);
}

#[test]
fn an_init_flood_holds_no_state_and_gets_distinct_tags() {
    let mut script = script();
    let before = script.state_bytes();
    let mut tags = BTreeSet::new();
    for port in 1..=10_000 {
        script.from.set_port(port);
        tags.insert(script.get_cookie(7, &[]).tag);
    }
    assert!(tags.len() > 9990);
    assert_eq!(script.state_bytes(), before + 1, "only the count of INITs grows");

    let mut other =
        Script { server: Endpoint::new(server_address(), Config::default(), [2; 32]).unwrap(), ..script };
    other.server.set_listening(true);
    assert!(!tags.contains(&other.get_cookie(7, &[]).tag), "tags depend on the secret");
}

#[test]
fn unknown_associations_are_aborted_but_only_on_our_port() {
    let mut script = script();
    let reply = script.send(99, &data(0, WHOLE, 0, 0, b"ping")).remove(0);
    assert_eq!((word(&reply, 4), reply[12], reply[13]), (99, ABORT, 1));
    assert_eq!(script.answer(99, &chunk(SHUTDOWN_ACK, 0, &[])), [SHUTDOWN_COMPLETE]);
    assert_eq!(script.answer(99, &chunk(ABORT, 0, &[])), []);

    let mut elsewhere = script.packet(99, &data(0, WHOLE, 0, 0, b"ping"));
    elsewhere.bytes[3] ^= 1;
    script.server.handle_packet(&elsewhere);
    script.move_to([224, 0, 0, 1]);
    assert_eq!(script.answer(0, &init(7, &[])), []);
    assert_eq!((script.server.counters().out_of_the_blue, script.server.counters().bad_checksum), (3, 0));
}

#[test]
fn peers_beyond_the_limit_or_with_no_streams_are_refused() {
    let mut script = Script::new(Config { max_associations: 1, ..Config::default() });
    assert_eq!(script.answer(0, &chunk(INIT, 0, &words(&[7, 65_536, 0, 1]))), [ABORT]);
    script.connect(7, &[]);
    script.from.set_port(5001);
    assert_eq!(script.answer(0, &init(8, &[])), [ABORT]);
    assert_eq!(script.server.counters().refused, 1);
}

#[test]
fn a_restart_replaces_the_association_and_old_cookies_do_not() {
    let mut script = script();
    let unused = script.get_cookie(6, &[]);
    let (old, first) = script.connect(7, &[]);
    assert_eq!(script.echo(&first), [COOKIE_ACK], "the first COOKIE ACK may have been lost");
    assert_eq!(script.echo(&unused), []);
    assert_eq!(script.events, []);

    let (new, second) = script.connect(8, &[]);
    assert_eq!(script.echo(&first), []);
    script.send(second.tag, &data(0, WHOLE, 0, 0, b"ping"));
    let expected = [Event::Closed(old, CloseReason::PeerRestarted), Event::Message(new, message(0, b"ping"))];
    assert_eq!(script.events, expected);
}

#[test]
fn a_multi_homed_peer_may_send_from_the_addresses_that_it_listed() {
    let mut script = script();
    let (id, cookie) = script.connect(7, &[0, 5, 0, 8, 192, 0, 2, 99, 0, 5, 0, 8, 198, 51, 100, 1]);
    script.move_to([198, 51, 100, 2]);
    assert_eq!(script.answer(cookie.tag, &data(0, WHOLE, 0, 0, b"evil")), [ABORT]);
    script.move_to([198, 51, 100, 1]);
    script.send(cookie.tag, &data(0, WHOLE, 0, 0, b"ping"));
    assert_eq!(script.events, [Event::Message(id, message(0, b"ping"))]);
}

#[test]
fn a_message_that_never_ends_costs_one_window_and_its_association() {
    let mut script = Script::new(Config { receive_window_bytes: 32_000, ..Config::default() });
    let (id, cookie) = script.connect(7, &[]);
    for index in 0..34 {
        script.send(cookie.tag, &data(index, if index == 0 { 2 } else { 0 }, 0, 0, &[0; 1000]));
    }
    script.wait(Duration::from_millis(10));
    assert_eq!(script.events, [Event::Closed(id, CloseReason::ReassemblyFull)]);
}

#[test]
fn a_peer_that_overruns_the_window_behind_a_lost_chunk_can_still_repeat_it() {
    let mut script = Script::new(Config { receive_window_bytes: 32_000, ..Config::default() });
    let (id, cookie) = script.connect(7, &[]);
    for index in (1..50).chain(0..50) {
        script.send(cookie.tag, &data(index, WHOLE, 0, index as u16, &[index as u8; 1000]));
    }
    let all: Vec<_> = (0..50).map(|index| Event::Message(id, message(0, &[index; 1000]))).collect();
    assert!(script.events == all, "{} events", script.events.len());
}

#[test]
fn a_peer_that_prevents_checkpoints_is_dropped_only_when_a_copy_is_needed() {
    let mut script = script();
    let (id, cookie) = script.connect(7, &[]);
    for index in 1..9000 {
        script.send(cookie.tag, &data(index, WHOLE, 1, index as u16 - 1, &[0; 1000]));
    }
    assert_eq!(std::mem::take(&mut script.events).len(), 8999);
    assert!(postcard::to_stdvec(&script.server).is_err());
    script.server.prepare_copy();
    script.replies();
    assert_eq!(script.events, [Event::Closed(id, CloseReason::NoCheckpoint)]);
    assert!(script.state_bytes() < 200);
}

#[test]
fn streams_that_were_not_negotiated_are_refused_both_ways() {
    let mut script = script();
    let (id, cookie) = script.connect(7, &[]);
    assert!(script.answer(cookie.tag, &data(0, WHOLE, 4, 0, b"ping")).contains(&ERROR));
    assert_eq!((script.server.counters().bad_stream, script.events.len()), (1, 0));
    assert_eq!(
        script.server.send(id, message(4, b"pong")),
        Err(SendError::NoSuchStream { stream: 4, streams: 4 })
    );
    assert_eq!(script.server.send(id, message(0, b"")), Err(SendError::Empty));
}

#[test]
fn a_shutdown_acknowledges_data_and_waits_for_it() {
    let mut script = script();
    let (id, cookie) = script.connect(7, &[]);
    script.server.send(id, message(0, b"pong")).unwrap();
    script.replies();
    assert_eq!(script.answer(cookie.tag, &chunk(SHUTDOWN, 0, &words(&[cookie.tsn.wrapping_sub(1)]))), []);
    assert_eq!(script.answer(cookie.tag, &chunk(SHUTDOWN, 0, &words(&[cookie.tsn]))), [SHUTDOWN_ACK]);
    script.send(7, &chunk(SHUTDOWN_COMPLETE, 1, &[]));
    assert_eq!(script.events, [Event::Closed(id, CloseReason::Shutdown)]);
}

#[test]
fn data_bundled_before_an_abort_is_delivered() {
    let mut script = script();
    let (id, cookie) = script.connect(7, &[]);
    script.send(cookie.tag, &[data(0, WHOLE, 0, 0, b"last"), chunk(ABORT, 0, &[])].concat());
    assert_eq!(
        script.events,
        [Event::Message(id, message(0, b"last")), Event::Closed(id, CloseReason::PeerAborted)]
    );
}

#[test]
fn a_silent_peer_is_probed_and_then_given_up() {
    let mut script = script();
    let (id, _) = script.connect(7, &[]);
    let sent: Vec<u8> =
        (0..60).flat_map(|_| script.wait(Duration::from_secs(1))).map(|reply| reply[12]).collect();
    assert_eq!(sent, [[HEARTBEAT; 10].as_slice(), &[ABORT]].concat());
    assert_eq!(script.events, [Event::Closed(id, CloseReason::TimedOut)]);
}

#[test]
fn a_setting_out_of_range_is_named() {
    let error = Config { mtu: 100, ..Config::default() }.validate().unwrap_err();
    assert_eq!(error.to_string(), "mtu is 100, but must be from 576 to 65535");
}

fn any_chunk() -> impl Strategy<Value = Vec<u8>> {
    let kind = prop_oneof![0..16_u8, Just(64), Just(130), Just(192), Just(194), any::<u8>()];
    prop_oneof![
        1 => (kind, any::<u8>(), vec(prop_oneof![0..9_u8, any::<u8>()], 0..40))
            .prop_map(|(kind, flags, value)| chunk(kind, flags, &value)),
        3 => (0..12_u32, 0..8_u8, 0..5_u16, prop_oneof![0..4_u16, any::<u16>()], vec(any::<u8>(), 0..8))
            .prop_map(|(index, flags, stream, ssn, payload)| data(index, flags, stream, ssn, &payload)),
    ]
}

proptest! {
    #[test]
    fn nonsense_from_one_peer_leaves_another_served(packets in vec(vec(any_chunk(), 1..4), 1..30)) {
        let mut script = script();
        let (bystander, cookie) = script.connect(7, &[]);
        script.from.set_port(5001);
        let (_, noisy) = script.connect(8, &[]);
        for chunks in packets {
            script.send(if chunks[0][0] == INIT { 0 } else { noisy.tag }, &chunks.concat());
            script.wait(Duration::from_millis(3));
        }
        script.server = postcard::from_bytes(&postcard::to_stdvec(&script.server).unwrap()).unwrap();
        script.from.set_port(5000);
        script.send(cookie.tag, &data(0, WHOLE, 0, 0, b"ping"));
        prop_assert_eq!(script.events.pop(), Some(Event::Message(bystander, message(0, b"ping"))));
    }
}
