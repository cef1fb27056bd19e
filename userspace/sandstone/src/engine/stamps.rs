//! The stamps of recently written keys, which spare most writes a search of the index.

use std::collections::HashMap;

use crate::record::{Key, Stamp};

/// What an entry is counted as, besides its key.
const OVERHEAD_BYTES: usize = 160;

/// It must be told of every change. It starts afresh when it is full.
pub(super) struct RecentStamps {
    stamps: HashMap<Key, Stamp>,
    bytes: usize,
    limit_bytes: usize,
    /// Nothing has been forgotten, so a key that is not here has no record.
    complete: bool,
}

impl RecentStamps {
    /// For an empty store.
    pub fn new(limit_bytes: usize) -> Self {
        Self { stamps: HashMap::new(), bytes: 0, limit_bytes, complete: true }
    }

    /// `None` if only the index can tell.
    pub fn get(&self, key: &Key) -> Option<Stamp> {
        self.stamps.get(key).copied().or(self.complete.then(Stamp::default))
    }

    pub fn set(&mut self, key: Key, stamp: Stamp) {
        let bytes = OVERHEAD_BYTES + key.name.len();
        if self.stamps.insert(key, stamp).is_none() {
            self.bytes += bytes;
        }
        if self.bytes > self.limit_bytes {
            self.stamps.clear();
            (self.bytes, self.complete) = (0, false);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{Space, Version};

    proptest! {
        #[test]
        fn an_answer_is_never_out_of_date(keys in prop::collection::vec(0..8u8, 1..40)) {
            let key = |number| Key { space: Space::Public, name: vec![number].into() };
            let (mut recent, mut truth) = (RecentStamps::new(5 * OVERHEAD_BYTES), [Stamp::default(); 8]);
            for (micros, written) in (1..).zip(keys) {
                truth[usize::from(written)] = Stamp { version: Version::new(micros, 0), live: true };
                recent.set(key(written), truth[usize::from(written)]);
                prop_assert!(recent.stamps.len() < 5);
                for (number, stamp) in (0..).zip(truth) {
                    prop_assert_eq!(recent.get(&key(number)).unwrap_or(stamp), stamp);
                }
            }
        }
    }
}
