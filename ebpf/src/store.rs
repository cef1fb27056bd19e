//! The connection table, on maps.

use core::arch::asm;

use aya_ebpf::bindings::{BPF_ANY, BPF_NOEXIST, bpf_spin_lock};
use aya_ebpf::btf_maps::Array;
use aya_ebpf::helpers::generated;
use aya_ebpf::maps::{HashMap, LruHashMap};
use holdline_router::table::{FlowKey, Shelf, Store};

const STRIPES: usize = 1024;

/// One lock, alone on its cache line.
#[repr(C)]
pub struct Stripe {
    lock: bpf_spin_lock,
    padding: [u32; 15],
}

/// The locks of a table. They stand apart from the entries because an LRU map cannot hold one.
pub type Locks = Array<Stripe, STRIPES>;

/// An entry that a map has given to this run of the program.
pub struct Handle<V>(*mut V);

impl<V> Clone for Handle<V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Handle<V> {}

impl<V> Handle<V> {
    /// The low half of its address, mixed so that neighbours get different locks.
    #[inline(always)]
    fn place(self) -> u32 {
        let address: u32;
        // SAFETY: a move. The verifier takes half a pointer for a number, which it allows to root.
        unsafe {
            asm!("{0} = {1}", out(wreg) address, in(wreg) self.0.addr() as u32, options(nomem, nostack))
        };
        address.wrapping_mul(0x9e37_79b1).rotate_left(STRIPES.ilog2())
    }

    #[inline(always)]
    fn locked(self, locks: &Locks, place: u32, step: impl FnOnce(&mut V)) {
        let Some(stripe) = locks.get_ptr_mut(place % STRIPES as u32) else { return };
        // SAFETY: until this program ends, the kernel reuses the entry's memory only for another entry of this type.
        // The router gives the entry's place, so every step on that memory holds this lock. Only the kernel's copying
        // of a new entry does not. Any mixture of two entries is a valid one, and `holdline_router::table` says why
        // neither key acts on it.
        unsafe {
            generated::bpf_spin_lock(&raw mut (*stripe).lock);
            step(&mut *self.0);
            generated::bpf_spin_unlock(&raw mut (*stripe).lock);
        }
    }
}

#[inline(always)]
fn update_flags(replace: bool) -> u64 {
    u64::from(if replace { BPF_ANY } else { BPF_NOEXIST })
}

/// The maps of one table.
pub struct Shelves<V: 'static> {
    /// See [`Shelf::Live`].
    pub live: &'static HashMap<FlowKey, V>,
    /// See [`Shelf::Recent`].
    pub recent: &'static LruHashMap<FlowKey, V>,
    /// Guards both.
    pub locks: &'static Locks,
}

impl<V> Store<V> for Shelves<V> {
    type Handle = Handle<V>;

    #[inline(always)]
    fn find(&self, shelf: Shelf, key: &FlowKey) -> Option<Handle<V>> {
        match shelf {
            Shelf::Live => self.live.get_ptr_mut(key).map(Handle),
            Shelf::Recent => self.recent.get_ptr_mut(key).map(Handle),
        }
    }

    #[inline(always)]
    fn place(&self, handle: Handle<V>) -> u32 {
        handle.place()
    }

    #[inline(always)]
    fn locked(&self, handle: Handle<V>, stripe: u32, step: impl FnOnce(&mut V)) {
        handle.locked(self.locks, stripe, step);
    }

    #[inline(always)]
    fn insert(&self, shelf: Shelf, key: &FlowKey, value: &V, replace: bool) -> bool {
        match shelf {
            Shelf::Live => self.live.insert(key, value, update_flags(replace)).is_ok(),
            Shelf::Recent => self.recent.insert(key, value, update_flags(replace)).is_ok(),
        }
    }

    #[inline(always)]
    fn remove(&self, shelf: Shelf, key: &FlowKey) {
        // It fails only if another CPU has removed the key first.
        let _ = match shelf {
            Shelf::Live => self.live.remove(key),
            Shelf::Recent => self.recent.remove(key),
        };
    }
}

/// A table that has only a live shelf.
pub struct Single<V: 'static> {
    /// The entries.
    pub live: &'static HashMap<FlowKey, V>,
    /// Guards them.
    pub locks: &'static Locks,
}

impl<V> Store<V> for Single<V> {
    type Handle = Handle<V>;

    #[inline(always)]
    fn find(&self, shelf: Shelf, key: &FlowKey) -> Option<Handle<V>> {
        if shelf == Shelf::Live { self.live.get_ptr_mut(key).map(Handle) } else { None }
    }

    #[inline(always)]
    fn place(&self, handle: Handle<V>) -> u32 {
        handle.place()
    }

    #[inline(always)]
    fn locked(&self, handle: Handle<V>, stripe: u32, step: impl FnOnce(&mut V)) {
        handle.locked(self.locks, stripe, step);
    }

    #[inline(always)]
    fn insert(&self, shelf: Shelf, key: &FlowKey, value: &V, replace: bool) -> bool {
        shelf == Shelf::Live && self.live.insert(key, value, update_flags(replace)).is_ok()
    }

    #[inline(always)]
    fn remove(&self, _: Shelf, key: &FlowKey) {
        // It fails only if there is no such key.
        let _ = self.live.remove(key);
    }
}

/// Implements the router's `Store` for a type that holds nothing, through a store on static maps. The verifier must
/// see each map as a constant.
#[macro_export]
macro_rules! store_on_maps {
    ($host:ty, $value:ty, $maps:expr) => {
        const _: () = {
            use holdline_router::table::{FlowKey, Shelf, Store};

            impl Store<$value> for $host {
                type Handle = $crate::Handle<$value>;

                #[inline(always)]
                fn find(&self, shelf: Shelf, key: &FlowKey) -> Option<Self::Handle> {
                    $maps.find(shelf, key)
                }

                #[inline(always)]
                fn place(&self, handle: Self::Handle) -> u32 {
                    $maps.place(handle)
                }

                #[inline(always)]
                fn locked(&self, handle: Self::Handle, stripe: u32, step: impl FnOnce(&mut $value)) {
                    $maps.locked(handle, stripe, step);
                }

                #[inline(always)]
                fn insert(&self, shelf: Shelf, key: &FlowKey, value: &$value, replace: bool) -> bool {
                    $maps.insert(shelf, key, value, replace)
                }

                #[inline(always)]
                fn remove(&self, shelf: Shelf, key: &FlowKey) {
                    $maps.remove(shelf, key);
                }
            }
        };
    };
}
