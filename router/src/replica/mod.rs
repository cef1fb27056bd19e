//! The router's half on a replica host, between the local TCP stack and the wire.
//!
//! It gives every replica the same sequence numbers, timestamps and window scale, so the gateway keeps no
//! translation and another gateway needs none. It also clamps the client's acknowledgments, since only here
//! is it known without a race how much the stack has sent, and it keeps a follower's bytes off the link.

mod connection;
mod decision;
mod digesting;
mod inbound;
mod joining;
#[cfg(test)]
mod layout;
mod outbound;
mod pending;
mod transcript;

pub use connection::{Connection, Phase};
use decision::{Decision, Event, Route};
pub use joining::Seat;
use transcript::Terms;
pub use transcript::Transcript;

use crate::table::{self, Entry, FlowKey, Shelf, Store, Visit};
use crate::wire::{Endpoint, Flags, Frame, NoteKind, Packet, Reader, Transport};
use crate::{Instant, Key, Reason};

/// The most services on one replica, from all of its gateways.
pub const MAX_SERVICES: usize = 256;

/// What the daemon tells the replica's programs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Settings {
    /// Gives connections their initial sequence numbers (RFC 6528), the same on every replica.
    pub key: Key,
    /// Where the running kernel keeps `copied_seq` in its `tcp_sock`, or 0 if that is unknown.
    pub copied_seq_offset: u32,
    /// The same for `rcv_nxt`.
    pub rcv_nxt_offset: u32,
}

/// What the local stack has for a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Socket {
    /// A socket that is not yet, or no longer, a full one.
    #[default]
    Present,
    /// A socket with input that the server has not read.
    Backlogged,
    /// A socket whose server has read all of its input.
    Drained,
    /// Nothing.
    Missing,
}

/// What the router needs from the replica host.
pub trait Host: Store<Connection> {
    /// The replica's settings.
    fn settings(&self) -> Option<&Settings>;
    /// If this host is a replica of the service at `listen`, the time until which that is paused, or zero.
    fn service(&self, listen: &Endpoint) -> Option<u64>;
    /// Looks the connection up in the local stack.
    fn socket(&self, flow: &FlowKey) -> Socket;
    /// Whether a server listens for the connection's service.
    fn is_listening(&self, flow: &FlowKey) -> bool;
    /// A monotonic time.
    fn kernel_ms(&self) -> u64;
    /// Adds one to a counter.
    fn count(&self, reason: Reason);
    /// Whether the output of the service at `listen` is compared.
    fn is_compared(&self, listen: &Endpoint) -> bool {
        let _ = listen;
        false
    }
    /// Where the transcripts of its connections are kept. Only the live shelf is used.
    fn transcripts(&self) -> impl Store<Transcript> {
        digesting::NoTranscripts
    }
}

/// A second use for a packet. A program cannot make packets, but it can send a copy round again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Again {
    /// None.
    #[default]
    No,
    /// To become a report to the gateway.
    Answer,
    /// To become an ACK for the stack.
    Refresh,
    /// To become a RST for the stack.
    Reset,
    /// To be delivered twice.
    Hurry,
    /// To become a lead's checkpoint. This copy goes out at once, ahead of the frame.
    Announce,
}

impl Again {
    /// The inverse of `as u32`.
    pub fn from_number(number: u32) -> Self {
        [Self::Answer, Self::Refresh, Self::Reset, Self::Hurry, Self::Announce]
            .into_iter()
            .find(|&again| again as u32 == number)
            .unwrap_or(Self::No)
    }
}

/// Where a frame comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Origin {
    /// It is on its way out, or is a copy of a frame that was.
    pub outbound: bool,
    /// Why it was sent round, if it is a copy.
    pub again: Again,
}

/// What to do with the frame, which has been rewritten as needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Let it go its way. It is untouched.
    Pass,
    /// Drop it.
    Drop,
    /// Give it to the local stack.
    ToStack,
    /// Send it out of the interface.
    ToGateway,
}

