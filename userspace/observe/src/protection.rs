//! Warnings about a gateway's connections: those with no member to spare, and output that differs or is not compared.

use serde_json::Value;

use crate::plain;

/// How long a replica's difference stays a warning.
const RECENT_MS: u64 = 10 * 60 * 1000;

const MAKE_EQUAL: &str = "make the replies equal: the same files and settings, no clock or random bytes, and \
                          `holdline exec` for a server whose connections share state (see shim.md)";

/// Why a connection lacks a replica, by the name that the status has for it.
const CAUSES: [(&str, &str); 11] = [
    ("evicted_differed", "a replica's output differed"),
    ("evicted_short", "a replica's output stopped short"),
    ("evicted_silent", "a host fell silent"),
    ("evicted_stalled", "a server stalled"),
    ("evicted_fin", "a server closed early"),
    ("evicted_reset", "a server reset or refused"),
    ("evicted_handshake", "a replica missed the handshake"),
    ("evicted_removed", "a replica was removed"),
    ("evicted_elsewhere", "another gateway evicted a replica"),
    ("host_down", "a member's host is down"),
    ("absent", "a replica was not up at the start, or left under another gateway"),
];

pub(crate) fn warnings(status: &Value) -> Vec<String> {
    let mut all = Vec::new();
    for service in status["services"].as_array().into_iter().flatten() {
        let mut texts = Vec::new();
        texts.extend(last_member(&service["protection"]));
        texts.extend(service["replicas"].as_array().into_iter().flatten().filter_map(difference));
        texts.extend(uncompared(service));
        for text in texts {
            all.push(format!("service {}: {text}", plain(&service["name"]).escape_debug()));
        }
    }
    all
}

fn connections(count: u64) -> String {
    if count == 1 { "1 connection".to_owned() } else { format!("{count} connections") }
}

fn last_member(protection: &Value) -> Option<String> {
    let count = protection["on_last_member"].as_u64().filter(|&count| count != 0)?;
    let mut causes = Vec::new();
    for (name, count) in protection["last_member_causes"].as_object().into_iter().flatten() {
        let words = CAUSES.iter().find(|(each, _)| each == name).map_or(name.as_str(), |(_, words)| words);
        causes.push(format!("{words}: {count}"));
    }
    Some(format!(
        "{} would not survive another failure ({}); see `holdline flow list` before stopping a replica",
        connections(count),
        causes.join("; ")
    ))
}

fn difference(replica: &Value) -> Option<String> {
    let last = &replica["last_difference"];
    if last["age_ms"].as_u64()? > RECENT_MS {
        return None;
    }
    let verb = if last["cause"] == "evicted_short" { "stops short of" } else { "differs from" };
    Some(format!(
        "replica {} {verb} the lead at or after byte {}, and has left {}; {MAKE_EQUAL}",
        plain(&replica["address"]),
        last["offset"],
        connections(replica["differences"].as_u64()?)
    ))
}

fn uncompared(service: &Value) -> Option<String> {
    if service["compare"] == "none" {
        return Some(
            "compare = \"none\", so a failover splices replies that differ; set it to \"bytes\"".to_owned(),
        );
    }
    let count = service["protection"]["uncompared"].as_u64().filter(|&count| count != 0)?;
    Some(format!(
        "nothing is compared on {}, so a failover splices replies that differ; upgrade any replica that runs an \
         older release, and comparing starts with the next output",
        connections(count)
    ))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn of(mut service: Value) -> Vec<String> {
        service["name"] = json!("web");
        warnings(&json!({ "services": [service] }))
    }

    #[test]
    fn a_sound_service_and_an_older_daemons_have_no_warning() {
        let protection = json!({ "on_last_member": 0, "uncompared": 0 });
        let replicas = json!([{ "differences": 0, "last_difference": null }]);
        assert!(of(json!({ "compare": "bytes", "protection": protection, "replicas": replicas })).is_empty());
        assert!(of(json!({ "replicas": [{}] })).is_empty());
    }

    #[test]
    fn the_last_member_comes_with_its_causes() {
        let causes = json!({ "evicted_fin": 3, "newer": 1 });
        assert_eq!(
            of(json!({ "protection": { "on_last_member": 3, "last_member_causes": causes } })),
            [
                "service web: 3 connections would not survive another failure (a server closed early: 3; newer: 1); \
              see `holdline flow list` before stopping a replica"
            ]
        );
    }

    #[test]
    fn a_difference_is_a_warning_for_ten_minutes() {
        let with = |age_ms, cause| {
            let last = json!({ "age_ms": age_ms, "offset": 4096, "cause": cause });
            of(json!({ "replicas": [{ "address": "10.0.0.1", "differences": 1, "last_difference": last }] }))
        };
        let text = "service web: replica 10.0.0.1 differs from the lead at or after byte 4096, and has left 1 \
                    connection";
        assert_eq!(with(600_000, "evicted_differed"), [format!("{text}; {MAKE_EQUAL}")]);
        assert!(with(0, "evicted_short")[0].contains("stops short of the lead"));
        assert!(with(600_001, "evicted_differed").is_empty());
    }

    #[test]
    fn output_that_is_not_compared_is_a_warning() {
        assert!(of(json!({ "compare": "none" }))[0].starts_with("service web: compare = \"none\", so"));
        let older = of(json!({ "compare": "bytes", "protection": { "uncompared": 2 } }));
        assert!(older[0].starts_with("service web: nothing is compared on 2 connections"));
    }
}
