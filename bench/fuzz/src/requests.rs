//! What clients, phones and members ask, where reading it takes some state: a connection, a key or a pool.

use std::iter::from_fn;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use etherparse::{IpNumber, PacketBuilder};
use holdline_diameter::{Action, Message, Peer, Side};
use holdline_router::Key;
use holdline_router::gateway::{Settings, Verdict, Work};
use holdline_router::heartbeat::{Beat, Signs};
use holdline_router::steer::{self, Member, Pool, Protocol};
use holdline_router::wire::Mac;
use holdline_router_sim::{Bytes, gateway_with};

use crate::messages::{diameter_seeds, node};

const POOL: [u8; 4] = [192, 0, 2, 10];
const DATAGRAM_PORT: u16 = 1;
const SCTP_PORT: u16 = 2;

pub fn check(input: &[u8]) {
    holdline_echo::fuzz::protected(input);
    holdline_hss::fuzz_identity(&String::from_utf8_lossy(input));
    holdline_sandstone::fuzz_command(input);
    for side in [Side::Initiator, Side::Responder] {
        let mut peer = diameter_peer(side);
        input.chunks(50).for_each(|piece| peer.receive(piece, Instant::now()));
        assert!(sent_by(&mut peer).into_iter().all(|bytes| Message::decode(bytes).is_ok()));
    }
    steered(input);
    heartbeat(input);
}

fn diameter_peer(side: Side) -> Peer {
    Peer::new(node().into(), side, Ipv4Addr::LOCALHOST.into(), Instant::now())
}

fn sent_by(peer: &mut Peer) -> Vec<bytes::Bytes> {
    from_fn(|| peer.poll())
        .filter_map(|action| if let Action::Send(bytes) = action { Some(bytes) } else { None })
        .collect()
}

fn steered(input: &[u8]) {
    let pools = [(DATAGRAM_PORT, Protocol::Datagram), (SCTP_PORT, Protocol::Sctp)].map(|(port, protocol)| {
        let mut pool = Pool { protocol, count: 1, ..Pool::default() };
        pool.members[0] = Member::new(([10, 2, 0, 10], port).into(), 0);
        (SocketAddr::from((POOL, port)).into(), pool)
    });
    let gateway = gateway_with(Settings { route_ifindex: 1, ..Settings::default() }, pools.into());
    for handle in [steer::on_front, steer::on_back] {
        let mut frame = Bytes(input.to_vec());
        let verdict = handle(&gateway, &mut frame, &mut Work::default());
        assert!(verdict != Verdict::Pass || frame.0 == input, "a frame for the host was changed");
    }
}

/// Any fields, under a right signature.
fn heartbeat(input: &[u8]) {
    let Some((&mac, rest)) = input.split_first_chunk() else { return };
    let &[session, number, nonce, pair, rest, ..] = rest.as_chunks().0 else { return };
    let [session, number, nonce, pair, rest] = [session, number, nonce, pair, rest].map(u64::from_be_bytes);
    let (generation, interval_ms) = (pair as u32, (pair >> 32) as u32);
    let (signs, port) = (Signs::from_bits_truncate(rest as u32), (rest >> 32) as u16);
    let beat = Beat { session, number, nonce, mac: Mac::new(mac), generation, interval_ms, signs, port };
    let key = Key::new(&[1; 32]);
    assert_eq!(Beat::from_bytes(&beat.to_bytes(&key), &key), Some(beat));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let exchange = sent_by(&mut diameter_peer(Side::Initiator)).concat();
    let mut responder = diameter_peer(Side::Responder);
    responder.receive(&exchange, Instant::now());
    let ip = || PacketBuilder::ethernet2([2; 6], [0; 6]).ipv4([10, 1, 0, 2], POOL, 64);
    let (mut datagram, mut sctp) = (Vec::new(), Vec::new());
    let header = [&steer::header::MAGIC[..], &[0; 12]].concat();
    ip().udp(9, DATAGRAM_PORT).write(&mut datagram, &header).expect("it fits");
    let header = [&[0, 9][..], &SCTP_PORT.to_be_bytes(), &[0; 8]].concat();
    ip().write(&mut sctp, IpNumber::SCTP, &header).expect("it fits");
    vec![
        [exchange, diameter_seeds().remove(0)].concat(),
        [sent_by(&mut responder).concat(), diameter_seeds().remove(1)].concat(),
        datagram,
        sctp,
        // A ciphered NAS message, and a Service Request.
        vec![0x27, 0, 0, 0, 0, 0, 7, 0x5e],
        vec![0xc7, 0x20, 0, 0],
        "sip:+4912345@Example.org;user=phone".into(),
        "SET key value NX".into(),
        "HELLO 3 AUTH default word SETNAME name".into(),
        "0 MATCH a* COUNT 5 TYPE string".into(),
    ]
}
