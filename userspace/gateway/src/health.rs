//! What each replica's daemon last said of its servers.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use holdline_datapath::catalog::Health;

use crate::report::ReplicaState;

/// How long a report or a ticket holds. Replicas report once a second.
const LIFETIME: Duration = Duration::from_secs(5);

/// One entry for each enrolled replica that reports.
#[derive(Debug, Default)]
pub struct Reports(BTreeMap<IpAddr, Entry>);

#[derive(Debug)]
struct Entry {
    /// What the next report must quote. Each counts once, so a recording is of no use.
    ticket: u64,
    ticket_expires_at: Instant,
    health: Option<Health>,
    health_expires_at: Instant,
    /// Until then, the lack of a report means that the host was away, and not that it runs an older release.
    awaited_until: Instant,
}

impl Reports {
    /// Takes a report if it quotes the current ticket. Says whether it did, and gives the ticket for the next.
    pub fn receive(&mut self, from: IpAddr, ticket: u64, health: Health, now: Instant) -> (bool, u64) {
        let entry = self.0.entry(from).or_insert(Entry {
            ticket: 0,
            ticket_expires_at: now,
            health: None,
            health_expires_at: now,
            awaited_until: now,
        });
        let has_expired = now >= entry.ticket_expires_at;
        let is_accepted = !has_expired && ticket == entry.ticket;
        if is_accepted {
            entry.health = Some(health.bounded());
            entry.health_expires_at = now + LIFETIME;
        }
        if is_accepted || has_expired {
            entry.ticket = rand::random();
            entry.ticket_expires_at = now + LIFETIME;
        }
        (is_accepted, entry.ticket)
    }

    /// Call it once a second. `is_beating` gives nothing for a host that is no longer enrolled.
    pub fn tick(&mut self, now: Instant, is_beating: impl Fn(IpAddr) -> Option<bool>) {
        self.0.retain(|&address, entry| {
            let is_beating = is_beating(address);
            if is_beating == Some(false) && entry.health.is_some() {
                entry.awaited_until = now + LIFETIME;
            }
            is_beating.is_some()
        });
    }

    /// A replica's report, while it holds.
    pub fn current(&self, replica: IpAddr, now: Instant) -> Option<&Health> {
        self.0.get(&replica).filter(|entry| now < entry.health_expires_at)?.health.as_ref()
    }

    /// The state of a replica that beats and has set the service up.
    pub fn state(&self, replica: IpAddr, service: SocketAddr, now: Instant) -> ReplicaState {
        let is_awaited = self.0.get(&replica).is_some_and(|entry| now < entry.awaited_until);
        match self.current(replica, now) {
            Some(health) if health.served.contains(&service) => ReplicaState::Up,
            Some(health) if health.unserved.contains(&service) => ReplicaState::NoServer,
            Some(_) => ReplicaState::Joining,
            None if is_awaited => ReplicaState::Joining,
            None => ReplicaState::Up,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const REPLICA: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1));

    fn service(port: u16) -> SocketAddr {
        ([192, 0, 2, 1], port).into()
    }

    fn health() -> Health {
        Health { served: vec![service(1)], unserved: vec![service(2)], ..Health::default() }
    }

    /// Gives the ticket that was spent, and the next.
    fn report(reports: &mut Reports, now: Instant) -> (u64, u64) {
        let (is_accepted, ticket) = reports.receive(REPLICA, 0, health(), now);
        assert!(!is_accepted);
        let (is_accepted, next) = reports.receive(REPLICA, ticket, health(), now);
        assert!(is_accepted);
        (ticket, next)
    }

    #[test]
    fn a_report_holds_until_it_expires() {
        use ReplicaState::*;
        let (mut reports, now) = (Reports::default(), Instant::now());
        let states = |reports: &Reports, at| [1, 2, 3].map(|port| reports.state(REPLICA, service(port), at));
        assert_eq!(states(&reports, now), [Up; 3]);
        report(&mut reports, now);
        assert_eq!(states(&reports, now + LIFETIME / 2), [Up, NoServer, Joining]);
        assert_eq!(states(&reports, now + LIFETIME), [Up; 3]);
    }

    #[test]
    fn a_report_that_is_replayed_or_held_back_does_not_count() {
        let (mut reports, now) = (Reports::default(), Instant::now());
        let (spent, next) = report(&mut reports, now);
        assert_eq!(reports.receive(REPLICA, spent, Health::default(), now), (false, next));
        assert!(!reports.receive([10, 0, 0, 2].into(), next, health(), now).0);
        assert!(!Reports::default().receive(REPLICA, next, health(), now).0);
        assert_eq!(reports.current(REPLICA, now), Some(&health()));
        assert!(!reports.receive(REPLICA, next, health(), now + LIFETIME).0);
        assert_eq!(reports.current(REPLICA, now + LIFETIME), None);
    }

    #[test]
    fn a_host_that_returns_is_given_time_to_report_and_a_removed_one_is_forgotten() {
        let (mut reports, start) = (Reports::default(), Instant::now());
        report(&mut reports, start);
        let back_at = start + 10 * LIFETIME;
        reports.tick(back_at, |_| Some(false));
        assert_eq!(reports.state(REPLICA, service(1), back_at), ReplicaState::Joining);
        reports.tick(back_at + LIFETIME, |_| Some(true));
        assert_eq!(reports.state(REPLICA, service(1), back_at + LIFETIME), ReplicaState::Up);
        reports.tick(back_at + LIFETIME, |_| None);
        assert!(reports.0.is_empty());
    }
}
