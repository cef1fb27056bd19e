//! What `status`, `flow list` and the metrics say of each connection's members, and of output that differs.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use holdline_lab::tcp::{CLIENT, Output, Tcp};
use holdline_lab::{PATIENCE, wait_for};
use serde_json::{Value, json};

use crate::rig::{PORT, Rig, SERVICE};

/// Three replicas of one service, and limits that suit a machine that is busy with other tests.
fn wired(output: Output) -> Rig {
    let gateway_config =
        ["suspect_ms = 1500", "evict_ms = 2000", "stall_ms = 10000"].map(String::from).into();
    let mut rig = Rig::wired(Tcp { output, gateway_config, ..Tcp::default() });
    rig.services.truncate(1);
    rig
}

fn reload(rig: &Rig, table: &str) {
    rig.lab.write_config("gw0", table).unwrap();
    rig.lab.holdline("gw0", &["reload"]).unwrap();
}

fn service(rig: &Rig) -> Value {
    rig.lab.status("gw0").unwrap()["services"][0].take()
}

/// The texts of the gateway's trouble, none of which may be a failure.
fn warnings(rig: &Rig) -> Vec<String> {
    let status = rig.lab.status("gw0").unwrap();
    assert_eq!(status["healthy"], true, "{status}");
    status["trouble"].as_array().unwrap().iter().map(|each| each["text"].as_str().unwrap().into()).collect()
}

#[track_caller]
fn assert_warns(rig: &Rig, words: &str) {
    let all = warnings(rig);
    assert!(all.iter().any(|text| text.contains(words)), "no {words:?} in {all:?}");
}

#[track_caller]
fn assert_metrics(rig: &Rig, expected: &[(&str, f64)]) {
    reload(rig, &(rig.gateway_table() + "\n[metrics]\n"));
    let text = rig.lab.run("gw0", ["curl", "-s", "--noproxy", "*", "http://127.0.0.1:9730/metrics"]).unwrap();
    for &(series, value) in expected {
        let name = format!("holdline_service_{series} ");
        let found = text.lines().find_map(|line| line.strip_prefix(&name)?.parse().ok());
        assert_eq!(found, Some(value), "{series}");
    }
}

