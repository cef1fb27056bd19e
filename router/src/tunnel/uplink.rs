//! What eNodeBs send.

use super::gtp::{self, Header, Path};
use super::ipv4::{Ipv4, UDP};
use super::{Carrier, Fate, Host, IP_AT, Settings, Verdict, address, counted};

/// The daemon gets at most 100 messages a second.
const SIGNALLING_COST_NS: u64 = 10_000_000;

/// The information element that every Echo Response has, with a restart counter of zero.
const RECOVERY: [u8; 4] = [14, 0, 0, 0];
const ECHO_BODY_BYTES: u32 = 6;

/// Takes a packet for our address. Only the device leads to the daemon, so what is for the daemon goes there first.
#[inline(never)]
pub(super) fn receive<F: Carrier>(
    host: &impl Host,
    frame: &mut F,
    settings: &Settings,
    outer: &Ipv4,
    at_device: bool,
) -> Verdict {
    // The host puts fragments together, and the daemon brings the result back.
    if outer.protocol() != UDP || outer.is_fragment() {
        return Verdict::Pass;
    }
    let (udp_at, mut words) = (IP_AT + outer.header_bytes(), [0; 4]);
    let has_header = frame.load(udp_at, &mut words, 16).is_some();
    if !has_header && frame.load(udp_at, &mut words, 4).is_none()
        || u32::from_be(words[0]) as u16 != gtp::PORT
    {
        return Verdict::Pass;
    }
    if frame.is_merged() {
        return counted(host, Fate::Merged, if at_device { Verdict::Drop } else { Verdict::ToDevice });
    }
    let udp_end = udp_at + (u32::from_be(words[1]) >> 16);
    let is_whole = has_header && outer.fits(frame.size() - IP_AT) && udp_end <= IP_AT + outer.bytes();
    let Some(header) = Header::parse([words[2], words[3]], udp_at + 8, udp_end).filter(|_| is_whole) else {
        return counted(host, Fate::Malformed, Verdict::Drop);
    };
    match header.kind {
        gtp::G_PDU => unwrap(host, frame, settings, &header, at_device),
        _ if F::IS_EARLY => Verdict::Pass,
        gtp::ECHO_REQUEST => {
            let port = (u32::from_be(words[0]) >> 16) as u16;
            let path = Path { source: settings.address, destination: outer.source(), port, id: 0 };
            let fate = answer_echo(frame, &header, &path).err().unwrap_or(Fate::Echo);
            counted(host, fate, if fate == Fate::Echo { Verdict::ToAccess } else { Verdict::Drop })
        }
        gtp::ERROR_INDICATION => tell_daemon(host, Fate::ErrorIndication, at_device),
        gtp::ECHO_RESPONSE | gtp::END_MARKER | gtp::SUPPORTED_EXTENSIONS => {
            counted(host, Fate::Ignored, Verdict::Drop)
        }
        _ => counted(host, Fate::UnknownMessage, Verdict::Drop),
    }
}

#[inline(never)]
fn tell_daemon(host: &impl Host, fate: Fate, at_device: bool) -> Verdict {
    if !at_device {
        return Verdict::ToDevice;
    }
    let is_admitted = host.signalling().is_some_and(|limit| limit.admit(host.now_ns(), SIGNALLING_COST_NS));
    counted(host, fate, if is_admitted { Verdict::Pass } else { Verdict::Drop })
}

#[inline(never)]
fn answer_echo(frame: &mut impl Carrier, header: &Header, path: &Path) -> Result<(), Fate> {
    let [high, low] = header.sequence(frame).ok_or(Fate::Malformed)?;
    let outer = gtp::wrapping(path, gtp::HAS_SEQUENCE, gtp::ECHO_RESPONSE, 0, ECHO_BODY_BYTES);
    let body = [u32::from_ne_bytes([high, low, 0, 0]), u32::from_ne_bytes(RECOVERY)];
    let body_at = IP_AT + gtp::OVERHEAD_BYTES;
    let mut rewrite = || {
        // Taking the old headers away also cancels a checksum that their sender left to be finished.
        frame.resize(body_at + 60)?;
        frame.make_room(-60)?;
        frame.resize(body_at + ECHO_BODY_BYTES)?;
        frame.store(IP_AT, &outer, gtp::OVERHEAD_BYTES)?;
        frame.store(body_at, &body, ECHO_BODY_BYTES)
    };
    rewrite().ok_or(Fate::RewriteFailed)
}

#[inline(always)]
fn unwrap<F: Carrier>(
    host: &impl Host,
    frame: &mut F,
    settings: &Settings,
    header: &Header,
    at_device: bool,
) -> Verdict {
    let inner_at = match header.payload_at(|at| gtp::bytes_at(frame, at)) {
        Ok(at) => at,
        Err(Fate::UnknownExtension) => return tell_daemon(host, Fate::UnknownExtension, at_device),
        Err(fate) => return counted(host, fate, Verdict::Drop),
    };
    let Some(tunnel) = host.by_teid(header.teid) else {
        return tell_daemon(host, Fate::UnknownTeid, at_device);
    };
    let Some(usage) = host.usage(tunnel.slot) else { return Verdict::Drop };
    let mut packet = Ipv4([0; 5]);
    let flaw = match frame.load(inner_at, &mut packet.0, 20) {
        Some(()) if packet.version() != 4 => Some(Fate::NotIpv4),
        Some(()) if packet.fits(header.end.saturating_sub(inner_at)) => {
            (packet.source() != tunnel.address).then_some(Fate::Spoofed)
        }
        _ => Some(Fate::Malformed),
    };
    if let Some(flaw) = flaw {
        return counted(host, flaw, Verdict::Drop);
    }

    // Not an `Option`: the compiler may spill its undefined payload, which the verifier refuses.
    let mut addresses = [settings.device_mac.0 as u32, (settings.device_mac.0 >> 32) as u32, 0];
    let mut is_direct = false;
    if settings.network_ifindex != 0
        && packet.is_plain()
        && let Some(hop) = frame.next_hop(packet.source(), packet.destination(), packet.bytes())
        && hop.ifindex == settings.network_ifindex
    {
        (addresses, is_direct) = (hop.addresses, true);
    }
    if F::IS_EARLY && !is_direct {
        return Verdict::Pass;
    }
    if !usage.uplink.admit(host.now_ns(), tunnel.uplink_ns_per_kib, packet.bytes()) {
        return counted(host, Fate::Policed, Verdict::Drop);
    }
    let mut rewrite = || {
        frame.make_room(IP_AT.wrapping_sub(inner_at).cast_signed())?;
        packet.clamp_mss(frame, settings.mtu);
        address(frame, addresses)?;
        if is_direct { packet.count_hop(frame) } else { Some(()) }
    };
    if rewrite().is_none() {
        return counted(host, Fate::RewriteFailed, Verdict::Drop);
    }
    usage.uplink.carry(packet.bytes());
    if is_direct {
        counted(host, Fate::UplinkDirect, Verdict::ToNetwork)
    } else {
        counted(host, Fate::Uplink, Verdict::ToHost)
    }
}
