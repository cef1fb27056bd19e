//! One member's contexts and messages, with no I/O, no clock and no lock.

mod busy;
mod lead;
mod log;
mod notes;
mod report;
mod serve;
mod slot;
mod state;
mod transfer;
mod world;

use std::collections::VecDeque;
use std::net::SocketAddr;

use busy::Busy;
use rustc_hash::FxHashMap;
use serve::Request;
pub use serve::RmrReply;
use slot::{Duty, Slot};
use world::{Note, World};

use crate::config::ms;
use crate::directory::{Command, Epoch, Key, MAX_BATCH, MemberId, Seat};
use crate::group::{News, Packet};
use crate::link::{Link, Wishes};
use crate::wire::{self, Datagram, Family, Origin, Relay};
use crate::{Config, Context, Time, XApp};

/// How often subscriptions are renewed, and idle contexts looked for.
const ROUND: Time = Time::from_secs(1);
/// How many slots are read ahead. They fit the first cache.
const WARM_SLOTS: usize = 64;

pub struct Replica<X: XApp> {
    app: X,
    pub world: World,
    /// Keys are hashes already, and a simulation needs the same order in every run.
    slots: FxHashMap<Key, Slot<X::Context>>,
    busy: Busy,
    queue: VecDeque<Request>,
    queue_bytes: usize,
    scratch: Vec<u8>,
    next_flush: Time,
    next_round: Time,
    pub rmr: Vec<RmrReply>,
}

impl<X: XApp> Replica<X> {
    pub fn new(me: Seat, config: Config, app: X) -> Self {
        Self {
            app,
            world: World::new(me, config),
            slots: FxHashMap::default(),
            busy: Busy::default(),
            queue: VecDeque::new(),
            queue_bytes: 0,
            scratch: Vec::new(),
            next_flush: Time::ZERO,
            next_round: Time::ZERO,
            rmr: Vec::new(),
        }
    }

    pub fn on_datagram(&mut self, from: SocketAddr, family: Family, body: &[u8]) {
        let read = match family {
            Family::Notes => self.on_notes(body),
            Family::Relay => postcard::from_bytes(body).ok().map(|relay| match relay {
                Relay::Onward { hops, origin, message } => self.enqueue(message, origin, hops),
                Relay::Back { caller, node, replies } => self.call_back(caller, node, replies),
            }),
            Family::Link | Family::Group => match postcard::from_bytes(body) {
                Ok(Link::Deliver(ticket, message)) => {
                    self.enqueue(message, Origin::Termination(from, ticket), 0);
                    Some(())
                }
                _ => None,
            },
        };
        self.world.counters.malformed += u64::from(read.is_none());
    }

    fn on_notes(&mut self, body: &[u8]) -> Option<()> {
        let ((from, to), mut rest) = postcard::take_from_bytes::<(MemberId, MemberId)>(body).ok()?;
        let mut notes = Vec::new();
        // Otherwise it is for an earlier run of this member.
        while to == self.world.me.id && !rest.is_empty() {
            let note: (Key, Epoch, Note<'_>);
            (note, rest) = postcard::take_from_bytes(rest).ok()?;
            notes.push(note);
        }
        self.warm(notes.iter().map(|(key, ..)| key));
        notes.into_iter().for_each(|(key, epoch, note)| self.on_note(from, key, epoch, note));
        Some(())
    }

    fn on_note(&mut self, from: MemberId, key: Key, epoch: Epoch, note: Note<'_>) {
        let slot = self.slots.entry(key).or_insert_with(|| Slot::new(key, &self.world));
        // Among many contexts each update has notes of its own, and a later visit would find its slot cold.
        let is_routine = epoch == slot.fence && matches!(note, Note::Append { .. } | Note::Ack { .. });
        let is_due = slot.on_note(&mut self.world, from, epoch, note);
        if is_due {
            slot.tend(&mut self.world);
        }
        if is_due || !is_routine || slot.copy.is_none() {
            self.busy.add(slot);
        } else if slot.plain_lead().is_some_and(|lead| lead.is_settled()) {
            self.busy.remove(slot);
        }
    }

    /// Reads slots that are about to be used. In so short a loop, the processor waits for many at once.
    fn warm<'a>(&self, keys: impl Iterator<Item = &'a Key>) {
        for slot in keys.filter_map(|key| self.slots.get(key)) {
            std::hint::black_box((slot.fence, slot.role(), slot.busy_at));
        }
    }

