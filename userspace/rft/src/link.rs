//! What an E2 termination and the members of xApps tell each other, as steered datagrams.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::wire::{self, Family};
use crate::{Message, Reply};

/// The channel of every RFT socket.
pub const CHANNEL: &str = "rft";

/// The longest payload of a [`Message`] or [`Reply`] that travels as datagrams.
pub const MAX_PAYLOAD_BYTES: usize = 60_000;

/// A sender must not let the numbers of its unanswered messages span more than this.
pub const WINDOW: u64 = 4096;

/// The key that the messages of the context called `name` are steered by.
pub fn key_of(name: &str) -> u64 {
    u64::from_le_bytes(blake3::hash(name.as_bytes()).as_bytes().as_chunks().0[0])
}

/// Names a message, so that it updates its context once however often it is sent.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Ticket {
    /// One series of numbers, which no other sender may use.
    pub series: u64,
    /// Counts the messages of the series.
    pub number: u64,
}

/// What an E2 node does when a subscription fires.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum ActionKind {
    /// It sends an indication.
    Report,
    /// It sends an indication, and waits for a control request.
    Insert,
    /// It follows a policy by itself.
    Policy,
}

/// What an xApp wants from every E2 node that offers a service model. Equal ones become one E2AP subscription.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Subscription {
    /// The service model's object identifier.
    pub oid: String,
    /// As the service model defines it.
    pub event_trigger: Vec<u8>,
    /// From 1 to 16, each with its definition, if not empty. Their ids count from 1.
    pub actions: Vec<(ActionKind, Vec<u8>)>,
    /// The only node that is asked, if not all.
    pub node: Option<String>,
}

impl Subscription {
    /// A subscription that still needs an action.
    pub fn new(oid: &str, event_trigger: &[u8]) -> Self {
        Self { oid: oid.to_owned(), event_trigger: event_trigger.to_vec(), actions: Vec::new(), node: None }
    }

    /// Adds an [`ActionKind::Report`].
    pub fn report(self, definition: &[u8]) -> Self {
        self.with(ActionKind::Report, definition)
    }

    /// Adds an [`ActionKind::Insert`].
    pub fn insert(self, definition: &[u8]) -> Self {
        self.with(ActionKind::Insert, definition)
    }

    /// Adds an [`ActionKind::Policy`].
    pub fn policy(self, definition: &[u8]) -> Self {
        self.with(ActionKind::Policy, definition)
    }

    fn with(mut self, kind: ActionKind, definition: &[u8]) -> Self {
        self.actions.push((kind, definition.to_vec()));
        self
    }
}

/// All that one member wants. It repeats this every second, and with no subscription when it leaves.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Wishes {
    /// The xApp's name.
    pub xapp: String,
    /// Where its messages go.
    pub pool: SocketAddr,
    /// Whether any member can take any message.
    pub is_stateless: bool,
    /// What it wants.
    pub subscriptions: Vec<Subscription>,
}

/// One datagram.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub enum Link {
    /// To a pool, again and again until it is answered.
    Deliver(Ticket, Message),
    /// From the member that handled the message, even if it has nothing to say.
    Answer(Ticket, Vec<Reply>),
    /// From a member to each termination.
    Wish(Wishes),
}

impl Link {
    /// The body of a steered datagram.
    pub fn encode(&self) -> Vec<u8> {
        wire::encode(Family::Link, self)
    }

    /// Reads the body of a steered datagram, if it is one of these.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let (family, rest) = wire::split(body)?;
        (family == Family::Link).then(|| postcard::from_bytes(rest).ok())?
    }
}
