//! The numbers in a status, under their Prometheus names. No label names a subscriber or a client.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use serde_json::Value;

use crate::{phrase, select};

/// How a value becomes a number.
#[derive(Clone, Copy, Debug)]
enum Kind {
    Counter,
    /// A number, a flag, or the length of a list.
    Gauge,
    Milliseconds,
    /// 1 if it is one of these words.
    Among(&'static [&'static str]),
}

use Kind::{Among, Counter, Gauge, Milliseconds};

/// One family of metrics: its name after `holdline_`, its kind, its path in the status, and its meaning.
#[derive(Clone, Copy, Debug)]
pub struct Measure(&'static str, Kind, &'static str, &'static str);

const UP: Kind = Among(&["up"]);
const SERVING: Kind = Among(&["serving"]);
const PAIRED: Kind = Among(&["active", "standby"]);

/// Every family.
#[rustfmt::skip]
pub const ALL: &[Measure] = &[
    Measure("uptime_seconds", Gauge, "node/uptime_s", "Time since the daemon started"),
    Measure("troubles", Gauge, "trouble", "Things that `holdline status` lists as trouble"),
    Measure("healthy", Gauge, "healthy", "Whether every role can do its job"),
    Measure("gateway_connections", Gauge, "gateway/connections", "Established connections"),
    Measure("gateway_connections_limit", Gauge, "gateway/max_connections", "The size of the table"),
    Measure("gateway_interface_up", UP, "gateway/interfaces/*interface", "Whether it is up and has a carrier"),
    Measure("gateway_handled_packets", Counter, "gateway/counters/handled/*reason", "Packets sent on or absorbed"),
    Measure("gateway_passed_packets", Counter, "gateway/counters/passed/*reason", "Packets left to the host"),
    Measure("gateway_dropped_packets", Counter, "gateway/counters/dropped/*reason", "Packets refused"),
    Measure("gateway_events", Counter, "gateway/counters/events/*event", "Openings, takeovers, promotions, evictions and resets"),
    Measure("service_connections", Gauge, "services/*service=name/connections", "Established connections"),
    Measure("service_compares", Among(&["bytes"]), "services/*service=name/compare", "Whether a replica must equal the lead to take over"),
    Measure("service_surviving_connections", Gauge, "services/*service=name/protection/survives/*failures", "Connections by how many more failures they can survive"),
    Measure("service_compared_connections", Gauge, "services/*service=name/protection/coverage/*coverage", "Connections by how much of their output is compared"),
    Measure("service_lost_members", Gauge, "services/*service=name/protection/departures/*reason", "Members that the open connections have lost"),
    Measure("service_last_member_connections", Gauge, "services/*service=name/protection/on_last_member", "Connections with no member to spare, although more replicas are listed"),
    Measure("service_uncompared_connections", Gauge, "services/*service=name/protection/uncompared", "Connections that a failure could splice, although the service compares"),
    Measure("service_replica_up", UP, "services/*service=name/replicas/*replica=address/state", "Whether it takes new connections"),
    Measure("service_replica_heartbeat_age_seconds", Milliseconds, "services/*service=name/replicas/*replica=address/heartbeat_age_ms", "Time since its last heartbeat"),
    Measure("service_replica_no_server", Among(&["no-server"]), "services/*service=name/replicas/*replica=address/state", "Whether it beats while nothing on it listens"),
    Measure("service_replica_divergences", Counter, "services/*service=name/replicas/*replica=address/divergences", "Points at which the shims on its host saw output differ"),
    Measure("service_replica_differences", Counter, "services/*service=name/replicas/*replica=address/differences", "Connections that it left because its output was not the lead's"),
    Measure("pool_member_up", UP, "pools/*pool=name/members/*member=address/state", "Whether it is a first choice for its keys"),
    Measure("replica_connections", Gauge, "replica/connections", "Established connections"),
    Measure("replica_gateway_up", UP, "replica/gateways/*gateway=address/state", "Whether it answers heartbeats"),
    Measure("replica_interface_up", UP, "replica/interfaces/*interface", "Whether it is up and has a carrier"),
    Measure("replica_no_server", Among(&["no-server"]), "replica/servers/*service=service/state", "Whether nothing listens for the service"),
    Measure("replica_handled_packets", Counter, "replica/counters/handled/*reason", "Packets sent on or absorbed"),
    Measure("replica_dropped_packets", Counter, "replica/counters/dropped/*reason", "Packets refused"),
    Measure("shim_members", Gauge, "replica/shims/*port=port/members", "Replicas that share the order"),
    Measure("shim_rounds", Counter, "replica/shims/*port=port/rounds", "Batches of accepts and reads"),
    Measure("shim_fetched_bytes", Counter, "replica/shims/*port=port/fetched_bytes", "Input that came from another replica"),
    Measure("shim_divergences", Counter, "replica/shims/*port=port/divergences", "Points at which the replicas' output differed"),
    Measure("store_serving", SERVING, "sandstone/state", "Whether nothing is left to restore"),
    Measure("store_peers", Gauge, "sandstone/peers", "Peers in the ring"),
    Measure("store_peers_up", Gauge, "sandstone/peers_up", "Those that are up"),
    Measure("store_keys", Gauge, "sandstone/keys", "Keys with a copy here"),
    Measure("store_slots_restoring", Gauge, "sandstone/slots_restoring", "Slots that answer no reads yet"),
    Measure("hss_requests", Counter, "hss/answered", "Diameter requests answered"),
    Measure("hss_refused_requests", Counter, "hss/refused", "Those answered with an error"),
    Measure("hss_peers", Gauge, "hss/peers", "Diameter connections"),
    Measure("agent_enodebs", Gauge, "echo/agent/enbs", "eNodeBs that have set S1 up"),
    Measure("agent_phones", Gauge, "echo/agent/phones", "Phones that it numbers requests for"),
    Measure("agent_queued_messages", Gauge, "echo/agent/queued", "Messages that wait for the core"),
    Measure("agent_core_up", Gauge, "echo/agent/core", "Whether the core answers"),
    Measure("agent_paired", PAIRED, "echo/agent/role", "Whether it has a partner"),
    Measure("agent_events", Counter, "echo/agent/counters/*event", "Messages, retries and refusals"),
    Measure("core_requests", Counter, "echo/*component/requests/*outcome", "Requests to the MME, SGW and PGW"),
    Measure("core_requests_in_progress", Gauge, "echo/*component/in_progress", "Those not yet answered"),
    Measure("core_abandoned_requests", Counter, "echo/*component/abandoned", "Those left to their retry"),
    Measure("core_peer_up", UP, "echo/*component/peers/*peer=address/state", "Whether it answers GTP echoes"),
    Measure("core_hss_up", UP, "echo/mme/hss/*peer=address/state", "Whether its Diameter connection is open"),
    Measure("user_plane_bearers", Gauge, "echo/user_plane/bearers", "Bearers in the kernel"),
    Measure("user_plane_bearers_limit", Gauge, "echo/user_plane/max_bearers", "The size of the table"),
    Measure("user_plane_in_step", Gauge, "echo/user_plane/in_step", "Whether the tunnels follow the store"),
    Measure("user_plane_interface_up", UP, "echo/user_plane/interfaces/*interface", "Whether it is up and has a carrier"),
    Measure("user_plane_pages", Counter, "echo/user_plane/daemon/pages", "Times that packets had an idle phone paged"),
    Measure("user_plane_handled_packets", Counter, "echo/user_plane/counters/handled/*reason", "Packets carried or absorbed"),
    Measure("user_plane_dropped_packets", Counter, "echo/user_plane/counters/dropped/*reason", "Packets refused"),
    Measure("e2_nodes", Gauge, "e2term/nodes", "E2 nodes that have completed setup"),
    Measure("e2_paired", PAIRED, "e2term/role", "Whether it has a partner"),
    Measure("e2_unanswered_messages", Gauge, "e2term/unanswered", "Messages that no xApp has answered yet"),
    Measure("e2_events", Counter, "e2term/counters/*event", "Indications, controls, retries and refusals"),
    Measure("xapp_serving", SERVING, "rft/state", "Whether it has its place in a group with a leader"),
    Measure("xapp_contexts", Gauge, "rft/contexts", "Contexts of the whole xApp"),
    Measure("xapp_member_up", UP, "rft/members/*member=address/state", "Whether it is neither late nor overloaded"),
    Measure("xapp_events", Counter, "rft/counters/*event", "Messages by role, sheds, promotions and snapshots"),
];

type Labels = Vec<(&'static str, String)>;

impl Measure {
    /// The name that a query uses.
    pub fn name(&self) -> String {
        format!("holdline_{}{}", self.0, if matches!(self.1, Counter) { "_total" } else { "" })
    }

    fn samples(&self, status: &Value) -> Vec<(Labels, f64)> {
        let number = |value: &Value| match (self.1, value) {
            (Among(words), Value::String(word)) => Some(f64::from(words.contains(&word.as_str()))),
            (Milliseconds, _) => value.as_f64().map(|ms| ms / 1000.0),
            (_, Value::Array(items)) => Some(items.len() as f64),
            _ => value.as_f64().or(value.as_bool().map(f64::from)),
        };
        select(status, self.2)
            .into_iter()
            .filter_map(|(labels, value)| Some((labels, number(value)?)))
            .collect()
    }
}

/// Every counter, by its family and its labels as words.
pub fn counters(status: &Value) -> BTreeMap<(&'static str, String), u64> {
    let families = ALL.iter().filter(|measure| matches!(measure.1, Counter));
    families
        .flat_map(|measure| {
            measure
                .samples(status)
                .into_iter()
                .map(|(labels, count)| ((measure.0, phrase(&labels)), count as u64))
        })
        .collect()
}

/// How much each counter has risen, for those that have.
pub fn increases(before: &Value, after: &Value) -> Vec<(&'static str, String, u64)> {
    let old = counters(before);
    let risen = counters(after)
        .into_iter()
        .filter_map(|(key, count)| Some((count.checked_sub(*old.get(&key)?)?, key)));
    risen.filter(|&(rise, _)| rise != 0).map(|(rise, (family, labels))| (family, labels, rise)).collect()
}

#[derive(Debug)]
struct Snapshot(Value);

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for measure in ALL {
            let (samples, is_counter) = (measure.samples(&self.0), matches!(measure.1, Counter));
            if samples.is_empty() {
                continue;
            }
            let mut family = encoder.encode_descriptor(
                measure.0,
                measure.3,
                None,
                if is_counter { MetricType::Counter } else { MetricType::Gauge },
            )?;
            let mut samples = samples.into_iter().peekable();
            if let Some((_, number)) = samples.next_if(|(labels, _)| labels.is_empty()) {
                if is_counter {
                    ConstCounter::new(number as u64).encode(family)?
                } else {
                    ConstGauge::new(number).encode(family)?
                }
                continue;
            }
            for (labels, number) in samples {
                let sample = family.encode_family(&labels)?;
                if is_counter {
                    ConstCounter::new(number as u64).encode(sample)?
                } else {
                    ConstGauge::new(number).encode(sample)?
                }
            }
        }
        Ok(())
    }
}

/// A status in the OpenMetrics text format.
pub fn exposition(status: Value) -> Result<String, fmt::Error> {
    let (mut registry, mut text) = (Registry::with_prefix("holdline"), String::new());
    registry.register_collector(Box::new(Snapshot(status)));
    prometheus_client::encoding::text::encode(&mut text, &registry).map(|()| text)
}