    pub fn on_news(&mut self, news: News) {
        let directory = &mut self.world.directory;
        let changed = match news {
            News::Outlook(outlook) => return self.world.outlook = outlook,
            News::Command(epoch, command) if epoch.generation == directory.epoch.generation => {
                directory.apply(epoch.index, &command)
            }
            News::Directory(new) if new.epoch >= directory.epoch => {
                self.world.counters.raft_snapshots += u64::from(new.epoch.index > 0);
                *directory = *new;
                self.slots.keys().chain(directory.contexts.keys()).copied().collect()
            }
            News::Command(..) | News::Directory(_) => return,
        };
        for key in changed {
            let world = &mut self.world;
            if world.directory.contexts.get(&key).is_some_and(|context| context.primary == world.me.id) {
                self.slots.entry(key).or_insert_with(|| Slot::new(key, world));
            }
            let Some(slot) = self.slots.get_mut(&key) else { continue };
            slot.tend(world);
            self.busy.add(slot);
        }
    }

    /// When [`on_time`](Self::on_time) is next due.
    pub fn deadline(&self) -> Time {
        if self.busy.needs_flush() { self.next_round.min(self.next_flush) } else { self.next_round }
    }

    pub fn on_time(&mut self) {
        if self.next_round <= self.world.now {
            self.next_round = self.world.now + ROUND;
            self.retire_idle();
            self.wish(self.app.subscriptions());
        }
        if self.next_flush <= self.world.now && self.busy.needs_flush() {
            self.flush();
        }
    }

    /// Sends the updates that have gathered, and repeats what is unanswered.
    pub fn flush(&mut self) {
        self.next_flush = self.world.now + ms(self.world.config.replicate_ms);
        for keys in self.busy.take().chunks(WARM_SLOTS) {
            self.warm(keys.iter());
            keys.iter().for_each(|&key| self.flush_slot(key));
        }
    }

    fn flush_slot(&mut self, key: Key) {
        let Some(slot) = self.slots.get_mut(&key) else { return };
        slot.busy_at = None;
        if slot.flush(&mut self.world) {
            self.busy.add(slot);
        } else if slot.copy.is_none() {
            // There is nothing here that the directory could not tell again.
            self.slots.remove(&key);
        }
    }

    fn retire_idle(&mut self) {
        let (now, limit) = (self.world.now, Time::from_secs(self.world.config.idle_s.into()));
        for slot in self.slots.values_mut().filter(|slot| !limit.is_zero() && now - slot.used >= limit) {
            if matches!(slot.duty, Duty::Lead(_))
                && slot.busy_at.is_none()
                && self.world.outlook.leader.is_some()
            {
                slot.duty = Duty::Retire;
                self.busy.add(slot);
            }
        }
    }

    /// Tells the terminations what this member wants.
    pub fn wish(&mut self, subscriptions: Vec<crate::Subscription>) {
        let Config { xapp, pool, listen, terminations, .. } = &self.world.config;
        let (pool, is_stateless) = (pool.unwrap_or(*listen), X::Context::IS_STATELESS);
        let body = Link::Wish(Wishes { xapp: xapp.clone(), pool, is_stateless, subscriptions }).encode();
        self.world.datagrams.extend(terminations.iter().map(|&to| (to, body.clone())));
    }

    pub fn take_datagrams(&mut self) -> Vec<Datagram> {
        let world = &mut self.world;
        world.seal_notes();
        let (claims, idle) = (std::mem::take(&mut world.claims), std::mem::take(&mut world.idle));
        let claims = claims.chunks(MAX_BATCH).map(|batch| Command::Claim(batch.to_vec()));
        if let Some(leader) = world.outlook.leader {
            for command in claims.chain(idle.chunks(MAX_BATCH).map(|batch| Command::Forget(batch.to_vec()))) {
                let packet = Packet::Propose(world.directory.epoch.generation, command);
                world.datagrams.push((leader, wire::encode(Family::Group, &packet)));
            }
        }
        std::mem::take(&mut world.datagrams)
    }

    pub fn is_seated(&self) -> bool {
        self.world.directory.seat(self.world.me.id).is_some()
    }

    /// Whether the others have all that this member had.
    pub fn has_handed_over(&self) -> bool {
        !self.is_seated() && self.slots.is_empty() && self.queue.is_empty()
    }
}
