//! The store for one host: all keys in memory, and each commit synced to disk before it shows.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use tokio::sync::{mpsc, oneshot};

use super::{Change, Entry, Memory, Pending, Revision, Store, Unavailable};
use crate::lock;

/// Commits that may wait, and so the most that share one sync.
const QUEUE: usize = 4096;
/// Holds the newest revision, which a deletion would otherwise take along. No session key starts so.
const REVISION_KEY: &str = "#revision";

type Job = (Vec<Change>, oneshot::Sender<Result<Option<Revision>, Unavailable>>);

/// A durable store that one process holds.
pub struct Embedded {
    memory: Arc<Mutex<Memory>>,
    jobs: Option<mpsc::Sender<Job>>,
    writer: Option<JoinHandle<()>>,
}

struct Writer {
    database: Database,
    keyspace: Keyspace,
    memory: Arc<Mutex<Memory>>,
    revision: Revision,
}

impl From<fjall::Error> for Unavailable {
    fn from(error: fjall::Error) -> Self {
        Self(match error {
            fjall::Error::Io(cause) => cause.to_string(),
            fjall::Error::Locked => "another process has it open".into(),
            fjall::Error::Poisoned => "a write to the disk failed; make room and restart".into(),
            other => other.to_string(),
        })
    }
}

impl Embedded {
    /// Opens the store in `directory`, or makes one there.
    pub fn open(directory: &Path) -> Result<Self, Unavailable> {
        // With two workers, fjall's first spins while the other compacts.
        let database = Database::builder(directory).worker_threads(3).open()?;
        let keyspace = database.keyspace("sessions", KeyspaceCreateOptions::default)?;
        let (mut memory, mut newest) = (Memory::default(), 0);
        for row in keyspace.iter() {
            let (key, stored) = row.into_inner()?;
            let parts = str::from_utf8(&key).ok().zip(stored.split_first_chunk());
            let (key, (revision, value)) = parts.ok_or_else(|| Unavailable("a row is damaged".into()))?;
            let revision = Revision::from_be_bytes(*revision);
            newest = revision.max(newest);
            memory.apply(Entry { key: key.into(), revision, value: value.into() });
        }
        let (memory, (jobs, queue)) = (Arc::new(Mutex::new(memory)), mpsc::channel(QUEUE));
        let writer = Writer { database, keyspace, memory: memory.clone(), revision: newest };
        let thread = std::thread::Builder::new().name("echo-store".into()).spawn(move || writer.run(queue));
        let writer = thread.map_err(|error| Unavailable(error.to_string()))?;
        Ok(Self { memory, jobs: Some(jobs), writer: Some(writer) })
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        self.jobs = None;
        // Waits, so that the directory can be opened again at once.
        self.writer.take().map(JoinHandle::join);
    }
}

impl Writer {
    fn run(mut self, mut queue: mpsc::Receiver<Job>) {
        let mut jobs = Vec::new();
        while queue.blocking_recv_many(&mut jobs, QUEUE) > 0 {
            let mut written = BTreeMap::new();
            let verdicts: Vec<_> =
                jobs.drain(..).map(|(changes, reply)| (self.judge(changes, &mut written), reply)).collect();
            let synced = self.persist(written);
            for (verdict, reply) in verdicts {
                // A caller that has given up learns the outcome from its next read.
                let _ = reply.send(synced.clone().map(|()| verdict));
            }
        }
    }

    /// Adds the changes to `written`, if they hold against it and what is stored.
    fn judge(&mut self, changes: Vec<Change>, written: &mut BTreeMap<String, Entry>) -> Option<Revision> {
        let memory = lock(&self.memory);
        let current = |key: &str| match written.get(key) {
            Some(entry) if entry.value.is_empty() => 0,
            Some(entry) => entry.revision,
            None => memory.revision(key),
        };
        changes.iter().all(|change| change.holds(current(&change.key))).then_some(())?;
        self.revision += 1;
        written.extend(changes.into_iter().map(|change| (change.key.clone(), change.at(self.revision))));
        Some(self.revision)
    }

    fn persist(&self, written: BTreeMap<String, Entry>) -> Result<(), Unavailable> {
        if written.is_empty() {
            return Ok(());
        }
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for Entry { key, revision, value } in written.values() {
            if value.is_empty() {
                batch.remove(&self.keyspace, key.as_str());
            } else {
                batch.insert(&self.keyspace, key.as_str(), [&revision.to_be_bytes()[..], value].concat());
            }
        }
        batch.insert(&self.keyspace, REVISION_KEY, self.revision.to_be_bytes());
        batch.commit()?;
        let mut entries: Vec<_> = written.into_values().collect();
        entries.sort_by_key(|entry| entry.revision);
        let mut memory = lock(&self.memory);
        entries.into_iter().for_each(|entry| memory.apply(entry));
        Ok(())
    }
}

impl Store for Embedded {
    fn get<'a>(&'a self, key: &'a str) -> Pending<'a, Option<Entry>> {
        Box::pin(async move { Ok(lock(&self.memory).get(key)) })
    }

    fn commit(&self, changes: Vec<Change>) -> Pending<'_, Option<Revision>> {
        Box::pin(async move {
            let (reply, verdict) = oneshot::channel();
            if let Some(jobs) = &self.jobs {
                // If the writer has stopped, the reply is dropped, which shows below.
                let _ = jobs.send((changes, reply)).await;
            }
            verdict.await.map_err(|_| Unavailable("its writer has stopped".into()))?
        })
    }

    fn list<'a>(&'a self, from: &'a str, until: &'a str, limit: usize) -> Pending<'a, Vec<Entry>> {
        Box::pin(async move { Ok(lock(&self.memory).list(from, until, limit)) })
    }

    fn watch<'a>(&'a self, prefix: &'a str) -> Pending<'a, mpsc::Receiver<Entry>> {
        Box::pin(async move { Ok(lock(&self.memory).watch(prefix)) })
    }
}
