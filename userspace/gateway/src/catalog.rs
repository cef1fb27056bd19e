//! Tells replicas their services.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use holdline_datapath::Error;
use holdline_datapath::catalog::{Listing, MAX_BYTES, Message};
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::watch;

use crate::seats::Seats;

/// Opens the heartbeat port on the back interface alone, for IPv4 and, where the host has it, IPv6.
pub fn bind(back: &str, port: u16) -> Result<UdpSocket, Error> {
    let open = || -> io::Result<UdpSocket> {
        let (socket, address) = match Socket::new(Domain::IPV6, Type::DGRAM, None) {
            Ok(socket) => socket
                .set_only_v6(false)
                .map(|()| (socket, SocketAddr::from((Ipv6Addr::UNSPECIFIED, port))))?,
            Err(_) => (Socket::new(Domain::IPV4, Type::DGRAM, None)?, (Ipv4Addr::UNSPECIFIED, port).into()),
        };
        socket.bind_device(Some(back.as_bytes()))?;
        socket.bind(&address.into())?;
        socket.set_nonblocking(true)?;
        UdpSocket::from_std(socket.into())
    };
    let remedy = "stop what uses the port, or set another `port` under [gateway] and under each [replica]";
    open().map_err(|error| Error::kernel(format!("listen on UDP port {port} of {back}"), error, remedy))
}

/// Answers each signed question, for ever.
pub async fn serve(socket: UdpSocket, key: [u8; 32], seats: watch::Receiver<Seats>) {
    let mut buffer = vec![0; MAX_BYTES];
    loop {
        let Ok((length, sender)) = socket.recv_from(&mut buffer).await else { continue };
        let Some(Message::Question { nonce }) = Message::open(&buffer[..length], &key) else { continue };
        let address = sender.ip().to_canonical();
        let listing = {
            let seats = seats.borrow();
            seats.enrolments.get(&address).map(|enrolment| Listing {
                session: enrolment.session,
                generation: enrolment.generation,
                services: seats.services_of(address),
            })
        };
        let answer = Message::Answer { nonce, listing: listing.unwrap_or_default() };
        // The replica asks again.
        let _ = socket.send_to(&answer.seal(&key), sender).await;
    }
}
