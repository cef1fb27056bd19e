use holdline_lab::wait_for;
use holdline_xapps::lab::{MONITORS, RftLab, TERMINATIONS};

use crate::{lab, start_node, wait_to_hear};

const NODE: &str = "gnb_001_01_00000e05";

#[test]
fn an_independent_node_completes_every_procedure_and_its_bad_input_stops_nothing() {
    let (lab, recipe) = lab(2);
    let node = start_node(&lab, "procedures", &[]);
    let xapp = |host: &str, words: &[&str]| {
        lab.holdline(host, &[&["xapp"], words].concat()).map_err(|error| error.to_string())
    };

    wait_to_hear(&node, "reset me", 1);
    let both_are_active = || xapp(TERMINATIONS[1], &["nodes"]).unwrap().matches("active").count() == 2;
    wait_for("the standby to list the subscriptions", both_are_active).unwrap();
    let nodes = lab.holdline_json(TERMINATIONS[0], &["xapp", "nodes"]).unwrap();
    assert_eq!((&nodes[0]["name"], &nodes[0]["subscriptions"][0]["members"]), (&NODE.into(), &2.into()));
    assert_eq!(xapp(TERMINATIONS[0], &["list"]).unwrap().lines().count(), 5);
    assert_eq!(xapp("x1", &["list"]).unwrap().matches("leader").count(), 1);
    assert!(xapp("x0", &["show", "nobody"]).unwrap_err().contains("no context is called \"nobody\""));
    assert!(xapp("x0", &["nodes"]).unwrap_err().contains("no [e2term] table"));
    assert!(xapp(TERMINATIONS[0], &["reset", "nobody"]).unwrap_err().contains("no E2 node is called"));
    xapp(TERMINATIONS[0], &["reset", NODE]).unwrap();

    wait_to_hear(&node, "stop the monitors", 1);
    let log = |host| std::fs::read_to_string(lab.host_dir(host).join("holdline.log")).unwrap();
    let line = format!("{NODE} DRB.UEThpDl=1234 DRB.UEThpUl=2.5\n");
    wait_for("three measurements", || MONITORS.map(log).concat().matches(&line).count() >= 3).unwrap();
    for host in MONITORS {
        lab.run(host, ["sh", "-c", &format!("kill {}", lab.status(host).unwrap()["node"]["pid"])]).unwrap();
    }
    node.wait().unwrap().success().unwrap();

    assert_eq!(
        RftLab::equal_copies(&lab, &recipe.selectors()).unwrap(),
        [(NODE.to_owned(), "Site({1: 2, 2: 20})".to_owned())]
    );
    assert!(recipe.selectors().iter().any(|host| RftLab::status(&lab, host).unwrap().counters.refused > 0));
    let text = lab.holdline(RftLab::active_termination(&lab).unwrap(), &["status"]).unwrap();
    assert!(text.contains("node_errors 1, malformed 7, oversized 2, unexpected 2"), "{text}");
}
