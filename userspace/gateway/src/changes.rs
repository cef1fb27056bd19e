//! What `holdline replica` has changed, on top of the config file.
//!
//! Changes are saved, so that a restart does not undo them. One is forgotten once the file agrees with it.

use std::net::{IpAddr, SocketAddr};

use holdline_router::gateway::Duty;
use serde::{Deserialize, Serialize};

use crate::{CompareMode, OutputMode, ServiceConfig};

/// The file's name under `data_dir`, and its format.
pub const FILE: (&str, u32) = ("gateway-replicas.json", 1);

/// What the operator wants of a replica.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verb {
    Add,
    Drain,
    Remove,
}

/// The arguments of the `replica.change` control verb.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Request {
    pub verb: Verb,
    pub address: IpAddr,
    /// With none: every service that lists the replica, or else the only service.
    pub service: Option<String>,
}

/// Why a `replica` command was refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChangeError {
    #[error("there is no service {0:?}; `holdline status` lists them")]
    NoService(String),
    #[error("{0} is not a replica of that service; `holdline replica list` lists them")]
    NoReplica(IpAddr),
    #[error("{0} is not a replica yet; name its service with --service")]
    WhichService(IpAddr),
    #[error("{0} cannot be a replica; give its own address on the back segment")]
    BadAddress(IpAddr),
    #[error("{address} is the last replica of {service:?} that takes connections; add another first")]
    Last { address: IpAddr, service: String },
}

/// A service as it should be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wanted {
    pub name: String,
    pub listen: SocketAddr,
    pub output: OutputMode,
    pub compare: CompareMode,
    pub replicas: Vec<(IpAddr, Duty)>,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
struct Change {
    service: String,
    address: IpAddr,
    verb: Verb,
    /// The file did not list the replica when this was last checked.
    unlisted: bool,
}

/// At most one change for each replica of each service.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub struct Changes {
    changes: Vec<Change>,
}

impl Changes {
    /// Forgets the changes that the file has caught up with or overtaken.
    pub fn prune(&mut self, services: &[ServiceConfig]) {
        self.changes.retain_mut(|change| {
            let Some(service) = services.iter().find(|service| service.name == change.service) else {
                return false;
            };
            let is_listed = service.replicas.contains(&change.address);
            change.unlisted &= !is_listed;
            match change.verb {
                Verb::Add => change.unlisted,
                Verb::Drain => change.unlisted || is_listed,
                Verb::Remove => is_listed,
            }
        });
    }

    /// The file's services, with the changes made.
    pub fn applied_to(&self, services: &[ServiceConfig]) -> Vec<Wanted> {
        let wanted = |service: &ServiceConfig| {
            let mut replicas: Vec<_> =
                service.replicas.iter().map(|&address| (address, Duty::Serving)).collect();
            for change in self.changes.iter().filter(|change| change.service == service.name) {
                replicas.retain(|&(address, _)| address != change.address);
                match change.verb {
                    Verb::Add => replicas.push((change.address, Duty::Serving)),
                    Verb::Drain => replicas.push((change.address, Duty::Draining)),
                    Verb::Remove => {}
                }
            }
            Wanted {
                name: service.name.clone(),
                listen: service.listen,
                output: service.output,
                compare: service.compare,
                replicas,
            }
        };
        services.iter().map(wanted).collect()
    }

    /// These changes with one more, and the names of the services that it touches.
    pub fn with(
        &self,
        request: &Request,
        services: &[ServiceConfig],
    ) -> Result<(Self, Vec<String>), ChangeError> {
        let &Request { verb, address, .. } = request;
        if !holdline_datapath::is_host_address(address)
            || services.iter().any(|each| each.listen.ip() == address)
        {
            return Err(ChangeError::BadAddress(address));
        }
        let mut chosen = self.applied_to(services);
        if let Some(name) = &request.service {
            chosen.retain(|service| service.name == *name);
            if chosen.is_empty() {
                return Err(ChangeError::NoService(name.clone()));
            }
        }
        if verb != Verb::Add || chosen.len() != 1 {
            chosen.retain(|service| service.replicas.iter().any(|&(each, _)| each == address));
        }
        if chosen.is_empty() {
            return Err(if verb == Verb::Add {
                ChangeError::WhichService(address)
            } else {
                ChangeError::NoReplica(address)
            });
        }
        let mut next = self.clone();
        for service in &chosen {
            let another_serves =
                service.replicas.iter().any(|&(each, duty)| each != address && duty == Duty::Serving);
            if verb != Verb::Add && !another_serves {
                return Err(ChangeError::Last { address, service: service.name.clone() });
            }
            next.changes.retain(|change| (&change.service, change.address) != (&service.name, address));
            next.changes.push(Change { service: service.name.clone(), address, verb, unlisted: true });
        }
        next.prune(services);
        Ok((next, chosen.into_iter().map(|service| service.name).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: u8) -> IpAddr {
        [10, 0, 0, number].into()
    }

    fn file(replicas: &[u8]) -> Vec<ServiceConfig> {
        let (listen, replicas) =
            ("192.0.2.1:80".parse().unwrap(), replicas.iter().copied().map(host).collect());
        vec![ServiceConfig {
            name: "web".into(),
            listen,
            replicas,
            output: OutputMode::Lead,
            compare: CompareMode::Bytes,
        }]
    }

    fn after(
        changes: &Changes,
        verb: Verb,
        number: u8,
        file: &[ServiceConfig],
    ) -> Result<Changes, ChangeError> {
        changes
            .with(&Request { verb, address: host(number), service: None }, file)
            .map(|(changes, _)| changes)
    }

    #[test]
    fn changes_lie_on_top_of_the_file_until_it_agrees() {
        let old = file(&[1, 2, 3]);
        let mut changes = Changes::default();
        for (verb, number) in [(Verb::Add, 4), (Verb::Drain, 2), (Verb::Remove, 1)] {
            changes = after(&changes, verb, number, &old).unwrap();
        }
        let expected = [(host(3), Duty::Serving), (host(4), Duty::Serving), (host(2), Duty::Draining)];
        assert_eq!(changes.applied_to(&old)[0].replicas, expected);

        changes.prune(&file(&[3, 4]));
        assert_eq!(changes, Changes::default());
    }

    #[test]
    fn add_undoes_a_drain() {
        let file = file(&[1, 2]);
        let drained = after(&Changes::default(), Verb::Drain, 1, &file).unwrap();
        assert_eq!(after(&drained, Verb::Add, 1, &file), Ok(Changes::default()));
    }

    #[test]
    fn the_last_serving_replica_and_strangers_are_refused() {
        let file = file(&[1, 2]);
        let drained = after(&Changes::default(), Verb::Drain, 1, &file).unwrap();
        let last = ChangeError::Last { address: host(2), service: "web".into() };
        assert_eq!(after(&drained, Verb::Remove, 2, &file), Err(last));
        assert_eq!(after(&drained, Verb::Drain, 9, &file), Err(ChangeError::NoReplica(host(9))));
    }
}
