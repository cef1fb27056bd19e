//! Keeping the routing table fresh.
//!
//! A peer reports what it sees to its region's super peer, which tells each other region's super
//! peer once; every super peer tells its own region. Whole tables are exchanged only for repair.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Peer;
use super::detector::is_silent;
use crate::layout::{PeerId, Profile, Region};
use crate::message::{Envelope, Fact, Message, Upkeep};
use crate::table::{Health, Life, Member};

/// Older unconfirmed reports give way; an exchange of tables makes up for them.
const MAX_UNREPORTED: usize = 1024;

pub(super) struct Gossip {
    /// The incarnation in which this peer last distrusted all of its data.
    pub blocked_in: u64,
    pub unreported: Vec<Fact>,
    report_number: u64,
    to_broadcast: Vec<Fact>,
    to_gossip: Vec<Fact>,
    next_exchange: Duration,
}

/// Where facts came from, which decides where they go next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    /// This peer's own finding, or a report to it.
    Report,
    Gossip,
    Broadcast,
    /// A table, or the header of a message.
    Hearsay,
}

impl Gossip {
    pub fn new(life: Life, now: Duration) -> Self {
        Self {
            blocked_in: life.incarnation(),
            unreported: Vec::new(),
            report_number: 0,
            to_broadcast: Vec::new(),
            to_gossip: Vec::new(),
            next_exchange: now,
        }
    }

    pub fn any_to_relay(&self) -> bool {
        !self.to_broadcast.is_empty() || !self.to_gossip.is_empty()
    }
}

impl Peer {
    /// The peer that relays news for a region: the first configured one that is up, else any.
    pub fn super_peer_of(&self, region: Region) -> Option<PeerId> {
        let ring = self.table.ring();
        let configured = self.configured_super_peers(region).filter_map(|peer| ring.index_of(peer));
        let mut candidates = configured.chain(ring.region(region).iter().copied());
        candidates.find(|&index| self.table.is_up_at(index)).map(|index| ring.ids()[index])
    }

