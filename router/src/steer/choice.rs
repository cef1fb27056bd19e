//! Picks the member for one key.
//!
//! Each candidate has a score, which is its place in the key's order. The winner has the best standing, and
//! among equals the highest score.

use super::pool::{digest, mix};
use super::{Host, MAX_CANDIDATES, MAX_POOL_MEMBERS, Member, Pool, Route, RouteKey, Spread};
use crate::gateway::{Peer, Settings};
use crate::heartbeat::Signs;
use crate::wire::{Endpoint, Mac};

const SCORE_BITS: u32 = 62;

/// The score of the first in a list. Zero is that of a member which is no candidate.
const FIRST: u64 = (1 << SCORE_BITS) - 1;

/// How fit a member is for packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Silent for longer than `evict_ms`, or never heard. It gets nothing.
    Down,
    /// It has said that it cannot serve. It gets nothing.
    Unavailable,
    /// Silent for longer than `suspect_ms`. It gets what would otherwise be dropped.
    Late,
    /// It has asked for relief. It gets what no member that is up can take.
    Overloaded,
    /// It takes packets.
    Up,
}

impl Standing {
    /// The standing of a member whose last heartbeat is `unheard_ms` old.
    #[inline(always)]
    pub fn of(peer: &Peer, unheard_ms: u64, settings: &Settings) -> Self {
        if !peer.mac().is_known() || unheard_ms > u64::from(settings.evict_ms) {
            Self::Down
        } else if peer.signs().contains(Signs::UNAVAILABLE) {
            Self::Unavailable
        } else if unheard_ms > u64::from(settings.suspect_ms) {
            Self::Late
        } else if peer.signs().contains(Signs::OVERLOADED) {
            Self::Overloaded
        } else {
            Self::Up
        }
    }

    /// Zero for a member that gets nothing, and otherwise above every score.
    #[inline(always)]
    fn merit(self) -> u64 {
        (self as u64).saturating_sub(Self::Unavailable as u64) << SCORE_BITS
    }
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Choice {
    pub key: RouteKey,
    /// The winner's link address.
    pub mac: Mac,
    /// The winner's own address.
    pub address: Endpoint,
    now_ms: u64,
    /// The score of the member in hand.
    score: u64,
    /// The highest score of all, whatever the standing.
    top: u64,
    /// The winner's merit and score.
    best: u64,
}

impl Choice {
    /// Finds the winner for `self.key.subject`, if any candidate can take the packet.
    #[inline(always)]
    pub fn make(&mut self, host: &impl Host, settings: &Settings, pool: &Pool) -> Option<()> {
        self.key.pool = pool.number;
        self.now_ms = host.clock()?.now_ms();
        let (route, hash) = (host.route(&self.key), digest(&self.key.subject.0));
        // A route's primary keeps its place even if it has left the pool.
        (self.top, self.best) = (if route.is_some() { FIRST } else { 0 }, 0);
        for index in (0..MAX_POOL_MEMBERS).take_while(|&index| index < usize::from(pool.count)) {
            let member = &pool.members[index];
            self.score = if pool.spread == Spread::First {
                FIRST - index as u64
            } else {
                mix(hash ^ member.id) & FIRST | 1
            };
            self.weigh(host, settings, member, route);
        }
        (self.best != 0).then_some(())
    }

    /// Whether the winner is the key's first candidate.
    pub fn is_first(&self) -> bool {
        self.best & FIRST == self.top
    }

    /// A route overrules the score that the pool's spread gave.
    #[inline(never)]
    fn weigh(&mut self, host: &impl Host, settings: &Settings, member: &Member, route: Option<&Route>) {
        if let Some(route) = route {
            let place = (0..MAX_CANDIDATES).find(|&place| route.ids[place] == member.id);
            self.score = place.map_or(0, |place| FIRST - place as u64);
        }
        self.top = self.top.max(self.score);
        // Most members could not win even if they were up, so their heartbeats go unread.
        if self.score == 0 || Standing::Up.merit() | self.score <= self.best {
            return;
        }
        let Some(peer) = host.peer(member.peer) else { return };
        let merit = Standing::of(peer, peer.unheard_ms(self.now_ms), settings).merit();
        if merit != 0 && merit | self.score > self.best {
            (self.best, self.mac, self.address) = (merit | self.score, peer.mac(), member.address);
        }
    }
}
