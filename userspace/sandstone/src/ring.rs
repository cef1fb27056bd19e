//! Which peers hold each slot: a pure function of the layout and the members.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::layout::{Layout, PeerId, Profile, Region, Slot};

/// The most peers that a table remembers, departed ones included.
pub const MAX_PEERS: usize = 16_384;
pub(crate) const COPIES: usize = 3;
const TOKENS_PER_PEER: u64 = 32;
/// A peer is passed over once it has this share of its region's mean.
const LOAD_LIMIT_PERCENT: usize = 108;
/// How far a search walks for a peer with room, before it takes the emptiest that it saw.
const MAX_WALK: usize = 256;
const NOBODY: u16 = u16::MAX;

/// The members, up or down, and the slots that each holds.
#[derive(Debug)]
pub struct Ring {
    /// In the order of the global ring.
    members: Arc<[Arc<Profile>]>,
    ids: Vec<PeerId>,
    regions: Vec<Vec<usize>>,
    holders: Vec<[u16; COPIES]>,
    held: Vec<Vec<Slot>>,
    fingerprint: u64,
}

/// Makes rings. Peers in one process that share a `Rings` also share each ring that they agree on.
#[derive(Debug)]
pub struct Rings {
    layout: Layout,
    in_use: Mutex<Vec<Weak<Ring>>>,
}

impl Rings {
    /// A maker of rings with this layout.
    pub fn new(layout: Layout) -> Arc<Self> {
        Arc::new(Self { layout, in_use: Mutex::default() })
    }

    /// The layout of every ring made here.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The ring of these members.
    pub fn of(&self, mut members: Vec<Arc<Profile>>) -> Arc<Ring> {
        members.sort_by_key(|member| member.id);
        members.dedup_by_key(|member| member.id);
        members.truncate(MAX_PEERS);
        let hashes = members.iter().map(|member| xxh3_64_with_seed(member.site.as_bytes(), member.id.0));
        let fingerprint = hashes.fold(0, u64::wrapping_add);

        let mut in_use = self.in_use.lock().unwrap_or_else(PoisonError::into_inner);
        in_use.retain(|ring| ring.strong_count() > 0);
        let known = in_use.iter().filter_map(Weak::upgrade).find(|ring| ring.fingerprint == fingerprint);
        known.unwrap_or_else(|| {
            let ring = Arc::new(Ring::new(&self.layout, members, fingerprint));
            in_use.push(Arc::downgrade(&ring));
            ring
        })
    }
}

impl Ring {
    fn new(layout: &Layout, members: Vec<Arc<Profile>>, fingerprint: u64) -> Self {
        let ids: Vec<_> = members.iter().map(|member| member.id).collect();
        let mut regions = vec![Vec::new(); layout.regions().len()];
        for (index, &id) in ids.iter().enumerate() {
            regions[layout.region_of(id)].push(index);
        }
        let holders = Placer::new(layout, &members, &regions).place();
        let mut held = vec![Vec::new(); members.len()];
        for (slot, copies) in holders.iter().enumerate() {
            for &holder in copies.iter().filter(|&&holder| holder != NOBODY) {
                held[usize::from(holder)].push(slot as Slot);
            }
        }
        Self { members: members.into(), ids, regions, holders, held, fingerprint }
    }

    /// The members, ordered by ID.
    pub fn members(&self) -> &[Arc<Profile>] {
        &self.members
    }