/// Room for the work on one packet. Any earlier contents are harmless.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Work {
    packet: Packet,
    key: FlowKey,
    event: Event,
    decision: Decision,
    origin: Origin,
    paused_until_ms: u64,
    seed_input: [u64; 6],
    spare: Connection,
    digesting: digesting::Scratch,
    reader: Reader,
}

impl Work {
    /// Whether a copy of the rewritten frame is to come round again, after the frame itself, and why.
    pub fn again(&self) -> Again {
        self.decision.again
    }

    /// Whether a copy of the rewritten frame must go through as [`Again::Announce`] before the frame is sent.
    pub fn announces(&self) -> bool {
        self.decision.announces
    }

    /// What the last packet was counted as.
    pub fn reason(&self) -> Reason {
        self.decision.reason
    }
}

/// Handles one frame. Only a copy ever gets a verdict that turns it around.
#[inline(always)]
pub fn on_frame(host: &impl Host, frame: &mut impl Frame, origin: Origin, work: &mut Work) -> Verdict {
    (work.origin, work.decision.reason, work.decision.again) = (origin, Reason::NotOurs, Again::No);
    work.decision.announces = false;
    if !is_ours(host, frame, work) {
        return Verdict::Pass;
    }
    if let Err(reason) = prepare(host, frame, work) {
        work.decision.discard(reason);
    } else if origin.again == Again::No
        && matches!(work.event.segment.note.kind, NoteKind::Report | NoteKind::Gone)
    {
        // On its way out, it is one that a copy has just become.
        if origin.outbound {
            return Verdict::Pass;
        }
        work.decision.discard(Reason::BadNote);
    } else {
        if work.event.is_compared {
            digesting::consult(host, frame, work);
        }
        decide(host, work);
    }
    let verdict = write(frame, work).unwrap_or_else(|| {
        (work.decision.reason, work.decision.again) = (Reason::RewriteFailed, Again::No);
        work.decision.announces = false;
        Verdict::Drop
    });
    host.count(work.decision.reason);
    verdict
}

#[inline(always)]
fn is_ours(host: &impl Host, frame: &impl Frame, work: &mut Work) -> bool {
    if work.packet.read(frame).is_none() {
        return false;
    }
    match work.packet.transport {
        Transport::Tcp | Transport::Opaque => {}
        Transport::TooBig if !work.origin.outbound => {}
        Transport::TooBig | Transport::Udp | Transport::Other => return false,
    }
    work.packet.key(!work.origin.outbound, &mut work.key);
    let Some(paused_until_ms) = host.service(&work.key.service) else { return false };
    work.paused_until_ms = paused_until_ms;
    true
}

#[inline(always)]
fn prepare(host: &impl Host, frame: &impl Frame, work: &mut Work) -> Result<(), Reason> {
    if work.paused_until_ms != 0 && host.kernel_ms() < work.paused_until_ms {
        return Err(Reason::Paused);
    }
    let event = &mut work.event;
    if work.packet.transport == Transport::TooBig {
        event.segment.start(Flags::empty(), work.packet.quoted_seq(), work.packet.quoted_seq());
    } else {
        work.packet.read_segment(frame, &mut event.segment)?;
        if work.origin == Origin::default() {
            work.packet.verify(frame, &mut work.reader)?;
        }
    }
    event.terms = Terms::default();
    event.is_compared = host.is_compared(&work.key.service);
    (event.now, event.socket, event.listener_missing) =
        (Instant::from_ms(host.kernel_ms()), Socket::Present, false);
    let is_from_stack = work.origin == Origin { outbound: true, again: Again::No };
    let is_report = work.origin.again == Again::Answer || event.segment.note.kind == NoteKind::Poke;
    if is_report {
        event.socket = host.socket(&work.key);
    }
    if is_report || (is_from_stack && event.segment.has(Flags::FIN)) {
        event.listener_missing = !host.is_listening(&work.key);
    }
    if is_from_stack && event.segment.has(Flags::SYN) {
        seed(host.settings().ok_or(Reason::Contended)?, work);
    }
    Ok(())
}

