//! Addresses, and the queue of things that are yet to happen.

use std::collections::BTreeMap;
use std::net::{Ipv6Addr, SocketAddr};

use fastrand::Rng;

use crate::packet::Mac;
use crate::plan::{CONNECT_AT, WEATHER_ENDS, Weather};

pub const CLIENT_MAC: Mac = [2, 0, 0, 0, 0, 0];

pub fn front_mac(gateway: usize) -> Mac {
    [2, 0, 0, 0, 1, gateway as u8]
}

pub fn back_mac(gateway: usize) -> Mac {
    [2, 0, 0, 0, 2, gateway as u8]
}

pub fn replica_mac(replica: usize) -> Mac {
    [2, 0, 0, 0, 3, replica as u8]
}

/// The index in one of those addresses.
pub fn index_of(mac: &[u8]) -> usize {
    mac[5].into()
}

pub fn replica_address(replica: usize) -> SocketAddr {
    ([10, 2, 0, 10 + replica as u8], 40_000).into()
}

pub fn gateway_address(gateway: usize) -> SocketAddr {
    ([10, 2, 0, 1 + gateway as u8], holdline_router::heartbeat::DEFAULT_PORT).into()
}

/// The client's address and the service's.
pub fn connection(ipv6: bool) -> (SocketAddr, SocketAddr) {
    if ipv6 {
        let address = |subnet| Ipv6Addr::new(0xfd00, subnet, 0, 0, 0, 0, 0, 1);
        ((address(1), 50_000).into(), (address(9), 80).into())
    } else {
        (([10, 1, 0, 100], 50_000).into(), ([10, 9, 0, 1], 80).into())
    }
}

#[derive(Clone, Debug)]
pub enum Event {
    /// A frame reaches the host that it is addressed to.
    Frame(Vec<u8>),
    Beat(usize),
    Refresh(usize),
    Connect,
    PollClient,
    PollReplica(usize),
    /// The client starts to route through this gateway.
    MoveFront(usize),
    /// The replicas do.
    MoveBack(usize),
}

#[derive(Debug, Default)]
pub struct Agenda {
    pub now: u64,
    /// By time, and then in the order of scheduling.
    events: BTreeMap<(u64, u64), Event>,
    scheduled: u64,
}

impl Agenda {
    pub fn at(&mut self, time: u64, event: Event) {
        self.scheduled += 1;
        self.events.insert((time, self.scheduled), event);
    }

    pub fn next(&mut self) -> Option<Event> {
        let ((time, _), event) = self.events.pop_first()?;
        self.now = time;
        Some(event)
    }

    /// Sends a frame over a link.
    pub fn send(&mut self, frame: Vec<u8>, weather: &Weather, rng: &mut Rng) {
        let is_stormy = (CONNECT_AT..WEATHER_ENDS).contains(&self.now);
        let mut happens = |chance: f64| is_stormy && rng.f64() < chance;
        let (lost, doubled, held) =
            (happens(weather.loss), happens(weather.duplication), happens(weather.reordering));
        let arrival = self.now + weather.delay;
        if doubled {
            self.at(arrival + rng.u64(..Weather::MAX_HOLD), Event::Frame(frame.clone()));
        }
        if !lost {
            self.at(arrival + if held { rng.u64(..Weather::MAX_HOLD) } else { 0 }, Event::Frame(frame));
        }
    }
}