    /// The peers that hold a slot: the primary, the copy at another site, the copy in another region.
    pub fn holders(&self, slot: Slot) -> impl Iterator<Item = PeerId> + Clone + '_ {
        self.holder_indexes(slot).map(|index| self.ids[index])
    }

    /// The slots of which a peer holds a copy.
    pub fn slots_of(&self, peer: PeerId) -> &[Slot] {
        self.index_of(peer).map_or(&[], |index| &self.held[index])
    }

    pub(crate) fn holder_indexes(&self, slot: Slot) -> impl Iterator<Item = usize> + Clone + '_ {
        let copies = self.holders.get(slot as usize).into_iter().flatten();
        copies.filter(|&&holder| holder != NOBODY).map(|&holder| usize::from(holder))
    }

    pub(crate) fn holds(&self, peer: PeerId, slot: Slot) -> bool {
        self.holders(slot).any(|holder| holder == peer)
    }

    pub(crate) fn shared_members(&self) -> Arc<[Arc<Profile>]> {
        self.members.clone()
    }

    pub(crate) fn ids(&self) -> &[PeerId] {
        &self.ids
    }

    pub(crate) fn index_of(&self, peer: PeerId) -> Option<usize> {
        self.ids.binary_search(&peer).ok()
    }

    /// A region's members as indexes, in ring order.
    pub(crate) fn region(&self, region: Region) -> &[usize] {
        &self.regions[region]
    }

    pub(crate) fn fingerprint(&self) -> u64 {
        self.fingerprint
    }
}

/// Consistent hashing with bounded loads, one copy at a time.
struct Placer<'a> {
    layout: &'a Layout,
    members: &'a [Arc<Profile>],
    regions: &'a [Vec<usize>],
    tokens: Vec<Vec<(u64, u16)>>,
    /// For each region, up to [`COPIES`] of its sites: enough to tell whether an unused one is left.
    sites: Vec<Vec<&'a str>>,
    populated: Vec<Region>,
}

impl<'a> Placer<'a> {
    fn new(layout: &'a Layout, members: &'a [Arc<Profile>], regions: &'a [Vec<usize>]) -> Self {
        let (mut tokens, mut sites) = (Vec::new(), Vec::new());
        for region in regions {
            let (mut ring, mut names) = (Vec::new(), Vec::new());
            for &index in region {
                let member = &members[index];
                ring.extend(
                    (0..TOKENS_PER_PEER).map(|number| (layout.token(member.id, number), index as u16)),
                );
                if names.len() < COPIES && !names.contains(&member.site.as_str()) {
                    names.push(member.site.as_str());
                }
            }
            ring.sort_unstable();
            tokens.push(ring);
            sites.push(names);
        }
        let populated = (0..regions.len()).filter(|&region| !regions[region].is_empty()).collect();
        Self { layout, members, regions, tokens, sites, populated }
    }

    fn place(&self) -> Vec<[u16; COPIES]> {
        let mut holders = vec![[NOBODY; COPIES]; self.layout.slots() as usize];
        for copy in 0..COPIES.min(self.members.len()) {
            let targets: Vec<Region> =
                (0..).zip(&holders).map(|(slot, chosen)| self.region_for(slot, &chosen[..copy])).collect();
            let mut demand = vec![0; self.regions.len()];
            targets.iter().for_each(|&region| demand[region] += 1);
            let mut loads = vec![0; self.members.len()];
            for ((slot, chosen), region) in (0..).zip(&mut holders).zip(targets) {
                let limit = (demand[region] * LOAD_LIMIT_PERCENT).div_ceil(100 * self.regions[region].len());
                let start = self.layout.search_start(slot, copy as u32, region);
                chosen[copy] = self.search(region, start, &chosen[..copy], &loads, limit);
                loads[usize::from(chosen[copy])] += 1;
            }
        }
        holders
    }

    /// Two copies at home and one away; where a region has no peer left, the next that has.
    fn region_for(&self, slot: Slot, chosen: &[u16]) -> Region {
        let (count, strip) = (self.populated.len(), self.layout.strip_of(slot) as usize);
        let home = self.populated.binary_search(&self.layout.home(slot)).unwrap_or(strip % count);
        let away = (1..count).map(|step| (home + 1 + (strip + step) % (count - 1)) % count);
        let mut order: Vec<Region> = [home].into_iter().chain(away).map(|at| self.populated[at]).collect();
        if chosen.len() == COPIES - 1 {
            order.sort_by_key(|&region| self.chosen_in(region, chosen).count());
        }
        let has_spare =
            |&&region: &&Region| self.chosen_in(region, chosen).count() < self.regions[region].len();
        *order.iter().find(has_spare).unwrap_or(&order[0])
    }

