//! `holdline monitor`: what has happened between one status and the next.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use crate::{measures, phrase, plain, select};

/// States that are reported when they change, each with what to call its owner.
const STATES: [(&str, &str); 17] = [
    ("services/*service=name/replicas/*replica=address/state", ""),
    ("pools/*pool=name/members/*member=address/state", ""),
    ("replica/gateways/*gateway=address/state", ""),
    ("replica/shims/*server=server/state", ""),
    ("replica/servers/*service=service/state", ""),
    ("gateway/interfaces/*interface", ""),
    ("replica/interfaces/*interface", ""),
    ("echo/user_plane/interfaces/*interface", ""),
    ("sandstone/state", "store"),
    ("sandstone/peers_up", "store peers up"),
    ("echo/agent/role", "agent"),
    ("echo/*component/peers/*peer=address/state", ""),
    ("echo/mme/hss/*hss=address/state", ""),
    ("e2term/role", "E2 termination"),
    ("rft/state", "xApp"),
    ("rft/leader", "xApp leader"),
    ("rft/members/*member=address/state", ""),
];

/// Counters that are reported when they rise: the kind of event, and part of the family's name and of its labels.
const COUNTED: [(&str, &str, &str); 13] = [
    ("drop", "dropped_packets", ""),
    ("drop", "events", "shed"),
    ("drop", "events", "malformed"),
    ("drop", "events", "expired"),
    ("eviction", "events", "evicted"),
    ("promotion", "events", "promot"),
    ("takeover", "events", "adopted"),
    ("re-route", "packets", "rerouted"),
    ("re-route", "events", "as_backup"),
    ("divergence", "divergences", ""),
    ("difference", "replica_differences", ""),
    ("reset", "gateway_events", "event reset_"),
    ("takeover", "gateway_events", "resumed_unwitnessed"),
];

/// One thing that has happened.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Event {
    /// `drop`, `suspicion`, `eviction`, `promotion`, `takeover`, `re-route`, `divergence`, `difference`, `reset`,
    /// `state` or `log`.
    pub kind: &'static str,
    /// What it is about.
    pub text: String,
    /// How many times.
    pub count: u64,
}

fn states(status: &Value) -> BTreeMap<String, String> {
    let found = STATES.iter().flat_map(|&(path, owner)| {
        select(status, path)
            .into_iter()
            .map(move |(labels, state)| (owner.to_owned() + &phrase(&labels), plain(state)))
    });
    let mut states: BTreeMap<_, _> = found.collect();
    let limit = status["gateway"]["suspect_ms"].as_u64();
    for (labels, age) in select(status, "services/*service=name/replicas/*replica=address/heartbeat_age_ms") {
        states.entry(phrase(&labels)).and_modify(|state| {
            *state = if state == "up" && age.as_u64() > limit { "late".into() } else { state.clone() }
        });
    }
    states
}

/// The events between two statuses of one daemon.
pub fn between(before: &Value, after: &Value) -> Vec<Event> {
    let (old, mut events) = (states(before), Vec::new());
    for (owner, state) in states(after).into_iter().filter(|(owner, state)| old.get(owner) != Some(state)) {
        let was = old.get(&owner).map_or("new", String::as_str);
        let kind = if state == "late" || (was == "up" && state == "down") { "suspicion" } else { "state" };
        events.push(Event { kind, text: format!("{owner}: {was} -> {state}"), count: 1 });
    }
    for (family, labels, count) in measures::increases(before, after) {
        let counted = COUNTED.iter().find(|(_, name, label)| family.contains(name) && labels.contains(label));
        let role = ["_dropped_packets", "_handled_packets", "_events"]
            .iter()
            .fold(family, |name, end| name.trim_end_matches(end));
        events.extend(counted.map(|&(kind, ..)| Event { kind, text: format!("{role}: {labels}"), count }));
    }
    events
}
