//! What hosts that have the secret tell each other, given a right seal.

use holdline_datapath::catalog::{Listing, Message};

const KEY: [u8; 32] = [1; 32];
const CATALOG_MAGIC: &[u8] = b"HLC\x01";

pub fn check(input: &[u8]) {
    holdline_sctp_pair::fuzz::check(input);
    holdline_sctp::fuzz(input);
    holdline_shim::fuzz(input);
    holdline_steered::fuzz(input);
    holdline_echo::fuzz::internal(input);

    assert_eq!(Message::open(input, &KEY), None);
    let signed = [CATALOG_MAGIC, blake3::keyed_hash(&KEY, input).as_bytes(), input].concat();
    if let Some(message) = Message::open(&signed, &KEY) {
        assert_eq!(Message::open(&message.seal(&KEY), &KEY), Some(message));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let listing = Listing { services: vec![([192, 0, 2, 1], 80).into()], ..Listing::default() };
    let answer = Message::Answer { nonce: 1, listing }.seal(&KEY);
    assert!(answer.starts_with(CATALOG_MAGIC));
    let mut seeds = vec![
        answer[CATALOG_MAGIC.len() + blake3::OUT_LEN..].to_vec(),
        holdline_sctp_pair::fuzz::seed().expect("plain data"),
        // A shim's proposal of one read.
        vec![1, 1, 1, 0, 1, 1, 0, 10, 2, 0, 10, 0, 0, 0, 1, 1, 1, 1, 2, 7, 100],
        // A steered message in two pieces.
        vec![0, 2, 1, 0, 0, 1, 2, 2, 0, 9],
        // A cookie, and an IPv4 header.
        vec![0; 24],
        [&[0x45][..], &[0; 31]].concat(),
    ];
    seeds.extend(holdline_echo::fuzz::internal_seeds());
    seeds
}
