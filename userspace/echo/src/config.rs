//! The `[echo]` table.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use holdline_node::Problem;
use ipnet::Ipv4Net;
use serde::Deserialize;

use crate::values::Plmn;

const HOUR_MS: u32 = 3_600_000;
const MAX_PEERS: usize = 64;

/// The `[echo]` table. A node runs each part that has a table under it.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    pub(crate) agent: Option<AgentConfig>,
    pub(crate) mme: Option<MmeConfig>,
    pub(crate) sgw: Option<SgwConfig>,
    pub(crate) pgw: Option<PgwConfig>,
    pub(crate) user_plane: Option<holdline_userplane::Config>,
    pub(crate) store: StoreConfig,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields, default)]
pub struct AgentConfig {
    pub listen: SocketAddr,
    pub sites: Vec<SocketAddr>,
    pub link: Option<SocketAddr>,
    pub partner: Option<SocketAddr>,
    pub gateways: Vec<SocketAddr>,
    pub takeover_ms: u32,
    pub retry_ms: u32,
    pub hello_ms: u32,
    pub max_queued: u32,
}

impl Default for AgentConfig {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::UNSPECIFIED, 36412).into(),
            sites: Vec::new(),
            link: None,
            partner: None,
            gateways: Vec::new(),
            takeover_ms: 30,
            retry_ms: 100,
            hello_ms: 5000,
            max_queued: 32_768,
        }
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields, default)]
pub struct MmeConfig {
    pub plmn: String,
    pub name: String,
    pub group: u16,
    pub code: u8,
    pub listen: SocketAddr,
    pub gateways: Vec<SocketAddr>,
    pub s11: Option<SocketAddr>,
    pub sgws: Vec<SocketAddr>,
    pub hss: Vec<SocketAddr>,
    pub ciphering: Vec<String>,
    pub integrity: Vec<String>,
    pub guard_ms: u32,
    pub paging_ms: u32,
    pub paging_tries: u8,
    pub update_seconds: u32,
    pub grace_seconds: u32,
    pub purge_seconds: u32,
    pub agent_lost_seconds: u32,
}

impl Default for MmeConfig {
    fn default() -> Self {
        Self {
            plmn: "00101".into(),
            name: "holdline".into(),
            group: 0x8001,
            code: 1,
            listen: (Ipv4Addr::LOCALHOST, 0).into(),
            gateways: Vec::new(),
            s11: None,
            sgws: Vec::new(),
            hss: vec![(Ipv4Addr::LOCALHOST, 3868).into()],
            ciphering: ["EEA2", "EEA1", "EEA0"].map(String::from).into(),
            integrity: ["EIA2", "EIA1"].map(String::from).into(),
            guard_ms: 6000,
            paging_ms: 4000,
            paging_tries: 3,
            update_seconds: 3240,
            grace_seconds: 240,
            purge_seconds: 3600,
            agent_lost_seconds: 60,
        }
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields)]
pub struct SgwConfig {
    pub user_plane: IpAddr,
    pub listen: Option<SocketAddr>,
    #[serde(default)]
    pub pgws: Vec<SocketAddr>,
    #[serde(default)]
    pub mmes: Vec<SocketAddr>,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields, default)]
pub struct PgwConfig {
    pub listen: Option<SocketAddr>,
    pub pool: String,
    pub dns: Vec<Ipv4Addr>,
    pub mtu: u16,
}

impl Default for PgwConfig {
    fn default() -> Self {
        Self { listen: None, pool: "10.45.0.0/16".into(), dns: Vec::new(), mtu: 1400 }
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields, default)]
pub struct StoreConfig {
    pub etcd: Vec<String>,
    pub prefix: String,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

impl Default for StoreConfig {
    fn default() -> Self {
        Self { etcd: Vec::new(), prefix: "holdline/".into(), ca_file: None, cert_file: None, key_file: None }
    }
}

/// The numbers of algorithms named like `EEA2` or `128-eea2`, if all are among `allowed`.
pub fn algorithms(names: &[String], family: &str, allowed: std::ops::RangeInclusive<u8>) -> Option<Vec<u8>> {
    let number = |name: &String| {
        let name = name.trim().to_ascii_uppercase();
        name.trim_start_matches("128-")
            .strip_prefix(family)?
            .parse()
            .ok()
            .filter(|number| allowed.contains(number))
    };
    names.iter().map(number).collect::<Option<Vec<_>>>().filter(|numbers| !numbers.is_empty())
}

impl MmeConfig {
    pub fn ciphering(&self) -> Option<Vec<u8>> {
        algorithms(&self.ciphering, "EEA", 0..=3)
    }

