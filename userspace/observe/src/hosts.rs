//! Trouble with hosts: their interfaces, and the servers on replicas.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::trouble::Trouble;
use crate::{plain, select};

const INTERFACES: [(&str, &str); 3] = [
    ("gateway/interfaces", "gateway"),
    ("replica/interfaces", "replica"),
    ("echo/user_plane/interfaces", "user plane"),
];

pub(crate) fn trouble(status: &Value) -> Vec<Trouble> {
    [interfaces(status), replicas(status), own_servers(status)].concat()
}

fn warning(text: String) -> Trouble {
    Trouble { is_failure: false, text }
}

fn failure(text: String) -> Trouble {
    Trouble { is_failure: true, text }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn interfaces(status: &Value) -> Vec<Trouble> {
    let mut all = Vec::new();
    for (path, role) in INTERFACES {
        for (name, state) in select(status, path).iter().filter_map(|(_, each)| each.as_object()).flatten() {
            let fault = match state.as_str() {
                Some("down") => format!("is down; run `ip link set {name} up`"),
                Some("no-carrier") => "has no carrier; check its cable and the other end".to_owned(),
                Some("missing") => "is gone; make it again, and restart holdline".to_owned(),
                _ => continue,
            };
            all.push(failure(format!("{role}: interface {name} {fault}")));
        }
    }
    all
}

/// What replicas have told a gateway.
fn replicas(status: &Value) -> Vec<Trouble> {
    let mut all = Vec::new();
    let mut diverged = BTreeSet::new();
    for service in items(&status["services"]) {
        let (name, listen) = (plain(&service["name"]), plain(&service["listen"]));
        for replica in items(&service["replicas"]) {
            let address = plain(&replica["address"]);
            if replica["state"] == "no-server" {
                all.push(warning(format!(
                    "service {}: replica {address} has no server; start one there that listens on {listen} or \
                     the wildcard address",
                    name.escape_debug()
                )));
            }
            // It is the host's, so each of its services has the same.
            if let Some(text) = replica["last_divergence"].as_str()
                && diverged.insert(address.clone())
            {
                all.push(warning(format!("replica {address}: its shim reports that {text}")));
            }
        }
    }
    all
}

/// What a replica sees for itself.
fn own_servers(status: &Value) -> Vec<Trouble> {
    let servers = items(&status["replica"]["servers"]);
    let mut all = Vec::new();
    for server in servers.iter().filter(|server| server["state"] == "no-server") {
        all.push(warning(format!(
            "replica: no server for {}; start one that listens there or on the wildcard address",
            plain(&server["service"])
        )));
    }
    if !servers.is_empty() && all.len() == servers.len() {
        all.push(failure("replica: no service has a server".to_owned()));
    }
    all
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn failures(status: Value) -> Vec<bool> {
        trouble(&status).iter().map(|each| each.is_failure).collect()
    }

    #[test]
    fn a_replica_fails_only_when_it_has_services_and_none_has_a_server() {
        let with = |states: &[&str]| {
            let servers: Vec<_> = states.iter().map(|state| json!({ "state": state })).collect();
            failures(json!({ "replica": { "servers": servers } }))
        };
        assert!(with(&[]).is_empty());
        assert!(with(&["listening", "forwarded", "unknown"]).is_empty());
        assert_eq!(with(&["listening", "no-server"]), [false]);
        assert_eq!(with(&["no-server", "no-server"]), [false, false, true]);
    }

    #[test]
    fn each_unusable_interface_is_a_failure() {
        let interfaces = json!({ "a": "up", "b": "down", "c": "no-carrier", "d": "missing" });
        assert_eq!(failures(json!({ "echo": { "user_plane": { "interfaces": interfaces } } })), [true; 3]);
    }

    #[test]
    fn a_hosts_divergence_is_listed_once() {
        let service = json!({ "replicas": [{ "address": "10.0.0.1", "last_divergence": "it differs" }] });
        assert_eq!(
            trouble(&json!({ "services": [service, service] })),
            [warning("replica 10.0.0.1: its shim reports that it differs".into())]
        );
    }
}
