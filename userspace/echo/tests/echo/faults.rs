//! Real processes, killed.

use std::time::Duration;

use holdline_echo::lab::{EchoLab, ONE_HOST, connect, sims, start_single, wire_single};
use holdline_echo::radio::State;
use holdline_lab::{Lab, Recipe, pause, wait_for};

#[test]
fn the_demo_passes_and_requests_wait_out_a_lost_quorum() {
    let (lab, mut story) = (Lab::new().unwrap(), Vec::new());
    let recipe = EchoLab { subscribers: 20, agent_config: Vec::new(), mme_config: Vec::new() };
    recipe.up(&lab).unwrap();
    recipe.demo(&lab, &mut story).unwrap();
    assert!(String::from_utf8(story).unwrap().contains("killed agent0"));

    let mut enb = connect(&lab, sims(20)).unwrap();
    enb.bring_all_to(State::Idle, 20).unwrap();
    let addresses = enb.addresses();
    ["store0", "store1"].iter().for_each(|host| lab.kill(host).unwrap());
    let outage = Duration::from_secs(3);
    let totals = std::thread::scope(|scope| {
        scope.spawn(|| {
            let queued = || lab.status("agent0").unwrap()["echo"]["agent"]["queued"] == 20;
            wait_for("the requests to be queued", queued).unwrap();
            pause(outage).unwrap();
            lab.start("store1").unwrap();
        });
        enb.bring_all_to(State::Connected, 20).unwrap()
    });
    assert!(totals.wait_at(0.0) >= outage, "a request was answered with no quorum");
    enb.bring_all_to(State::Idle, 20).unwrap();
    assert_eq!(enb.addresses(), addresses);
}

/// The agent dies too, so this is also the resynchronisation after a lost agent.
#[test]
fn one_host_keeps_its_sessions_through_a_kill() {
    let lab = Lab::new().unwrap();
    wire_single(&lab).unwrap();
    start_single(&lab, ONE_HOST, 300).unwrap();
    let mut enb = connect(&lab, sims(300)).unwrap();
    enb.bring_all_to(State::Idle, 64).unwrap();
    let before = lab.holdline("core", &["ue", "list"]).unwrap();
    assert_eq!(before.matches(" idle ").count(), 300);

    lab.kill("core").unwrap();
    lab.start("core").unwrap();
    assert_eq!(lab.holdline("core", &["ue", "list"]).unwrap(), before);
    enb.reconnect().unwrap();
    enb.bring_all_to(State::Connected, 64).unwrap();
    enb.bring_all_to(State::Detached, 64).unwrap();

    for (words, reason) in [
        (["ue", "show", "001019999999999"], "has not tried to attach"),
        (["ue", "show", "12x"], "6 to 15 digits"),
        (["ue", "page", "001010000000001"], "is not attached and idle"),
    ] {
        let error = lab.holdline("core", &words).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
}
