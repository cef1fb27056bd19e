//! Copies a frame to several replicas on XDP.
//!
//! A devmap broadcast makes one copy for each entry, so there is one map for each number of copies, with every
//! entry naming the back interface. The kernel runs the same egress program on all copies and does not number
//! them. So the frame carries the index of its plan, and the egress program takes the plan's next copy. Both
//! run on one CPU, and at most 16 frames wait in between.
//!
//! The kernel batches frames by interface, and treats a batch as it treats its first frame. So even a single copy
//! must meet the egress program, and never go by a plain redirect. It needs no plan, and passes as it is.

use aya_ebpf::bindings::{BPF_F_BROADCAST, xdp_action};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{DevMap, PerCpuArray};
use aya_ebpf::programs::XdpContext;
use holdline_ebpf::{Tapped, XdpFrame};
use holdline_router::gateway::Copies;
use holdline_router::tap::{NO_REASON, Stage};
use holdline_router::wire::Frame;

use crate::BACK;

const PLANS_PER_CPU: usize = 32;

/// The first byte of a frame that has a plan. It is the group bit, which no host's link address has.
const PLANNED: u8 = 1;

#[repr(C)]
struct Plan {
    copies: Copies,
    made: u64,
}

#[repr(C)]
struct Plans {
    ring: [Plan; PLANS_PER_CPU],
    planned: u64,
}

#[map]
static PLANS: PerCpuArray<Plans> = PerCpuArray::with_max_entries(1, 0);

macro_rules! broadcast_maps {
    ($($count:literal $name:ident)+) => {
        $(#[map] static $name: DevMap = DevMap::with_max_entries($count, 0);)+

        #[inline(always)]
        fn broadcast(count: u8) -> Option<u32> {
            match count {
                $($count => $name.redirect(0, u64::from(BPF_F_BROADCAST)).ok(),)+
                _ => None,
            }
        }
    };
}

#[map]
static COPIES_1: DevMap = DevMap::with_max_entries(1, 0);
broadcast_maps!(2 COPIES_2 3 COPIES_3 4 COPIES_4 5 COPIES_5 6 COPIES_6 7 COPIES_7 8 COPIES_8);

#[inline(always)]
fn plans() -> Option<&'static mut Plans> {
    // SAFETY: the slot is this CPU's, and neither program that uses it runs within the other.
    PLANS.get_ptr_mut(0).map(|plans| unsafe { &mut *plans })
}

/// Gives the verdict that sends every copy out of the back interface.
#[inline(always)]
pub fn send(frame: &mut XdpFrame, copies: &Copies) -> Option<u32> {
    if copies.count() == 1 {
        copies.make(frame, 0)?;
        frame.tap(BACK, Stage::After, NO_REASON);
        return send_as_is();
    }
    let plans = plans()?;
    plans.planned = plans.planned.wrapping_add(1);
    let index = plans.planned as usize % PLANS_PER_CPU;
    plans.ring[index] = Plan { copies: *copies, made: 0 };
    frame.store(0, &[u32::from_ne_bytes([PLANNED, index as u8, 0, 0])], 4)?;
    broadcast(copies.count())
}

/// Gives the verdict that sends a frame out of the back interface as it is addressed.
#[inline(always)]
pub fn send_as_is() -> Option<u32> {
    COPIES_1.redirect(0, 0).ok()
}

#[inline(always)]
fn make_next_copy(frame: &mut XdpFrame) -> Option<()> {
    let mut stamp = [0];
    frame.load(0, &mut stamp, 4)?;
    let [PLANNED, index, _, _] = stamp[0].to_ne_bytes() else { return Some(()) };
    let plan = &mut plans()?.ring[usize::from(index) % PLANS_PER_CPU];
    let number = plan.made;
    (number < u64::from(plan.copies.count())).then_some(())?;
    plan.made += 1;
    plan.copies.make(frame, number as u8)?;
    frame.tap(BACK, Stage::After, NO_REASON);
    Some(())
}

#[xdp(map = "devmap")]
fn xdp_copy(context: XdpContext) -> u32 {
    match make_next_copy(&mut XdpFrame::new(&context)) {
        Some(()) => xdp_action::XDP_PASS,
        None => xdp_action::XDP_DROP,
    }
}
