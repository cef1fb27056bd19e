//! The route API, given a right signature, and routes' keys as people write them.

use holdline_routes::{Key, Message, Request};

const KEY: [u8; 32] = [1; 32];
const MAGIC: &[u8] = b"HLR\x01";

pub fn check(input: &[u8]) {
    assert!(Message::open(input, &KEY).is_none());
    let signature = blake3::keyed_hash(&KEY, input);
    if let Some(message) = Message::open(&[MAGIC, &signature.as_bytes()[..], input].concat(), &KEY) {
        assert_eq!(Message::open(&message.seal(&KEY), &KEY), Some(message));
    }
    if let Ok(key) = String::from_utf8_lossy(input).parse::<Key>() {
        assert_eq!(key.to_string().parse::<Key>().ok(), Some(key));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let sealed = Message::Request { nonce: 1, pool: "xapps".into(), request: Request::State }.seal(&KEY);
    assert!(sealed.starts_with(MAGIC));
    vec![sealed[MAGIC.len() + blake3::OUT_LEN..].to_vec(), "0x1f".into(), "[2001:db8::7]:36412".into()]
}
