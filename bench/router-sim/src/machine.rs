//! What the kernel gives the router, in memory.

use std::cell::RefCell;
use std::collections::HashMap;

use holdline_router::Reason;
use holdline_router::gateway::{self, Clock, Enrolment, Eviction, Flow, Peer, Service};
use holdline_router::replica::{self, Connection, Socket, Transcript};
use holdline_router::steer::{self, Pool, Route, RouteKey};
use holdline_router::table::{FlowKey, Shelf, Store};
use holdline_router::wire::{Chunk, Endpoint, Frame};

/// An untagged Ethernet frame.
#[derive(Clone, Debug)]
pub struct Bytes(pub Vec<u8>);

impl Frame for Bytes {
    fn size(&self) -> u32 {
        self.0.len() as u32
    }

    fn load<const N: usize>(&self, at: u32, into: &mut [u32; N], bytes: u32) -> Option<()> {
        let source = self.0.get(at as usize..(at + bytes) as usize)?;
        for (word, chunk) in into.iter_mut().zip(source.chunks(4)) {
            let mut octets = word.to_ne_bytes();
            octets[..chunk.len()].copy_from_slice(chunk);
            *word = u32::from_ne_bytes(octets);
        }
        Some(())
    }

    fn store<const N: usize>(&mut self, at: u32, from: &[u32; N], bytes: u32) -> Option<()> {
        let target = self.0.get_mut(at as usize..(at + bytes) as usize)?;
        for (word, chunk) in from.iter().zip(target.chunks_mut(4)) {
            chunk.copy_from_slice(&word.to_ne_bytes()[..chunk.len()]);
        }
        Some(())
    }

    fn load_chunk(&self, at: u32, into: &mut Chunk, offset: u32, bytes: u32) -> Option<()> {
        let source = self.0.get(at as usize..(at + bytes) as usize)?;
        into.0.get_mut(offset as usize..(offset + bytes) as usize)?.copy_from_slice(source);
        Some(())
    }

    fn resize(&mut self, size: u32) -> Option<()> {
        self.0.resize(size as usize, 0);
        Some(())
    }

    fn retag(&mut self, _: bool, _: u16) -> Option<u32> {
        None
    }
}

/// The tables, clock and counters of one host, with what its role adds.
#[derive(Debug, Default)]
pub struct Machine<V, Role> {
    pub role: Role,
    pub kernel_ms: u64,
    live: RefCell<HashMap<FlowKey, V>>,
    recent: RefCell<HashMap<FlowKey, V>>,
    counters: RefCell<HashMap<Reason, u64>>,
}

impl<V: Copy, Role> Machine<V, Role> {
    fn shelf(&self, shelf: Shelf) -> &RefCell<HashMap<FlowKey, V>> {
        if shelf == Shelf::Live { &self.live } else { &self.recent }
    }

    /// The record of the run's one connection.
    pub fn record(&self) -> Option<V> {
        [&self.live, &self.recent].into_iter().find_map(|shelf| shelf.borrow().values().next().copied())
    }

    pub fn forget(&self) {
        self.live.take();
        self.recent.take();
    }

    pub fn counted(&self, reason: Reason) -> u64 {
        self.counters.borrow().get(&reason).copied().unwrap_or(0)
    }

    fn add(&self, reason: Reason) {
        *self.counters.borrow_mut().entry(reason).or_default() += 1;
    }
}

impl<V: Copy, Role> Store<V> for Machine<V, Role> {
    type Handle = (Shelf, FlowKey);

    fn find(&self, shelf: Shelf, key: &FlowKey) -> Option<Self::Handle> {
        self.shelf(shelf).borrow().contains_key(key).then_some((shelf, *key))
    }

    fn locked(&self, (shelf, key): Self::Handle, _: u32, step: impl FnOnce(&mut V)) {
        self.shelf(shelf).borrow_mut().entry(key).and_modify(step);
    }

    fn insert(&self, shelf: Shelf, key: &FlowKey, value: &V, replace: bool) -> bool {
        let inserts = replace || self.find(shelf, key).is_none();
        if inserts {
            self.shelf(shelf).borrow_mut().insert(*key, *value);
        }
        inserts
    }

    fn remove(&self, shelf: Shelf, key: &FlowKey) {
        self.shelf(shelf).borrow_mut().remove(key);
    }
}

#[derive(Debug, Default)]
pub struct GatewayRole {
    pub pools: Vec<(Endpoint, Pool)>,
    pub settings: gateway::Settings,
    pub listen: Endpoint,
    pub service: Service,
    pub enrolments: Vec<(Endpoint, Enrolment)>,
    pub peers: Vec<Peer>,
    pub clock: Clock,
    pub evictions: RefCell<Vec<Eviction>>,
}

pub type Gateway = Machine<Flow, GatewayRole>;

impl gateway::Host for Gateway {
    fn settings(&self) -> Option<&gateway::Settings> {
        Some(&self.role.settings)
    }

    fn service(&self, listen: &Endpoint) -> Option<&Service> {
        (*listen == self.role.listen).then_some(&self.role.service)
    }

    fn enrolment(&self, address: &Endpoint) -> Option<&Enrolment> {
        self.role.enrolments.iter().find(|(each, _)| each == address).map(|(_, enrolment)| enrolment)
    }

    fn peer(&self, index: u32) -> Option<&Peer> {
        self.role.peers.get(index as usize)
    }

    fn clock(&self) -> Option<&Clock> {
        Some(&self.role.clock)
    }

    fn kernel_ms(&self) -> u64 {
        self.kernel_ms
    }

    fn count(&self, reason: Reason) {
        self.add(reason);
    }

    fn evicted(&self, eviction: &Eviction) {
        self.role.evictions.borrow_mut().push(*eviction);
    }
}

impl steer::Host for Gateway {
    fn pool(&self, listen: &Endpoint) -> Option<&Pool> {
        self.role.pools.iter().find(|(each, _)| each == listen).map(|(_, pool)| pool)
    }

    fn route(&self, _: &RouteKey) -> Option<&Route> {
        None
    }
}

/// A gateway with these pools and no service, whose members have never been heard.
pub fn gateway_with(settings: gateway::Settings, pools: Vec<(Endpoint, Pool)>) -> impl steer::Host {
    let role = GatewayRole { settings, pools, peers: vec![Peer::default()], ..GatewayRole::default() };
    Gateway { role, ..Gateway::default() }
}

#[derive(Debug, Default)]
pub struct ReplicaRole {
    pub settings: replica::Settings,
    pub listen: Endpoint,
    pub socket: Socket,
    pub is_listening: bool,
    pub is_compared: bool,
    pub transcripts: Machine<Transcript, ()>,
}

pub type Replica = Machine<Connection, ReplicaRole>;

impl replica::Host for Replica {
    fn settings(&self) -> Option<&replica::Settings> {
        Some(&self.role.settings)
    }

    fn service(&self, listen: &Endpoint) -> Option<u64> {
        (*listen == self.role.listen).then_some(0)
    }

    fn socket(&self, _: &FlowKey) -> Socket {
        self.role.socket
    }

    fn is_listening(&self, _: &FlowKey) -> bool {
        self.role.is_listening
    }

    fn is_compared(&self, _: &Endpoint) -> bool {
        self.role.is_compared
    }

    fn transcripts(&self) -> impl Store<Transcript> {
        &self.role.transcripts
    }

    fn kernel_ms(&self) -> u64 {
        self.kernel_ms
    }

    fn count(&self, reason: Reason) {
        self.add(reason);
    }
}