#[inline(never)]
fn seed(settings: &Settings, work: &mut Work) {
    let FlowKey { service, client } = &work.key;
    let join = |high: u32, low: u32| u64::from(u32::from_be(high)) << 32 | u64::from(u32::from_be(low));
    work.seed_input = [
        join(service.words[0], service.words[1]),
        join(service.words[2], service.words[3]),
        join(client.words[0], client.words[1]),
        join(client.words[2], client.words[3]),
        u64::from(service.port) << 16 | u64::from(client.port),
        u64::from(work.event.segment.ack.0),
    ];
    work.event.seed = settings.key.hash(&work.seed_input);
}

#[inline(always)]
fn decide(host: &impl Host, work: &mut Work) {
    work.decision.start(&work.event);
    if work.origin.again == Again::Reset {
        return work.decision.reset_stack(work.event.segment.ack);
    }
    let Work { key, event, decision, spare, packet, origin, .. } = work;
    let create = !origin.outbound && origin.again == Again::No && event.segment.has(Flags::SYN);
    match table::visit(
        host,
        key,
        spare,
        create,
        #[inline(always)]
        |connection| step(connection, packet, origin, event, decision),
    ) {
        Visit::Contended => decision.discard(Reason::Contended),
        Visit::Missing if origin.again == Again::Answer => {
            outbound::report_unknown(event.segment.ack, decision)
        }
        Visit::Missing if origin.again != Again::No => decision.discard(Reason::NoConnection),
        Visit::Missing if origin.outbound => outbound::disown(event, decision),
        Visit::Missing => inbound::refuse(event, decision),
        // On the recent shelf a flood could take the record from under a live socket.
        Visit::Overflowed => {
            table::visit(host, key, spare, false, |connection| {
                connection.phase = Phase::Dropped;
                decision.reset_stack(connection.stack.ack);
            });
            (decision.reason, decision.again) = (Reason::TableFull, Again::Answer);
        }
        Visit::Done if decision.opened => host.count(Reason::Opened),
        Visit::Done => {}
    }
    if decision.ended {
        host.transcripts().remove(Shelf::Live, key);
    }
}

#[inline(always)]
fn step(connection: &mut Connection, packet: &Packet, origin: &Origin, event: &Event, out: &mut Decision) {
    out.ended = connection.shelf() == Shelf::Live;
    match origin.again {
        Again::Answer => connection.answer(event, out),
        Again::Announce => connection.announce(event, out),
        Again::Refresh => connection.refresh(event, out),
        Again::Hurry => connection.hurry(event, out),
        _ if origin.outbound => connection.on_stack(event, out),
        _ if packet.transport == Transport::TooBig => connection.on_too_big(out),
        _ => connection.on_gateway(event, out),
    }
    conclude(connection, event, out);
}

#[inline(never)]
fn conclude(connection: &Connection, event: &Event, out: &mut Decision) {
    let is_live = connection.shelf() == Shelf::Live;
    out.ended &= !is_live;
    if event.is_compared && is_live && out.route == Route::Gateway {
        out.segment.tag = out.segment.tag.digesting();
    }
}

#[inline(always)]
fn write(frame: &mut impl Frame, work: &mut Work) -> Option<Verdict> {
    let (packet, decision) = (&mut work.packet, &work.decision);
    if decision.route == Route::Nowhere {
        return Some(Verdict::Drop);
    }
    if packet.transport == Transport::TooBig {
        packet.requote(frame, decision.segment.seq)?;
        return Some(Verdict::ToStack);
    }
    let to_gateway = decision.route == Route::Gateway;
    if to_gateway != work.origin.outbound {
        if work.origin.again == Again::No {
            return None;
        }
        packet.reverse(frame)?;
        Packet::address(frame, packet.destination_mac, packet.source_mac)?;
    }
    packet.write(frame, &decision.segment, decision.body)?;
    Some(if to_gateway { Verdict::ToGateway } else { Verdict::ToStack })
}
