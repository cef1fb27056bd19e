//! What an operator does while connections are open.

use holdline_lab::tcp::{BACK, Hook, Tcp, VIP};
use holdline_lab::{SWITCH, Signal, wait_for};

use crate::app::Talker;
use crate::rig::{Rig, SERVICE};

fn refusal(rig: &Rig, host: &str, args: &[&str]) -> String {
    let finished = rig.lab.try_run(host, rig.lab.holdline_argv(host, args).unwrap()).unwrap();
    assert_eq!(finished.status.code(), Some(1), "{}{}", finished.stdout, finished.stderr);
    finished.stderr
}

fn stop(rig: &Rig, host: &str) {
    rig.daemon(host).signal(Signal::SIGTERM);
    assert!(rig.daemon(host).wait().unwrap().status.success());
}

fn addresses(rig: &Rig, host: &str) -> String {
    rig.lab.run(host, ["ip", "address", "show", "lo"]).unwrap()
}

#[test]
fn replicas_are_drained_removed_and_added_under_load() {
    let mut rig = Rig::new();
    let replica = |rig: &Rig, args: &[&str]| rig.lab.holdline("gw0", &[&["replica"], args].concat()).unwrap();
    let (talkers, idle) = (rig.talkers(2), rig.connect());

    replica(&rig, &["drain", "10.2.0.10"]);
    rig.assert_members(rig.connect().port(), &[1, 2]);
    rig.assert_members(talkers[0].port, &[0, 1, 2]);
    assert!(replica(&rig, &["list"]).contains("draining"));

    replica(&rig, &["remove", "10.2.0.10"]);
    for port in [talkers[0].port, talkers[1].port, idle.port()] {
        rig.wait_for_members(port, &[1, 2]);
    }
    wait_for("r0 to go", || {
        rig.states("gw0").len() == 4 && !addresses(&rig, "r0").contains(&VIP.to_string())
    })
    .unwrap();

    // The change outlasts the daemon, though the file still lists r0.
    stop(&rig, "gw0");
    rig.start_gateway("gw0");
    assert_eq!(rig.states("gw0").len(), 4);
    assert!(refusal(&rig, "gw0", &["replica", "add", "10.2.0.10"]).contains("--service"));
    replica(&rig, &["add", "10.2.0.10", "--service", "app"]);
    rig.wait_until_up("gw0");
    rig.assert_members(rig.connect().port(), &[0, 1, 2]);

    // The last member of a connection stays in it, and the last replica of a service cannot be removed.
    replica(&rig, &["remove", "10.2.0.11", "--service", "app"]);
    rig.wait_for_members(idle.port(), &[2]);
    replica(&rig, &["remove", "10.2.0.12", "--service", "app"]);
    assert!(refusal(&rig, "gw0", &["replica", "remove", "10.2.0.10"]).contains("last replica"));
    rig.assert_members(rig.connect().port(), &[0]);
    talkers.into_iter().for_each(Talker::finish);
    idle.finish();
    wait_for("the others to go", || rig.states("gw0").len() == 3).unwrap();
}

#[test]
fn a_standby_keeps_a_removed_replica_while_it_has_connections() {
    let mut rig = Rig::wired(Tcp { replicas: 2, ..Tcp::default() }).started();
    rig.start_gateway("gw1");
    rig.lab.holdline("gw0", &["replica", "drain", "10.2.0.11"]).unwrap();
    let mut client = rig.connect();
    rig.lab.holdline("gw1", &["replica", "remove", "10.2.0.10"]).unwrap();
    wait_for("r0 to leave the unused service", || rig.states("gw1") == ["removing", "up", "up"]).unwrap();
    rig.lab.cut("gw0").unwrap();
    rig.lab.float_to("gw1").unwrap();
    client.exchange(1000, 1000);
    client.finish();
    wait_for("r0 to leave", || rig.states("gw1") == ["up", "up"]).unwrap();
}