    pub fn integrity(&self) -> Option<Vec<u8>> {
        algorithms(&self.integrity, "EIA", 1..=3)
    }
}

impl PgwConfig {
    pub fn pool(&self) -> Option<Ipv4Net> {
        self.pool.trim().parse().ok().filter(|pool: &Ipv4Net| (8..=30).contains(&pool.prefix_len()))
    }
}

/// Collects the problems of one table under `[echo]`.
struct Checks<'a>(&'static str, &'a mut Vec<Problem>);

impl Checks<'_> {
    fn require(&mut self, holds: bool, key: &str, message: &str, fix: &str) {
        self.1.extend((!holds).then(|| Problem::new(format!("{}.{key}", self.0), message, fix)));
    }

    fn within(&mut self, key: &str, value: u32, least: u32, most: u32) {
        self.require(
            (least..=most).contains(&value),
            key,
            "is out of range",
            &format!("write {least} to {most}"),
        );
    }

    /// `from` is the address that they are reached from.
    fn peers(&mut self, key: &str, peers: &[SocketAddr], from: Option<SocketAddr>) {
        self.require(peers.len() <= MAX_PEERS, key, "lists too many", "list at most 64");
        for (index, peer) in peers.iter().enumerate() {
            let key = format!("{key}[{index}]");
            self.require(is_whole(*peer), &key, "cannot be sent to", "write a host's address and a port");
            let is_akin = from.is_none_or(|from| from.is_ipv4() == peer.is_ipv4());
            self.require(
                is_akin,
                &key,
                "is of another IP family than the sender",
                "use IPv4 or IPv6 for both",
            );
        }
    }

    /// The next component is either listed or in this process.
    fn next_hop(&mut self, key: &str, peers: &[SocketAddr], table: &str, is_here: bool) {
        let fix = format!("list their addresses, or add [echo.{table}] to this file");
        self.require(is_here || !peers.is_empty(), key, "is empty", &fix);
    }
}

fn is_whole(address: SocketAddr) -> bool {
    address.port() != 0 && !address.ip().is_unspecified()
}

impl Config {
    /// The name of the table.
    pub const TABLE: &str = "echo";

    /// Everything wrong with the table.
    pub fn validate(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        if let Some(agent) = &self.agent {
            self.check_agent(agent, Checks("agent", &mut problems));
        }
        if let Some(mme) = &self.mme {
            self.check_mme(mme, Checks("mme", &mut problems));
        }
        if let Some(sgw) = &self.sgw {
            self.check_sgw(sgw, Checks("sgw", &mut problems));
        }
        if let Some(pgw) = &self.pgw {
            let mut check = Checks("pgw", &mut problems);
            check.require(
                pgw.pool().is_some(),
                "pool",
                "is not an IPv4 network from /8 to /30",
                "write \"10.45.0.0/16\"",
            );
            check.require(pgw.dns.len() <= 2, "dns", "lists more than a phone takes", "list at most two");
            check.within("mtu", pgw.mtu.into(), 576, 9000);
            let fix = "write this host's address and port 2123, or add [echo.sgw] to this file";
            check.require(pgw.listen.is_some() || self.sgw.is_some(), "listen", "is missing", fix);
        }
        self.check_user_plane(&mut problems);
        self.store.check(Checks("store", &mut problems));
        if self.agent.is_none() && !self.has_sessions() {
            problems.push(Problem::new(
                "",
                "runs nothing",
                "add [echo.agent], [echo.mme], [echo.sgw] or [echo.pgw]",
            ));
        }
        problems
    }

    pub(crate) fn has_sessions(&self) -> bool {
        self.mme.is_some() || self.sgw.is_some() || self.pgw.is_some()
    }

    /// The user plane's table, completed from the SGW's and the PGW's.
    pub(crate) fn user_plane(&self) -> Option<holdline_userplane::Config> {
        let IpAddr::V4(address) = self.sgw.as_ref()?.user_plane else { return None };
        let mut table = holdline_userplane::Config { address, ..self.user_plane.clone()? };
        if table.phones.is_empty() {
            table.phones.extend(self.pgw.as_ref().and_then(PgwConfig::pool));
        }
        Some(table)
    }

    fn check_user_plane(&self, problems: &mut Vec<Problem>) {
        match self.user_plane() {
            Some(table) => {
                problems.extend(table.validate().into_iter().map(|problem| problem.under("user_plane")))
            }
            None if self.user_plane.is_none() => {}
            None => {
                let fix = "add [echo.sgw] to this file, with an IPv4 address as its user_plane";
                problems.push(Problem::new(
                    "user_plane",
                    "has no SGW to take its address from and to page through",
                    fix,
                ));
            }
        }
    }

    fn check_agent(&self, agent: &AgentConfig, mut check: Checks<'_>) {
        check.next_hop("sites", &agent.sites, "mme", self.mme.is_some());
        check.peers("sites", &agent.sites, agent.sites.first().copied());
        check.peers("gateways", &agent.gateways, agent.link);
        let is_pair = match (agent.link, agent.partner) {
            (Some(link), Some(partner)) => link != partner && is_whole(link) && is_whole(partner),
            (None, None) => agent.gateways.is_empty(),
            _ => false,
        };
        let fix = "set link to this host's address and a port, and partner to the other member's link";
        check.require(is_pair, "link", "and partner do not make a pair, which gateways also needs", fix);
        check.require(agent.listen.port() != 0, "listen", "has no port", "eNodeBs expect 36412");
        check.within("takeover_ms", agent.takeover_ms, 15, 60_000);
        check.within("retry_ms", agent.retry_ms, 10, 5000);
        check.within("hello_ms", agent.hello_ms, 100, 60_000);
        check.within("max_queued", agent.max_queued, 16, 1 << 20);
    }

