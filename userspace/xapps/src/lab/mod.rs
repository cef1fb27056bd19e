//! The `rft` lab: E2 nodes in front of a gateway, and behind it a pair of terminations and two xApps.

mod demo;
mod ran;

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use clap::Args;
use holdline_lab::{Expectation, Lab, Outcome, Recipe, Result, wait_for};
use holdline_rft::status::{ContextStatus, State, Status};
use serde_json::{Value, json};

use crate::{cell_selector, kpm_monitor};

/// Where E2 nodes connect.
pub const E2: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 9, 0, 1), 36421);
/// The host on which to run E2 nodes.
pub const RAN: &str = "ran";
/// The gateway's host.
pub const GATEWAY: &str = "gateway";
/// The hosts of the two terminations.
pub const TERMINATIONS: [&str; 2] = ["e2t0", "e2t1"];
/// The hosts of the KPM monitor.
pub const MONITORS: [&str; 2] = ["kpm0", "kpm1"];

const FRONT: &str = "front";
const BACK: &str = "back";
const MEMBER_PORT: u16 = 7600;
const RMR_PORT: u16 = 4560;
const FIRST_TERMINATION: u8 = 10;

/// RFT: a gateway, two E2 terminations, a replicated Cell Selector and a KPM monitor
#[derive(Args, Clone, Debug)]
pub struct RftLab {
    /// How many members the Cell Selector has
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..=16))]
    pub members: u8,
    /// A line of TOML to add to each member's table; may be repeated
    #[arg(long, value_name = "LINE")]
    pub rft_config: Vec<String>,
    /// A line of TOML to add to each termination's table; may be repeated
    #[arg(long, value_name = "LINE")]
    pub e2term_config: Vec<String>,
    /// A line of TOML to add to the gateway's table; may be repeated
    #[arg(long, value_name = "LINE")]
    pub gateway_config: Vec<String>,
}

/// One pool of the gateway.
struct Pool {
    name: &'static str,
    role: &'static str,
    listen: SocketAddrV4,
    hosts: Vec<String>,
    /// The last byte of its first host's address.
    first: u8,
}

impl Pool {
    fn addresses(&self, lab: &Lab, port: u16) -> Result<Vec<SocketAddr>> {
        let back = lab.network(BACK)?;
        Ok((self.first..).take(self.hosts.len()).map(|number| (back.v4(number), port).into()).collect())
    }
}

fn expect(lab: &Lab, observer: &str, subject: &str, pointer: &str, value: Value) -> Result<()> {
    lab.expect(Expectation {
        observer: observer.into(),
        subject: subject.into(),
        pointer: pointer.into(),
        value,
    })
}

impl RftLab {
    /// The hosts of the Cell Selector: `x0`, `x1` and so on.
    pub fn selectors(&self) -> Vec<String> {
        (0..self.members).map(|index| format!("x{index}")).collect()
    }

    fn pools(&self) -> [Pool; 3] {
        let at = |number| SocketAddrV4::new(Ipv4Addr::new(10, 9, 0, number), MEMBER_PORT);
        let [terminations, monitors] = [TERMINATIONS, MONITORS].map(|hosts| hosts.map(String::from).into());
        [
            Pool { name: "e2", role: "e2term", listen: E2, hosts: terminations, first: FIRST_TERMINATION },
            Pool {
                name: cell_selector::NAME,
                role: "xapp",
                listen: at(2),
                hosts: self.selectors(),
                first: 20,
            },
            Pool { name: kpm_monitor::NAME, role: "xapp", listen: at(3), hosts: monitors, first: 40 },
        ]
    }

    fn start_gateway(&self, lab: &Lab, pools: &[Pool]) -> Result<()> {
        let mut table = format!(
            "[gateway]\nfront = \"{FRONT}\"\nback = \"{BACK}\"\nmax_connections = 100\n{}\n",
            self.gateway_config.join("\n")
        );
        for (index, pool @ Pool { name, listen, .. }) in pools.iter().enumerate() {
            let (protocol, members) =
                (if *listen == E2 { "sctp" } else { "datagram" }, json!(pool.addresses(lab, listen.port())?));
            table += &format!(
                "\n[[gateway.pool]]\nname = \"{name}\"\nprotocol = \"{protocol}\"\nlisten = \"{listen}\"\nmembers = {members}\n"
            );
            for (place, host) in pool.hosts.iter().enumerate() {
                expect(lab, GATEWAY, host, &format!("/pools/{index}/members/{place}/state"), json!("up"))?;
            }
        }
        lab.start_holdline(GATEWAY, &table).map(drop)
    }

    fn start_terminations(&self, lab: &Lab, pool: &Pool, gateways: &Value) -> Result<Vec<SocketAddr>> {
        let (links, xapps) = (pool.addresses(lab, 7500)?, pool.addresses(lab, 7700)?);
        for (index, host) in pool.hosts.iter().enumerate() {
            lab.sysctl(host, "net.ipv4.conf.all.arp_ignore", "1")?;
            lab.sysctl(host, "net.ipv4.conf.all.arp_announce", "2")?;
            lab.ip(host, &format!("address add {}/32 dev lo", E2.ip()))?;
            let (xapps, link, partner, extra) =
                (xapps[index], links[index], links[1 - index], self.e2term_config.join("\n"));
            let table = format!(
                "[e2term]\nlisten = \"{E2}\"\nxapps = \"{xapps}\"\nlink = \"{link}\"\npartner = \"{partner}\"\n\
                 gateways = {gateways}\n{extra}\n"
            );
            lab.start_holdline(host, &table)?;
            expect(lab, host, host, "/e2term/is_available", json!(true))?;
        }
        Ok(xapps)
    }

