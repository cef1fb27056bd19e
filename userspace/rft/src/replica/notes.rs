//! How a context answers the other members.

use super::slot::{Duty, Slot};
use super::state::{State, Version, entries};
use super::transfer::{Fetch, Image, Progress};
use super::world::{Note, World};
use crate::Context;
use crate::config::ms;
use crate::directory::{Epoch, MemberId};

impl<C: Context> Slot<C> {
    /// Gives whether the slot should be tended now, and not only at the next interval.
    pub fn on_note(&mut self, world: &mut World, from: MemberId, epoch: Epoch, note: Note<'_>) -> bool {
        if epoch < self.fence {
            world.tell(from, self.key, self.fence, Note::Fenced);
            return false;
        }
        self.raise_fence(world, epoch);
        match (note, &mut self.duty) {
            (Note::Ask, _) => world.tell(from, self.key, epoch, Note::Have(self.version())),
            (Note::Have(version), Duty::Recover(answers)) => {
                answers.insert(from, version);
                return true;
            }
            (Note::Append { floor, first, entries }, Duty::Follow) => {
                return self.on_append(world, from, floor, first, entries);
            }
            (Note::Ack { next, saw_gap }, Duty::Lead(lead)) => lead.on_ack(world, from, next, saw_gap),
            (Note::Fetch(progress), _) => self.on_fetch(world, from, progress),
            (Note::Chunk { version, total, offset, bytes }, _) => {
                let fetch = self.fetch.as_mut().filter(|fetch| fetch.source == from);
                let progress = fetch.map_or(Progress::None, |fetch| fetch.add(version, total, offset, bytes));
                return self.on_progress(world, from, version, progress);
            }
            (Note::Forward(entries), Duty::Lead(lead)) => {
                let is_safe = lead.can_spare(from);
                self.merge(world, entries);
                let number = self.copy.as_ref().map_or(0, |(_, state)| state.ledger.merged(from));
                world.tell(from, self.key, epoch, Note::Merged { number, is_safe });
            }
            (Note::Merged { number, is_safe }, Duty::Follow) => self.on_merged(world, number, is_safe),
            _ => {}
        }
        false
    }

    fn on_append(&mut self, world: &mut World, from: MemberId, floor: u64, first: u64, bytes: &[u8]) -> bool {
        let is_usable = |version: &Version| version.epoch == self.fence && version.sequence >= floor;
        let Some((version, state)) = self.copy.as_mut().filter(|(version, _)| is_usable(version)) else {
            self.fetch.get_or_insert_with(|| Fetch::new(from).into());
            return true;
        };
        let known = version.sequence.checked_sub(first);
        for (entry, _) in entries(bytes).skip(known.map_or(usize::MAX, |known| known as usize)) {
            self.overlay = None;
            if state.apply(&entry).is_none() {
                // Half an entry may have been applied, so the copy ranks last until it is fetched again.
                world.counters.malformed += 1;
                *version = Version::default();
                return false;
            }
            version.sequence += 1;
        }
        self.acknowledge(world, from, known.is_none());
        false
    }

    fn acknowledge(&mut self, world: &mut World, primary: MemberId, saw_gap: bool) {
        let Some((version, state)) = &self.copy else { return };
        world.tell(primary, self.key, self.fence, Note::Ack { next: version.sequence, saw_gap });
        self.drop_merged(state.ledger.merged(world.me.id));
    }

    fn on_fetch(&mut self, world: &mut World, from: MemberId, progress: Option<(Version, u64)>) {
        let Some((version, state)) = &self.copy else {
            return world.tell(from, self.key, self.fence, Note::Have(None));
        };
        // An image serves for as long as the log can bring it up to date.
        let oldest = if let Duty::Lead(lead) = &self.duty { lead.log.floor() } else { version.sequence };
        let is_begun = |image: &Image| progress.is_some_and(|(begun, _)| begun == image.version);
        self.image.take_if(|image| image.version.sequence < oldest && !is_begun(image));
        let expires = world.now + ms(world.config.fail_ms);
        let image = self
            .image
            .get_or_insert_with(|| Image { version: *version, bytes: state.snapshot(), expires }.into());
        image.expires = expires;
        world.tell(from, self.key, self.fence, image.chunk(progress));
    }

    fn on_progress(
        &mut self,
        world: &mut World,
        from: MemberId,
        version: Version,
        progress: Progress,
    ) -> bool {
        let state = match progress {
            Progress::None => return false,
            Progress::Partial => {
                self.fetch.iter_mut().for_each(|fetch| fetch.due = world.now);
                return true;
            }
            Progress::Complete(bytes) => State::restore(&bytes),
            Progress::TooLarge => None,
        };
        let Some(state) = state else {
            world.counters.malformed += 1;
            self.fetch = None;
            // A new primary makes do with the next best copy. A backup tries again when it is next probed.
            if let Duty::Recover(answers) = &mut self.duty {
                answers.insert(from, None);
            }
            return false;
        };
        world.counters.snapshots += 1;
        self.fetch = None;
        if Some(version) > self.version() {
            self.set_copy(Some((version, state)));
        }
        if matches!(self.duty, Duty::Follow) {
            self.acknowledge(world, from, false);
        }
        true
    }

    /// A backup waits to see its entries come back in the log, so that its own answers never go backwards.
    fn on_merged(&mut self, world: &mut World, number: u64, is_safe: bool) {
        let is_current = world
            .directory
            .contexts
            .get(&self.key)
            .is_some_and(|context| world.directory.at(context.since) == self.fence);
        if is_current && !self.is_holder(world) {
            self.drop_merged(number);
            if is_safe && self.pending.is_empty() {
                self.set_copy(None);
            }
        }
    }
}
