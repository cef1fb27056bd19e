//! A primary's side of replication.

use smallvec::SmallVec;

use super::log::Log;
use super::state::Entry;
use super::world::{Note, World};
use crate::Time;
use crate::directory::{Epoch, Key, MemberId};

#[derive(Debug)]
struct Backup {
    id: MemberId,
    /// The entry that it needs next. `None` until it has a copy from this primary.
    acked: Option<u64>,
    sent: u64,
    due: Time,
}

#[derive(Debug)]
pub struct Lead {
    pub log: Log,
    backups: SmallVec<[Backup; 1]>,
    /// Entries before this one are on some other member, or were made when there was none.
    safe: u64,
    /// The end of the log when it was last sent.
    flushed: u64,
}

impl Lead {
    pub fn new(sequence: u64) -> Self {
        Self { log: Log::starting_at(sequence), backups: SmallVec::new(), safe: sequence, flushed: sequence }
    }

    /// Whether one more entry would break `max_lag`.
    pub fn is_stalled(&self, world: &World) -> bool {
        self.log.end() - self.safe >= u64::from(world.config.max_lag) && self.hears_backup(world)
    }

    /// With no backup to wait for, service comes first.
    fn hears_backup(&self, world: &World) -> bool {
        self.backups.iter().any(|backup| world.heard(backup.id).is_some())
    }

    /// Whether so much has gathered that waiting for the interval would risk a stall.
    pub fn is_urgent(&self, world: &World) -> bool {
        self.log.end() - self.flushed >= u64::from(world.config.max_lag.div_ceil(4))
    }

    /// Whether `member` may drop its copy. A backup may ask too, while its directory and this one differ.
    pub fn can_spare(&self, member: MemberId) -> bool {
        self.backups.iter().all(|backup| backup.id != member && backup.acked.is_some())
    }

    /// Whether every backup has every entry.
    pub fn is_settled(&self) -> bool {
        self.backups.iter().all(|backup| backup.acked == Some(self.log.end()))
    }

    /// Logs an entry, or with `None` a change that only a snapshot can carry.
    pub fn record(&mut self, world: &mut World, entry: Option<&Entry<'_>>) {
        match entry.filter(|_| !self.backups.is_empty()) {
            Some(entry) if self.log.bytes().len() < world.config.log_bytes as usize => self.log.push(entry),
            _ => {
                world.counters.logs_cleaned += u64::from(!self.backups.is_empty());
                self.log = Log::starting_at(self.log.end() + 1);
            }
        }
    }

    pub fn on_ack(&mut self, world: &mut World, from: MemberId, next: u64, saw_gap: bool) {
        let Some(backup) = self.backups.iter_mut().find(|backup| backup.id == from) else { return };
        if next > self.log.end() || Some(next) < backup.acked {
            return;
        }
        if backup.acked != Some(next) {
            backup.due = world.retry_time();
        }
        let goes_back = saw_gap || backup.acked.is_none();
        world.counters.retransmits += u64::from(saw_gap && backup.sent > next);
        (backup.acked, backup.sent) = (Some(next), if goes_back { next } else { backup.sent.max(next) });
        self.safe = self.safe.max(next);
        self.log.drop_before(self.backups.iter().map(|backup| backup.acked.unwrap_or(0)).min().unwrap_or(0));
    }

    fn follow_ring(&mut self, world: &World) {
        let wanted = || world.directory.holders(world.me.id).skip(1).map(|seat| seat.id);
        self.backups.retain(|backup| wanted().any(|id| id == backup.id));
        for id in wanted() {
            if self.backups.iter().all(|backup| backup.id != id) {
                self.backups.push(Backup { id, acked: None, sent: 0, due: Time::ZERO });
            }
        }
    }

    /// Sends each backup what it lacks. Gives whether any still lacks something.
    pub fn replicate(&mut self, world: &mut World, key: Key, epoch: Epoch) -> bool {
        let (floor, end) = (self.log.floor(), self.log.end());
        if !self.hears_backup(world) {
            // Or the next backup would stall the context until it had its snapshot.
            self.safe = end;
        }
        self.follow_ring(world);
        self.flushed = end;
        for backup in &mut self.backups {
            let Some(acked) = backup.acked.filter(|&acked| acked >= floor) else {
                // This shows the backup that it needs a snapshot, which it then asks for.
                if world.is_due(&mut backup.due) {
                    world.tell(backup.id, key, epoch, Note::Append { floor, first: end, entries: &[] });
                }
                continue;
            };
            if backup.sent == acked {
                backup.due = world.retry_time();
            } else if world.is_due(&mut backup.due) && world.heard(backup.id).is_some() {
                world.counters.retransmits += 1;
                backup.sent = acked;
            }
            while backup.sent < end {
                let (first, (entries, next)) = (backup.sent, self.log.batch(backup.sent));
                world.tell(backup.id, key, epoch, Note::Append { floor, first, entries });
                backup.sent = next;
            }
        }
        !self.is_settled()
    }
}
