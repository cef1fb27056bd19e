//! iperf3, whose session has two connections, and whose replicas may differ on just one.

use holdline_lab::tcp::{CLIENT, FRONT, IPERF3_PORT, Output, Tcp, VIP, start_iperf3};
use holdline_lab::{Process, Ready, Service, wait_for};
use serde_json::Value;

use crate::rig::Rig;

fn wired(tcp: Tcp) -> Rig {
    let mut rig = Rig::wired(tcp);
    rig.services = vec![("iperf3", (VIP, IPERF3_PORT).into())];
    rig
}

fn start_stock_servers(rig: &Rig) -> Vec<Process> {
    let stock = || Service::new("iperf3", ["iperf3", "--server"], Ready::Listening(IPERF3_PORT));
    rig.tcp.replica_names().iter().map(|host| rig.lab.add_service(host, stock()).unwrap()).collect()
}

#[track_caller]
fn assert_completed(client: &Process) {
    let finished = client.wait().unwrap();
    let report: Value = serde_json::from_str(&finished.stdout).unwrap();
    assert!(finished.status.success() && report["error"].is_null(), "{}", report["error"]);
    // The server's total comes last, on the control connection.
    for total in ["sum_sent", "sum_received"] {
        assert!(report["end"][total]["bytes"].as_u64() > Some(1 << 20), "{}", report["end"]);
    }
}

fn start_client(rig: &Rig, flags: &str) -> Process {
    println!("iperf3 {flags}");
    rig.lab.spawn(CLIENT, format!("iperf3 --json --client {VIP} {flags}").split(' ')).unwrap()
}

fn runs_both_ways(output: Output, compare: &str) {
    let gateway_config = vec!["stall_ms = 500".into()];
    let service_config = vec![format!("compare = \"{compare}\"")];
    let rig = wired(Tcp { output, gateway_config, service_config, ..Tcp::default() });
    let mut servers = start_stock_servers(&rig);
    let rig = rig.started();

    // Each server sends its own random bytes. The followers then lose the data connection and give the test up,
    // and every limit passes while the lead goes on.
    for (flags, differs) in [
        ("--time 3 --reverse", compare == "bytes"),
        ("--time 1 --reverse --repeating-payload", false),
        ("--time 2", false),
    ] {
        let before = rig.counter("events", "evicted_differed");
        assert_completed(&start_client(&rig, flags));
        assert!(!differs || rig.counter("events", "evicted_differed") >= before + 2);

        // Each run gets new servers, since one that is between tests refuses connections.
        servers.iter().for_each(Process::kill);
        wait_for("the table to empty", || rig.flows().is_empty()).unwrap();
        servers = start_stock_servers(&rig);
        rig.wait_until_up("gw0");
    }
    assert_eq!(rig.counter("events", "reset_unproven"), 0);
}

#[test]
fn runs_both_ways_with_a_lead() {
    runs_both_ways(Output::Lead, "bytes");
}

#[test]
fn runs_both_ways_in_a_race() {
    runs_both_ways(Output::Race, "bytes");
}

#[test]
fn runs_both_ways_with_nothing_compared() {
    runs_both_ways(Output::Lead, "none");
}

#[test]
fn a_download_of_zeros_survives_two_lost_hosts() {
    let rig = wired(Tcp::default());
    for host in rig.tcp.replica_names() {
        start_iperf3(&rig.lab, &host).unwrap();
    }
    let rig = rig.started();
    rig.lab.shape(CLIENT, FRONT, "200mbit").unwrap();
    let client = start_client(&rig, "--time 6 --reverse");
    for host in ["r0", "r1"] {
        let goal = rig.counter("handled", "to_client") + 200;
        wait_for("the download to go on", || rig.counter("handled", "to_client") > goal).unwrap();
        rig.lab.cut(host).unwrap();
    }
    assert_completed(&client);
    assert_eq!(rig.counter("events", "evicted_silent"), 4);
}
