use holdline_lab::wait_for;
use holdline_xapps::lab::{GATEWAY, RftLab};
use serde_json::Value;

use crate::{lab, start_node, wait_to_hear};

#[test]
fn nodes_stay_connected_and_answered_while_a_primary_the_leader_and_a_termination_die() {
    let (lab, recipe) = lab(5);
    let stop = lab.dir().join("stop");
    let node = start_node(&lab, "load", &[stop.to_str().unwrap()]);
    let answers_flow = || wait_to_hear(&node, "100 answers", node.output().lines().count() + 2);
    let mut members = recipe.selectors();
    answers_flow();
    RftLab::settle(&lab, &members).unwrap();

    for is_leader in [false, true] {
        let status = RftLab::status(&lab, &members[0]).unwrap();
        let victim = status
            .members
            .iter()
            .find(|member| (status.leader == Some(member.address)) == is_leader)
            .unwrap();
        assert!(victim.primaries > 0);
        let host = RftLab::host_at(&lab, victim.address).unwrap();
        lab.kill(&host).unwrap();
        members.retain(|member| *member != host);
        RftLab::settle(&lab, &members).unwrap();
        answers_flow();
    }
    let active = RftLab::active_termination(&lab).unwrap();
    lab.kill(active).unwrap();
    answers_flow();
    for host in recipe.selectors() {
        lab.start(&host).unwrap();
    }
    RftLab::settle(&lab, &recipe.selectors()).unwrap();
    answers_flow();

    std::fs::write(&stop, "").unwrap();
    let printed = node.wait().unwrap().success().unwrap();
    let roles: Value = serde_json::from_str(printed.lines().last().unwrap()).unwrap();
    assert!(roles["backup"].as_u64() > Some(0), "{roles}");
    let states = RftLab::equal_copies(&lab, &recipe.selectors()).unwrap();
    assert_eq!(states.len(), 5);
    // Each call attaches one phone. None may count twice, and a crash loses only its last few.
    let cells = states.iter().flat_map(|(_, state)| state.split([',', '}']));
    let phones: u64 = cells.filter_map(|cell| cell.rsplit_once(": ")?.1.parse::<u64>().ok()).sum();
    let calls = roles["calls"].as_u64().unwrap();
    assert!(phones <= calls && calls <= phones + 50, "{calls} calls left {states:?}");

    // A gateway that starts with nothing gets its routes from the leader.
    let routes = || lab.holdline(GATEWAY, &["route", "list", "cell-selector"]).unwrap();
    lab.kill(GATEWAY).unwrap();
    lab.holdline(GATEWAY, &["undo"]).unwrap();
    lab.start(GATEWAY).unwrap();
    wait_for("a route for each node", || routes().lines().count() == 6).unwrap();
}
