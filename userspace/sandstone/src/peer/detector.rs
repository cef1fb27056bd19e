//! Failure detection: each peer pings its neighbours, and any peer that keeps it waiting.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::Peer;
use crate::layout::{PeerId, Region};
use crate::message::{Fact, Upkeep};
use crate::table::{Health, Life};

/// In a ring this small, everyone is a neighbour.
const SMALL_RING: usize = 8;
const NEIGHBOURS: usize = 2;
/// How many peers of a region are asked whether it is still there, when its super peer is silent.
const WITNESSES: usize = 6;
/// Peers that are down get a ping every so many heartbeats.
const BEATS_PER_KNOCK: u64 = 2;

pub(super) struct Detector {
    watches: BTreeMap<PeerId, Watch>,
    region_heard: Vec<Duration>,
    beats: u64,
    /// The ring index at which the search for a down peer to ping goes on.
    knock_cursor: usize,
}

struct Watch {
    silent_since: Duration,
    /// A neighbour is watched for good; anyone else only until it answers.
    neighbour: bool,
    /// Since when its table has differed from ours.
    differs_since: Option<Duration>,
}

impl Detector {
    pub fn new(regions: usize, now: Duration) -> Self {
        Self { watches: BTreeMap::new(), region_heard: vec![now; regions], beats: 0, knock_cursor: 0 }
    }

    /// Silence during our own pause proves nothing.
    pub fn forgive(&mut self, now: Duration) {
        self.watches.clear();
        self.region_heard.fill(now);
    }
}

impl Peer {
    pub(super) fn heard(&mut self, peer: PeerId) {
        let region = self.layout().region_of(peer);
        self.detector.region_heard[region] = self.now;
        match self.detector.watches.get_mut(&peer) {
            Some(watch) if watch.neighbour => watch.silent_since = self.now,
            Some(_) => drop(self.detector.watches.remove(&peer)),
            None => {}
        }
    }

    /// Pings a peer until it answers or is declared down.
    pub(super) fn watch(&mut self, peer: PeerId) {
        if peer != self.me.id {
            let watch = Watch { silent_since: self.now, neighbour: false, differs_since: None };
            self.detector.watches.entry(peer).or_insert(watch);
        }
    }

    pub(super) fn forget_silence(&mut self, peer: PeerId) {
        self.detector.watches.remove(&peer);
    }

    /// News can be lost, so tables that stay different are exchanged. One from the disk is at once.
    pub(super) fn on_pong(&mut self, from: PeerId, table: u64) {
        if self.table.is_presumed() {
            return self.exchange_tables(from);
        }
        let Some(watch) = self.detector.watches.get_mut(&from) else { return };
        if table == self.table.fingerprint() {
            watch.differs_since = None;
            if self.previous.is_some() && !self.informed.contains(&from) {
                self.informed.push(from);
            }
        } else if self.now >= *watch.differs_since.get_or_insert(self.now) + self.settings.fail_after {
            watch.differs_since = None;
            self.exchange_tables(from);
        }
    }

    pub(super) fn refused(&mut self, address: SocketAddr) {
        let verdicts: Vec<_> = self.peers_at(address).filter_map(|peer| self.verdict(peer)).collect();
        self.declare(verdicts);
    }

    pub(super) fn detector_heartbeat(&mut self) {
        if !self.joined || self.life.health() == Health::Gone {
            return;
        }
        self.detector.beats += 1;
        let (neighbours, fail_after) = (self.neighbours(), self.settings.fail_after);
        for &peer in &neighbours {
            self.watch(peer);
        }
        let (mut verdicts, mut pings) = (Vec::new(), Vec::new());
        self.detector.watches.retain(|&peer, _| self.table.is_up(peer));
        for (&peer, watch) in &mut self.detector.watches {
            watch.neighbour = neighbours.contains(&peer);
            // Neighbours get the first word, so that one report crosses the backbone, not many.
            let patience = if watch.neighbour { fail_after } else { fail_after * 3 / 2 };
            if self.now >= watch.silent_since + patience { verdicts.push(peer) } else { pings.push(peer) }
        }
        if !self.is_super_peer() {
            // Only a super peer pings other regions, so only its silence counts.
            self.detector.region_heard.fill(self.now);
        }
        let mut facts = self.check_regions();
        facts.extend(verdicts.into_iter().filter_map(|peer| self.verdict(peer)));
        self.declare(facts);
        if self.detector.beats.is_multiple_of(BEATS_PER_KNOCK) {
            pings.extend(self.down_peers_to_ping());
        }
        for peer in pings {
            self.send(peer, Upkeep::Ping);
        }
    }

