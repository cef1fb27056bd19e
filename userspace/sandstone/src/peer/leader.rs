//! Writes, at a slot's leader: the first of its holders that is up.
//!
//! A write has two steps. In the poll, holders say whether they can take it; nothing is stored, so
//! giving up there is a complete rollback. The commit goes to every holder that is up, and the
//! client is answered when each has it on disk. A modify needs no poll: one copy is its minimum.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::Peer;
use super::entry::SLOW;
use crate::Error;
use crate::layout::{PeerId, Profile, Slot};
use crate::message::{Attempt, Replication, Reply, Response, Vote, Write};
use crate::record::{Key, Record, Stamp, Version};
use crate::table::Member;

const MAX_WRITES: usize = 16_384;
const MAX_WRITE_BYTES: usize = 64 << 20;
const MAX_LEAD_MICROS: u64 = 10_000;
const POLL_COMPANY: Duration = Duration::from_millis(10);
const COPIES_TO_DELETE: usize = 3;
const COPIES_TO_ADD: usize = 2;
const COPIES_TO_MODIFY: usize = 1;

pub(super) struct Leader {
    next_number: u64,
    active: FxHashMap<u64, Active>,
    lines: FxHashMap<Key, Line>,
    /// Active and waiting writes, and their bytes.
    admitted: (usize, usize),
    /// Peers that last said they are short of space. Every put polls them.
    full: FxHashSet<PeerId>,
    /// Until when modifies poll a peer of this region, because adds or deletes are polling it.
    polled_until: FxHashMap<PeerId, Duration>,
}

/// The writes to one key.
#[derive(Default)]
struct Line {
    waiting: VecDeque<Job>,
    active: usize,
    /// The version of the newest commit, or `None` while a write is being polled.
    newest: Option<Stamp>,
}

struct Job {
    client: Arc<Profile>,
    attempt: Attempt,
    slot: Slot,
    write: Write,
}

struct Active {
    job: Job,
    started: Duration,
    resend_at: Duration,
    /// A holder that refused the first commit may still take the second.
    resent: bool,
    step: Step,
}

enum Step {
    Poll(Vec<(PeerId, Option<Vote>)>),
    Commit { record: Record, needed: usize, copies: Vec<(PeerId, Option<Result<(), Error>>)> },
}

/// What a poll has shown so far.
enum Decision {
    Wait(Vec<PeerId>),
    /// It could commit now, but joins the polls of other writes, to share their packets and syncs.
    Accompany(PeerId),
    Commit {
        after: Version,
        needed: usize,
    },
    Stop(Reply),
}

impl Leader {
    pub fn new(first_number: u64) -> Self {
        let (active, lines, full, polled_until) = Default::default();
        Self { next_number: first_number, active, lines, admitted: (0, 0), full, polled_until }
    }

    pub fn any(&self) -> bool {
        !self.active.is_empty()
    }
}

impl Job {
    fn bytes(&self) -> usize {
        self.write.value.as_ref().map_or(0, |value| value.len())
    }
}

impl Peer {
    pub(super) fn on_write(&mut self, from: &Arc<Profile>, attempt: Attempt, write: Write) {
        let slot = self.layout().slot_of(&write.key.name);
        let job = Job { client: from.clone(), attempt, slot, write };
        let (count, bytes) = self.leader.admitted;
        if count >= MAX_WRITES || bytes + job.bytes() > MAX_WRITE_BYTES {
            return self.reply(from, Response(attempt, Reply::Failed(Error::Busy)));
        }
        self.leader.admitted = (count + 1, bytes + job.bytes());
        let key = job.write.key.clone();
        self.leader.lines.entry(key.clone()).or_default().waiting.push_back(job);
        self.move_line(&key);
    }

    pub(super) fn on_vote(&mut self, from: PeerId, number: u64, vote: Vote) {
        self.note_fullness(from, vote.refusal.is_some());
        if let Some(Active { step: Step::Poll(votes), .. }) = self.leader.active.get_mut(&number)
            && let Some((_, place)) = votes.iter_mut().find(|(peer, _)| *peer == from)
        {
            *place = Some(vote);
            self.advance_write(number);
        }
    }

