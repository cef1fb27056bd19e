//! The TCP lab, with the test's own server on each replica.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use holdline_lab::tcp::{CLIENT, GATEWAYS, Tcp, VIP, VIP6};
use holdline_lab::{Lab, PATIENCE, Process, wait_for};
use serde_json::Value;
use socket2::{Domain, Socket, Type};

use crate::app::{Client, Server, Talker};

pub const PORT: u16 = 7000;
pub const SERVICE: SocketAddr = SocketAddr::new(IpAddr::V4(VIP), PORT);
pub const SERVICE6: SocketAddr = SocketAddr::new(IpAddr::V6(VIP6), PORT);

pub struct Rig {
    pub tcp: Tcp,
    pub servers: Vec<Arc<Server>>,
    pub services: Vec<(&'static str, SocketAddr)>,
    /// The gateway that is asked about connections.
    pub active: &'static str,
    daemons: BTreeMap<String, Process>,
    pub lab: Lab,
}

pub fn replica_address(index: usize) -> String {
    format!("10.2.0.{}", 10 + index)
}

impl Rig {
    /// Three replicas behind one gateway, with every default.
    pub fn new() -> Self {
        Self::wired(Tcp::default()).started()
    }

    /// The hosts, with nothing running.
    pub fn wired(tcp: Tcp) -> Self {
        let lab = Lab::new().unwrap();
        lab.use_binary(env!("CARGO_BIN_EXE_holdline")).unwrap();
        tcp.wire(&lab).unwrap();
        let services = vec![("app", SERVICE), ("app6", SERVICE6)];
        Self { tcp, servers: Vec::new(), services, active: GATEWAYS[0], daemons: BTreeMap::new(), lab }
    }

    /// Starts the servers that are not yet running, the first gateway and the replicas.
    pub fn started(mut self) -> Self {
        for index in self.servers.len()..self.tcp.replicas.into() {
            self.servers.push(self.serve(index, 128, |_| {}));
        }
        for replica in self.tcp.replica_names() {
            self.start_replica(&replica);
        }
        self.start_gateway(GATEWAYS[0]);
        self
    }

    /// Starts a server for both families.
    pub fn serve(&self, index: usize, backlog: i32, tune: impl FnOnce(&Socket)) -> Arc<Server> {
        let socket = self.socket_on(&format!("r{index}"), Domain::IPV6);
        socket.set_reuse_address(true).unwrap();
        tune(&socket);
        socket.bind(&SocketAddr::from(([0; 16], PORT)).into()).unwrap();
        socket.listen(backlog).unwrap();
        Server::start(socket.into())
    }

    pub fn start_replica(&mut self, host: &str) {
        let daemon = self.lab.start_holdline(host, &self.tcp.replica_table(&self.lab).unwrap()).unwrap();
        self.daemons.insert(host.into(), daemon);
    }

    pub fn gateway_table(&self) -> String {
        self.tcp.gateway_table(&self.lab, &self.services).unwrap()
    }

    /// Starts a gateway's daemon, and waits for every replica to be up there.
    pub fn start_gateway(&mut self, host: &str) {
        self.start_gateway_with(host, &self.gateway_table());
        self.wait_until_up(host);
    }

    pub fn start_gateway_with(&mut self, host: &str, table: &str) {
        self.daemons.insert(host.into(), self.lab.start_holdline(host, table).unwrap());
    }

    pub fn daemon(&self, host: &str) -> &Process {
        &self.daemons[host]
    }

    pub fn wait_until_up(&self, gateway: &str) {
        wait_for("every replica to be up", || self.states(gateway).iter().all(|state| state == "up"))
            .unwrap();
    }

    /// The state of each replica of each service.
    pub fn states(&self, gateway: &str) -> Vec<String> {
        let status = self.lab.status(gateway).unwrap();
        let replicas = status["services"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|service| service["replicas"].as_array().unwrap());
        replicas.map(|replica| replica["state"].as_str().unwrap().to_owned()).collect()
    }

    pub fn socket_on(&self, host: &str, domain: Domain) -> Socket {
        self.lab.enter(host, || Socket::new(domain, Type::STREAM, None)).unwrap().unwrap()
    }

    pub fn try_connect(
        &self,
        host: &str,
        to: SocketAddr,
        tune: impl FnOnce(&Socket),
    ) -> std::io::Result<Client> {
        let socket = self.socket_on(host, Domain::for_address(to));
        tune(&socket);
        socket.connect_timeout(&to.into(), PATIENCE)?;
        Ok(Client::new(socket.into()))
    }