    fn check_mme(&self, mme: &MmeConfig, mut check: Checks<'_>) {
        check.require(
            mme.plmn.parse::<Plmn>().is_ok(),
            "plmn",
            "is not 5 or 6 digits",
            "write the MCC and MNC, as in \"00101\"",
        );
        let is_printable = |byte: u8| byte.is_ascii_alphanumeric() || b" '()+,-./:=?".contains(&byte);
        let is_name = (1..=150).contains(&mme.name.len()) && mme.name.bytes().all(is_printable);
        check.require(
            is_name,
            "name",
            "cannot go into S1AP",
            "use 1 to 150 letters, digits, spaces, dots and hyphens",
        );
        check.next_hop("sgws", &mme.sgws, "sgw", self.sgw.is_some());
        check.peers("sgws", &mme.sgws, mme.s11);
        check.require(
            mme.sgws.is_empty() || mme.s11.is_some(),
            "s11",
            "is missing",
            "write this host's address and port 2123",
        );
        check.peers("gateways", &mme.gateways, Some(mme.listen));
        let is_reachable = is_whole(mme.listen)
            || mme.gateways.is_empty() && (self.agent.is_some() || mme.listen.port() != 0);
        check.require(
            is_reachable,
            "listen",
            "cannot be reached by agents",
            "write this host's address and a port",
        );
        check.require(!mme.hss.is_empty(), "hss", "is empty", "list the address and port of each HSS");
        check.peers("hss", &mme.hss, None);
        check.require(
            mme.ciphering().is_some(),
            "ciphering",
            "is no list of ciphers",
            "choose from EEA0 to EEA3, best first",
        );
        check.require(
            mme.integrity().is_some(),
            "integrity",
            "is no list of integrity algorithms",
            "choose from EIA1 to EIA3, best first",
        );
        check.within("guard_ms", mme.guard_ms, 50, HOUR_MS);
        check.within("paging_ms", mme.paging_ms, 50, HOUR_MS);
        check.within("paging_tries", mme.paging_tries.into(), 1, 10);
        check.within("update_seconds", mme.update_seconds, 2, 11_160);
        check.within("grace_seconds", mme.grace_seconds, 1, 604_800);
        check.within("purge_seconds", mme.purge_seconds, 1, 604_800);
        check.within("agent_lost_seconds", mme.agent_lost_seconds, 1, 100);
    }

    fn check_sgw(&self, sgw: &SgwConfig, mut check: Checks<'_>) {
        check.require(
            !sgw.user_plane.is_unspecified(),
            "user_plane",
            "is no address",
            "write the one that eNodeBs send GTP-U to",
        );
        check.next_hop("pgws", &sgw.pgws, "pgw", self.pgw.is_some());
        check.next_hop("mmes", &sgw.mmes, "mme", self.mme.is_some());
        check.peers("pgws", &sgw.pgws, sgw.listen);
        check.peers("mmes", &sgw.mmes, sgw.listen);
        let is_reachable = sgw.listen.is_some() || sgw.pgws.is_empty() && sgw.mmes.is_empty();
        check.require(is_reachable, "listen", "is missing", "write this host's address and port 2123");
    }
}

impl StoreConfig {
    fn check(&self, mut check: Checks<'_>) {
        let scheme = if self.ca_file.is_some() { "https://" } else { "http://" };
        for (index, url) in self.etcd.iter().enumerate() {
            let is_url = url
                .strip_prefix(scheme)
                .is_some_and(|rest| !rest.is_empty() && !rest.contains(char::is_whitespace));
            let fix = "write \"http://HOST:2379\", or \"https://HOST:2379\" together with ca_file";
            check.require(is_url, &format!("etcd[{index}]"), &format!("is not an {scheme} address"), fix);
        }
        for (key, file) in
            [("ca_file", &self.ca_file), ("cert_file", &self.cert_file), ("key_file", &self.key_file)]
        {
            let is_there = file.as_ref().is_none_or(|file| file.is_absolute() && file.is_file());
            check.require(
                is_there,
                key,
                "is not the absolute path of a file",
                "name a PEM file, starting with /",
            );
        }
        let has_both = self.cert_file.is_some() == self.key_file.is_some();
        check.require(has_both, "key_file", "and cert_file go together", "set both, or neither");
        let is_tls = self.cert_file.is_none() || self.ca_file.is_some();
        check.require(
            is_tls,
            "ca_file",
            "is missing",
            "name the certificate of the authority that signed etcd's",
        );
    }
}
