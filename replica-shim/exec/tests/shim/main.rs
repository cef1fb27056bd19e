//! Real servers under `holdline exec`, in the TCP lab. These tests need root and a built `holdline`.

mod joining;
mod reads;
mod redis;
mod refusals;

use std::net::{IpAddr, SocketAddr, TcpStream};

use holdline_lab::tcp::{CLIENT, Tcp, VIP, VIP6};
use holdline_lab::{Lab, PATIENCE, Process, wait_for};
use serde_json::Value;

const PORT: u16 = 7000;
const SERVICE: SocketAddr = SocketAddr::new(IpAddr::V4(VIP), PORT);
const SERVICE6: SocketAddr = SocketAddr::new(IpAddr::V6(VIP6), PORT);
const REPLICAS: [&str; 3] = ["r0", "r1", "r2"];

struct Site(Lab);

impl std::ops::Deref for Site {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.0
    }
}

impl Site {
    /// The daemons run, and no server does. The limits suit a machine that is busy with other tests.
    fn new(replicas: u8) -> Self {
        let gateway_config =
            vec!["evict_ms = 1500".into(), "stall_ms = 8000".into(), "max_connections = 1000".into()];
        let tcp = Tcp {
            replicas,
            gateway_config,
            replica_config: vec!["max_connections = 1000".into()],
            ..Tcp::default()
        };
        let lab = Lab::new().unwrap();
        tcp.wire(&lab).unwrap();
        tcp.deploy_before_servers(&lab, &[("app", SERVICE), ("app6", SERVICE6)]).unwrap();
        Self(lab)
    }

    fn exec(&self, host: &str, options: &[&str], server: &[&str]) -> Process {
        let patient = ["exec", "--fail-ms=2000", "--stall-ms=10000"];
        self.spawn(host, self.holdline_argv(host, &[&patient, options, &["--"], server].concat()).unwrap())
            .unwrap()
    }

    /// Starts a server on each of the three replicas, and waits for their group.
    fn exec_all(&self, options: &[&str], server: &[&str]) -> Vec<Process> {
        let servers = REPLICAS.iter().map(|host| self.exec(host, options, server)).collect();
        self.wait_for_group(&REPLICAS);
        servers
    }

    fn shim(&self, host: &str) -> Value {
        self.status(host).unwrap()["replica"]["shims"][0].clone()
    }

    fn wait_for_group(&self, hosts: &[&str]) {
        let is_whole = |shim: Value| {
            shim["state"] == "serving" && shim["members"].as_array().unwrap().len() == hosts.len()
        };
        wait_for(&format!("the group {hosts:?}"), || {
            hosts.iter().all(|host| is_whole(self.shim(host)) && self.is_listening(host, PORT).unwrap())
        })
        .unwrap();
    }

    fn connect_from(&self, host: &str, to: SocketAddr) -> TcpStream {
        let stream = self.enter(host, || TcpStream::connect_timeout(&to, PATIENCE)).unwrap().unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream
    }

    fn connect(&self) -> TcpStream {
        self.connect_from(CLIENT, SERVICE)
    }

    /// How many members the gateway has for each connection.
    fn members(&self) -> Vec<usize> {
        let flows = self.holdline_json("gw0", &["flow", "list"]).unwrap();
        flows["flows"]
            .as_array()
            .unwrap()
            .iter()
            .map(|flow| flow["members"].as_array().unwrap().len())
            .collect()
    }
}
