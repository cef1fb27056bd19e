//! The stamps of recently written keys, which spare most writes a search of the index.

use std::collections::HashMap;

use fastbloom::BloomFilter;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::record::{Key, Stamp};

/// What an entry is counted as, besides its key.
const OVERHEAD_BYTES: usize = 160;
/// 4 MiB, which takes one new key in 50 for a known one at four million keys. More keys only cost more searches.
const FILTER_BITS: usize = 32 << 20;
const FILTER_HASHES: u32 = 4;

/// It must be told of every change. It starts afresh when it is full.
pub(super) struct RecentStamps {
    stamps: HashMap<Key, Stamp>,
    bytes: usize,
    limit_bytes: usize,
    /// The keys that have been forgotten. One that is in neither place has no record.
    forgotten: Option<BloomFilter>,
}

fn hash(key: &Key) -> u64 {
    xxh3_64_with_seed(&key.name, key.space as u64)
}

impl RecentStamps {
    /// For an empty store.
    pub fn new(limit_bytes: usize) -> Self {
        Self { stamps: HashMap::new(), bytes: 0, limit_bytes, forgotten: None }
    }

    /// `None` if only the index can tell.
    pub fn get(&self, key: &Key) -> Option<Stamp> {
        let may_be_stored = || self.forgotten.as_ref().is_some_and(|filter| filter.contains_hash(hash(key)));
        self.stamps.get(key).copied().or_else(|| (!may_be_stored()).then(Stamp::default))
    }

    pub fn set(&mut self, key: Key, stamp: Stamp) {
        let bytes = OVERHEAD_BYTES + key.name.len();
        if self.stamps.insert(key, stamp).is_none() {
            self.bytes += bytes;
        }
        if self.bytes > self.limit_bytes {
            let filter = self
                .forgotten
                .get_or_insert_with(|| BloomFilter::with_num_bits(FILTER_BITS).hashes(FILTER_HASHES));
            self.stamps.drain().for_each(|(key, _)| _ = filter.insert_hash(hash(&key)));
            self.bytes = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{Space, Version};

    #[test]
    fn only_a_forgotten_key_needs_the_index() {
        let key = |number: u32| Key { space: Space::Public, name: number.to_string().into() };
        let mut recent = RecentStamps::new(100 * OVERHEAD_BYTES);
        (0..10_000)
            .for_each(|number| recent.set(key(number), Stamp { version: Version::new(1, 0), live: true }));
        assert!((0..9000).all(|number| recent.get(&key(number)).is_none()));
        assert!((10_000..20_000).all(|number| recent.get(&key(number)) == Some(Stamp::default())));
    }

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