    pub(super) fn on_applied(
        &mut self,
        from: PeerId,
        number: u64,
        result: Result<(), Error>,
        missed: &[Member],
        full: bool,
    ) {
        self.note_fullness(from, full);
        if !missed.is_empty() {
            self.introduce(missed);
        }
        let Some(Active { step: Step::Commit { copies, .. }, .. }) = self.leader.active.get_mut(&number)
        else {
            return;
        };
        if let Some((_, place)) = copies.iter_mut().find(|(peer, _)| *peer == from) {
            *place = Some(result);
        }
        self.send_commits(number, missed.iter().map(|member| member.profile.id).collect());
        self.advance_write(number);
    }

    fn note_fullness(&mut self, peer: PeerId, full: bool) {
        if full {
            self.leader.full.insert(peer);
        } else {
            self.leader.full.remove(&peer);
        }
    }

    /// After the table has changed.
    pub(super) fn advance_writes(&mut self) {
        for number in self.leader.active.keys().copied().collect::<Vec<_>>() {
            self.advance_write(number);
        }
    }

    pub(super) fn sweep_writes(&mut self) {
        let is_slow =
            |(&number, active): (&u64, &Active)| (self.now >= active.started + SLOW).then_some(number);
        for number in self.leader.active.iter().filter_map(is_slow).collect::<Vec<_>>() {
            let Some(active) = self.leader.active.get_mut(&number) else { continue };
            let resend = self.now >= active.resend_at;
            if resend {
                active.resend_at = self.now + self.settings.fail_after / 2;
                active.resent = true;
            }
            for (peer, message) in active.unanswered(number) {
                self.watch(peer);
                if resend && peer != self.me.id && self.table.is_up(peer) {
                    self.send(peer, message);
                }
            }
            self.advance_write(number);
        }
    }

    /// Starts the writes to a key that need not wait for earlier ones.
    fn move_line(&mut self, key: &Key) {
        while let Some(line) = self.leader.lines.get_mut(key) {
            let follows = line.newest.is_some_and(|stamp| stamp.live);
            let ready = |job: &mut Job| line.active == 0 || follows && job.write.is_blind();
            let Some(job) = line.waiting.pop_front_if(ready) else {
                if line.active == 0 {
                    self.leader.lines.remove(key);
                }
                return;
            };
            line.active += 1;
            line.newest = None;
            let number = self.leader.next_number;
            self.leader.next_number += 1;
            let resend_at = self.now + self.settings.fail_after / 2;
            self.leader.active.insert(
                number,
                Active { job, started: self.now, resend_at, resent: false, step: Step::Poll(Vec::new()) },
            );
            self.step_write(number);
        }
    }

    fn advance_write(&mut self, number: u64) {
        if let Some(key) = self.step_write(number) {
            self.move_line(&key);
        }
    }

    /// Takes a write as far as it can go. Gives its key if that may let the next write start.
    fn step_write(&mut self, number: u64) -> Option<Key> {
        let active = self.leader.active.get(&number)?;
        let reply = match &active.step {
            Step::Poll(votes) => match self.decide(&active.job, votes) {
                Decision::Wait(voters) => {
                    for &voter in &voters {
                        if self.layout().region_of(voter) == self.region() {
                            self.leader.polled_until.insert(voter, self.now + POLL_COMPANY);
                        }
                    }
                    return self.poll(number, voters).and(None);
                }
                Decision::Accompany(voter) => return self.poll(number, vec![voter]).and(None),
                Decision::Commit { after, needed } => match self.commit(number, after, needed) {
                    None => Reply::Again,
                    key => return key,
                },
                Decision::Stop(reply) => reply,
            },
            Step::Commit { .. } => {
                self.send_commits(number, self.commit_targets(active.job.slot));
                self.outcome(self.leader.active.get(&number)?)?
            }
        };
        let Active { job, .. } = self.leader.active.remove(&number)?;
        self.leader.admitted = (self.leader.admitted.0 - 1, self.leader.admitted.1 - job.bytes());
        self.leader.lines.get_mut(&job.write.key)?.active -= 1;
        self.reply(&job.client, Response(job.attempt, reply));
        Some(job.write.key)
    }

