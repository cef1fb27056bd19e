//! An XDP buffer as a [`Frame`].
//!
//! The programs take no multi-buffer frames, so every byte is in reach.

use core::arch::asm;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::{
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::programs::XdpContext;
use holdline_router::wire::{Chunk, Frame, NO_VLAN};

use crate::direct::{Field, is_fixed};
use crate::{bounded, payload, succeeded};

const ADDRESS_BYTES: u32 = 12;
const TAG_BYTES: i32 = 4;

/// The packet of an XDP program. The pointer is the program's context, valid for as long as the program runs,
/// and the kernel checks every offset that a helper is given.
pub struct XdpFrame(*mut xdp_md);

impl XdpFrame {
    /// The packet of `context`.
    pub fn new(context: &XdpContext) -> Self {
        Self(context.ctx)
    }

    /// The context, for helpers that take it.
    pub fn raw(&self) -> *mut xdp_md {
        self.0
    }

    #[inline(always)]
    fn field(&self, at: u32, bytes: u32) -> Option<Field> {
        // SAFETY: see `XdpFrame`. Each caller uses the field at once.
        unsafe { Field::within(&raw const (*self.0).data, &raw const (*self.0).data_end, at, bytes) }
    }
}

impl Frame for XdpFrame {
    #[inline(always)]
    fn size(&self) -> u32 {
        // SAFETY: see `XdpFrame`. The reads are volatile because resizing moves both.
        let (start, mut size): (u64, u64) = unsafe {
            let (start, end) = (&raw const (*self.0).data, &raw const (*self.0).data_end);
            (start.read_volatile().into(), end.read_volatile().into())
        };
        // SAFETY: a subtraction. The verifier allows it only on whole pointers, and the compiler would halve them.
        unsafe { asm!("{0} -= {1}", inout(reg) size, in(reg) start, options(nomem, nostack)) };
        size as u32
    }

    #[inline(always)]
    fn load<const N: usize>(&self, at: u32, into: &mut [u32; N], bytes: u32) -> Option<()> {
        if is_fixed::<N>(bytes) {
            return self.field(at, bytes).map(|field| field.read(into));
        }
        let bytes = bounded::<N>(bytes)? as u32;
        // SAFETY: see `XdpFrame`; `into` holds at least `bytes` bytes, and any bytes make valid words.
        succeeded(unsafe { bpf_xdp_load_bytes(self.0, at, into.as_mut_ptr().cast(), bytes) })
    }

    #[inline(always)]
    fn store<const N: usize>(&mut self, at: u32, from: &[u32; N], bytes: u32) -> Option<()> {
        if is_fixed::<N>(bytes) {
            return self.field(at, bytes).map(|field| field.write(from));
        }
        let bytes = bounded::<N>(bytes)? as u32;
        // SAFETY: see `XdpFrame`; `from` holds at least `bytes` bytes, and the helper only reads them.
        succeeded(unsafe { bpf_xdp_store_bytes(self.0, at, from.as_ptr().cast_mut().cast(), bytes) })
    }

    #[inline(always)]
    fn load_chunk(&self, at: u32, into: &mut Chunk, offset: u32, bytes: u32) -> Option<()> {
        let (start, bytes) = payload::room(into, offset, bytes)?;
        // SAFETY: see `XdpFrame`; the chunk has room for that many bytes from there.
        succeeded(unsafe { bpf_xdp_load_bytes(self.0, at, start, bytes) })
    }

    #[inline(always)]
    fn repeat(times: u32, step: &mut impl FnMut() -> bool) {
        payload::repeat(times, step);
    }

    #[inline(always)]
    fn resize(&mut self, size: u32) -> Option<()> {
        let delta = size.wrapping_sub(self.size()).cast_signed();
        // SAFETY: see `XdpFrame`.
        succeeded(unsafe { bpf_xdp_adjust_tail(self.0, delta) })
    }

    #[inline(always)]
    fn retag(&mut self, tagged: bool, vlan: u16) -> Option<u32> {
        let wanted = vlan != NO_VLAN;
        if tagged != wanted {
            // SAFETY: see `XdpFrame`.
            succeeded(unsafe { bpf_xdp_adjust_head(self.0, if tagged { TAG_BYTES } else { -TAG_BYTES }) })?;
        }
        if wanted {
            self.store(ADDRESS_BYTES, &[(0x8100 << 16 | u32::from(vlan)).to_be()], 4)?;
        }
        Some(ADDRESS_BYTES + 2 + if wanted { 4 } else { 0 })
    }
}
