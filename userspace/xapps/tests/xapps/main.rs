//! The `rft` lab, driven by an E2 node written with pycrate. These tests need root and a built `holdline`.

mod config;
mod failover;
mod procedures;

use holdline_lab::{Lab, Process, Recipe, wait_for};
use holdline_xapps::lab::{E2, RAN, RftLab};

/// A lab whose timers allow for a machine that is busy with other tests.
fn lab(members: u8) -> (Lab, RftLab) {
    let lines = |lines: &[&str]| lines.iter().map(|&line| line.to_owned()).collect();
    let recipe = RftLab {
        members,
        rft_config: lines(&["fail_ms = 1000"]),
        e2term_config: lines(&["takeover_ms = 400", "give_up_ms = 60000", "lease_s = 600"]),
        gateway_config: Vec::new(),
    };
    let lab = Lab::new().unwrap();
    recipe.up(&lab).unwrap();
    (lab, recipe)
}

fn start_node(lab: &Lab, script: &str, more: &[&str]) -> Process {
    let script = format!("{}/tests/xapps/python/{script}.py", env!("CARGO_MANIFEST_DIR"));
    lab.spawn(RAN, [&["python3", "-B", &script, &E2.to_string()], more].concat()).unwrap()
}

/// Waits until the node has printed `phrase` this many times.
#[track_caller]
fn wait_to_hear(node: &Process, phrase: &str, times: usize) {
    let has_said = || node.output().matches(phrase).count() >= times;
    wait_for(phrase, || has_said() || !node.is_running()).unwrap();
    assert!(has_said(), "the E2 node has ended: {:?}", node.wait().unwrap().success());
}

#[test]
fn the_demo_passes() {
    let ((lab, recipe), mut story) = (lab(3), Vec::new());
    recipe.demo(&lab, &mut story).unwrap();
    let story = String::from_utf8(story).unwrap();
    assert!(
        story.contains("the Raft leader") && story.ends_with("Every backup equals its primary.\n"),
        "{story}"
    );
}
