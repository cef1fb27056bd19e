//! Network interfaces and their addresses, over netlink.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use futures_util::TryStreamExt;
use holdline_router::wire::Mac;
use rtnetlink::packet_route::address::AddressMessage;
use rtnetlink::packet_route::link::{
    InfoData, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};

use crate::Error;

const REMEDY: &str = "run holdline as root";
const LOOPBACK: u32 = 1;

/// Whether Linux could have an interface of this name.
pub fn is_interface_name(name: &str) -> bool {
    let is_forbidden = |character: char| {
        matches!(character, '/' | ':') || character.is_whitespace() || character.is_control()
    };
    (1..libc::IFNAMSIZ).contains(&name.len()) && !name.contains(is_forbidden) && name != "." && name != ".."
}

/// Whether another host could have this address, with no scope to tell it by.
pub fn is_host_address(address: IpAddr) -> bool {
    let is_special = match address {
        IpAddr::V4(address) => address.is_broadcast(),
        IpAddr::V6(address) => address.is_unicast_link_local() || address.to_ipv4_mapped().is_some(),
    };
    !(is_special || address.is_unspecified() || address.is_loopback() || address.is_multicast())
}

/// One network interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// Its number.
    pub index: u32,
    /// Its link address; unknown unless it is Ethernet.
    pub mac: Mac,
    /// Its MTU.
    pub mtu: u32,
    /// It is a veth, a bridge, a bond or the like, and no card.
    pub is_virtual: bool,
    /// For a VLAN device, its parent's number and its identifier.
    pub vlan: Option<(u32, u16)>,
}

impl From<LinkMessage> for Interface {
    fn from(message: LinkMessage) -> Self {
        let mut interface = Self { index: message.header.index, ..Self::default() };
        let (mut parent, mut vlan) = (None, None);
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::Link(index) => parent = Some(index),
                LinkAttribute::Address(bytes) if message.header.link_layer_type == LinkLayerType::Ether => {
                    interface.mac = bytes.try_into().map(Mac::new).unwrap_or_default();
                }
                LinkAttribute::LinkInfo(infos) => {
                    interface.is_virtual = infos.iter().any(|info| matches!(info, LinkInfo::Kind(_)));
                    vlan = infos.iter().find_map(vlan_id);
                }
                _ => {}
            }
        }
        interface.vlan = parent.zip(vlan);
        interface
    }
}

fn vlan_id(info: &LinkInfo) -> Option<u16> {
    let LinkInfo::Data(InfoData::Vlan(fields)) = info else { return None };
    fields.iter().find_map(|field| if let InfoVlan::Id(id) = field { Some(*id) } else { None })
}

impl Interface {
    /// Ends the daemon if this is no longer the interface `index` that it attached to, but one made anew under
    /// the same name. Its programs and sockets went with the old one, and a restart replaces them all.
    pub fn exit_unless(&self, index: u32) {
        if self.index != index {
            tracing::error!("{} was deleted and made again; start holdline again to attach to it", self.name);
            std::process::exit(1);
        }
    }

    /// The Ethernet interface called `name`, which the config gives under `key`.
    pub fn named(all: &[Self], name: &str, key: &str) -> Result<Self, Error> {
        let usable: Vec<_> =
            all.iter().filter(|each| each.mac.is_known()).map(|each| each.name.as_str()).collect();
        let remedy = if usable.is_empty() {
            "give this host an Ethernet interface".to_owned()
        } else {
            format!("set {key} to one of: {}", usable.join(", "))
        };
        let action = format!("use the interface {name:?}");
        match all.iter().find(|each| each.name == name) {
            Some(found) if found.mac.is_known() => Ok(found.clone()),
            Some(_) => Err(Error::new(action, "it is not Ethernet", remedy)),
            None => Err(Error::new(action, "there is none of that name", remedy)),
        }
    }
}

/// A connection to the kernel's network configuration.
#[derive(Clone, Debug)]
pub struct Netlink(pub(crate) rtnetlink::Handle);

pub(crate) fn failed(action: impl Into<String>, error: rtnetlink::Error) -> Error {
    let cause = match error {
        rtnetlink::Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other),
    };
    Error::kernel(action, cause, REMEDY)
}

impl Netlink {
    /// Connects. The connection's task ends with the last clone of this value.
    pub fn connect() -> Result<Self, Error> {
        let (connection, handle, _) = rtnetlink::new_connection()
            .map_err(|error| Error::kernel("open a netlink socket", error, REMEDY))?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    /// Every interface.
    pub async fn interfaces(&self) -> Result<Vec<Interface>, Error> {
        let links = self.0.link().get().execute().map_ok(Interface::from).try_collect().await;
        links.map_err(|error| failed("list the interfaces", error))
    }

    /// The state of each of these interfaces: `up`, `no-carrier`, `down` or `missing`.
    pub async fn link_states(&self, names: &[&str]) -> Result<BTreeMap<String, String>, Error> {
        let mut states = BTreeMap::new();
        for &name in names {
            let request = self.0.link().get().match_name(name.to_owned());
            let links = request.execute().try_collect::<Vec<_>>().await;
            let flags = match links.map_err(|error| failed(format!("read the state of {name}"), error)) {
                Ok(links) => links.first().map(|link| link.header.flags),
                Err(error) if error.errno() == Some(libc::ENODEV) => None,
                Err(error) => return Err(error),
            };
            let state = match flags {
                None => "missing",
                Some(flags) if !flags.contains(LinkFlags::Up) => "down",
                Some(flags) if !flags.contains(LinkFlags::LowerUp) => "no-carrier",
                Some(_) => "up",
            };
            states.insert(name.to_owned(), state.to_owned());
        }
        Ok(states)
    }

    async fn on_loopback(&self, address: IpAddr) -> Result<Vec<AddressMessage>, Error> {
        let request = self.0.address().get().set_link_index_filter(LOOPBACK).set_address_filter(address);
        request.execute().try_collect().await.map_err(|error| failed("list the loopback addresses", error))
    }

    /// Whether the loopback interface has `address`.
    pub async fn has_on_loopback(&self, address: IpAddr) -> Result<bool, Error> {
        Ok(!self.on_loopback(address).await?.is_empty())
    }

    /// Gives `address` to the loopback interface.
    pub async fn add_to_loopback(&self, address: IpAddr) -> Result<(), Error> {
        let prefix = if address.is_ipv4() { 32 } else { 128 };
        let added = self.0.address().add(LOOPBACK, address, prefix).replace().execute().await;
        added.map_err(|error| failed(format!("add {address} to the loopback interface"), error))
    }

    /// Takes `address` from the loopback interface, if it is there.
    pub async fn remove_from_loopback(&self, address: IpAddr) -> Result<(), Error> {
        for message in self.on_loopback(address).await? {
            let removed = self.0.address().del(message).execute().await;
            removed
                .map_err(|error| failed(format!("remove {address} from the loopback interface"), error))?;
        }
        Ok(())
    }
}
