//! The lab for the core: every part twice or three times, behind a gateway.

mod demo;
mod etcd;
mod single;
mod transfer;

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};

use clap::Args;
use holdline_lab::{Expectation, Lab, Network, Outcome, Recipe, Result, wait_for};
use holdline_node::RoleError;
use holdline_sctp::RawSocket;
use holdline_userplane::Radio;
use serde_json::{Value, json};

pub use etcd::{add_etcd, etcd_urls};
pub use single::{ONE_HOST, start_single, wire_single};

use crate::radio::{Driver, Sims};

/// Where eNodeBs connect.
pub const S1AP: (Ipv4Addr, u16) = (Ipv4Addr::new(10, 9, 0, 1), 36412);
/// The IMSI of the first subscriber.
pub const FIRST_IMSI: &str = "001010000000001";
/// The key of every subscriber, from test set 1 of TS 35.208.
pub const K: u128 = 0x465b_5ce8_b199_b49f_aa5f_0a2e_e238_a6bc;
/// Their OPc.
pub const OPC: u128 = 0xcd63_cb71_954a_9f4e_48a5_994e_37a0_2baf;

const MME_POOL: (Ipv4Addr, u16) = (Ipv4Addr::new(10, 9, 0, 2), 7700);
const PHONES: &str = "10.45.0.0/16";
const GATEWAY: u8 = 1;
const ENB: u8 = 100;
const INTERNET: u8 = 100;
const HEARTBEAT_PORT: u16 = 7300;
const LINK_PORT: u16 = 7500;
const RING_PORT: u16 = 7400;
const DIAMETER_PORT: u16 = 3868;
const GTP_PORT: u16 = 2123;

