//! Sockets that are tied to one interface.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use socket2::{Domain, Protocol, Socket, Type};

/// DSCP class selector 6, network control, which queues put ahead of bulk data.
const NETWORK_CONTROL: u32 = 0xc0;

/// A socket that never blocks, and sends from `source` through `interface`.
pub fn on_interface(
    interface: &str,
    source: IpAddr,
    kind: Type,
    protocol: Option<Protocol>,
) -> io::Result<Socket> {
    let source = SocketAddr::new(source, 0);
    let socket = Socket::new(Domain::for_address(source), kind, protocol)?;
    socket.bind_device(Some(interface.as_bytes()))?;
    socket.bind(&source.into())?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// A socket for talking to a gateway. It is not connected, since an answer may come from another of its addresses.
pub fn to_gateway(interface: &str, source: IpAddr) -> io::Result<UdpSocket> {
    let socket = on_interface(interface, source, Type::DGRAM, None)?;
    if source.is_ipv4() {
        socket.set_tos_v4(NETWORK_CONTROL)
    } else {
        socket.set_tclass_v6(NETWORK_CONTROL)
    }?;
    Ok(socket.into())
}
