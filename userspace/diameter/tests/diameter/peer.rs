use std::collections::BTreeSet;
use std::iter::from_fn;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use holdline_diameter::dictionary::{PROXY_INFO, PROXY_STATE, SESSION_ID};
use holdline_diameter::{Action, Avp, Closed, MAX_PENDING_REQUESTS, Message, Outcome, Peer};
use holdline_diameter::{RequestError, Side, cx, s6a};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::{any_message, node, purge};

fn peer(side: Side, application: u32, now: Instant) -> Peer {
    Peer::new(node(&format!("{side:?}"), application), side, Ipv4Addr::LOCALHOST.into(), now)
}

fn actions(peer: &mut Peer) -> Vec<Action> {
    from_fn(|| peer.poll()).collect()
}

/// Delivers what `from` sends, and returns its other actions.
fn deliver(from: &mut Peer, to: &mut Peer, now: Instant) -> Vec<Action> {
    let mut others = Vec::new();
    for action in actions(from) {
        match action {
            Action::Send(bytes) => to.receive(&bytes, now),
            other => others.push(other),
        }
    }
    others
}

fn open_pair(now: Instant) -> (Peer, Peer) {
    let [mut client, mut server] =
        [Side::Initiator, Side::Responder].map(|side| peer(side, s6a::APPLICATION, now));
    deliver(&mut client, &mut server, now);
    let [Action::Opened(remote)] = &deliver(&mut server, &mut client, now)[..] else { panic!("not open") };
    assert_eq!(remote.identity.host, "initiator");
    assert!(matches!(actions(&mut client)[..], [Action::Opened(_)]));
    (client, server)
}

fn request() -> Message {
    purge(&node("mme", s6a::APPLICATION))
}

/// The answer of an open server to `bytes`, and whether it then closes.
fn reaction(bytes: &[u8]) -> (Message, bool) {
    let now = Instant::now();
    let (_, mut server) = open_pair(now);
    server.receive(bytes, now);
    let Some(Action::Send(answer)) = server.poll() else { panic!("no answer") };
    (Message::decode(answer).unwrap(), server.deadline().is_none())
}

#[test]
fn peers_with_no_application_in_common_both_say_so() {
    let now = Instant::now();
    let mut client = peer(Side::Initiator, cx::APPLICATION, now);
    let mut server = peer(Side::Responder, s6a::APPLICATION, now);
    deliver(&mut client, &mut server, now);
    assert!(matches!(deliver(&mut server, &mut client, now)[..], [Action::Closed(Closed::Fault(_))]));
    assert!(matches!(
        client.poll(),
        Some(Action::Closed(Closed::Refused(Outcome::NO_COMMON_APPLICATION, _)))
    ));
}

#[test]
fn nothing_is_served_before_the_capabilities_exchange() {
    let now = Instant::now();
    let mut server = peer(Side::Responder, s6a::APPLICATION, now);
    server.receive(&request().encode(), now);
    assert!(matches!(actions(&mut server)[..], [Action::Send(_), Action::Closed(Closed::Fault(_))]));

    let mut server = peer(Side::Responder, s6a::APPLICATION, now);
    server.tick(server.deadline().unwrap());
    assert_eq!(actions(&mut server), [Action::Closed(Closed::TimedOut("the capabilities exchange"))]);
}

#[test]
fn watchdogs_keep_an_idle_connection_and_end_a_dead_one() {
    let start = Instant::now();
    let (mut client, mut server) = open_pair(start);
    for _ in 0..10 {
        let now = client.deadline().unwrap();
        client.tick(now);
        assert_eq!(deliver(&mut client, &mut server, now), []);
        assert_eq!(deliver(&mut server, &mut client, now), []);
    }
    assert!(client.deadline().unwrap() >= start + Duration::from_secs(330));
    client.tick(client.deadline().unwrap());
    assert!(matches!(actions(&mut client)[..], [Action::Send(_)]));
    client.tick(client.deadline().unwrap());
    assert_eq!(actions(&mut client), [Action::Closed(Closed::TimedOut("the answer to a watchdog"))]);
}

#[test]
fn a_disconnect_closes_both_ends() {
    let now = Instant::now();
    let (mut client, mut server) = open_pair(now);
    client.disconnect(now);
    assert_eq!(client.request(request(), now), Err(RequestError::Closed));
    deliver(&mut client, &mut server, now);
    assert_eq!(deliver(&mut server, &mut client, now), [Action::Closed(Closed::Disconnected)]);
    assert_eq!(actions(&mut client), [Action::Closed(Closed::Disconnected)]);
}

#[test]
fn a_bad_header_is_answered_without_waiting_for_the_body() {
    let bytes = request().encode();
    for (start, outcome) in [
        ([2, 0, 0, 20], Outcome::UNSUPPORTED_VERSION),
        ([1, 0, 0, 16], Outcome::INVALID_MESSAGE_LENGTH),
        ([1, 0, 0, 21], Outcome::INVALID_MESSAGE_LENGTH),
        ([1, 0x20, 0, 0], Outcome::INVALID_MESSAGE_LENGTH),
    ] {
        let (answer, closed) = reaction(&[&start, &bytes[4..20]].concat());
        assert_eq!((answer.outcome(), closed), (Ok(outcome), true));
    }
}

