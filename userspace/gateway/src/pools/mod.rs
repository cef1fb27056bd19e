//! Pools and their routes: keeps the maps in step with the config, and with what leaders and operators write.
//!
//! The maps are the only record. A pool is known by its address, so it keeps its routes and its term through a
//! change of name or members, and through a restart of the daemon.

mod api;
pub mod cli;
pub mod config;
pub mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use holdline_datapath::Error;
use holdline_datapath::gateway::Maps;
use holdline_router::gateway::{Enrolment, MAX_PEERS, Peer};
use holdline_router::steer::{MAX_POOL_PEERS, Member, Pool, Protocol, RouteKey, Spread, Subject};
use holdline_routes::{Key, Routes};

use config::{PoolConfig, PoolProtocol, SpreadMode};

/// Every pool, in the order of the config.
#[derive(Debug, Default)]
pub(crate) struct Pools(Vec<Entry>);

/// One pool, with a copy of what the maps hold of it.
#[derive(Debug)]
struct Entry {
    config: PoolConfig,
    pool: Pool,
    routes: Routes,
    /// What the next write through the API must name.
    ticket: u64,
}

impl Entry {
    fn route_key(&self, key: Key) -> RouteKey {
        let subject = match key {
            Key::Number(number) => Subject::of_number(number),
            Key::Peer(peer) => Subject::of_peer(peer),
        };
        RouteKey { pool: self.pool.number, subject }
    }
}

impl Pools {
    /// Makes the maps hold the pools `wanted`, from whatever they hold now, in an order that leaves them usable
    /// at every step.
    pub fn arrange(&mut self, maps: &Maps, wanted: &[PoolConfig]) -> Result<(), Error> {
        let mut old = BTreeMap::new();
        maps.pools.for_each(|&listen, &pool| {
            old.insert(SocketAddr::from(listen), pool);
        })?;
        for &listen in old.keys().filter(|&&listen| wanted.iter().all(|config| config.listen != listen)) {
            maps.pools.remove(&listen.into())?;
        }
        let members: BTreeSet<_> = wanted.iter().flat_map(|config| config.members.iter().copied()).collect();
        let peers = enrol(maps, &members)?;

        let mut numbers: BTreeSet<_> = old.values().map(|pool| pool.number).collect();
        let mut entries = Vec::new();
        for config in wanted {
            let mut pool = pool_for(config, &peers);
            (pool.number, pool.term) = match old.get(&config.listen) {
                Some(old) if old.protocol == pool.protocol => (old.number, old.term),
                _ => (std::iter::repeat_with(rand::random).find(|&new| numbers.insert(new)).unwrap_or(0), 0),
            };
            if old.get(&config.listen) != Some(&pool) {
                maps.pools.set(&config.listen.into(), &pool)?;
            }
            entries.push(Entry {
                config: config.clone(),
                pool,
                routes: Routes::default(),
                ticket: rand::random(),
            });
        }
        for &member in peers.keys().filter(|member| !members.contains(member)) {
            maps.enrolments.remove(&member.into())?;
        }
        self.adopt(maps, entries)
    }

    /// Gives each entry its routes, and removes those of pools that are gone.
    fn adopt(&mut self, maps: &Maps, mut entries: Vec<Entry>) -> Result<(), Error> {
        let is_same = |(old, new): (&Entry, &Entry)| old.config == new.config && old.pool == new.pool;
        if !entries.is_empty() && self.0.len() == entries.len() && self.0.iter().zip(&entries).all(is_same) {
            return Ok(());
        }
        let mut orphans = Vec::new();
        maps.routes.for_each(|key, route| {
            match entries.iter_mut().find(|entry| entry.pool.number == key.pool) {
                Some(entry) => {
                    let key = key.subject.peer().map_or(Key::Number(key.subject.number()), Key::Peer);
                    entry.routes.set(key, route.candidates().collect());
                }
                None => orphans.push(*key),
            }
        })?;
        self.0 = entries;
        orphans.iter().try_for_each(|key| maps.routes.remove(key))
    }
}

/// Lets each of `members` beat. Gives their peers, and those of the members that were enrolled before.
fn enrol(maps: &Maps, members: &BTreeSet<SocketAddr>) -> Result<BTreeMap<SocketAddr, u32>, Error> {
    let mut peers = BTreeMap::new();
    maps.enrolments.for_each(|&address, enrolment| {
        if address.port != 0 {
            peers.insert(SocketAddr::from(address), enrolment.peer);
        }
    })?;
    let taken: BTreeSet<_> = peers.values().copied().collect();
    let mut free = (MAX_PEERS as u32..).take(MAX_POOL_PEERS).filter(|peer| !taken.contains(peer));
    for &member in members {
        if peers.contains_key(&member) {
            continue;
        }
        let full = || Error::new(format!("enrol {member}"), "every place is taken", "run `holdline undo`");
        let peer = free.next().ok_or_else(full)?;
        maps.peers.set(&peer, &Peer::default())?;
        let session = rand::random::<u64>().max(1);
        maps.enrolments.set(&member.into(), &Enrolment { session, generation: 0, peer })?;
        peers.insert(member, peer);
    }
    Ok(peers)
}

fn pool_for(config: &PoolConfig, peers: &BTreeMap<SocketAddr, u32>) -> Pool {
    let mut pool = Pool {
        protocol: if config.protocol == PoolProtocol::Sctp { Protocol::Sctp } else { Protocol::Datagram },
        spread: if config.spread() == SpreadMode::First { Spread::First } else { Spread::Hash },
        ..Pool::default()
    };
    for (slot, address) in pool.members.iter_mut().zip(&config.members) {
        *slot = Member::new(*address, peers[address]);
        pool.count += 1;
    }
    pool
}