    pub fn connect_to(&self, to: SocketAddr, tune: impl FnOnce(&Socket)) -> Client {
        let mut client = self.try_connect(CLIENT, to, tune).unwrap();
        client.exchange(1, 1);
        client
    }

    pub fn connect(&self) -> Client {
        self.connect_to(SERVICE, |_| {})
    }

    /// Busy connections, of both families.
    pub fn talkers(&self, count: usize) -> Vec<Talker> {
        (0..count)
            .map(|index| Talker::start(self.connect_to([SERVICE, SERVICE6][index % 2], |_| {})))
            .collect()
    }

    pub fn flows(&self) -> Vec<Value> {
        self.lab.holdline_json(self.active, &["flow", "list"]).unwrap()["flows"].as_array().unwrap().clone()
    }

    pub fn flow(&self, port: u16) -> Option<Value> {
        self.flows().into_iter().find(|flow| flow["client"].as_str().unwrap().ends_with(&format!(":{port}")))
    }

    fn has_members(&self, port: u16, members: &[usize]) -> bool {
        let members: Vec<_> = members.iter().copied().map(replica_address).collect();
        self.flow(port).is_some_and(|flow| flow["members"] == serde_json::json!(members))
    }

    #[track_caller]
    pub fn assert_members(&self, port: u16, members: &[usize]) {
        assert!(self.has_members(port, members), "expected the members {members:?} in {:?}", self.flow(port));
    }

    pub fn wait_for_members(&self, port: u16, members: &[usize]) {
        wait_for(&format!("the members {members:?}"), || self.has_members(port, members)).unwrap();
    }

    /// One of the active gateway's counters.
    pub fn counter(&self, group: &str, name: &str) -> u64 {
        self.lab.status(self.active).unwrap()["gateway"]["counters"][group][name].as_u64().unwrap()
    }

    /// The active gateway's counts of events so far.
    pub fn events(&self) -> Value {
        self.lab.status(self.active).unwrap()["gateway"]["counters"]["events"].take()
    }

    /// Waits until the evictions, resets and resumptions since `before` are these, and no others.
    #[track_caller]
    pub fn expect_events(&self, before: &Value, expected: &[(&str, u64)]) {
        let expected: BTreeMap<_, _> = expected
            .iter()
            .filter(|(_, count)| *count != 0)
            .map(|&(name, count)| (name.to_owned(), count))
            .collect();
        let mut seen = BTreeMap::new();
        // A count follows the packet that shows its effect. One that is too high will not come right.
        let _ = wait_for("the events", || {
            seen = (self.events().as_object().unwrap().iter())
                .filter(|(name, _)| {
                    ["evicted_", "reset_", "resumed_"].iter().any(|kind| name.starts_with(kind))
                })
                .map(|(name, count)| (name.clone(), count.as_u64().unwrap() - before[name].as_u64().unwrap()))
                .filter(|(_, count)| *count != 0)
                .collect();
            seen.values().sum::<u64>() >= expected.values().sum()
        });
        assert_eq!(seen, expected);
    }

    /// One of a host's kernel counters, as `nstat` names it.
    pub fn kernel_counter(&self, host: &str, name: &str) -> u64 {
        let table = self.lab.run(host, ["nstat", "--ignore", "--noupdate", "--zeros", name]).unwrap();
        table.lines().nth(1).and_then(|line| line.split_whitespace().nth(1)).unwrap().parse().unwrap()
    }

    /// What `ss` says of a host's sockets for the client's port.
    pub fn sockets(&self, host: &str, port: u16) -> String {
        self.lab
            .run(
                host,
                ["ss", "-Htnio", "state", "connected", &format!("( sport = :{port} or dport = :{port} )")],
            )
            .unwrap()
    }

    /// Shows that each of three replicas has followed a connection, by leaving the last to carry it.
    pub fn survive_two_losses(&self, talkers: Vec<Talker>) {
        for talker in &talkers {
            talker.goes_on();
            self.assert_members(talker.port, &[0, 1, 2]);
        }
        self.lab.cut("r0").unwrap();
        self.servers[1].kill();
        for talker in talkers {
            talker.goes_on();
            self.wait_for_members(talker.port, &[2]);
            talker.finish();
        }
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for host in self.daemons.keys() {
                eprintln!(
                    "{host}: {}",
                    self.lab.holdline(host, &["status"]).unwrap_or_else(|error| error.to_string())
                );
            }
        }
    }
}
