//! What `status` and `route list` say of pools, as JSON has it.

use std::net::SocketAddr;

use holdline_datapath::Error;
use holdline_datapath::gateway::Maps;
use holdline_router::steer::{Member, Standing};
use holdline_routes::{MemberState, Refusal};
use serde::{Deserialize, Serialize};

use super::config::{PoolProtocol, SpreadMode};
use super::{Entry, Pools};

/// One pool.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct PoolStatus {
    /// Its name.
    pub name: String,
    /// What senders use.
    pub listen: SocketAddr,
    /// What it serves.
    pub protocol: PoolProtocol,
    /// The order of the members for a key with no route.
    pub spread: SpreadMode,
    /// The highest term in which a leader has written.
    pub term: u64,
    /// How many routes it has.
    pub routes: usize,
    /// In the order of the config.
    pub members: Vec<MemberStatus>,
}

/// One member of a pool.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct MemberStatus {
    /// Its own address and port.
    pub address: SocketAddr,
    /// How fit it is for packets.
    pub state: MemberState,
    /// The age of its last heartbeat.
    pub heartbeat_age_ms: Option<u64>,
}

/// One route.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct RouteStatus {
    /// The pool's name.
    pub pool: String,
    /// As text, since many readers of JSON round numbers this large.
    pub key: String,
    /// The primary, and then the backups.
    pub members: Vec<SocketAddr>,
}

impl Entry {
    pub(super) fn members(&self, maps: &Maps) -> Result<Vec<MemberStatus>, Error> {
        let settings = maps.settings.get(&0)?.unwrap_or_default();
        let describe = |member: &Member| {
            let peer = maps.peers.get(&member.peer)?.unwrap_or_default();
            let age_ms = holdline_datapath::kernel_ms().saturating_sub(peer.beat_at_kernel_ms());
            let state = match Standing::of(&peer, age_ms, &settings) {
                Standing::Up => MemberState::Up,
                Standing::Overloaded => MemberState::Overloaded,
                Standing::Late => MemberState::Late,
                Standing::Unavailable => MemberState::Unavailable,
                Standing::Down => MemberState::Down,
            };
            let heartbeat_age_ms = peer.mac().is_known().then_some(age_ms);
            Ok(MemberStatus { address: member.address.into(), state, heartbeat_age_ms })
        };
        self.pool.members().map(describe).collect()
    }
}

impl Pools {
    pub fn status(&self, maps: &Maps) -> Result<Vec<PoolStatus>, Error> {
        let describe = |entry: &Entry| {
            Ok(PoolStatus {
                name: entry.config.name.clone(),
                listen: entry.config.listen,
                protocol: entry.config.protocol,
                spread: entry.config.spread(),
                term: entry.pool.term,
                routes: entry.routes.len(),
                members: entry.members(maps)?,
            })
        };
        self.0.iter().map(describe).collect()
    }

    /// The routes of the pool called `only`, or of all.
    pub fn routes(&self, only: Option<&str>) -> Result<Vec<RouteStatus>, Refusal> {
        let entries = match only {
            Some(name) => std::slice::from_ref(&self.0[self.position(name)?]),
            None => &self.0,
        };
        let routes = entries.iter().flat_map(|entry| {
            let pool = &entry.config.name;
            entry.routes.after(None).map(|(key, members)| RouteStatus {
                pool: pool.clone(),
                key: key.to_string(),
                members,
            })
        });
        Ok(routes.collect())
    }
}
