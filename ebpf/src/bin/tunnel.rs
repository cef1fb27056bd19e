//! The user plane's programs. The loader sets the sizes of the maps that hold bearers.

#![no_std]
#![no_main]

use aya_ebpf::bindings::{BPF_F_INGRESS, TC_ACT_SHOT, xdp_action};
use aya_ebpf::helpers::generated::{
    bpf_ktime_get_coarse_ns, bpf_redirect, bpf_redirect_neigh, bpf_skb_change_type,
};
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{Array, HashMap, PerCpuArray};
use aya_ebpf::programs::{TcContext, XdpContext};
use holdline_ebpf::{NEXT, PACKET_HOST, Skb, Tapped, XdpFrame};
use holdline_router::tap::{NO_REASON, Stage};
use holdline_router::tunnel::{self, Fate, Host, Limiter, Settings, Tunnel, Usage, Verdict};

#[map]
static SETTINGS: Array<Settings> = Array::with_max_entries(1, 0);
#[map]
static BY_TEID: HashMap<u32, Tunnel> = HashMap::with_max_entries(1, 0);
#[map]
static BY_ADDRESS: HashMap<u32, Tunnel> = HashMap::with_max_entries(1, 0);
#[map]
static USAGE: Array<Usage> = Array::with_max_entries(1, 0);
#[map]
static SIGNALLING: Array<Limiter> = Array::with_max_entries(1, 0);
#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Fate::CAPACITY, 0);

struct Kernel;

impl Host for Kernel {
    #[inline(always)]
    fn by_teid(&self, teid: u32) -> Option<&Tunnel> {
        // SAFETY: the map is preallocated, so at worst the daemon puts another valid tunnel there.
        unsafe { BY_TEID.get(teid) }
    }

    #[inline(always)]
    fn by_address(&self, address: u32) -> Option<&Tunnel> {
        // SAFETY: as for a TEID.
        unsafe { BY_ADDRESS.get(address) }
    }

    #[inline(always)]
    fn usage(&self, slot: u32) -> Option<&Usage> {
        USAGE.get(slot)
    }

    #[inline(always)]
    fn signalling(&self) -> Option<&Limiter> {
        SIGNALLING.get(0)
    }

    #[inline(always)]
    fn now_ns(&self) -> u64 {
        // SAFETY: the helper takes no argument.
        unsafe { bpf_ktime_get_coarse_ns() }
    }

    #[inline(always)]
    fn count(&self, fate: Fate) {
        holdline_ebpf::count(&COUNTERS, fate as u32);
    }
}

/// The places of a capture.
const ACCESS: u8 = 0;
const NETWORK: u8 = 1;
const DEVICE: u8 = 2;

#[inline(always)]
fn tapped<F: Tapped>(mut frame: F, arrived_on: u8, handle: impl FnOnce(&mut F) -> Verdict) -> Verdict {
    frame.tap(arrived_on, Stage::Before, NO_REASON);
    let verdict = handle(&mut frame);
    let (place, stage) = match verdict {
        Verdict::Pass => (arrived_on, Stage::Passed),
        Verdict::Drop => (arrived_on, Stage::Dropped),
        Verdict::ToAccess => (ACCESS, Stage::After),
        Verdict::ToNetwork => (NETWORK, Stage::After),
        Verdict::ToDevice | Verdict::ToHost => (DEVICE, Stage::After),
    };
    frame.tap(place, stage, NO_REASON);
    verdict
}

#[inline(always)]
fn on_tcx(
    context: &TcContext,
    place: u8,
    handle: impl FnOnce(&Kernel, &mut Skb, &Settings) -> Verdict,
) -> i32 {
    let Some(settings) = SETTINGS.get(0) else { return NEXT };
    match tapped(Skb::new(context), place, |frame| handle(&Kernel, frame, settings)) {
        Verdict::Pass => NEXT,
        Verdict::Drop => TC_ACT_SHOT,
        Verdict::ToDevice => Skb::redirect(settings.device_ifindex),
        Verdict::ToNetwork => Skb::redirect(settings.network_ifindex),
        // SAFETY: the helper takes no pointer.
        Verdict::ToHost => (unsafe { bpf_redirect(settings.device_ifindex, BPF_F_INGRESS.into()) }) as i32,
        // SAFETY: a null next hop, with a length of zero, asks the helper to find one.
        Verdict::ToAccess => unsafe {
            bpf_redirect_neigh(settings.access_ifindex, core::ptr::null_mut(), 0, 0) as i32
        },
    }
}

#[inline(always)]
fn on_xdp(
    context: &XdpContext,
    place: u8,
    handle: impl FnOnce(&Kernel, &mut XdpFrame, &Settings) -> Verdict,
) -> u32 {
    let Some(settings) = SETTINGS.get(0) else { return xdp_action::XDP_PASS };
    let ifindex = match tapped(XdpFrame::new(context), place, |frame| handle(&Kernel, frame, settings)) {
        Verdict::Pass | Verdict::ToDevice | Verdict::ToHost => return xdp_action::XDP_PASS,
        Verdict::Drop => return xdp_action::XDP_DROP,
        Verdict::ToNetwork => settings.network_ifindex,
        Verdict::ToAccess => settings.access_ifindex,
    };
    // SAFETY: the helper takes no pointer.
    (unsafe { bpf_redirect(ifindex, 0) }) as u32
}

#[classifier]
fn tcx_access(context: TcContext) -> i32 {
    on_tcx(&context, ACCESS, tunnel::on_access)
}

#[classifier]
fn tcx_network(context: TcContext) -> i32 {
    on_tcx(&context, NETWORK, tunnel::on_network)
}

#[classifier]
fn tcx_device(context: TcContext) -> i32 {
    on_tcx(&context, DEVICE, |host, frame, settings| {
        let verdict = tunnel::on_device(host, frame, settings);
        if verdict == Verdict::ToAccess {
            // Here it counts as another host's, and `lo` would keep that mark on it.
            // SAFETY: the pointer is this program's context.
            unsafe { bpf_skb_change_type(frame.raw(), PACKET_HOST) };
        }
        verdict
    })
}

#[xdp]
fn xdp_access(context: XdpContext) -> u32 {
    on_xdp(&context, ACCESS, tunnel::on_access)
}

#[xdp]
fn xdp_network(context: XdpContext) -> u32 {
    on_xdp(&context, NETWORK, tunnel::on_network)
}
