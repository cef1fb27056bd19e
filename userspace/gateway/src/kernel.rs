//! Moves settings and seats between the daemon and the router's maps.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use holdline_datapath::gateway::Maps;
use holdline_datapath::{Error, Interface};
use holdline_router::gateway::{DifferenceKey, Duty, Flow, Link, Peer, Seat, Service, Settings};
use holdline_router::wire::{Endpoint, NO_VLAN};
use holdline_router::{Instant, Key};

use crate::Config;
use crate::seats::Seats;

/// The two interfaces, as they are now.
#[derive(Clone, Debug)]
pub struct Sides {
    pub front: Interface,
    pub back: Interface,
    /// The interface whose routes lead to clients. On a trunk, that is the VLAN's own device, if it has one.
    route_ifindex: u32,
}

impl Sides {
    pub fn find(all: &[Interface], config: &Config) -> Result<Self, Error> {
        let front = Interface::named(all, &config.front, "gateway.front")?;
        let back = Interface::named(all, &config.back, "gateway.back")?;
        let route_ifindex = match config.front_vlan {
            None => front.index,
            Some(vlan) => {
                all.iter().find(|each| each.vlan == Some((front.index, vlan))).map_or(0, |each| each.index)
            }
        };
        Ok(Self { front, back, route_ifindex })
    }

    pub fn settings(&self, config: &Config, key: Key, seats: &Seats) -> Settings {
        let link = |interface: &Interface, vlan: Option<u16>| Link {
            mac: interface.mac,
            ifindex: interface.index,
            vlan: vlan.unwrap_or(NO_VLAN),
            reserved: 0,
        };
        Settings {
            key,
            front: link(&self.front, config.front_vlan),
            back: link(&self.back, config.back_vlan),
            route_ifindex: self.route_ifindex,
            mtu: self.front.mtu.min(self.back.mtu),
            heartbeat_ms: config.heartbeat_ms,
            suspect_ms: config.suspect_ms,
            evict_ms: config.evict_ms,
            stall_ms: config.stall_ms,
            max_lag_bytes: config.max_lag_bytes,
            peer_limit: seats.enrolments.values().map(|each| each.peer as u16 + 1).max().unwrap_or(0),
            port: config.port,
        }
    }
}

pub fn read_seats(maps: &Maps) -> Result<Seats, Error> {
    let mut seats = Seats::default();
    maps.services.for_each(|&listen, &service| {
        if listen.port != 0 {
            seats.services.insert(listen.into(), service);
        }
    })?;
    maps.enrolments.for_each(|&address, &enrolment| {
        if address.port == 0 {
            seats.enrolments.insert(SocketAddr::from(address).ip(), enrolment);
        }
    })?;
    Ok(seats)
}

/// Changes the maps from `old` to `new`, in an order that leaves them usable at every step.
pub fn write_seats(maps: &Maps, old: &Seats, new: &Seats) -> Result<(), Error> {
    for (&address, enrolment) in &new.enrolments {
        if !old.enrolments.contains_key(&address) {
            maps.peers.set(&enrolment.peer, &Peer::expected(maps.now_ms()?))?;
        }
        if old.enrolments.get(&address) != Some(enrolment) {
            maps.enrolments.set(&address.into(), enrolment)?;
        }
    }
    for (&listen, service) in
        new.services.iter().filter(|&(listen, service)| old.services.get(listen) != Some(service))
    {
        for (index, seat) in (0..).zip(&service.seats) {
            // Peer numbers are used again, and a newcomer must not inherit a record.
            if seat.duty != Duty::Vacant && old.seat(listen, index).duty == Duty::Vacant {
                maps.differences.remove(&difference_key(listen, seat))?;
            }
        }
        maps.services.set(&Endpoint::from(listen).host(), &Service::default())?;
        maps.services.set(&listen.into(), service)?;
    }
    for &listen in old.services.keys().filter(|listen| !new.services.contains_key(listen)) {
        if new.services.keys().all(|other| other.ip() != listen.ip()) {
            maps.services.remove(&Endpoint::from(listen).host())?;
        }
        maps.services.remove(&listen.into())?;
    }
    for &address in old.enrolments.keys().filter(|address| !new.enrolments.contains_key(address)) {
        maps.enrolments.remove(&address.into())?;
    }
    Ok(())
}

/// Names the record of a replica's differences on a service, whatever the client.
pub fn difference_key(listen: SocketAddr, seat: &Seat) -> DifferenceKey {
    DifferenceKey { service: listen.into(), client: Endpoint::default(), peer: seat.peer.into() }
}

/// The established connections, counted.
#[derive(Debug, Default)]
pub struct Census {
    pub total: u64,
    pub by_service: BTreeMap<SocketAddr, u64>,
    pub by_seat: BTreeMap<(SocketAddr, u8), u64>,
}

impl Census {
    pub fn take(maps: &Maps) -> Result<Self, Error> {
        Self::take_visiting(maps, |_, _| {})
    }

    /// Also shows each connection to `visit`, so that a full table is read only once.
    pub fn take_visiting(maps: &Maps, mut visit: impl FnMut(SocketAddr, &Flow)) -> Result<Self, Error> {
        let mut census = Self::default();
        maps.live.for_each(|key, flow| {
            let listen = key.service.into();
            visit(listen, flow);
            census.total += 1;
            *census.by_service.entry(listen).or_default() += 1;
            for slot in flow.members().iter() {
                *census.by_seat.entry((listen, flow.seating().seat(slot))).or_default() += 1;
            }
        })?;
        Ok(census)
    }
}

/// Forgets the connections that the router says have expired, and those of services that are gone.
pub fn expire(maps: &Maps, services: &BTreeSet<SocketAddr>) -> Result<(), Error> {
    let now = Instant::from_ms(maps.now_ms()?);
    let mut expired = Vec::new();
    maps.live.for_each(|&key, flow| {
        if flow.is_expired(now) || !services.contains(&key.service.into()) {
            expired.push(key);
        }
    })?;
    expired.iter().try_for_each(|key| maps.live.remove(key))
}
