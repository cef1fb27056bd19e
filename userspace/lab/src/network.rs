//! Building the topology: bridges, hosts, addresses and routes.

use std::fs;
use std::net::IpAddr;
use std::path::Path;

use crate::error::Context;
use crate::process::{command_from, complete};
use crate::state::check_name;
use crate::{Error, Host, Lab, Network, Result, SWITCH};

const MAX_HOST_NAME: usize = 32;
/// The kernel's limit on the name of an interface.
const MAX_NETWORK_NAME: usize = 15;
/// Above every index on a host. The kernel delays carrier by up to a second when both ends of a
/// veth have the same index.
const FIRST_PORT_INDEX: usize = 1000;

impl Lab {
    /// Adds a bridge. The first is `10.1.0.0/24` and `fd00:1::/64`, the second `10.2.0.0/24`, and so on.
    pub fn add_network(&self, name: &str) -> Result<Network> {
        check_name("network", name, MAX_NETWORK_NAME)?;
        let network = self.update(|state| {
            let subnet =
                u8::try_from(state.networks.len() + 1).ok().filter(|_| state.network(name).is_err())?;
            state.networks.push(Network { name: name.to_owned(), subnet });
            state.networks.last().cloned()
        })?;
        let network = network.ok_or_else(|| Error::Invalid(format!("network `{name}` exists, or 255 do")))?;
        self.ip(SWITCH, &format!("link add name {name} up type bridge mcast_snooping 0"))?;
        Ok(network)
    }

    /// Adds a host. For each `(network, number)` it gets an interface named after the network,
    /// with the addresses [`Network::v4`] and [`Network::v6`] of that number.
    pub fn add_host(&self, name: &str, role: &str, links: &[(&str, u8)]) -> Result<Host> {
        self.add_namespace(name, role)?;
        // A new namespace inherits these from the machine.
        for key in ["ipv4.ip_forward", "ipv4.conf.all.rp_filter", "ipv4.conf.default.rp_filter"] {
            self.sysctl(name, &format!("net.{key}"), "0")?;
        }
        self.sysctl(name, "net.ipv6.conf.default.accept_dad", "0")?;
        for &(network, number) in links {
            self.plug(name, network, number)?;
        }
        self.host(name)
    }

    /// Gives a host one more pair of addresses on a network that it is plugged into.
    pub fn add_address(&self, host: &str, network: &str, number: u8) -> Result<()> {
        let network = self.network(network)?;
        self.ip(host, &address_commands("add", &network, number))?;
        self.change_host(host, |host| {
            host.addresses.extend([IpAddr::V4(network.v4(number)), IpAddr::V6(network.v6(number))])
        })
    }

    /// Points a host's default routes, of both families, at an address on one of its networks.
    pub fn route_via(&self, host: &str, network: &str, number: u8) -> Result<()> {
        let network = self.network(network)?;
        let (v4, v6) = (network.v4(number), network.v6(number));
        self.ip(host, &format!("route replace default via {v4}\nroute replace default via {v6}"))
    }

    /// Makes a host forward both families.
    pub fn forward(&self, host: &str) -> Result<()> {
        self.sysctl(host, "net.ipv4.ip_forward", "1")?;
        self.sysctl(host, "net.ipv6.conf.all.forwarding", "1")
    }

    /// Declares a pair of addresses that [`Lab::float_to`] moves between hosts.
    pub fn add_floating(&self, network: &str, number: u8) -> Result<()> {
        self.network(network)?;
        self.update(|state| state.floating.push((network.to_owned(), number)))
    }

    /// Moves every floating address to this host, and has the others notice, as VRRP would.
    pub fn float_to(&self, host: &str) -> Result<()> {
        let floating = self.state().floating.clone();
        if floating.is_empty() {
            return Err(Error::Invalid("this lab has no floating addresses".to_owned()));
        }
        let (mut add, mut remove, mut forget) = (String::new(), String::new(), String::new());
        for (network, number) in &floating {
            self.port(host, network)?;
            let network = self.network(network)?;
            add += &address_commands("replace", &network, *number);
            remove += &address_commands("delete", &network, *number);
            forget +=
                &format!("neigh flush to {}\nneigh flush to {}\n", network.v4(*number), network.v6(*number));
        }
        let holder_file = self.dir().join("floating");
        let holder = fs::read_to_string(&holder_file).ok().filter(|holder| holder != host);
        self.ip(host, &add)?;
        self.write(holder_file, host)?;
        if let Some(holder) = holder {
            self.ip(&holder, &remove)?;
        }
        self.hosts().iter().try_for_each(|each| self.ip(&each.name, &forget))
    }

