//! An XDP buffer as a [`Frame`].
//!
//! Fields of a fixed size are read and written in place. A helper costs three returns, and each is slow on a CPU
//! that guards against return speculation. The programs take no multi-buffer frames, so every byte is in reach.

use core::arch::asm;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::{
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::programs::XdpContext;
use holdline_router::wire::{Frame, NO_VLAN};

use crate::{bounded, succeeded};

const ADDRESS_BYTES: u32 = 12;
const TAG_BYTES: i32 = 4;
/// Beyond any single buffer, and within what the verifier lets a program add to a packet pointer.
const MAX_OFFSET: u64 = 0xff00;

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

    /// The addresses of the first byte, and of the one after the last.
    #[inline(always)]
    fn bounds(&self) -> (u64, u64) {
        // SAFETY: see `XdpFrame`. The reads are volatile because resizing moves both.
        unsafe {
            let (start, end) = (&raw const (*self.0).data, &raw const (*self.0).data_end);
            (start.read_volatile().into(), end.read_volatile().into())
        }
    }

    /// The address of offset `at`, if `bytes` bytes from there lie in the frame.
    #[inline(always)]
    fn reach(&self, at: u32, bytes: u32) -> Option<u64> {
        let mut at = u64::from(at);
        // SAFETY: the instruction does nothing. It has the check made on the register that is then added.
        unsafe { asm!("{0} = {0}", inout(reg) at, options(nomem, nostack)) };
        (at <= MAX_OFFSET).then_some(())?;
        let (mut address, end) = self.bounds();
        // SAFETY: an addition. The verifier must see every access as this one pointer plus a constant.
        unsafe { asm!("{0} += {1}", inout(reg) address, in(reg) at, options(nomem, nostack)) };
        (address + u64::from(bytes) <= end).then_some(address)
    }
}

/// Whether `bytes` is a constant number of half words, which `N` words can hold.
#[inline(always)]
fn is_fixed<const N: usize>(bytes: u32) -> bool {
    core::intrinsics::is_val_statically_known(bytes) && bytes.is_multiple_of(2) && bytes as usize <= 4 * N
}

impl Frame for XdpFrame {
    #[inline(always)]
    fn size(&self) -> u32 {
        let (start, mut size) = self.bounds();
        // SAFETY: a subtraction. The verifier allows it only on whole pointers, and the compiler would halve them.
        unsafe { asm!("{0} -= {1}", inout(reg) size, in(reg) start, options(nomem, nostack)) };
        size as u32
    }

    #[inline(always)]
    fn load<const N: usize>(&self, at: u32, into: &mut [u32; N], bytes: u32) -> Option<()> {
        if is_fixed::<N>(bytes) {
            let start = self.reach(at, bytes)?;
            for (word, offset) in
                into.iter_mut().zip(0..bytes.div_ceil(4)).map(|(word, index)| (word, 4 * index))
            {
                let address = start + u64::from(offset);
                let value: u64;
                // SAFETY: `reach` has checked the bytes, and eBPF loads from packets at any alignment.
                unsafe {
                    if offset + 4 <= bytes {
                        asm!("{0} = *(u32 *)({1} + 0)", lateout(reg) value, in(reg) address, options(nostack));
                        *word = value as u32;
                    } else {
                        asm!("{0} = *(u16 *)({1} + 0)", lateout(reg) value, in(reg) address, options(nostack));
                        *word = *word & !0xffff | value as u32;
                    }
                }
            }
            return Some(());
        }
        let bytes = bounded::<N>(bytes)? as u32;
        // SAFETY: see `XdpFrame`; `into` holds at least `bytes` bytes, and any bytes make valid words.
        succeeded(unsafe { bpf_xdp_load_bytes(self.0, at, into.as_mut_ptr().cast(), bytes) })
    }

    #[inline(always)]
    fn store<const N: usize>(&mut self, at: u32, from: &[u32; N], bytes: u32) -> Option<()> {
        if is_fixed::<N>(bytes) {
            let start = self.reach(at, bytes)?;
            for (&word, offset) in
                from.iter().zip(0..bytes.div_ceil(4)).map(|(word, index)| (word, 4 * index))
            {
                let (address, value) = (start + u64::from(offset), u64::from(word));
                // SAFETY: as for a load.
                unsafe {
                    if offset + 4 <= bytes {
                        asm!("*(u32 *)({0} + 0) = {1}", in(reg) address, in(reg) value, options(nostack));
                    } else {
                        asm!("*(u16 *)({0} + 0) = {1}", in(reg) address, in(reg) value, options(nostack));
                    }
                }
            }
            return Some(());
        }
        let bytes = bounded::<N>(bytes)? as u32;
        // SAFETY: see `XdpFrame`; `from` holds at least `bytes` bytes, and the helper only reads them.
        succeeded(unsafe { bpf_xdp_store_bytes(self.0, at, from.as_ptr().cast_mut().cast(), bytes) })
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
