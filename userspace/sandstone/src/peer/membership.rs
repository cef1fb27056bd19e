//! Founding a ring, joining it, leaving it, and replacing peers that stay dead.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::Peer;
use super::detector::is_silent;
use crate::layout::PeerId;
use crate::message::{Fact, Upkeep};
use crate::table::{Health, Life, Member};

/// Why a peer cannot leave or be removed.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChangeError {
    /// The address is not in the ring.
    #[error("no peer of the ring has the address {0}; `holdline store peers` lists them")]
    Unknown(SocketAddr),
    /// Only a peer that is down can be removed.
    #[error("{0} is up; run `holdline store leave` on it, so that it hands over its data")]
    StillUp(SocketAddr),
    /// There is nobody to hand over to.
    #[error("no other peer is up to take this peer's data")]
    Last,
}

pub(super) struct Membership {
    started: Duration,
    next_registration: Duration,
    /// Kept by a super peer, to time replacements.
    down_since: BTreeMap<PeerId, Duration>,
}

impl Membership {
    pub fn new(now: Duration) -> Self {
        Self { started: now, next_registration: now, down_since: BTreeMap::new() }
    }
}

impl Peer {
    /// Takes this peer out of the ring. It hands over its data, then reaches [`super::State::Left`].
    pub fn leave(&mut self) -> Result<(), ChangeError> {
        if self.life.health() == Health::Up {
            if self.table.up() < 2 {
                return Err(ChangeError::Last);
            }
            self.announce(self.life.with(Health::Leaving));
        }
        Ok(())
    }

    /// Gives the slots of a peer that is down to others, without waiting for the timer.
    pub fn remove(&mut self, address: SocketAddr) -> Result<(), ChangeError> {
        let known = self.peers_at(address).filter_map(|peer| Some((peer, self.table.life(peer)?)));
        let (down, up): (Vec<_>, Vec<_>) =
            known.filter(|(_, life)| life.health() != Health::Gone).partition(|&(_, life)| is_silent(life));
        if down.is_empty() {
            return Err(if up.is_empty() {
                ChangeError::Unknown(address)
            } else {
                ChangeError::StillUp(address)
            });
        }
        self.declare(
            down.into_iter().map(|(peer, life)| Fact::Verdict(peer, life.with(Health::Gone))).collect(),
        );
        Ok(())
    }

    /// Adds this peer to its own table, to be reported at the next heartbeat.
    pub(super) fn enter_ring(&mut self) {
        self.table.merge(&self.me, self.life);
        self.gossip.unreported.push(Fact::Member(Member { profile: self.me.clone(), life: self.life }));
    }

    /// Takes the former identity of this peer's data directory out of the ring.
    pub(super) fn retire(&mut self, old: PeerId) {
        if let Some(Member { profile, .. }) = self.table.member(old) {
            let life = Life::new(self.life.incarnation(), Health::Gone);
            self.table.merge(&profile, life);
            self.gossip.unreported.push(Fact::Verdict(old, life));
        }
    }

    /// A new peer asks every super peer for the table. Super peers ping any that is not in
    /// their ring, so that it founds no ring of its own, or its ring and theirs become one.
    pub(super) fn register(&mut self) {
        let is_listed = self.settings.super_peers.contains(&self.me.address);
        if self.now < self.membership.next_registration || self.joined && !is_listed && !self.is_super_peer()
        {
            return;
        }
        let (beats, message) = if self.joined { (2, Upkeep::Ping) } else { (1, Upkeep::Register) };
        self.membership.next_registration = self.now + beats * self.settings.heartbeat();
        for &address in &self.settings.clone().super_peers {
            let is_gone = |peer| self.table.life(peer).is_none_or(|life| life.health() == Health::Gone);
            if address != self.me.address && self.peers_at(address).all(is_gone) {
                self.send_to_address(address, Life::PRESUMED, message.clone());
            }
        }
    }

    /// A super peer that hears of no ring starts one. It waits first, because it may have lost its disk.
    pub(super) fn found_ring_if_due(&mut self) {
        let supers = &self.settings.super_peers;
        let rank = supers.iter().position(|&address| address == self.me.address);
        let Some(rank) = rank.or(supers.is_empty().then_some(0)) else { return };
        let wait = self.settings.fail_after + 2 * self.settings.heartbeat() * rank as u32;
        if self.settings.alone || self.now >= self.membership.started + wait {
            tracing::info!("starting a new ring");
            self.joined = true;
            self.enter_ring();
            self.settle();
        }
    }

    /// The ring without this peer comes first, so that its holders count as the former ones.
    pub(super) fn join(&mut self, members: Vec<Member>) {
        for Member { profile, life } in members {
            if profile.id != self.me.id {
                self.table.merge(&profile, life);
            } else if life > self.life {
                self.life = Life::new(life.incarnation() + 1, Health::Up);
            }
        }
        self.table.rebuild();
        tracing::info!(peers = self.table.ring().ids().len() + 1, "joined the ring");
        self.joined = true;
        self.gossip.blocked_in = self.life.incarnation();
        self.enter_ring();
        self.settle();
        self.report();
    }

    /// Each region's super peer replaces that region's dead, so a region that is lost whole keeps
    /// its place. A minority replaces nobody.
    pub(super) fn replace_the_dead(&mut self) {
        let ring = self.table.ring();
        if self.table.up() == ring.ids().len() || !self.table.has_majority() || !self.is_super_peer() {
            return self.membership.down_since.clear();
        }
        let down = ring.region(self.region()).iter().filter(|&&index| !self.table.is_up_at(index));
        let since = |peer| (peer, self.membership.down_since.get(&peer).copied().unwrap_or(self.now));
        self.membership.down_since = down.map(|&index| since(ring.ids()[index])).collect();
        let overdue = self
            .membership
            .down_since
            .iter()
            .filter(|(_, since)| self.now - **since >= self.settings.replace_after);
        let gone = overdue
            .filter_map(|(&peer, _)| Some(Fact::Verdict(peer, self.table.life(peer)?.with(Health::Gone))));
        self.declare(gone.collect());
    }
}
