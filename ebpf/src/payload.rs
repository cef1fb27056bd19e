//! What both kinds of frame need to read a whole payload.

use core::arch::asm;
use core::ffi::c_void;

use aya_ebpf::helpers::generated::bpf_loop;
use holdline_router::wire::{CHUNK_BYTES, Chunk};

use crate::bounded;

/// See [`Frame::repeat`](holdline_router::wire::Frame::repeat).
#[inline(always)]
pub fn repeat<Step: FnMut() -> bool>(times: u32, step: &mut Step) {
    extern "C" fn turn<Step: FnMut() -> bool>(_: u64, step: &mut Step) -> i64 {
        i64::from(!step())
    }
    // SAFETY: the kernel calls `turn` with the pointer that it is given here, and only during this call.
    unsafe { bpf_loop(times, turn::<Step> as *mut c_void, core::ptr::from_mut(step).cast(), 0) };
}

/// Where in a chunk to load `bytes` bytes, and that length, both checked where the verifier can see it.
#[inline(always)]
pub fn room(chunk: &mut Chunk, offset: u32, bytes: u32) -> Option<(*mut c_void, u32)> {
    let mut offset = u64::from(offset);
    // SAFETY: an AND. The compiler would leave it out, knowing more than the verifier.
    unsafe { asm!("{0} &= {1}", inout(reg) offset, const CHUNK_BYTES - 1, options(nomem, nostack)) };
    let bytes = bounded::<{ CHUNK_BYTES as usize / 4 }>(bytes)? as u32;
    Some((chunk.0.as_mut_ptr().wrapping_add(offset as usize).cast(), bytes))
}
