//! What `status`, `/health` and the metrics say of servers, interfaces and the shim.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use holdline_lab::tcp::{BACK, CLIENT, FRONT, Tcp};
use holdline_lab::{PATIENCE, SWITCH, wait_for};
use serde_json::{Value, json};
use socket2::{Domain, Socket};

use crate::rig::{PORT, Rig, SERVICE};

/// Two replicas, and limits that suit a machine that is busy with other tests.
fn wired() -> Rig {
    Rig::wired(Tcp { replicas: 2, gateway_config: vec!["evict_ms = 2000".into()], ..Tcp::default() })
}

fn add_metrics(rig: &Rig, host: &str) {
    let config = fs::read_to_string(rig.lab.config_file(host)).unwrap();
    rig.lab.write(rig.lab.config_file(host), config + "\n[metrics]\n").unwrap();
    rig.lab.holdline(host, &["reload"]).unwrap();
}

/// The body, and then the status code.
fn get(rig: &Rig, host: &str, path: &str) -> String {
    let url = format!("http://127.0.0.1:9730{path}");
    rig.lab.run(host, ["curl", "-s", "--noproxy", "*", "-w", "%{http_code}", &url]).unwrap()
}

fn metric(rig: &Rig, host: &str, series: &str) -> Option<f64> {
    get(rig, host, "/metrics").lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok())
}

fn wait_for_states(rig: &Rig, states: [&str; 4]) {
    wait_for(&format!("the states {states:?}"), || rig.states("gw0") == states).unwrap();
}

fn wait_for_trouble(rig: &Rig, host: &str, is_failure: bool, text: &str) -> Value {
    let wanted = json!({ "is_failure": is_failure, "text": text });
    let mut status = Value::Null;
    wait_for(text, || {
        status = rig.lab.status(host).unwrap();
        status["trouble"].as_array().unwrap().contains(&wanted)
    })
    .unwrap();
    status
}

fn wait_until_healthy(rig: &Rig, host: &str) {
    wait_for("the health check to pass", || get(rig, host, "/health") == "ok\n200").unwrap();
}

fn listen(rig: &Rig, host: &str, ip: &str) -> Socket {
    let address = SocketAddr::new(ip.parse().unwrap(), PORT);
    let socket = rig.socket_on(host, Domain::for_address(address));
    if address.is_ipv6() {
        socket.set_only_v6(true).unwrap();
    }
    socket.bind(&address.into()).unwrap();
    socket.listen(1).unwrap();
    socket
}

