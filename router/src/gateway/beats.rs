//! Takes in a heartbeat and turns it into its answer.

use super::health::RESTART_GRACE_MS;
use super::{Enrolment, Host, MAX_PEERS, Peer, Settings, Verdict, Work};
use crate::Reason;
use crate::heartbeat::{self, Beat, Signs, Words};
use crate::wire::{self, Frame, Packet};

const UDP_HEADER_BYTES: u32 = 8;

/// How long the alarm outlasts the moment of eviction, so that a replica's poke is sure to come after it.
const ALARM_TAIL_MS: u64 = 100;

/// Room for one heartbeat.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Desk {
    beat: Beat,
    signed: [u64; 6],
    words: Words,
}

/// Handles a datagram for the heartbeat port. Other messages on that port are the daemon's.
#[inline(never)]
pub(super) fn receive(
    host: &impl Host,
    frame: &mut impl Frame,
    settings: &Settings,
    work: &mut Work,
) -> Verdict {
    let body_at = work.packet.l4_at + UDP_HEADER_BYTES;
    if work.packet.flaw.is_some()
        || work.packet.l4_bytes != UDP_HEADER_BYTES + heartbeat::BYTES as u32
        || frame.load(body_at, &mut work.desk.words, heartbeat::BYTES as u32).is_none()
        || u32::from_be(work.desk.words[0]) != heartbeat::MAGIC
    {
        return Verdict::Pass;
    }
    let desk = &mut work.desk;
    if desk.beat.open(&settings.key, &mut desk.signed, &desk.words).is_none()
        || desk.beat.signs.contains(Signs::ANSWER)
        || desk.beat.mac != work.packet.source_mac
    {
        return work.refuse(Reason::ForgedHeartbeat);
    }
    work.key.client = work.packet.source;
    work.key.client.port = desk.beat.port;
    let Some(enrolment) = host.enrolment(&work.key.client) else { return work.refuse(Reason::UnknownPeer) };
    let Some(peer) = host.peer(enrolment.peer) else { return work.refuse(Reason::UnknownPeer) };
    work.reason = judge(host, settings, enrolment, peer, &mut work.desk.beat);
    match answer(frame, settings, &mut work.packet, &mut work.desk) {
        Some(()) => Verdict::Answer,
        None => work.refuse(Reason::RewriteFailed),
    }
}

/// Counts the beat if it is new, and makes it into its answer.
#[inline(never)]
fn judge(
    host: &impl Host,
    settings: &Settings,
    enrolment: &Enrolment,
    peer: &Peer,
    beat: &mut Beat,
) -> Reason {
    let is_new = beat.session == enrolment.session && beat.number > peer.number.get();
    let signs = if is_new { accept(host, settings, peer, beat) } else { Signs::empty() };
    beat.signs = signs | Signs::ANSWER;
    (beat.session, beat.number) = (enrolment.session, peer.number.get());
    (beat.generation, beat.interval_ms) = (enrolment.generation, settings.heartbeat_ms);
    if is_new { Reason::Heartbeat } else { Reason::StaleHeartbeat }
}

#[inline(never)]
fn accept(host: &impl Host, settings: &Settings, peer: &Peer, beat: &Beat) -> Signs {
    let Some(clock) = host.clock() else { return Signs::empty() };
    let kernel_ms = host.kernel_ms();
    clock.tick(kernel_ms, settings);
    let now_ms = clock.now_ms();
    let mut signs = Signs::ACCEPTED;
    signs.set(Signs::MISSED, peer.unheard_ms(now_ms) > u64::from(settings.evict_ms));

    let excuse_ms = if beat.signs.contains(Signs::RESTARTING) { RESTART_GRACE_MS } else { 0 };
    peer.number.set(beat.number);
    peer.signs.set(u64::from(beat.signs.bits()));
    peer.mac.set(beat.mac.0);
    peer.generation.set(u64::from(beat.generation));
    peer.beat_at.set(now_ms);
    peer.beat_at_kernel_ms.set(kernel_ms);
    peer.excused_until.set(now_ms + excuse_ms);
    peer.see(now_ms);

    signs.set(Signs::ALARM, beat.port == 0 && alarm(host, settings, now_ms));
    signs
}

/// Whether some replica is just now being suspected or evicted.
///
/// The gateway acts only on packets, and a connection that waits for a dead replica has none. So the
/// survivors are asked to send some.
#[inline(never)]
fn alarm(host: &impl Host, settings: &Settings, now_ms: u64) -> bool {
    (0..MAX_PEERS as u32)
        .take_while(|&index| index < u32::from(settings.peer_limit))
        .any(|index| host.peer(index).is_some_and(|peer| is_fading(peer, settings, now_ms)))
}

#[inline(never)]
fn is_fading(peer: &Peer, settings: &Settings, now_ms: u64) -> bool {
    let over_ms = u64::from(settings.evict_ms) + ALARM_TAIL_MS;
    let (unheard, unseen) = (peer.unheard_ms(now_ms), peer.unseen_ms(now_ms));
    let just_evicted = unseen > u64::from(settings.evict_ms) && unseen <= over_ms;
    peer.mac().is_known() && unheard > u64::from(settings.suspect_ms) && (unheard <= over_ms || just_evicted)
}

#[inline(never)]
fn answer(frame: &mut impl Frame, settings: &Settings, packet: &mut Packet, desk: &mut Desk) -> Option<()> {
    let old_sum = wire::sum(&desk.words);
    desk.beat.seal(&settings.key, &mut desk.signed, &mut desk.words);
    frame.store(packet.l4_at + UDP_HEADER_BYTES, &desk.words, heartbeat::BYTES as u32)?;
    if packet.has_udp_checksum() {
        frame.add_to_checksum(packet.l4_at + 6, wire::difference(old_sum, wire::sum(&desk.words)), false)?;
    }
    packet.reverse(frame)?;
    let ports = u32::from(packet.source.port) << 16 | u32::from(packet.destination.port);
    frame.store(packet.l4_at, &[ports.to_be()], 4)?;
    packet.retag(frame, settings.back.vlan)?;
    Packet::address(frame, settings.back.mac, packet.source_mac)
}
