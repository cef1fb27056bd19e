//! Sockets that are tied to the replica's interface.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use holdline_datapath::Error;
use socket2::{Domain, Protocol, Socket, Type};

use crate::Config;

/// DSCP class selector 6, network control, which queues put ahead of bulk data.
const NETWORK_CONTROL: u32 = 0xc0;

fn open(interface: &str, source: IpAddr, kind: Type, protocol: Option<Protocol>) -> io::Result<Socket> {
    let source = SocketAddr::new(source, 0);
    let socket = Socket::new(Domain::for_address(source), kind, protocol)?;
    socket.bind_device(Some(interface.as_bytes()))?;
    socket.bind(&source.into())?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// A socket for talking to `gateway`. It is not connected, since an answer may come from another of its addresses.
pub fn to_gateway(config: &Config, gateway: IpAddr) -> Result<UdpSocket, Error> {
    let any = if gateway.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let opened =
        open(&config.interface, config.address.unwrap_or(any), Type::DGRAM, None).and_then(|socket| {
            if gateway.is_ipv4() {
                socket.set_tos_v4(NETWORK_CONTROL)
            } else {
                socket.set_tclass_v6(NETWORK_CONTROL)
            }?;
            Ok(socket.into())
        });
    let remedy = "set replica.address to one of this host's addresses, or remove it";
    opened.map_err(|error| Error::kernel(format!("open a socket to {gateway}"), error, remedy))
}

/// A socket that sends whole IP packets, routed as those of the service at `source` are.
pub fn raw(interface: &str, source: IpAddr) -> io::Result<Socket> {
    open(interface, source, Type::RAW, Some(Protocol::from(libc::IPPROTO_RAW)))
}
