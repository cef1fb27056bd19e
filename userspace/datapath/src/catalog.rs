//! How a replica's daemon learns its services from a gateway's, and reports on its servers, on the heartbeat port.
//!
//! A datagram is `HLC`, the format's version, a keyed BLAKE3 hash of the rest, and one JSON message.

use std::net::{IpAddr, SocketAddr};

use holdline_router::gateway::MAX_SERVICES;
use serde::{Deserialize, Serialize};

/// The label of the key, under the node secret.
pub const KEY_LABEL: &str = "service catalog";

/// The label of the key that signs heartbeats.
pub const HEARTBEAT_KEY_LABEL: &str = holdline_router::heartbeat::KEY_LABEL;

/// The longest datagram: enough for every service of a gateway on IPv6.
pub const MAX_BYTES: usize = 8192;

/// The longest text in a [`Health`].
pub const MAX_TEXT_BYTES: usize = 400;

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
    /// Those of the services whose output is compared. A release that cannot compare neither sends nor reads this.
    #[serde(default)]
    pub compared: Vec<SocketAddr>,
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

/// How a replica's servers are. A service that it has yet to look at is in neither list.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(default)]
pub struct Health {
    /// The services that have a server.
    pub served: Vec<SocketAddr>,
    /// Those that have none.
    pub unserved: Vec<SocketAddr>,
    /// The points at which the shims on its host have seen their groups' output differ.
    pub divergences: u64,
    /// The latest that one of them has seen.
    pub last_divergence: Option<String>,
}

impl Health {
    /// Cuts it down to what fits a datagram, with text that is safe to print.
    pub fn bounded(mut self) -> Self {
        self.unserved.truncate(MAX_SERVICES);
        self.served.truncate(MAX_SERVICES - self.unserved.len());
        if let Some(text) = &mut self.last_divergence {
            let printable = |each: char| if each == ' ' || each.is_ascii_graphic() { each } else { '?' };
            *text = text.chars().take(MAX_TEXT_BYTES).map(printable).collect();
        }
        self
    }
}

/// One message. A daemon ignores a kind that it does not know.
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
    /// Says how the sender's servers are.
    Health {
        /// Random, and echoed.
        nonce: u64,
        /// From the last receipt. It shows that the report is new.
        ticket: u64,
        /// The report.
        health: Health,
    },
    /// Answers that.
    Receipt {
        /// From the report.
        nonce: u64,
        /// Whether its ticket was good. If not, it should be sent again.
        is_accepted: bool,
        /// For the next report.
        next_ticket: u64,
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
    use super::*;

    #[test]
    fn any_report_is_cut_to_fit_and_its_text_made_printable() {
        let service = "[ffff:ffff:ffff:ffff:ffff:ffff:ffff:fffe]:65535".parse().unwrap();
        let health = Health {
            served: vec![service; 1000],
            unserved: vec![service; 10],
            divergences: u64::MAX,
            last_divergence: Some("a \x1b[2J\n\u{202e}".to_owned() + &"\"".repeat(MAX_BYTES)),
        }
        .bounded();
        assert_eq!((health.served.len(), health.unserved.len()), (MAX_SERVICES - 10, 10));
        assert!(health.last_divergence.as_ref().unwrap().starts_with("a ?[2J??\""));
        let message = Message::Health { nonce: u64::MAX, ticket: u64::MAX, health };
        let datagram = message.seal(&[1; 32]);
        assert!(datagram.len() <= MAX_BYTES);
        assert_eq!(Message::open(&datagram, &[1; 32]), Some(message));
    }

    #[test]
    fn the_longest_answer_fits_and_any_damage_to_it_is_noticed() {
        let service = "[ffff:ffff:ffff:ffff:ffff:ffff:ffff:fffe]:65535".parse().unwrap();
        let listing = Listing {
            session: u64::MAX,
            generation: u32::MAX,
            services: vec![service; MAX_SERVICES],
            leaving: true,
            compared: vec![service; MAX_SERVICES],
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
