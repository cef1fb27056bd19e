//! Ends the connections whose members have all fallen silent.
//!
//! The programs act only on packets, and a client that waits for a reply sends none. So it is sent a keepalive, and the
//! programs reset it when it answers.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::{PacketBuilder, TcpOptionElement};
use holdline_datapath::Error;
use holdline_datapath::gateway::Maps;
use holdline_router::Set;
use holdline_router::gateway::Compare;
use holdline_router::table::FlowKey;
use holdline_router::wire::Segment;
use socket2::{Domain, Protocol, Socket, Type};

use crate::seats::Seats;

/// How often to look. Linux answers at most two keepalives a second.
pub const PERIOD: Duration = Duration::from_millis(520);

/// The most keepalives in one round, and the most rounds after a host has fallen silent.
const MAX_KEEPALIVES: usize = 16_384;
const MAX_ROUNDS: u32 = 40;

/// The seats of each compared service whose hosts have been silent for the stall limit.
type Silent = BTreeMap<SocketAddr, Set>;

/// Stops looking after a while, since a replica may stay down for days.
#[derive(Debug, Default)]
pub struct Search {
    silent: Silent,
    rounds: u32,
}

impl Search {
    /// Sends one round of keepalives.
    pub fn run(&mut self, maps: &Maps, seats: &Seats, stall_ms: u32) -> Result<(), Error> {
        let silent = silent_seats(maps, seats, stall_ms)?;
        if silent != self.silent {
            *self = Self { silent, rounds: 0 };
        }
        if self.silent.is_empty() || self.rounds == MAX_ROUNDS {
            return Ok(());
        }
        self.rounds += 1;
        let mut forsaken = Vec::new();
        maps.live.for_each(|&key, flow| {
            let Some(silent) = self.silent.get(&key.service.into()) else { return };
            // Had any other member spoken since, this one would have been evicted.
            let is_forsaken = flow.members().iter().any(|slot| silent.has(flow.seating().seat(slot)));
            if is_forsaken && forsaken.len() < MAX_KEEPALIVES {
                forsaken.push((key, flow.keepalive()));
            }
        })?;
        send_all(&forsaken).map_err(|error| Error::kernel("send keepalives", error, "run holdline as root"))
    }
}

fn silent_seats(maps: &Maps, seats: &Seats, stall_ms: u32) -> Result<Silent, Error> {
    let now_ms = maps.now_ms()?;
    let mut silent = Silent::new();
    for (&listen, service) in seats.services.iter().filter(|(_, service)| service.compare == Compare::Bytes) {
        for (index, seat) in (0..).zip(&service.seats).filter(|(_, seat)| seats.address(seat).is_some()) {
            let peer = maps.peers.get(&seat.peer.into())?.unwrap_or_default();
            if peer.unseen_ms(now_ms) > stall_ms.into() {
                silent.entry(listen).or_default().put(index, true);
            }
        }
    }
    Ok(silent)
}

fn send_all(keepalives: &[(FlowKey, Segment)]) -> io::Result<()> {
    for domain in [Domain::IPV4, Domain::IPV6] {
        let mut of_domain =
            keepalives.iter().filter(|(key, _)| Domain::for_address(key.client.into()) == domain).peekable();
        if of_domain.peek().is_none() {
            continue;
        }
        let socket = Socket::new(domain, Type::RAW, Some(Protocol::from(libc::IPPROTO_RAW)))?;
        socket.set_nonblocking(true)?;
        for (key, header) in of_domain {
            // One client that cannot be reached must not keep the rest waiting, and the next round tries again.
            if let Err(error) = send(&socket, key, header) {
                tracing::debug!("gateway: cannot send a keepalive on {key:?}: {error}");
            }
        }
    }
    Ok(())
}

fn send(socket: &Socket, key: &FlowKey, header: &Segment) -> io::Result<()> {
    let (service, client) = (SocketAddr::from(key.service), SocketAddr::from(key.client));
    let ip = match (service.ip(), client.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
        _ => return Err(io::ErrorKind::InvalidData.into()),
    };
    let timestamp = TcpOptionElement::Timestamp(header.ts_value.0, header.ts_echo.0);
    let options = header.timestamped.then_some(timestamp);
    let tcp = ip.tcp(service.port(), client.port(), header.seq.0, header.window).ack(header.ack.0);
    let mut packet = Vec::new();
    tcp.options(options.as_slice())
        .map_err(io::Error::other)?
        .write(&mut packet, &[])
        .map_err(io::Error::other)?;
    socket.send_to(&packet, &SocketAddr::new(client.ip(), 0).into()).map(drop)
}
