//! The `[replica]` table.

use std::net::IpAddr;

use holdline_datapath::{is_host_address, is_interface_name};
use holdline_node::Problem;
use holdline_router::heartbeat;
use serde::Deserialize;

/// With [`holdline_router::gateway::MAX_SERVICES`], this bounds a replica's services.
const MAX_GATEWAYS: usize = 4;

/// The `[replica]` table.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The interface on the gateways' back segment.
    pub interface: String,
    /// Each gateway's own address on that segment.
    pub gateways: Vec<IpAddr>,
    /// The address that the gateways list this replica by, if it is not the one that the kernel would pick.
    pub address: Option<IpAddr>,
    /// The gateways' heartbeat port.
    #[serde(default = "default_port")]
    pub port: u16,
    /// The size of the connection table.
    #[serde(default = "default_connections")]
    pub max_connections: u32,
}

fn default_port() -> u16 {
    heartbeat::DEFAULT_PORT
}

fn default_connections() -> u32 {
    100_000
}

impl Config {
    /// Everything that is wrong with the table.
    pub fn validate(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        let mut report =
            |key: &str, message: String, fix: &str| problems.push(Problem::new(key, message, fix));
        if !is_interface_name(&self.interface) {
            report(
                "interface",
                format!("{:?} is not an interface name", self.interface),
                "use a name from `ip link`",
            );
        }
        if !(1..=MAX_GATEWAYS).contains(&self.gateways.len()) {
            report(
                "gateways",
                format!("lists {} gateways", self.gateways.len()),
                &format!("list 1 to {MAX_GATEWAYS}"),
            );
        }
        for (index, &gateway) in self.gateways.iter().enumerate() {
            let key = format!("gateways[{index}]");
            if !is_host_address(gateway) {
                report(
                    &key,
                    format!("{gateway} cannot be a gateway"),
                    "write its own address on the back segment",
                );
            } else if self.gateways[..index].contains(&gateway) {
                report(&key, format!("{gateway} is listed twice"), "remove one");
            } else if self.address.is_some_and(|address| address.is_ipv4() != gateway.is_ipv4()) {
                report(
                    &key,
                    format!("{gateway} is not of the family of `address`"),
                    "use IPv4 for both, or IPv6",
                );
            }
        }
        if let Some(address) = self.address.filter(|&address| !is_host_address(address)) {
            report(
                "address",
                format!("{address} cannot be a replica"),
                "write its own address on the back segment",
            );
        }
        if self.port == 0 {
            report("port", "0 is out of range".into(), "set it to the gateways' `port`");
        }
        if !(1..=10_000_000).contains(&self.max_connections) {
            report(
                "max_connections",
                format!("{} is out of range", self.max_connections),
                "set it to between 1 and 10000000",
            );
        }
        problems
    }

    /// Problems with keys that differ in `new` and that only a restart can change.
    pub(crate) fn fixed_keys_changed(&self, new: &Self) -> Vec<Problem> {
        let fix = "drain this replica, stop the daemon, run `holdline undo`, and start it again";
        [
            ("interface", self.interface != new.interface),
            ("max_connections", self.max_connections != new.max_connections),
        ]
        .into_iter()
        .filter(|&(_, changed)| changed)
        .map(|(key, _)| Problem::new(key, "cannot change in a reload", fix))
        .collect()
    }
}
