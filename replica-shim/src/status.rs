//! The replica's part of `holdline status`.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use holdline_datapath::Counters;
use holdline_node::table;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::shims::ShimStatus;

/// What `status --json` has under `replica`.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Status {
    /// The interface that faces the gateways.
    pub interface: String,
    /// The addresses that this host serves.
    pub services: Vec<SocketAddr>,
    /// Its gateways.
    pub gateways: Vec<GatewayStatus>,
    /// Established connections.
    pub connections: u64,
    /// The size of the table.
    pub max_connections: u32,
    /// Counts by reason, under `passed`, `handled`, `dropped` and `events`.
    pub counters: BTreeMap<String, BTreeMap<String, u64>>,
    /// The servers that `holdline exec` runs.
    #[serde(default)]
    pub shims: Vec<ShimStatus>,
    /// Whether each service has a server.
    #[serde(default)]
    pub servers: Vec<ServerStatus>,
    /// The state of its interface, by name: `up`, `no-carrier`, `down` or `missing`.
    #[serde(default)]
    pub interfaces: BTreeMap<String, String>,
}

/// The server of one service.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct ServerStatus {
    /// The service's address.
    pub service: SocketAddr,
    /// Whether there is one.
    pub state: ServerState,
}

/// Whether a service has a server on this host.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ServerState {
    /// A socket listens for it.
    Listening,
    /// A NAT rule hands it on, as to a container.
    Forwarded,
    /// Neither is so.
    NoServer,
    /// The kernel does not list its sockets. Gateways are told that there is a server.
    Unknown,
}

/// One gateway, as the replica sees it.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct GatewayStatus {
    /// Its address.
    pub address: IpAddr,
    /// `up`; `silent` if it is down, lists no such replica or has another secret.
    pub state: String,
}

/// The replica's part of `holdline status`, from all of `status --json`.
pub fn text(status: &Value) -> String {
    let Ok(replica) = Status::deserialize(&status["replica"]) else {
        return format!("replica: {}\n", status["replica"]["error"].as_str().unwrap_or("no status"));
    };
    let services: Vec<_> = replica.services.iter().map(SocketAddr::to_string).collect();
    let rows = replica.gateways.iter().map(|gateway| [gateway.address.to_string(), gateway.state.clone()]);
    let hint = if replica.gateways.iter().all(|gateway| gateway.state != "up") {
        "no gateway answers: check that one is running, lists this host's address, and has the same secret\n"
    } else {
        ""
    };
    let shims = replica.shims.iter().map(|shim| {
        let members: Vec<_> = shim.members.iter().map(IpAddr::to_string).collect();
        let (connections, divergences) = (shim.connections.to_string(), shim.divergences.to_string());
        [shim.server.clone(), shim.state.clone(), connections, divergences, members.join(" ")]
    });
    let shims = if replica.shims.is_empty() {
        String::new()
    } else {
        table::render(&["SERVER", "STATE", "CONNECTIONS", "DIVERGENCES", "MEMBERS"], shims)
    };
    let servers = replica.servers.iter().map(|server| {
        [server.service.to_string(), json!(server.state).as_str().unwrap_or_default().to_owned()]
    });
    let servers = if replica.servers.is_empty() {
        String::new()
    } else {
        table::render(&["SERVICE", "STATE"], servers)
    };
    format!(
        "replica: on {}, serving {}, {} of {} connections\n{}{hint}{servers}{shims}{}",
        replica.interface,
        if services.is_empty() { "nothing".into() } else { services.join(", ") },
        replica.connections,
        replica.max_connections,
        table::render(&["GATEWAY", "STATE"], rows),
        Counters::summary(&replica.counters),
    )
}
