//! The daemon's share of the heartbeat port: tells replicas their services, takes their reports, and serves the
//! route API.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Instant;

use holdline_datapath::Error;
use holdline_datapath::catalog::{Fellows, KEY_LABEL, Listing, MAX_BYTES, Message, Usage};
use holdline_node::Secret;
use holdline_router::gateway::Compare;
use holdline_routes::{Answer, Refusal, Request};
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::watch;

use crate::health::Reports;
use crate::seats::Seats;

/// What each replica that is being removed last said of its connections.
pub type Usages = BTreeMap<IpAddr, Usage>;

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

/// Answers each signed datagram, for ever. `on_route` is given a pool's name and a request about it.
pub async fn serve(
    socket: UdpSocket,
    secret: Secret,
    seats: watch::Receiver<Seats>,
    usages: watch::Sender<Usages>,
    reports: watch::Sender<Reports>,
    on_route: impl Fn(&str, Request) -> Result<Answer, Refusal>,
) {
    use holdline_routes::Message as Routing;
    let (key, route_key) = (secret.derive(KEY_LABEL), secret.derive(holdline_routes::KEY_LABEL));
    let mut buffer = vec![0; MAX_BYTES];
    loop {
        let Ok((length, sender)) = socket.recv_from(&mut buffer).await else { continue };
        let datagram = &buffer[..length];
        let answer = if let Some(Message::Question { nonce, usage }) = Message::open(datagram, &key) {
            let (address, seats) = (sender.ip().to_canonical(), seats.borrow());
            usages.send_modify(|usages| {
                usages.extend(usage.map(|usage| (address, usage)));
                usages.retain(|address, _| seats.is_leaving(*address));
            });
            Message::Answer { nonce, listing: listing(&seats, address) }.seal(&key)
        } else if let Some(Message::WhoServes { nonce, service }) = Message::open(datagram, &key) {
            let (own, seats) = (sender.ip().to_canonical(), seats.borrow());
            let seated = seats.services.get(&service).into_iter().flat_map(|service| &service.seats);
            let others =
                seated.filter_map(|seat| seats.address(seat)).filter(|&other| other != own).collect();
            Message::Fellows { nonce, fellows: Fellows { own, others } }.seal(&key)
        } else if let Some(Message::Health { nonce, ticket, health }) = Message::open(datagram, &key) {
            let address = sender.ip().to_canonical();
            if !seats.borrow().enrolments.contains_key(&address) {
                continue;
            }
            let mut receipt = (false, 0);
            reports.send_modify(|reports| receipt = reports.receive(address, ticket, health, Instant::now()));
            let (is_accepted, next_ticket) = receipt;
            Message::Receipt { nonce, is_accepted, next_ticket }.seal(&key)
        } else if let Some(Routing::Request { nonce, pool, request }) = Routing::open(datagram, &route_key) {
            Routing::Answer { nonce, answer: on_route(&pool, request) }.seal(&route_key)
        } else {
            continue;
        };
        // The sender asks again.
        let _ = socket.send_to(&answer, sender).await;
    }
}

fn listing(seats: &Seats, address: IpAddr) -> Listing {
    let is_compared = |listen: &SocketAddr| seats.services[listen].compare == Compare::Bytes;
    seats.enrolments.get(&address).map_or_else(Listing::default, |enrolment| Listing {
        session: enrolment.session,
        generation: enrolment.generation,
        services: seats.services_of(address),
        leaving: seats.is_leaving(address),
        compared: seats.services_of(address).into_iter().filter(is_compared).collect(),
    })
}
