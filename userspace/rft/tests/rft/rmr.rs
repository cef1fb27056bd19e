use std::net::TcpListener;

use holdline_rft::kind;

use super::*;

#[test]
fn any_member_takes_a_frame_and_the_answer_comes_back_as_its_caller_needs() {
    let (members, addresses) = group(3, |_| {});
    let mut peers: Vec<_> = addresses.iter().copied().map(Peer::connect).collect();
    assert_eq!(peers[0].ask(COUNT, "site"), "1 None");
    for peer in &mut peers {
        wait_for("the primary to answer", || peer.ask(SLOW, "site") == "1 Primary");
    }
    assert!(members.iter().filter(|member| status(member).counters.relayed > 0).count() >= 2);
    for (peer, address) in peers.iter_mut().zip(addresses) {
        let (transaction, meid, trace) = (&b"id\0-7"[..], &b"site"[..], &b"span"[..]);
        let call = Frame {
            subscription: 9,
            transaction,
            meid,
            trace,
            is_call: true,
            call_id: 3,
            ..Frame::new(COUNT, b"")
        };
        peer.send(call);
        let (bytes, source) = (peer.receive(), address.to_string());
        let (answer, source) = (Frame::decode(&bytes).unwrap(), source.as_bytes());
        assert_eq!(
            answer,
            Frame {
                kind: ANSWER,
                is_call: false,
                source,
                source_ip: source,
                payload: answer.payload,
                ..call
            }
        );
    }
    assert_eq!(peers[1].ask(kind::HEALTH_CHECK, ""), "OK\n");
}

#[test]
fn a_routed_reply_goes_where_the_table_says() {
    let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [first, second] = [0, 1].map(|index| listeners[index].local_addr().unwrap());
    let table = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &table,
        format!("\u{feff}newrt|start\r\nrte|{PUBLISH}|{first},{second}\r\nnewrt|end|1\r\n"),
    )
    .unwrap();
    let (_members, addresses) = group(1, |config| config.rmr_routes = Some(table.path().into()));
    let mut peer = Peer::connect(addresses[0]);
    [b"a", b"b", b"c", b"d"].into_iter().for_each(|payload| peer.send(Frame::new(PUBLISH, payload)));
    for (listener, expected) in listeners.iter().zip([b"ac", b"bd"]) {
        let mut endpoint = Peer::new(listener.accept().unwrap().0);
        assert_eq!(&[(); 2].map(|()| Frame::decode(&endpoint.receive()).unwrap().payload[0]), expected);
    }

    std::fs::write(&table, "newrt|start\nrte|3|nowhere").unwrap();
    let config = Config { rmr_routes: Some(table.path().into()), ..Config::new("counter", addresses[0]) };
    let error = Member::start(config, &secret(), Counter).err().unwrap().to_string();
    assert!(error.contains("line 2: \"nowhere\" is not an endpoint"), "{error}");
}

#[test]
fn bad_frames_are_counted_and_cost_at_most_their_connection() {
    let (members, addresses) = group(1, |_| {});
    let (mut peer, mut frame) = (Peer::connect(addresses[0]), Vec::new());
    Frame::new(COUNT, b"").encode(&mut frame).unwrap();
    // A wrong version, and a payload longer than its frame.
    for at in [61, 57] {
        let mut damaged = frame.clone();
        damaged[at] = 99;
        peer.0.write_all(&damaged).unwrap();
    }
    peer.send(Frame::new(99, b"no such type"));
    frame.chunks(7).for_each(|piece| peer.0.write_all(piece).unwrap());
    assert!(Frame::decode(&peer.receive()).unwrap().payload.starts_with(b"1 "));
    for length in [3u32, 2 << 20] {
        let mut other = Peer::connect(addresses[0]);
        other.0.write_all(&length.to_ne_bytes()).unwrap();
        assert_eq!(other.0.read(&mut [0]).unwrap(), 0);
    }
    wait_for(
        "the counts",
        || matches!(status(&members[0]).counters, counters if (counters.rmr_malformed, counters.refused) == (4, 1)),
    );
    assert!(peer.ask(COUNT, "").starts_with("2 "));
}

#[test]
fn a_flood_over_tcp_is_held_back_and_not_shed() {
    let (members, addresses) = group(1, |config| config.queue = 16);
    let mut peer = Peer::connect(addresses[0]);
    (0..2000).for_each(|_| peer.send(Frame::new(COUNT, b"")));
    (0..2000).for_each(|_| drop(peer.receive()));
    assert!(peer.ask(COUNT, "").starts_with("2001 "));
    assert_eq!(status(&members[0]).counters.shed_queue, 0);
}
