//! What a member reports of itself, as `holdline status` and `holdline xapp` print it.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::Role;

/// The control verb that answers with a list of [`ContextStatus`]: of all, or of the context that it names.
pub const SHOW_VERB: &str = "xapp.show";

/// How far a member has come.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// It has no place in a group yet.
    #[default]
    Joining,
    /// It has its place, and the group has a leader.
    Serving,
    /// It answers, but nobody can be promoted until a majority elects a leader.
    Leaderless,
    /// It has stopped, as after a panic.
    Failed,
}

/// One member's view of its xApp.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(default)]
pub struct Status {
    /// The xApp's name.
    pub xapp: String,
    /// Of this member.
    pub state: State,
    /// Why it has failed.
    pub failure: Option<String>,
    /// The Raft leader.
    pub leader: Option<SocketAddr>,
    /// The Raft term.
    pub term: u64,
    /// When the group was last founded, in Unix milliseconds.
    pub founded_ms: u64,
    /// The members that have a place.
    pub members: Vec<MemberStatus>,
    /// How many contexts the xApp has.
    pub contexts: usize,
    /// How many this member has work left on, such as updates that a backup has yet to confirm.
    pub unsettled: usize,
    /// What its logs hold.
    pub log_bytes: usize,
    /// Totals since it started.
    pub counters: Counters,
}

/// One member, as another sees it.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct MemberStatus {
    /// Its `listen`.
    pub address: SocketAddr,
    /// `up`, `overloaded`, `late` or `down`.
    pub state: String,
    /// How many contexts it is the primary of.
    pub primaries: usize,
}

/// One context, as one member sees it.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct ContextStatus {
    /// Its name, cut to 48 bytes.
    pub name: String,
    /// What the gateway steers it by.
    pub key: u64,
    /// Its primary, and then its backups.
    pub holders: Vec<SocketAddr>,
    /// The role in which this member would handle a message.
    pub role: Role,
    /// How many messages have updated this member's copy.
    pub sequence: Option<u64>,
    /// The copy's `Debug` form, when one context is asked for.
    pub state: Option<String>,
}

/// A member's totals.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(default)]
pub struct Counters {
    /// Messages handled as a primary.
    pub as_primary: u64,
    /// Messages handled as a backup.
    pub as_backup: u64,
    /// Messages handled with no copy of their context.
    pub as_none: u64,
    /// Messages passed to a member that has their context.
    pub relayed: u64,
    /// Messages whose updates the context already had.
    pub repeats: u64,
    /// Messages for which the handler gave an error.
    pub refused: u64,
    /// Messages dropped because the queue was full.
    pub shed_queue: u64,
    /// Messages dropped because their context had reached `max_lag`.
    pub shed_lag: u64,
    /// Datagrams that did not fit the socket's buffer.
    pub shed_socket: u64,
    /// Datagrams, updates and snapshots that could not be read.
    pub malformed: u64,
    /// RMR frames that could not be read.
    pub rmr_malformed: u64,
    /// Datagrams and RMR frames that could not be sent, or had no route.
    pub unsent: u64,
    /// Messages whose updates there was no room to keep for their primary.
    pub updates_dropped: u64,
    /// Messages whose updates another member took, and this one merged as primary.
    pub updates_merged: u64,
    /// Times that updates were sent again.
    pub retransmits: u64,
    /// Times that a log was dropped for its size.
    pub logs_cleaned: u64,
    /// Snapshots of contexts that it has fetched.
    pub snapshots: u64,
    /// Snapshots of the membership that the leader has sent it.
    pub raft_snapshots: u64,
    /// Times that it became the primary of a context.
    pub promotions: u64,
    /// Times that it learnt that it no longer was.
    pub demotions: u64,
}
