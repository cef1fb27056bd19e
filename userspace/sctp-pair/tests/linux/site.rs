//! A gateway, and two hosts behind it that both hold the service address.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::process::Stdio;
use std::time::{Duration, Instant};

use holdline_lab::{Lab, Network, PATIENCE, Process, Signal, wait_for, wait_up_to};

pub const ECHO: &str = env!("CARGO_BIN_EXE_holdline-sctp-echo");
pub const SERVICE_V4: &str = "192.0.2.10:36412";
pub const SERVICE_V6: &str = "[2001:db8::10]:36412";
pub const HOSTS: [&str; 2] = ["a", "b"];
/// How long a gateway goes on sending to a member that has stopped: three heartbeats of 10 ms.
const GATEWAY_LAG: Duration = Duration::from_millis(30);

pub struct Site {
    pub lab: Lab,
    pub service: SocketAddr,
    back: Network,
    members: [Option<Process>; 2],
}

impl Site {
    pub fn new(service: &str) -> Self {
        let service: SocketAddr = service.parse().unwrap();
        let lab = Lab::new().unwrap();
        let back = lab.add_network("back").unwrap();
        lab.add_host("gateway", "gateway", &[("back", 1)]).unwrap();
        lab.forward("gateway").unwrap();
        for (host, number) in HOSTS.into_iter().zip(10..) {
            lab.add_host(host, "terminator", &[("back", number)]).unwrap();
            lab.route_via(host, "back", 1).unwrap();
            lab.ip(host, &format!("address add {} dev lo", service.ip())).unwrap();
        }
        let site = Self { lab, service, back, members: [None, None] };
        site.steer_to(0);
        site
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

    /// All that the gateway does here: it delivers the service's packets to one host, from `lag` after `event`.
    fn steer(&self, index: usize, lag: Duration, event: impl FnOnce()) {
        // Started beforehand, so that its start-up does not count as lag.
        let mut ip = self
            .lab
            .command("gateway", ["ip", "-batch", "-"])
            .unwrap()
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        let start = Instant::now();
        event();
        std::thread::sleep(lag.saturating_sub(start.elapsed()));
        let (service, host) = (self.service.ip(), self.address(index, 0).ip());
        writeln!(ip.stdin.take().unwrap(), "route replace {service} via {host}").unwrap();
        assert!(ip.wait().unwrap().success());
    }

    pub fn steer_to(&self, index: usize) {
        self.steer(index, Duration::ZERO, || {});
    }

    /// Stops or kills a member, and has the gateway notice as late as it can.
    pub fn fail(&self, index: usize, signal: Signal) {
        self.steer(1 - index, GATEWAY_LAG, || self.signal(index, signal));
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
