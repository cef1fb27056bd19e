//! What Raft decides: who the members are, and which of them is the primary of each context.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// The most contexts in one command, which keeps Raft's messages within a datagram.
pub const MAX_BATCH: usize = 64;

/// Names a context; see [`key_of`](crate::link::key_of).
pub type Key = u64;

/// Names one run of one member. A later run at the same address has a higher one.
pub type MemberId = u64;

/// One founding of the group. Raft's state is in memory, so a group that has lost its majority is founded anew.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Generation {
    pub unix_ms: u64,
    pub founder: MemberId,
}

/// A place in the Raft log. That of a context's latest assignment fences every earlier primary.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Epoch {
    pub generation: Generation,
    pub index: u64,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Seat {
    pub address: SocketAddr,
    pub id: MemberId,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Assignment {
    pub name: String,
    pub primary: MemberId,
    pub previous: Option<MemberId>,
    /// The log indexes of the context's first assignment, and of this one.
    pub born: u64,
    pub since: u64,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub enum Command {
    /// Replaces the members. The contexts of one that is gone pass to its first backup that remains.
    Seat {
        seats: Vec<Seat>,
        backups: u8,
        max_contexts: u32,
    },
    /// Gives each new context to the member that has fewest.
    Claim(Vec<(Key, String)>),
    Move {
        keys: Vec<Key>,
        to: MemberId,
    },
    /// Removes contexts, each unless it has been reassigned since the index beside it.
    Forget(Vec<(Key, u64)>),
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub struct Directory {
    /// The last command that was applied.
    pub epoch: Epoch,
    /// In the order of their addresses, which is the ring.
    pub seats: Vec<Seat>,
    pub contexts: BTreeMap<Key, Assignment>,
    loads: BTreeMap<MemberId, usize>,
    backups: u8,
    max_contexts: u32,
}

impl Directory {
    pub fn new(generation: Generation) -> Self {
        Self { epoch: Epoch { generation, index: 0 }, ..Self::default() }
    }

    pub fn at(&self, index: u64) -> Epoch {
        Epoch { index, ..self.epoch }
    }

    pub fn seat(&self, id: MemberId) -> Option<Seat> {
        self.seats.iter().copied().find(|seat| seat.id == id)
    }

    pub fn load(&self, id: MemberId) -> usize {
        self.loads.get(&id).copied().unwrap_or(0)
    }

    pub fn is_full(&self) -> bool {
        !self.seats.is_empty() && self.contexts.len() >= self.max_contexts as usize
    }

    fn ring_from(&self, first: MemberId) -> impl Iterator<Item = Seat> {
        let at = self.seats.iter().position(|seat| seat.id == first).unwrap_or(0);
        self.seats[at..].iter().chain(&self.seats[..at]).copied()
    }

    /// A primary, and then its backups.
    pub fn holders(&self, primary: MemberId) -> impl Iterator<Item = Seat> {
        self.ring_from(primary).take(1 + usize::from(self.backups))
    }

    /// Where a gateway should send the messages of a context.
    pub fn route(&self, key: Key) -> Vec<SocketAddr> {
        let holders = self.contexts.get(&key).into_iter().flat_map(|context| self.holders(context.primary));
        holders.map(|seat| seat.address).collect()
    }

    fn least_loaded(&self) -> Option<MemberId> {
        self.seats.iter().map(|seat| seat.id).min_by_key(|&id| self.load(id))
    }

    /// The next step towards loads that differ by at most one.
    pub fn rebalancing(&self) -> Option<Command> {
        let (to, from) = (self.least_loaded()?, self.seats.iter().max_by_key(|seat| self.load(seat.id))?.id);
        // Stopping at the mean spares a context from being moved twice.
        let mean = self.contexts.len() / self.seats.len();
        let count = (self.load(from) - mean).min((mean - self.load(to)).max(1)).min(MAX_BATCH);
        let owned = self.contexts.iter().filter(|(_, context)| context.primary == from);
        (self.load(from) > self.load(to) + 1)
            .then(|| Command::Move { keys: owned.map(|(&key, _)| key).take(count).collect(), to })
    }

    /// Gives the contexts whose primary or backups may have changed.
    pub fn apply(&mut self, index: u64, command: &Command) -> Vec<Key> {
        self.epoch.index = index;
        match command {
            Command::Seat { seats, backups, max_contexts } => {
                (self.backups, self.max_contexts) = (*backups, *max_contexts);
                self.reseat(seats);
                self.contexts.keys().copied().collect()
            }
            Command::Claim(claims) => {
                claims.iter().filter_map(|(key, name)| self.claim(*key, name)).collect()
            }
            Command::Move { keys, to } => keys.iter().filter_map(|&key| self.assign(key, *to)).collect(),
            Command::Forget(idle) => {
                idle.iter().filter_map(|&(key, since)| self.forget(key, since)).collect()
            }
        }
    }

    fn reseat(&mut self, seats: &[Seat]) {
        let Some(anyone) = seats.first() else { return };
        let heir =
            |gone: &Seat| self.ring_from(gone.id).find(|seat| seats.contains(seat)).unwrap_or(*anyone).id;
        let heirs: BTreeMap<_, _> = self
            .seats
            .iter()
            .filter(|seat| !seats.contains(seat))
            .map(|gone| (gone.id, heir(gone)))
            .collect();
        self.seats = seats.to_vec();
        self.seats.sort_unstable();
        let orphans =
            self.contexts.iter().filter_map(|(&key, context)| Some((key, *heirs.get(&context.primary)?)));
        for (key, heir) in orphans.collect::<Vec<_>>() {
            self.assign(key, heir);
        }
        self.loads.retain(|id, _| !heirs.contains_key(id));
    }

    fn claim(&mut self, key: Key, name: &str) -> Option<Key> {
        let primary = self.least_loaded().filter(|_| !self.is_full() && !self.contexts.contains_key(&key))?;
        let (born, since) = (self.epoch.index, self.epoch.index);
        self.contexts.insert(key, Assignment { name: name.to_owned(), primary, previous: None, born, since });
        *self.loads.entry(primary).or_default() += 1;
        Some(key)
    }

    fn assign(&mut self, key: Key, to: MemberId) -> Option<Key> {
        self.seat(to)?;
        let context = self.contexts.get_mut(&key).filter(|context| context.primary != to)?;
        let from = std::mem::replace(&mut context.primary, to);
        (context.previous, context.since) = (Some(from), self.epoch.index);
        self.loads.entry(from).and_modify(|load| *load -= 1);
        *self.loads.entry(to).or_default() += 1;
        Some(key)
    }

    fn forget(&mut self, key: Key, since: u64) -> Option<Key> {
        let primary = self.contexts.get(&key).filter(|context| context.since == since)?.primary;
        self.contexts.remove(&key);
        self.loads.entry(primary).and_modify(|load| *load -= 1);
        Some(key)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn seat(ids: impl IntoIterator<Item = u64>) -> Command {
        let seats =
            ids.into_iter().map(|id| Seat { address: ([10, 0, 0, id as u8], 1).into(), id }).collect();
        Command::Seat { seats, backups: 2, max_contexts: 300 }
    }

    fn claim(keys: std::ops::Range<u64>) -> Command {
        Command::Claim(keys.map(|key| (key, String::new())).collect())
    }

    #[test]
    fn new_contexts_go_to_the_least_loaded_and_orphans_to_the_next_in_the_ring() {
        let mut directory = Directory::default();
        directory.apply(1, &seat(1..=4));
        directory.apply(2, &claim(0..6));
        let primaries =
            |directory: &Directory| directory.contexts.values().map(|each| each.primary).collect::<Vec<_>>();
        assert_eq!(primaries(&directory), [1, 2, 3, 4, 1, 2]);
        assert_eq!(directory.holders(4).map(|seat| seat.id).collect::<Vec<_>>(), [4, 1, 2]);
        directory.apply(3, &seat([2, 3, 5]));
        assert_eq!(primaries(&directory), [2, 2, 3, 2, 2, 2]);
        assert_eq!(
            directory.apply(4, &Command::Forget(vec![(0, 2), (1, 2)])),
            [1],
            "context 0 has moved since"
        );
    }

    proptest! {
        #[test]
        fn rebalancing_ends_with_even_loads(steps in prop::collection::vec((1..256u32, 0..150u64), 1..6)) {
            let (mut directory, mut next) = (Directory::default(), 0);
            for (members, new) in steps {
                directory.apply(0, &seat((0..8).filter(|id| members >> id & 1 == 1)));
                directory.apply(0, &claim(next..next + new));
                next += new;
            }
            let mut moved = 0;
            while let Some(command) = directory.rebalancing() {
                moved += directory.apply(0, &command).len().max(1);
                prop_assert!(moved <= directory.contexts.len());
            }
            let count = |seat: &Seat| directory.contexts.values().filter(|each| each.primary == seat.id).count();
            let loads: Vec<_> = directory.seats.iter().map(count).collect();
            prop_assert_eq!(loads.iter().sum::<usize>(), next.min(300) as usize);
            prop_assert!(loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 1);
        }
    }
}