    fn configured_super_peers(&self, region: Region) -> impl Iterator<Item = PeerId> + '_ {
        self.settings.super_peers.iter().map(move |&address| self.layout().peer_id(address, region))
    }

    pub(super) fn is_super_peer(&self) -> bool {
        self.super_peer_of(self.region()) == Some(self.me.id)
    }

    pub(super) fn region(&self) -> Region {
        self.layout().region_of(self.me.id)
    }

    pub(super) fn other_regions(&self) -> impl Iterator<Item = Region> + '_ {
        (0..self.layout().regions().len()).filter(|&region| region != self.region())
    }

    pub(super) fn peers_at(&self, address: SocketAddr) -> impl Iterator<Item = PeerId> + '_ {
        let ids =
            (0..self.layout().regions().len()).map(move |region| self.layout().peer_id(address, region));
        ids.filter(|&peer| self.table.life(peer).is_some())
    }

    pub(super) fn read_header(&mut self, from: &Arc<Profile>, envelope: &Envelope) {
        if !self.joined {
            if matches!(envelope.message, Message::Upkeep(Upkeep::Ping)) {
                self.reply(from, Upkeep::Register);
            }
            return;
        }
        self.hear_of_myself(envelope.receiver);
        match self.table.life(from.id) {
            Some(known) if known == envelope.sender => {}
            // It does not know of the verdict yet; the header of this ping tells it.
            Some(known) if known > envelope.sender => {
                if !known.is_up() && !envelope.is_upkeep() {
                    self.reply(from, Upkeep::Ping);
                }
            }
            _ => self.introduce(&[Member { profile: from.clone(), life: envelope.sender }]),
        }
    }

    pub(super) fn on_upkeep(&mut self, from: &Arc<Profile>, upkeep: Upkeep) {
        match upkeep {
            Upkeep::Table { members, answer } => self.on_table(from, members, answer),
            _ if !self.joined => {}
            Upkeep::Ping => self.reply(from, Upkeep::Pong { table: self.table.fingerprint() }),
            Upkeep::Pong { table } => self.on_pong(from.id, table),
            Upkeep::Register => self.send_table(from.id, true),
            Upkeep::Report { number, facts } => {
                self.reply(from, Upkeep::Noted { number });
                self.hear(from.id, &facts, Source::Report);
            }
            Upkeep::Noted { number } if number == self.gossip.report_number => self.gossip.unreported.clear(),
            Upkeep::Noted { .. } => {}
            Upkeep::Gossip(facts) => self.hear(from.id, &facts, Source::Gossip),
            Upkeep::Broadcast(facts) => self.hear(from.id, &facts, Source::Broadcast),
        }
    }

    /// Takes rows that another peer gave in passing.
    pub(super) fn introduce(&mut self, members: &[Member]) {
        self.learn(&members.iter().cloned().map(Fact::Member).collect::<Vec<_>>(), Source::Hearsay);
    }

    /// Acts on this peer's own findings, and reports them.
    pub(super) fn declare(&mut self, facts: Vec<Fact>) {
        if facts.is_empty() {
            return;
        }
        let news = self.learn(&facts, Source::Hearsay);
        if self.is_super_peer() {
            self.gossip.to_gossip.retain(|fact| !news.iter().any(|new| same_subject(fact, new)));
            self.gossip.to_gossip.extend(news);
        } else {
            let unreported = &mut self.gossip.unreported;
            unreported.extend(news);
            unreported.drain(..unreported.len().saturating_sub(MAX_UNREPORTED));
            self.gossip.report_number += 1;
            self.report();
        }
    }

    /// Starts an incarnation above `overridden`. With `block`, no slot is read until it is restored.
    pub(super) fn renew(&mut self, overridden: Life, block: bool) {
        if !self.joined || self.life.health() == Health::Gone {
            return;
        }
        let incarnation = (overridden.max(self.life).incarnation() + 1).max(self.clock() / 1000);
        if block {
            self.gossip.blocked_in = incarnation;
            // What this peer concluded while it was out of touch says more about it than about others.
            self.table.doubt_verdicts();
            self.gossip.unreported.retain(|fact| matches!(fact, Fact::Member(_)));
        }
        self.announce(Life::new(incarnation, self.life.health()));
        self.resynchronise(block);
    }

    pub(super) fn announce(&mut self, life: Life) {
        self.life = life;
        self.declare(vec![Fact::Member(Member { profile: self.me.clone(), life })]);
    }

    pub(super) fn exchange_tables(&mut self, with: PeerId) {
        if self.now >= self.gossip.next_exchange {
            self.gossip.next_exchange = self.now + self.settings.fail_after / 2;
            self.send_table(with, true);
        }
    }

    pub(super) fn gossip_heartbeat(&mut self) {
        self.register();
        if !self.joined {
            return self.found_ring_if_due();
        }
        if !self.gossip.unreported.is_empty() {
            self.report();
            self.super_peer_of(self.region()).into_iter().for_each(|peer| self.watch(peer));
        }
        self.replace_the_dead();
    }

    /// Passes on what has been learned since the last sweep, as one message to each receiver.
    pub(super) fn relay(&mut self) {
        if !self.gossip.to_gossip.is_empty() {
            let facts: Arc<[Fact]> = std::mem::take(&mut self.gossip.to_gossip).into();
            let supers: Vec<_> =
                self.other_regions().filter_map(|region| self.super_peer_of(region)).collect();
            supers.into_iter().for_each(|peer| self.send(peer, Upkeep::Gossip(facts.clone())));
        }
        if !self.gossip.to_broadcast.is_empty() {
            let facts: Arc<[Fact]> = std::mem::take(&mut self.gossip.to_broadcast).into();
            let ring = self.table.ring();
            // The accused are told too: one that lives refutes the verdict.
            let accused = facts
                .iter()
                .filter_map(|fact| if let Fact::Verdict(peer, _) = fact { Some(*peer) } else { None });
            let up = ring.region(self.region()).iter().filter(|&&index| self.table.is_up_at(index));
            let mut receivers: Vec<_> = up.map(|&index| ring.ids()[index]).collect();
            receivers.extend(accused.chain(self.table.leaving()));
            receivers.retain(|&peer| peer != self.me.id && self.layout().region_of(peer) == self.region());
            receivers.into_iter().for_each(|peer| self.send(peer, Upkeep::Broadcast(facts.clone())));
        }
    }

    pub(super) fn report(&mut self) {
        let Some(peer) = self
            .super_peer_of(self.region())
            .or_else(|| self.other_regions().find_map(|region| self.super_peer_of(region)))
        else {
            return;
        };
        if peer == self.me.id {
            let facts = std::mem::take(&mut self.gossip.unreported);
            self.gossip.to_gossip.extend(facts.iter().cloned());
            self.gossip.to_broadcast.extend(facts);
        } else if !self.gossip.unreported.is_empty() {
            let facts = self.gossip.unreported.clone();
            self.send(peer, Upkeep::Report { number: self.gossip.report_number, facts });
        }
    }

    fn send_table(&mut self, to: PeerId, answer: bool) {
        self.send(to, Upkeep::Table { members: self.table.members().collect(), answer });
    }

    fn on_table(&mut self, from: &Profile, members: Vec<Member>, answer: bool) {
        if !self.joined {
            return self.join(members);
        }
        self.table.confirm();
        let mut facts = Vec::new();
        for member in members {
            let (peer, life) = (member.profile.id, member.life);
            match self.table.life(peer) {
                Some(known)
                    if known.is_up() && life.health() == Health::Unreachable && peer != self.me.id =>
                {
                    self.watch(peer)
                }
                // It lives, if the sender is right. Our ping tells it of the verdict, and it refutes.
                Some(known) if is_silent(known) && life.is_up() && life < known => {
                    self.send(peer, Upkeep::Ping)
                }
                Some(_) if is_silent(life) => facts.push(Fact::Verdict(peer, life)),
                _ => facts.push(Fact::Member(member)),
            }
        }
        self.hear(from.id, &facts, Source::Hearsay);
        if answer {
            self.send_table(from.id, false);
        }
    }

    /// Verdicts count only from a peer that we believe to be in touch ourselves.
    fn hear(&mut self, from: PeerId, facts: &[Fact], source: Source) {
        if self.table.is_up(from) {
            self.learn(facts, source);
        } else {
            let members: Vec<_> =
                facts.iter().filter(|fact| matches!(fact, Fact::Member(_))).cloned().collect();
            self.learn(&members, source);
        }
    }

    /// Merges facts, and gives those that were news.
    fn learn(&mut self, facts: &[Fact], source: Source) -> Vec<Fact> {
        let (mut news, mut changed, mut of_myself) = (Vec::new(), Vec::new(), Life::PRESUMED);
        for fact in facts {
            let before = changed.len();
            for Member { profile, life } in self.rows_of(fact) {
                if profile.id == self.me.id && life != self.life {
                    of_myself = of_myself.max(life);
                } else if self.table.merge(&profile, life) {
                    changed.push(profile.id);
                }
            }
            if changed.len() > before {
                news.push(fact.clone());
            }
        }
        if !changed.is_empty() {
            self.settle();
            self.log_news(&news);
            self.queue_for_relay(&news, source);
            changed.retain(|&peer| peer != self.me.id);
            changed.iter().for_each(|&peer| self.forget_silence(peer));
            self.holdings.unsaved |= changed.iter().any(|&peer| self.table.ring().index_of(peer).is_none());
            // Writes in flight reach a returning holder before any answer to its questions does.
            self.advance_writes();
            self.peers_changed(&changed);
        }
        self.hear_of_myself(of_myself);
        news
    }

    fn rows_of(&self, fact: &Fact) -> Vec<Member> {
        match *fact {
            Fact::Member(ref member) => vec![member.clone()],
            Fact::Verdict(peer, life) => {
                self.table.member(peer).map(|row| Member { life, ..row }).into_iter().collect()
            }
            Fact::RegionLost { region, before } => (self.table.members())
                .filter(|row| self.layout().region_of(row.profile.id) == region && region != self.region())
                .filter(|row| row.life.health() == Health::Up && row.life.incarnation() < before)
                .map(|row| Member { life: row.life.with(Health::Down), ..row })
                .collect(),
        }
    }

    fn hear_of_myself(&mut self, life: Life) {
        if self.life.health() == Health::Gone {
            if life > self.life {
                self.announce(Life::new(life.incarnation(), Health::Gone));
            }
            return;
        }
        // A majority that wrote without this peer left it behind. A minority is just as cut off itself.
        let left_out = life.health() >= Health::Down && life.health() != self.life.health();
        let block = left_out && life.incarnation() >= self.gossip.blocked_in;
        if block && life.health() >= Health::Leaving {
            self.holdings.established.clear();
        }
        if block || life > self.life {
            tracing::warn!(verdict = ?life.health(), "other peers had given this one up; catching up");
            self.renew(life, block);
        }
    }

    pub(super) fn settle(&mut self) {
        if let Some(old) = self.table.rebuild() {
            // In a run of changes, the ring that was last stable is the one with the data.
            let kept = self.previous.take().map_or_else(|| old.clone(), |(ring, _)| ring);
            self.previous = Some((kept, self.now + 3 * self.settings.fail_after));
            self.informed.clear();
            self.adopt_ring(Some(&old));
            self.save();
        }
        if !self.table.has_majority() {
            self.table.doubt_verdicts();
        }
    }

    fn queue_for_relay(&mut self, news: &[Fact], source: Source) {
        if source == Source::Broadcast || source == Source::Hearsay && !self.is_super_peer() {
            return;
        }
        let is_local = |fact: &Fact| match fact {
            Fact::Member(member) => self.layout().region_of(member.profile.id) == self.region(),
            _ => false,
        };
        let crosses = |fact: &&Fact| source == Source::Report || source == Source::Hearsay && is_local(fact);
        let abroad: Vec<_> = news.iter().filter(crosses).cloned().collect();
        self.gossip.to_gossip.extend(abroad);
        self.gossip.to_broadcast.extend_from_slice(news);
    }

    fn log_news(&self, news: &[Fact]) {
        for fact in news {
            match fact {
                Fact::Member(Member { profile, life }) => {
                    tracing::info!(peer = %profile.address, health = ?life.health(), "peer changed");
                }
                Fact::Verdict(peer, life) => {
                    let address =
                        || self.table.row(*peer).map(|(profile, _)| tracing::field::display(profile.address));
                    tracing::warn!(peer = address(), health = ?life.health(), "peer lost");
                }
                Fact::RegionLost { region, .. } => {
                    tracing::warn!(region = self.layout().regions()[*region], "region lost")
                }
            }
        }
    }
}

fn same_subject(one: &Fact, other: &Fact) -> bool {
    matches!((one, other), (Fact::Member(one), Fact::Member(other)) if one.profile.id == other.profile.id)
}
