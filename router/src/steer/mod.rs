//! Fast re-route: sends each SCTP packet and steered datagram to one member of a pool.
//!
//! It keeps no state for a packet's key. The choice follows from the pool, the key's route if it has one, and
//! the members' heartbeats, so it changes the moment that a member is late.

mod choice;
pub mod header;
#[cfg(test)]
mod layout;
mod pool;

pub use choice::Standing;
pub use pool::{
    MAX_CANDIDATES, MAX_POOL_MEMBERS, MAX_POOL_PEERS, MAX_POOLS, MAX_ROUTES, Member, Pool, Protocol, Route,
    RouteKey, Spread, Subject,
};

use crate::Reason;
use crate::gateway::{self, Settings, Verdict, Work};
use crate::wire::{self, Endpoint, Frame, NO_VLAN, Packet, Transport};
use choice::Choice;

const SCTP_HEADER_BYTES: u32 = 12;
const UDP_HEADER_BYTES: u32 = 8;

/// What steering needs besides the gateway's settings, peers and clock.
pub trait Host: gateway::Host {
    /// The pool at an address and port.
    fn pool(&self, listen: &Endpoint) -> Option<&Pool>;
    /// The route for one key of one pool.
    fn route(&self, key: &RouteKey) -> Option<&Route>;
}

/// Room for the work on one steered packet.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Desk {
    choice: Choice,
    header: [u32; header::BYTES / 4],
}

/// As [`gateway::on_front`], with pools as well as services.
#[inline(always)]
pub fn on_front<F: Frame>(host: &impl Host, frame: &mut F, work: &mut Work) -> Verdict {
    gateway::handle(host, frame, work, true, |frame, settings, work| steer(host, frame, settings, work))
}

/// As [`gateway::on_back`], with pools as well as services.
#[inline(always)]
pub fn on_back<F: Frame>(host: &impl Host, frame: &mut F, work: &mut Work) -> Verdict {
    gateway::handle(host, frame, work, false, |frame, settings, work| steer(host, frame, settings, work))
}

#[inline(always)]
fn steer(host: &impl Host, frame: &mut impl Frame, settings: &Settings, work: &mut Work) -> Verdict {
    let is_sctp = work.packet.is_sctp();
    if is_sctp && !work.from_client {
        return to_peer(host, frame, settings, work);
    }
    let protocol = if is_sctp { Protocol::Sctp } else { Protocol::Datagram };
    let Some(pool) = host.pool(&work.packet.destination).filter(|pool| pool.protocol == protocol) else {
        return Verdict::Pass;
    };
    if let Err(reason) = read_key(frame, &work.packet, &mut work.steering) {
        return work.refuse(reason);
    }
    if work.steering.choice.make(host, settings, pool).is_none() {
        return work.refuse(Reason::NoMember);
    }
    work.reason = if work.steering.choice.is_first() { Reason::Steered } else { Reason::Rerouted };
    match to_member(frame, settings, &mut work.packet, &mut work.steering) {
        Some(()) => Verdict::Answer,
        None => work.refuse(Reason::RewriteFailed),
    }
}

#[inline(always)]
fn read_key(frame: &impl Frame, packet: &Packet, desk: &mut Desk) -> Result<(), Reason> {
    if let Some(flaw) = packet.flaw {
        return Err(flaw);
    }
    if packet.is_sctp() {
        desk.choice.key.subject = Subject(packet.source);
        return if packet.l4_bytes < SCTP_HEADER_BYTES { Err(Reason::Truncated) } else { Ok(()) };
    }
    if packet.l4_bytes < UDP_HEADER_BYTES + header::BYTES as u32
        || frame.load(packet.l4_at + UDP_HEADER_BYTES, &mut desk.header, header::BYTES as u32).is_none()
        || desk.header[0] != u32::from_ne_bytes(header::MAGIC)
    {
        return Err(Reason::BadDatagram);
    }
    desk.choice.key.subject = Subject::of_words(desk.header[2], desk.header[3]);
    Ok(())
}

/// SCTP gets new link addresses and nothing else, so its CRC32c stays right.
#[inline(always)]
fn to_member(
    frame: &mut impl Frame,
    settings: &Settings,
    packet: &mut Packet,
    desk: &mut Desk,
) -> Option<()> {
    if packet.transport == Transport::Udp {
        let old = desk.header[1];
        let mut bytes = old.to_ne_bytes();
        bytes[header::ROLE_AT % 4] = if desk.choice.is_first() { header::PRIMARY } else { header::BACKUP };
        desk.header[1] = u32::from_ne_bytes(bytes);
        if desk.header[1] != old {
            frame.store(packet.l4_at + UDP_HEADER_BYTES, &desk.header, 8)?;
        }
        packet.redirect_udp(frame, &desk.choice.address, wire::difference(old, desk.header[1]))?;
    }
    packet.retag(frame, settings.back.vlan)?;
    Packet::address(frame, settings.back.mac, desk.choice.mac)
}

/// Sends a member's SCTP packet out of the front, whether or not the host forwards or filters by source.
#[inline(never)]
fn to_peer(host: &impl Host, frame: &mut impl Frame, settings: &Settings, work: &mut Work) -> Verdict {
    let is_a_pools = host.pool(&work.packet.source).is_some_and(|pool| pool.protocol == Protocol::Sctp);
    if !is_a_pools || settings.route_ifindex == 0 || work.packet.flaw.is_some() {
        return Verdict::Pass;
    }
    // The gateway's own address as the source is how its TCX program knows a frame that XDP hands over.
    let own = settings.back.mac;
    if work.packet.retag(frame, NO_VLAN).and_then(|()| Packet::address(frame, own, own)).is_none() {
        return work.refuse(Reason::RewriteFailed);
    }
    work.reason = Reason::ToPeer;
    Verdict::ToClientByRoute
}
