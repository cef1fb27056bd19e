//! This host's listening TCP sockets, from sock_diag.

use std::io;
use std::net::SocketAddr;

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage, NetlinkPayload};
use netlink_packet_sock_diag::SockDiagMessage;
use netlink_packet_sock_diag::constants::{AF_INET, AF_INET6, IPPROTO_TCP};
use netlink_packet_sock_diag::inet::nlas::Nla;
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, InetResponse, SocketId, StateFlags};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_SOCK_DIAG;

/// One listening socket.
struct Listener {
    address: SocketAddr,
    is_v6_only: bool,
}

impl Listener {
    fn of(response: &InetResponse) -> Self {
        let id = &response.header.socket_id;
        Self {
            address: SocketAddr::new(id.source_address, id.source_port),
            is_v6_only: response.nlas.contains(&Nla::SkV6Only(true)),
        }
    }

    fn takes(&self, service: SocketAddr) -> bool {
        let own = self.address.ip().to_canonical();
        let is_dual_stack = own.is_ipv6() && !self.is_v6_only;
        let has_family = is_dual_stack || own.is_ipv4() == service.is_ipv4();
        self.address.port() == service.port() && (own == service.ip() || (own.is_unspecified() && has_family))
    }
}

/// Those of `services` that a socket listens for. The kernel keeps listeners in a table of their own, so the
/// cost does not grow with the connections.
pub fn listened_for(services: &[SocketAddr]) -> io::Result<Vec<SocketAddr>> {
    let socket = Socket::new(NETLINK_SOCK_DIAG)?;
    let mut found = Vec::new();
    for (family, socket_id) in [(AF_INET, SocketId::new_v4()), (AF_INET6, SocketId::new_v6())] {
        dump(&socket, family, socket_id, |listener| {
            for &service in services {
                if listener.takes(service) && !found.contains(&service) {
                    found.push(service);
                }
            }
        })?;
    }
    Ok(found)
}

fn dump(socket: &Socket, family: u8, socket_id: SocketId, mut visit: impl FnMut(Listener)) -> io::Result<()> {
    let request = InetRequest {
        family,
        protocol: IPPROTO_TCP,
        extensions: ExtensionFlags::empty(),
        states: StateFlags::LISTEN,
        socket_id,
    };
    let mut header = NetlinkHeader::default();
    header.flags = NLM_F_REQUEST | NLM_F_DUMP;
    let mut message = NetlinkMessage::new(header, SockDiagMessage::InetRequest(request).into());
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    socket.send(&bytes, 0)?;
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = &datagram[..];
        while !rest.is_empty() {
            let message = NetlinkMessage::<SockDiagMessage>::deserialize(rest).map_err(io::Error::other)?;
            let length = (message.header.length as usize).next_multiple_of(4);
            rest = rest.get(length..).unwrap_or_default();
            match message.payload {
                NetlinkPayload::InnerMessage(SockDiagMessage::InetResponse(response)) => {
                    visit(Listener::of(&response));
                }
                NetlinkPayload::Done(done) if done.code < 0 => {
                    return Err(io::Error::from_raw_os_error(done.code.saturating_neg()));
                }
                NetlinkPayload::Done(_) => return Ok(()),
                NetlinkPayload::Error(error) => return Err(error.to_io()),
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listener_takes_its_own_address_or_any_of_its_families() {
        for (address, is_v6_only, expected) in [
            ("0.0.0.0:80", false, [true, false]),
            ("[::]:80", false, [true, true]),
            ("[::]:80", true, [false, true]),
            ("[::]:81", false, [false, false]),
            ("192.0.2.1:80", false, [true, false]),
            ("127.0.0.1:80", false, [false, false]),
            ("[2001:db8::1]:80", true, [false, true]),
            ("[::1]:80", false, [false, false]),
            ("[::ffff:192.0.2.1]:80", false, [true, false]),
            ("[::ffff:0.0.0.0]:80", false, [true, false]),
        ] {
            let listener = Listener { address: address.parse().unwrap(), is_v6_only };
            let taken =
                ["192.0.2.1:80", "[2001:db8::1]:80"].map(|each| listener.takes(each.parse().unwrap()));
            assert_eq!(taken, expected, "{address}");
        }
    }
}
