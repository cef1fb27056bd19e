//! The lab for replicated TCP.
//!
//! ```text
//! client --[front]-- gw0, gw1 --[back]-- r0, r1, ...
//!  .100     10.1.0    .1   .2    10.2.0  .10 .11
//! ```
//!
//! The client and the replicas route through `.254`, which starts on `gw0`; [`Lab::float_to`] moves it.
//!
//! ```no_run
//! use holdline_lab::tcp::{Tcp, VIP};
//!
//! let (lab, tcp) = (holdline_lab::Lab::new()?, Tcp::default());
//! tcp.wire(&lab)?;
//! for replica in tcp.replica_names() {
//!     lab.spawn(&replica, ["iperf3", "-s"])?;
//! }
//! tcp.deploy(&lab, &[("iperf3", (VIP, 5201).into())])?;
//! # Ok::<(), holdline_lab::Error>(())
//! ```

mod demo;
mod servers;

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use clap::{Args, ValueEnum};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{Error, Expectation, Lab, Outcome, Recipe, Result, wait_for};

pub use servers::{IPERF3_PORT, WEB_PORT, start_iperf3, start_nginx};

/// The host that clients run on.
pub const CLIENT: &str = "client";
/// The gateway hosts. The first starts with the floating addresses.
pub const GATEWAYS: [&str; 2] = ["gw0", "gw1"];
/// The network, and the interface, between the client and the gateways.
pub const FRONT: &str = "front";
/// The network, and the interface, between the gateways and the replicas.
pub const BACK: &str = "back";
/// The IPv4 address for services.
pub const VIP: Ipv4Addr = Ipv4Addr::new(10, 9, 0, 1);
/// The IPv6 address for services.
pub const VIP6: Ipv6Addr = Ipv6Addr::new(0xfd00, 9, 0, 0, 0, 0, 0, 1);
/// The number, on both networks, of the floating addresses.
pub const FLOATING: u8 = 254;

const CLIENT_NUMBER: u8 = 100;
const FIRST_GATEWAY_NUMBER: u8 = 1;
const FIRST_REPLICA_NUMBER: u8 = 10;
const DEFAULT_REPLICAS: u8 = 3;
const MAX_REPLICAS: u8 = 8;

/// Where the gateways attach their programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Hook {
    /// Whichever suits the interface
    Auto,
    /// In the driver
    Xdp,
    /// In traffic control
    Tcx,
}

/// Whose bytes go to the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Output {
    /// One replica's, until it fails
    Lead,
    /// The first copy from any replica
    Race,
}

/// Replicated TCP: a client, two gateways, and replicas that run nginx and iperf3
#[derive(Args, Clone, Debug)]
pub struct Tcp {
    /// How many replicas
    #[arg(long, value_name = "N", default_value_t = DEFAULT_REPLICAS)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_REPLICAS)))]
    pub replicas: u8,
    /// Where the gateways attach their programs
    #[arg(long, value_enum, default_value_t = Hook::Auto)]
    pub hook: Hook,
    /// Whose bytes go to the client
    #[arg(long, value_enum, default_value_t = Output::Lead)]
    pub output: Output,
    /// A line of TOML to add to the gateway table; may be repeated
    #[arg(long, value_name = "LINE")]
    pub gateway_config: Vec<String>,
    /// A line of TOML to add to each service; may be repeated
    #[arg(long, value_name = "LINE")]
    pub service_config: Vec<String>,
    /// A line of TOML to add to the replica table; may be repeated
    #[arg(long, value_name = "LINE")]
    pub replica_config: Vec<String>,
}

impl Default for Tcp {
    fn default() -> Self {
        Self {
            replicas: DEFAULT_REPLICAS,
            hook: Hook::Auto,
            output: Output::Lead,
            gateway_config: Vec::new(),
            service_config: Vec::new(),
            replica_config: Vec::new(),
        }
    }
}

impl Tcp {
    /// `r0`, `r1` and so on, in the order that services list them.
    pub fn replica_names(&self) -> Vec<String> {
        (0..self.replicas).map(|index| format!("r{index}")).collect()
    }

    /// Fills an empty lab with the hosts and routes, and starts nothing.
    pub fn wire(&self, lab: &Lab) -> Result<()> {
        if !(1..=MAX_REPLICAS).contains(&self.replicas) {
            return Err(Error::Invalid(format!(
                "a lab has 1 to {MAX_REPLICAS} replicas, not {}",
                self.replicas
            )));
        }
        for network in [FRONT, BACK] {
            lab.add_network(network)?;
            lab.add_floating(network, FLOATING)?;
        }
        lab.add_host(CLIENT, "client", &[(FRONT, CLIENT_NUMBER)])?;
        lab.route_via(CLIENT, FRONT, FLOATING)?;
        for (gateway, number) in GATEWAYS.into_iter().zip(FIRST_GATEWAY_NUMBER..) {
            lab.add_host(gateway, "gateway", &[(FRONT, number), (BACK, number)])?;
            lab.forward(gateway)?;
            if self.hook == Hook::Xdp {
                lab.prepare_for_xdp(gateway, FRONT)?;
                lab.prepare_for_xdp(gateway, BACK)?;
            }
        }
        for (replica, number) in self.replica_names().iter().zip(FIRST_REPLICA_NUMBER..) {
            lab.add_host(replica, "replica", &[(BACK, number)])?;
            lab.route_via(replica, BACK, FLOATING)?;
        }
        lab.float_to(GATEWAYS[0])
    }

