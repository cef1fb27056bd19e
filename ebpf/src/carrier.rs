//! Both kinds of frame as the user plane's [`Carrier`].

use core::ffi::c_void;

use aya_ebpf::bindings::{bpf_adj_room_mode, bpf_fib_lookup as FibLookup};
use aya_ebpf::helpers::generated::{bpf_fib_lookup, bpf_skb_adjust_room, bpf_xdp_adjust_head};
use holdline_router::tunnel::{Carrier, Hop};
use holdline_router::wire::{Frame, Mac};

use crate::{PACKET_HOST, Skb, XdpFrame, succeeded};

const AF_INET: u8 = 2;

/// # Safety
///
/// `context` is the running program's.
#[inline(always)]
unsafe fn look_up(
    context: *mut c_void,
    ifindex: u32,
    source: u32,
    destination: u32,
    bytes: u32,
) -> Option<Hop> {
    // SAFETY: it is all integers.
    let mut query: FibLookup = unsafe { core::mem::zeroed() };
    (query.family, query.ifindex, query.__bindgen_anon_1.tot_len) = (AF_INET, ifindex, bytes as u16);
    (query.__bindgen_anon_3.ipv4_src, query.__bindgen_anon_4.ipv4_dst) = (source, destination);
    // SAFETY: the caller's promise, and the size is that of `query`.
    succeeded(unsafe { bpf_fib_lookup(context, &raw mut query, size_of::<FibLookup>() as i32, 0) })?;
    let ([a, b, c, d, e, f], [g, h, i, j, k, l]) = (query.dmac, query.smac);
    let addresses = [[a, b, c, d], [e, f, g, h], [i, j, k, l]].map(u32::from_ne_bytes);
    Some(Hop { ifindex: query.ifindex, addresses })
}

impl Carrier for Skb {
    const IS_EARLY: bool = false;

    #[inline(always)]
    fn is_for(&self, _: Mac) -> bool {
        // SAFETY: see `Skb`.
        let kind = unsafe { (*self.raw()).pkt_type };
        kind == PACKET_HOST && self.lifted_vlan().is_none_or(|(_, control)| control & 0xfff == 0)
    }

    #[inline(always)]
    fn is_merged(&self) -> bool {
        // SAFETY: see `Skb`.
        unsafe { (*self.raw()).gso_size != 0 }
    }

    #[inline(always)]
    fn make_room(&mut self, bytes: i32) -> Option<()> {
        // SAFETY: see `Skb`.
        succeeded(unsafe { bpf_skb_adjust_room(self.raw(), bytes, bpf_adj_room_mode::BPF_ADJ_ROOM_MAC, 0) })
    }

    #[inline(always)]
    fn next_hop(&self, source: u32, destination: u32, bytes: u32) -> Option<Hop> {
        // SAFETY: see `Skb`.
        unsafe { look_up(self.raw().cast(), (*self.raw()).ifindex, source, destination, bytes) }
    }
}

impl Carrier for XdpFrame {
    const IS_EARLY: bool = true;

    #[inline(always)]
    fn is_for(&self, mac: Mac) -> bool {
        Mac::load(self, 0) == Some(mac)
    }

    #[inline(always)]
    fn is_merged(&self) -> bool {
        false
    }

    #[inline(always)]
    fn make_room(&mut self, bytes: i32) -> Option<()> {
        // SAFETY: see `XdpFrame`.
        succeeded(unsafe { bpf_xdp_adjust_head(self.raw(), bytes.wrapping_neg()) })
    }

    #[inline(always)]
    fn next_hop(&self, source: u32, destination: u32, bytes: u32) -> Option<Hop> {
        // SAFETY: see `XdpFrame`.
        unsafe { look_up(self.raw().cast(), (*self.raw()).ingress_ifindex, source, destination, bytes) }
    }
}
