//! The slots that have work left, so that idle ones cost nothing.

use super::slot::Slot;
use crate::directory::Key;

/// Once the list is this long, slots stay in it until the next flush, so that it gets no more gaps.
const MAX_GAPS: usize = 1 << 16;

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
        if let Some(at) = slot.busy_at.take_if(|_| self.0.len() <= MAX_GAPS) {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;
    use crate::directory::Seat;
    use crate::replica::world::World;

    #[test]
    fn a_slot_that_comes_and_goes_between_flushes_takes_bounded_room() {
        let me = Seat { address: ([192, 0, 2, 1], 1).into(), id: 1 };
        let mut slot = Slot::<()>::new(7, &World::new(me, Config::new("any", me.address)));
        let mut busy = Busy::default();
        for round in 0..2 * MAX_GAPS {
            busy.add(&mut slot);
            busy.remove(&mut slot);
            assert_eq!(slot.busy_at.is_none(), round < MAX_GAPS);
        }
        assert_eq!((busy.0.len(), busy.take()), (MAX_GAPS + 1, vec![7]));
    }
}
