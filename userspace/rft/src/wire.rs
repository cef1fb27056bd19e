//! The body of a datagram: a version, a family, and postcard.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::link::Ticket;
use crate::{Message, Reply};

const VERSION: u8 = 1;

/// Says which part of a member reads a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Link,
    Group,
    Notes,
    Relay,
}

/// A datagram to send.
pub type Datagram = (SocketAddr, Vec<u8>);

pub fn encode(family: Family, value: &impl Serialize) -> Vec<u8> {
    let mut body = Vec::with_capacity(128);
    body.extend([VERSION, family as u8]);
    append(&mut body, value);
    body
}

/// For our own types, which postcard can always write.
pub fn append(buffer: &mut Vec<u8>, value: &impl Serialize) {
    *buffer = postcard::to_extend(value, std::mem::take(buffer)).unwrap_or_default();
}

pub fn split(body: &[u8]) -> Option<(Family, &[u8])> {
    let [VERSION, family, rest @ ..] = body else { return None };
    Some((*[Family::Link, Family::Group, Family::Notes, Family::Relay].get(usize::from(*family))?, rest))
}

/// What the answer to an RMR frame must repeat, and the connection that it goes back on.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Caller {
    pub connection: u64,
    pub subscription: i32,
    pub transaction: [u8; 32],
    pub call_id: u8,
    pub trace: Vec<u8>,
}

/// Who waits for a message's replies.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub enum Origin {
    Termination(SocketAddr, Ticket),
    /// With the member that has the connection.
    Rmr(SocketAddr, Caller),
}

impl Origin {
    pub fn trace_bytes(&self) -> usize {
        match self {
            Self::Termination(..) => 0,
            Self::Rmr(_, caller) => caller.trace.len(),
        }
    }
}

/// A message that came to the wrong member, and the way back for its replies.
#[derive(Debug, Deserialize, Serialize)]
pub enum Relay {
    Onward { hops: u8, origin: Origin, message: Message },
    Back { caller: Caller, node: String, replies: Vec<Reply> },
}
