//! The `[gateway]` table.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use holdline_datapath::gateway::HookChoice;
use holdline_datapath::is_host_address;
use holdline_node::Problem;
use holdline_router::gateway::{MAX_PEERS, MAX_SERVICES};
use holdline_router::{MAX_MEMBERS, heartbeat};
use serde::{Deserialize, Serialize};

use crate::{PoolConfig, pools};

/// The `[gateway]` table.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The interface that faces clients.
    pub front: String,
    /// The interface on the replicas' segment.
    pub back: String,
    /// The 802.1Q identifier of clients' frames on `front`, if they are tagged.
    pub front_vlan: Option<u16>,
    /// The same for `back`.
    pub back_vlan: Option<u16>,
    /// Where in the kernel the programs run.
    #[serde(default)]
    pub hook: HookChoice,
    /// The UDP port on `back` for heartbeats.
    #[serde(default = "default_port")]
    pub port: u16,
    /// The size of the connection table.
    #[serde(default = "number::<100_000>")]
    pub max_connections: u32,
    /// How often replicas send a heartbeat.
    #[serde(default = "number::<10>")]
    pub heartbeat_ms: u32,
    /// The silence that costs a replica the lead.
    #[serde(default = "number::<30>")]
    pub suspect_ms: u32,
    /// The silence that costs a replica its connections.
    #[serde(default = "number::<150>")]
    pub evict_ms: u32,
    /// How long a live replica may hold a connection back.
    #[serde(default = "number::<2000>")]
    pub stall_ms: u32,
    /// How far a follower's output may trail the client before the lead is slowed.
    #[serde(default = "number::<{ 8 << 20 }>")]
    pub max_lag_bytes: u32,
    /// The replicated services.
    #[serde(default, rename = "service")]
    pub services: Vec<ServiceConfig>,
    /// The pools for fast re-route.
    #[serde(default, rename = "pool")]
    pub pools: Vec<PoolConfig>,
}

fn number<const N: u32>() -> u32 {
    N
}

fn default_port() -> u16 {
    heartbeat::DEFAULT_PORT
}

/// The `output` key.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum OutputMode {
    /// One replica's bytes go to the client.
    #[default]
    Lead,
    /// All replicas send everything, and the first copy goes to the client.
    Race,
}

/// The `compare` key.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum CompareMode {
    /// A replica takes over only if its output has equalled all that the client may have.
    #[default]
    Bytes,
    /// Any replica takes over, so replies that differ are spliced.
    None,
}

/// One `[[gateway.service]]` table.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields)]
pub struct ServiceConfig {
    /// What commands and listings call it.
    pub name: String,
    /// The address and port that clients connect to.
    pub listen: SocketAddr,
    /// The replicas' own addresses on the back segment. The first that is up leads new connections.
    pub replicas: Vec<IpAddr>,
    /// Whose bytes go to the client.
    #[serde(default)]
    pub output: OutputMode,
    /// What is compared before another replica takes over.
    #[serde(default)]
    pub compare: CompareMode,
}

impl Config {
    /// Everything that is wrong with the table.
    pub fn validate(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        for (key, name) in [("front", &self.front), ("back", &self.back)] {
            if !holdline_datapath::is_interface_name(name) {
                problems.push(Problem::new(
                    key,
                    format!("{name:?} is not an interface name"),
                    "use a name from `ip link`",
                ));
            }
        }
        if self.front == self.back {
            let fix = "use two interfaces or two VLAN devices, so that no client can pose as a replica";
            problems.push(Problem::new("back", "is the same interface as `front`", fix));
        }
        self.check_numbers(&mut problems);
        self.check_services(&mut problems);
        pools::config::check(self, &mut problems);
        problems
    }