#[test]
fn a_reload_changes_services_and_a_bad_one_changes_nothing() {
    let mut rig = Rig::new();
    let talkers = rig.talkers(2);
    let reload = |rig: &Rig, table: String| rig.lab.write_config("gw0", &table).unwrap();

    reload(&rig, rig.gateway_table().replace("\"auto\"", "\"xdp\""));
    assert!(refusal(&rig, "gw0", &["reload"]).contains("gateway.hook"));
    reload(&rig, rig.gateway_table().replace("10.2.0.12", "10.2.0.11"));
    assert!(refusal(&rig, "gw0", &["reload"]).contains("listed twice"));

    // One service changes its output, one is dropped while in use, and one is new.
    let moved = "10.9.0.2:7000".parse().unwrap();
    rig.services = vec![("app", SERVICE), ("moved", moved)];
    reload(&rig, rig.gateway_table().replace("\"lead\"", "\"race\""));
    rig.lab.holdline("gw0", &["reload"]).unwrap();
    wait_for("the new service", || rig.states("gw0")[..6].iter().all(|state| state == "up")).unwrap();
    rig.connect_to(moved, |_| {}).finish();
    let table = rig.lab.holdline("gw0", &["status"]).unwrap();
    assert!(table.lines().any(|line| line.starts_with("app ") && line.contains(" race ")), "{table}");
    rig.survive_two_losses(talkers);
    wait_for("the dropped service to go from r2", || !addresses(&rig, "r2").contains("fd00:9::1")).unwrap();
}

#[test]
fn daemons_and_programs_are_replaced_under_load() {
    let mut rig = Rig::wired(Tcp { hook: Hook::Xdp, ..Tcp::default() }).started();
    let (talkers, mut idle) = (rig.talkers(2), rig.connect());
    let program = |rig: &Rig| {
        let link: serde_json::Value =
            serde_json::from_str(&rig.lab.run("gw0", ["ip", "-j", "link", "show", BACK]).unwrap()).unwrap();
        link[0]["xdp"]["prog"]["id"].as_u64()
    };
    let first = program(&rig);
    stop(&rig, "gw0");
    rig.start_gateway("gw0");
    assert!(first.is_some() && program(&rig).is_some() && program(&rig) != first);
    assert_eq!(rig.counter("events", "adopted"), 0);

    for host in rig.tcp.replica_names() {
        stop(&rig, &host);
        rig.start_replica(&host);
        talkers.iter().for_each(Talker::goes_on);
    }

    // Another hook and a new table, as after a change of layout: the connections are learned again.
    stop(&rig, "gw0");
    (rig.tcp.hook, rig.tcp.gateway_config) = (Hook::Tcx, vec!["max_connections = 500".into()]);
    rig.start_gateway("gw0");
    wait_for("XDP to be detached", || program(&rig).is_none()).unwrap();
    idle.exchange(1000, 1000);
    assert!(rig.counter("events", "adopted") > 0);
    idle.finish();
    rig.survive_two_losses(talkers);
}

#[test]
fn undo_leaves_a_host_as_it_was() {
    let rig = Rig::wired(Tcp { replicas: 1, hook: Hook::Xdp, ..Tcp::default() });
    rig.lab.ip("r0", "address add fd00:9::1/128 dev lo").unwrap();
    let look = |rig: &Rig| {
        let arp = rig
            .lab
            .run("r0", ["sysctl", "net.ipv4.conf.back.arp_ignore", "net.ipv4.conf.back.arp_announce"])
            .unwrap();
        (addresses(rig, "r0"), arp, rig.lab.run("gw0", ["ip", "link"]).unwrap().contains("xdp"))
    };
    let before = look(&rig);
    let rig = rig.started();
    let during = look(&rig);
    assert!(during.0 != before.0 && during.1 != before.1 && during.2);
    assert!(refusal(&rig, "r0", &["undo"]).contains("running"));
    for host in ["r0", "gw0"] {
        stop(&rig, host);
        for _ in 0..2 {
            rig.lab.holdline(host, &["undo"]).unwrap();
        }
    }
    wait_for("everything to be undone", || look(&rig) == before).unwrap();
    assert!(!std::fs::read_to_string("/proc/mounts").unwrap().contains(rig.lab.dir().to_str().unwrap()));
}

#[test]
fn a_failed_start_says_why_and_leaves_nothing_attached() {
    let rig = Rig::wired(Tcp { replicas: 1, hook: Hook::Xdp, ..Tcp::default() });
    let fails = |table: String, phrases: [&str; 2]| {
        rig.lab.write_config("gw0", &table).unwrap();
        let said = refusal(&rig, "gw0", &["run"]);
        assert!(phrases.iter().all(|phrase| said.contains(phrase)), "{said}");
        wait_for("XDP to be detached", || !rig.lab.run("gw0", ["ip", "link"]).unwrap().contains("xdp"))
            .unwrap();
        assert!(!rig.lab.run_dir("gw0").join("gateway-pins").exists());
    };
    fails(rig.gateway_table().replace("back = \"back\"", "back = \"eth7\""), ["eth7", "one of: front, back"]);
    // The front is attached first, and only the back is refused.
    rig.lab.ip(SWITCH, &format!("link set {} mtu 60000", rig.lab.port("gw0", BACK).unwrap())).unwrap();
    fails(rig.gateway_table(), ["out of range", "MTU of back"]);
}
