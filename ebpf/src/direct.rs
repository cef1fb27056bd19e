//! Fields of a fixed size, read and written in place.
//!
//! A helper costs three returns, and each is slow on a CPU that guards against return speculation.

use core::arch::asm;

/// Beyond any single buffer, and within what the verifier lets a program add to a packet pointer.
const MAX_OFFSET: u64 = 0xff00;

/// Whether `bytes` is a constant number of half words, which `N` words can hold.
#[inline(always)]
pub fn is_fixed<const N: usize>(bytes: u32) -> bool {
    core::intrinsics::is_val_statically_known(bytes) && bytes.is_multiple_of(2) && bytes as usize <= 4 * N
}

/// Bytes that lie in a packet's own buffer.
pub struct Field {
    address: u64,
    bytes: u32,
}

impl Field {
    /// The `bytes` bytes at offset `at`, if they lie between a packet's `start` and its `end`.
    ///
    /// # Safety
    ///
    /// Those two are fields of the running program's context, and the packet is not resized while this lives.
    #[inline(always)]
    pub unsafe fn within(start: *const u32, end: *const u32, at: u32, bytes: u32) -> Option<Self> {
        let mut at = u64::from(at);
        // SAFETY: the instruction does nothing. It has the check made on the register that is then added.
        unsafe { asm!("{0} = {0}", inout(reg) at, options(nomem, nostack)) };
        (at <= MAX_OFFSET).then_some(())?;
        // SAFETY: the caller's promise. The reads are volatile because resizing moves both.
        let (mut address, end) =
            unsafe { (u64::from(start.read_volatile()), u64::from(end.read_volatile())) };
        // SAFETY: an addition. The verifier must see every access as this one pointer plus a constant.
        unsafe { asm!("{0} += {1}", inout(reg) address, in(reg) at, options(nomem, nostack)) };
        (address + u64::from(bytes) <= end).then_some(Self { address, bytes })
    }

    #[inline(always)]
    pub fn read<const N: usize>(self, into: &mut [u32; N]) {
        for (word, index) in into.iter_mut().zip(0..self.bytes.div_ceil(4)) {
            let address = self.address + u64::from(4 * index);
            let value: u64;
            // SAFETY: `within` has checked the bytes, and eBPF loads from packets at any alignment.
            unsafe {
                if 4 * index + 4 <= self.bytes {
                    asm!("{0} = *(u32 *)({1} + 0)", lateout(reg) value, in(reg) address, options(nostack));
                    *word = value as u32;
                } else {
                    asm!("{0} = *(u16 *)({1} + 0)", lateout(reg) value, in(reg) address, options(nostack));
                    *word = *word & !0xffff | value as u32;
                }
            }
        }
    }

    #[inline(always)]
    pub fn write<const N: usize>(self, from: &[u32; N]) {
        for (&word, index) in from.iter().zip(0..self.bytes.div_ceil(4)) {
            let (address, value) = (self.address + u64::from(4 * index), u64::from(word));
            // SAFETY: as for a read.
            unsafe {
                if 4 * index + 4 <= self.bytes {
                    asm!("*(u32 *)({0} + 0) = {1}", in(reg) address, in(reg) value, options(nostack));
                } else {
                    asm!("*(u16 *)({0} + 0) = {1}", in(reg) address, in(reg) value, options(nostack));
                }
            }
        }
    }
}
