//! The handle that applications use.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::Mutex;

use crate::{Condition, Entry, Error, MAX_KEY_BYTES, MAX_VALUE_BYTES, Space, Version};

/// A cloneable handle on one [`Space`] of the store.
///
/// # Home regions
///
/// The configured prefix rules are matched against the part of a key between its first `{` and
/// the next `}`, or against the whole key if it has no such part. So `profile:{001010000000001}`
/// and `sqn:{001010000000001}` both live in the region whose rule has the prefix `00101`.
#[derive(Clone)]
pub struct Store {
    space: Space,
    state: Arc<Mutex<(u64, BTreeMap<(Space, Bytes), Entry>)>>,
}

/// One step of a [`Store::scan`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    /// Keys in ascending byte order. There may be none although `next` is set.
    pub keys: Vec<Bytes>,
    /// What to pass as `after` for the next page; `None` at the end.
    pub next: Option<Bytes>,
}

impl Store {
    /// A store of one peer that keeps nothing on disk, on [`Space::Public`]. Needs a Tokio runtime.
    pub fn in_memory() -> Self {
        Self { space: Space::Public, state: Arc::default() }
    }

    /// A handle on another space of the same store.
    pub fn space(&self, space: Space) -> Self {
        Self { space, ..self.clone() }
    }

    /// The key's value.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        Ok(self.get_entry(key).await?.map(|entry| entry.value))
    }

    /// The key's value with its version, for a later [`Condition::Unchanged`].
    pub async fn get_entry(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>, Error> {
        let key = self.key(key.as_ref())?;
        Ok(self.state.lock().await.1.get(&key).cloned())
    }

    /// Writes the value if the condition holds, and says whether it did.
    pub async fn put(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
        condition: Condition,
    ) -> Result<bool, Error> {
        let (key, value) = (self.key(key.as_ref())?, value.into());
        if value.len() > MAX_VALUE_BYTES {
            return Err(Error::ValueTooLong(value.len()));
        }
        let (clock, entries) = &mut *self.state.lock().await;
        let current = entries.get(&key).map(|entry| entry.version);
        let holds = match condition {
            Condition::Always => true,
            Condition::Absent => current.is_none(),
            Condition::Present => current.is_some(),
            Condition::Unchanged(version) => current == Some(version),
        };
        if holds {
            *clock += 1;
            entries.insert(key, Entry { value, version: Version { micros: *clock, writer: 0 } });
        }
        Ok(holds)
    }

    /// Deletes the key, and says whether it had a value.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        let key = self.key(key.as_ref())?;
        Ok(self.state.lock().await.1.remove(&key).is_some())
    }

    /// Up to `limit` (at most 1,000) keys that start with `prefix` and sort after `after`.
    pub async fn scan(
        &self,
        prefix: impl AsRef<[u8]>,
        after: Option<Bytes>,
        limit: usize,
    ) -> Result<Page, Error> {
        let (start, limit) = (self.key(prefix.as_ref())?, limit.clamp(1, 1000));
        let state = self.state.lock().await;
        let keys: Vec<Bytes> = (state.1.range(&start..).map(|(key, _)| key))
            .take_while(|(space, key)| *space == start.0 && key.starts_with(&start.1))
            .map(|(_, key)| key.clone())
            .filter(|key| after.as_ref().is_none_or(|after| key > after))
            .take(limit)
            .collect();
        Ok(Page { next: keys.get(limit - 1).cloned(), keys })
    }

    fn key(&self, key: &[u8]) -> Result<(Space, Bytes), Error> {
        if key.len() > MAX_KEY_BYTES {
            return Err(Error::KeyTooLong(key.len()));
        }
        Ok((self.space, Bytes::copy_from_slice(key)))
    }
}
