//! Typed records in the store's private space. Each is a version byte and then JSON.

use std::hash::{BuildHasher, RandomState};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use holdline_sandstone::{Condition, Space, Store};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::mailbox::Cancellation;
use crate::sqn::Counter;
use crate::subscriber::{Alias, Mme, Registration, Subscriber};

const FORMAT_VERSION: u8 = 1;
const MAX_ATTEMPTS: u64 = 40;
const LOCKS: usize = 4096;
const PROFILE_PREFIX: &str = "profile:{";

/// Why a record could not be read or written. None quotes a record, which may hold keys.
#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    #[error(transparent)]
    Store(#[from] holdline_sandstone::Error),
    #[error("the record {0} is damaged, or was written by a newer Holdline")]
    Unreadable(String),
    #[error("the record {0} is being changed by others; try again")]
    Contended(String),
}

/// The key of a record of type `T`. The IMSI is in braces, so the store's prefix rules see it.
pub struct Key<T>(String, PhantomData<fn() -> T>);

/// An index entry. It counts only while that subscriber's profile has the alias.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub imsi: String,
    /// When it was made, since 1970.
    pub at_seconds: u64,
}

pub fn profile(imsi: &str) -> Key<Subscriber> {
    Key(format!("{PROFILE_PREFIX}{imsi}}}"), PhantomData)
}

pub fn sqn(imsi: &str) -> Key<Counter> {
    Key(format!("sqn:{{{imsi}}}"), PhantomData)
}

pub fn mme(imsi: &str) -> Key<Option<Mme>> {
    Key(format!("mme:{{{imsi}}}"), PhantomData)
}

pub fn registration(imsi: &str) -> Key<Registration> {
    Key(format!("ims:{{{imsi}}}"), PhantomData)
}

pub fn index(alias: &Alias) -> Key<Claim> {
    Key(format!("{}:{}", alias.field.heading(), alias.value), PhantomData)
}

pub fn mailbox(peer: &str) -> Key<Vec<Cancellation>> {
    Key(format!("cancel:{peer}"), PhantomData)
}

/// The time since 1970.
pub fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

#[derive(Clone)]
pub struct Records {
    store: Store,
    /// Updates of one key queue here, so that only other nodes can make them start again.
    locks: Arc<[Mutex<()>]>,
    hasher: RandomState,
}

impl Records {
    pub fn new(store: &Store) -> Self {
        let locks = (0..LOCKS).map(|_| Mutex::new(())).collect();
        Self { store: store.space(Space::Subscribers), locks, hasher: RandomState::new() }
    }

    pub async fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>, RecordError> {
        Ok(self.get_for_update(key).await?.0)
    }

    /// The record, and the condition under which it is still that.
    pub async fn get_for_update<T: DeserializeOwned>(
        &self,
        key: &Key<T>,
    ) -> Result<(Option<T>, Condition), RecordError> {
        let Some(entry) = self.store.get_entry(&key.0).await? else { return Ok((None, Condition::Absent)) };
        let record =
            entry.value.strip_prefix(&[FORMAT_VERSION]).and_then(|json| serde_json::from_slice(json).ok());
        let record = record.ok_or_else(|| RecordError::Unreadable(key.0.clone()))?;
        Ok((Some(record), Condition::Unchanged(entry.version)))
    }

    pub async fn put<T: Serialize>(
        &self,
        key: &Key<T>,
        record: &T,
        condition: Condition,
    ) -> Result<(), RecordError> {
        let mut bytes = vec![FORMAT_VERSION];
        serde_json::to_writer(&mut bytes, record).map_err(|_| RecordError::Unreadable(key.0.clone()))?;
        let written = self.store.put(&key.0, bytes, condition).await?;
        if written { Ok(()) } else { Err(RecordError::Contended(key.0.clone())) }
    }

    /// Applies `change` to the record, or to the default if there is none, until its result is stored.
    pub async fn update<T, R>(
        &self,
        key: &Key<T>,
        mut change: impl FnMut(&mut T) -> R,
    ) -> Result<R, RecordError>
    where
        T: Clone + Default + PartialEq + Serialize + DeserializeOwned,
    {
        use holdline_sandstone::Error::InDoubt;

        let _turn = self.locks[self.hasher.hash_one(&key.0) as usize % LOCKS].lock().await;
        for attempt in 1..=MAX_ATTEMPTS {
            let (before, unchanged) = self.get_for_update(key).await?;
            let before = before.unwrap_or_default();
            let mut after = before.clone();
            let result = change(&mut after);
            if after == before {
                return Ok(result);
            }
            match self.put(key, &after, unchanged).await {
                Err(RecordError::Contended(_) | RecordError::Store(InDoubt)) => {}
                written => return written.map(|()| result),
            }
            tokio::time::sleep(Duration::from_millis(rand::random_range(0..=attempt * 2))).await;
        }
        Err(RecordError::Contended(key.0.clone()))
    }

    pub async fn delete<T>(&self, key: &Key<T>) -> Result<bool, RecordError> {
        Ok(self.store.delete(&key.0).await?)
    }

    /// Up to `limit` IMSIs in order, and what to pass as `after` for more.
    pub async fn imsis(&self, after: Option<Vec<u8>>, limit: usize) -> Result<ImsiPage, RecordError> {
        let page = self.store.scan(PROFILE_PREFIX, after.map(Into::into), limit).await?;
        let imsi =
            |key: &[u8]| Some(str::from_utf8(key).ok()?.strip_prefix(PROFILE_PREFIX)?.replace('}', ""));
        Ok((page.keys.iter().filter_map(|key| imsi(key)).collect(), page.next.map(Into::into)))
    }
}

type ImsiPage = (Vec<String>, Option<Vec<u8>>);