    fn start_xapp(
        &self,
        lab: &Lab,
        pool: &Pool,
        gateways: &Value,
        terminations: &[SocketAddr],
    ) -> Result<()> {
        let (members, Pool { name, listen: address, .. }) = (pool.addresses(lab, MEMBER_PORT)?, pool);
        for (host, listen) in pool.hosts.iter().zip(&members) {
            let (members, terminations, rmr, extra) = (
                json!(members),
                json!(terminations),
                SocketAddr::new(listen.ip(), RMR_PORT),
                self.rft_config.join("\n"),
            );
            let table = format!(
                "[rft]\nxapp = \"{name}\"\nlisten = \"{listen}\"\nmembers = {members}\npool = \"{address}\"\n\
                 gateways = {gateways}\nterminations = {terminations}\nrmr = \"{rmr}\"\n{extra}\n"
            );
            lab.start_holdline(host, &table)?;
            expect(lab, host, host, "/rft/state", json!("serving"))?;
        }
        Ok(())
    }

    /// A member's status.
    pub fn status(lab: &Lab, host: &str) -> Option<Status> {
        serde_json::from_value(lab.status(host).ok()?["rft"].take()).ok()
    }

    /// The host that has this address.
    pub fn host_at(lab: &Lab, address: SocketAddr) -> Option<String> {
        let has = |host: &holdline_lab::Host| {
            host.addresses.iter().any(|own| own.to_string() == address.ip().to_string())
        };
        lab.hosts().into_iter().find(has).map(|host| host.name)
    }

    /// The termination that is active, once the other is its standby.
    pub fn active_termination(lab: &Lab) -> Result<&'static str> {
        let has_role =
            |host: &&str, role: &str| lab.status(host).is_ok_and(|status| status["e2term"]["role"] == role);
        holdline_lab::wait_up_to(holdline_lab::PATIENCE, "an active termination with a standby", || {
            let is_paired = TERMINATIONS.iter().any(|host| has_role(host, "standby"));
            Ok(TERMINATIONS.into_iter().find(|host| is_paired && has_role(host, "active")))
        })
    }

    /// Waits until exactly these hosts are the Cell Selector's members, with even shares of the contexts.
    pub fn settle(lab: &Lab, hosts: &[String]) -> Result<()> {
        let is_settled = |Status { state, members, .. }: Status| {
            let loads = || members.iter().map(|member| member.primaries);
            let is_even = loads().max() <= loads().min().map(|least| least + 1);
            state == State::Serving
                && is_even
                && members.len() == hosts.len()
                && members.iter().all(|each| each.state != "down")
        };
        wait_for(&format!("a settled group of {}", hosts.join(", ")), || {
            hosts.iter().all(|host| Self::status(lab, host).is_some_and(is_settled))
        })
    }

    /// Once traffic has stopped: waits until replication has too, and gives each context's name and state. It is an
    /// error if a backup's differs from its primary's.
    pub fn equal_copies(
        lab: &Lab,
        hosts: &[String],
    ) -> std::result::Result<Vec<(String, String)>, holdline_rft::Error> {
        Self::settle(lab, hosts)?;
        wait_for("replication to finish", || {
            hosts.iter().all(|host| Self::status(lab, host).is_some_and(|status| status.unsettled == 0))
        })?;
        let contexts: Vec<ContextStatus> =
            serde_json::from_value(lab.holdline_json(&hosts[0], &["xapp", "show"])?)?;
        let mut states = Vec::new();
        for ContextStatus { name, holders, .. } in contexts {
            let mut copies = Vec::new();
            for host in holders.into_iter().filter_map(|holder| Self::host_at(lab, holder)) {
                let copy: ContextStatus =
                    serde_json::from_value(lab.holdline_json(&host, &["xapp", "show", &name])?)?;
                copies.push((copy.sequence, copy.state.ok_or(format!("{host} has no copy of {name}"))?));
            }
            copies.dedup();
            let [(_, state)] = &copies[..] else {
                return Err(format!("the copies of {name} differ: {copies:?}").into());
            };
            states.push((name, state.clone()));
        }
        states.sort();
        Ok(states)
    }
}

impl Recipe for RftLab {
    const NAME: &'static str = "rft";

    fn up(&self, lab: &Lab) -> Outcome {
        let (_, back, pools) = (lab.add_network(FRONT)?, lab.add_network(BACK)?, self.pools());
        lab.add_host(GATEWAY, "gateway", &[(FRONT, 1), (BACK, 1)])?;
        lab.forward(GATEWAY)?;
        lab.add_host(RAN, "ran", &[(FRONT, 2)])?;
        lab.route_via(RAN, FRONT, 1)?;
        for pool in &pools {
            for (host, number) in pool.hosts.iter().zip(pool.first..) {
                lab.add_host(host, pool.role, &[(BACK, number)])?;
                lab.route_via(host, BACK, 1)?;
            }
        }
        self.start_gateway(lab, &pools)?;
        let ([e2, xapps @ ..], gateways) = (&pools, json!([back.v4(1)]));
        let terminations = self.start_terminations(lab, e2, &gateways)?;
        xapps.iter().try_for_each(|pool| self.start_xapp(lab, pool, &gateways, &terminations))?;
        lab.settle()?;
        Self::settle(lab, &self.selectors())?;
        let (active, count) = (Self::active_termination(lab)?, usize::from(self.members) + MONITORS.len());
        wait_for("every member to subscribe", || {
            lab.status(active).is_ok_and(|status| status["e2term"]["members"].get(count - 1).is_some())
        })?;
        lab.publish("rmr", json!(xapps[0].addresses(lab, RMR_PORT)?))?;
        Ok(lab.publish("e2", E2.to_string())?)
    }

    fn demo(&self, lab: &Lab, out: &mut dyn Write) -> Outcome {
        demo::run(self, lab, out)
    }
}