    fn verdict(&self, peer: PeerId) -> Option<Fact> {
        let life = self.table.life(peer).filter(|life| life.is_up() && peer != self.me.id)?;
        // A peer that dies while leaving may have the only current copies, so it is back in the ring.
        let incarnation = life.incarnation() + u64::from(life.health() == Health::Leaving);
        Some(Fact::Verdict(peer, Life::new(incarnation, Health::Down)))
    }

    /// The ring indexes of the other members of this region, clockwise from here.
    fn successors(&self) -> impl Iterator<Item = usize> + '_ {
        let (ids, region) = (self.table.ring().ids(), self.table.ring().region(self.region()));
        let (before, after) = region.split_at(region.partition_point(|&index| ids[index] < self.me.id));
        after.iter().chain(before).copied().filter(move |&index| ids[index] != self.me.id)
    }

    fn neighbours(&self) -> Vec<PeerId> {
        let ids = self.table.ring().ids();
        if ids.len() <= SMALL_RING {
            return ids.iter().copied().filter(|&id| id != self.me.id && self.table.is_up(id)).collect();
        }
        let up = self.successors().filter(|&index| self.table.is_up_at(index));
        let mut neighbours: Vec<_> = up.take(NEIGHBOURS).map(|index| ids[index]).collect();
        if self.is_super_peer() {
            neighbours.extend(self.other_regions().filter_map(|region| self.super_peer_of(region)));
        }
        neighbours
    }

    /// Gives one notice for each region from which nothing at all is heard.
    fn check_regions(&mut self) -> Vec<Fact> {
        let mut facts = Vec::new();
        for region in self.other_regions().collect::<Vec<_>>() {
            if self.super_peer_of(region).is_none() {
                self.detector.region_heard[region] = self.now;
            }
            let silence = self.now - self.detector.region_heard[region];
            if silence >= self.settings.fail_after {
                facts.push(Fact::RegionLost { region, before: self.clock() / 1000 });
            } else if silence >= 2 * self.settings.heartbeat() {
                self.witnesses(region).into_iter().for_each(|peer| self.send(peer, Upkeep::Ping));
            }
        }
        facts
    }

    /// Different ones at each heartbeat, so that a few dead sites do not pass for a dead region.
    fn witnesses(&self, region: Region) -> Vec<PeerId> {
        let ring = self.table.ring();
        let up: Vec<_> = ring.region(region).iter().filter(|&&index| self.table.is_up_at(index)).collect();
        let first = self.detector.beats as usize * WITNESSES;
        (0..WITNESSES.min(up.len())).map(|step| ring.ids()[*up[(first + step) % up.len()]]).collect()
    }

    /// A partition heals when one of these answers.
    fn down_peers_to_ping(&mut self) -> Vec<PeerId> {
        let ids = self.table.ring().ids();
        if self.table.up() == ids.len() {
            return Vec::new();
        }
        let is_down = |&index: &usize| !self.table.is_up_at(index);
        if ids.len() <= SMALL_RING {
            return (0..ids.len()).filter(is_down).map(|index| ids[index]).collect();
        }
        let mut peers: Vec<_> =
            self.successors().next().filter(is_down).map(|at| ids[at]).into_iter().collect();
        let supers = self.settings.super_peers.iter().flat_map(|&address| self.peers_at(address));
        let is_ours = |&peer: &PeerId| self.is_super_peer() || self.layout().region_of(peer) == self.region();
        peers.extend(supers.filter(is_ours).filter(|&peer| self.table.life(peer).is_some_and(is_silent)));
        if self.is_super_peer() {
            let start = self.detector.knock_cursor.min(ids.len());
            if let Some(index) = (start..ids.len()).chain(0..start).find(is_down) {
                peers.push(ids[index]);
                self.detector.knock_cursor = index + 1;
            }
        }
        peers
    }
}

pub(super) fn is_silent(life: Life) -> bool {
    matches!(life.health(), Health::Unreachable | Health::Down)
}
