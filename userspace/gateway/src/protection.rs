//! What each connection can still survive, and why it has lost members.

use std::collections::BTreeMap;
use std::net::IpAddr;

use holdline_router::gateway::{self, Flow, Phase};
use holdline_router::{MAX_MEMBERS, Reason, Set};
use serde::{Deserialize, Serialize};

/// A member whose host is down. It is evicted only once the connection has a packet.
const HOST_DOWN: &str = "host_down";
/// A listed replica that this gateway has never had in the connection.
const ABSENT: &str = "absent";

/// How much of a connection's output is compared.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Coverage {
    /// All of it.
    Whole,
    /// All since an upgrade or a reload.
    Partial,
    /// Some member could take over with nothing compared.
    None,
}

/// The connections of one service, by how well they are protected.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(default)]
pub struct Protection {
    /// Connections, by how many more failures they can survive.
    pub survives: BTreeMap<u32, u64>,
    /// Connections, by how much of their output is compared.
    pub coverage: CoverageCounts,
    /// The members that the connections have lost, by the name of the eviction's counter.
    pub departures: BTreeMap<String, u64>,
    /// Connections that can survive no failure although the service lists more replicas, and are not closing.
    pub on_last_member: u64,
    /// How many of those lack a replica for each reason: an eviction's counter, `host_down` or `absent`.
    pub last_member_causes: BTreeMap<String, u64>,
    /// Connections that a failure could splice although the service compares, and that are not closing.
    pub uncompared: u64,
}

/// Connections, by their [`Coverage`].
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(default)]
pub struct CoverageCounts {
    /// Compared from the first byte.
    pub whole: u64,
    /// Compared since an upgrade or a reload.
    pub partial: u64,
    /// Not compared.
    pub none: u64,
}

/// A member that a connection has lost.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Departure {
    /// Its address, unless it has since left the service.
    pub replica: Option<IpAddr>,
    /// The name of the eviction's counter.
    pub reason: String,
    /// How many bytes of its output were known to equal the client's stream, if the connection is compared.
    pub offset: Option<u64>,
}

/// The replicas of one service. Each set holds seats.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Roster {
    pub addresses: [Option<IpAddr>; MAX_MEMBERS],
    /// In the service, and not being removed.
    pub listed: Set,
    /// Its host has a recent heartbeat.
    pub live: Set,
    pub compares: bool,
}

/// One connection, by seats where the router has slots.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Standing {
    members: Set,
    /// Why each seat's replica was evicted, and how far it was known to be equal.
    departures: [Option<(Reason, u64)>; MAX_MEMBERS],
    /// Neither closing nor still being learned.
    is_steady: bool,
    pub coverage: Coverage,
}

impl Standing {
    pub fn of(flow: &Flow, roster: &Roster) -> Self {
        let mut members = Set::NONE;
        let mut departures = [None; MAX_MEMBERS];
        for slot in 0..MAX_MEMBERS as u8 {
            let seat = flow.seating().seat(slot);
            if flow.members().has(slot) {
                members.put(seat, true);
            } else if let Some(reason) = flow.departure(slot) {
                departures[usize::from(seat)] = Some((reason, flow.equal_bytes(slot)));
            }
        }
        let coverage = match flow.coverage() {
            // An idle connection has yet to notice that comparing was turned off.
            _ if !roster.compares => Coverage::None,
            gateway::Coverage::Whole => Coverage::Whole,
            gateway::Coverage::Partial => Coverage::Partial,
            gateway::Coverage::None => Coverage::None,
        };
        let is_steady = flow.phase() == Phase::Established && !flow.is_closing();
        Self { members, departures, is_steady, coverage }
    }

    /// How many more failures the connection can survive.
    pub fn survives(&self, roster: &Roster) -> u32 {
        (self.members & roster.live).len().saturating_sub(1)
    }

    pub fn departures(&self, roster: &Roster) -> Vec<Departure> {
        let mut all = Vec::new();
        for (seat, departure) in (0..).zip(self.departures) {
            let Some((reason, offset)) = departure else { continue };
            // The seat of a removed replica may have gone to another.
            let is_reseated = reason == Reason::EvictedRemoved && roster.listed.has(seat);
            all.push(Departure {
                replica: roster.addresses[usize::from(seat)].filter(|_| !is_reseated),
                reason: reason.name().to_owned(),
                offset: (self.coverage != Coverage::None).then_some(offset),
            });
        }
        all
    }

    /// Why the replica in `seat` could not carry the connection on, if it could not.
    fn lack(&self, seat: u8, roster: &Roster) -> Option<&'static str> {
        if self.members.has(seat) {
            return (!roster.live.has(seat)).then_some(HOST_DOWN);
        }
        match self.departures[usize::from(seat)] {
            Some((reason, _)) => Some(reason.name()),
            None => roster.listed.has(seat).then_some(ABSENT),
        }
    }
}

impl Protection {
    /// No connections. The zeros are spelt out, so that each has a metric before it first rises.
    pub(crate) fn new(roster: &Roster) -> Self {
        let mut protection = Self::default();
        for failures in 0..roster.listed.len().max(1) {
            protection.survives.insert(failures, 0);
        }
        for reason in Reason::ALL.iter().filter(|reason| reason.name().starts_with("evicted_")) {
            protection.departures.insert(reason.name().to_owned(), 0);
        }
        protection
    }

