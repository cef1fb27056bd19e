//! A number that several CPUs share with no lock.

use core::sync::atomic::AtomicU64;

/// Read and written whole, in no particular order.
#[derive(Debug, Default)]
#[repr(transparent)]
pub(crate) struct Word(AtomicU64);

impl From<u64> for Word {
    fn from(value: u64) -> Self {
        Self(AtomicU64::new(value))
    }
}

#[cfg(not(target_arch = "bpf"))]
impl Word {
    pub fn get(&self) -> u64 {
        self.0.load(core::sync::atomic::Ordering::Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, core::sync::atomic::Ordering::Relaxed);
    }

    pub fn add(&self, value: u64) {
        self.0.fetch_add(value, core::sync::atomic::Ordering::Relaxed);
    }
}

/// LLVM has no instruction for a relaxed load or store in eBPF. The kernel's own `READ_ONCE` is a volatile one.
#[cfg(target_arch = "bpf")]
#[expect(unsafe_code)]
impl Word {
    pub fn get(&self) -> u64 {
        // SAFETY: the word is valid and aligned, so this is one instruction, which no CPU splits.
        unsafe { self.0.as_ptr().read_volatile() }
    }

    pub fn set(&self, value: u64) {
        // SAFETY: as for `get`.
        unsafe { self.0.as_ptr().write_volatile(value) }
    }

    #[inline(always)]
    pub fn add(&self, value: u64) {
        // SAFETY: an atomic addition to a valid, aligned word. `core` offers none on this target.
        unsafe {
            core::arch::asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) self.0.as_ptr(), in(reg) value, options(nostack));
        }
    }
}