    fn decide(&self, job: &Job, votes: &[(PeerId, Option<Vote>)]) -> Decision {
        let Job { slot, write, .. } = job;
        let holders = self.table.up_holders(*slot);
        if self.joined && !self.table.ring().holds(self.me.id, *slot) {
            return Decision::Stop(Reply::Misdirected);
        } else if holders.clone().next() != Some(self.me.id) || self.clock() > write.expires {
            return Decision::Stop(Reply::Again);
        }
        let vote_of =
            |peer| votes.iter().find(|(voter, _)| *voter == peer).and_then(|(_, vote)| vote.as_ref());
        let unheard = |peers: &[PeerId]| {
            peers.iter().copied().filter(|&peer| vote_of(peer).is_none()).collect::<Vec<_>>()
        };
        let cast = || votes.iter().filter_map(|(_, vote)| vote.as_ref());
        let others: Vec<_> = self.involved(*slot).into_iter().filter(|&peer| peer != self.me.id).collect();

        // A leader that is restoring learns the key's state from a current holder, and from whoever
        // led the slot before and may have a write in flight.
        if !self.is_current(*slot) {
            let former = self
                .previous
                .iter()
                .flat_map(|(ring, _)| ring.holders(*slot))
                .find(|peer| others.contains(peer));
            let leaders: Vec<_> = holders.clone().nth(1).into_iter().chain(former).collect();
            if !unheard(&leaders).is_empty() || !cast().any(|vote| vote.current) {
                let missing = unheard(&others);
                return if missing.is_empty() {
                    Decision::Stop(Reply::Again)
                } else {
                    Decision::Wait(missing)
                };
            }
        }
        let stamp = match self.newest_stamp(*slot, &write.key) {
            Ok(own) => cast().map(|vote| vote.stamp).fold(own, Stamp::max),
            Err(error) => return Decision::Stop(Reply::Failed(error)),
        };
        let minimum = match (&write.value, stamp.live) {
            _ if !write.condition.holds(stamp) => return Decision::Stop(Reply::Written(false)),
            (None, false) => return Decision::Stop(Reply::Written(false)),
            (None, true) => COPIES_TO_DELETE,
            (Some(_), false) => COPIES_TO_ADD,
            (Some(_), true) => COPIES_TO_MODIFY,
        };
        let (needed, available) =
            (minimum.min(self.table.ring().holders(*slot).count()), holders.clone().count());
        if available < needed {
            let (needed, available) = (needed as u8, available as u8);
            return Decision::Stop(Reply::Failed(Error::TooFewCopies { needed, available }));
        }
        if self.staging.is_full() {
            return Decision::Stop(Reply::Failed(Error::Busy));
        }
        let mut voters: Vec<_> = holders.clone().take(needed).skip(1).collect();
        let is_polled = |peer: &PeerId| self.leader.polled_until.get(peer).is_some_and(|&end| self.now < end);
        let companion = holders.clone().nth(1).filter(|peer| needed == 1 && is_polled(peer));
        // A delete makes room, so it may use a full disk's reserve.
        if write.value.is_some() {
            let refusal = holders.clone().find_map(|peer| vote_of(peer)?.refusal.clone());
            if let Some(error) = self.engine.refusal().or(refusal) {
                return Decision::Stop(Reply::Failed(error));
            }
            voters.extend(holders.skip(needed).filter(|peer| self.leader.full.contains(peer)));
        }
        match unheard(&voters) {
            missing if !missing.is_empty() => Decision::Wait(missing),
            _ => match companion.filter(|&peer| vote_of(peer).is_none()) {
                Some(peer) => Decision::Accompany(peer),
                None => Decision::Commit { after: stamp.version, needed },
            },
        }
    }

