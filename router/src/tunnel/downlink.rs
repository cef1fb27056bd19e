//! What is sent to phones.
//!
//! A packet for an idle phone goes to the daemon, with a number in place of its link source. The daemon sends it
//! back as it is when the phone has answered. Later packets follow it that way until the last number has come
//! back, so none overtakes.

use super::gtp::{self, Path};
use super::ipv4::Ipv4;
use super::{Carrier, Fate, Host, IP_AT, Settings, Tunnel, Usage, Verdict, address, counted};

/// Longer than a packet takes to cross the host.
const DETOUR_NS: u64 = 20_000_000;

const MARK_AT: u32 = 6;
/// The first byte of a numbered packet's link source. It is the group bit, which no interface's address has.
const NUMBERED: u8 = 1;

/// Sends a packet straight from the network to its eNodeB, unless it needs the host.
#[inline(never)]
pub(super) fn shortcut<F: Carrier>(host: &impl Host, frame: &mut F, settings: &Settings) -> Option<Verdict> {
    let packet = Ipv4::of_frame(frame).filter(|_| frame.is_for(settings.network_mac))?;
    let tunnel = host.by_address(packet.destination())?;
    let (usage, now_ns) = (host.usage(tunnel.slot)?, host.now_ns());
    if frame.is_merged()
        || !(packet.fits(settings.mtu.min(frame.size() - IP_AT)) && packet.is_plain())
        || usage.must_hold(tunnel, now_ns)
        || packet.may_be_unfinished(frame)
    {
        usage.detour_until_ns.set(now_ns + DETOUR_NS);
        return None;
    }
    // What XDP passes may be merged afterwards, so for XDP a detour would never end.
    let hop = if F::IS_EARLY {
        let hop = frame.next_hop(settings.address, tunnel.enodeb, packet.bytes() + gtp::OVERHEAD_BYTES);
        Some(hop.filter(|hop| hop.ifindex == settings.access_ifindex)?)
    } else {
        (now_ns >= usage.detour_until_ns.get()).then_some(None)?
    };
    if !usage.downlink.admit(now_ns, tunnel.downlink_ns_per_kib, packet.bytes()) {
        return Some(counted(host, Fate::Policed, Verdict::Drop));
    }
    let mut rewrite = || {
        packet.count_hop(frame)?;
        wrap(frame, settings, tunnel, usage, &packet)?;
        hop.map_or(Some(()), |hop| address(frame, hop.addresses))
    };
    Some(match rewrite() {
        Some(()) => counted(host, Fate::DownlinkDirect, Verdict::ToAccess),
        None => counted(host, Fate::RewriteFailed, Verdict::Drop),
    })
}

/// Takes a packet that the host has routed to the device, or that the daemon gives back.
#[inline(never)]
pub(super) fn from_host(
    host: &impl Host,
    frame: &mut impl Carrier,
    settings: &Settings,
    packet: &Ipv4,
) -> Verdict {
    let Some(tunnel) = host.by_address(packet.destination()) else {
        return counted(host, Fate::NoBearer, Verdict::Drop);
    };
    let (Some(usage), now_ns, mut mark) = (host.usage(tunnel.slot), host.now_ns(), [0; 2]) else {
        return Verdict::Drop;
    };
    if !packet.fits(frame.size() - IP_AT) || frame.load(MARK_AT, &mut mark, 6).is_none() {
        return counted(host, Fate::Malformed, Verdict::Drop);
    }
    let [first, _, high, low] = mark[0].to_ne_bytes();
    let is_released = first == NUMBERED;
    if is_released {
        usage.released.set(u16::from_be_bytes([high, low]).into());
    } else if !usage.downlink.admit(now_ns, tunnel.downlink_ns_per_kib, packet.bytes()) {
        return counted(host, Fate::Policed, Verdict::Drop);
    }
    let done = if tunnel.enodeb == 0 || (!is_released && usage.must_hold(tunnel, now_ns)) {
        let number = (usage.held.get() as u16).wrapping_add(1);
        usage.held.set(number.into());
        let [high, low] = number.to_be_bytes();
        let marked = frame.store(MARK_AT, &[u32::from_ne_bytes([NUMBERED, 0, high, low])], 4);
        marked.map(|()| (Fate::Held, Verdict::Pass))
    } else {
        wrap(frame, settings, tunnel, usage, packet).map(|()| (Fate::Downlink, Verdict::ToAccess))
    };
    let (fate, verdict) = done.unwrap_or((Fate::RewriteFailed, Verdict::Drop));
    counted(host, fate, verdict)
}

#[inline(always)]
fn wrap(
    frame: &mut impl Carrier,
    settings: &Settings,
    tunnel: &Tunnel,
    usage: &Usage,
    packet: &Ipv4,
) -> Option<()> {
    packet.clamp_mss(frame, settings.mtu);
    // Each bearer counts from a place of its own, since an eNodeB's bearers share one pair of addresses.
    let id =
        (usage.downlink.packets() as u16).wrapping_add((tunnel.teid.wrapping_mul(0x9e37_79b9) >> 16) as u16);
    let path = Path { source: settings.address, destination: tunnel.enodeb, port: gtp::PORT, id };
    let outer = gtp::wrapping(&path, 0, gtp::G_PDU, tunnel.enodeb_teid, packet.bytes());
    frame.make_room(gtp::OVERHEAD_BYTES.cast_signed())?;
    frame.store(IP_AT, &outer, gtp::OVERHEAD_BYTES)?;
    usage.downlink.carry(packet.bytes());
    Some(())
}
