//! The gateway's programs: one for each side and hook.

#![no_std]
#![no_main]

mod fanout;
mod host;

use aya_ebpf::bindings::{TC_ACT_SHOT, xdp_action};
use aya_ebpf::helpers::generated::{bpf_redirect, bpf_redirect_neigh};
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::{TcContext, XdpContext};
use holdline_ebpf::{NEXT, Skb, Tapped, XdpFrame};
use holdline_router::gateway::{Copies, Host, Settings, Verdict, Work};
use holdline_router::tap::{NO_REASON, Stage};
use holdline_router::wire::Mac;
use holdline_router::{MAX_MEMBERS, Reason, steer};
use host::Kernel;

/// The places of a capture.
const FRONT: u8 = 0;
const BACK: u8 = 1;

#[map]
static WORK: PerCpuArray<Work> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
fn work() -> Option<&'static mut Work> {
    // SAFETY: the slot is this CPU's. Its users are ingress programs, which run with preemption off, and a
    // packet that one of them sends reaches an ingress only through a queue.
    WORK.get_ptr_mut(0).map(|work| unsafe { &mut *work })
}

/// Copies for replicas are tapped as they are made.
#[inline(always)]
fn tap_result(frame: &impl Tapped, arrived_on: u8, verdict: Verdict, work: &Work) {
    let (place, stage) = match verdict {
        Verdict::Pass => (arrived_on, Stage::Passed),
        Verdict::Drop => (arrived_on, Stage::Dropped),
        Verdict::ToClient | Verdict::ToClientByRoute => (FRONT, Stage::After),
        Verdict::Answer => (BACK, Stage::After),
        Verdict::ToReplicas => return,
    };
    frame.tap(place, stage, work.reason() as u8);
}

#[classifier]
fn tcx_front(context: TcContext) -> i32 {
    let (mut frame, Some(work)) = (Skb::new(&context), work()) else { return NEXT };
    frame.tap(FRONT, Stage::Before, NO_REASON);
    let verdict = steer::on_front(&Kernel, &mut frame, work);
    tap_result(&frame, FRONT, verdict, work);
    apply_on_tcx(verdict, &mut frame, work)
}

#[classifier]
fn tcx_back(context: TcContext) -> i32 {
    let (mut frame, Some(work)) = (Skb::new(&context), work()) else { return NEXT };
    frame.tap(BACK, Stage::Before, NO_REASON);
    let verdict = steer::on_back(&Kernel, &mut frame, work);
    tap_result(&frame, BACK, verdict, work);
    apply_on_tcx(verdict, &mut frame, work)
}

#[xdp]
fn xdp_front(context: XdpContext) -> u32 {
    let (mut frame, Some(work)) = (XdpFrame::new(&context), work()) else { return xdp_action::XDP_PASS };
    frame.tap(FRONT, Stage::Before, NO_REASON);
    let verdict = steer::on_front(&Kernel, &mut frame, work);
    tap_result(&frame, FRONT, verdict, work);
    apply_on_xdp(verdict, &mut frame, work, false)
}

#[xdp]
fn xdp_back(context: XdpContext) -> u32 {
    let (mut frame, Some(work)) = (XdpFrame::new(&context), work()) else { return xdp_action::XDP_PASS };
    frame.tap(BACK, Stage::Before, NO_REASON);
    let verdict = steer::on_back(&Kernel, &mut frame, work);
    tap_result(&frame, BACK, verdict, work);
    apply_on_xdp(verdict, &mut frame, work, true)
}

/// The baseline for benchmarks. It is never attached.
#[xdp]
fn xdp_empty(_: XdpContext) -> u32 {
    xdp_action::XDP_PASS
}

/// XDP cannot resolve a neighbour, so it hands such frames up to this program on the back interface.
#[classifier]
fn tcx_route(context: TcContext) -> i32 {
    let Some(settings) = Kernel.settings() else { return NEXT };
    if Mac::load(&Skb::new(&context), 6) == Some(settings.back.mac) { by_route(settings) } else { NEXT }
}

#[inline(always)]
fn by_route(settings: &Settings) -> i32 {
    // SAFETY: a null next hop, with a length of zero, asks the helper to find one.
    unsafe { bpf_redirect_neigh(settings.route_ifindex, core::ptr::null_mut(), 0, 0) as i32 }
}

#[inline(always)]
fn apply_on_tcx(verdict: Verdict, frame: &mut Skb, work: &mut Work) -> i32 {
    let Some(settings) = Kernel.settings() else { return NEXT };
    match verdict {
        Verdict::Pass => NEXT,
        Verdict::Drop => TC_ACT_SHOT,
        Verdict::ToClient => Skb::redirect(settings.front.ifindex),
        Verdict::ToClientByRoute => by_route(settings),
        Verdict::Answer => Skb::redirect(settings.back.ifindex),
        Verdict::ToReplicas => clone_to_replicas(frame, &mut work.copies, settings.back.ifindex)
            .unwrap_or_else(|| {
                Kernel.count(Reason::RewriteFailed);
                TC_ACT_SHOT
            }),
    }
}

#[inline(never)]
fn clone_to_replicas(frame: &mut Skb, copies: &mut Copies, back: u32) -> Option<i32> {
    for index in 0..MAX_MEMBERS as u8 {
        copies.remake(frame, index)?;
        frame.tap(BACK, Stage::After, NO_REASON);
        if index + 1 >= copies.count() {
            break;
        }
        // A full queue loses this copy alone, as the wire might.
        let _ = frame.send_copy(back, 0);
    }
    Some(Skb::redirect(back))
}

#[inline(always)]
fn apply_on_xdp(verdict: Verdict, frame: &mut XdpFrame, work: &mut Work, on_back: bool) -> u32 {
    let Some(settings) = Kernel.settings() else { return xdp_action::XDP_PASS };
    let failed = || {
        Kernel.count(Reason::RewriteFailed);
        xdp_action::XDP_DROP
    };
    match verdict {
        Verdict::Pass | Verdict::ToClientByRoute => xdp_action::XDP_PASS,
        Verdict::Drop => xdp_action::XDP_DROP,
        // SAFETY: the helper takes no pointer.
        Verdict::ToClient => (unsafe { bpf_redirect(settings.front.ifindex, 0) }) as u32,
        Verdict::Answer if on_back => xdp_action::XDP_TX,
        Verdict::Answer => fanout::send_as_is().unwrap_or_else(failed),
        Verdict::ToReplicas => fanout::send(frame, &work.copies).unwrap_or_else(failed),
    }
}
