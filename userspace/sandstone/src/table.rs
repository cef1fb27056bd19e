//! The one-hop routing table: every member, and whether it is up.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::layout::{PeerId, Profile, Slot};
use crate::ring::{MAX_PEERS, Ring, Rings};

/// What is believed of a peer. Within one incarnation, a later variant overrides an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// It answers.
    Up,
    /// It is silent, but the believer may be the one that is cut off.
    Unreachable,
    /// It is silent, as seen from a majority of the ring.
    Down,
    /// It is out of the ring, and still handing over its data.
    Leaving,
    /// It has left, or was replaced.
    Gone,
}

/// An incarnation and a health; the greater is the newer. A peer overrides a verdict against it by
/// starting a new incarnation. Incarnations are clock readings in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Life(u64);

impl Life {
    /// For a member that is known only from the disk. Any news overrides it.
    pub(crate) const PRESUMED: Self = Self(0);

    pub(crate) fn new(incarnation: u64, health: Health) -> Self {
        Self(incarnation << 3 | health as u64)
    }

    pub(crate) fn incarnation(self) -> u64 {
        self.0 >> 3
    }

    /// The health in this incarnation.
    pub fn health(self) -> Health {
        match self.0 & 7 {
            0 => Health::Up,
            1 => Health::Unreachable,
            2 => Health::Down,
            3 => Health::Leaving,
            _ => Health::Gone,
        }
    }

    pub(crate) fn with(self, health: Health) -> Self {
        Self::new(self.incarnation(), health)
    }

    pub(crate) fn is_up(self) -> bool {
        matches!(self.health(), Health::Up | Health::Leaving)
    }

    fn is_in_ring(self) -> bool {
        self.health() < Health::Leaving
    }
}

/// One row of the table.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    /// Who it is.
    pub profile: Arc<Profile>,
    /// How it is.
    pub life: Life,
}

/// One peer's view of all the others.
pub struct Table {
    rings: Arc<Rings>,
    ring: Arc<Ring>,
    /// Parallel to the ring's members.
    lives: Vec<Life>,
    /// Peers outside the ring and, until [`Table::rebuild`], those that are to enter or leave it.
    outside: BTreeMap<PeerId, Member>,
    needs_rebuild: bool,
    /// It came from the disk, and has not been compared with another.
    presumed: bool,
    up: usize,
    fingerprint: u64,
}

impl Table {
    pub(crate) fn new(rings: Arc<Rings>, ring: Arc<Ring>, life: Life) -> Self {
        let lives = vec![life; ring.ids().len()];
        let mut table = Self {
            rings,
            ring,
            lives,
            outside: BTreeMap::new(),
            needs_rebuild: false,
            presumed: life == Life::PRESUMED,
            up: 0,
            fingerprint: 0,
        };
        table.recount();
        table
    }

    /// Who holds what.
    pub fn ring(&self) -> &Arc<Ring> {
        &self.ring
    }

    /// How many members of the ring are up.
    pub fn up(&self) -> usize {
        self.up
    }

    /// One row.
    pub fn member(&self, peer: PeerId) -> Option<Member> {
        self.row(peer).map(|(profile, life)| Member { profile: profile.clone(), life })
    }

