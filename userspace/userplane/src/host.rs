//! What the user plane needs of the host, and changes on it.

use std::collections::BTreeMap;

use holdline_datapath::{Error, Interface, Netlink};
use holdline_node::nft;
use holdline_router::tunnel::{Settings, gtp};

use crate::Config;

const FORWARDING: &str = "/proc/sys/net/ipv4/ip_forward";
const NFT_REMEDY: &str = "install nftables, and run holdline as root";

/// The state of each interface that phones' packets cross.
pub async fn link_states(netlink: &Netlink, config: &Config) -> Result<BTreeMap<String, String>, Error> {
    let mut names = vec![config.access.as_str(), config.device.as_str()];
    names.extend(config.network.as_deref());
    netlink.link_states(&names).await
}

/// The operator's interfaces, as they are now.
pub struct Sides {
    pub access: Interface,
    pub network: Option<Interface>,
    pub mtu: u32,
}

impl Sides {
    pub async fn find(netlink: &Netlink, config: &Config) -> Result<Self, Error> {
        let all = netlink.interfaces().await?;
        let access = match all.iter().find(|each| each.name == config.access && each.name == "lo") {
            Some(loopback) => loopback.clone(),
            None => Interface::named(&all, &config.access, "access")?,
        };
        let network =
            config.network.as_ref().map(|name| Interface::named(&all, name, "network")).transpose()?;
        let room = access.mtu.saturating_sub(gtp::OVERHEAD_BYTES);
        match config.mtu.unwrap_or(room.min(1500)) {
            mtu if mtu <= room => Ok(Self { access, network, mtu }),
            mtu => Err(Error::new(
                format!("carry packets of {mtu} bytes"),
                format!("{} has room for {room} inside GTP-U", access.name),
                format!("lower `mtu`, or raise the MTU of {} to {}", access.name, mtu + gtp::OVERHEAD_BYTES),
            )),
        }
    }

    pub fn settings(&self, config: &Config, device: &Interface) -> Settings {
        let network = self.network.clone().unwrap_or_default();
        Settings {
            access_mac: self.access.mac,
            network_mac: network.mac,
            device_mac: device.mac,
            access_ifindex: self.access.index,
            network_ifindex: network.index,
            device_ifindex: device.index,
            address: u32::from_ne_bytes(config.address.octets()),
            mtu: self.mtu,
            reserved: 0,
        }
    }
}

/// Forwarding concerns every interface of the host, so it is the operator's to turn on.
pub fn require_forwarding() -> Result<(), Error> {
    if std::fs::read_to_string(FORWARDING).is_ok_and(|value| value.trim() == "0") {
        let remedy = "run `sysctl -w net.ipv4.ip_forward=1`, and keep that in /etc/sysctl.d";
        return Err(Error::new("carry phones' packets", "this host does not forward IPv4", remedy));
    }
    Ok(())
}

pub async fn route(netlink: &Netlink, config: &Config, device: &Interface, mtu: u32) -> Result<(), Error> {
    let prefixes: Vec<_> =
        config.phones.iter().map(|prefix| (prefix.network(), prefix.prefix_len())).collect();
    netlink.route_to(device, &prefixes, mtu).await
}

/// Makes the device's nftables table, or removes it.
pub fn set_nat(config: &Config, wanted: bool) -> Result<(), Error> {
    let (device, table) = (&config.device, format!("ip holdline_{}", config.device));
    let removal = format!("add table {table}\ndelete table {table}\n");
    if !wanted {
        // A host with no nftables has no table either.
        let _ = nft::apply(&removal);
        return Ok(());
    }
    // Behind NAT, a phone's GTP-U would reach an eNodeB from our own address.
    let (access, port) = (&config.access, gtp::PORT);
    let rules = format!(
        "{removal}table {table} {{
             chain forward {{
                 type filter hook forward priority filter
                 iifname \"{device}\" oifname \"{access}\" udp dport {port} drop
             }}
             chain postrouting {{
                 type nat hook postrouting priority srcnat
                 iifname \"{device}\" oifname != \"{device}\" masquerade
             }}
         }}\n"
    );
    nft::apply(&rules).map_err(|error| Error::kernel("set up NAT with nft", error, NFT_REMEDY))
}
