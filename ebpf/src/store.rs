//! The connection table, on maps.

use aya_ebpf::bindings::{BPF_ANY, BPF_NOEXIST, bpf_spin_lock};
use aya_ebpf::btf_maps::Array;
use aya_ebpf::helpers::generated;
use aya_ebpf::maps::{HashMap, LruHashMap};
use holdline_router::table::{FlowKey, Shelf};

const STRIPES: usize = 1024;

/// One lock, alone on its cache line.
#[repr(C)]
pub struct Stripe {
    lock: bpf_spin_lock,
    padding: [u32; 15],
}

/// The locks of a table. They stand apart from the entries because an LRU map cannot hold one.
pub type Locks = Array<Stripe, STRIPES>;

/// The maps of one table.
pub struct Shelves<V: 'static> {
    /// See [`Shelf::Live`].
    pub live: &'static HashMap<FlowKey, V>,
    /// See [`Shelf::Recent`].
    pub recent: &'static LruHashMap<FlowKey, V>,
    /// Guards both.
    pub locks: &'static Locks,
}

impl<V> Shelves<V> {
    /// See [`Store::find`](holdline_router::table::Store::find).
    #[inline(always)]
    pub fn find(&self, shelf: Shelf, key: &FlowKey) -> Option<*mut V> {
        match shelf {
            Shelf::Live => self.live.get_ptr_mut(key),
            Shelf::Recent => self.recent.get_ptr_mut(key),
        }
    }

    /// See [`Store::locked`](holdline_router::table::Store::locked).
    ///
    /// # Safety
    ///
    /// `entry` comes from [`Shelves::find`] in this run of the program, and `stripe` depends only on its key.
    #[inline(always)]
    pub unsafe fn locked(&self, entry: *mut V, stripe: u32, step: impl FnOnce(&mut V)) {
        let Some(stripe) = self.locks.get_ptr_mut(stripe % STRIPES as u32) else { return };
        // SAFETY: the maps are preallocated, so `entry` stays valid memory even if its key is removed, and
        // every program that changes an entry holds the same lock.
        unsafe {
            generated::bpf_spin_lock(&raw mut (*stripe).lock);
            step(&mut *entry);
            generated::bpf_spin_unlock(&raw mut (*stripe).lock);
        }
    }

    /// See [`Store::insert`](holdline_router::table::Store::insert).
    #[inline(always)]
    pub fn insert(&self, shelf: Shelf, key: &FlowKey, value: &V, replace: bool) -> bool {
        let flags = u64::from(if replace { BPF_ANY } else { BPF_NOEXIST });
        match shelf {
            Shelf::Live => self.live.insert(key, value, flags).is_ok(),
            Shelf::Recent => self.recent.insert(key, value, flags).is_ok(),
        }
    }

    /// See [`Store::remove`](holdline_router::table::Store::remove).
    #[inline(always)]
    pub fn remove(&self, shelf: Shelf, key: &FlowKey) {
        // It fails only if another CPU has removed the key first.
        let _ = match shelf {
            Shelf::Live => self.live.remove(key),
            Shelf::Recent => self.recent.remove(key),
        };
    }
}

/// Implements the router's `Store` for a program's host type, on its maps `LIVE`, `RECENT` and `LOCKS`.
#[macro_export]
macro_rules! store_on_maps {
    ($host:ty, $value:ty) => {
        const _: () = {
            use holdline_router::table::{FlowKey, Shelf, Store};

            #[inline(always)]
            fn shelves() -> $crate::Shelves<$value> {
                $crate::Shelves { live: &LIVE, recent: &RECENT, locks: &LOCKS }
            }

            impl Store<$value> for $host {
                type Handle = *mut $value;

                #[inline(always)]
                fn find(&self, shelf: Shelf, key: &FlowKey) -> Option<Self::Handle> {
                    shelves().find(shelf, key)
                }

                #[inline(always)]
                fn locked(&self, entry: Self::Handle, stripe: u32, step: impl FnOnce(&mut $value)) {
                    // SAFETY: the router passes a handle that it has just found, and its key's fingerprint.
                    unsafe { shelves().locked(entry, stripe, step) }
                }

                #[inline(always)]
                fn insert(&self, shelf: Shelf, key: &FlowKey, value: &$value, replace: bool) -> bool {
                    shelves().insert(shelf, key, value, replace)
                }

                #[inline(always)]
                fn remove(&self, shelf: Shelf, key: &FlowKey) {
                    shelves().remove(shelf, key);
                }
            }
        };
    };
}
