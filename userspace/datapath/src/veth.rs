//! A veth with no offloads, and the routes that lead into it.

use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;

use futures_util::TryStreamExt;
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteProtocol, RouteScope,
};
use rtnetlink::{LinkUnspec, LinkVeth, RouteMessageBuilder};

use crate::interface::failed;
use crate::{Error, Interface, Netlink};

/// With an address given at its making, udev leaves it alone.
const ADDRESS: [u8; 6] = *b"\x02HOLD\x01";
/// Routes carry the real limit. The device also takes packets that the host has put together from fragments.
const MTU: u32 = 65_535;

/// `ETHTOOL_STXCSUM` and `ETHTOOL_SSG`. Every kind of segmentation offload needs one of them.
const OFFLOADS: [u32; 2] = [0x17, 0x19];

fn turn_offloads_off(name: &str) -> io::Result<()> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    for command in OFFLOADS {
        let mut value = [command, 0];
        // SAFETY: all zeros are a valid request.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        let room = &mut request.ifr_name[..libc::IFNAMSIZ - 1];
        room.iter_mut().zip(name.bytes()).for_each(|(place, byte)| *place = byte as libc::c_char);
        request.ifr_ifru.ifru_data = value.as_mut_ptr().cast();
        // SAFETY: `request` names an interface and points to the `ethtool_value` that these commands take.
        if unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &raw mut request) } != 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

impl Netlink {
    /// The veth end called `name`, if Holdline made it.
    async fn own_veth(&self, name: &str) -> Result<Option<Interface>, Error> {
        match self.interfaces().await?.into_iter().find(|each| each.name == name) {
            Some(found) if found.mac.octets() != ADDRESS => Err(Error::new(
                format!("use the name {name} for a device"),
                "another interface has it",
                "set `device` to another name",
            )),
            found => Ok(found),
        }
    }

    /// Makes a veth whose first end sends only whole, finished packets, unless it is there. Gives both ends.
    pub async fn plain_veth(&self, names: [&str; 2]) -> Result<[Interface; 2], Error> {
        let action = format!("set up the device {}", names[0]);
        if self.own_veth(names[0]).await?.is_none() {
            let message = LinkVeth::new(names[0], names[1]).address(ADDRESS.into()).build();
            self.0.link().add(message).execute().await.map_err(|error| failed(&action, error))?;
        }
        turn_offloads_off(names[0]).map_err(|error| Error::kernel(&action, error, "run holdline as root"))?;
        for name in names {
            let message = LinkUnspec::new_with_name(name).mtu(MTU).arp(false).up().build();
            self.0.link().set(message).execute().await.map_err(|error| failed(&action, error))?;
        }
        let all = self.interfaces().await?;
        Ok([Interface::named(&all, names[0], "device")?, Interface::named(&all, names[1], "device")?])
    }

    /// Undoes [`Netlink::plain_veth`], which takes its routes along.
    pub async fn remove_veth(&self, name: &str) -> Result<(), Error> {
        let Some(found) = self.own_veth(name).await? else { return Ok(()) };
        let removed = self.0.link().del(found.index).execute().await;
        removed.map_err(|error| failed(format!("remove the device {name}"), error))
    }

    /// Routes exactly `prefixes` to an interface, for packets of up to `mtu` bytes.
    pub async fn route_to(&self, to: &Interface, prefixes: &[(Ipv4Addr, u8)], mtu: u32) -> Result<(), Error> {
        let everything = RouteMessageBuilder::<Ipv4Addr>::new().build();
        let routes = self.0.route().get(everything).execute().try_collect::<Vec<_>>().await;
        let mut routes = routes.map_err(|error| failed("list the routes", error))?;
        routes.retain(|route| {
            route.header.protocol == RouteProtocol::Static
                && route.attributes.contains(&RouteAttribute::Oif(to.index))
        });
        let is = |route: &RouteMessage, &(address, length): &(Ipv4Addr, u8)| {
            route.header.destination_prefix_length == length
                && route.attributes.contains(&RouteAttribute::Destination(RouteAddress::Inet(address)))
        };
        for prefix @ &(address, length) in prefixes {
            let route = RouteMessageBuilder::<Ipv4Addr>::new().destination_prefix(address, length);
            let mut route = route.output_interface(to.index).scope(RouteScope::Link).build();
            route.attributes.push(RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu)]));
            // A route of the operator's is never replaced.
            let request = self.0.route().add(route);
            let request = if routes.iter().any(|old| is(old, prefix)) { request.replace() } else { request };
            request.execute().await.map_err(|error| {
                let error = failed(format!("route {address}/{length} to {}", to.name), error);
                if error.errno() == Some(libc::EEXIST) {
                    error.with_remedy(
                        "remove the host's own route for it, or give phones another prefix".into(),
                    )
                } else {
                    error
                }
            })?;
        }
        for route in routes.into_iter().filter(|route| !prefixes.iter().any(|prefix| is(route, prefix))) {
            self.0.route().del(route).execute().await.map_err(|error| failed("remove a route", error))?;
        }
        Ok(())
    }
}
