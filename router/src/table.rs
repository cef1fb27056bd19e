//! The connection table, on two shelves.
//!
//! Anyone can make an entry on the [`Shelf::Recent`] with one forged packet, so that shelf recycles its
//! oldest entries. Only a connection that has proved itself moves to the [`Shelf::Live`], where nothing
//! displaces it, and it moves back when it closes.
//!
//! The kernel gives a removed entry's memory to another key at once, even while a step still works on it. Three rules
//! make that harmless:
//!
//! - The lock belongs to the memory and not to the key, so steps for the old key and the new one take turns.
//! - A new entry is marked as unclaimed, and written again under that lock. That undoes the old step's writes.
//! - A step counts only if its key still leads to the same memory afterwards. The kernel unlinks before it overwrites.

use crate::wire::Endpoint;

/// Names a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C, align(8))]
pub struct FlowKey {
    /// The address that the client connected to.
    pub service: Endpoint,
    /// The client.
    pub client: Endpoint,
}

impl FlowKey {
    /// A cheap digest. It shows when an entry has been recycled.
    fn fingerprint(&self) -> u32 {
        let (client, service) = (&self.client, &self.service);
        let host = client.words[0] ^ client.words[1] ^ client.words[2] ^ client.words[3];
        let ports = u32::from(client.port) << 16 | u32::from(service.port);
        let mixed = (host.wrapping_mul(0x9e37_79b1) ^ ports ^ service.words[3]).wrapping_mul(0x85eb_ca6b);
        mixed ^ mixed >> 16
    }
}

/// One half of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shelf {
    /// Established connections. An insertion fails when it is full.
    Live,
    /// Handshakes, connections being learned and closed ones. An insertion displaces the least recently used.
    Recent,
}

/// What the table holds.
pub trait Entry {
    /// Makes this a blank entry that belongs to the key with this fingerprint.
    fn clear(&mut self, owner: u32);
    /// The fingerprint given to [`Entry::clear`].
    fn owner(&self) -> u32;
    /// Where the entry belongs now.
    fn shelf(&self) -> Shelf;
}

/// What the table itself needs of an entry.
pub(crate) trait Owned: Entry + Copy {
    /// Where a blank entry belongs.
    const FIRST_SHELF: Shelf = Shelf::Recent;

    fn set_owner(&mut self, owner: u32);
}

/// The storage behind the table: maps in the kernel, anything at all in a test.
pub trait Store<V> {
    /// Refers to one stored value.
    type Handle: Copy;
    /// Looks a key up on one shelf.
    fn find(&self, shelf: Shelf, key: &FlowKey) -> Option<Self::Handle>;
    /// Names the memory behind a handle. A store that never reuses memory under a running step needs no names.
    fn place(&self, handle: Self::Handle) -> u32 {
        let _ = handle;
        0
    }
    /// Runs `step` on a value, alone among the callers that give the same `stripe`.
    fn locked(&self, handle: Self::Handle, stripe: u32, step: impl FnOnce(&mut V));
    /// Stores a copy of `value`, and says whether it did. An existing value stays unless `replace` is set.
    fn insert(&self, shelf: Shelf, key: &FlowKey, value: &V, replace: bool) -> bool;
    /// Removes a key from one shelf.
    fn remove(&self, shelf: Shelf, key: &FlowKey);
}

impl<V, S: Store<V>> Store<V> for &S {
    type Handle = S::Handle;

    fn find(&self, shelf: Shelf, key: &FlowKey) -> Option<Self::Handle> {
        S::find(self, shelf, key)
    }

    fn place(&self, handle: Self::Handle) -> u32 {
        S::place(self, handle)
    }

    fn locked(&self, handle: Self::Handle, stripe: u32, step: impl FnOnce(&mut V)) {
        S::locked(self, handle, stripe, step);
    }

    fn insert(&self, shelf: Shelf, key: &FlowKey, value: &V, replace: bool) -> bool {
        S::insert(self, shelf, key, value, replace)
    }

    fn remove(&self, shelf: Shelf, key: &FlowKey) {
        S::remove(self, shelf, key);
    }
}

/// How a [`visit`] went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Visit {
    Done,
    /// The step ran, and the entry should have moved to the live shelf, which is full.
    Overflowed,
    Missing,
    Contended,
}