    pub(crate) fn add(&mut self, standing: &Standing, roster: &Roster) {
        let survives = standing.survives(roster);
        *self.survives.entry(survives).or_default() += 1;
        match standing.coverage {
            Coverage::Whole => self.coverage.whole += 1,
            Coverage::Partial => self.coverage.partial += 1,
            Coverage::None => self.coverage.none += 1,
        }
        for (reason, _) in standing.departures.iter().flatten() {
            count(&mut self.departures, reason.name());
        }
        if !standing.is_steady {
            return;
        }
        if roster.compares && standing.coverage == Coverage::None && standing.members.len() > 1 {
            self.uncompared += 1;
        }
        if survives == 0 && roster.listed.len() > 1 {
            self.add_on_last_member(standing, roster);
        }
    }

    fn add_on_last_member(&mut self, standing: &Standing, roster: &Roster) {
        self.on_last_member += 1;
        let causes: [_; MAX_MEMBERS] = std::array::from_fn(|seat| standing.lack(seat as u8, roster));
        for (seat, cause) in causes.iter().enumerate() {
            if let Some(name) = cause
                && !causes[..seat].contains(cause)
            {
                count(&mut self.last_member_causes, name);
            }
        }
    }
}

/// Allocates only for a new name, since it runs for every connection.
fn count(counts: &mut BTreeMap<String, u64>, name: &str) {
    if let Some(count) = counts.get_mut(name) {
        *count += 1;
    } else {
        counts.insert(name.to_owned(), 1);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn roster(listed: u8, live: u8) -> Roster {
        let addresses = std::array::from_fn(|seat| (seat < 3).then(|| [10, 0, 0, seat as u8].into()));
        Roster { addresses, listed: Set(listed), live: Set(live), compares: true }
    }

    fn standing(members: u8, lost: &[(usize, Reason)]) -> Standing {
        let mut departures = [None; MAX_MEMBERS];
        for &(seat, reason) in lost {
            departures[seat] = Some((reason, 700));
        }
        Standing { members: Set(members), departures, is_steady: true, coverage: Coverage::Whole }
    }

    fn tally(roster: &Roster, standings: &[Standing]) -> Protection {
        let mut protection = Protection::new(roster);
        for standing in standings {
            protection.add(standing, roster);
        }
        protection
    }

    #[test]
    fn only_members_on_live_hosts_count() {
        let survives = |live| standing(0b111, &[]).survives(&roster(0b111, live));
        assert_eq!([0b111, 0b101, 0b100, 0].map(survives), [2, 1, 0, 0]);
    }

    #[test]
    fn a_connection_on_its_last_member_counts_once_for_each_cause() {
        let differed = standing(0b001, &[(1, Reason::EvictedDiffered), (2, Reason::EvictedDiffered)]);
        let closing = Standing { is_steady: false, ..differed };
        let all = [differed, closing, standing(0b101, &[]), standing(0b111, &[])];
        let protection = tally(&roster(0b111, 0b011), &all);
        assert_eq!(json!(protection.survives), json!({ "0": 3, "1": 1, "2": 0 }));
        assert_eq!(protection.departures["evicted_differed"], 4);
        assert_eq!(protection.on_last_member, 2);
        let causes = json!({ "absent": 1, "evicted_differed": 1, "host_down": 1 });
        assert_eq!(json!(protection.last_member_causes), causes);
        assert_eq!(serde_json::from_value::<Protection>(json!(protection)).unwrap(), protection);
    }

    #[test]
    fn a_service_of_one_replica_has_nothing_to_lose() {
        let removed = standing(0b001, &[(1, Reason::EvictedRemoved)]);
        assert_eq!(tally(&roster(0b001, 0b011), &[removed]).on_last_member, 0);
    }

    #[test]
    fn only_a_connection_that_could_be_spliced_against_the_config_is_uncompared() {
        let with = |members, coverage| Standing { coverage, ..standing(members, &[]) };
        let all = [with(0b11, Coverage::None), with(0b01, Coverage::None), with(0b11, Coverage::Partial)];
        let protection = tally(&roster(0b11, 0b11), &all);
        assert_eq!(protection.coverage, CoverageCounts { whole: 0, partial: 1, none: 2 });
        assert_eq!(protection.uncompared, 1);
        assert_eq!(tally(&Roster { compares: false, ..roster(0b11, 0b11) }, &all).uncompared, 0);
    }

    #[test]
    fn the_heir_to_a_seat_is_not_named_for_a_removal() {
        let lost = standing(0b001, &[(1, Reason::EvictedRemoved), (2, Reason::EvictedShort)]);
        let expected = json!([
            { "replica": null, "reason": "evicted_removed", "offset": 700 },
            { "replica": "10.0.0.2", "reason": "evicted_short", "offset": 700 },
        ]);
        assert_eq!(json!(lost.departures(&roster(0b111, 0b111))), expected);
    }
}
