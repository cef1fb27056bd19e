//! Sockets that are tied to the replica's interface.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use holdline_datapath::Error;
use holdline_heartbeat::socket;
use socket2::{Protocol, Socket, Type};

use crate::Config;

/// A socket for talking to `gateway`.
pub fn to_gateway(config: &Config, gateway: IpAddr) -> Result<UdpSocket, Error> {
    let any = if gateway.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let opened = socket::to_gateway(&config.interface, config.address.unwrap_or(any));
    let remedy = "set replica.address to one of this host's addresses, or remove it";
    opened.map_err(|error| Error::kernel(format!("open a socket to {gateway}"), error, remedy))
}

/// A socket that sends whole IP packets, routed as those of the service at `source` are.
pub fn raw(interface: &str, source: IpAddr) -> io::Result<Socket> {
    socket::on_interface(interface, source, Type::RAW, Some(Protocol::from(libc::IPPROTO_RAW)))
}