#[test]
fn one_dead_server_is_a_warning_and_all_are_a_failure() {
    let rig = wired().started();
    add_metrics(&rig, "gw0");
    add_metrics(&rig, "r0");

    rig.servers[0].kill();
    wait_for_states(&rig, ["no-server", "up", "no-server", "up"]);
    let warning = "service app: replica 10.2.0.10 has no server; start one there that listens on \
                   10.9.0.1:7000 or the wildcard address";
    assert_eq!(wait_for_trouble(&rig, "gw0", false, warning)["healthy"], true);
    for (name, replica, value) in
        [("up", 10, 0.0), ("up", 11, 1.0), ("no_server", 10, 1.0), ("no_server", 11, 0.0)]
    {
        let series =
            format!(r#"holdline_service_replica_{name}{{service="app",replica="10.2.0.{replica}"}}"#);
        assert_eq!(metric(&rig, "gw0", &series), Some(value), "{series}");
    }
    assert!(get(&rig, "r0", "/health").ends_with("replica: no service has a server\n503"));
    assert_eq!(metric(&rig, "r0", r#"holdline_replica_no_server{service="10.9.0.1:7000"}"#), Some(1.0));

    rig.servers[1].kill();
    wait_for_states(&rig, ["no-server"; 4]);
    assert!(get(&rig, "gw0", "/health").ends_with("service app6: no replica is up\n503"));

    let server = rig.serve(0, 128, |_| {});
    wait_for_states(&rig, ["up", "no-server", "up", "no-server"]);
    wait_until_healthy(&rig, "gw0");
    wait_until_healthy(&rig, "r0");
    rig.connect().finish();
    server.kill();
}

#[test]
fn a_replica_is_up_only_for_the_addresses_that_it_listens_on_or_forwards() {
    let mut rig = wired();
    rig.start_gateway_with("gw0", &rig.gateway_table());
    let _elsewhere = listen(&rig, "r0", "127.0.0.1");
    rig.start_replica("r0");
    rig.start_replica("r1");
    wait_for_states(&rig, ["no-server"; 4]);

    let _exact = listen(&rig, "r0", "10.9.0.1");
    let _v6_only = listen(&rig, "r1", "::");
    wait_for_states(&rig, ["up", "no-server", "no-server", "up"]);
    let warning =
        "replica: no server for 10.9.0.1:7000; start one that listens there or on the wildcard address";
    wait_for_trouble(&rig, "r1", false, warning);
    wait_for("r1 to be healthy", || rig.lab.status("r1").unwrap()["healthy"] == true).unwrap();

    let published = "table ip nat { chain published { type nat hook prerouting priority -100
        fib daddr type local tcp dport 7000 dnat to 172.17.0.2:8080
    }; }\n";
    rig.lab.feed("r1", ["nft", "--file", "-"], published).unwrap();
    wait_for_states(&rig, ["up", "up", "no-server", "up"]);
    assert_eq!(
        rig.lab.status("r1").unwrap()["replica"]["servers"],
        json!([
            { "service": "10.9.0.1:7000", "state": "forwarded" },
            { "service": "[fd00:9::1]:7000", "state": "listening" },
        ])
    );

    // A new daemon has none of the tickets that the replicas hold.
    rig.daemon("gw0").kill();
    rig.start_gateway_with("gw0", &rig.gateway_table());
    wait_for_states(&rig, ["up", "up", "no-server", "up"]);
}

#[test]
fn an_interface_that_is_down_or_has_no_carrier_is_a_failure() {
    let rig = wired().started();
    add_metrics(&rig, "gw0");
    add_metrics(&rig, "r0");
    for (host, role, name) in [("gw0", "gateway", FRONT), ("gw0", "gateway", BACK), ("r0", "replica", BACK)] {
        let series = format!(r#"holdline_{role}_interface_up{{interface="{name}"}}"#);
        let port = rig.lab.port(host, name).unwrap();
        for (owner, device, fault) in [
            (SWITCH, port.as_str(), "has no carrier; check its cable and the other end".to_owned()),
            (host, name, format!("is down; run `ip link set {name} up`")),
        ] {
            rig.lab.ip(owner, &format!("link set dev {device} down")).unwrap();
            wait_for_trouble(&rig, host, true, &format!("{role}: interface {name} {fault}"));
            assert!(get(&rig, host, "/health").ends_with("503"));
            assert_eq!(metric(&rig, host, &series), Some(0.0));
            rig.lab.ip(owner, &format!("link set dev {device} up")).unwrap();
            wait_until_healthy(&rig, host);
            assert_eq!(metric(&rig, host, &series), Some(1.0));
        }
    }
}

/// Gives the word in a file of its host for each byte.
const TELLER: &str = "
import socket
listener = socket.create_server(('', 7000))
while True:
    stream = listener.accept()[0]
    while stream.recv(1):
        stream.sendall(open('word', 'rb').read())
";

#[test]
fn the_shims_divergence_shows_on_the_gateway() {
    let mut rig = wired();
    rig.services.truncate(1);
    rig.start_gateway_with("gw0", &rig.gateway_table());
    let hosts = rig.tcp.replica_names();
    for host in &hosts {
        rig.start_replica(host);
        rig.lab.write(rig.lab.host_dir(host).join("word"), host).unwrap();
    }
    wait_for("the replicas", || rig.states("gw0") == ["no-server"; 2]).unwrap();
    for host in &hosts {
        let words = ["exec", "--fail-ms=2000", "--stall-ms=10000", "--", "python3", "-c", TELLER];
        rig.lab.spawn(host, rig.lab.holdline_argv(host, &words).unwrap()).unwrap();
    }
    rig.wait_until_up("gw0");
    add_metrics(&rig, "gw0");
    let series = r#"holdline_service_replica_divergences_total{service="app",replica="10.2.0.10"}"#;
    assert_eq!(metric(&rig, "gw0", series), Some(0.0));

    let connect = || TcpStream::connect_timeout(&SERVICE, PATIENCE);
    let mut client = rig.lab.enter(CLIENT, connect).unwrap().unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.write_all(b"?").unwrap();
    client.read_exact(&mut [0; 2]).unwrap();
    wait_for("the divergence", || metric(&rig, "gw0", series) == Some(1.0)).unwrap();
    let text = rig.lab.status("r0").unwrap()["replica"]["shims"][0]["last_divergence"].clone();
    let warning = format!("replica 10.2.0.10: its shim reports that {}", text.as_str().unwrap());
    let status = wait_for_trouble(&rig, "gw0", false, &warning);
    assert_eq!(status["services"][0]["replicas"][0]["last_divergence"], text);
    assert!(rig.lab.holdline("gw0", &["status"]).unwrap().contains(&warning));
}
