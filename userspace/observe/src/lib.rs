//! Shows what a node does. All but `capture` and `doctor` work from `holdline status --json` alone.

pub mod capture;
pub mod doctor;
pub mod endpoint;
mod hosts;
pub mod measures;
pub mod monitor;
mod protection;
pub mod trouble;

use std::io::IsTerminal;

use serde_json::Value;

/// Red, for a terminal whose user has not set `NO_COLOR`.
pub fn alarming(text: &str) -> String {
    let is_wanted =
        std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    if is_wanted { format!("\x1b[31m{text}\x1b[0m") } else { text.to_owned() }
}

/// Runs the reader of netlink's attributes on any bytes, and panics at a fault. It is no part of the interface.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    assert!(doctor::xdp::find_attribute(input, 3).is_none_or(|value| value.len() + 4 <= input.len()));
}

/// What a path leads to, with the labels that it has gathered.
type Found<'a> = (Vec<(&'static str, String)>, &'a Value);

/// Follows a path such as `services/*service=name/state` through a status.
///
/// `*LABEL=KEY` takes each item of a list, and labels it by that key. `*LABEL` takes each entry of an object.
fn select<'a>(status: &'a Value, path: &'static str) -> Vec<Found<'a>> {
    path.split('/').fold(vec![(Vec::new(), status)], |found, step| {
        let follow = |(labels, value): Found<'a>| -> Vec<Found<'a>> {
            let labelled = |label, text, value| ([&labels[..], &[(label, text)]].concat(), value);
            match step.strip_prefix('*').map(|rest| (rest, rest.split_once('='))) {
                None => value.get(step).map(|value| (labels.clone(), value)).into_iter().collect(),
                Some((_, Some((label, key)))) => value
                    .as_array()
                    .into_iter()
                    .flatten()
                    .map(|item| labelled(label, plain(&item[key]), item))
                    .collect(),
                Some((label, None)) => value
                    .as_object()
                    .into_iter()
                    .flatten()
                    .map(|(key, item)| labelled(label, key.clone(), item))
                    .collect(),
            }
        };
        found.into_iter().flat_map(follow).collect()
    })
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// Labels as words: `service web, replica 10.2.0.10`.
fn phrase(labels: &[(&str, String)]) -> String {
    labels
        .iter()
        .map(|(label, value)| format!("{label} {}", value.escape_debug()))
        .collect::<Vec<_>>()
        .join(", ")
}
