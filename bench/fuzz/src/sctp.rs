//! Packets for an endpoint that has one association. An input is a run of them, each after a byte for its length.

use std::net::SocketAddr;
use std::time::Duration;

use holdline_sctp::{AssociationId, Config, Endpoint, Message, Packet};

const HEADER_BYTES: usize = 12;

/// The server, the client with its association, and what the client has sent.
fn connect() -> (Endpoint, Endpoint, AssociationId, Vec<Packet>) {
    let [near, far] = [1, 2].map(|host| SocketAddr::from(([192, 0, 2, host], 36412)));
    let [mut server, mut client] = [near, far]
        .map(|address| Endpoint::new(address, Config::default(), [1; 32]).expect("the defaults are valid"));
    server.set_listening(true);
    let (association, mut sent) = (client.connect(far.ip(), near).expect("it is the first"), Vec::new());
    for _ in 0..2 {
        drain(&mut client).into_iter().for_each(|packet| _ = server.handle_packet(sent.push_mut(packet)));
        drain(&mut server).iter().for_each(|packet| _ = client.handle_packet(packet));
    }
    (server, client, association, sent)
}

fn drain(endpoint: &mut Endpoint) -> Vec<Packet> {
    while endpoint.poll_event().is_some() {}
    std::iter::from_fn(|| endpoint.poll_transmit()).collect()
}

pub fn check(mut input: &[u8]) {
    let (mut server, _, _, sent) = connect();
    let (Some(model), Some((association, _))) = (sent.last(), server.associations().next()) else {
        panic!("the handshake has failed")
    };
    while let Some((&length, rest)) = input.split_first() {
        let chunks;
        (chunks, input) = rest.split_at(rest.len().min(length.into()));
        let mut bytes = [&model.bytes[..HEADER_BYTES], chunks].concat();
        // An INIT has no tag.
        bytes[if chunks.first() == Some(&1) { 4 } else { 8 }..HEADER_BYTES].fill(0);
        let sum = crc32c::crc32c(&bytes);
        bytes[8..HEADER_BYTES].copy_from_slice(&sum.to_le_bytes());
        server.handle_packet(&Packet { bytes, ..model.clone() });
        // It fails once the input has closed the association.
        let _ = server.send(association, Message { stream: 0, ppid: 18, payload: vec![1] });
        server.advance(server.now() + Duration::from_millis(length.into()));
        assert!(drain(&mut server).iter().all(|packet| packet.bytes.len() <= 1500));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (mut server, mut client, association, mut sent) = connect();
    let handshake = std::mem::take(&mut sent);
    for stream in 0..3 {
        client.send(association, Message { stream, ppid: 18, payload: vec![7; 5] }).expect("it is open");
        server
            .associations()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|(id, _)| drop(server.send(id, Message { stream, ppid: 18, payload: vec![1] })));
        drain(&mut server).iter().for_each(|packet| _ = client.handle_packet(packet));
        sent.extend(drain(&mut client));
    }
    sent.extend(client.heartbeat(association));
    client.abort(association);
    sent.extend(drain(&mut client));
    let chunks = |packet: &Packet| {
        [&[(packet.bytes.len() - HEADER_BYTES) as u8], &packet.bytes[HEADER_BYTES..]].concat()
    };
    [handshake, sent].map(|packets| packets.iter().flat_map(chunks).collect()).into()
}
