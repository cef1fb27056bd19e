//! Sealing and opening, with no socket.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use holdline_steered::{
    ChannelKey, MAX_DATAGRAM_BYTES, MAX_MESSAGE_BYTES, Message, Opener, Outgoing, PIECE_BYTES, Rejection,
    Role, Sealer, TooLong,
};

use crate::{body, secret};

const PEER: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 9));
const NOW: u64 = 1_000_000_000;
const ROLE_AT: usize = 4;

fn sealer(id: u128) -> Sealer {
    Sealer::new(&ChannelKey::new("test", &secret()), id.to_be_bytes())
}

fn opener(started_ms: u64) -> Opener {
    Opener::new(ChannelKey::new("test", &secret()), started_ms)
}

fn seal(sealer: &Sealer, length: usize, now_ms: u64) -> Vec<Vec<u8>> {
    let mut bytes = Vec::new();
    sealer
        .seal(&Outgoing { to: PEER, key: 42, role: Role::Primary, body: &body(length) }, now_ms, &mut bytes)
        .unwrap();
    bytes.chunks(MAX_DATAGRAM_BYTES).map(<[u8]>::to_vec).collect()
}

#[test]
fn messages_of_every_size_survive_reordering_and_doubling() {
    let (sealer, mut opener) = (sealer(1), opener(NOW));
    for length in [0, 1, PIECE_BYTES, PIECE_BYTES + 1, 2 * PIECE_BYTES, MAX_MESSAGE_BYTES] {
        let datagrams = seal(&sealer, length, NOW);
        let shuffled = datagrams.iter().rev().flat_map(|datagram| [datagram, datagram]);
        let opened: Vec<_> = shuffled.filter_map(|datagram| opener.open(PEER, datagram, NOW).ok()?).collect();
        assert!(
            opened == [Message { from: PEER, key: 42, role: Role::Primary, body: body(length) }],
            "{length}"
        );
    }
    let long = Outgoing { to: PEER, key: 0, role: Role::Primary, body: &body(MAX_MESSAGE_BYTES + 1) };
    assert_eq!(sealer.seal(&long, NOW, &mut Vec::new()), Err(TooLong(MAX_MESSAGE_BYTES + 1)));
}

#[test]
fn only_the_role_can_be_changed_on_the_way() {
    let (mut datagrams, mut opener) = (seal(&sealer(1), PIECE_BYTES + 9, NOW), opener(NOW));
    for datagram in &datagrams {
        for at in 0..datagram.len() {
            let mut damaged = datagram.clone();
            damaged[at] ^= if at == ROLE_AT { 2 } else { 1 };
            assert!(
                opener.open(PEER, &damaged, NOW).is_err() && opener.open(PEER, &datagram[..at], NOW).is_err()
            );
        }
    }
    let mut stranger = Opener::new(ChannelKey::new("other", &secret()), NOW);
    assert_eq!(stranger.open(PEER, &datagrams[0], NOW), Err(Rejection::Forged));

    datagrams[1][ROLE_AT] = 1;
    assert_eq!(opener.open(PEER, &datagrams[0], NOW), Ok(None));
    assert_eq!(opener.open(PEER, &datagrams[1], NOW).unwrap().unwrap().role, Role::Backup);
}

#[test]
fn a_recording_is_refused_after_a_restart_and_when_it_is_old() {
    let datagram = &seal(&sealer(1), 5, NOW)[0];
    assert_eq!(opener(NOW + 1).open(PEER, datagram, NOW + 1), Err(Rejection::Stale));
    assert_eq!(opener(0).open(PEER, datagram, NOW + 30_001), Err(Rejection::Stale));
    assert_eq!(opener(0).open(PEER, datagram, NOW - 30_001), Err(Rejection::Stale));
    assert!(opener(0).open(PEER, datagram, NOW + 30_000).is_ok());
    assert!(opener(NOW + 3_600_000).open(PEER, datagram, NOW).is_ok(), "the clock was set back");
}

#[test]
fn a_sender_that_was_forgotten_can_carry_on_but_not_be_replayed() {
    let (first, mut opener) = (sealer(0), opener(NOW));
    let recorded = &seal(&first, 5, NOW)[0];
    opener.open(PEER, recorded, NOW).unwrap();
    for id in 1..=16_384 {
        let now_ms = NOW + id as u64 / 100;
        opener.open(PEER, &seal(&sealer(id), 5, now_ms)[0], now_ms).unwrap();
    }
    let later = NOW + 200;
    assert_eq!(opener.open(PEER, recorded, later), Err(Rejection::Stale));
    assert!(opener.open(PEER, &seal(&first, 5, later)[0], later).is_ok());
    assert_eq!(opener.open(PEER, recorded, later), Err(Rejection::Stale));
}

#[test]
fn messages_that_lack_a_piece_are_bounded_in_number_and_in_time() {
    let (sealer, mut opener) = (sealer(1), opener(NOW));
    for _ in 0..300 {
        assert_eq!(opener.open(PEER, &seal(&sealer, 2000, NOW)[0], NOW), Ok(None));
    }
    assert_eq!(opener.counters().incomplete, 300 - 256);
    opener.open(PEER, &seal(&sealer, 1, NOW)[0], NOW + 2001).unwrap();
    assert_eq!((opener.counters().incomplete, opener.counters().messages), (300, 1));
}
