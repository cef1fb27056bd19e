//! Packets for idle phones.

use std::collections::{BTreeSet, HashMap};

/// For one bearer. The first packets are the ones to keep, since they are why the phone is paged.
const MAX_PACKETS: usize = 256;
const MAX_TOTAL_BYTES: usize = 64 << 20;
/// Longer than paging and its retries take.
pub const PATIENCE_MS: u64 = 20_000;
/// When a page is asked for again. By default the MME is still paging then, and does not start afresh.
const REMINDERS_MS: [u64; 3] = [2000, 4000, 8000];

struct Queue {
    owner: u64,
    since_ms: u64,
    reminders: usize,
    frames: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct Waiting {
    by_teid: HashMap<u32, Queue>,
    /// How many queues each phone has.
    by_owner: HashMap<u64, u32>,
    bytes: usize,
    pub packets: u64,
    pub overflowed: u64,
}

impl Waiting {
    /// Keeps a frame if there is room, and says whether it is the first for its phone.
    pub fn push(&mut self, teid: u32, owner: u64, frame: &[u8], now_ms: u64) -> bool {
        let is_full = self.by_teid.get(&teid).is_some_and(|queue| queue.frames.len() >= MAX_PACKETS);
        let mut is_first = false;
        // A phone is paged even if its packet cannot be kept.
        let queue = self.by_teid.entry(teid).or_insert_with(|| {
            let queues = self.by_owner.entry(owner).or_default();
            (is_first, *queues) = (*queues == 0, *queues + 1);
            Queue { owner, since_ms: now_ms, reminders: 0, frames: Vec::new() }
        });
        if is_full || self.bytes + frame.len() > MAX_TOTAL_BYTES {
            self.overflowed += 1;
        } else {
            (self.bytes, self.packets) = (self.bytes + frame.len(), self.packets + 1);
            queue.frames.push(frame.to_vec());
        }
        is_first
    }

    pub fn has(&self, teid: u32) -> bool {
        self.by_teid.contains_key(&teid)
    }

    /// The phones that are due to be asked for again.
    pub fn remind(&mut self, now_ms: u64) -> BTreeSet<u64> {
        let mut owners = BTreeSet::new();
        for queue in self.by_teid.values_mut() {
            let due = REMINDERS_MS.iter().filter(|&&after_ms| now_ms >= queue.since_ms + after_ms).count();
            if std::mem::replace(&mut queue.reminders, due) < due {
                owners.insert(queue.owner);
            }
        }
        owners
    }

    /// A bearer's frames, oldest first.
    pub fn take(&mut self, teid: u32) -> Vec<Vec<u8>> {
        let Some(Queue { owner, frames, .. }) = self.by_teid.remove(&teid) else { return Vec::new() };
        if let Some(queues) = self.by_owner.remove(&owner).filter(|&queues| queues > 1) {
            self.by_owner.insert(owner, queues - 1);
        }
        self.bytes -= frames.iter().map(Vec::len).sum::<usize>();
        self.packets -= frames.len() as u64;
        frames
    }

    /// Gives up on phones that have not answered, and says how many frames that cost.
    pub fn expire(&mut self, now_ms: u64) -> usize {
        let overdue = self.by_teid.iter().filter(|(_, queue)| now_ms >= queue.since_ms + PATIENCE_MS);
        let overdue: Vec<_> = overdue.map(|(&teid, _)| teid).collect();
        overdue.into_iter().map(|teid| self.take(teid).len()).sum()
    }
}