    /// The `[gateway]` table for services given as `(name, listen)`, each on all the replicas.
    pub fn gateway_table(&self, lab: &Lab, services: &[(&str, SocketAddr)]) -> Result<String> {
        let replicas = json!(back_addresses(lab, FIRST_REPLICA_NUMBER, self.replicas.into())?);
        let (hook, output) = (json!(self.hook), json!(self.output));
        let mut table = format!("[gateway]\nfront = \"{FRONT}\"\nback = \"{BACK}\"\nhook = {hook}\n");
        table += &lines(&self.gateway_config);
        for (name, listen) in services {
            table += &format!("\n[[gateway.service]]\nname = {}\nlisten = \"{listen}\"\n", json!(name));
            table += &format!("replicas = {replicas}\noutput = {output}\n{}", lines(&self.service_config));
        }
        Ok(table)
    }

    /// The `[replica]` table.
    pub fn replica_table(&self, lab: &Lab) -> Result<String> {
        let gateways = json!(back_addresses(lab, FIRST_GATEWAY_NUMBER, GATEWAYS.len())?);
        Ok(format!(
            "[replica]\ninterface = \"{BACK}\"\ngateways = {gateways}\n{}",
            lines(&self.replica_config)
        ))
    }

    /// Starts `holdline` on the gateways and replicas of a wired lab, and returns once each
    /// gateway has every replica up. Start the servers first.
    pub fn deploy(&self, lab: &Lab, services: &[(&str, SocketAddr)]) -> Result<()> {
        self.start_daemons(lab, services)?;
        for (index, replica) in self.replica_names().into_iter().enumerate() {
            for (gateway, service) in
                GATEWAYS.iter().flat_map(|each| (0..services.len()).map(move |n| (each, n)))
            {
                lab.expect(Expectation {
                    observer: (*gateway).to_owned(),
                    subject: replica.clone(),
                    pointer: format!("/services/{service}/replicas/{index}/state"),
                    value: json!("up"),
                })?;
            }
        }
        lab.settle()
    }

    /// As [`Tcp::deploy`], for servers that need the daemon first, as those under the shim do. It returns
    /// once each gateway has every replica set up, with a server or without.
    pub fn deploy_before_servers(&self, lab: &Lab, services: &[(&str, SocketAddr)]) -> Result<()> {
        self.start_daemons(lab, services)?;
        for gateway in GATEWAYS {
            wait_for(&format!("{gateway} to have every replica set up"), || {
                lab.status(gateway).is_ok_and(|status| self.is_set_up(&status, services.len()))
            })?;
        }
        Ok(())
    }

    fn is_set_up(&self, status: &Value, services: usize) -> bool {
        (0..services).all(|service| {
            (0..usize::from(self.replicas)).all(|replica| {
                let state = &status["services"][service]["replicas"][replica]["state"];
                state == "up" || state == "no-server"
            })
        })
    }

    fn start_daemons(&self, lab: &Lab, services: &[(&str, SocketAddr)]) -> Result<()> {
        for gateway in GATEWAYS {
            lab.start_holdline(gateway, &self.gateway_table(lab, services)?)?;
        }
        for replica in self.replica_names() {
            lab.start_holdline(&replica, &self.replica_table(lab)?)?;
        }
        Ok(())
    }
}

impl Recipe for Tcp {
    const NAME: &'static str = "tcp";

    fn up(&self, lab: &Lab) -> Outcome {
        self.wire(lab)?;
        servers::write_site(lab)?;
        for replica in self.replica_names() {
            start_nginx(lab, &replica)?;
            start_iperf3(lab, &replica)?;
        }
        let (web, web6) = ((VIP, WEB_PORT).into(), (VIP6, WEB_PORT).into());
        self.deploy(lab, &[("web", web), ("web6", web6), ("iperf3", (VIP, IPERF3_PORT).into())])?;
        lab.publish("web", format!("http://{VIP}/{}", servers::BIG_FILE))?;
        lab.publish("web6", format!("http://[{VIP6}]/{}", servers::BIG_FILE))?;
        Ok(lab.publish("iperf3", format!("{VIP}:{IPERF3_PORT}"))?)
    }

    fn demo(&self, lab: &Lab, out: &mut dyn Write) -> Outcome {
        demo::run(self, lab, out)
    }
}

fn back_addresses(lab: &Lab, first_number: u8, count: usize) -> Result<Vec<Ipv4Addr>> {
    let back = lab.network(BACK)?;
    Ok((first_number..=u8::MAX).take(count).map(|number| back.v4(number)).collect())
}

fn lines(settings: &[String]) -> String {
    settings.iter().map(|line| format!("{line}\n")).collect()
}
