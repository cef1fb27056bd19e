//! Watches this host's servers: whether each service has one, and whether those under the shim diverge.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use holdline_datapath::catalog::Health;
use holdline_datapath::replica::Maps;
use holdline_node::RoleError;
use tokio::sync::watch;

use crate::nat::Nat;
use crate::shims::Reports;
use crate::status::ServerState;
use crate::{host, listeners};

const LOOK: Duration = Duration::from_millis(200);
/// How many looks in a row may miss a listener. iperf3 closes its own between tests, and opens another.
const GRACE_LOOKS: u8 = 5;

/// What the last look found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    pub servers: BTreeMap<SocketAddr, ServerState>,
    divergences: u64,
    last_divergence: Option<String>,
}

impl Findings {
    /// What to tell a gateway that lists these services.
    pub fn health(&self, listed: &[SocketAddr]) -> Health {
        let mut health = Health {
            divergences: self.divergences,
            last_divergence: self.last_divergence.clone(),
            ..Health::default()
        };
        for service in listed {
            match self.servers.get(service) {
                Some(ServerState::NoServer) => health.unserved.push(*service),
                Some(_) => health.served.push(*service),
                None => {}
            }
        }
        health.bounded()
    }
}

/// For each service that had a listener lately, how many looks have missed it since.
#[derive(Default)]
struct Debounce(BTreeMap<SocketAddr, u8>);

impl Debounce {
    fn note(&mut self, found: &[SocketAddr]) {
        for misses in self.0.values_mut() {
            *misses += 1;
        }
        for &service in found {
            self.0.insert(service, 0);
        }
        self.0.retain(|_, misses| *misses <= GRACE_LOOKS);
    }

    fn is_listening(&self, service: SocketAddr) -> bool {
        self.0.contains_key(&service)
    }
}

#[derive(Default)]
struct Watcher {
    debounce: Debounce,
    nat: Nat,
    has_complained: bool,
}

impl Watcher {
    async fn look(&mut self, maps: &Maps) -> Result<BTreeMap<SocketAddr, ServerState>, RoleError> {
        let services = Vec::from_iter(host::services(maps)?);
        let asked = services.clone();
        match tokio::task::spawn_blocking(move || listeners::listened_for(&asked)).await? {
            Ok(found) => self.debounce.note(&found),
            Err(error) => {
                if !self.has_complained {
                    tracing::warn!(
                        "replica: cannot see whether servers listen: {error}\n  fix: modprobe tcp_diag"
                    );
                }
                self.has_complained = true;
                return Ok(services.into_iter().map(|service| (service, ServerState::Unknown)).collect());
            }
        }
        let mut servers = BTreeMap::new();
        for &service in &services {
            let state = if self.debounce.is_listening(service) {
                ServerState::Listening
            } else if self.nat.forwards(service, &services).await {
                ServerState::Forwarded
            } else {
                ServerState::NoServer
            };
            servers.insert(service, state);
        }
        Ok(servers)
    }
}

/// Keeps `findings` current, for ever.
pub async fn watch(maps: Arc<Maps>, shims: Arc<Reports>, findings: watch::Sender<Findings>) {
    let mut watcher = Watcher::default();
    loop {
        // The housekeeping reads the same map, and logs a failure to.
        if let Ok(servers) = watcher.look(&maps).await {
            let mut new = Findings { servers, ..Findings::default() };
            for shim in shims.with(None) {
                new.divergences = new.divergences.saturating_add(shim.divergences);
                new.last_divergence = shim.last_divergence.or(new.last_divergence);
            }
            if *findings.borrow() != new {
                findings.send_replace(new);
            }
        }
        tokio::time::sleep(LOOK).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn service(port: u16) -> SocketAddr {
        ([192, 0, 2, 1], port).into()
    }

    #[test]
    fn a_listener_counts_at_once_and_through_short_gaps() {
        let mut debounce = Debounce::default();
        debounce.note(&[]);
        assert!(!debounce.is_listening(service(80)));
        for _ in 0..2 {
            debounce.note(&[service(80)]);
            for _ in 0..GRACE_LOOKS {
                assert!(debounce.is_listening(service(80)));
                debounce.note(&[]);
            }
        }
        assert!(debounce.is_listening(service(80)));
        debounce.note(&[]);
        assert!(!debounce.is_listening(service(80)));
    }

    #[test]
    fn a_gateway_is_told_of_its_own_services_that_have_been_looked_at() {
        use ServerState::*;
        let states = [Listening, Forwarded, Unknown, NoServer, NoServer];
        let findings = Findings { servers: (1..).map(service).zip(states).collect(), ..Findings::default() };
        let health = findings.health(&[1, 2, 3, 4, 6].map(service));
        assert_eq!(health.served, [1, 2, 3].map(service));
        assert_eq!(health.unserved, [service(4)]);
    }
}
