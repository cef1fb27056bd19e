//! The user plane's table in the config file.

use std::net::Ipv4Addr;

use holdline_datapath::gateway::HookChoice;
use holdline_datapath::is_interface_name;
use holdline_node::Problem;
use ipnet::Ipv4Net;
use serde::Deserialize;

/// With the peer's suffix, this is the longest name that Linux takes.
const MAX_DEVICE_NAME: usize = 12;
const MAX_PREFIXES: usize = 64;

/// The user plane's table.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// Where eNodeBs send GTP-U. The core says so, and not the table.
    #[serde(skip, default = "no_address")]
    pub address: Ipv4Addr,
    /// The interface that faces them, or `lo` for one on this host.
    pub access: String,
    /// Every prefix that phones get addresses from.
    #[serde(default)]
    pub phones: Vec<Ipv4Net>,
    /// An interface that plain packets take directly, past the host's firewall.
    pub network: Option<String>,
    /// Whether phones are hidden behind the host's own addresses.
    #[serde(default)]
    pub nat: bool,
    /// Where the direct path runs.
    #[serde(default)]
    pub hook: HookChoice,
    /// The name of the interface that the host sees phones on.
    #[serde(default = "default_device")]
    pub device: String,
    /// The longest packet for a phone. The default is what fits on `access`, up to 1,500.
    pub mtu: Option<u32>,
    /// The size of the table.
    #[serde(default = "default_bearers")]
    pub max_bearers: u32,
}

fn no_address() -> Ipv4Addr {
    Ipv4Addr::UNSPECIFIED
}

fn default_device() -> String {
    "holdline0".into()
}

fn default_bearers() -> u32 {
    100_000
}

impl Config {
    /// The defaults, with everything through the host.
    pub fn new(address: Ipv4Addr, access: &str, phones: Ipv4Net) -> Self {
        Self {
            address,
            access: access.into(),
            phones: vec![phones],
            network: None,
            nat: false,
            hook: HookChoice::Auto,
            device: default_device(),
            mtu: None,
            max_bearers: default_bearers(),
        }
    }

    pub(crate) fn peer_device(&self) -> String {
        format!("{}-in", self.device)
    }

    /// Everything that is wrong with the table.
    pub fn validate(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        let mut unless = |holds: bool, key: &str, message: String, fix: &str| {
            problems.extend((!holds).then(|| Problem::new(key, message, fix)));
        };
        let Self { address, access, network, device, .. } = self;
        let is_unicast = !(address.is_unspecified() || address.is_multicast() || address.is_broadcast());
        let fix = "use this host's address on `access`";
        unless(is_unicast, "", format!("{address} cannot be the end of a tunnel"), fix);
        let is_reachable = !address.is_loopback() || access == "lo";
        unless(is_reachable, "access", format!("{address} cannot be reached on {access:?}"), fix);
        for (key, name) in [("access", Some(access)), ("network", network.as_ref())] {
            let message = format!("{:?} is not an interface name", name.map_or("", String::as_str));
            unless(
                name.is_none_or(|name| is_interface_name(name)),
                key,
                message,
                "use a name from `ip link`",
            );
        }
        let fix = "remove `network`; packets then go through the host";
        unless(network.as_ref() != Some(access), "network", "is the same as `access`".into(), fix);
        unless(network.is_none() || !self.nat, "network", "would bypass `nat`".into(), fix);
        let has_a_use = self.hook != HookChoice::Xdp || network.is_some();
        let fix = "set `network`, or remove `hook`";
        unless(has_a_use, "hook", "XDP carries only the direct path".into(), fix);

        let is_plain = device.starts_with(|first: char| first.is_ascii_alphabetic())
            && device.len() <= MAX_DEVICE_NAME
            && device.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let fix = "use a letter, and then up to 11 letters, digits or underscores";
        unless(is_plain, "device", format!("{device:?} cannot name the device"), fix);
        let (count, fix) = (self.phones.len(), format!("list 1 to {MAX_PREFIXES}, such as \"10.45.0.0/16\""));
        unless((1..=MAX_PREFIXES).contains(&count), "phones", format!("lists {count} prefixes"), &fix);
        for (index, prefix) in self.phones.iter().enumerate() {
            let (key, fix) = (format!("phones[{index}]"), "give phones a prefix that nothing else uses");
            unless(!prefix.contains(address), &key, format!("{prefix} contains {address}"), fix);
            let is_new = self.phones[..index].iter().all(|earlier| earlier.trunc() != prefix.trunc());
            unless(is_new, &key, format!("{prefix} is listed twice"), "remove one");
        }
        for (key, value, range) in
            [("mtu", self.mtu.unwrap_or(1500), 576..=9000), ("max_bearers", self.max_bearers, 1..=10_000_000)]
        {
            let fix = format!("set it to between {} and {}", range.start(), range.end());
            unless(range.contains(&value), key, format!("{value} is out of range"), &fix);
        }
        problems
    }
}
