//! The keys in memory, for the embedded store and the simulation.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::{Change, Entry, Revision, WATCH_QUEUE};

#[derive(Default)]
pub struct Memory {
    keys: BTreeMap<String, (Revision, Arc<[u8]>)>,
    watchers: Vec<(String, mpsc::Sender<Entry>)>,
}

fn entry((key, (revision, value)): (&String, &(Revision, Arc<[u8]>))) -> Entry {
    Entry { key: key.clone(), revision: *revision, value: value.clone() }
}

impl Change {
    pub(crate) fn holds(&self, current: Revision) -> bool {
        self.expect.is_none_or(|expected| expected == current)
    }

    pub(crate) fn at(self, revision: Revision) -> Entry {
        Entry { key: self.key, revision, value: self.value }
    }
}

impl Memory {
    pub fn get(&self, key: &str) -> Option<Entry> {
        self.keys.get_key_value(key).map(entry)
    }

    pub fn revision(&self, key: &str) -> Revision {
        self.keys.get(key).map_or(0, |(revision, _)| *revision)
    }

    pub fn list(&self, from: &str, until: &str, limit: usize) -> Vec<Entry> {
        let onwards = self.keys.range::<str, _>((Bound::Included(from), Bound::Unbounded));
        onwards.take_while(|(key, _)| key.as_str() < until).take(limit).map(entry).collect()
    }

    pub fn apply(&mut self, entry: Entry) {
        self.watchers.retain(|(prefix, watcher)| {
            !entry.key.starts_with(prefix.as_str()) || watcher.try_send(entry.clone()).is_ok()
        });
        if entry.value.is_empty() {
            self.keys.remove(&entry.key);
        } else {
            self.keys.insert(entry.key, (entry.revision, entry.value));
        }
    }

    pub fn watch(&mut self, prefix: &str) -> mpsc::Receiver<Entry> {
        let (watcher, changes) = mpsc::channel(WATCH_QUEUE);
        self.watchers.push((prefix.to_owned(), watcher));
        changes
    }
}