    fn poll(&mut self, number: u64, mut voters: Vec<PeerId>) -> Option<()> {
        let Active { job, step: Step::Poll(votes), .. } = self.leader.active.get_mut(&number)? else {
            return None;
        };
        voters.retain(|voter| votes.iter().all(|(asked, _)| asked != voter));
        votes.extend(voters.iter().map(|&voter| (voter, None)));
        let key = job.write.key.clone();
        voters
            .into_iter()
            .for_each(|voter| self.send(voter, Replication::Poll { write: number, key: key.clone() }));
        Some(())
    }

    /// Gives the write a version and sends it out, unless that version would be past its expiry.
    fn commit(&mut self, number: u64, after: Version, needed: usize) -> Option<Key> {
        let key = self.leader.active.get(&number)?.job.write.key.clone();
        // A burst of writes runs a little ahead of the clock, and must not speed it up.
        self.observe_clock(after.micros.saturating_sub(MAX_LEAD_MICROS));
        let version = Version::new(self.clock().max(after.micros.saturating_add(1)), self.me.id.0 as u32);
        let active = self
            .leader
            .active
            .get_mut(&number)
            .filter(|active| version.micros <= active.job.write.expires)?;
        let (slot, record) =
            (active.job.slot, Record { key: key.clone(), version, value: active.job.write.value.clone() });
        self.leader.lines.get_mut(&key)?.newest = Some(record.stamp());
        active.step = Step::Commit { record, needed, copies: Vec::new() };
        self.send_commits(number, self.commit_targets(slot));
        Some(key)
    }

    fn send_commits(&mut self, number: u64, mut peers: Vec<PeerId>) {
        let Some(Active { step: Step::Commit { record, copies, .. }, .. }) =
            self.leader.active.get_mut(&number)
        else {
            return;
        };
        peers.retain(|peer| copies.iter().all(|(sent, _)| sent != peer));
        if peers.is_empty() {
            return;
        }
        copies.extend(peers.iter().map(|&peer| (peer, None)));
        let (record, targets): (_, Vec<_>) = (record.clone(), copies.iter().map(|(peer, _)| *peer).collect());
        for peer in peers {
            if peer == self.me.id {
                // At once, so that the next write to the key sees this one.
                self.on_commit(&self.me.clone(), number, record.clone(), targets.clone());
            } else {
                self.send(
                    peer,
                    Replication::Commit { write: number, record: record.clone(), targets: targets.clone() },
                );
            }
        }
    }

    /// The answer to a committed write, once every peer that it went to has answered or is down.
    fn outcome(&self, active: &Active) -> Option<Reply> {
        let Step::Commit { needed, copies, .. } = &active.step else { return None };
        if copies.iter().any(|(peer, result)| result.is_none() && self.table.is_up(*peer)) {
            return (self.now >= active.started + self.settings.commit_timeout())
                .then_some(Reply::Failed(Error::InDoubt));
        }
        let results = || copies.iter().map(|(_, result)| result.clone().unwrap_or(Err(Error::InDoubt)));
        if results().filter(Result::is_ok).count() >= *needed {
            return Some(Reply::Written(true));
        }
        let stored_nowhere =
            !active.resent && results().all(|result| result.is_err_and(|error| error != Error::InDoubt));
        Some(Reply::Failed(
            results().find_map(Result::err).filter(|_| stored_nowhere).unwrap_or(Error::InDoubt),
        ))
    }
}

impl Active {
    /// Who has not answered, and what they were sent.
    fn unanswered(&self, write: u64) -> Vec<(PeerId, Replication)> {
        match &self.step {
            Step::Poll(votes) => (votes.iter().filter(|(_, vote)| vote.is_none()))
                .map(|&(peer, _)| (peer, Replication::Poll { write, key: self.job.write.key.clone() }))
                .collect(),
            Step::Commit { record, copies, .. } => {
                let targets: Vec<_> = copies.iter().map(|(peer, _)| *peer).collect();
                (copies.iter().filter(|(_, result)| result.is_none()))
                    .map(|&(peer, _)| {
                        (
                            peer,
                            Replication::Commit { write, record: record.clone(), targets: targets.clone() },
                        )
                    })
                    .collect()
            }
        }
    }
}
