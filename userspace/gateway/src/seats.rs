//! Works out the next contents of the service and enrolment maps from their present ones.
//!
//! The maps are the only record, so a new daemon carries on from wherever the last one stopped. A replica keeps
//! its seat for as long as any connection may name it.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use holdline_router::MAX_MEMBERS;
use holdline_router::gateway::{
    Compare, Duty, Enrolment, MAX_PEERS, MAX_SERVICES, Output, Seat, Seating, Service,
};

use crate::changes::Wanted;
use crate::{CompareMode, OutputMode};

/// Why the wanted services do not fit.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SeatError {
    #[error(
        "{service:?} has no room for {address}: it has {MAX_MEMBERS} replicas, counting those still being removed"
    )]
    Seats { service: String, address: IpAddr },
    #[error(
        "no room for {0}: a gateway has at most {MAX_PEERS} replica hosts, counting those still being removed"
    )]
    Peers(IpAddr),
    #[error(
        "no room for {0:?}: a gateway has at most {MAX_SERVICES} services, counting those still being removed"
    )]
    Services(String),
}

/// The contents of the two maps, less the markers of service addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Seats {
    pub services: BTreeMap<SocketAddr, Service>,
    pub enrolments: BTreeMap<IpAddr, Enrolment>,
}

impl Seats {
    /// The address of the replica in `seat`.
    pub fn address(&self, seat: &Seat) -> Option<IpAddr> {
        let is_its =
            |enrolment: &Enrolment| seat.duty != Duty::Vacant && enrolment.peer == u32::from(seat.peer);
        self.enrolments.iter().find(|(_, enrolment)| is_its(enrolment)).map(|(&address, _)| address)
    }

    /// The services in which the host at `address` has a seat.
    pub fn services_of(&self, address: IpAddr) -> Vec<SocketAddr> {
        let is_seated =
            |service: &Service| service.seats.iter().any(|seat| self.address(seat) == Some(address));
        self.services.iter().filter(|(_, service)| is_seated(service)).map(|(&listen, _)| listen).collect()
    }

    /// The seats of replicas that are on their way out.
    pub fn leaving(&self) -> impl Iterator<Item = (SocketAddr, u8)> {
        self.services.iter().flat_map(|(&listen, service)| {
            (0..)
                .zip(&service.seats)
                .filter(|(_, seat)| seat.duty == Duty::Leaving)
                .map(move |(index, _)| (listen, index))
        })
    }

    /// Whether the host at `address` is on its way out of any service.
    pub fn is_leaving(&self, address: IpAddr) -> bool {
        self.leaving().any(|(listen, index)| self.address(&self.seat(listen, index)) == Some(address))
    }

    /// One seat of one service.
    pub fn seat(&self, listen: SocketAddr, index: u8) -> Seat {
        self.services
            .get(&listen)
            .map_or_else(Seat::default, |service| service.seats[usize::from(index) % MAX_MEMBERS])
    }

    /// Seats every wanted replica, and marks the others as leaving. `session` gives random numbers.
    pub fn arranged(&self, wanted: &[Wanted], mut session: impl FnMut() -> u64) -> Result<Self, SeatError> {
        let mut next = self.clone();
        for (&listen, service) in &self.services {
            let replicas =
                wanted.iter().find(|each| each.listen == listen).map_or(&[][..], |each| &each.replicas);
            let mut service = *service;
            for seat in &mut service.seats {
                let Some(address) = self.address(seat) else { continue };
                let duty = replicas
                    .iter()
                    .find(|&&(each, _)| each == address)
                    .map_or(Duty::Leaving, |&(_, duty)| duty);
                // A new generation has it report every connection, and each report is a chance to evict it.
                if duty == Duty::Leaving && seat.duty != Duty::Leaving {
                    next.renew(address);
                }
                seat.duty = duty;
            }
            next.services.insert(listen, service);
        }
        for each in wanted {
            let mut service = next.services.get(&each.listen).copied().unwrap_or_default();
            service.output = if each.output == OutputMode::Race { Output::Race } else { Output::Lead };
            let compare = if each.compare == CompareMode::Bytes { Compare::Bytes } else { Compare::None };
            if service.compare != compare {
                service.compare = compare;
                // Each replica's list says which services to digest.
                for address in service.seats.iter().filter_map(|seat| self.address(seat)) {
                    next.renew(address);
                }
            }
            for &(address, duty) in &each.replicas {
                if service.seats.iter().any(|seat| next.address(seat) == Some(address)) {
                    continue;
                }
                let seat = service.seats.iter_mut().find(|seat| seat.duty == Duty::Vacant);
                let seat = seat.ok_or_else(|| SeatError::Seats { service: each.name.clone(), address })?;
                let peer = next.enrol(address, &mut session)?;
                *seat = Seat { since: next.renew(address), peer, duty };
            }
            service.seating = Seating::by_rank(service.seats.map(|seat| next.address(&seat)));
            next.services.insert(each.listen, service);
            if next.services.len() > MAX_SERVICES {
                return Err(SeatError::Services(each.name.clone()));
            }
        }
        Ok(next)
    }

