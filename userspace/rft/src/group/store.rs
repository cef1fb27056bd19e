//! Raft's log and state machine, both in memory. A member that restarts has a new id, so none ever forgets a vote.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io::Cursor;
use std::net::SocketAddr;
use std::ops::RangeBounds;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use holdline_routes::Routes;
use openraft::storage::{LogFlushed, RaftLogStorage, RaftStateMachine};
use openraft::{EntryPayload, LogState, RaftLogReader, RaftSnapshotBuilder, Snapshot, StorageIOError};
use tokio::sync::mpsc;

use super::News;
use crate::directory::{Command, Directory, Generation, Key, MemberId};

/// Where a member is. Raft wants a default, which is nowhere.
pub type Address = Option<SocketAddr>;

openraft::declare_raft_types!(pub Types: D = Command, R = (), NodeId = MemberId, Node = Address);

type Entry = openraft::Entry<Types>;
type LogId = openraft::LogId<MemberId>;
type Vote = openraft::Vote<MemberId>;
type Membership = openraft::StoredMembership<MemberId, Address>;
type SnapshotMeta = openraft::SnapshotMeta<MemberId, Address>;
type Stored<T> = Result<T, openraft::StorageError<MemberId>>;

#[derive(Default)]
pub struct Contents {
    vote: Option<Vote>,
    purged: Option<LogId>,
    log: BTreeMap<u64, Entry>,
    applied: Option<LogId>,
    membership: Membership,
    snapshot: Option<(SnapshotMeta, Vec<u8>)>,
    pub directory: Directory,
    /// Follows the directory. It is copied only if it changes while a gateway is being told.
    pub routes: Arc<Routes>,
}

impl Contents {
    fn reroute(&mut self, keys: Vec<Key>) {
        for key in keys {
            Arc::make_mut(&mut self.routes).set(holdline_routes::Key::Number(key), self.directory.route(key));
        }
    }

    fn snapshot(&self) -> Option<Snapshot<Types>> {
        self.snapshot.clone().map(|(meta, bytes)| Snapshot { meta, snapshot: Box::new(Cursor::new(bytes)) })
    }
}

#[derive(Clone)]
pub struct Store {
    contents: Arc<Mutex<Contents>>,
    news: mpsc::Sender<News>,
}

impl Store {
    pub fn new(generation: Generation, news: mpsc::Sender<News>) -> Self {
        let contents = Contents { directory: Directory::new(generation), ..Contents::default() };
        Self { contents: Arc::new(Mutex::new(contents)), news }
    }

    pub fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn apply_one(&self, entry: Entry) -> Option<News> {
        let mut contents = self.lock();
        contents.applied = Some(entry.log_id);
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Membership(new) => contents.membership = Membership::new(Some(entry.log_id), new),
            EntryPayload::Normal(command) => {
                let changed = contents.directory.apply(entry.log_id.index, &command);
                contents.reroute(changed);
                return Some(News::Command(contents.directory.epoch, command));
            }
        }
        None
    }

    async fn tell(&self, news: News) {
        // It fails only once the member has stopped.
        let _ = self.news.send(news).await;
    }
}

impl RaftLogReader<Types> for Store {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Stored<Vec<Entry>> {
        Ok(self.lock().log.range(range).map(|(_, entry)| entry.clone()).collect())
    }
}

impl RaftLogStorage<Types> for Store {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        let contents = self.lock();
        let last_log_id = contents.log.values().next_back().map(|entry| entry.log_id).or(contents.purged);
        Ok(LogState { last_purged_log_id: contents.purged, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> Stored<()> {
        self.lock().vote = Some(*vote);
        Ok(())
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote>> {
        Ok(self.lock().vote)
    }

    async fn append<I: IntoIterator<Item = Entry> + Send>(
        &mut self,
        entries: I,
        done: LogFlushed<Types>,
    ) -> Stored<()> {
        self.lock().log.extend(entries.into_iter().map(|entry| (entry.log_id.index, entry)));
        done.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first_dropped: LogId) -> Stored<()> {
        self.lock().log.split_off(&first_dropped.index);
        Ok(())
    }

    async fn purge(&mut self, last_dropped: LogId) -> Stored<()> {
        let mut contents = self.lock();
        contents.log = contents.log.split_off(&(last_dropped.index + 1));
        contents.purged = Some(last_dropped);
        Ok(())
    }
}

impl RaftSnapshotBuilder<Types> for Store {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        let mut contents = self.lock();
        let (last_log_id, last_membership) = (contents.applied, contents.membership.clone());
        // Equal logs give equal bytes, so the place in the log is name enough.
        let meta = SnapshotMeta { last_log_id, last_membership, snapshot_id: format!("{last_log_id:?}") };
        let bytes = crate::encode(&contents.directory);
        contents.snapshot = Some((meta.clone(), bytes.clone()));
        Ok(Snapshot { meta, snapshot: Box::new(Cursor::new(bytes)) })
    }
}

impl RaftStateMachine<Types> for Store {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId>, Membership)> {
        let contents = self.lock();
        Ok((contents.applied, contents.membership.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<()>>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let mut answers = Vec::new();
        for entry in entries {
            if let Some(news) = self.apply_one(entry) {
                self.tell(news).await;
            }
            answers.push(());
        }
        Ok(answers)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Cursor<Vec<u8>>>> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, snapshot: Box<Cursor<Vec<u8>>>) -> Stored<()> {
        let bytes = snapshot.into_inner();
        let directory: Directory = postcard::from_bytes(&bytes)
            .map_err(|error| StorageIOError::read_snapshot(Some(meta.signature()), &error))?;
        {
            let mut contents = self.lock();
            (contents.applied, contents.membership) = (meta.last_log_id, meta.last_membership.clone());
            (contents.snapshot, contents.routes) = (Some((meta.clone(), bytes)), Arc::default());
            contents.directory = directory.clone();
            contents.reroute(directory.contexts.keys().copied().collect());
        }
        self.tell(News::Directory(Box::new(directory))).await;
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        Ok(self.lock().snapshot())
    }
}
