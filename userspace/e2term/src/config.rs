//! The `[e2term]` table.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use holdline_e2ap::Plmn;
use holdline_node::Problem;
use holdline_sctp_pair::PairConfig;
use serde::Deserialize;

/// The `[e2term]` table. Give both of a pair the same, but for `xapps`, `link` and `partner`.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The SCTP address that E2 nodes connect to.
    pub listen: SocketAddr,
    /// This host's UDP address for xApps, on the back segment.
    pub xapps: SocketAddr,
    /// This host's UDP address for the link to its partner.
    pub link: Option<SocketAddr>,
    /// The partner's `link`.
    pub partner: Option<SocketAddr>,
    /// The gateways' own addresses on the back segment.
    #[serde(default)]
    pub gateways: Vec<IpAddr>,
    /// Their heartbeat port.
    #[serde(default = "gateway_port")]
    pub gateway_port: u16,
    /// The MCC and MNC in the RIC's id.
    #[serde(default = "test_plmn")]
    pub plmn: String,
    /// The RIC's number, in 20 bits.
    #[serde(default = "number::<1>")]
    pub ric_id: u32,
    /// The silence after which the standby takes over.
    #[serde(default = "number::<30>")]
    pub takeover_ms: u32,
    /// How long a message is sent to an xApp that does not answer.
    #[serde(default = "number::<5000>")]
    pub give_up_ms: u32,
    /// How long a member's subscriptions outlive its last word.
    #[serde(default = "number::<10>")]
    pub lease_s: u32,
}

fn gateway_port() -> u16 {
    holdline_heartbeat::DEFAULT_PORT
}

fn test_plmn() -> String {
    "00101".into()
}

fn number<const VALUE: u32>() -> u32 {
    VALUE
}

impl Config {
    /// The name of the table.
    pub const TABLE: &str = "e2term";

    /// Finds every setting that cannot work.
    pub fn validate(&self) -> Vec<Problem> {
        let ranges = [
            ("gateway_port", self.gateway_port.into(), 1, 65_535),
            ("ric_id", self.ric_id, 0, (1 << 20) - 1),
            ("takeover_ms", self.takeover_ms, 15, 60_000),
            ("give_up_ms", self.give_up_ms, 100, 600_000),
            ("lease_s", self.lease_s, 3, 86_400),
        ];
        let outside = ranges.into_iter().filter(|&(_, value, min, max)| !(min..=max).contains(&value));
        let mut problems: Vec<_> = outside
            .map(|(key, _, min, max)| {
                Problem::new(key, format!("must be from {min} to {max}"), "remove the key for its default")
            })
            .collect();
        if let Some(error) = problems.is_empty().then(|| self.pair().validate().err()).flatten() {
            problems.push(Problem::new("link", error.to_string(), "correct the addresses"));
        }
        if self.link.is_some() != self.partner.is_some() {
            let key = if self.link.is_some() { "link" } else { "partner" };
            problems.push(Problem::new(
                key,
                "`link` and `partner` go together",
                "give both for a pair, or neither",
            ));
        }
        if Plmn::from_digits(&self.plmn).is_none() {
            problems.push(Problem::new(
                "plmn",
                "is not 5 or 6 digits",
                "write the MCC and then the MNC, as in \"00101\"",
            ));
        }
        for (key, address) in [("listen", self.listen), ("xapps", self.xapps)] {
            problems.extend((address.port() == 0).then(|| Problem::new(key, "has no port", "name one")));
        }
        let is_reachable =
            |gateway: &IpAddr| !self.xapps.ip().is_unspecified() && gateway.is_ipv4() == self.xapps.is_ipv4();
        if !self.gateways.iter().all(is_reachable) {
            let fix = "give this host's own address on the back segment, in the IP family of `gateways`";
            problems.push(Problem::new("xapps", "cannot send heartbeats", fix));
        }
        problems
    }

    pub(crate) fn pair(&self) -> PairConfig {
        let takeover_after = Duration::from_millis(self.takeover_ms.into());
        let pair = match self.link.zip(self.partner) {
            Some((link, partner)) => PairConfig::new(self.listen, link, partner),
            None => PairConfig::lone(self.listen),
        };
        let start_after = pair.start_after.max(takeover_after * 2);
        PairConfig { takeover_after, alone_after: takeover_after * 5, start_after, ..pair }
    }
}