    fn check_numbers(&self, problems: &mut Vec<Problem>) {
        let mut check = |key: &str, value: u32, range: RangeInclusive<u32>, why: &str| {
            if !range.contains(&value) {
                let fix = format!("set it to between {} and {}{why}", range.start(), range.end());
                problems.push(Problem::new(key, format!("{value} is out of range"), fix));
            }
        };
        check("front_vlan", self.front_vlan.map_or(1, u32::from), 1..=4094, ", or remove it");
        check("back_vlan", self.back_vlan.map_or(1, u32::from), 1..=4094, ", or remove it");
        check("port", self.port.into(), 1..=65_535, "");
        check("max_connections", self.max_connections, 1..=10_000_000, "");
        check("heartbeat_ms", self.heartbeat_ms, 1..=1000, "");
        let heartbeat_ms = self.heartbeat_ms.clamp(1, 1000);
        check("suspect_ms", self.suspect_ms, 2 * heartbeat_ms..=10_000, ", at least twice heartbeat_ms");
        // A pause of the gateway's own counts as up to two beats, on top of the one that is due.
        let shortest = self.suspect_ms.clamp(4 * heartbeat_ms, 10_000);
        check(
            "evict_ms",
            self.evict_ms,
            shortest..=30_000,
            ", at least suspect_ms and four times heartbeat_ms",
        );
        check("stall_ms", self.stall_ms, self.evict_ms.clamp(500, 30_000)..=60_000, ", at least evict_ms");
        check("max_lag_bytes", self.max_lag_bytes, 1 << 16..=1 << 28, "");
    }

    fn check_services(&self, problems: &mut Vec<Problem>) {
        if self.services.len() > MAX_SERVICES {
            let message = format!("there are {} services", self.services.len());
            problems.push(Problem::new(
                "service",
                message,
                format!("keep at most {MAX_SERVICES} on one gateway"),
            ));
        }
        let hosts: BTreeSet<_> = self.services.iter().flat_map(|service| &service.replicas).collect();
        if hosts.len() > MAX_PEERS {
            let message = format!("the services have {} different replicas", hosts.len());
            problems.push(Problem::new(
                "service",
                message,
                format!("keep at most {MAX_PEERS} on one gateway"),
            ));
        }
        for (index, service) in self.services.iter().enumerate() {
            let mut report = |key: &str, message: String, fix: &str| {
                problems.push(Problem::new(format!("service[{index}].{key}"), message, fix));
            };
            let (earlier, listen) = (&self.services[..index], service.listen);
            if service.name.is_empty() || service.name.len() > 64 || service.name.contains(char::is_control) {
                report(
                    "name",
                    format!("{:?} is not a name", service.name),
                    "use 1 to 64 printable characters",
                );
            } else if earlier.iter().any(|other| other.name == service.name) {
                report(
                    "name",
                    format!("another service is called {:?}", service.name),
                    "give each its own name",
                );
            }
            if !is_host_address(listen.ip()) || listen.port() == 0 {
                let fix = "write the one address and port that clients connect to, such as \"192.0.2.10:80\"";
                report("listen", format!("clients cannot connect to {listen}"), fix);
            } else if let Some(other) = earlier.iter().find(|other| other.listen == listen) {
                report(
                    "listen",
                    format!("the service {:?} has {listen} too", other.name),
                    "change the address or the port",
                );
            } else if hosts.contains(&listen.ip()) {
                report(
                    "listen",
                    format!("{} is a replica's own address", listen.ip()),
                    "use an address that no host has",
                );
            }
            if !(1..=MAX_MEMBERS).contains(&service.replicas.len()) {
                let message = format!("lists {} replicas", service.replicas.len());
                report("replicas", message, &format!("list 1 to {MAX_MEMBERS}"));
            }
            for (position, &replica) in service.replicas.iter().enumerate() {
                let key = format!("replicas[{position}]");
                if !is_host_address(replica) {
                    report(
                        &key,
                        format!("{replica} cannot be a replica"),
                        "write its own address on the back segment",
                    );
                } else if service.replicas[..position].contains(&replica) {
                    report(&key, format!("{replica} is listed twice"), "remove one");
                }
            }
        }
    }

    /// Problems with keys that differ in `new` and that only a restart can change.
    pub(crate) fn fixed_keys_changed(&self, new: &Self) -> Vec<Problem> {
        let changed = [
            ("front", self.front != new.front),
            ("back", self.back != new.back),
            ("hook", self.hook != new.hook),
            ("port", self.port != new.port),
            ("max_connections", self.max_connections != new.max_connections),
        ];
        let fix = "restart the daemon instead; connections carry on meanwhile";
        changed
            .into_iter()
            .filter(|&(_, is)| is)
            .map(|(key, _)| Problem::new(key, "cannot change in a reload", fix))
            .collect()
    }
}
