//! Copies frames to `holdline capture`. While none runs, it costs a read of one word.

use core::ffi::c_void;

use aya_ebpf::EbpfContext;
use aya_ebpf::helpers::generated::{bpf_ktime_get_ns, bpf_xdp_get_buff_len};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerfEventByteArray};
use holdline_router::tap::{Sample, Stage};

use crate::{Skb, XdpFrame};

/// How many bytes of each frame are wanted.
#[map]
static TAP: Array<u32> = Array::with_max_entries(1, 0);
#[map]
static SAMPLES: PerfEventByteArray = PerfEventByteArray::new(0);

struct Context(*mut c_void);

impl EbpfContext for Context {
    fn as_ptr(&self) -> *mut c_void {
        self.0
    }
}

/// A frame that can be captured.
pub trait Tapped {
    /// The program's context, and the frame's length.
    fn context(&self) -> (*mut c_void, u32);

    /// Gives the frame to the capture, if one runs.
    #[inline(always)]
    fn tap(&self, place: u8, stage: Stage, reason: u8) {
        if let Some(&wanted) = TAP.get(0).filter(|&&wanted| wanted != 0) {
            let (context, length) = self.context();
            send(context, length, wanted, place << 2 | stage as u8, reason);
        }
    }
}

impl Tapped for Skb {
    #[inline(always)]
    fn context(&self) -> (*mut c_void, u32) {
        // SAFETY: see `Skb`.
        (self.raw().cast(), unsafe { (*self.raw()).len })
    }
}

impl Tapped for XdpFrame {
    #[inline(always)]
    fn context(&self) -> (*mut c_void, u32) {
        // SAFETY: see `XdpFrame`.
        (self.raw().cast(), unsafe { bpf_xdp_get_buff_len(self.raw()) } as u32)
    }
}

#[inline(never)]
fn send(context: *mut c_void, length: u32, wanted: u32, place_and_stage: u8, reason: u8) {
    let captured = length.min(wanted) as u16;
    // SAFETY: the helper takes no argument.
    let sample = Sample { time_ns: unsafe { bpf_ktime_get_ns() }, length, captured, place_and_stage, reason };
    // SAFETY: a `Sample` is integers with no padding.
    let bytes = unsafe { core::slice::from_raw_parts((&raw const sample).cast(), size_of::<Sample>()) };
    SAMPLES.output(&Context(context), bytes, captured.into());
}
