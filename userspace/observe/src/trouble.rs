//! What is wrong in a status.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{hosts, phrase, plain, protection, select};

/// A table that is this full is worth a warning.
const NEARLY_FULL: f64 = 0.9;

/// One thing that is wrong.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Trouble {
    /// A role cannot do its job. Otherwise it only has less to spare.
    pub is_failure: bool,
    /// What it is.
    pub text: String,
}

/// Lists of peers with a `state`. A role fails when none of one list is usable.
const GROUPS: [(&str, &str, &str); 5] = [
    ("services/*service=name/replicas", "replica", ""),
    ("pools/*pool=name/members", "member", ""),
    ("replica/gateways", "gateway", "replica"),
    ("echo/*component/peers", "peer", ""),
    ("echo/mme/hss", "HSS", "mme"),
];

/// Adds `trouble`, failures first, and `healthy` to a status.
pub fn annotate(status: &mut Value) {
    let mut all = hosts::trouble(status);
    let mut add = |is_failure, text| all.push(Trouble { is_failure, text });
    for (path, noun, owner) in GROUPS {
        for (labels, list) in select(status, path) {
            let (owner, peers) =
                (owner.to_owned() + &phrase(&labels), list.as_array().map_or(&[][..], Vec::as_slice));
            for peer in
                peers.iter().filter(|peer| ["down", "silent"].iter().any(|state| peer["state"] == *state))
            {
                add(
                    false,
                    format!("{owner}: {noun} {} is {}", plain(&peer["address"]), plain(&peer["state"])),
                );
            }
            if !peers.is_empty()
                && !peers
                    .iter()
                    .any(|peer| ["up", "overloaded", "late"].iter().any(|state| peer["state"] == *state))
            {
                add(true, format!("{owner}: no {noun} is up"));
            }
        }
    }
    for text in protection::warnings(status) {
        add(false, text);
    }
    for (path, role) in [("gateway/error", "gateway"), ("replica/error", "replica"), ("rft/failure", "xApp")]
    {
        select(status, path)
            .iter()
            .filter_map(|(_, error)| error.as_str())
            .for_each(|error| add(true, format!("{role}: {error}")));
    }
    for (path, role) in
        [("sandstone/state", "store"), ("rft/state", "xApp"), ("replica/shims/*server=server/state", "")]
    {
        for (labels, state) in select(status, path).into_iter().filter(|(_, state)| *state != "serving") {
            // A store peer in these states answers for every key, if need be through other holders.
            let answers = path == "sandstone/state"
                && ["restoring", "catching-up", "leaving"].iter().any(|each| state == each);
            let rest = if answers { "" } else { ", and not serving" };
            add(
                !answers && state != "leaderless",
                format!("{role}{}: {}{rest}", phrase(&labels), plain(state)),
            );
        }
    }
    for (path, is_failure, text) in [
        ("echo/agent/core", true, "agent: the core does not answer"),
        ("echo/user_plane/in_step", false, "user plane: the tunnels are not in step with the store"),
    ] {
        // A standby sends nothing to the core.
        let is_standby = path.contains("agent") && status["echo"]["agent"]["role"] == "standby";
        select(status, path)
            .iter()
            .filter(|(_, holds)| *holds == false && !is_standby)
            .for_each(|_| add(is_failure, text.into()));
    }
    for (path, used, limit) in [
        ("gateway", "connections", "max_connections"),
        ("replica", "connections", "max_connections"),
        ("echo/user_plane", "bearers", "max_bearers"),
    ] {
        for (_, part) in select(status, path)
            .iter()
            .filter(|(_, part)| part[used].as_f64() > part[limit].as_f64().map(|limit| limit * NEARLY_FULL))
        {
            add(false, format!("{path}: {} of {} {used}; raise {limit}", part[used], part[limit]));
        }
    }
    for (owner, part) in [("agent", &status["echo"]["agent"]), ("E2 termination", &status["e2term"])] {
        if let Some(partner) = part["partner"].as_str().filter(|_| part["role"] == "alone") {
            add(
                false,
                format!("{owner}: partner {partner} is not ready; a crash would end its associations"),
            );
        }
    }
    let store = &status["sandstone"];
    if store["peers_up"] != store["peers"] {
        add(false, format!("store: {} of {} peers are up", store["peers_up"], store["peers"]));
    }
    for (index, problem) in store["problems"].as_array().into_iter().flatten().enumerate() {
        // A failure of the storage is listed first.
        add(index == 0 && store["storage_failed"] == true, format!("store: {}", plain(problem)));
    }
    for (labels, state) in
        select(status, "rft/members/*member=address/state").iter().filter(|(_, state)| *state == "down")
    {
        add(false, format!("xApp: {} is {}", phrase(labels), plain(state)));
    }
    for (labels, text) in select(status, "replica/shims/*server=server/last_divergence")
        .iter()
        .filter(|(_, text)| text.is_string())
    {
        add(false, format!("{}: {}", phrase(labels), plain(text)));
    }
    if let Some(error) = status["node"]["reload_error"].as_str() {
        add(false, format!("the last reload failed, so an older config is running:\n{error}"));
    }
    all.sort_by_key(|trouble| !trouble.is_failure);
    (status["healthy"], status["trouble"]) =
        (json!(all.iter().all(|trouble| !trouble.is_failure)), json!(all));
}

/// The trouble in an annotated status.
pub fn of(status: &Value) -> Vec<Trouble> {
    Vec::deserialize(&status["trouble"]).unwrap_or_default()
}
