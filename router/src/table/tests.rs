//! A store with one cell on each shelf, which the kernel's recycling is played against.

use core::cell::Cell;

use super::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Tally {
    owner: u32,
    steps: u32,
}

impl Entry for Tally {
    fn clear(&mut self, owner: u32) {
        *self = Self { owner, steps: 0 };
    }

    fn owner(&self) -> u32 {
        self.owner
    }

    fn shelf(&self) -> Shelf {
        Shelf::Recent
    }
}

impl Owned for Tally {
    fn set_owner(&mut self, owner: u32) {
        self.owner = owner;
    }
}

/// What another CPU does at the worst moment.
#[derive(Clone, Copy, Default)]
enum Mischief {
    #[default]
    None,
    /// Gives the cell to this key while a step runs.
    Recycle(FlowKey),
    /// Finishes a step of the cell's last owner just after an insertion.
    LateWrite(fn(&mut Tally)),
}

#[derive(Default)]
struct OneCell {
    key: Cell<Option<FlowKey>>,
    value: Cell<Tally>,
    mischief: Cell<Mischief>,
}

impl Store<Tally> for OneCell {
    type Handle = ();

    fn find(&self, shelf: Shelf, key: &FlowKey) -> Option<()> {
        (shelf == Shelf::Recent && self.key.get() == Some(*key)).then_some(())
    }

    fn locked(&self, (): (), _: u32, step: impl FnOnce(&mut Tally)) {
        let mut value = self.value.get();
        step(&mut value);
        self.value.set(value);
        if let Mischief::Recycle(key) = self.mischief.take() {
            self.key.set(Some(key));
        }
    }

    fn insert(&self, _: Shelf, key: &FlowKey, value: &Tally, _: bool) -> bool {
        let mut value = *value;
        if let Mischief::LateWrite(write) = self.mischief.take() {
            write(&mut value);
        }
        self.key.set(Some(*key));
        self.value.set(value);
        true
    }

    fn remove(&self, _: Shelf, _: &FlowKey) {
        self.key.set(None);
    }
}

fn key(port: u16) -> FlowKey {
    FlowKey { client: Endpoint { port, ..Endpoint::default() }, ..FlowKey::default() }
}

fn count(store: &OneCell, port: u16) -> Visit {
    visit(store, &key(port), &mut Tally::default(), true, |tally| tally.steps += 1)
}

#[test]
fn a_step_on_memory_that_was_recycled_meanwhile_does_not_count() {
    let store = OneCell::default();
    assert_eq!(count(&store, 1), Visit::Done);
    store.mischief.set(Mischief::Recycle(key(2)));
    assert_eq!(count(&store, 1), Visit::Contended);
}

#[test]
fn a_new_entry_keeps_nothing_that_the_last_owner_wrote_late() {
    let store = OneCell::default();
    store.mischief.set(Mischief::LateWrite(|tally| tally.steps = 99));
    assert_eq!(count(&store, 2), Visit::Done);
    assert_eq!(store.value.get(), Tally { owner: key(2).fingerprint(), steps: 1 });
}

#[test]
fn an_entry_whose_mark_was_overwritten_is_never_used_and_is_made_anew() {
    let store = OneCell::default();
    store
        .mischief
        .set(Mischief::LateWrite(|tally| *tally = Tally { owner: key(1).fingerprint(), steps: 99 }));
    assert_eq!(count(&store, 2), Visit::Contended);
    assert_eq!(count(&store, 2), Visit::Done);
    assert_eq!(store.value.get().steps, 1);
}