/// The hosts of one role on `back`: their number, and the address of the first.
#[derive(Clone, Copy)]
struct Group(&'static str, u8, u8);

const AGENTS: Group = Group("agent", 2, 10);
const MMES: Group = Group("mme", 2, 20);
const SGWS: Group = Group("sgw", 2, 30);
const PGWS: Group = Group("pgw", 2, 40);
const HSSES: Group = Group("hss", 3, 50);
const STORES: Group = Group("store", 3, 60);

impl Group {
    fn names(self) -> Vec<String> {
        (0..self.1).map(|index| format!("{}{index}", self.0)).collect()
    }

    fn addresses(self, back: &Network, port: u16) -> Vec<SocketAddr> {
        (0..self.1).map(|index| (back.v4(self.2 + index), port).into()).collect()
    }
}

/// The LTE core: two each of agent, MME, SGW and PGW, three each of HSS and etcd, and a host for your eNodeB
#[derive(Args, Clone, Debug)]
pub struct EchoLab {
    /// How many subscribers to provision
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub subscribers: u32,
    /// A line of TOML to add to each agent's table; may be repeated
    #[arg(long, value_name = "LINE")]
    pub agent_config: Vec<String>,
    /// A line of TOML to add to each MME's table; may be repeated
    #[arg(long, value_name = "LINE")]
    pub mme_config: Vec<String>,
}

/// Adds subscribers from [`FIRST_IMSI`] on, through the HSS on `host`.
fn provision(lab: &Lab, host: &str, count: u32) -> Result<()> {
    let (k, opc, count) = (format!("{K:032x}"), format!("{OPC:032x}"), count.to_string());
    let add = [
        "subscriber",
        "add",
        FIRST_IMSI,
        "--k",
        &k,
        "--opc",
        &opc,
        "--count",
        &count,
        "--apn",
        "internet ims",
    ];
    lab.holdline(host, &add).map(drop)
}

/// The SIMs of the first `count` subscribers.
pub fn sims(count: u32) -> Sims {
    Sims { first: FIRST_IMSI.parse().expect("it is 15 digits"), count, k: K, opc: OPC }
}

/// Starts an emulated eNodeB on the host `enb`.
pub fn connect(lab: &Lab, sims: Sims) -> std::result::Result<Driver, RoleError> {
    let local = lab.network("front")?.v4(ENB);
    let socket = lab.enter("enb", || RawSocket::bind((local, 0).into()))??;
    Ok(Driver::connect(socket, S1AP.into(), sims)?)
}

/// Makes the host `phone` the first of the eNodeB's phones, which must be connected, until the radio is dropped.
///
/// `gateway` is the host with the user plane.
pub fn tether(lab: &Lab, enb: &Driver, gateway: &str) -> std::result::Result<Radio, RoleError> {
    let bearer = enb.bearer(0).ok_or("the first phone is not connected")?;
    let show = ["ue", "show", FIRST_IMSI];
    let far_teid = json!(bearer.enodeb.map(|(_, teid)| teid));
    let is_set = |phone: Value| {
        phone["bearers"][0]["downlink"]["teid"] == far_teid && !phone["bearers"][0]["traffic"].is_null()
    };
    wait_for("the phone's tunnel", || lab.holdline_json(gateway, &show).is_ok_and(is_set))?;
    if lab.host("phone").is_err() {
        lab.add_host("phone", "phone", &[])?;
    }
    Radio::start(lab, ["phone", "enb"], lab.network("front")?.v4(GATEWAY), &bearer)
}

impl EchoLab {
    fn wire(lab: &Lab) -> Result<Network> {
        let [_, back, outside] = ["front", "back", "outside"].map(|name| lab.add_network(name));
        let (back, outside) = (back?, outside?);
        lab.add_host("gateway", "gateway", &[("front", GATEWAY), ("back", GATEWAY), ("outside", GATEWAY)])?;
        lab.forward("gateway")?;
        lab.add_host("enb", "enb", &[("front", ENB)])?;
        lab.add_address("enb", "front", ENB + 1)?;
        lab.route_via("enb", "front", GATEWAY)?;
        lab.add_host("internet", "internet", &[("outside", INTERNET)])?;
        lab.ip("internet", &format!("route add {PHONES} via {}", outside.v4(GATEWAY)))?;
        for group in [AGENTS, MMES, SGWS, PGWS, HSSES, STORES] {
            for (host, number) in group.names().iter().zip(group.2..) {
                lab.add_host(host, group.0, &[("back", number)])?;
            }
        }
        for host in AGENTS.names() {
            lab.route_via(&host, "back", GATEWAY)?;
            lab.sysctl(&host, "net.ipv4.conf.all.arp_ignore", "1")?;
            lab.sysctl(&host, "net.ipv4.conf.all.arp_announce", "2")?;
            lab.ip(&host, &format!("address add {} dev lo", S1AP.0))?;
        }
        Ok(back)
    }

    /// Each host of the core, with its tables.
    fn daemons(&self, lab: &Lab, back: &Network) -> Result<Vec<(String, String)>> {
        let list = |group: Group, port| json!(group.addresses(back, port));
        let (s1ap, mme_pool) = (SocketAddr::from(S1AP), SocketAddr::from(MME_POOL));
        let gateways = json!([SocketAddr::from((back.v4(GATEWAY), HEARTBEAT_PORT))]);
        let (agents, mmes) = (list(AGENTS, S1AP.1), list(MMES, MME_POOL.1));
        let gateway = format!(
            "[gateway]\nfront = \"front\"\nback = \"back\"\nport = {HEARTBEAT_PORT}\nmax_connections = 100\n\n\
             [[gateway.pool]]\nname = \"s1ap\"\nprotocol = \"sctp\"\nlisten = \"{s1ap}\"\nmembers = {agents}\n\n\
             [[gateway.pool]]\nname = \"mme\"\nprotocol = \"datagram\"\nlisten = \"{mme_pool}\"\nmembers = {mmes}\n"
        );
        let store = format!("\n[echo.store]\netcd = {}\n", json!(etcd_urls(lab, &STORES.names(), "http")?));
        let [s11s, sgws, pgws] = [MMES, SGWS, PGWS].map(|group| list(group, GTP_PORT));
        let (hss, user_plane) = (list(HSSES, DIAMETER_PORT), lab.network("front")?.v4(GATEWAY));
        let (links, dns) = (list(AGENTS, LINK_PORT), lab.network("outside")?.v4(INTERNET));
        let carrier = format!(
            "\n[echo.sgw]\nlisten = \"{}:{GTP_PORT}\"\nuser_plane = \"{user_plane}\"\npgws = {pgws}\nmmes = {s11s}\n\n\
             [echo.user_plane]\naccess = \"front\"\nnetwork = \"outside\"\nphones = [\"{PHONES}\"]\n{store}",
            back.v4(GATEWAY)
        );
        let mut daemons = vec![("gateway".to_owned(), gateway + &carrier)];
        let (agent_lines, mme_lines) = (self.agent_config.join("\n"), self.mme_config.join("\n"));
        for index in 0..2 {
            let tables = [
                // All hosts share a few cores, so the pair is given time before it takes silence for death.
                format!(
                    "[echo.agent]\nlisten = \"{s1ap}\"\nsites = [\"{mme_pool}\"]\nlink = {}\npartner = {}\n\
                     gateways = {gateways}\ntakeover_ms = 200\n{agent_lines}\n",
                    links[index],
                    links[1 - index]
                ),
                format!(
                    "[echo.mme]\nlisten = {}\ngateways = {gateways}\ns11 = {}\nsgws = {sgws}\nhss = {hss}\n{mme_lines}\n{store}",
                    mmes[index], s11s[index]
                ),
                format!(
                    "[echo.sgw]\nlisten = {}\nuser_plane = \"{user_plane}\"\npgws = {pgws}\nmmes = {s11s}\n{store}",
                    sgws[index]
                ),
                format!(
                    "[echo.pgw]\nlisten = {}\npool = \"{PHONES}\"\ndns = [\"{dns}\"]\n{store}",
                    pgws[index]
                ),
            ];
            daemons.extend(
                [AGENTS, MMES, SGWS, PGWS].map(|group| format!("{}{index}", group.0)).into_iter().zip(tables),
            );
        }
        let ring = list(HSSES, RING_PORT);
        for (index, host) in HSSES.names().into_iter().enumerate() {
            let tables = format!(
                "[sandstone]\nlisten = {}\nsite = \"{host}\"\nsuper_peers = {ring}\n\n[hss]\nlisten = {}\ninstance = {index}\n",
                ring[index], hss[index]
            );
            daemons.push((host, tables));
        }
        Ok(daemons)
    }

    /// Says what it means for each host to serve.
    fn expect(lab: &Lab) -> Result<()> {
        let expect = |observer: &str, subject: &str, pointer: String, value: Value| {
            lab.expect(Expectation { observer: observer.into(), subject: subject.into(), pointer, value })
        };
        for (index, agent) in AGENTS.names().iter().enumerate() {
            expect(agent, &AGENTS.names()[1 - index], "/echo/agent/paired".into(), json!(true))?;
        }
        for (pool, group) in [AGENTS, MMES].into_iter().enumerate() {
            for (index, host) in group.names().iter().enumerate() {
                expect("gateway", host, format!("/pools/{pool}/members/{index}/state"), json!("up"))?;
            }
        }
        // An SGW lists the MMEs before the PGWs, by their addresses.
        for (observers, list, subjects, first) in
            [(MMES, "peers", SGWS, 0), (MMES, "hss", HSSES, 0), (SGWS, "peers", PGWS, 2)]
        {
            for observer in observers.names() {
                for (subject, index) in subjects.names().iter().zip(first..) {
                    expect(
                        &observer,
                        subject,
                        format!("/echo/{}/{list}/{index}/state", observers.0),
                        json!("up"),
                    )?;
                }
            }
        }
        expect("gateway", "gateway", "/echo/user_plane/in_step".into(), json!(true))?;
        HSSES
            .names()
            .iter()
            .try_for_each(|host| expect(host, host, "/sandstone/state".into(), json!("serving")))
    }
}

impl Recipe for EchoLab {
    const NAME: &'static str = "echo";

    fn up(&self, lab: &Lab) -> Outcome {
        let back = Self::wire(lab)?;
        add_etcd(lab, &STORES.names(), None)?;
        holdline_lab::together(&self.daemons(lab, &back)?, |(host, roles)| {
            lab.start_holdline(host, roles).map(drop)
        })?;
        Self::expect(lab)?;
        let shows = |host: &str, pointer, value: Value| {
            lab.status(host).is_ok_and(|status| status.pointer(pointer) == Some(&value))
        };
        wait_for("the HSS's ring to form", || {
            HSSES.names().iter().all(|host| shows(host, "/sandstone/peers_up", json!(HSSES.1)))
        })?;
        lab.settle()?;
        provision(lab, "hss0", self.subscribers)?;
        wait_for("the core to answer the agent", || shows("agent0", "/echo/agent/core", json!(true)))?;
        lab.publish("s1ap", SocketAddr::from(S1AP).to_string())?;
        lab.publish("plmn", "00101")?;
        lab.publish("tac", 1)?;
        lab.publish("apn", "internet")?;
        let (k, opc) = (format!("{K:032x}"), format!("{OPC:032x}"));
        Ok(lab.publish(
            "subscribers",
            json!({ "first_imsi": FIRST_IMSI, "count": self.subscribers, "k": k, "opc": opc }),
        )?)
    }

    fn demo(&self, lab: &Lab, out: &mut dyn Write) -> Outcome {
        demo::run(lab, self.subscribers, out)
    }
}
