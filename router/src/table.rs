//! The connection table, on two shelves.
//!
//! Anyone can make an entry on the [`Shelf::Recent`] with one forged packet, so that shelf recycles its
//! oldest entries. Only a connection that has proved itself moves to the [`Shelf::Live`], where nothing
//! displaces it, and it moves back when it closes.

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
    /// A cheap digest. It picks the entry's lock, and shows when an entry has been recycled.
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

/// The storage behind the table: maps in the kernel, anything at all in a test.
pub trait Store<V> {
    /// Refers to one stored value.
    type Handle: Copy;
    /// Looks a key up on one shelf.
    fn find(&self, shelf: Shelf, key: &FlowKey) -> Option<Self::Handle>;
    /// Runs `step` on a value, alone among the callers that give the same `stripe`.
    fn locked(&self, handle: Self::Handle, stripe: u32, step: impl FnOnce(&mut V));
    /// Stores a copy of `value`, and says whether it did. An existing value stays unless `replace` is set.
    fn insert(&self, shelf: Shelf, key: &FlowKey, value: &V, replace: bool) -> bool;
    /// Removes a key from one shelf.
    fn remove(&self, shelf: Shelf, key: &FlowKey);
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
pub(crate) fn visit<V: Entry + Copy, S: Store<V>>(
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
        store.insert(Shelf::Recent, key, spare, false);
        let Some(handle) = store.find(Shelf::Recent, key) else { return Visit::Contended };
        (Shelf::Recent, handle)
    } else {
        return Visit::Missing;
    };

    let mut belongs = None;
    store.locked(
        handle,
        owner,
        #[inline(always)]
        |entry| {
            if entry.owner() == owner {
                step(entry);
                belongs = Some(entry.shelf());
                if entry.shelf() != shelf {
                    copy(spare, entry);
                }
            }
        },
    );
    match belongs {
        None => return Visit::Contended,
        Some(wanted) if wanted == shelf => {}
        Some(Shelf::Recent) => {
            store.insert(Shelf::Recent, key, spare, true);
            store.remove(Shelf::Live, key);
        }
        Some(Shelf::Live) => {
            if !store.insert(Shelf::Live, key, spare, false) && store.find(Shelf::Live, key).is_none() {
                return Visit::Overflowed;
            }
            store.remove(Shelf::Recent, key);
        }
    }
    Visit::Done
}

#[inline(never)]
fn copy<V: Copy>(to: &mut V, from: &V) {
    *to = *from;
}
