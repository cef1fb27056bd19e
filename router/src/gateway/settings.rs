//! What the daemon tells the gateway's programs.

use super::Seating;
use crate::wire::Mac;
use crate::{Key, MAX_MEMBERS};

/// The most services on one gateway.
pub const MAX_SERVICES: usize = 64;

/// The most replica hosts on one gateway.
pub const MAX_PEERS: usize = 256;

/// The gateway's settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Settings {
    /// Signs heartbeats.
    pub key: Key,
    /// The interface that faces clients.
    pub front: Link,
    /// The interface that faces replicas.
    pub back: Link,
    /// The interface whose routes lead to clients, or 0 if there is none.
    pub route_ifindex: u32,
    /// The smaller MTU of the two interfaces.
    pub mtu: u32,
    /// How often replicas beat.
    pub heartbeat_ms: u32,
    /// The silence that costs a replica the lead.
    pub suspect_ms: u32,
    /// The silence that costs a replica its connections.
    pub evict_ms: u32,
    /// How long a live replica may hold a connection back.
    pub stall_ms: u32,
    /// How far a follower's output may trail the client before the lead is slowed.
    pub max_lag_bytes: u32,
    /// One more than the highest peer number that a replica has.
    pub peer_limit: u16,
    /// The UDP port for heartbeats.
    pub port: u16,
}

/// One side of the gateway.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Link {
    /// Frames for any other address are not ours, even if a switch floods them here.
    pub mac: Mac,
    /// The interface.
    pub ifindex: u32,
    /// Frames on any other VLAN are not ours.
    pub vlan: u16,
    /// Zero.
    pub reserved: u16,
}

/// A service. Its host address with port 0 holds an empty one, which marks the address as a service's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Service {
    /// The replicas. One keeps its seat for as long as it is listed.
    pub seats: [Seat; MAX_MEMBERS],
    /// The slots that new connections give them.
    pub seating: Seating,
    /// Whose bytes go to the client.
    pub output: Output,
    /// What is compared before another replica takes over.
    pub compare: Compare,
    /// Zero.
    pub reserved: u16,
}

/// What is compared before another replica takes over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Compare {
    /// Nothing. It is zero, since that is what a release that cannot compare leaves in this byte.
    #[default]
    None,
    /// Every byte of output.
    Bytes,
}

/// Whose bytes go to the client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Output {
    /// One member's. The others send only their position.
    #[default]
    Lead,
    /// The first copy's, as in the COSCANet-FT paper. With [`Compare::Bytes`], the first of the copies that are known
    /// to be equal.
    Race,
}

/// A replica's place in a service.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Seat {
    /// The first generation of the replica's service list that has this service.
    pub since: u32,
    /// The replica's host.
    pub peer: u16,
    /// What the operator wants of it.
    pub duty: Duty,
}

/// What the operator wants of a replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u16)]
pub enum Duty {
    /// The seat is free.
    #[default]
    Vacant,
    /// It takes new connections.
    Serving,
    /// It keeps its connections and takes no more.
    Draining,
    /// It leaves each connection that another member can carry.
    Leaving,
}

/// A sender of heartbeats: a replica host, keyed by its address, or a pool member, keyed with its port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Enrolment {
    /// Random, so that beats recorded for another gateway, host or boot are worthless.
    pub session: u64,
    /// Rises when the host's services change.
    pub generation: u32,
    /// The index of its [`Peer`](super::Peer).
    pub peer: u32,
}
