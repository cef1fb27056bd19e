//! A replica's programs, on the TCX ingress and egress of the interface that faces the gateways.

#![no_std]
#![no_main]

mod host;

use aya_ebpf::bindings::{BPF_F_INGRESS, TC_ACT_SHOT};
use aya_ebpf::helpers::generated::bpf_skb_change_type;
use aya_ebpf::macros::{classifier, map};
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::TcContext;
use holdline_ebpf::{NEXT, Skb, Tapped};
use holdline_router::replica::{self, Again, Origin, Verdict, Work};
use holdline_router::tap::{NO_REASON, Stage};
use host::Kernel;

const PACKET_HOST: u32 = 0;

/// Marks a copy on its way round to the ingress program, which takes the mark off. The low bits say why it was
/// sent. A mark cannot come from the wire.
const COPY_MARK: u32 = 0x686c_0000;
const OUTBOUND: u32 = 0x80;

/// Marks the copy that goes straight out as a checkpoint.
const ANNOUNCEMENT_MARK: u32 = COPY_MARK | OUTBOUND | Again::Announce as u32;

/// The places of a capture, and the slots of `WORK`.
const INGRESS: u32 = 0;
const EGRESS: u32 = 1;
const ANNOUNCEMENT: u32 = 2;

#[map]
static WORK: PerCpuArray<Work> = PerCpuArray::with_max_entries(3, 0);

#[classifier]
fn replica_in(context: TcContext) -> i32 {
    let mut frame = Skb::new(&context);
    // SAFETY: the context is valid while the program runs.
    let (mark, kind) = unsafe { ((*frame.raw()).mark, (*frame.raw()).pkt_type) };
    let mut origin = Origin::default();
    if mark & !0xff == COPY_MARK {
        origin =
            Origin { outbound: mark & OUTBOUND != 0, again: Again::from_number(mark & !OUTBOUND & 0xff) };
        context.set_mark(0);
        // SAFETY: as above.
        unsafe { bpf_skb_change_type(frame.raw(), PACKET_HOST) };
    } else if kind != PACKET_HOST {
        // A switch floods frames for a host that it has lost.
        return NEXT;
    }
    run(&context, &mut frame, origin, INGRESS)
}

#[classifier]
fn replica_out(context: TcContext) -> i32 {
    let mut frame = Skb::new(&context);
    // SAFETY: the context is valid while the program runs.
    let is_announcement = unsafe { (*frame.raw()).mark } == ANNOUNCEMENT_MARK;
    let (again, slot) = if is_announcement { (Again::Announce, ANNOUNCEMENT) } else { (Again::No, EGRESS) };
    run(&context, &mut frame, Origin { outbound: true, again }, slot)
}

#[inline(always)]
fn run(context: &TcContext, frame: &mut Skb, origin: Origin, slot: u32) -> i32 {
    let Some(work) = WORK.get_ptr_mut(slot) else { return NEXT };
    // SAFETY: the slot is this CPU's and this program's, which runs with preemption off. It runs within itself only
    // for an announcement, which has a slot of its own and makes no copy. Others reach the ingress through a queue.
    let work = unsafe { &mut *work };
    let side = slot.min(EGRESS) as u8;
    frame.tap(side, Stage::Before, NO_REASON);
    let verdict = replica::on_frame(&Kernel(frame.raw()), frame, origin, work);
    let (place, stage) = match verdict {
        Verdict::Pass => (side, Stage::Passed),
        Verdict::Drop => (side, Stage::Dropped),
        Verdict::ToStack => (0, Stage::After),
        Verdict::ToGateway => (1, Stage::After),
    };
    frame.tap(place, stage, work.reason() as u8);
    if verdict == Verdict::Pass {
        // A copy whose service has just been removed has nowhere to go.
        return if origin.again == Again::No { NEXT } else { TC_ACT_SHOT };
    }
    // SAFETY: the context is valid while the program runs.
    let (ifindex, mark) = unsafe { ((*frame.raw()).ifindex, (*frame.raw()).mark) };
    if work.again() != Again::No {
        context.set_mark(COPY_MARK | work.again() as u32 | if origin.outbound { OUTBOUND } else { 0 });
        // Losing the copy is no worse than losing a packet.
        let _ = frame.send_copy(ifindex, BPF_F_INGRESS);
        context.set_mark(mark);
    }
    if work.announces() {
        context.set_mark(ANNOUNCEMENT_MARK);
        // Without it the gateway drops the frame, which is no worse than losing that.
        let _ = frame.send_copy(ifindex, 0);
        context.set_mark(mark);
    }
    match verdict {
        Verdict::ToGateway if slot == INGRESS => Skb::redirect(ifindex),
        Verdict::Drop => TC_ACT_SHOT,
        _ => NEXT,
    }
}
