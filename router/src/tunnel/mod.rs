//! The user plane: carries phones' IPv4 packets in GTP-U (TS 29.281).
//!
//! Packets cross the host's own routing, firewall and NAT through a veth, the *device*. The phones' prefixes are
//! routed to it, and it has no offloads, so its peer gets each packet whole, finished and within the MTU. That
//! matters because the kernel cannot segment inside GTP-U, whose header has a length of its own.
//!
//! With a *network* interface, plain packets skip the host and the device. XDP carries only those, and leaves
//! every other to the TCX program on the same interface.

mod downlink;
mod fate;
pub mod gtp;
mod ipv4;
#[cfg(test)]
mod layout;
mod table;
mod uplink;

pub use fate::Fate;
pub use table::{Lane, Limiter, Settings, Tunnel, Usage};

use crate::wire::{Frame, Mac};
use ipv4::Ipv4;

/// The version of the map types here.
pub const LAYOUT_VERSION: u32 = 1;

/// Where the IP header starts. Tagged frames are left to their VLAN's device.
const IP_AT: u32 = 14;

/// What the user plane needs from the machine that it runs on.
pub trait Host {
    /// The tunnel with this TEID of ours.
    fn by_teid(&self, teid: u32) -> Option<&Tunnel>;
    /// The tunnel of the phone with this address, in network order.
    fn by_address(&self, address: u32) -> Option<&Tunnel>;
    /// The counters in a tunnel's slot.
    fn usage(&self, slot: u32) -> Option<&Usage>;
    /// Limits the signalling that is passed to the daemon.
    fn signalling(&self) -> Option<&Limiter>;
    /// A monotonic time. A few milliseconds' precision is enough.
    fn now_ns(&self) -> u64;
    /// Adds one to a counter.
    fn count(&self, fate: Fate);
}

/// A frame that can gain and lose outer headers.
pub trait Carrier: Frame {
    /// Whether a later program sees what this one passes, and can do more with it.
    const IS_EARLY: bool;

    /// Whether the frame is untagged, and addressed to the interface with this address.
    fn is_for(&self, mac: Mac) -> bool;
    /// Whether it stands for several packets.
    fn is_merged(&self) -> bool;
    /// Makes room after the link header, or takes it away. The link header is left undefined.
    fn make_room(&mut self, bytes: i32) -> Option<()>;
    /// Where the host would forward a packet, if it has the neighbour's address and the packet fits.
    fn next_hop(&self, source: u32, destination: u32, bytes: u32) -> Option<Hop>;
}

/// The way to a neighbour.
#[derive(Clone, Copy, Debug)]
pub struct Hop {
    /// The interface.
    pub ifindex: u32,
    /// The destination and the source link address, as on the wire.
    pub addresses: [u32; 3],
}

/// What to do with the frame, which has been rewritten as needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Verdict {
    /// Leave it to the host. From the device, that gives it to the daemon.
    Pass,
    /// Drop it.
    Drop,
    /// Send it out of the device, untouched, to be handled again at the other end.
    ToDevice,
    /// Give it to the host as if it had arrived on the device.
    ToHost,
    /// Send it out of the network interface.
    ToNetwork,
    /// Send it out of the access interface. Only an early program has filled in the link addresses.
    ToAccess,
}

/// Handles a frame from the eNodeBs' side.
#[inline(always)]
pub fn on_access<F: Carrier>(host: &impl Host, frame: &mut F, settings: &Settings) -> Verdict {
    match Ipv4::of_frame(frame) {
        Some(outer) if outer.destination() == settings.address && frame.is_for(settings.access_mac) => {
            uplink::receive(host, frame, settings, &outer, false)
        }
        _ => Verdict::Pass,
    }
}

/// Handles a frame from the network's side.
#[inline(always)]
pub fn on_network<F: Carrier>(host: &impl Host, frame: &mut F, settings: &Settings) -> Verdict {
    downlink::shortcut(host, frame, settings).unwrap_or(Verdict::Pass)
}

/// Handles a frame that was sent out of the device: by the host, by [`Verdict::ToDevice`], or by the daemon.
#[inline(always)]
pub fn on_device<F: Carrier>(host: &impl Host, frame: &mut F, settings: &Settings) -> Verdict {
    match Ipv4::of_frame(frame) {
        Some(outer) if outer.destination() == settings.address => {
            uplink::receive(host, frame, settings, &outer, true)
        }
        Some(packet) => downlink::from_host(host, frame, settings, &packet),
        None => Verdict::Drop,
    }
}

#[inline(always)]
fn counted(host: &impl Host, fate: Fate, verdict: Verdict) -> Verdict {
    host.count(fate);
    verdict
}

/// Writes the link header of an IPv4 packet.
#[inline(always)]
fn address(frame: &mut impl Frame, [a, b, c]: [u32; 3]) -> Option<()> {
    frame.store(0, &[a, b, c, u32::from_ne_bytes([8, 0, 0, 0])], IP_AT)
}
