//! The handle that applications use.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};

use crate::driver::{self, Command, Setup};
use crate::engine::Memory;
use crate::message::Range;
use crate::peer::{Operation, Outcome, Peer};
use crate::record::Key;
use crate::{Condition, Config, Entry, Error, Space};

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
    commands: mpsc::Sender<Command>,
}

/// One step of a [`Store::scan`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    /// Keys in ascending byte order. There may be none although `next` is set.
    pub keys: Vec<Bytes>,
    /// What to pass as `after` for the next page; `None` at the end.
    pub next: Option<Bytes>,
}

/// An operation that has been started.
pub(crate) struct Ticket {
    answer: oneshot::Receiver<Result<Outcome, Error>>,
    /// What it means if the peer stops before it answers.
    if_dropped: Error,
}

impl Ticket {
    pub async fn value(self) -> Result<Option<Entry>, Error> {
        let Outcome::Value(entry) = self.outcome().await? else { return Err(Error::Unavailable) };
        Ok(entry)
    }

    pub async fn written(self) -> Result<bool, Error> {
        Ok(self.outcome().await? == Outcome::Written(true))
    }

    async fn outcome(self) -> Result<Outcome, Error> {
        self.answer.await.unwrap_or(Err(self.if_dropped))
    }
}

impl Store {
    /// A store of one peer that keeps nothing on disk, on [`Space::Public`].
    ///
    /// # Panics
    /// If its threads cannot be started.
    pub fn in_memory() -> Self {
        let setup = Setup::alone(&Config::default(), Arc::new(Memory::new(usize::MAX)));
        driver::spawn(setup).expect("threads for the store").0
    }

    pub(crate) fn new(commands: mpsc::Sender<Command>) -> Self {
        Self { space: Space::Public, commands }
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
        self.start_get(Bytes::copy_from_slice(key.as_ref())).await.value().await
    }

    /// Writes the value if the condition holds, and says whether it did.
    pub async fn put(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
        condition: Condition,
    ) -> Result<bool, Error> {
        self.start_write(Bytes::copy_from_slice(key.as_ref()), Some(value.into()), condition)
            .await
            .written()
            .await
    }

    /// Deletes the key, and says whether it had a value.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        self.start_write(Bytes::copy_from_slice(key.as_ref()), None, Condition::Always).await.written().await
    }

    /// Up to `limit` (at most 1,000) keys that start with `prefix` and sort after `after`.
    pub async fn scan(
        &self,
        prefix: impl AsRef<[u8]>,
        after: Option<Bytes>,
        limit: usize,
    ) -> Result<Page, Error> {
        let range = Range { prefix: self.key(Bytes::copy_from_slice(prefix.as_ref())), after, limit };
        let Outcome::Keys(page) = self.start(Operation::Scan(range)).await.outcome().await? else {
            return Err(Error::Unavailable);
        };
        Ok(page)
    }

    pub(crate) async fn start_get(&self, name: Bytes) -> Ticket {
        self.start(Operation::Get(self.key(name))).await
    }

    pub(crate) async fn start_write(
        &self,
        name: Bytes,
        value: Option<Bytes>,
        condition: Condition,
    ) -> Ticket {
        self.start(Operation::Write(self.key(name), value, condition)).await
    }

    /// Runs `work` on the local peer, between two of its inputs.
    pub(crate) async fn with_peer<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Peer) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (sender, result) = oneshot::channel();
        let command = Command::Inspect(Box::new(move |peer| drop(sender.send(work(peer)))));
        self.commands.send(command).await.map_err(|_| Error::Stopped)?;
        result.await.map_err(|_| Error::Stopped)
    }

    /// Lets operations in progress finish, and returns once the engine is closed.
    pub(crate) async fn stop(&self) {
        let (stopping, stopped) = oneshot::channel();
        if self.commands.send(Command::Stop(stopping)).await.is_ok() {
            let _ = stopped.await;
        }
    }

    async fn start(&self, operation: Operation) -> Ticket {
        let (sender, answer) = oneshot::channel();
        let is_write = matches!(operation, Operation::Write(..));
        let sent = self.commands.send(Command::Request(operation, sender)).await.is_ok();
        Ticket { answer, if_dropped: if sent && is_write { Error::InDoubt } else { Error::Stopped } }
    }

    fn key(&self, name: Bytes) -> Key {
        Key { space: self.space, name }
    }
}
