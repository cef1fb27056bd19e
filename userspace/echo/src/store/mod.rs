//! The session store: linearizable keys and values, with an atomic conditional write.

mod embedded;
mod etcd;
mod memory;

use std::sync::Arc;

use holdline_node::BoxFuture;
use tokio::sync::mpsc;

pub use embedded::Embedded;
pub use etcd::{Etcd, EtcdSettings};
pub(crate) use memory::Memory;

/// Rises with every commit. An absent key has revision 0.
pub type Revision = u64;

/// The changes that a watcher may have waiting. One that falls further behind is ended.
const WATCH_QUEUE: usize = 65_536;
const PAGE: usize = 256;

/// A key as it is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The key.
    pub key: String,
    /// The commit that wrote it.
    pub revision: Revision,
    /// The value. In a watch it is empty when the key was deleted.
    pub value: Arc<[u8]>,
}

/// One part of a commit.
#[derive(Clone, Debug)]
pub struct Change {
    /// The key. A commit names each at most once.
    pub key: String,
    /// The revision that the key must have, if any.
    pub expect: Option<Revision>,
    /// The new value. An empty one deletes the key.
    pub value: Arc<[u8]>,
}

/// The store did not answer. A commit may or may not have happened, and may yet.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the session store is unavailable: {0}")]
pub struct Unavailable(pub String);

/// What the store's calls give.
pub type Pending<'a, T> = BoxFuture<'a, Result<T, Unavailable>>;

/// Where sessions live. Every call sees every commit that had returned before it began.
pub trait Store: Send + Sync {
    /// The key, if it is there.
    fn get<'a>(&'a self, key: &'a str) -> Pending<'a, Option<Entry>>;

    /// Makes all the changes durable and gives their revision, or makes none if one expects wrongly.
    fn commit(&self, changes: Vec<Change>) -> Pending<'_, Option<Revision>>;

    /// The first `limit` keys in `from..until`.
    fn list<'a>(&'a self, from: &'a str, until: &'a str, limit: usize) -> Pending<'a, Vec<Entry>>;

    /// Every later change under `prefix`, in order. If the channel ends, some were missed.
    fn watch<'a>(&'a self, prefix: &'a str) -> Pending<'a, mpsc::Receiver<Entry>>;
}

/// Reads all keys under a prefix, a page at a time.
pub(crate) struct Scan {
    from: String,
    until: String,
}

impl Scan {
    pub fn new(prefix: &str) -> Self {
        Self { from: prefix.to_owned(), until: format!("{prefix}\x7f") }
    }

    /// Starts after `key`.
    pub fn after(self, key: &str) -> Self {
        Self { from: format!("{key}\0"), ..self }
    }

    /// The next page, which is never empty.
    pub async fn next(&mut self, store: &dyn Store) -> Result<Option<Vec<Entry>>, Unavailable> {
        let page = store.list(&self.from, &self.until, PAGE).await?;
        let Some(last) = page.last() else { return Ok(None) };
        self.from = format!("{}\0", last.key);
        Ok(Some(page))
    }
}
