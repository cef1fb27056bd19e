//! `holdline flow`, `holdline replica`, and the gateway's part of `holdline status`.

use std::fmt::Display;
use std::io::{Write, stdout};
use std::net::IpAddr;

use clap::{Args, Subcommand};
use holdline_node::control::Client;
use holdline_node::{RoleError, table};
use serde::Serialize;
use serde_json::{Value, json};

use crate::changes::{Request, Verb};
pub use crate::pools::cli::RouteCommand;
use crate::pools::cli::member_table;
use crate::report::{Departure, FlowList, ServiceStatus, Status};

/// The verbs of `holdline flow`.
#[derive(Debug, Subcommand)]
pub enum FlowCommand {
    /// List the established connections, with their members and what they can survive
    List {
        /// Only this service's
        #[arg(long, value_name = "NAME")]
        service: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

/// The verbs of `holdline replica`.
#[derive(Debug, Subcommand)]
pub enum ReplicaCommand {
    /// List the replicas of each service
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Give new connections to a replica, whether it is new or drained
    Add(Target),
    /// Give a replica no new connections, and leave it in those that it has
    Drain(Target),
    /// Take a replica out of every connection that another can carry, and then out of the service
    Remove(Target),
}

/// The replica that a command is about.
#[derive(Args, Debug)]
pub struct Target {
    /// The replica's own address
    address: IpAddr,
    /// The service [default: each one that has the replica, or the only one]
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
}

impl FlowCommand {
    /// Carries out the command, and prints its result.
    pub async fn run(self, client: &Client) -> Result<(), RoleError> {
        let Self::List { service, json } = self;
        let list: FlowList = client.call_as("flow.list", json!({ "service": service })).await?;
        let text = if json { format!("{:#}\n", json!(list)) } else { flow_table(&list) };
        Ok(stdout().write_all(text.as_bytes())?)
    }
}

impl ReplicaCommand {
    /// Carries out the command, and prints its result.
    pub async fn run(self, client: &Client) -> Result<(), RoleError> {
        let text = match self {
            Self::List { json } => {
                let Status { services, .. } = client.call_as("replica.list", Value::Null).await?;
                if json {
                    format!("{:#}\n", json!({ "services": services }))
                } else {
                    replica_table(&services)
                }
            }
            Self::Add(target) => target.change(client, Verb::Add, "takes new connections for").await?,
            Self::Drain(target) => target.change(client, Verb::Drain, "takes no new connections for").await?,
            Self::Remove(target) => target.change(client, Verb::Remove, "is leaving").await?,
        };
        Ok(stdout().write_all(text.as_bytes())?)
    }
}

impl Target {
    async fn change(self, client: &Client, verb: Verb, outcome: &str) -> Result<String, RoleError> {
        let request = Request { verb, address: self.address, service: self.service };
        let services: Vec<String> = client.call_as("replica.change", json!(request)).await?;
        Ok(format!("{} {outcome} {}\n", self.address, services.join(", ")))
    }
}

/// The word that JSON has for a value.
pub(crate) fn word(value: impl Serialize) -> String {
    json!(value).as_str().unwrap_or_default().to_owned()
}

pub(crate) fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

fn list_or_dash(items: impl Iterator<Item = String>) -> String {
    let items: Vec<_> = items.collect();
    if items.is_empty() { "-".into() } else { items.join(", ") }
}

fn departure_text(departure: &Departure) -> String {
    let reason = departure.reason.trim_start_matches("evicted_");
    let text = format!("{} {reason}", or_dash(departure.replica));
    match departure.offset {
        Some(offset) => format!("{text} at or after byte {offset}"),
        None => text,
    }
}

fn flow_table(list: &FlowList) -> String {
    let rows = list.flows.iter().map(|flow| {
        let members: Vec<_> = flow.members.iter().map(IpAddr::to_string).collect();
        [
            flow.service.clone(),
            flow.client.to_string(),
            flow.state.clone(),
            or_dash(flow.lead),
            members.join(","),
            format!("{} B", flow.lag_bytes),
            format!("{:.1} s", f64::from(flow.idle_ms) / 1000.0),
            or_dash(flow.survives),
            or_dash(flow.coverage.map(word)),
            list_or_dash(flow.departures.iter().map(departure_text)),
        ]
    });
    let headings =
        ["SERVICE", "CLIENT", "STATE", "LEAD", "MEMBERS", "LAG", "IDLE", "SURVIVES", "COMPARED", "LOST"];
    let text = table::render(&headings, rows);
    if list.omitted == 0 {
        text
    } else {
        format!("{text}and {} more; narrow the list with --service\n", list.omitted)
    }
}

fn replica_table(services: &[ServiceStatus]) -> String {
    let rows = services.iter().flat_map(|service| {
        service.replicas.iter().map(|replica| {
            [
                service.name.clone(),
                service.listen.to_string(),
                word(service.output),
                replica.address.to_string(),
                word(replica.state),
                or_dash(replica.heartbeat_age_ms.map(|age| format!("{age} ms ago"))),
                replica.connections.to_string(),
                replica.evictions.to_string(),
                or_dash(replica.mac.as_ref()),
                or_dash(replica.divergences),
                replica.differences.to_string(),
            ]
        })
    });
    let headings = [
        "SERVICE",
        "LISTEN",
        "OUTPUT",
        "REPLICA",
        "STATE",
        "HEARTBEAT",
        "CONNECTIONS",
        "EVICTIONS",
        "MAC",
        "DIVERGENCES",
        "DIFFERENCES",
    ];
    table::render(&headings, rows)
}

fn protection_table(services: &[ServiceStatus]) -> String {
    let mut rows = Vec::new();
    for service in services {
        let protection = &service.protection;
        let coverage = protection.coverage;
        let survives = protection.survives.iter().rev().map(|(failures, &count)| (failures, count));
        let departures = protection.departures.iter();
        rows.push([
            service.name.clone(),
            word(service.compare),
            counts_text(survives),
            counts_text([("whole", coverage.whole), ("partial", coverage.partial), ("none", coverage.none)]),
            counts_text(departures.map(|(reason, &count)| (reason.trim_start_matches("evicted_"), count))),
        ]);
    }
    table::render(&["SERVICE", "COMPARE", "SURVIVES: CONNECTIONS", "COMPARED", "LOST MEMBERS"], rows)
}

/// Leaves out the zeros.
fn counts_text(counts: impl IntoIterator<Item = (impl Display, u64)>) -> String {
    let counts = counts.into_iter().filter(|(_, count)| *count != 0);
    list_or_dash(counts.map(|(name, count)| format!("{name}: {count}")))
}

fn difference_lines(services: &[ServiceStatus]) -> String {
    let mut text = String::new();
    for service in services {
        for replica in &service.replicas {
            let Some(last) = &replica.last_difference else { continue };
            text += &format!(
                "{}: {} last differed {} s ago, at or after byte {} of its output to {}\n",
                service.name.escape_debug(),
                replica.address,
                last.age_ms / 1000,
                last.offset,
                last.client
            );
        }
    }
    text
}

fn service_text(services: &[ServiceStatus]) -> String {
    if services.is_empty() {
        return String::new();
    }
    [replica_table(services), protection_table(services), difference_lines(services)].concat()
}

/// The gateway's part of `holdline status`, from all of `status --json`.
pub fn status_text(status: &Value) -> String {
    let Ok(Status { gateway, services, pools }) = serde_json::from_value(status.clone()) else {
        return format!("gateway: {}\n", status["gateway"]["error"].as_str().unwrap_or("no status"));
    };
    format!(
        "gateway: {} on {} (front) and {} (back), {} of {} connections\n{}{}{}",
        gateway.hook,
        gateway.front,
        gateway.back,
        gateway.connections,
        gateway.max_connections,
        service_text(&services),
        member_table(&pools),
        holdline_datapath::Counters::summary(&gateway.counters),
    )
}
