//! One context on one member: its copy, and its duty towards it.

use std::collections::BTreeMap;

use super::lead::Lead;
use super::log::Log;
use super::state::{Entry, State, Version, entries};
use super::transfer::{Fetch, Image};
use super::world::{Note, World};
use crate::directory::{Epoch, Key, MemberId};
use crate::link::Ticket;
use crate::{Context, Handle, Role, Time};

/// The most that one message's updates can take in a log. Larger ones travel as a snapshot.
const MAX_UPDATE_BYTES: usize = 32 << 10;

#[derive(Debug)]
pub enum Duty {
    /// Another member is the primary, or none is.
    Follow,
    /// This one is, but must first find the newest copy. It holds what each other member has said.
    Recover(BTreeMap<MemberId, Option<Version>>),
    Lead(Lead),
    /// This one is, but has asked for the idle context to be forgotten.
    Retire,
}

/// Among many contexts, the cost of a message is the cache lines that it touches. So what is rare is boxed.
#[derive(Debug)]
pub struct Slot<C> {
    pub key: Key,
    pub name: String,
    /// Whether a message has come for the context, and it has no primary yet.
    pub is_wanted: bool,
    /// The latest epoch that is known. Nothing from an earlier one is accepted.
    pub fence: Epoch,
    pub duty: Duty,
    pub copy: Option<(Version, State<C>)>,
    /// Entries that were taken while not leading, until the primary has them.
    pub pending: Log,
    /// The copy with `pending` applied, while it is current.
    pub overlay: Option<Box<State<C>>>,
    pub fetch: Option<Box<Fetch>>,
    pub image: Option<Box<Image>>,
    pub used: Time,
    pub due: Time,
    /// Its place among the [`Busy`](super::busy::Busy).
    pub busy_at: Option<usize>,
}

impl<C: Context> Slot<C> {
    pub fn new(key: Key, world: &World) -> Self {
        let assignment = world.directory.contexts.get(&key);
        Self {
            key,
            name: String::new(),
            is_wanted: false,
            fence: assignment.map(|context| world.directory.at(context.since)).unwrap_or_default(),
            duty: Duty::Follow,
            copy: None,
            pending: Log::default(),
            overlay: None,
            fetch: None,
            image: None,
            used: world.now,
            due: Time::ZERO,
            busy_at: None,
        }
    }

    pub fn role(&self) -> Role {
        match (&self.duty, &self.copy) {
            (Duty::Lead(_), _) => Role::Primary,
            (_, Some(_)) => Role::Backup,
            (_, None) => Role::None,
        }
    }

    pub fn version(&self) -> Option<Version> {
        self.copy.as_ref().map(|(version, _)| *version)
    }

    /// The lead, if replicating is all that the slot has to do.
    pub fn plain_lead(&mut self) -> Option<&mut Lead> {
        let Duty::Lead(lead) = &mut self.duty else { return None };
        (self.fetch.is_none() && self.image.is_none() && self.pending.is_empty()).then_some(lead)
    }

