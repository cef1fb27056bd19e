//! Tags and state cookies, all derived from the endpoint's secret so that an INIT needs no state.

use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::types::Time;
use crate::wire::{Flow, Offer};

const VERSION: u8 = 1;

/// Everything needed to build an association once the peer has shown that it receives our packets.
#[derive(Serialize, Deserialize)]
pub struct Cookie {
    pub expires: Time,
    pub ours: Offer,
    pub theirs: Offer,
    /// Stands for the association that the flow had when the INIT came (RFC 9260 section 5.2.2).
    pub tie: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Secret(pub [u8; 32]);

impl Secret {
    fn hash(&self, purpose: &str, input: &impl Serialize) -> blake3::Hash {
        let bytes = postcard::to_stdvec(&(VERSION, purpose, input)).expect("plain data always serializes");
        blake3::keyed_hash(&self.0, &bytes)
    }

    fn number(&self, purpose: &str, input: &impl Serialize) -> u64 {
        self.hash(purpose, input).as_bytes()[..8].iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
    }

    /// Our side of a handshake, with a tag and TSN that nobody without the secret can predict.
    pub fn offer(&self, config: &Config, flow: Flow, now: Time, salt: u64) -> Offer {
        let random = self.number("offer", &(flow, now, salt));
        Offer {
            tag: (random as u32).max(1),
            tsn: (random >> 32) as u32,
            window: config.receive_window_bytes as u32,
            outbound_streams: config.streams,
            inbound_streams: config.streams,
            addresses: Vec::new(),
        }
    }

    /// Identifies a pair of tags without revealing them to whoever sent the INIT.
    pub fn tie(&self, tags: (u32, u32)) -> u64 {
        self.number("tie", &tags)
    }

    pub fn seal(&self, flow: Flow, cookie: &Cookie) -> Vec<u8> {
        let mut bytes = postcard::to_stdvec(&(VERSION, cookie)).expect("plain data always serializes");
        // Some stacks return the cookie with its padding, so leave them none to add.
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        self.sign(flow, bytes)
    }

    pub fn sign(&self, flow: Flow, mut bytes: Vec<u8>) -> Vec<u8> {
        let mac = self.hash("cookie", &(flow, &bytes[..]));
        bytes.extend(mac.as_bytes());
        bytes
    }

    pub fn open(&self, flow: Flow, bytes: &[u8]) -> Option<Cookie> {
        let (body, mac) = bytes.split_last_chunk::<32>()?;
        // `Hash` compares in constant time.
        if self.hash("cookie", &(flow, body)) != *mac {
            return None;
        }
        postcard::from_bytes::<(u8, Cookie)>(body).ok().map(|(_, cookie)| cookie)
    }
}