/// Runs `step` on the entry for `key`, then moves the entry to the shelf where it now belongs.
///
/// A packet on another CPU may update the old copy during a move. Losing that update is no worse than
/// losing the packet.
#[inline(always)]
pub(crate) fn visit<V: Owned, S: Store<V>>(
    store: &S,
    key: &FlowKey,
    spare: &mut V,
    create: bool,
    step: impl FnOnce(&mut V),
) -> Visit {
    let owner = key.fingerprint();
    let (shelf, handle) = if let Some(handle) = store.find(Shelf::Live, key) {
        (Shelf::Live, handle)
    } else if let Some(handle) = store.find(Shelf::Recent, key) {
        (Shelf::Recent, handle)
    } else if let Some(handle) = store.find(Shelf::Live, key) {
        // It moved between the first two look-ups.
        (Shelf::Live, handle)
    } else if create {
        spare.clear(owner);
        insert_and_claim(store, V::FIRST_SHELF, key, spare, false);
        let Some(handle) = store.find(V::FIRST_SHELF, key) else { return Visit::Contended };
        (V::FIRST_SHELF, handle)
    } else {
        return Visit::Missing;
    };

    let place = store.place(handle);
    let mut found = Found::Foreign;
    store.locked(
        handle,
        place,
        #[inline(always)]
        |entry| {
            if entry.owner() == owner {
                step(entry);
                found = Found::Stays;
                if entry.shelf() != shelf {
                    copy(spare, entry);
                    found = Found::Moves;
                }
            } else if entry.owner() == !owner {
                found = Found::Unclaimed;
            }
        },
    );
    if store.find(shelf, key).is_none_or(|again| store.place(again) != place) {
        return Visit::Contended;
    }
    match found {
        Found::Stays => Visit::Done,
        Found::Moves => move_entry(store, shelf, key, spare),
        Found::Unclaimed => Visit::Contended,
        Found::Foreign => {
            // The last owner of this memory wrote over the mark, so nobody can claim it.
            store.remove(shelf, key);
            Visit::Contended
        }
    }
}

/// What was behind a handle.
#[derive(Clone, Copy)]
enum Found {
    Stays,
    Moves,
    Unclaimed,
    Foreign,
}

/// Copies an established connection's entry, and says whether there was one.
#[inline(never)]
pub(crate) fn read_live<V: Owned, S: Store<V>>(store: &S, key: &FlowKey, into: &mut V) -> bool {
    let Some(handle) = store.find(Shelf::Live, key) else { return false };
    let place = store.place(handle);
    store.locked(handle, place, |entry| copy(into, entry));
    into.owner() == key.fingerprint()
        && store.find(Shelf::Live, key).is_some_and(|again| store.place(again) == place)
}

#[inline(never)]
fn move_entry<V: Owned, S: Store<V>>(store: &S, from: Shelf, key: &FlowKey, value: &mut V) -> Visit {
    let to = if from == Shelf::Live { Shelf::Recent } else { Shelf::Live };
    match insert_and_claim(store, to, key, value, to == Shelf::Recent) {
        Visit::Missing if to == Shelf::Live => return Visit::Overflowed,
        // The next packet moves it.
        Visit::Contended => {}
        _ => store.remove(from, key),
    }
    Visit::Done
}

/// Stores `value` marked as unclaimed, and then once more under the lock of the memory that it got.
#[inline(never)]
fn insert_and_claim<V: Owned, S: Store<V>>(
    store: &S,
    shelf: Shelf,
    key: &FlowKey,
    value: &mut V,
    replace: bool,
) -> Visit {
    let owner = key.fingerprint();
    value.set_owner(!owner);
    store.insert(shelf, key, value, replace);
    value.set_owner(owner);
    let Some(handle) = store.find(shelf, key) else { return Visit::Missing };
    let mut is_claimed = false;
    store.locked(handle, store.place(handle), |entry| {
        if entry.owner() == !owner {
            copy(entry, value);
        }
        is_claimed = entry.owner() == owner;
    });
    if is_claimed { Visit::Done } else { Visit::Contended }
}

#[inline(never)]
fn copy<V: Copy>(to: &mut V, from: &V) {
    *to = *from;
}

#[cfg(test)]
mod tests;