    /// Frees a seat that no connection names, and with it any service or enrolment that is left empty.
    pub fn vacate(&mut self, listen: SocketAddr, index: u8) {
        let Some(mut service) = self.services.remove(&listen) else { return };
        let seat = std::mem::take(&mut service.seats[usize::from(index) % MAX_MEMBERS]);
        if service.seats.iter().any(|seat| seat.duty != Duty::Vacant) {
            service.seating = Seating::by_rank(service.seats.map(|seat| self.address(&seat)));
            self.services.insert(listen, service);
        }
        if let Some(address) = self.address(&seat) {
            self.renew(address);
            if self.services_of(address).is_empty() {
                self.enrolments.remove(&address);
            }
        }
    }

    fn enrol(&mut self, address: IpAddr, session: &mut impl FnMut() -> u64) -> Result<u16, SeatError> {
        let is_free = |&peer: &u32| self.enrolments.values().all(|each| each.peer != peer);
        let peer = match self.enrolments.get(&address) {
            Some(enrolment) => enrolment.peer,
            None => (0..MAX_PEERS as u32).find(is_free).ok_or(SeatError::Peers(address))?,
        };
        self.enrolments.entry(address).or_insert_with(|| Enrolment {
            session: session().max(1),
            generation: 0,
            peer,
        });
        u16::try_from(peer).map_err(|_| SeatError::Peers(address))
    }

    /// Starts a new generation of a host's service list.
    fn renew(&mut self, address: IpAddr) -> u32 {
        self.enrolments.get_mut(&address).map_or(0, |enrolment| {
            enrolment.generation += 1;
            enrolment.generation
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: u8) -> IpAddr {
        [10, 0, 0, number].into()
    }

    fn listen() -> SocketAddr {
        "192.0.2.1:80".parse().unwrap()
    }

    fn arrange(seats: &Seats, replicas: &[u8]) -> Result<Seats, SeatError> {
        let replicas = replicas.iter().map(|&number| (host(number), Duty::Serving)).collect();
        seats.arranged(
            &[Wanted {
                name: "web".into(),
                listen: listen(),
                output: OutputMode::Lead,
                compare: CompareMode::Bytes,
                replicas,
            }],
            || 7,
        )
    }

    fn seated(seats: &Seats) -> Vec<(IpAddr, Duty)> {
        seats.services[&listen()]
            .seats
            .iter()
            .filter_map(|seat| Some((seats.address(seat)?, seat.duty)))
            .collect()
    }

    #[test]
    fn replicas_keep_their_seats_whatever_the_order_of_the_list() {
        let first = arrange(&Seats::default(), &[1, 2, 3]).unwrap();
        assert_eq!(arrange(&first, &[3, 2, 1]).unwrap(), first);
        let second = arrange(&first, &[4, 3, 1]).unwrap();
        let expected = [(1, Duty::Serving), (2, Duty::Leaving), (3, Duty::Serving), (4, Duty::Serving)];
        assert_eq!(seated(&second), expected.map(|(number, duty)| (host(number), duty)));
        assert_eq!(second.leaving().collect::<Vec<_>>(), [(listen(), 1)]);
        assert!(second.enrolments[&host(2)].generation > first.enrolments[&host(2)].generation);
    }

    #[test]
    fn a_leaving_replica_holds_its_seat_until_it_is_vacated() {
        let mut full = arrange(&Seats::default(), &[1, 2, 3, 4, 5, 6, 7, 8]).unwrap();
        let replaced = [9, 2, 3, 4, 5, 6, 7, 8];
        assert_eq!(
            arrange(&full, &replaced),
            Err(SeatError::Seats { service: "web".into(), address: host(9) })
        );
        full.vacate(listen(), 0);
        assert!(!full.enrolments.contains_key(&host(1)));
        assert_eq!(seated(&arrange(&full, &replaced).unwrap())[0], (host(9), Duty::Serving));
    }

    #[test]
    fn a_service_that_a_release_without_comparing_left_gets_its_replicas_a_new_list() {
        let mut released = arrange(&Seats::default(), &[1]).unwrap();
        released.services.get_mut(&listen()).unwrap().compare = Compare::None;
        let upgraded = arrange(&released, &[1]).unwrap();
        assert_eq!(upgraded.services[&listen()].compare, Compare::Bytes);
        assert_eq!(upgraded.enrolments[&host(1)].generation, released.enrolments[&host(1)].generation + 1);
    }

    #[test]
    fn a_removed_service_goes_with_its_last_seat() {
        let mut seats = arrange(&Seats::default(), &[1]).unwrap().arranged(&[], || 7).unwrap();
        assert_eq!(seated(&seats), [(host(1), Duty::Leaving)]);
        seats.vacate(listen(), 0);
        assert_eq!(seats, Seats::default());
    }
}
