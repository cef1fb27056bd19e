//! Which agents there are, where, and with which eNodeBs. It lives in the store, so that every MME knows.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use crate::engine::Query;
use crate::lock;
use crate::protocol::{self, AgentId, Station};
use crate::store::{Change, Revision, Scan, Store, Unavailable};

const PREFIX: &str = "agent/";
/// How long a listing is used before it is read again.
const FRESH_MS: u64 = 1000;
/// How often the time of an agent's last hello is written, if nothing else has changed.
const RENEW_MS: u64 = 10_000;

/// Gives the Unix time in milliseconds.
pub type Clock = Arc<dyn Fn() -> u64 + Send + Sync>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub address: SocketAddr,
    pub heard_ms: u64,
    /// Rises with each change to `stations`, so that a late hello undoes nothing.
    edition: u64,
    pub stations: Vec<Station>,
}

#[derive(Default)]
pub struct Agents {
    read_ms: u64,
    pub all: BTreeMap<AgentId, (Revision, Listing)>,
}

pub struct Directory {
    store: Arc<dyn Store>,
    clock: Clock,
    /// An agent that has been silent for this long is taken to be gone.
    lost_after_ms: u64,
    cached: Mutex<Arc<Agents>>,
}

fn key(agent: AgentId) -> String {
    format!("{PREFIX}{agent:016x}")
}

impl Directory {
    pub fn new(store: Arc<dyn Store>, clock: Clock, lost_after_ms: u64) -> Self {
        Self { store, clock, lost_after_ms, cached: Mutex::default() }
    }

    /// Says whether the store now has this edition or a later one.
    pub async fn register(
        &self,
        agent: AgentId,
        address: SocketAddr,
        edition: u64,
        stations: Vec<Station>,
    ) -> Result<bool, Unavailable> {
        let (key, heard_ms) = (key(agent), (self.clock)());
        let stored = self.store.get(&key).await?;
        if let Some(Ok(known)) = stored.as_ref().map(|entry| protocol::decode::<Listing>(&entry.value)) {
            let is_recent = heard_ms < known.heard_ms + RENEW_MS.min(self.lost_after_ms / 6);
            if known.edition > edition || (known.edition, known.address) == (edition, address) && is_recent {
                return Ok(true);
            }
        }
        let value = protocol::encode(&Listing { address, heard_ms, edition, stations }).into();
        let expect = Some(stored.map_or(0, |entry| entry.revision));
        let committed = self.store.commit(vec![Change { key, expect, value }]).await?;
        *lock(&self.cached) = Arc::default();
        Ok(committed.is_some())
    }

    pub async fn forget(&self, agent: AgentId, revision: Revision) -> Result<(), Unavailable> {
        let removal = Change { key: key(agent), expect: Some(revision), value: Arc::default() };
        self.store.commit(vec![removal]).await.map(drop)
    }

    pub async fn read(&self) -> Result<Arc<Agents>, Unavailable> {
        let (mut agents, mut scan) =
            (Agents { read_ms: (self.clock)(), ..Agents::default() }, Scan::new(PREFIX));
        while let Some(page) = scan.next(&*self.store).await? {
            agents.all.extend(page.iter().filter_map(|entry| {
                let agent = AgentId::from_str_radix(entry.key.strip_prefix(PREFIX)?, 16).ok()?;
                Some((agent, (entry.revision, protocol::decode(&entry.value).ok()?)))
            }));
        }
        let agents = Arc::new(agents);
        *lock(&self.cached) = agents.clone();
        Ok(agents)
    }

    /// Looks in a recent listing, and if that has nothing, in the store.
    pub async fn find<T>(&self, look: impl Fn(&Agents) -> Option<T>) -> Result<Option<T>, Unavailable> {
        let cached = lock(&self.cached).clone();
        match (cached.read_ms + FRESH_MS > (self.clock)()).then(|| look(&cached)).flatten() {
            Some(found) => Ok(Some(found)),
            None => Ok(look(&*self.read().await?)),
        }
    }

    pub fn is_lost(&self, listing: &Listing) -> bool {
        listing.heard_ms + self.lost_after_ms < (self.clock)()
    }

    /// The agents that are not lost and have such an eNodeB, the one that got it last first.
    pub fn matching(&self, agents: &Agents, query: Query) -> Vec<AgentId> {
        let matches = |station: &&Station| match query {
            Query::Enb(enb) => station.enb == enb,
            Query::Area(tac) => station.tacs.contains(&tac),
        };
        let live = agents.all.iter().filter(|(_, (_, listing))| !self.is_lost(listing));
        let mut found: Vec<_> = live
            .filter_map(|(&agent, (_, listing))| {
                Some((listing.stations.iter().filter(matches).map(|station| station.since_ms).max()?, agent))
            })
            .collect();
        found.sort_unstable();
        found.into_iter().rev().map(|(_, agent)| agent).collect()
    }

    pub async fn agents(&self, query: Query) -> Result<Vec<AgentId>, Unavailable> {
        let some = |agents: &Agents| Some(self.matching(agents, query)).filter(|found| !found.is_empty());
        Ok(self.find(some).await?.unwrap_or_default())
    }
}
