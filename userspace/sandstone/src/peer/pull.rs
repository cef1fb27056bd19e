//! Copying what another peer has and this one lacks: digests first, then the versions in the slots
//! that differ, then the records that are newer. Each source has one question outstanding, so the
//! memory used does not depend on how much there is to copy.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::Peer;
use super::holder::Waiter;
use crate::Error;
use crate::engine::Change;
use crate::layout::{PeerId, Profile, Slot};
use crate::message::{Finding, Question, Standing, Transfer};
use crate::record::{Key, Record, Version};

const MAX_DIGESTS: usize = 4096;
const MAX_SLOTS_PER_TRANSFER: usize = 64;
const MAX_VERSIONS: usize = 512;
/// An answer stops after the record that takes it past this.
const MAX_RECORD_BYTES: usize = 1 << 20;
/// Anti-entropy compares with one other holder this often, in multiples of `fail_after`.
const ANTI_ENTROPY_PERIODS: u32 = 4;

pub(super) struct Pulls {
    sessions: BTreeMap<PeerId, Session>,
    /// Slots in some transfer, which a second source need not send as well.
    claimed: FxHashSet<Slot>,
    transfers: usize,
    next_question: u64,
    next_anti_entropy: Duration,
    /// The peer that anti-entropy last compared with.
    last_partner: Option<PeerId>,
}

#[derive(Default)]
struct Session {
    urgent: bool,
    to_compare: BTreeSet<Slot>,
    differing: VecDeque<Compared>,
    transfer: Option<Batch>,
    waiting: Option<Waiting>,
    /// The last question was refused because the rings differed.
    other_ring: bool,
}

#[derive(Clone, Copy)]
struct Compared {
    slot: Slot,
    digest: u64,
    standing: Standing,
}

/// Slots being copied.
struct Batch {
    slots: Vec<Compared>,
    listed: usize,
    resume: Option<Key>,
    wanted: Vec<Key>,
}

struct Waiting {
    number: u64,
    question: Question,
    resend_at: Duration,
    /// Records of the answer that are not yet on disk, and how many keys the answer covered.
    storing: Option<(usize, usize)>,
}

impl Pulls {
    pub fn new(first_question: u64, now: Duration) -> Self {
        let (sessions, claimed) = Default::default();
        Self {
            sessions,
            claimed,
            transfers: 0,
            next_question: first_question,
            next_anti_entropy: now,
            last_partner: None,
        }
    }

    pub fn any_urgent(&self) -> bool {
        self.sessions.values().any(|session| session.urgent)
    }

    pub fn is_pulling_from(&self, source: PeerId) -> bool {
        self.sessions.contains_key(&source)
    }

    fn release(&mut self, batch: &Batch) {
        batch.slots.iter().for_each(|compared| _ = self.claimed.remove(&compared.slot));
        self.transfers -= 1;
    }
}

impl Peer {
    pub(super) fn pull(&mut self, source: PeerId, slots: Vec<Slot>, urgent: bool) {
        let session = self.pulls.sessions.entry(source).or_default();
        session.urgent |= urgent;
        session.to_compare.extend(slots);
        self.step_pull(source);
    }

    pub(super) fn abandon_pull(&mut self, source: PeerId) {
        if let Some(batch) = self.pulls.sessions.remove(&source).and_then(|session| session.transfer) {
            self.pulls.release(&batch);
        }
    }

    /// Lets sessions that were waiting for their turn go on, nearest source first.
    pub(super) fn start_transfers(&mut self) {
        let idle = self.pulls.sessions.iter().filter(|(_, session)| session.waiting.is_none());
        let mut sources: Vec<_> = idle.map(|(&source, _)| source).collect();
        sources.sort_by_key(|&source| self.layout().region_of(source) != self.region());
        sources.into_iter().for_each(|source| self.step_pull(source));
    }

    pub(super) fn pull_heartbeat(&mut self) {
        let (mut overdue, fingerprint) = (Vec::new(), self.table.ring().fingerprint());
        for (&source, session) in &mut self.pulls.sessions {
            let is_due = |waiting: &&mut Waiting| waiting.storing.is_none() && self.now >= waiting.resend_at;
            if let Some(waiting) = session.waiting.as_mut().filter(is_due) {
                waiting.resend_at = self.now + self.settings.fail_after / 2;
                if let Question::Digests { ring, .. } = &mut waiting.question {
                    *ring = fingerprint;
                }
                overdue.push((source, Transfer::Ask(waiting.number, waiting.question.clone())));
            }
        }
        for (source, question) in overdue {
            self.watch(source);
            self.send(source, question);
        }
        self.start_transfers();
        self.anti_entropy();
    }

