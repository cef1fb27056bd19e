//! The `[hss]` table.

use std::net::{IpAddr, SocketAddr};

use holdline_diameter::Identity;
use holdline_node::Problem;
use ipnet::IpNet;
use serde::Deserialize;

use crate::sqn::INSTANCES;

const MAX_SCSCFS: usize = 32;

/// The `[hss]` table.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// Where Diameter peers connect.
    pub listen: SocketAddr,
    /// Origin-Realm.
    pub realm: String,
    /// Origin-Host; `hss.` and the realm when absent.
    pub host: Option<String>,
    /// The addresses and networks that may connect; any when absent.
    pub allow: Option<Vec<String>>,
    /// This HSS's share of the sequence numbers' index; from `host` and `listen` when absent.
    pub instance: Option<u8>,
    /// How many of an IMSI's digits are the network code, for IMS identities derived from it.
    pub mnc_digits: usize,
    /// SIP URIs of the S-CSCFs that an I-CSCF may choose from.
    pub scscfs: Vec<String>,
    /// The silence after which a peer is sent a watchdog.
    pub watchdog_seconds: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 3868).into(),
            realm: "epc.mnc001.mcc001.3gppnetwork.org".into(),
            host: None,
            allow: None,
            instance: None,
            mnc_digits: 2,
            scscfs: Vec::new(),
            watchdog_seconds: 30,
        }
    }
}

impl Config {
    /// The name of the table.
    pub const TABLE: &str = "hss";

    /// Everything wrong with the table.
    pub fn validate(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        let mut require = |holds: bool, key: &str, message: &str, fix: &str| {
            problems.extend((!holds).then(|| Problem::new(key, message, fix)));
        };
        let fix = "use letters, digits, hyphens and dots, as in \"hss1.example.org\"";
        require(is_domain_name(&self.realm), "realm", "is not a domain name", fix);
        require(self.host.as_deref().is_none_or(is_domain_name), "host", "is not a domain name", fix);
        let allows_some = self.allow.as_ref().is_none_or(|allow| !allow.is_empty());
        require(allows_some, "allow", "lets nobody connect", "list your MMEs, or remove the key");
        for (index, text) in self.allow.iter().flatten().enumerate() {
            let (key, fix) = (format!("allow[{index}]"), "write \"10.2.0.5\" or \"10.2.0.0/24\"");
            require(network(text).is_some(), &key, "is not an address or a network", fix);
        }
        let has_index = self.instance.is_none_or(|instance| instance < INSTANCES);
        require(has_index, "instance", "is out of range", "give each HSS its own number from 0 to 15");
        require(matches!(self.mnc_digits, 2 | 3), "mnc_digits", "is out of range", "write 2 or 3");
        require(self.scscfs.len() <= MAX_SCSCFS, "scscfs", "is too long", "list at most 32");
        for (index, uri) in self.scscfs.iter().enumerate() {
            let is_uri = (uri.starts_with("sip:") || uri.starts_with("sips:"))
                && uri.len() <= 255
                && uri.bytes().all(|byte| byte.is_ascii_graphic());
            let fix = "write it like \"sip:scscf.example.org:6060\"";
            require(is_uri, &format!("scscfs[{index}]"), "is not a SIP URI", fix);
        }
        let is_sane = (1..=3600).contains(&self.watchdog_seconds);
        require(is_sane, "watchdog_seconds", "is out of range", "write a number from 1 to 3600");
        problems
    }

    /// The keys that differ from `running` and cannot change in a reload.
    pub(crate) fn needs_restart(&self, running: &Self) -> Vec<Problem> {
        let changes = [
            ("listen", self.listen != running.listen),
            ("realm", self.realm != running.realm),
            ("host", self.host != running.host),
            ("instance", self.instance != running.instance),
            ("watchdog_seconds", self.watchdog_seconds != running.watchdog_seconds),
        ];
        let problem = |(key, _)| Problem::new(key, "cannot change while the HSS runs", "restart the daemon");
        changes.into_iter().filter(|(_, changed)| *changed).map(problem).collect()
    }

    pub(crate) fn identity(&self) -> Identity {
        let host = self.host.clone().unwrap_or_else(|| format!("hss.{}", self.realm));
        Identity { host, realm: self.realm.clone() }
    }

    pub(crate) fn instance(&self) -> u8 {
        let name = format!("{} {}", self.identity().host, self.listen);
        self.instance.unwrap_or_else(|| blake3::hash(name.as_bytes()).as_bytes()[0] % INSTANCES)
    }

    pub(crate) fn allows(&self, address: IpAddr) -> bool {
        let covers = |text: &String| network(text).is_some_and(|net| net.contains(&address.to_canonical()));
        self.allow.as_ref().is_none_or(|allow| allow.iter().any(covers))
    }
}

fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

pub(crate) fn is_domain_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && !label.starts_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    name.len() <= 250 && name.split('.').all(is_label)
}
