//! The slots that have work left, so that idle ones cost nothing.

use super::slot::Slot;
use crate::directory::Key;

/// A slot knows its place here, so it leaves without a search. The gap lasts until the next flush.
#[derive(Default)]
pub struct Busy(Vec<Option<Key>>);

impl Busy {
    pub fn add<C>(&mut self, slot: &mut Slot<C>) {
        slot.busy_at.get_or_insert_with(|| {
            self.0.push(Some(slot.key));
            self.0.len() - 1
        });
    }

    pub fn remove<C>(&mut self, slot: &mut Slot<C>) {
        if let Some(at) = slot.busy_at.take() {
            self.0[at] = None;
        }
    }

    /// The caller must clear the place of each slot.
    pub fn take(&mut self) -> Vec<Key> {
        self.0.drain(..).flatten().collect()
    }

    pub fn needs_flush(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn count(&self) -> usize {
        self.0.iter().flatten().count()
    }
}
