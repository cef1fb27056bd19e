//! What a holder does for others: reads, votes, commits, and the queue to its engine.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{Action, Peer};
use crate::Error;
use crate::engine::Change;
use crate::layout::{PeerId, Profile, Slot};
use crate::message::{Attempt, Replication, Reply, Response, Vote};
use crate::record::{Key, Record, Stamp};

/// Beyond this, no write is led, and commits from others are dropped, to be sent again.
const MAX_STAGED_BYTES: usize = 128 << 20;
const CHANGE_OVERHEAD_BYTES: usize = 256;

/// Changes on their way to the engine.
#[derive(Default)]
pub(super) struct Staging {
    queue: VecDeque<Staged>,
    /// For each key in the queue, its newest stamp and how many of its records are there.
    newest: FxHashMap<Key, (Stamp, usize)>,
    bytes: usize,
    drops: usize,
}

struct Staged {
    record: Option<(Slot, Key)>,
    bytes: usize,
    waiter: Waiter,
}

/// Who is told when a change is durable.
pub(super) enum Waiter {
    Leader { leader: Arc<Profile>, write: u64, targets: Vec<PeerId> },
    Pull { source: PeerId, question: u64 },
    Save,
    Drop,
}

impl Peer {
    pub(super) fn on_read(&mut self, from: &Profile, attempt: Attempt, key: &Key) {
        let slot = self.layout().slot_of(&key.name);
        let reply = if self.is_current(slot) {
            self.engine.get(key).map_or_else(Reply::Failed, Reply::Value)
        } else if self.joined && !self.table.ring().holds(self.me.id, slot) {
            Reply::Misdirected
        } else {
            Reply::Again
        };
        self.reply(from, Response(attempt, reply));
    }

    pub(super) fn on_poll(&mut self, from: &Profile, write: u64, key: &Key) {
        let slot = self.layout().slot_of(&key.name);
        let (stamp, current, refusal) = match self.newest_stamp(slot, key) {
            Ok(stamp) => (stamp, self.is_current(slot), self.engine.refusal()),
            Err(error) => (Stamp::default(), false, Some(error)),
        };
        let refusal = refusal.map(|error| match error {
            Error::Storage(cause) => Error::Storage(format!("on {}, {cause}", self.me.address)),
            other => other,
        });
        self.reply(from, Replication::Vote { write, vote: Vote { stamp, current, refusal } });
    }

    pub(super) fn on_commit(
        &mut self,
        from: &Arc<Profile>,
        write: u64,
        record: Record,
        targets: Vec<PeerId>,
    ) {
        if !self.staging.is_full() || from.id == self.me.id {
            let slot = self.layout().slot_of(&record.key.name);
            self.persist(Change::Put(slot, record), Waiter::Leader { leader: from.clone(), write, targets });
        }
    }

    /// The newest stamp of a key here, on disk or on its way there.
    pub(super) fn newest_stamp(&self, slot: Slot, key: &Key) -> Result<Stamp, Error> {
        let staged = self.staging.newest.get(key).map(|&(stamp, _)| stamp);
        Ok(self.engine.stamp(slot, key)?.max(staged.unwrap_or_default()))
    }

    pub(super) fn persist(&mut self, change: Change, waiter: Waiter) {
        let mut staged = Staged { record: None, bytes: CHANGE_OVERHEAD_BYTES, waiter };
        if let Change::Put(slot, record) = &change {
            let (stamp, count) = self.staging.newest.entry(record.key.clone()).or_default();
            (*stamp, *count) = (record.stamp().max(*stamp), *count + 1);
            staged.record = Some((*slot, record.key.clone()));
            staged.bytes += record.size();
        }
        self.staging.drops += usize::from(matches!(staged.waiter, Waiter::Drop));
        self.staging.bytes += staged.bytes;
        self.staging.queue.push_back(staged);
        self.actions.push(Action::Persist(change));
    }

    pub(super) fn persisted(&mut self, count: usize, result: &Result<(), Error>) {
        let full = self.engine.refusal().is_some();
        for _ in 0..count {
            let Some(Staged { record, bytes, waiter }) = self.staging.queue.pop_front() else { return };
            self.staging.bytes -= bytes;
            if let Some((slot, key)) = &record {
                self.staging.unstage(key);
                self.note_surplus(*slot);
            }
            match (waiter, record) {
                (Waiter::Leader { leader, write, targets }, Some((slot, _))) => {
                    if result.is_err() {
                        // The write may succeed without this copy, which is then stale.
                        self.distrust(slot);
                    }
                    // Judged now that the record is on disk: a holder that returns later finds it here.
                    let missed = self.table.up_holders(slot).filter(|peer| !targets.contains(peer));
                    let missed = missed.filter_map(|peer| self.table.member(peer)).collect();
                    self.reply(&leader, Replication::Applied { write, result: result.clone(), missed, full });
                }
                (Waiter::Pull { source, question }, _) => self.pulled(source, question, result.is_ok()),
                (Waiter::Save, _) => self.holdings.unsaved |= result.is_err(),
                (Waiter::Drop, _) => self.staging.drops -= 1,
                _ => {}
            }
        }
    }
}

impl Staging {
    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_STAGED_BYTES
    }

    /// Whether the engine still shows records that it is about to lose.
    pub fn is_dropping(&self) -> bool {
        self.drops > 0
    }

    fn unstage(&mut self, key: &Key) {
        match self.newest.get_mut(key) {
            Some((_, count)) if *count > 1 => *count -= 1,
            _ => drop(self.newest.remove(key)),
        }
    }
}
