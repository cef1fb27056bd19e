//! A client's host, a gateway, and two hosts behind it that both hold the service address.

use std::net::{IpAddr, SocketAddr};

use holdline_heartbeat::DEFAULT_PORT;
use holdline_lab::{Lab, Network, PATIENCE, Process, Signal, wait_for, wait_up_to};

pub const ECHO: &str = env!("CARGO_BIN_EXE_holdline-sctp-echo");
pub const SERVICE_V4: &str = "192.0.2.10:36412";
pub const SERVICE_V6: &str = "[2001:db8::10]:36412";
pub const HOSTS: [&str; 2] = ["a", "b"];

pub struct Site {
    pub lab: Lab,
    pub service: SocketAddr,
    back: Network,
    members: [Option<Process>; 2],
}

impl Site {
    fn new(service: &str) -> Self {
        let service: SocketAddr = service.parse().unwrap();
        let lab = Lab::new().unwrap();
        let back = lab.add_network("back").unwrap();
        lab.add_network("front").unwrap();
        lab.add_host("gateway", "gateway", &[("back", 1), ("front", 1)]).unwrap();
        lab.add_host("client", "client", &[("front", 2)]).unwrap();
        lab.route_via("client", "front", 1).unwrap();
        lab.route_via("gateway", "front", 2).unwrap();
        for (host, number) in HOSTS.into_iter().zip(10..) {
            lab.add_host(host, "terminator", &[("back", number)]).unwrap();
            lab.route_via(host, "back", 1).unwrap();
            lab.ip(host, &format!("address add {} dev lo", service.ip())).unwrap();
        }
        Self { lab, service, back, members: [None, None] }
    }

    /// The gateway is a plain router, which sends the service's packets to the first host.
    pub fn routed(service: &str) -> Self {
        let site = Self::new(service);
        site.lab.forward("gateway").unwrap();
        site.route_to(0);
        site
    }

    /// The gateway is Holdline, with default timers and a pool that prefers the first host. Its kernel forwards
    /// nothing.
    pub fn steered(service: &str, hook: &str) -> Self {
        let site = Self::new(service);
        if hook == "xdp" {
            site.lab.prepare_for_xdp("gateway", "front").unwrap();
            site.lab.prepare_for_xdp("gateway", "back").unwrap();
        }
        site.lab.start_holdline("gateway", &site.config(0, &format!("hook = {hook:?}"))).unwrap();
        site
    }

    fn config(&self, first: usize, keys: &str) -> String {
        let members = [first, 1 - first].map(|index| self.address(index, self.service.port()).to_string());
        format!(
            "[gateway]\nfront = \"front\"\nback = \"back\"\nmax_connections = 100\n{keys}\n[[gateway.pool]]\n\
             name = \"pair\"\nprotocol = \"sctp\"\nlisten = \"{}\"\nmembers = {members:?}\n",
            self.service
        )
    }

    fn ip(&self, number: u8) -> IpAddr {
        if self.service.is_ipv4() { self.back.v4(number).into() } else { self.back.v6(number).into() }
    }

    pub fn gateway_address(&self) -> IpAddr {
        self.ip(1)
    }

    pub fn address(&self, index: usize, port: u16) -> SocketAddr {
        (self.ip(10 + index as u8), port).into()
    }

    /// For a plain router.
    pub fn route_to(&self, index: usize) {
        let route = format!("route replace {} via {}", self.service.ip(), self.address(index, 0).ip());
        self.lab.ip("gateway", &route).unwrap();
    }

    /// For Holdline on TCX. The packets stay with that host however busy the machine is.
    pub fn prefer(&self, index: usize) {
        let keys = "hook = \"tcx\"\nsuspect_ms = 10000\nevict_ms = 10000\nstall_ms = 10000";
        self.lab.write_config("gateway", &self.config(index, keys)).unwrap();
        self.lab.holdline("gateway", &["reload"]).unwrap();
        let is_up = || self.lab.status("gateway").unwrap()["pools"][0]["members"][0]["state"] == "up";
        wait_for("the preferred member to be up", is_up).unwrap();
    }

    pub fn signal(&self, index: usize, signal: Signal) {
        self.members[index].as_ref().unwrap().signal(signal);
    }

    /// Unless `HOLDLINE_PATIENCE=1`, the members wait long enough that a busy machine causes no takeover.
    pub fn start(&mut self, index: usize) {
        self.kill(index);
        let patience = std::env::var("HOLDLINE_PATIENCE").unwrap_or("20".into());
        let argv = [
            ECHO.to_owned(),
            format!("--listen={}", self.service),
            format!("--link={}", self.address(index, 7500)),
            format!("--partner={}", self.address(1 - index, 7500)),
            format!("--secret-file={}", self.lab.secret_file().display()),
            format!("--gateway={}", SocketAddr::new(self.gateway_address(), DEFAULT_PORT)),
            format!("--patience={patience}"),
        ];
        self.members[index] = Some(self.lab.spawn(HOSTS[index], argv).unwrap());
    }

    pub fn start_pair(&mut self) {
        self.start(0);
        self.start(1);
        self.wait_until_paired();
    }

    pub fn kill(&mut self, index: usize) {
        self.members[index].take().inspect(Process::kill);
    }

    pub fn role(&self, index: usize) -> String {
        let output = self.members[index].as_ref().map(Process::output).unwrap_or_default();
        output.lines().last().unwrap_or_default().to_owned()
    }

    pub fn wait_for_role(&self, index: usize, role: &str) {
        let what = format!("{} to be {role}", HOSTS[index]);
        wait_for(&what, || self.role(index) == role).unwrap();
    }

    /// Returns the active member.
    pub fn wait_until_paired(&self) -> usize {
        let active =
            || (0..2).find(|&index| self.role(index) == "active" && self.role(1 - index) == "standby");
        wait_up_to(PATIENCE, "an active member and its standby", || Ok(active())).unwrap()
    }
}
