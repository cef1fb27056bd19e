//! `holdline demo tcp` and `holdline lab up tcp`.

use serde_json::Value;

use crate::lab_cleanup::Labs;
use crate::{fails, succeeds};

#[test]
fn the_demo_download_survives_two_kills_and_is_reset_rather_than_spliced() {
    let labs = Labs::new();
    let story = succeeds(labs.holdline(&["demo", "tcp"]));
    assert_eq!(story.matches("the lead, with SIGKILL").count(), 2, "{story}");
    let digests = story.lines().filter(|line| line.starts_with("SHA-256"));
    let digests: Vec<_> = digests.filter_map(|line| line.split(' ').next_back()).collect();
    assert!(matches!(digests[..], [served, received] if served == received && served.len() == 64), "{story}");
    let (_, rest) = story.split_once(" differs at or after byte ").expect(&story);
    let offset: u64 = rest.lines().next().unwrap().parse().unwrap();
    // The reply's header comes before the 8 MiB that are equal.
    assert!(offset < (8 << 20) + 1000, "{story}");
    assert!(rest.contains("Reset, not spliced"), "{story}");
    labs.assert_cleared(&[]);
}

#[test]
fn a_standing_lab_serves_through_faults() {
    let labs = Labs::new();
    let lab: Value = serde_json::from_str(&succeeds(labs.holdline(&["lab", "up", "tcp", "--json"]))).unwrap();
    fails(labs.holdline(&["lab", "up", "tcp"]), &["already up"]);
    let verb = |args: &[&str]| succeeds(labs.holdline(&[&["lab"], args].concat()));
    let assert_serves = || {
        for key in ["web", "web6"] {
            let curl = ["exec", "client", "--", "curl", "-sSfI", "--noproxy", "*", "-m", "60"];
            assert!(verb(&[&curl[..], &[lab[key].as_str().unwrap()]].concat()).contains("200 OK"));
        }
    };
    assert_serves();
    verb(&["exec", "client", "--", "iperf3", "--client", "10.9.0.1", "--bytes", "1M"]);

    verb(&["kill", "r0"]);
    verb(&["start", "r0"]);
    verb(&["cut", "r1"]);
    verb(&["cut", "r2"]);
    assert_serves();
    verb(&["cut", "gw0"]);
    verb(&["float", "gw1"]);
    assert_serves();
    verb(&["down"]);
    labs.assert_cleared(&[]);
}
