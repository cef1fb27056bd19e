//! The transport router: makes up to eight replicas of a TCP server look like one.
//!
//! Replicas translate their own sequence numbers and timestamps (see [`crate::replica`]), so everything here
//! is in the client's terms. The gateway copies the client's segments to the members, tells the client only
//! what is true of all of them, and decides who is a member.

mod aggregate;
mod beats;
mod client;
mod comparison;
mod decision;
mod differences;
mod emit;
mod flow;
mod handshake;
mod health;
mod judge;
#[cfg(test)]
mod layout;
mod learning;
mod member;
mod membership;
mod settings;
mod succession;

pub use comparison::Coverage;
use decision::{Decision, Event};
pub use differences::{Difference, DifferenceKey, MAX_DIFFERENCES};
pub use emit::{Copies, Eviction};
pub use flow::{FLOW_LAYOUT_VERSION, Flow, IDLE_EXPIRY_MS, Phase, Seating};
use health::Health;
pub use health::{Clock, Peer};
pub use settings::{
    Compare, Duty, Enrolment, Link, MAX_PEERS, MAX_SERVICES, Output, Seat, Service, Settings,
};

use crate::table::{self, FlowKey, Store, Visit};
use crate::wire::{Endpoint, Flags, Frame, NoteKind, Packet, Reader, Transport};
use crate::{Instant, MAX_MEMBERS, Reason, steer};

/// What the router needs from the machine that it runs on.
pub trait Host: Store<Flow> {
    /// The gateway's settings.
    fn settings(&self) -> Option<&Settings>;
    /// The service at an address and port.
    fn service(&self, listen: &Endpoint) -> Option<&Service>;
    /// The replica host (port 0) or the pool member with this address.
    fn enrolment(&self, address: &Endpoint) -> Option<&Enrolment>;
    /// What has been seen of a host.
    fn peer(&self, index: u32) -> Option<&Peer>;
    /// The gateway's own clock.
    fn clock(&self) -> Option<&Clock>;
    /// A monotonic time.
    fn kernel_ms(&self) -> u64;
    /// Adds one to a counter.
    fn count(&self, reason: Reason);
    /// Hears of each eviction.
    fn evicted(&self, eviction: &Eviction);
    /// Hears again of the last that a packet has caused. The verifier walks this once, and `evicted` for each slot.
    fn log_eviction(&self, eviction: &Eviction) {
        let _ = eviction;
    }
    /// When a replica's output last differed.
    fn difference(&self, key: &DifferenceKey) -> Option<&Difference> {
        let _ = key;
        None
    }
    /// Keeps that, for as long as there is room.
    fn store_difference(&self, key: &DifferenceKey, difference: &Difference) {
        let _ = (key, difference);
    }
}

/// What to do with the frame, which has been rewritten as needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Leave it to the host. It is untouched.
    Pass,
    /// Drop it.
    Drop,
    /// Send it out of the front interface.
    ToClient,
    /// Send it wherever the routes of [`Settings::route_ifindex`] say.
    ToClientByRoute,
    /// Send it out of the back interface once for each of [`Work::copies`].
    ToReplicas,
    /// Send it out of the back interface as it is.
    Answer,
}

/// Room for the work on one packet. Any earlier contents are harmless.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Work {
    /// The copies that [`Verdict::ToReplicas`] asks for.
    pub copies: Copies,
    pub(crate) packet: Packet,
    key: FlowKey,
    event: Event,
    decision: Decision,
    pub(crate) from_client: bool,
    pub(crate) reason: Reason,
    eviction: Eviction,
    desk: beats::Desk,
    spare: Flow,
    pub(crate) steering: steer::Desk,
    differences: differences::Scratch,
    reader: Reader,
}

impl Work {
    /// What the last packet was counted as.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    pub(crate) fn refuse(&mut self, reason: Reason) -> Verdict {
        self.reason = reason;
        Verdict::Drop
    }
}

/// Handles a frame that arrived on the front interface. Nothing that arrives there counts as a replica's.
#[inline(always)]
pub fn on_front(host: &impl Host, frame: &mut impl Frame, work: &mut Work) -> Verdict {
    handle(host, frame, work, true, |_, _, _| Verdict::Pass)
}

/// Handles a frame that arrived on the back interface.
#[inline(always)]
pub fn on_back(host: &impl Host, frame: &mut impl Frame, work: &mut Work) -> Verdict {
    handle(host, frame, work, false, |_, _, _| Verdict::Pass)
}

/// `steer` gets the SCTP, and the UDP that is not for the heartbeat port.
#[inline(always)]
pub(crate) fn handle<F: Frame>(
    host: &impl Host,
    frame: &mut F,
    work: &mut Work,
    from_client: bool,
    steer: impl FnOnce(&mut F, &Settings, &mut Work) -> Verdict,
) -> Verdict {
    (work.reason, work.from_client) = (Reason::NotOurs, from_client);
    let verdict = route(host, frame, work, from_client, steer);
    host.count(work.reason);
    verdict
}