#[test]
fn a_bad_request_is_answered_in_its_session_and_the_connection_lives() {
    let mut good = request();
    good.avps.0.insert(1, PROXY_INFO.group([PROXY_STATE.bytes("state")]));
    let changed = |change: fn(&mut Message)| {
        let mut message = good.clone();
        change(&mut message);
        message.encode().to_vec()
    };
    let mut overlong_avp = changed(|_| ());
    let length_of_last_avp = overlong_avp.len() - 17;
    overlong_avp[length_of_last_avp] = 200;
    let unknown =
        |m: &mut Message| m.avps.0.push(Avp { code: 9, vendor: 9, mandatory: true, data: "x".into() });
    for (bytes, outcome) in [
        (overlong_avp, Outcome::INVALID_AVP_LENGTH),
        (changed(unknown), Outcome::AVP_UNSUPPORTED),
        (changed(|message| message.header.error = true), Outcome::INVALID_HDR_BITS),
        (changed(|message| message.header.application = 4), Outcome::APPLICATION_UNSUPPORTED),
        (changed(|message| message.header.application = 0), Outcome::COMMAND_UNSUPPORTED),
    ] {
        let (answer, closed) = reaction(&bytes);
        assert_eq!((answer.outcome(), closed), (Ok(outcome), false));
        assert_eq!(answer.header.error, outcome.is_protocol_error());
        for echoed in [SESSION_ID, PROXY_INFO] {
            assert_eq!(answer.avps.one(echoed), good.avps.one(echoed));
        }
    }
}

#[test]
fn a_message_that_stops_halfway_ends_the_connection() {
    let now = Instant::now();
    let (_, mut server) = open_pair(now);
    server.receive(&request().encode()[..30], now);
    assert_eq!(server.deadline(), Some(now + Duration::from_secs(5)));
    server.tick(now + Duration::from_secs(5));
    assert!(matches!(actions(&mut server)[..], [Action::Send(_), Action::Closed(Closed::Fault(_))]));
}

#[test]
fn pending_requests_are_bounded() {
    let now = Instant::now();
    let (mut client, _) = open_pair(now);
    let accepted = from_fn(|| client.request(request(), now).ok()).count();
    assert_eq!(accepted, MAX_PENDING_REQUESTS);
    assert_eq!(client.request(request(), now), Err(RequestError::Busy));
}

proptest! {
    #[test]
    fn how_tcp_cuts_the_stream_changes_nothing(messages in vec(any_message(), 0..8), piece in 1..90usize) {
        let now = Instant::now();
        let stream: Vec<u8> = messages.iter().flat_map(Message::encode).collect();
        let [mut whole, mut cut] = [(); 2].map(|()| open_pair(now).1);
        whole.receive(&stream, now);
        stream.chunks(piece).for_each(|bytes| cut.receive(bytes, now));
        prop_assert_eq!(actions(&mut whole), actions(&mut cut));
    }

    #[test]
    fn after_any_noise_a_silent_connection_closes_once(
        message in any_message(),
        noise in vec(any::<u8>(), 0..60),
        opened: bool,
    ) {
        let now = Instant::now();
        let mut server = if opened { open_pair(now).1 } else { peer(Side::Responder, s6a::APPLICATION, now) };
        server.receive(&[&message.encode()[..], &noise].concat(), now);
        (0..3).for_each(|_| server.tick(server.deadline().unwrap_or(now)));
        let actions = actions(&mut server);
        let closed = actions.iter().position(|action| matches!(action, Action::Closed(_)));
        prop_assert_eq!(closed, Some(actions.len() - 1));
    }

    #[test]
    fn every_request_ends_exactly_once(steps in vec((0..4u8, any::<prop::sample::Index>()), 0..60)) {
        let mut now = Instant::now();
        let (mut client, mut server) = open_pair(now);
        let hss = node("hss", s6a::APPLICATION);
        let (mut waiting, mut received, mut ended) = (BTreeSet::new(), Vec::new(), Vec::new());
        for (step, choice) in steps {
            match step {
                0 | 1 => waiting.extend(client.request(request(), now)),
                // Answers come in any order, late, or twice.
                2 if !received.is_empty() => server.answer(&hss.answer(choice.get(&received), Outcome::SUCCESS, vec![])),
                _ => {
                    now += Duration::from_secs(4);
                    client.tick(now);
                }
            }
            ended.extend(deliver(&mut client, &mut server, now));
            for action in deliver(&mut server, &mut client, now) {
                let Action::Request(request) = action else { panic!("{action:?}") };
                received.push(request);
            }
        }
        client.close(Closed::Disconnected);
        for action in ended.into_iter().chain(actions(&mut client)) {
            if let Action::Answered { id, answer } = action {
                prop_assert!(waiting.remove(&id));
                prop_assert_eq!(answer.map_or(id, |answer| answer.header.hop_by_hop), id);
            }
        }
        prop_assert!(waiting.is_empty());
    }
}
