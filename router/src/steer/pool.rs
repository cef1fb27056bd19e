//! Pools and routes, as the maps hold them.

use core::net::SocketAddr;

use crate::wire::Endpoint;

/// The most pools on one gateway.
pub const MAX_POOLS: usize = 32;

/// The most members in one pool.
pub const MAX_POOL_MEMBERS: usize = 16;

/// The peers kept for pool members, after those of replicas: every pool full, and as many being replaced.
pub const MAX_POOL_PEERS: usize = 2 * MAX_POOLS * MAX_POOL_MEMBERS;

/// The most members in one route: a primary and its backups.
pub const MAX_CANDIDATES: usize = 8;

/// The most routes on one gateway.
pub const MAX_ROUTES: usize = 100_000;

/// Processes that serve one address, keyed by that address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Pool {
    /// The highest term in which a leader has written the routes. Only the daemon reads it.
    pub term: u64,
    /// Names the pool in its routes' keys.
    pub number: u32,
    /// How many of `members` are in use.
    pub count: u16,
    /// What it serves.
    pub protocol: Protocol,
    /// The order of the members for a key with no route.
    pub spread: Spread,
    /// In the order of the config.
    pub members: [Member; MAX_POOL_MEMBERS],
}

impl Pool {
    /// The members that are in use.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().take(self.count.into())
    }
}

/// What a pool serves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Protocol {
    /// Steered datagrams, keyed by their header.
    #[default]
    Datagram,
    /// SCTP, keyed by the peer's address and port.
    Sctp,
}

/// The order of a pool's members for a key with no route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Spread {
    /// Each key has its own, by rendezvous hashing.
    #[default]
    Hash,
    /// As they are listed.
    First,
}

/// One process in a pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Member {
    pub(super) id: u64,
    /// Its own address and port.
    pub address: Endpoint,
    /// The index of its [`Peer`](crate::gateway::Peer).
    pub peer: u32,
}

impl Member {
    /// Its place in every order follows from `address` alone, so gateways agree however they list it.
    pub fn new(address: SocketAddr, peer: u32) -> Self {
        let address = address.into();
        Self { id: digest(&address), address, peer }
    }
}

/// What a packet is steered by: a datagram's key, or the peer of an association.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Subject(pub(super) Endpoint);

impl Subject {
    /// A datagram's key.
    pub fn of_number(key: u64) -> Self {
        Self::of_words(((key >> 32) as u32).to_be(), (key as u32).to_be())
    }

    /// The peer of an association.
    pub fn of_peer(peer: SocketAddr) -> Self {
        Self(peer.into())
    }

    pub(super) fn of_words(high: u32, low: u32) -> Self {
        Self(Endpoint { words: [0, 0, high, low], port: 0, family: 0 })
    }

    /// The peer, if this names an association.
    pub fn peer(&self) -> Option<SocketAddr> {
        (self.0.family != 0).then(|| self.0.into())
    }

    /// The key, if this names no association.
    pub fn number(&self) -> u64 {
        join(self.0.words[2], self.0.words[3])
    }
}

/// Names a route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C, align(8))]
pub struct RouteKey {
    /// See [`Pool::number`].
    pub pool: u32,
    /// The key within the pool.
    pub subject: Subject,
}

/// A key's primary and backups. It names them by address, so it stays right whatever happens to the pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Route {
    pub(super) ids: [u64; MAX_CANDIDATES],
    pub(super) addresses: [Endpoint; MAX_CANDIDATES],
}

impl Route {
    /// A route to the first [`MAX_CANDIDATES`] of `candidates`.
    pub fn new(candidates: &[SocketAddr]) -> Self {
        let mut route = Self::default();
        for (index, &candidate) in candidates.iter().take(MAX_CANDIDATES).enumerate() {
            let Member { id, address, .. } = Member::new(candidate, 0);
            (route.ids[index], route.addresses[index]) = (id, address);
        }
        route
    }

    /// The primary, and then the backups.
    pub fn candidates(&self) -> impl Iterator<Item = SocketAddr> {
        self.addresses.into_iter().take_while(|address| address.family != 0).map(SocketAddr::from)
    }
}

fn join(high: u32, low: u32) -> u64 {
    u64::from(u32::from_be(high)) << 32 | u64::from(u32::from_be(low))
}

/// The output function of SplitMix64. Changing it would make gateways of two versions disagree.
pub(super) fn mix(value: u64) -> u64 {
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// Never zero, which marks the unused end of a route.
pub(super) fn digest(endpoint: &Endpoint) -> u64 {
    let [a, b, c, d] = endpoint.words;
    mix(mix(mix(endpoint.port.into()) ^ join(a, b)) ^ join(c, d)) | 1
}
