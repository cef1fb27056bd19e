//! How a replica's daemon learns its services from a gateway's, on the heartbeat port.
//!
//! A datagram is `HLC`, the format's version, a keyed BLAKE3 hash of the rest, and one JSON message.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

/// The label of the key, under the node secret.
pub const KEY_LABEL: &str = "service catalog";

/// The label of the key that signs heartbeats.
pub const HEARTBEAT_KEY_LABEL: &str = holdline_router::heartbeat::KEY_LABEL;

/// The longest datagram: enough for every service of a gateway on IPv6.
pub const MAX_BYTES: usize = 8192;

const MAGIC: [u8; 4] = *b"HLC\x01";

/// The services that one gateway has for one replica.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub struct Listing {
    /// The session of the replica's heartbeats; 0 if the gateway does not list it.
    pub session: u64,
    /// The version of the list.
    pub generation: u32,
    /// The addresses to serve.
    pub services: Vec<SocketAddr>,
    /// The replica is being removed from one of them, and should keep saying which are in use.
    pub leaving: bool,
}

/// Which of a gateway's services a replica has connections for. A standby gateway has no other way to know.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub struct Usage {
    /// The version of the list that this is about.
    pub generation: u32,
    /// The services in use.
    pub busy: Vec<SocketAddr>,
}

/// The replicas of one service, as one of them sees it.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Fellows {
    /// The address that the gateway knows it by.
    pub own: IpAddr,
    /// The others.
    pub others: Vec<IpAddr>,
}

/// One message.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// Asks for the sender's services.
    Question {
        /// Random, and echoed.
        nonce: u64,
        /// Given while the replica is leaving a service.
        usage: Option<Usage>,
    },
    /// Lists them.
    Answer {
        /// From the question.
        nonce: u64,
        /// The services.
        listing: Listing,
    },
    /// Asks who the replicas of a service are.
    WhoServes {
        /// Random, and echoed.
        nonce: u64,
        /// The service's address.
        service: SocketAddr,
    },
    /// Lists them.
    Fellows {
        /// From the question.
        nonce: u64,
        /// The replicas.
        fellows: Fellows,
    },
}

impl Message {
    /// The signed datagram.
    pub fn seal(&self, key: &[u8; 32]) -> Vec<u8> {
        let body = serde_json::to_vec(self).unwrap_or_default();
        [&MAGIC[..], blake3::keyed_hash(key, &body).as_bytes(), &body].concat()
    }

    /// Reads a datagram, if it is whole and its signature is right.
    pub fn open(datagram: &[u8], key: &[u8; 32]) -> Option<Self> {
        let (signature, body) = datagram.strip_prefix(&MAGIC)?.split_first_chunk::<32>()?;
        // This comparison takes constant time.
        (blake3::keyed_hash(key, body) == *signature).then(|| serde_json::from_slice(body).ok())?
    }
}

#[cfg(test)]
mod tests {
    use holdline_router::gateway::MAX_SERVICES;

    use super::*;

    #[test]
    fn the_longest_answer_fits_and_any_damage_to_it_is_noticed() {
        let service = "[ffff:ffff:ffff:ffff:ffff:ffff:ffff:fffe]:65535".parse().unwrap();
        let listing = Listing {
            session: u64::MAX,
            generation: u32::MAX,
            services: vec![service; MAX_SERVICES],
            leaving: true,
        };
        let answer = Message::Answer { nonce: u64::MAX, listing };
        let datagram = answer.seal(&[1; 32]);
        assert!(datagram.len() <= MAX_BYTES);
        assert_eq!(Message::open(&datagram, &[1; 32]), Some(answer));
        assert_eq!(Message::open(&datagram, &[2; 32]), None);
        for at in 0..datagram.len() {
            let mut damaged = datagram.clone();
            damaged[at] ^= 1;
            assert_eq!(Message::open(&damaged, &[1; 32]), None);
            assert_eq!(Message::open(&datagram[..at], &[1; 32]), None);
        }
    }
}
