//! Finds the services that a NAT rule hands to a server elsewhere, as for a container's published port.

use std::net::{IpAddr, SocketAddr};
use std::process::Stdio;
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio::io::AsyncReadExt;
use tokio::process::Command;
use tokio::time::timeout;

const MAX_RULESET_BYTES: u64 = 8 << 20;
const PATIENCE: Duration = Duration::from_secs(2);
const MIN_REST: Duration = Duration::from_secs(2);
/// The rest after a reading, as a multiple of what it took, so that a large ruleset costs little.
const REST_FACTOR: u32 = 20;

/// The last reading of the ruleset.
#[derive(Default)]
pub struct Nat {
    asked: Vec<SocketAddr>,
    forwarded: Vec<SocketAddr>,
    stale_at: Option<Instant>,
}

impl Nat {
    /// Whether a rule forwards `service`, which is one of `services`. With no `nft`, none does.
    pub async fn forwards(&mut self, service: SocketAddr, services: &[SocketAddr]) -> bool {
        let start = Instant::now();
        if self.asked != services || self.stale_at.is_none_or(|stale_at| start >= stale_at) {
            let ruleset = timeout(PATIENCE, read_ruleset()).await.ok().flatten().unwrap_or_default();
            self.asked = services.to_vec();
            self.forwarded = services.iter().copied().filter(|&each| has_rule_for(&ruleset, each)).collect();
            self.stale_at = Some(Instant::now() + MIN_REST.max(start.elapsed() * REST_FACTOR));
        }
        self.forwarded.contains(&service)
    }
}

async fn read_ruleset() -> Option<Value> {
    let mut command = Command::new("nft");
    command.args(["--json", "--terse", "list", "ruleset"]);
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true);
    let mut child = command.spawn().ok()?;
    let mut bytes = Vec::new();
    child.stdout.take()?.take(MAX_RULESET_BYTES).read_to_end(&mut bytes).await.ok()?;
    child.wait().await.ok()?;
    tokio::task::spawn_blocking(move || serde_json::from_slice(&bytes).ok()).await.ok()?
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn has_rule_for(ruleset: &Value, service: SocketAddr) -> bool {
    items(&ruleset["nftables"]).iter().any(|item| rule_forwards(&item["rule"], service))
}

/// Whether a rule rewrites the destination, and names the service's port or address and no other.
fn rule_forwards(rule: &Value, service: SocketAddr) -> bool {
    let family = if service.is_ipv4() { "ip" } else { "ip6" };
    if rule["family"] != family && rule["family"] != "inet" {
        return false;
    }
    let mut rewrites = false;
    let mut names_it = false;
    for statement in items(&rule["expr"]) {
        // iptables keeps its targets as `xt` statements.
        let target = &statement["xt"]["name"];
        rewrites |= statement.get("dnat").is_some() || statement.get("redirect").is_some();
        rewrites |= target == "DNAT" || target == "REDIRECT";

        let condition = &statement["match"];
        let header = &condition["left"]["payload"];
        if condition["op"] != "==" {
            continue;
        }
        let holds = match header["field"].as_str() {
            Some("dport") => {
                let is_tcp = header["protocol"] == "tcp" || header["protocol"] == "th";
                is_tcp && has_port(&condition["right"], service.port().into())
            }
            Some("daddr") => match condition["right"].as_str().map(str::parse::<IpAddr>) {
                Some(Ok(address)) => address == service.ip(),
                _ => continue,
            },
            _ => continue,
        };
        if !holds {
            return false;
        }
        names_it = true;
    }
    rewrites && names_it
}

/// `ports` is a number, a range, or a set of those.
fn has_port(ports: &Value, port: u64) -> bool {
    if let [first, last] = items(&ports["range"]) {
        return (first.as_u64()..=last.as_u64()).contains(&Some(port));
    }
    *ports == port || items(&ports["set"]).iter().any(|each| has_port(each, port))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn is(protocol: &str, field: &str, right: Value) -> Value {
        json!({"match": {"op": "==", "left": {"payload": {"protocol": protocol, "field": field}}, "right": right}})
    }

    #[test]
    fn only_a_rule_that_rewrites_the_services_destination_counts() {
        let dnat = json!({"dnat": {"addr": "172.17.0.2", "port": 8080}});
        let port = |ports| is("tcp", "dport", ports);
        for (family, statements, expected) in [
            ("ip", json!([port(json!(80)), dnat]), true),
            ("inet", json!([port(json!({"set": [22, {"range": [79, 81]}]})), {"redirect": null}]), true),
            ("ip", json!([port(json!(80)), {"xt": {"type": "target", "name": "DNAT"}}]), true),
            ("ip", json!([is("ip", "daddr", json!("192.0.2.1")), dnat]), true),
            ("ip", json!([is("ip", "daddr", json!("192.0.2.2")), port(json!(80)), dnat]), false),
            ("ip", json!([port(json!({"range": [81, 90]})), dnat]), false),
            ("ip", json!([is("udp", "dport", json!(80)), dnat]), false),
            ("ip", json!([port(json!(80)), {"accept": null}]), false),
            ("ip6", json!([port(json!(80)), dnat]), false),
            ("ip", json!([dnat]), false),
            ("ip", json!("nonsense"), false),
        ] {
            let ruleset =
                json!({"nftables": [{"table": {}}, {"rule": {"family": family, "expr": statements}}]});
            assert_eq!(has_rule_for(&ruleset, "192.0.2.1:80".parse().unwrap()), expected, "{ruleset}");
        }
    }
}