    /// Repairs what no event announces, such as a write in doubt that reached only some holders.
    fn anti_entropy(&mut self) {
        if self.now < self.pulls.next_anti_entropy {
            return;
        }
        self.pulls.next_anti_entropy = self.now + ANTI_ENTROPY_PERIODS * self.settings.fail_after;
        let mut slots = self.held_slots();
        let partners =
            slots.iter().flat_map(|&slot| self.table.up_holders(slot)).filter(|&peer| peer != self.me.id);
        let last = self.pulls.last_partner.unwrap_or(self.me.id);
        self.pulls.last_partner = partners.min_by_key(|&peer| (peer <= last, peer));
        if let Some(partner) = self.pulls.last_partner.filter(|&peer| !self.pulls.is_pulling_from(peer)) {
            slots.retain(|&slot| self.table.ring().holds(partner, slot));
            self.pull(partner, slots, false);
        }
    }

    /// Asks a source the next question, if there is one and none is outstanding.
    fn step_pull(&mut self, source: PeerId) {
        let has_turn = self.pulls.transfers < self.layout().parallel_sources();
        let Some(session) = self.pulls.sessions.get_mut(&source).filter(|session| session.waiting.is_none())
        else {
            return;
        };
        if session.transfer.is_none() && session.to_compare.is_empty() && has_turn {
            let mut slots = Vec::new();
            session.differing.retain(|compared| {
                let take = slots.len() < MAX_SLOTS_PER_TRANSFER && self.pulls.claimed.insert(compared.slot);
                slots.extend(take.then_some(*compared));
                !take
            });
            if !slots.is_empty() {
                self.pulls.transfers += 1;
                session.transfer = Some(Batch { slots, listed: 0, resume: None, wanted: Vec::new() });
            }
        }
        let question = match &session.transfer {
            Some(batch) if !batch.wanted.is_empty() => Question::Records(batch.wanted.clone()),
            Some(batch) if batch.listed < batch.slots.len() => {
                let slots = batch.slots[batch.listed..].iter().map(|compared| compared.slot).collect();
                Question::Versions { slots, after: batch.resume.clone() }
            }
            Some(_) => return self.finish_transfer(source),
            None if !session.to_compare.is_empty() => {
                let slots: Vec<_> =
                    std::iter::from_fn(|| session.to_compare.pop_first()).take(MAX_DIGESTS).collect();
                // An older comparison must not be taken for the one now asked for.
                session.differing.retain(|compared| slots.binary_search(&compared.slot).is_err());
                Question::Digests { ring: self.table.ring().fingerprint(), slots }
            }
            None if session.differing.is_empty() => return self.abandon_pull(source),
            None => return,
        };
        let number = self.pulls.next_question;
        self.pulls.next_question += 1;
        let resend_at = self.now + self.settings.fail_after / 2;
        session.waiting = Some(Waiting { number, question: question.clone(), resend_at, storing: None });
        self.send(source, Transfer::Ask(number, question));
    }

    fn finish_transfer(&mut self, source: PeerId) {
        if let Some(batch) = self.pulls.sessions.get_mut(&source).and_then(|session| session.transfer.take())
        {
            self.pulls.release(&batch);
            self.slots_done(source, batch.slots);
            self.start_transfers();
        }
    }

    fn slots_done(&mut self, source: PeerId, mut slots: Vec<Compared>) {
        if let Some(session) = self.pulls.sessions.get(&source) {
            slots.retain(|compared| !session.to_compare.contains(&compared.slot));
        }
        let surplus =
            slots.iter().filter(|each| each.digest != 0 && !self.table.ring().holds(source, each.slot));
        let taken: Vec<_> = surplus.map(|compared| (compared.slot, compared.digest)).collect();
        if !taken.is_empty() {
            self.send(source, Transfer::Taken(taken));
        }
        slots.into_iter().for_each(|compared| self.slot_pulled(compared.slot, source, compared.standing));
    }

