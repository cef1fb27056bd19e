//! What a termination reports of itself.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// The control verb that resets the E2 node that it names.
pub const RESET_VERB: &str = "xapp.reset";

/// A termination's part of `holdline status --json`.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub struct Status {
    /// `active`, `standby`, `alone` or `joining`.
    pub role: String,
    /// The other member's link, if it is one of a pair.
    pub partner: Option<SocketAddr>,
    /// Whether it can take an E2 node's packets.
    pub is_available: bool,
    /// The nodes that have completed E2 Setup.
    pub nodes: Vec<NodeStatus>,
    /// The xApp members whose wishes are current.
    pub members: Vec<MemberStatus>,
    /// Messages that no xApp has answered yet.
    pub unanswered: usize,
    /// Totals, which move with the state from one of a pair to the other.
    pub counters: Counters,
    /// Datagrams that this process could not read or send, or had no room for.
    pub datagrams_dropped: u64,
}

/// One E2 node.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct NodeStatus {
    /// From its global id.
    pub name: String,
    /// Its end of the association.
    pub address: SocketAddr,
    /// How many RAN functions it offers.
    pub functions: usize,
    /// Its E2AP subscriptions.
    pub subscriptions: Vec<SubscriptionStatus>,
}

/// One E2AP subscription.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct SubscriptionStatus {
    /// The RAN function's id.
    pub function: u16,
    /// Its service model.
    pub oid: String,
    /// `requested`, `active`, `deleting`, or `refused` with the node's cause.
    pub state: String,
    /// The xApps that get its indications.
    pub xapps: Vec<String>,
    /// How many members have asked for it.
    pub members: usize,
}

/// One member of an xApp.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct MemberStatus {
    /// The xApp's name.
    pub xapp: String,
    /// The member's `listen`.
    pub address: SocketAddr,
    /// How many subscriptions it wants.
    pub subscriptions: usize,
}

/// A termination's totals.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub struct Counters {
    /// E2 Setups that were accepted.
    pub setups: u64,
    /// Resets, by either side.
    pub resets: u64,
    /// Indications that were received for a subscription.
    pub indications: u64,
    /// Control requests that were sent.
    pub controls: u64,
    /// Error Indications from nodes.
    pub node_errors: u64,
    /// PDUs that could not be decoded.
    pub malformed: u64,
    /// PDUs that were too large.
    pub oversized: u64,
    /// PDUs that made no sense just then.
    pub unexpected: u64,
    /// Messages that were sent to an xApp again.
    pub retries: u64,
    /// Messages that no xApp answered within `give_up_ms`.
    pub expired: u64,
    /// Messages that were dropped because too many were unanswered.
    pub shed: u64,
    /// PDUs for which the association had no room.
    pub unsent: u64,
    /// Replies and subscriptions from xApps that were invalid, or too many.
    pub refused: u64,
}
