//! A client's host, a gateway, and two hosts behind it that both hold the service address.

use std::net::{IpAddr, SocketAddr};

use holdline_heartbeat::DEFAULT_PORT;
use holdline_lab::{Lab, Network, PATIENCE, Process, Result, Signal, wait_for, wait_up_to};

/// The service, on IPv4.
pub const SERVICE_V4: SocketAddr = SocketAddr::new(IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 10)), 36412);
/// The service, on IPv6.
pub const SERVICE_V6: SocketAddr =
    SocketAddr::new(IpAddr::V6(std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x10)), 36412);
/// The hosts of the two members.
pub const HOSTS: [&str; 2] = ["a", "b"];

/// The lab. Its other hosts are `client` and `gateway`.
pub struct Site {
    /// For faults and commands.
    pub lab: Lab,
    /// The address that both members serve.
    pub service: SocketAddr,
    /// Multiplies the members' timers. The default is long enough that a busy machine causes no takeover.
    pub patience: u32,
    program: Vec<String>,
    back: Network,
    members: [Option<Process>; 2],
}

impl Site {
    fn new(lab: Lab, program: &[&str], service: SocketAddr) -> Result<Self> {
        let back = lab.add_network("back")?;
        lab.add_network("front")?;
        lab.add_host("gateway", "gateway", &[("back", 1), ("front", 1)])?;
        lab.add_host("client", "client", &[("front", 2)])?;
        lab.route_via("client", "front", 1)?;
        lab.route_via("gateway", "front", 2)?;
        for (host, number) in HOSTS.into_iter().zip(10..) {
            lab.add_host(host, "terminator", &[("back", number)])?;
            lab.route_via(host, "back", 1)?;
            lab.ip(host, &format!("address add {} dev lo", service.ip()))?;
        }
        let program = program.iter().map(|&word| word.to_owned()).collect();
        Ok(Self { lab, service, patience: 20, program, back, members: [None, None] })
    }

    /// The gateway is a plain router, which sends the service's packets to the first host.
    /// `program` starts an echo server.
    pub fn routed(lab: Lab, program: &[&str], service: SocketAddr) -> Result<Self> {
        let site = Self::new(lab, program, service)?;
        site.lab.forward("gateway")?;
        site.route_to(0).map(|()| site)
    }

    /// The gateway is Holdline, with default timers and a pool that prefers the first host. Its kernel forwards
    /// nothing.
    pub fn steered(lab: Lab, program: &[&str], service: SocketAddr, hook: &str) -> Result<Self> {
        let site = Self::new(lab, program, service)?;
        if hook == "xdp" {
            site.lab.prepare_for_xdp("gateway", "front")?;
            site.lab.prepare_for_xdp("gateway", "back")?;
        }
        site.lab.start_holdline("gateway", &site.config(0, &format!("hook = {hook:?}")))?;
        Ok(site)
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

    /// The gateway's address on the back.
    pub fn gateway_address(&self) -> IpAddr {
        self.ip(1)
    }

    /// A port of a member's own address.
    pub fn address(&self, index: usize, port: u16) -> SocketAddr {
        (self.ip(10 + index as u8), port).into()
    }

    /// For a plain router.
    pub fn route_to(&self, index: usize) -> Result<()> {
        self.lab.ip(
            "gateway",
            &format!("route replace {} via {}", self.service.ip(), self.address(index, 0).ip()),
        )
    }

    /// For Holdline on TCX. The packets stay with that host however busy the machine is.
    pub fn prefer(&self, index: usize) -> Result<()> {
        let keys = "hook = \"tcx\"\nsuspect_ms = 10000\nevict_ms = 10000\nstall_ms = 10000";
        self.lab.write_config("gateway", &self.config(index, keys))?;
        self.lab.holdline("gateway", &["reload"])?;
        let is_up = || {
            self.lab.status("gateway").is_ok_and(|status| status["pools"][0]["members"][0]["state"] == "up")
        };
        wait_for("the preferred member to be up", is_up)
    }

    /// Signals a member, if it has been started.
    pub fn signal(&self, index: usize, signal: Signal) {
        self.members[index].iter().for_each(|member| member.signal(signal));
    }

    /// Starts a member, in place of any that runs on its host.
    pub fn start(&mut self, index: usize) -> Result<()> {
        self.kill(index);
        let options = [
            format!("--listen={}", self.service),
            format!("--link={}", self.address(index, 7500)),
            format!("--partner={}", self.address(1 - index, 7500)),
            format!("--secret-file={}", self.lab.secret_file().display()),
            format!("--gateway={}", SocketAddr::new(self.gateway_address(), DEFAULT_PORT)),
            format!("--patience={}", self.patience),
        ];
        self.members[index] = Some(self.lab.spawn(HOSTS[index], self.program.iter().chain(&options))?);
        Ok(())
    }

    /// Starts both members, and waits until they are a pair.
    pub fn start_pair(&mut self) -> Result<()> {
        self.start(0)?;
        self.start(1)?;
        self.wait_until_paired().map(drop)
    }

    /// Ends a member with SIGKILL.
    pub fn kill(&mut self, index: usize) {
        self.members[index].take().inspect(Process::kill);
    }

    fn role(&self, index: usize) -> String {
        let output = self.members[index].as_ref().map(Process::output).unwrap_or_default();
        output.lines().last().unwrap_or_default().to_owned()
    }

    /// Waits until a member says that it has this role.
    pub fn wait_for_role(&self, index: usize, role: &str) -> Result<()> {
        wait_for(&format!("{} to be {role}", HOSTS[index]), || self.role(index) == role)
    }

    /// Returns the active member.
    pub fn wait_until_paired(&self) -> Result<usize> {
        let active =
            || (0..2).find(|&index| self.role(index) == "active" && self.role(1 - index) == "standby");
        wait_up_to(PATIENCE, "an active member and its standby", || Ok(active()))
    }
}