    pub(super) fn on_finding(&mut self, source: PeerId, number: u64, finding: Finding) {
        let Some(session) = self.pulls.sessions.get_mut(&source) else { return };
        let Some(waiting) =
            session.waiting.as_mut().filter(|each| each.number == number && each.storing.is_none())
        else {
            return;
        };
        match (finding, &waiting.question) {
            (Finding::OtherRing, _) => {
                waiting.resend_at = self.now;
                if std::mem::replace(&mut session.other_ring, true) {
                    self.exchange_tables(source);
                }
            }
            // A slot that has come back must not pass for restored by records that are about to go.
            (Finding::Digests(_), _) if self.staging.is_dropping() => waiting.resend_at = self.now,
            (Finding::Digests(digests), Question::Digests { slots, .. }) if digests.len() == slots.len() => {
                let compared = slots.iter().zip(digests).map(|(&slot, (digest, standing))| Compared {
                    slot,
                    digest,
                    standing,
                });
                let (same, differing): (Vec<_>, Vec<_>) = compared
                    .partition(|each| each.digest == 0 || each.digest == self.engine.digest(each.slot));
                session.differing.extend(differing);
                session.other_ring = false;
                // Still waiting meanwhile, so that follow-up questions are asked together.
                self.slots_done(source, same);
                self.answered(source);
            }
            (Finding::Versions { versions, finished, resume }, Question::Versions { .. }) => {
                // After a failed read here, the question is simply asked again.
                let Ok(wanted) = self.newer_than_ours(versions) else { return };
                if let Some(batch) = self.batch_from(source) {
                    (batch.listed, batch.resume, batch.wanted) =
                        (batch.listed.saturating_add(finished), resume, wanted);
                }
                self.answered(source);
            }
            (Finding::Records { records, answered }, Question::Records(_))
                if self.engine.refusal().is_none() =>
            {
                waiting.storing = Some((records.len() + 1, answered));
                for record in records {
                    let slot = self.layout().slot_of(&record.key.name);
                    self.persist(Change::Put(slot, record), Waiter::Pull { source, question: number });
                }
                self.pulled(source, number, true);
            }
            _ => {}
        }
    }

    /// One record of an answer has reached the disk, or has failed to.
    pub(super) fn pulled(&mut self, source: PeerId, question: u64, stored: bool) {
        let session = self.pulls.sessions.get_mut(&source);
        let Some(waiting) =
            session.and_then(|each| each.waiting.as_mut()).filter(|each| each.number == question)
        else {
            return;
        };
        match &mut waiting.storing {
            Some(_) if !stored => {
                (waiting.number, waiting.storing) = (self.pulls.next_question, None);
                self.pulls.next_question += 1;
            }
            Some((1, answered)) => {
                let answered = *answered;
                if let Some(batch) = self.batch_from(source) {
                    batch.wanted.drain(..answered.min(batch.wanted.len()));
                }
                self.answered(source);
            }
            Some((left, _)) => *left -= 1,
            None => {}
        }
    }

    fn batch_from(&mut self, source: PeerId) -> Option<&mut Batch> {
        self.pulls.sessions.get_mut(&source)?.transfer.as_mut()
    }

    fn answered(&mut self, source: PeerId) {
        if let Some(session) = self.pulls.sessions.get_mut(&source) {
            session.waiting = None;
            self.step_pull(source);
        }
    }

    fn newer_than_ours(&self, versions: Vec<(Key, Version)>) -> Result<Vec<Key>, Error> {
        let mut wanted = Vec::new();
        for (key, version) in versions {
            if version > self.engine.stamp(self.layout().slot_of(&key.name), &key)?.version {
                wanted.push(key);
            }
        }
        Ok(wanted)
    }

    pub(super) fn on_question(&mut self, from: &Profile, number: u64, question: Question) {
        let finding = match question {
            Question::Digests { ring, .. } if ring != self.table.ring().fingerprint() => {
                Ok(Finding::OtherRing)
            }
            // Unless the asker counts as up here, writes could still pass it by.
            Question::Digests { .. } if !self.table.is_up(from.id) => return,
            Question::Digests { slots, .. } => Ok(Finding::Digests(
                slots.iter().map(|&slot| (self.engine.digest(slot), self.standing(slot))).collect(),
            )),
            Question::Versions { slots, after } => self.list_versions(&slots, after),
            Question::Records(keys) => self.read_records(&keys),
        };
        match finding {
            Ok(finding) => self.reply(from, Transfer::Tell(number, finding)),
            Err(error) => tracing::error!(%error, peer = %from.address, "cannot read data for another peer"),
        }
    }

    fn list_versions(&self, slots: &[Slot], mut after: Option<Key>) -> Result<Finding, Error> {
        let mut versions = Vec::new();
        for (finished, &slot) in slots.iter().enumerate() {
            versions.extend(self.engine.versions(
                slot,
                after.take().as_ref(),
                MAX_VERSIONS - versions.len(),
            )?);
            if versions.len() == MAX_VERSIONS {
                let resume = versions.last().map(|(key, _)| key.clone());
                return Ok(Finding::Versions { versions, finished, resume });
            }
        }
        Ok(Finding::Versions { versions, finished: slots.len(), resume: None })
    }

    fn read_records(&self, keys: &[Key]) -> Result<Finding, Error> {
        let (mut records, mut bytes, mut answered): (Vec<Record>, _, _) = (Vec::new(), 0, 0);
        while let Some(key) = keys.get(answered).filter(|_| bytes < MAX_RECORD_BYTES) {
            if let Some(record) = self.engine.record(self.layout().slot_of(&key.name), key)? {
                bytes += record.size();
                records.push(record);
            }
            answered += 1;
        }
        Ok(Finding::Records { records, answered })
    }
}