    /// Every row.
    pub fn members(&self) -> impl Iterator<Item = Member> + '_ {
        let inside = self.ring.members().iter().zip(&self.lives);
        (inside.filter(|(profile, _)| !self.outside.contains_key(&profile.id)))
            .map(|(profile, &life)| Member { profile: profile.clone(), life })
            .chain(self.outside.values().cloned())
    }

    /// Whether a peer is believed to answer.
    pub fn is_up(&self, peer: PeerId) -> bool {
        self.life(peer).is_some_and(Life::is_up)
    }

    pub(crate) fn row(&self, peer: PeerId) -> Option<(&Arc<Profile>, Life)> {
        match self.outside.get(&peer) {
            Some(member) => Some((&member.profile, member.life)),
            None => self.ring.index_of(peer).map(|index| (&self.ring.members()[index], self.lives[index])),
        }
    }

    pub(crate) fn life(&self, peer: PeerId) -> Option<Life> {
        self.row(peer).map(|(_, life)| life)
    }

    pub(crate) fn is_up_at(&self, index: usize) -> bool {
        self.lives[index].is_up()
    }

    pub(crate) fn up_holders(&self, slot: Slot) -> impl Iterator<Item = PeerId> + Clone + '_ {
        self.ring
            .holder_indexes(slot)
            .filter(|&index| self.is_up_at(index))
            .map(|index| self.ring.ids()[index])
    }

    pub(crate) fn leaving(&self) -> impl Iterator<Item = PeerId> + '_ {
        self.outside.iter().filter(|(_, member)| member.life.is_up()).map(|(&id, _)| id)
    }

    pub(crate) fn is_presumed(&self) -> bool {
        self.presumed
    }

    pub(crate) fn confirm(&mut self) {
        self.presumed = false;
    }

    pub(crate) fn has_majority(&self) -> bool {
        2 * self.up > self.lives.len()
    }

    /// Equal in two tables that agree on the members and on the incarnations that are up.
    pub(crate) fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    /// Takes a row if it is newer than the one held, and says whether it was.
    pub(crate) fn merge(&mut self, profile: &Arc<Profile>, life: Life) -> bool {
        let id = profile.id;
        match self.life(id) {
            Some(known) if known >= life => return false,
            None if self.lives.len() + self.outside.len() >= MAX_PEERS => return false,
            _ => {}
        }
        let index = self.ring.index_of(id);
        let stays = |&index: &usize| {
            life.is_in_ring() && !self.outside.contains_key(&id) && self.ring.members()[index] == *profile
        };
        if let Some(index) = index.filter(stays) {
            let old = std::mem::replace(&mut self.lives[index], life);
            self.up = self.up + usize::from(life.is_up()) - usize::from(old.is_up());
            self.fingerprint ^= row_hash(id, old) ^ row_hash(id, life);
        } else {
            self.needs_rebuild |= index.is_some() || life.is_in_ring();
            self.outside.insert(id, Member { profile: profile.clone(), life });
        }
        true
    }

    /// Moves peers into and out of the ring after a round of merges. Gives the old ring if it changed.
    pub(crate) fn rebuild(&mut self) -> Option<Arc<Ring>> {
        if !std::mem::take(&mut self.needs_rebuild) {
            return None;
        }
        let (mut inside, outside): (Vec<_>, Vec<_>) = self.members().partition(|row| row.life.is_in_ring());
        inside.sort_by_key(|row| row.profile.id);
        self.outside = outside.into_iter().map(|row| (row.profile.id, row)).collect();
        self.lives = inside.iter().map(|row| row.life).collect();
        let ring = self.rings.of(inside.into_iter().map(|row| row.profile).collect());
        let old = std::mem::replace(&mut self.ring, ring);
        self.recount();
        (old.fingerprint() != self.ring.fingerprint()).then_some(old)
    }

    /// Marks every verdict as one that others should not take on trust.
    pub(crate) fn doubt_verdicts(&mut self) {
        for life in self.lives.iter_mut().filter(|life| life.health() == Health::Down) {
            *life = life.with(Health::Unreachable);
        }
    }

    /// Chord's closest preceding finger: the next hop from `from` towards a slot on the global ring.
    pub(crate) fn finger_towards(&self, from: PeerId, slot: Slot) -> Option<PeerId> {
        let (ids, size) = (self.ring.ids(), u64::from(self.rings.layout().slots()) << 32);
        let ahead = |position: u64| (position % size + size - from.0 % size) % size;
        let distance = ahead(u64::from(slot) << 32);
        let successor = |position: u64| {
            let first = ids.partition_point(|id| id.0 < position);
            (first..ids.len()).chain(0..first).find(|&index| self.is_up_at(index)).map(|index| ids[index])
        };
        (1..u64::BITS)
            .filter_map(|halvings| successor((from.0 % size + (size >> halvings).max(1)) % size))
            .find(|finger| (1..=distance).contains(&ahead(finger.0)))
    }

    fn recount(&mut self) {
        self.up = self.lives.iter().filter(|life| life.is_up()).count();
        let rows = self.ring.ids().iter().zip(&self.lives);
        self.fingerprint = rows.fold(self.ring.fingerprint(), |sum, (&id, &life)| sum ^ row_hash(id, life));
    }
}

fn row_hash(id: PeerId, life: Life) -> u64 {
    if life.is_up() { xxh3_64_with_seed(&life.0.to_le_bytes(), id.0) } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::Layout;

    fn table(peers: u16) -> Table {
        let rings = Rings::new(Layout::new(vec!["only".into()], 4096, 3));
        let profile = |port| Arc::new(rings.layout().profile(([10, 0, 0, 1], port).into(), 0, "a"));
        let ring = rings.of((0..peers).map(profile).collect());
        Table::new(rings, ring, Life::new(1, Health::Up))
    }

    #[test]
    fn fingers_reach_a_slots_predecessor_in_logarithmic_hops() {
        let table = table(1000);
        let ids = table.ring.ids();
        for slot in (0..4096).step_by(97) {
            let path: Vec<_> = std::iter::successors(Some(ids[500]), |&at| table.finger_towards(at, slot))
                .take(99)
                .collect();
            let predecessor = ids.iter().rev().find(|id| id.0 <= u64::from(slot) << 32).unwrap_or(&ids[999]);
            assert_eq!(path.last(), Some(predecessor));
            assert!(path.len() <= 14, "{} hops", path.len());
        }
    }

    #[test]
    fn tables_agree_whatever_the_order_of_the_news() {
        let (mut one, mut other) = (table(4), table(4));
        let peers = one.ring.members().to_vec();
        let news = [(0, 1, Health::Down), (0, 2, Health::Up), (1, 1, Health::Gone), (2, 1, Health::Down)];
        for (table, order) in [(&mut one, [0, 1, 2, 3]), (&mut other, [3, 2, 1, 0])] {
            for (peer, incarnation, health) in order.map(|at| news[at]) {
                table.merge(&peers[peer], Life::new(incarnation, health));
                table.rebuild();
            }
            assert_eq!((table.up(), table.ring.ids().len()), (2, 3));
        }
        assert_eq!(one.fingerprint(), other.fingerprint());
    }
}
