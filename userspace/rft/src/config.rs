//! The `[rft]` table.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use holdline_node::Problem;
use serde::Deserialize;

/// As many as a gateway's pool holds.
pub(crate) const MAX_MEMBERS: usize = 16;
/// The heartbeats that a member may miss.
pub(crate) const FAIL_BEATS: u32 = 15;

/// The `[rft]` table: one member of one xApp. Give all members the same, but for `listen` and `rmr`.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The xApp's name, which is also that of its pool on the gateways.
    pub xapp: String,
    /// This member's UDP address, as the pool lists it.
    pub listen: SocketAddr,
    /// The members to look for, by default only this one. More than half of them must run to found the group.
    #[serde(default)]
    pub members: Vec<SocketAddr>,
    /// The gateways' own addresses on the back segment.
    #[serde(default)]
    pub gateways: Vec<IpAddr>,
    /// Their heartbeat port.
    #[serde(default = "defaults::gateway_port")]
    pub gateway_port: u16,
    /// The pool's address, to which E2 terminations send. Without it they send to one member.
    pub pool: Option<SocketAddr>,
    /// The `xapps` address of each E2 termination.
    #[serde(default)]
    pub terminations: Vec<SocketAddr>,
    /// A TCP address on which to take RMR frames.
    pub rmr: Option<SocketAddr>,
    /// An RMR route table, by default the file that `RMR_SEED_RT` names.
    pub rmr_routes: Option<PathBuf>,
    /// How many members keep a copy of each context, beside its primary.
    #[serde(default = "defaults::backups")]
    pub backups: u8,
    /// How long a primary gathers updates before it sends them.
    #[serde(default = "defaults::replicate_ms")]
    pub replicate_ms: u32,
    /// How many messages may have updated a context without any backup having confirmed it.
    #[serde(default = "defaults::max_lag")]
    pub max_lag: u32,
    /// The size of one context's log at which it is dropped, in favour of a snapshot.
    #[serde(default = "defaults::log_bytes")]
    pub log_bytes: u32,
    /// The silence after which a member has failed.
    #[serde(default = "defaults::fail_ms")]
    pub fail_ms: u32,
    /// The wait in the queue at which a member asks for its messages to go to backups.
    #[serde(default = "defaults::overload_ms")]
    pub overload_ms: u32,
    /// How many messages may wait.
    #[serde(default = "defaults::queue")]
    pub queue: u32,
    /// How many contexts the xApp may have.
    #[serde(default = "defaults::max_contexts")]
    pub max_contexts: u32,
    /// How long a context lasts with no message, or 0 for ever.
    #[serde(default = "defaults::idle_s")]
    pub idle_s: u32,
    /// For the xApp itself to read.
    #[serde(default)]
    pub settings: serde_json::Map<String, serde_json::Value>,
}

mod defaults {
    macro_rules! values {
        ($($name:ident: $kind:ty = $value:expr),*) => {$(
            pub fn $name() -> $kind {
                $value
            }
        )*};
    }

    values!(gateway_port: u16 = holdline_heartbeat::DEFAULT_PORT, backups: u8 = 1, replicate_ms: u32 = 10);
    values!(max_lag: u32 = 4096, log_bytes: u32 = 256 << 10, fail_ms: u32 = 300, overload_ms: u32 = 20);
    values!(queue: u32 = 8192, max_contexts: u32 = 10_000, idle_s: u32 = 86_400);
}

impl Config {
    /// The name of the table.
    pub const TABLE: &str = "rft";

    /// A lone member with every default.
    pub fn new(xapp: &str, listen: SocketAddr) -> Self {
        Self::deserialize(serde_json::json!({"xapp": xapp, "listen": listen})).expect("the rest has defaults")
    }

    /// Finds every setting that cannot work.
    pub fn validate(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        let mut require = |holds: bool, key: &str, message: &str, fix: &str| {
            problems.extend((!holds).then(|| Problem::new(key, message, fix)));
        };
        require(
            (1..=64).contains(&self.xapp.len()),
            "xapp",
            "must have 1 to 64 bytes",
            "use the name of its pool",
        );
        let is_reachable = |address: &SocketAddr| !address.ip().is_unspecified() && address.port() != 0;
        let is_ours = |ip: IpAddr| ip.is_ipv4() == self.listen.is_ipv4();
        let lists = [
            ("listen", std::slice::from_ref(&self.listen)),
            ("members", &self.members),
            ("pool", self.pool.as_slice()),
            ("terminations", &self.terminations),
        ];
        for (key, addresses) in lists {
            let is_fit = addresses.iter().all(|address| is_reachable(address) && is_ours(address.ip()));
            require(
                is_fit,
                key,
                "has an address that cannot be sent to",
                "name a host and a port, in the IP family of `listen`",
            );
            let repeats = |(index, address)| addresses[..index].contains(address);
            require(!addresses.iter().enumerate().any(repeats), key, "names an address twice", "remove one");
            require(addresses.len() <= MAX_MEMBERS, key, "has more than 16 addresses", "remove some");
        }
        let gateways_fit = self.gateways.iter().all(|&ip| is_ours(ip));
        require(
            gateways_fit,
            "gateways",
            "must be in the IP family of `listen`",
            "use their other addresses",
        );
        let has_pool = self.pool.is_some() || self.gateways.is_empty() || self.terminations.is_empty();
        require(
            has_pool,
            "gateways",
            "needs `pool` beside it",
            "set `pool` to the `listen` of the gateway's pool",
        );
        let is_absolute = self.rmr_routes.as_ref().is_none_or(|path| path.is_absolute());
        require(is_absolute, "rmr_routes", "is not an absolute path", "start it with /");
        let ranges: [(_, _, RangeInclusive<u32>); 9] = [
            ("gateway_port", self.gateway_port.into(), 1..=65_535),
            ("backups", self.backups.into(), 0..=7),
            ("replicate_ms", self.replicate_ms, 1..=60_000),
            ("max_lag", self.max_lag, 1..=1 << 24),
            ("log_bytes", self.log_bytes, 256..=64 << 20),
            ("fail_ms", self.fail_ms, 60..=60_000),
            ("overload_ms", self.overload_ms, 1..=60_000),
            ("queue", self.queue, 16..=1 << 20),
            ("max_contexts", self.max_contexts, 1..=100_000),
        ];
        for (key, value, range) in ranges {
            let message = format!("is {value}, but must be from {} to {}", range.start(), range.end());
            require(range.contains(&value), key, &message, "remove the key for its default");
        }
        problems
    }

    /// Between heartbeats.
    pub(crate) fn beat(&self) -> Duration {
        ms(self.fail_ms) / FAIL_BEATS
    }
}

pub(crate) fn ms(count: u32) -> Duration {
    Duration::from_millis(count.into())
}