#[test]
fn a_replica_that_differs_is_named_with_its_offset_beyond_the_connections_life() {
    let mut rig = wired(Output::Lead);
    let mut listeners = Vec::new();
    for host in rig.tcp.replica_names() {
        listeners.push(
            rig.lab.enter(&host, || TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT))).unwrap().unwrap(),
        );
        rig.start_replica(&host);
    }
    rig.start_gateway("gw0");
    let mut client = rig.lab.enter(CLIENT, || TcpStream::connect(SERVICE)).unwrap().unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    let address = client.local_addr().unwrap();
    let mut servers: Vec<_> = listeners.iter().map(|listener| listener.accept().unwrap().0).collect();
    let mut reply = |fills: [u8; 3]| {
        for (server, fill) in servers.iter_mut().zip(fills) {
            server.write_all(&[fill; 1000]).unwrap();
        }
        let mut heard = [0; 1000];
        client.read_exact(&mut heard).unwrap();
        assert_eq!(heard, [fills[0]; 1000]);
    };
    reply([1, 1, 1]);
    assert_eq!(service(&rig)["protection"]["survives"], json!({ "0": 0, "1": 0, "2": 1 }));
    assert_eq!(warnings(&rig), [""; 0]);

    reply([2, 2, 3]);
    rig.wait_for_members(address.port(), &[0, 1]);
    wait_for("the record", || service(&rig)["replicas"][2]["differences"] == 1).unwrap();
    let service_now = service(&rig);
    let last = &service_now["replicas"][2]["last_difference"];
    // The first reply may not have been compared by itself.
    let offset = last["offset"].as_u64().unwrap();
    assert!([0, 1000].contains(&offset), "{last}");
    assert_eq!((&last["client"], &last["cause"]), (&json!(address), &json!("evicted_differed")));
    assert_eq!(service_now["replicas"][1]["differences"], 0);
    assert_eq!(service_now["protection"]["coverage"], json!({ "whole": 1, "partial": 0, "none": 0 }));

    let flow = rig.flow(address.port()).unwrap();
    assert_eq!((&flow["survives"], &flow["coverage"]), (&json!(1), &json!("whole")));
    let departure = json!({ "replica": "10.2.0.12", "reason": "evicted_differed", "offset": offset });
    assert_eq!(flow["departures"], json!([departure]));
    let listing = rig.lab.holdline("gw0", &["flow", "list"]).unwrap();
    assert!(listing.contains(&format!("10.2.0.12 differed at or after byte {offset}")), "{listing}");
    let text = rig.lab.holdline("gw0", &["status"]).unwrap();
    assert!(text.contains(&format!("at or after byte {offset} of its output to {address}")), "{text}");
    assert_metrics(
        &rig,
        &[
            (r#"replica_differences_total{service="app",replica="10.2.0.12"}"#, 1.0),
            (r#"surviving_connections{service="app",failures="1"}"#, 1.0),
            (r#"lost_members{service="app",reason="evicted_differed"}"#, 1.0),
            (r#"last_member_connections{service="app"}"#, 0.0),
        ],
    );

    drop((client, servers));
    wait_for("the connection to close", || rig.flows().is_empty()).unwrap();
    assert_warns(&rig, &format!("replica 10.2.0.12 differs from the lead at or after byte {offset},"));

    rig.lab.holdline("gw0", &["replica", "remove", "10.2.0.12"]).unwrap();
    wait_for("the seat to be free", || service(&rig)["replicas"][2].is_null()).unwrap();
    rig.lab.holdline("gw0", &["replica", "add", "10.2.0.99"]).unwrap();
    let heir = &service(&rig)["replicas"][2];
    assert_eq!((&heir["address"], &heir["differences"]), (&json!("10.2.0.99"), &json!(0)));
}

#[test]
fn a_connection_on_its_last_member_is_a_warning_though_every_replica_is_up() {
    let rig = wired(Output::Lead).started();
    let mut client = rig.connect();
    rig.lab.cut("r2").unwrap();
    wait_for("the host not to count", || rig.flow(client.port()).unwrap()["survives"] == 1).unwrap();
    client.exchange(10, 10);
    rig.wait_for_members(client.port(), &[0, 1]);
    rig.lab.cut("r0").unwrap();
    client.exchange(10, 10);
    rig.wait_for_members(client.port(), &[1]);
    rig.lab.heal("r0").unwrap();
    rig.lab.heal("r2").unwrap();
    rig.wait_until_up("gw0");

    let fresh = rig.connect();
    let protection = &service(&rig)["protection"];
    assert_eq!(protection["survives"], json!({ "0": 1, "1": 0, "2": 1 }));
    assert_eq!(protection["departures"]["evicted_silent"], 2);
    assert_warns(&rig, "service app: 1 connection would not survive another failure (a host fell silent: 1)");
    assert_metrics(&rig, &[(r#"last_member_connections{service="app"}"#, 1.0)]);
    client.finish();
    fresh.finish();
    wait_for("the warning to go", || warnings(&rig).is_empty()).unwrap();
}

#[test]
fn a_race_has_a_lead_only_while_it_is_compared_and_not_comparing_is_a_warning() {
    let mut rig = wired(Output::Race);
    let comparing = rig.gateway_table();
    rig.tcp.service_config.push("compare = \"none\"".into());
    let rig = rig.started();
    let mut older = rig.connect();
    let flow = rig.flow(older.port()).unwrap();
    assert_eq!((&flow["lead"], &flow["coverage"]), (&Value::Null, &json!("none")));
    assert_warns(&rig, "service app: compare = \"none\", so a failover splices replies that differ");
    assert_metrics(&rig, &[(r#"compares{service="app"}"#, 0.0)]);

    reload(&rig, &comparing);
    assert_eq!(service(&rig)["compare"], "bytes");
    assert_warns(&rig, "service app: nothing is compared on 1 connection");
    wait_for("comparing to start", || {
        older.exchange(10, 10);
        rig.flow(older.port()).unwrap()["coverage"] == "partial"
    })
    .unwrap();
    let newer = rig.connect();
    assert_eq!(rig.flow(newer.port()).unwrap()["lead"], "10.2.0.10");
    assert_eq!(service(&rig)["protection"]["coverage"], json!({ "whole": 1, "partial": 1, "none": 0 }));
    assert_eq!(warnings(&rig), [""; 0]);
    older.finish();
    newer.finish();
}
