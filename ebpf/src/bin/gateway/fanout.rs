//! Copies a frame to several replicas on XDP.
//!
//! A devmap broadcast makes one copy for each entry, so there is one map for each number of copies, with every
//! entry naming the back interface. The kernel runs the same egress program on all copies and does not number
//! them. So the frame carries the index of its plan, and the egress program takes the plan's next copy. Both
//! run on one CPU, and at most 16 frames wait in between.

use aya_ebpf::bindings::{BPF_F_BROADCAST, xdp_action};
use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{DevMap, PerCpuArray};
use aya_ebpf::programs::XdpContext;
use holdline_ebpf::XdpFrame;
use holdline_router::gateway::Copies;
use holdline_router::wire::Frame;

const PLANS_PER_CPU: usize = 32;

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

broadcast_maps!(2 COPIES_2 3 COPIES_3 4 COPIES_4 5 COPIES_5 6 COPIES_6 7 COPIES_7 8 COPIES_8);

#[inline(always)]
fn plans() -> Option<&'static mut Plans> {
    // SAFETY: the slot is this CPU's, and neither program that uses it runs within the other.
    PLANS.get_ptr_mut(0).map(|plans| unsafe { &mut *plans })
}

/// Gives the verdict that sends every copy out of the interface `back`.
#[inline(never)]
pub fn send(frame: &mut XdpFrame, copies: &Copies, back: u32) -> Option<u32> {
    if copies.count() == 1 {
        copies.make(frame, 0)?;
        // SAFETY: the helper takes no pointer.
        return Some(unsafe { bpf_redirect(back, 0) } as u32);
    }
    let plans = plans()?;
    plans.planned = plans.planned.wrapping_add(1);
    let index = plans.planned as usize % PLANS_PER_CPU;
    plans.ring[index] = Plan { copies: *copies, made: 0 };
    frame.store(0, &[index as u32], 4)?;
    broadcast(copies.count())
}

#[inline(always)]
fn make_next_copy(frame: &mut XdpFrame) -> Option<()> {
    let mut index = [0];
    frame.load(0, &mut index, 4)?;
    let plan = &mut plans()?.ring[index[0] as usize % PLANS_PER_CPU];
    let number = plan.made;
    (number < u64::from(plan.copies.count())).then_some(())?;
    plan.made += 1;
    plan.copies.make(frame, number as u8)
}

#[xdp(map = "devmap")]
fn xdp_copy(context: XdpContext) -> u32 {
    match make_next_copy(&mut XdpFrame::new(&context)) {
        Some(()) => xdp_action::XDP_PASS,
        None => xdp_action::XDP_DROP,
    }
}
