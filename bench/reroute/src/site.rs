//! A real gateway with a pool of three member processes, and a host on each side to send from.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use holdline_heartbeat::DEFAULT_PORT;
use holdline_lab::{Lab, Network, PATIENCE, Process, wait_up_to};
use holdline_node::Secret;
use holdline_routes::Client;
use holdline_steered::{Message, Receiver, Role, Sender};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use crate::member::CHANNEL;

/// The pool's name.
pub const POOL: &str = "echo";

const MEMBERS: [&str; 3] = ["m0", "m1", "m2"];
const RETRY: Duration = Duration::from_millis(50);

/// The lab. Besides the members, its hosts are `gateway`, `outside` on the front and `inside` on the back.
pub struct Site {
    /// For faults and commands.
    pub lab: Lab,
    /// The pool's address.
    pub listen: SocketAddr,
    /// The members' addresses.
    pub members: Vec<SocketAddr>,
    /// The members' processes.
    pub processes: Vec<Process>,
    /// The gateway's heartbeat port.
    pub gateway: SocketAddr,
    /// The node secret.
    pub secret: Secret,
    /// Drives the sockets.
    pub runtime: Runtime,
    keys: String,
}

/// A socket that sends to the pool.
pub struct Probe {
    /// Its sending half.
    pub sender: Sender,
    /// Its receiving half.
    pub receiver: Receiver,
}

impl Site {
    /// Fills an empty lab. `keys` are added to the `[gateway]` table.
    pub fn new(lab: Lab, hook: &str, ipv6: bool, keys: &str) -> Result<Self> {
        let (_, back) = (lab.add_network("front")?, lab.add_network("back")?);
        lab.add_host("gateway", "gateway", &[("front", 1), ("back", 1)])?;
        // Answers go straight from a member to the sender.
        lab.forward("gateway")?;
        let members = MEMBERS.into_iter().zip(10..).map(|(host, number)| (host, "back", number));
        for (host, network, number) in members.chain([("outside", "front", 2), ("inside", "back", 2)]) {
            lab.add_host(host, "host", &[(network, number)])?;
            lab.route_via(host, network, 1)?;
            lab.ip(host, &format!("link set dev {network} mtu 1400"))?;
        }
        if hook == "xdp" {
            lab.prepare_for_xdp("gateway", "front")?;
            lab.prepare_for_xdp("gateway", "back")?;
        }
        let mut site = Self {
            listen: crate::listen(ipv6),
            members: (0..3)
                .map(|index| (address(&back, ipv6, 10 + index), 7600 + u16::from(index)).into())
                .collect(),
            processes: Vec::new(),
            gateway: (address(&back, ipv6, 1), DEFAULT_PORT).into(),
            secret: Secret::load(&lab.secret_file())?,
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build()?,
            keys: format!("hook = \"{hook}\"\n{keys}"),
            lab,
        };
        site.lab.start_holdline("gateway", &site.config(&site.members))?;
        site.processes = (0..MEMBERS.len()).map(|index| site.spawn(index)).collect::<Result<_>>()?;
        site.wait_for_states(&["up"; 3])?;
        Ok(site)
    }

    /// The gateway's config, with these members in the pool.
    pub fn config(&self, members: &[SocketAddr]) -> String {
        let members: Vec<_> = members.iter().map(SocketAddr::to_string).collect();
        format!(
            "[gateway]\nfront = \"front\"\nback = \"back\"\nmax_connections = 100\n{}\n[[gateway.pool]]\n\
             name = \"{POOL}\"\nlisten = \"{}\"\nprotocol = \"datagram\"\nmembers = {members:?}\n",
            self.keys, self.listen
        )
    }

    /// Starts the process of one member.
    pub fn spawn(&self, index: usize) -> Result<Process> {
        let (own, gateway) = (self.members[index].to_string(), self.gateway.to_string());
        let secret = self.lab.secret_file().display().to_string();
        let argv =
            self.lab.holdline_argv(MEMBERS[index], &["bench", "peer", "member", &own, &gateway, &secret])?;
        Ok(self.lab.spawn(MEMBERS[index], argv)?)
    }

    /// Waits until `status` shows the members in these states.
    pub fn wait_for_states(&self, states: &[&str]) -> Result<()> {
        Ok(wait_up_to(PATIENCE, &format!("the members to be {states:?}"), || {
            let status = self.lab.status("gateway")?;
            let shows =
                |(index, state): (usize, &&str)| status["pools"][0]["members"][index]["state"] == *state;
            Ok(states.iter().enumerate().all(shows).then_some(()))
        })?)
    }

    /// A client of the route API, on the back.
    pub fn leader(&self, pool: &str, secret: &Secret) -> Result<Client> {
        Ok(self.lab.enter("inside", || self.runtime.block_on(Client::open(self.gateway, pool, secret)))??)
    }

    /// A socket on `host`.
    pub fn probe(&self, host: &str) -> Result<Probe> {
        let any = if self.listen.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }.parse()?;
        let bind = || self.runtime.block_on(holdline_steered::bind(any, CHANNEL, &self.secret));
        let (sender, receiver) = self.lab.enter(host, bind)??;
        Ok(Probe { sender, receiver })
    }

    /// Which member sent an echo, and in which role it had got the message.
    pub fn author(&self, echo: &Message) -> (Option<usize>, Role) {
        let role = if echo.body.first() == Some(&1) { Role::Backup } else { Role::Primary };
        (self.members.iter().position(|&member| member == echo.from), role)
    }

    /// Sends `body` to the pool again and again, until `member` echoes it, having got it as `role`.
    pub fn expect(&self, probe: &mut Probe, key: u64, body: &[u8], member: usize, role: Role) -> Result<()> {
        let (start, mut last) = (Instant::now(), None);
        self.runtime.block_on(async {
            loop {
                probe.sender.send(self.listen, key, body).await?;
                while let Ok(echo) = timeout(RETRY, probe.receiver.recv()).await {
                    let echo = echo?;
                    last = Some(self.author(&echo));
                    if echo.key == key
                        && echo.body.get(1..) == body.get(1..)
                        && last == Some((Some(member), role))
                    {
                        return Ok(());
                    }
                }
                ensure!(
                    start.elapsed() < PATIENCE,
                    "member {member} never got {key} as {role:?}; last: {last:?}"
                );
            }
        })
    }

    /// Sends a command straight to one member.
    pub fn tell(&self, probe: &Probe, member: usize, command: &str) -> Result<()> {
        Ok(self.runtime.block_on(probe.sender.send(self.members[member], u64::MAX, command.as_bytes()))?)
    }
}

fn address(network: &Network, ipv6: bool, number: u8) -> IpAddr {
    if ipv6 { network.v6(number).into() } else { network.v4(number).into() }
}
