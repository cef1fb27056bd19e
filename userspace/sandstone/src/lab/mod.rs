//! The lab for the store: five peers in two regions, on one network.

mod client;
mod demo;

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};

use clap::Args;
use holdline_lab::{Expectation, Lab, Outcome, Recipe, Result, wait_for};
use serde_json::json;

pub use client::{Client, Reply};

/// Each host with its region and site. The first of each region is its super peer.
pub const PEERS: [(&str, &str, &str); 5] = [
    ("east-a", "east", "a"),
    ("east-b", "east", "b"),
    ("east-c", "east", "c"),
    ("west-a", "west", "a"),
    ("west-b", "west", "b"),
];
/// Where Redis clients connect, on each host.
pub const RESP: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 6379);
/// The network between the peers.
pub const NETWORK: &str = "ring";

const SUPER_PEERS: [usize; 2] = [0, 3];
const PEER_PORT: u16 = 7400;
const FIRST_NUMBER: u8 = 10;

/// The store: five peers in two regions, each with a Redis port on its loopback
#[derive(Args, Clone, Debug, Default)]
pub struct StoreLab {
    /// A line of TOML to add to each peer's table; may be repeated
    #[arg(long, value_name = "LINE")]
    pub store_config: Vec<String>,
}

impl StoreLab {
    /// The address at which other peers reach one of [`PEERS`].
    pub fn address(lab: &Lab, index: usize) -> Result<SocketAddr> {
        Ok((lab.network(NETWORK)?.v4(FIRST_NUMBER + index as u8), PEER_PORT).into())
    }

    /// Adds the network and the hosts, and starts nothing.
    pub fn wire(&self, lab: &Lab) -> Result<()> {
        lab.add_network(NETWORK)?;
        for ((host, ..), number) in PEERS.into_iter().zip(FIRST_NUMBER..) {
            lab.add_host(host, "store", &[(NETWORK, number)])?;
        }
        Ok(())
    }

    /// The `[sandstone]` table of one of [`PEERS`].
    pub fn table(&self, lab: &Lab, index: usize) -> Result<String> {
        let ((_, region, site), listen) = (PEERS[index], Self::address(lab, index)?);
        let supers =
            json!(SUPER_PEERS.iter().map(|&each| Self::address(lab, each)).collect::<Result<Vec<_>>>()?);
        Ok(format!(
            "[sandstone]\nlisten = \"{listen}\"\nresp = \"{}\"\nregions = [\"east\", \"west\"]\n\
             region = \"{region}\"\nsite = \"{site}\"\nsuper_peers = {supers}\n{}\n",
            SocketAddr::from(RESP),
            self.store_config.join("\n"),
        ))
    }

    /// Waits until each of `hosts` serves, and counts exactly these hosts as up.
    pub fn settle(lab: &Lab, hosts: &[&str]) -> Result<()> {
        let settled = |host: &&str| {
            let store = lab.status(host).unwrap_or_default()["sandstone"].take();
            store["peers_up"] == hosts.len() && store["state"] == "serving"
        };
        wait_for(&format!("a settled ring of {}", hosts.join(", ")), || hosts.iter().all(settled))
    }

    /// The hosts of a region, or all of them for `None`.
    pub fn hosts(region: Option<&str>) -> Vec<&'static str> {
        PEERS.iter().filter(|peer| region.is_none_or(|region| peer.1 == region)).map(|peer| peer.0).collect()
    }
}

impl Recipe for StoreLab {
    const NAME: &'static str = "sandstone";

    fn up(&self, lab: &Lab) -> Outcome {
        self.wire(lab)?;
        for (index, (host, ..)) in PEERS.into_iter().enumerate() {
            lab.start_holdline(host, &self.table(lab, index)?)?;
            let (observer, subject) = (host.to_owned(), host.to_owned());
            lab.expect(Expectation {
                observer,
                subject,
                pointer: "/sandstone/state".into(),
                value: json!("serving"),
            })?;
        }
        Self::settle(lab, &Self::hosts(None))?;
        Ok(lab.publish("resp", SocketAddr::from(RESP).to_string())?)
    }

    fn demo(&self, lab: &Lab, out: &mut dyn Write) -> Outcome {
        demo::run(lab, out)
    }
}