    /// Sets a `net.*` kernel parameter on one host.
    pub fn sysctl(&self, host: &str, key: &str, value: &str) -> Result<()> {
        let Some(rest) = key.strip_prefix("net.") else {
            return Err(Error::Invalid(format!(
                "{key} belongs to the whole machine; a host has only net.* keys"
            )));
        };
        let path = format!("/proc/sys/net/{}", rest.replace('.', "/"));
        self.enter(host, || fs::write(path, value))?.doing(format_args!("set {key} to {value} on {host}"))
    }

    /// Runs `ip` commands on a host, one a line, without the leading `ip`.
    pub fn ip(&self, host: &str, commands: &str) -> Result<()> {
        self.feed(host, ["ip", "-batch", "-"], &format!("{commands}\n")).map(drop)
    }

    /// The name, on [`SWITCH`], of the far end of a host's link to a network.
    pub fn port(&self, host: &str, network: &str) -> Result<String> {
        let known = self.host(host)?.networks;
        if !known.iter().any(|each| each == network) {
            return Err(Error::Invalid(format!("{host} is not plugged into the network `{network}`")));
        }
        Ok(format!("port{}", self.port_index(host, network)?))
    }

    /// Makes a host's link act as a wire does, which XDP on veth needs: whole checksums arrive, and
    /// the far end takes redirected frames.
    pub fn prepare_for_xdp(&self, host: &str, network: &str) -> Result<()> {
        self.run(SWITCH, ["ethtool", "-K", &self.port(host, network)?, "tx", "off", "gro", "on"]).map(drop)
    }

    pub(crate) fn add_switch(&self) -> Result<()> {
        self.add_namespace(SWITCH, SWITCH)?;
        self.sysctl(SWITCH, "net.ipv6.conf.default.disable_ipv6", "1")?;
        // Where the kernel has bridge netfilter, it reassembles and checks what a switch would not.
        if self.enter(SWITCH, || Path::new("/proc/sys/net/bridge").exists())? {
            self.sysctl(SWITCH, "net.bridge.bridge-nf-call-iptables", "0")?;
            self.sysctl(SWITCH, "net.bridge.bridge-nf-call-ip6tables", "0")?;
        }
        Ok(())
    }

    fn add_namespace(&self, name: &str, role: &str) -> Result<()> {
        check_name("host", name, MAX_HOST_NAME)?;
        let netns = self.update(|state| {
            state.host(name).is_err().then(|| {
                let netns = format!("{}{name}", state.prefix);
                let (name, role) = (name.to_owned(), role.to_owned());
                state.hosts.push(Host {
                    name,
                    role,
                    netns: netns.clone(),
                    addresses: vec![],
                    networks: vec![],
                });
                netns
            })
        })?;
        let netns = netns.ok_or_else(|| Error::Invalid(format!("this lab already has a host `{name}`")))?;
        fs::create_dir_all(self.host_dir(name)).doing(format_args!("make the directory of {name}"))?;
        let mut create = command_from(["ip", "netns", "add", &netns])?;
        create.current_dir(self.dir());
        complete(create, "this machine", "")?.success()?;
        self.ip(name, "link set dev lo up")
    }

    fn plug(&self, host: &str, network: &str, number: u8) -> Result<()> {
        let (index, netns) = (self.port_index(host, network)?, self.host(host)?.netns);
        self.change_host(host, |host| host.networks.push(network.to_owned()))?;
        let near_end = format!("name {} index {index} master {network} up", self.port(host, network)?);
        self.ip(SWITCH, &format!("link add {near_end} type veth peer name {network} netns {netns}"))?;
        self.ip(host, &format!("link set dev {network} up"))?;
        self.add_address(host, network, number)
    }

    fn port_index(&self, host: &str, network: &str) -> Result<usize> {
        let state = self.state();
        let position = state.hosts.iter().take_while(|each| each.name != host).count();
        Ok(FIRST_PORT_INDEX * position + usize::from(state.network(network)?.subnet))
    }

    fn change_host(&self, name: &str, change: impl FnOnce(&mut Host)) -> Result<()> {
        self.update(|state| state.hosts.iter_mut().find(|host| host.name == name).map(change)).map(drop)
    }
}

fn address_commands(verb: &str, network: &Network, number: u8) -> String {
    let (name, v4, v6) = (&network.name, network.v4(number), network.v6(number));
    format!("address {verb} {v4}/24 dev {name}\naddress {verb} {v6}/64 dev {name} nodad\n")
}