#[inline(always)]
fn route<F: Frame>(
    host: &impl Host,
    frame: &mut F,
    work: &mut Work,
    from_client: bool,
    steer: impl FnOnce(&mut F, &Settings, &mut Work) -> Verdict,
) -> Verdict {
    let Some(settings) = host.settings() else { return Verdict::Pass };
    if work.packet.read(frame).is_none() {
        work.reason = Reason::Unreadable;
        return Verdict::Pass;
    }
    let link = if from_client { &settings.front } else { &settings.back };
    if work.packet.destination_mac != link.mac || work.packet.vlan != link.vlan {
        return Verdict::Pass;
    }
    match work.packet.transport {
        Transport::Tcp | Transport::Opaque => {}
        Transport::TooBig if from_client => {}
        Transport::Udp if !from_client && work.packet.destination.port == settings.port => {
            return beats::receive(host, frame, settings, work);
        }
        Transport::TooBig => return Verdict::Pass,
        Transport::Other if !work.packet.is_sctp() => return Verdict::Pass,
        Transport::Udp | Transport::Other => return steer(frame, settings, work),
    }
    work.packet.key(from_client, &mut work.key);
    let Some(service) = host.service(&work.key.service) else { return Verdict::Pass };
    if let Err(reason) = prepare(host, frame, settings, service, work) {
        return work.refuse(reason);
    }
    decide(host, work, from_client);
    emit::account(host, service, work);
    emit::write(frame, settings, work).unwrap_or_else(|| work.refuse(Reason::RewriteFailed))
}

/// Fills in the event, or says why the packet goes no further.
#[inline(never)]
fn prepare(
    host: &impl Host,
    frame: &impl Frame,
    settings: &Settings,
    service: &Service,
    work: &mut Work,
) -> Result<(), Reason> {
    let event = &mut work.event;
    if work.packet.transport == Transport::TooBig {
        event.segment.start(Flags::empty(), work.packet.quoted_seq(), work.packet.quoted_seq());
    } else {
        work.packet.read_segment(frame, &mut event.segment)?;
        work.packet.verify(frame, &mut work.reader)?;
        check_kind(event, work.from_client)?;
    }
    let headers = if work.key.service.is_v6() { 60 } else { 40 };
    event.max_mss = settings.mtu.saturating_sub(headers).min(u32::from(u16::MAX)) as u16;
    (event.from, event.output, event.seating) = (work.packet.source_mac, service.output, service.seating);
    (event.suspect_ms, event.stall_ms) = (settings.suspect_ms, settings.stall_ms);
    (event.evict_ms, event.max_lag_bytes) = (settings.evict_ms, settings.max_lag_bytes);
    event.gateway = (settings.back.mac.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48).max(1) as u16;
    event.compares = service.compare == Compare::Bytes;
    survey(host, settings, service, event).ok_or(Reason::Contended)?;
    if !work.from_client {
        greet(host, settings, service, event).ok_or(Reason::Stranger)?;
        work.event.has_just_differed = differences::is_recent(host, service, work);
    }
    Ok(())
}

/// Each side sends only some kinds of segment. In particular, a client cannot send a notice.
#[inline(always)]
fn check_kind(event: &Event, from_client: bool) -> Result<(), Reason> {
    let segment = &event.segment;
    let allowed = match segment.note.kind {
        NoteKind::Report | NoteKind::Gone => !from_client,
        NoteKind::Notice | NoteKind::Poke => false,
        NoteKind::None if from_client => !segment.flags.contains(Flags::SYN | Flags::ACK),
        NoteKind::None => segment.flags & (Flags::ACK | Flags::RST) == Flags::ACK,
    };
    if !allowed {
        return Err(Reason::BadFlags);
    }
    // With no tag, it is from a host that runs no Holdline programs, and its numbers are its own.
    let is_tagged = segment.tag.members().has(segment.tag.slot()) || segment.note.kind == NoteKind::Gone;
    if from_client || is_tagged { Ok(()) } else { Err(Reason::Stranger) }
}

#[inline(always)]
fn survey(host: &impl Host, settings: &Settings, service: &Service, event: &mut Event) -> Option<()> {
    event.health.start(host.clock()?);
    event.now = Instant::from_ms(event.health.now_ms);
    for index in 0..MAX_MEMBERS {
        let seat = &service.seats[index];
        if seat.duty != Duty::Vacant {
            event.health.add(index as u8, seat, host.peer(u32::from(seat.peer))?, settings);
        }
    }
    Some(())
}

/// Finds the replica that sent the packet, and takes the packet as a sign of its life.
#[inline(always)]
fn greet(host: &impl Host, settings: &Settings, service: &Service, event: &mut Event) -> Option<()> {
    event.seat = event.health.seat_of(event.from)?;
    let (clock, peer) =
        (host.clock()?, host.peer(u32::from(service.seats[usize::from(event.seat & 7)].peer))?);
    clock.tick(host.kernel_ms(), settings);
    peer.see(clock.now_ms());
    event.now = Instant::from_ms(clock.now_ms());
    event.health.alive.put(event.seat, true);
    if event.segment.has(Flags::SYN) {
        peer.shunned.set(0);
    }
    Some(())
}

#[inline(always)]
fn decide(host: &impl Host, work: &mut Work, from_client: bool) {
    let Work { key, event, decision, spare, packet, .. } = work;
    decision.start(event);
    let is_icmp = packet.transport == Transport::TooBig;
    let create = !is_icmp && event.segment.note.kind != NoteKind::Gone;
    let visit = table::visit(
        host,
        key,
        spare,
        create,
        #[inline(always)]
        |flow| {
            match (from_client, is_icmp) {
                (true, true) => flow.on_too_big(event, decision),
                (true, false) => flow.on_client(event, decision),
                (false, _) => flow.on_replica(event, decision),
            }
            if !decision.evicted.is_empty() {
                flow.note_departures(decision);
            }
        },
    );
    match visit {
        Visit::Missing => decision.discard(Reason::NoConnection),
        Visit::Contended => decision.discard(Reason::Contended),
        // A connection that was established elsewhere carries on from the recent shelf. A new one is refused.
        Visit::Overflowed if decision.opened => {
            table::visit(host, key, spare, false, |flow| flow.abort(decision));
            (decision.opened, decision.reason) = (false, Reason::TableFull);
        }
        Visit::Done | Visit::Overflowed => {}
    }
}