    /// Runs a handler on the best state that this member has, and keeps its updates.
    pub fn handle<T>(
        &mut self,
        world: &mut World,
        ticket: Option<Ticket>,
        scratch: &mut Vec<u8>,
        handler: impl FnOnce(&mut Handle<'_, C>) -> T,
    ) -> T {
        self.used = world.now;
        let state = match (&self.duty, &mut self.copy) {
            (Duty::Lead(_), Some((_, state))) => state,
            (_, copy) => self.overlay.get_or_insert_with(|| {
                let clone = copy.as_ref().and_then(|(_, state)| State::restore(&state.snapshot()));
                let mut overlay = Box::new(clone.unwrap_or_default());
                for (entry, _) in entries(self.pending.bytes()) {
                    overlay.apply(&entry);
                }
                overlay
            }),
        };
        // The sender has stopped waiting for a message that is too old to tell.
        let is_repeat = ticket.is_some_and(|ticket| state.ledger.has(ticket) != Some(false));
        world.counters.repeats += u64::from(is_repeat);
        let mut handle = Handle::recording(&mut state.context, is_repeat, std::mem::take(scratch));
        let outcome = handler(&mut handle);
        let (count, encoded) = (handle.count, handle.encoded);
        if count > 0 {
            ticket.into_iter().for_each(|ticket| state.ledger.mark(ticket));
            let updates = encoded.as_deref().filter(|updates| updates.len() <= MAX_UPDATE_BYTES);
            self.record(world, updates.map(|updates| Entry { writer: None, ticket, count, updates }));
        }
        *scratch = encoded.unwrap_or_default();
        outcome
    }

    fn record(&mut self, world: &mut World, entry: Option<Entry<'_>>) {
        match (&mut self.duty, &mut self.copy, entry) {
            (Duty::Lead(lead), Some((version, _)), entry) => {
                version.sequence += 1;
                lead.record(world, entry.as_ref());
                if lead.is_urgent(world) {
                    lead.replicate(world, self.key, self.fence);
                }
            }
            (_, _, Some(entry)) if self.pending.bytes().len() < world.config.log_bytes as usize => {
                world.written += 1;
                self.pending.push(&Entry { writer: Some((world.me.id, world.written)), ..entry });
                self.due = self.due.min(world.now);
            }
            _ => world.counters.updates_dropped += 1,
        }
    }

    /// Learns of an epoch. If it is later, this member's duty and transfers under the earlier one end.
    pub fn raise_fence(&mut self, world: &mut World, epoch: Epoch) {
        if epoch > self.fence {
            self.fence = epoch;
            self.stand_down(world);
        }
    }

    fn stand_down(&mut self, world: &mut World) {
        world.counters.demotions += u64::from(matches!(self.duty, Duty::Lead(_)));
        (self.duty, self.fetch, self.image, self.due) = (Duty::Follow, None, None, Time::ZERO);
    }

    pub fn set_copy(&mut self, copy: Option<(Version, State<C>)>) {
        (self.copy, self.overlay, self.image) = (copy, None, None);
    }

    /// Drops the pending entries that the primary has, up to this member's `number`.
    pub fn drop_merged(&mut self, number: u64) {
        let is_merged = |(entry, _): &(Entry<'_>, _)| entry.writer.is_some_and(|(_, own)| own <= number);
        let count = entries(self.pending.bytes()).take_while(is_merged).count();
        self.pending.drop_before(self.pending.floor() + count as u64);
    }

    /// As primary, takes entries from another member, or its own from before. They are in order, with no gap.
    pub fn merge(&mut self, world: &mut World, bytes: &[u8]) {
        let (Duty::Lead(lead), Some((version, state))) = (&mut self.duty, &mut self.copy) else { return };
        for (entry, _) in entries(bytes) {
            if lead.is_stalled(world) {
                break;
            }
            if !state.ledger.has_merged(&entry) {
                let is_read = state.apply(&entry).is_some();
                world.counters.malformed += u64::from(!is_read);
                world.counters.updates_merged += 1;
                version.sequence += 1;
                lead.record(world, is_read.then_some(&entry));
                self.used = world.now;
            }
        }
    }

    /// Does whatever the directory and the clock ask for. Gives whether there is more to do later.
    pub fn tend(&mut self, world: &mut World) -> bool {
        self.image.take_if(|image| image.expires <= world.now);
        let is_busy = match world.directory.contexts.get(&self.key) {
            Some(context) => {
                if self.name.is_empty() {
                    self.name.clone_from(&context.name);
                }
                let (primary, since, born) = (context.primary, context.since, context.born);
                self.is_wanted = false;
                self.raise_fence(world, world.directory.at(since));
                self.tend_assigned(world, primary, since, world.directory.at(born))
            }
            None => self.tend_unassigned(world),
        };
        if let Some(fetch) = &mut self.fetch
            && world.is_due(&mut fetch.due)
        {
            world.tell(fetch.source, self.key, self.fence, fetch.request());
        }
        is_busy || self.fetch.is_some() || self.image.is_some() || !self.pending.is_empty()
    }

    /// As [`Slot::tend`], for a slot that was tended at its last change in the directory.
    pub fn flush(&mut self, world: &mut World) -> bool {
        let (key, fence) = (self.key, self.fence);
        match self.plain_lead() {
            Some(lead) => lead.replicate(world, key, fence),
            None => self.tend(world),
        }
    }

    fn tend_unassigned(&mut self, world: &mut World) -> bool {
        if self.fence > world.directory.epoch {
            // Another member has heard from the leader sooner.
            return true;
        }
        if !matches!(self.duty, Duty::Follow) || self.fetch.is_some() {
            self.stand_down(world);
        }
        if self.copy.is_some() && self.fence.generation == world.directory.epoch.generation {
            self.set_copy(None);
        }
        // A copy that is left is from an earlier generation, whose directory is gone.
        let needs_primary = self.is_wanted || self.copy.is_some() || !self.pending.is_empty();
        if needs_primary && world.is_due(&mut self.due) {
            world.claims.push((self.key, self.name.clone()));
        }
        needs_primary
    }

    fn tend_assigned(&mut self, world: &mut World, primary: MemberId, since: u64, born: Epoch) -> bool {
        if self.fence > world.directory.at(since) {
            return true;
        }
        if self.version().is_some_and(|version| is_forgotten(version, born)) {
            self.set_copy(None);
        }
        if primary != world.me.id {
            return self.follow(world, primary);
        }
        if matches!(self.duty, Duty::Follow) {
            (self.duty, self.due) = (Duty::Recover(BTreeMap::new()), Time::ZERO);
        }
        self.recover(world, born);
        match &mut self.duty {
            Duty::Lead(lead) => return lead.replicate(world, self.key, self.fence),
            Duty::Retire if world.is_due(&mut self.due) => world.idle.push((self.key, since)),
            _ => {}
        }
        true
    }

    /// Passes pending entries to the primary, and asks it when a copy that is no longer a backup can go.
    fn follow(&mut self, world: &mut World, primary: MemberId) -> bool {
        let is_leftover = self.copy.is_some() && !self.is_holder(world);
        if (is_leftover || !self.pending.is_empty()) && world.is_due(&mut self.due) {
            let (oldest, _) = self.pending.batch(self.pending.floor());
            world.tell(primary, self.key, self.fence, Note::Forward(oldest));
        }
        is_leftover
    }

    pub fn is_holder(&self, world: &World) -> bool {
        let directory = &world.directory;
        directory
            .contexts
            .get(&self.key)
            .is_some_and(|context| directory.holders(context.primary).any(|seat| seat == world.me))
    }

    /// Asks every other member, which also fences an earlier primary, and leads once it has the newest copy.
    fn recover(&mut self, world: &mut World, born: Epoch) {
        let Duty::Recover(answers) = &self.duty else { return };
        let mut others: Vec<_> = world.others().map(|seat| seat.id).collect();
        others.sort_unstable();
        others.dedup();
        if others.iter().any(|id| !answers.contains_key(id)) {
            if world.is_due(&mut self.due) {
                others.retain(|id| !answers.contains_key(id));
                others.into_iter().for_each(|id| world.tell(id, self.key, self.fence, Note::Ask));
            }
            return;
        }
        let copies = others.into_iter().filter_map(|id| Some((answers[&id]?, id)));
        match copies
            .filter(|&(version, _)| !is_forgotten(version, born) && Some(version) > self.version())
            .max()
        {
            Some((_, source)) if self.fetch.as_ref().is_some_and(|fetch| fetch.source == source) => {}
            Some((_, source)) => self.fetch = Some(Fetch::new(source).into()),
            None => self.start_leading(world),
        }
    }

    fn start_leading(&mut self, world: &mut World) {
        let (version, state) = self.copy.take().unwrap_or_default();
        self.set_copy(Some((Version { epoch: self.fence, ..version }, state)));
        (self.duty, self.fetch, self.used) = (Duty::Lead(Lead::new(version.sequence)), None, world.now);
        world.counters.promotions += 1;
        // There is no backup yet to stall this, and each will get these entries in its snapshot.
        let pending = std::mem::take(&mut self.pending);
        self.merge(world, pending.bytes());
    }
}

/// Whether a copy is of an earlier context with the same name.
fn is_forgotten(version: Version, born: Epoch) -> bool {
    version.epoch.generation == born.generation && version.epoch < born
}
