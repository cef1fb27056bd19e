//! What crosses the wire: `HLR`, the format's version, a keyed BLAKE3 hash of the rest, and one postcard message.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::{Change, Key};

/// The label of the key, under the node secret.
pub const KEY_LABEL: &str = "route api";

/// The longest datagram, which fits an MTU of 1,400 bytes on IPv6.
pub const MAX_BYTES: usize = 1352;

/// The longest name of a pool.
pub const MAX_NAME_BYTES: usize = 64;

const MAGIC: [u8; 4] = *b"HLR\x01";

/// What is left for routes beside the signature, the longest name and the numbers.
const ROUTE_BYTES: usize = MAX_BYTES - MAX_NAME_BYTES - 96;

/// One datagram.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub enum Message {
    /// To a gateway.
    Request {
        /// Random, and echoed.
        nonce: u64,
        /// The pool's name.
        pool: String,
        /// What is asked.
        request: Request,
    },
    /// From a gateway.
    Answer {
        /// From the request.
        nonce: u64,
        /// How it went.
        answer: Result<Answer, Refusal>,
    },
}

/// What a gateway is asked about one pool.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub enum Request {
    /// Asks for [`Answer::State`].
    State,
    /// Asks for [`Answer::Routes`].
    List {
        /// The last key of the page before.
        after: Option<Key>,
    },
    /// Raises the pool's term to `term`, and changes routes. It is answered with [`Answer::State`].
    Write {
        /// The leader's term.
        term: u64,
        /// From the latest [`State`]. It works once, so a recorded or delayed write does nothing.
        ticket: u64,
        /// Applied in order, if all are valid.
        changes: Vec<Change>,
    },
}

/// What a gateway answers.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub enum Answer {
    /// The pool as it is now.
    State(State),
    /// The next routes; none after the last.
    Routes(Vec<Change>),
}

/// A pool, as one gateway has it.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct State {
    /// The highest term that has written.
    pub term: u64,
    /// What the next write must name.
    pub ticket: u64,
    /// See [`Routes::digest`](crate::Routes::digest).
    pub digest: u64,
    /// The members that routes may name.
    pub members: Vec<(SocketAddr, MemberState)>,
}

/// How fit a member is for packets.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum MemberState {
    /// It takes packets.
    Up,
    /// It has asked for relief.
    Overloaded,
    /// It has been silent for `suspect_ms`.
    Late,
    /// It has said that it cannot serve.
    Unavailable,
    /// It has been silent for `evict_ms`, or was never heard.
    Down,
}

/// Why a gateway did not do as it was asked.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum Refusal {
    #[error("there is no pool {0:?}; `holdline status` on the gateway lists them")]
    NoPool(String),
    #[error("a leader of the later term {term} has written to the pool")]
    Fenced { term: u64 },
    #[error("the write was recorded earlier, or overtaken by another")]
    Stale { ticket: u64 },
    #[error("{0} is not a member of the pool; list it in the gateway's config first")]
    NotMember(SocketAddr),
    #[error("the route names {0} twice")]
    Twice(SocketAddr),
    #[error("a route has at most {limit} members")]
    TooLong { limit: usize },
    #[error("{0} is no key of this pool: datagrams have numbers, and SCTP has its peers' ADDR:PORT")]
    WrongKey(Key),
    #[error("a gateway holds at most {limit} routes")]
    Full { limit: usize },
    #[error("{0}")]
    Kernel(String),
}

impl Message {
    /// The signed datagram.
    pub fn seal(&self, key: &[u8; 32]) -> Vec<u8> {
        let mut datagram = [&MAGIC[..], &[0; 32]].concat();
        let body_at = datagram.len();
        datagram = postcard::to_extend(self, datagram).unwrap_or_else(|_| vec![0; body_at]);
        let signature = blake3::keyed_hash(key, &datagram[body_at..]);
        datagram[MAGIC.len()..body_at].copy_from_slice(signature.as_bytes());
        datagram
    }

    /// Reads a datagram, if it is whole and its signature is right.
    pub fn open(datagram: &[u8], key: &[u8; 32]) -> Option<Self> {
        let (signature, body) = datagram.strip_prefix(&MAGIC)?.split_first_chunk::<32>()?;
        // This comparison takes constant time.
        (blake3::keyed_hash(key, body) == *signature).then(|| postcard::from_bytes(body).ok())?
    }
}

/// The first of `routes`: as many as fit in one message, and at least one if there is one.
pub fn fitting(routes: impl IntoIterator<Item = Change>) -> Vec<Change> {
    let mut used = 0;
    let fits = |route: &Change| {
        let is_first = used == 0;
        used += postcard::to_stdvec(route).map_or(ROUTE_BYTES, |bytes| bytes.len());
        is_first || used <= ROUTE_BYTES
    };
    routes.into_iter().take_while(fits).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_writes_fit_the_mtu_and_any_damage_to_them_is_noticed() {
        let wide: SocketAddr = "[2001:db8::1]:65535".parse().unwrap();
        for route in [(Key::Peer(wide), vec![wide; 8]), (Key::Number(1), vec![])] {
            let changes = fitting(std::iter::repeat(route));
            let request = Request::Write { term: u64::MAX, ticket: u64::MAX, changes };
            let message = Message::Request { nonce: u64::MAX, pool: "p".repeat(MAX_NAME_BYTES), request };
            let datagram = message.seal(&[1; 32]);
            assert!((1000..=MAX_BYTES).contains(&datagram.len()), "{}", datagram.len());
            assert_eq!(Message::open(&datagram, &[1; 32]), Some(message));
            assert_eq!(Message::open(&datagram, &[2; 32]), None);
            for at in 0..datagram.len() {
                let mut damaged = datagram.clone();
                damaged[at] ^= 0x80;
                assert_eq!(
                    (Message::open(&damaged, &[1; 32]), Message::open(&datagram[..at], &[1; 32])),
                    (None, None)
                );
            }
        }
    }
}
