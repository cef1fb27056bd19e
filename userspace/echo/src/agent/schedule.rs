//! Deadlines that can be moved and cancelled.

use std::collections::{BTreeMap, BTreeSet};

use holdline_sctp::Time;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Schedule<Key: Ord> {
    times: BTreeMap<Key, Time>,
    order: BTreeSet<(Time, Key)>,
}

impl<Key: Ord> Default for Schedule<Key> {
    fn default() -> Self {
        Self { times: BTreeMap::new(), order: BTreeSet::new() }
    }
}

impl<Key: Copy + Ord> Schedule<Key> {
    pub fn set(&mut self, key: Key, time: Time) {
        if let Some(old) = self.times.insert(key, time) {
            self.order.remove(&(old, key));
        }
        self.order.insert((time, key));
    }

    pub fn cancel(&mut self, key: Key) {
        if let Some(old) = self.times.remove(&key) {
            self.order.remove(&(old, key));
        }
    }

    pub fn next(&self) -> Option<Time> {
        self.order.first().map(|&(time, _)| time)
    }

    pub fn pop(&mut self, now: Time) -> Option<Key> {
        let &(_, key) = self.order.first().filter(|&&(time, _)| time <= now)?;
        self.cancel(key);
        Some(key)
    }
}
