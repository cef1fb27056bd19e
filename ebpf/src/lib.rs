//! What the programs share: frames, the connection table and the counters.

#![no_std]
#![feature(asm_experimental_arch, core_intrinsics)]
#![expect(internal_features, reason = "nothing else tells a constant length from a variable one")]

mod carrier;
mod direct;
mod payload;
mod skb;
mod store;
mod tap;
mod xdp;

use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::maps::PerCpuArray;
pub use skb::{NEXT, PACKET_HOST, Skb};
pub use store::{Handle, Locks, Shelves, Single};
pub use tap::Tapped;
pub use xdp::XdpFrame;

/// The kernel's monotonic time.
#[inline(always)]
pub fn kernel_ms() -> u64 {
    // SAFETY: the helper takes no argument.
    unsafe { bpf_ktime_get_ns() / 1_000_000 }
}

/// Adds one to this CPU's counter of this number.
#[inline(always)]
pub fn count(counters: &PerCpuArray<u64>, number: u32) {
    if let Some(counter) = counters.get_ptr_mut(number) {
        // SAFETY: the slot is this CPU's, and network programs run with preemption off.
        unsafe { *counter += 1 };
    }
}

/// `bytes`, if it is from 1 to the size of `N` words, checked where the verifier can see it.
#[inline(always)]
fn bounded<const N: usize>(bytes: u32) -> Option<u64> {
    let mut bytes = u64::from(bytes);
    // SAFETY: the instruction does nothing. It only keeps the compiler from proving the check needless, or from
    // checking another register than the one that the helper gets.
    unsafe { core::arch::asm!("{0} = {0}", inout(reg) bytes, options(nomem, nostack)) };
    if bytes > 4 * N as u64 {
        return None;
    }
    // SAFETY: as above.
    unsafe { core::arch::asm!("{0} = {0}", inout(reg) bytes, options(nomem, nostack)) };
    (bytes != 0).then_some(bytes)
}

/// Turns a helper's result into success or failure.
#[inline(always)]
fn succeeded(result: i64) -> Option<()> {
    (result == 0).then_some(())
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier rejects an endless loop, so no program that can panic ever loads.
    loop {}
}

/// Helpers that read kernel memory are only for programs under a licence that the GPL accepts.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
