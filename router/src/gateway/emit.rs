//! Carries out a decision: rewrites the frame, lists its copies, and counts what happened.

use super::decision::Route;
use super::{Host, Service, Settings, Verdict, Work, differences};
use crate::table::FlowKey;
use crate::wire::{self, Frame, Mac, NO_VLAN, Packet, Tag, Transport};
use crate::{MAX_MEMBERS, Reason};

/// The copies of one frame that go to replicas. They differ only in link destination and tag.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Copies {
    macs: [Mac; MAX_MEMBERS],
    tags: [Tag; MAX_MEMBERS],
    /// Zero if the frame is not TCP, and so has no tag.
    l4_at: u32,
    /// The tag that the frame was written with.
    written: Tag,
    count: u8,
}

impl Copies {
    /// How many copies there are: at least one.
    pub fn count(&self) -> u8 {
        self.count
    }

    /// Makes the frame that the router wrote into copy number `index`.
    pub fn make(&self, frame: &mut impl Frame, index: u8) -> Option<()> {
        let index = usize::from(index & 7);
        wire::address_copy(frame, self.macs[index], self.l4_at, self.written, self.tags[index])
    }

    /// As [`Copies::make`], for a frame that is made into one copy after another.
    pub fn remake(&mut self, frame: &mut impl Frame, index: u8) -> Option<()> {
        self.make(frame, index)?;
        self.written = self.tags[usize::from(index & 7)];
        Some(())
    }
}

/// A member that was dropped from a connection.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Eviction {
    /// The connection.
    pub flow: FlowKey,
    /// The member's link address.
    pub replica: Mac,
    /// Why.
    pub cause: Reason,
}

/// Counts the events that the packet brought about.
#[inline(always)]
pub(super) fn account(host: &impl Host, service: &Service, work: &mut Work) {
    let decision = &work.decision;
    work.reason = decision.reason;
    for (happened, reason) in [
        (decision.opened, Reason::Opened),
        (decision.adopted, Reason::Adopted),
        (decision.promoted, Reason::Promoted),
        (decision.resumed_unwitnessed, Reason::ResumedUnwitnessed),
    ] {
        if happened {
            host.count(reason);
        }
    }
    if let Some(reason) = decision.reset_for {
        host.count(reason);
    }
    if !decision.evicted.is_empty() {
        for slot in 0..MAX_MEMBERS as u8 {
            account_eviction(host, service, work, slot);
        }
        host.log_eviction(&work.eviction);
    }
}

#[inline(never)]
fn account_eviction(host: &impl Host, service: &Service, work: &mut Work, slot: u8) {
    if !work.decision.evicted.has(slot) {
        return;
    }
    let seat = usize::from(work.decision.evicted_seating.seat(slot) & 7);
    let cause = work.decision.causes.of(slot);
    work.eviction = Eviction { flow: work.key, replica: work.event.health.macs[seat], cause };
    host.count(cause);
    host.evicted(&work.eviction);
    if work.decision.culprits.has(slot) {
        differences::record(host, work, slot, u32::from(service.seats[seat].peer));
    }
    if work.eviction.replica.is_known()
        && let Some(peer) = host.peer(u32::from(service.seats[seat].peer))
    {
        peer.evictions.set(peer.evictions() + 1);
        if cause == Reason::EvictedHandshake {
            peer.shunned.set(1);
        }
    }
}

#[inline(never)]
pub(super) fn write(frame: &mut impl Frame, settings: &Settings, work: &mut Work) -> Option<Verdict> {
    let (packet, decision) = (&mut work.packet, &work.decision);
    if decision.route == Route::Nowhere {
        return Some(Verdict::Drop);
    }
    let to_client = decision.route == Route::Client;
    if packet.transport != Transport::TooBig {
        if to_client == work.from_client {
            packet.reverse(frame)?;
        }
        packet.write(frame, &decision.segment, decision.body)?;
    }
    if to_client {
        address_to_client(frame, settings, work)
    } else {
        address_to_replicas(frame, settings, work)
    }
}

#[inline(always)]
fn address_to_client(frame: &mut impl Frame, settings: &Settings, work: &mut Work) -> Option<Verdict> {
    let hop = if work.from_client { work.packet.source_mac } else { work.decision.hop };
    if settings.route_ifindex != 0 && !work.from_client && (work.decision.by_route || !hop.is_known()) {
        // The gateway's own address as the source is how its TCX program knows a frame that XDP hands over.
        work.packet.retag(frame, NO_VLAN)?;
        Packet::address(frame, settings.back.mac, settings.back.mac)?;
        return Some(Verdict::ToClientByRoute);
    }
    if !hop.is_known() {
        return Some(work.refuse(Reason::Learning));
    }
    work.packet.retag(frame, settings.front.vlan)?;
    Packet::address(frame, settings.front.mac, hop)?;
    Some(Verdict::ToClient)
}

#[inline(always)]
fn address_to_replicas(frame: &mut impl Frame, settings: &Settings, work: &mut Work) -> Option<Verdict> {
    work.packet.retag(frame, settings.back.vlan)?;
    Packet::address(frame, settings.back.mac, Mac::default())?;
    let copies = &mut work.copies;
    copies.l4_at = if work.packet.transport == Transport::Tcp { work.packet.l4_at } else { 0 };
    (copies.written, copies.count) = (work.decision.segment.tag, 0);
    for slot in 0..MAX_MEMBERS as u8 {
        if work.decision.targets.has(slot) {
            add_copy(work, slot);
        }
    }
    Some(if work.copies.count == 0 { work.refuse(Reason::NoReplica) } else { Verdict::ToReplicas })
}

#[inline(never)]
fn add_copy(work: &mut Work, slot: u8) {
    let (decision, copies) = (&work.decision, &mut work.copies);
    let mac = work.event.health.macs[usize::from(decision.seating.seat(slot) & 7)];
    if mac.is_known() {
        let index = usize::from(copies.count & 7);
        (copies.macs[index], copies.tags[index]) =
            (mac, copies.written.addressed(slot, decision.open.has(slot)));
        copies.count += 1;
    }
}
