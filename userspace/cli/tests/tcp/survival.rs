//! Connections outlive their servers, on each hook and with each output.

use holdline_lab::tcp::{CLIENT, Hook, IPERF3_PORT, Output, Tcp, VIP, start_iperf3};
use holdline_lab::wait_for;
use serde_json::Value;

use crate::app::Talker;
use crate::rig::Rig;

/// Both faults strike while the gateway has no daemon. The next daemon adopts the connections.
fn survive_with_no_daemon(hook: Hook, output: Output) {
    let mut rig = Rig::wired(Tcp { hook, output, ..Tcp::default() }).started();
    let (talkers, mut idle) = (rig.talkers(4), rig.connect());
    talkers.iter().for_each(|talker| rig.assert_members(talker.port, &[0, 1, 2]));

    rig.daemon("gw0").kill();
    assert!(rig.lab.status("gw0").is_err());
    rig.lab.cut("r0").unwrap();
    talkers.iter().for_each(Talker::goes_on);
    rig.servers[1].kill();
    talkers.iter().for_each(Talker::goes_on);
    idle.exchange(100_000, 100_000);
    rig.connect().finish();

    rig.start_gateway_with("gw0", &rig.gateway_table());
    rig.assert_members(idle.port(), &[2]);
    assert_eq!(rig.counter("events", "adopted"), 0, "the new daemon lost the connections");

    // Those that come back take new connections, and are not let into the old ones.
    rig.servers[1] = rig.serve(1, 128, |_| {});
    rig.lab.heal("r0").unwrap();
    rig.wait_until_up("gw0");
    let new = rig.connect();
    rig.assert_members(new.port(), &[0, 1, 2]);
    new.finish();
    for talker in talkers {
        rig.assert_members(talker.port, &[2]);
        wait_for("the evicted socket's reset", || rig.sockets("r0", talker.port).is_empty()).unwrap();
        talker.finish();
    }
    idle.finish();
    wait_for("the table to empty", || rig.flows().is_empty()).unwrap();
}

#[test]
fn on_tcx_with_a_lead() {
    survive_with_no_daemon(Hook::Tcx, Output::Lead);
}

#[test]
fn on_tcx_in_a_race() {
    survive_with_no_daemon(Hook::Tcx, Output::Race);
}

#[test]
fn on_xdp_with_a_lead() {
    survive_with_no_daemon(Hook::Xdp, Output::Lead);
}

#[test]
fn on_xdp_in_a_race() {
    survive_with_no_daemon(Hook::Xdp, Output::Race);
}

#[test]
fn eight_replicas_on_xdp_are_lost_one_by_one() {
    let rig = Rig::wired(Tcp { replicas: 8, hook: Hook::Xdp, ..Tcp::default() }).started();
    let talkers = rig.talkers(2);
    for lost in 0..7 {
        rig.wait_for_members(talkers[1].port, &(lost..8).collect::<Vec<_>>());
        rig.servers[lost].kill();
        talkers.iter().for_each(Talker::goes_on);
    }
    talkers.into_iter().for_each(Talker::finish);
}

#[test]
fn a_download_crosses_the_back_link_once_and_iperf3_runs() {
    let mut rig = Rig::wired(Tcp::default());
    rig.services.push(("iperf3", (VIP, IPERF3_PORT).into()));
    let start_servers = |rig: &Rig| -> Vec<_> {
        rig.tcp.replica_names().iter().map(|host| start_iperf3(&rig.lab, host).unwrap()).collect()
    };
    let mut servers = start_servers(&rig);
    let rig = rig.started();
    let received = || {
        let link: Value =
            serde_json::from_str(&rig.lab.run("gw0", ["ip", "-j", "-s", "link", "show", "back"]).unwrap())
                .unwrap();
        link[0]["stats64"]["rx"]["bytes"].as_u64().unwrap()
    };
    let (mut client, before, size) = (rig.connect(), received(), 200 << 20);
    client.exchange(0, size);
    rig.assert_members(client.port(), &[0, 1, 2]);
    client.finish();
    let crossed = received() - before;
    assert!(crossed < size + size / 10, "{crossed} bytes crossed for {size}");

    for flags in [&[][..], &["--reverse"], &["--parallel", "4"]] {
        let command = [&["iperf3", "--json", "--time", "1", "--client", "10.9.0.1"], flags].concat();
        let report: Value = serde_json::from_str(&rig.lab.run(CLIENT, command).unwrap()).unwrap();
        assert!(
            report["end"]["sum_received"]["bytes"].as_u64() > Some(1 << 20),
            "{flags:?}: {}",
            report["error"]
        );
        // Each run gets new servers, since one that is between tests refuses connections.
        servers.iter().for_each(holdline_lab::Process::kill);
        servers = start_servers(&rig);
    }
}