    fn chosen_in(&self, region: Region, chosen: &[u16]) -> impl Iterator<Item = &Profile> {
        let profiles = chosen.iter().map(|&index| &*self.members[usize::from(index)]);
        profiles.filter(move |profile| self.layout.region_of(profile.id) == region)
    }

    /// The first peer clockwise from `start` that is at an unused site, if there is one, and has room.
    fn search(&self, region: Region, start: u64, chosen: &[u16], loads: &[usize], limit: usize) -> u16 {
        let mut avoided: Vec<&str> = self.chosen_in(region, chosen).map(|peer| peer.site.as_str()).collect();
        if self.sites[region].iter().all(|site| avoided.contains(site)) {
            avoided.clear();
        }
        let tokens = &self.tokens[region];
        let (before, after) = tokens.split_at(tokens.partition_point(|&(position, _)| position < start));
        let eligible = (after.iter().chain(before).map(|&(_, index)| index))
            .filter(|index| !chosen.contains(index))
            .filter(|&index| !avoided.contains(&self.members[usize::from(index)].site.as_str()))
            .take(MAX_WALK);
        let load = |index: &u16| loads[usize::from(*index)];
        let found = eligible.clone().find(|index| load(index) < limit).or_else(|| eligible.min_by_key(load));
        found.expect("the region was chosen for having a spare peer")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn rings(strips: u32) -> Arc<Rings> {
        Rings::new(Layout::new(["east", "west", "north"].map(String::from).into(), strips, 3))
    }

    fn ring(rings: &Rings, places: impl IntoIterator<Item = (Region, usize)>) -> Arc<Ring> {
        let profile = |(port, (region, site)): (u16, (Region, usize))| {
            Arc::new(rings.layout().profile(([10, 0, 0, 1], port).into(), region, &site.to_string()))
        };
        rings.of((1..).zip(places).map(profile).collect())
    }

    proptest! {
        #[test]
        fn copies_are_as_far_apart_as_the_members_allow(
            places in prop::collection::vec((0..3usize, 0..3usize), 1..12),
        ) {
            let rings = rings(32);
            let (layout, ring) = (rings.layout(), ring(&rings, places.clone()));
            let regions: BTreeSet<_> = places.iter().map(|place| place.0).collect();
            for slot in 0..layout.slots() {
                let copies: Vec<_> = ring.holder_indexes(slot).map(|index| &ring.members[index]).collect();
                let region = |copy: usize| layout.region_of(copies[copy].id);
                let distinct: BTreeSet<_> = copies.iter().map(|peer| peer.id).collect();
                prop_assert_eq!(distinct.len(), places.len().min(3));
                prop_assert_eq!(region(0) == layout.home(slot), regions.contains(&layout.home(slot)));
                let sites: BTreeSet<_> = places.iter().filter(|place| place.0 == region(0)).collect();
                if sites.len() > 1 {
                    prop_assert!(region(1) == region(0) && copies[1].site != copies[0].site);
                }
                prop_assert_eq!((0..copies.len()).any(|copy| region(copy) != region(0)), regions.len() > 1);
            }
        }
    }

    #[test]
    fn no_peer_holds_much_more_than_the_mean() {
        for peers in [6, 30, 300] {
            let rings = rings(4096);
            let ring = ring(&rings, (0..peers).map(|number| (number % 3, number / 3 % 5)));
            let most = ring.held.iter().map(Vec::len).max().unwrap();
            assert!(most * peers * 100 <= 4096 * 9 * 112, "{peers} peers: {most} slots");
        }
    }

    #[test]
    fn a_join_moves_little_more_than_the_new_peers_share() {
        let rings = rings(4096);
        let [before, after] = [60, 61].map(|peers| ring(&rings, (0..peers).map(|n| (n % 3, n / 3 % 5))));
        let moved = |slot| after.holders(slot).filter(|&holder| !before.holds(holder, slot)).count();
        let (moved, share) = ((0..3 * 4096).map(moved).sum::<usize>(), 4096 * 9 / 61);
        assert!(moved < 3 * share, "{moved} copies moved for a share of {share}");
    }
}
