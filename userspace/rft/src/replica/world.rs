//! What the contexts of one member have in common: its view of the group, and what it has to send.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::log::BATCH_BYTES;
use super::state::Version;
use crate::directory::{Directory, Epoch, Key, MemberId, Seat};
use crate::group::{Neighbour, Outlook};
use crate::status::Counters;
use crate::wire::{self, Datagram, Family};
use crate::{Config, Time};

/// What one member tells another about one context. Each travels with the context's key and the latest epoch
/// that its sender knows, and one from an earlier epoch is answered with [`Note::Fenced`] alone.
#[derive(Debug, Deserialize, Serialize)]
pub enum Note<'a> {
    Fenced,
    /// A new primary looks for the newest copy.
    Ask,
    Have(Option<Version>),
    /// From a primary whose log starts at `floor`.
    Append {
        floor: u64,
        first: u64,
        entries: &'a [u8],
    },
    Ack {
        next: u64,
        saw_gap: bool,
    },
    /// Asks for a snapshot, or for the rest of one.
    Fetch(Option<(Version, u64)>),
    Chunk {
        version: Version,
        total: u64,
        offset: u64,
        bytes: &'a [u8],
    },
    /// The oldest entries that a member took while it was not the primary.
    Forward(&'a [u8]),
    /// `is_safe` once every backup has a copy, so that older ones can go.
    Merged {
        number: u64,
        is_safe: bool,
    },
}

pub struct World {
    pub me: Seat,
    pub config: Config,
    pub now: Time,
    pub directory: Directory,
    pub outlook: Outlook,
    pub counters: Counters,
    /// How many entries this member has taken for other primaries.
    pub written: u64,
    pub claims: Vec<(Key, String)>,
    pub idle: Vec<(Key, u64)>,
    pub datagrams: Vec<Datagram>,
    notes: BTreeMap<MemberId, Datagram>,
}

impl World {
    pub fn new(me: Seat, config: Config) -> Self {
        Self {
            me,
            config,
            now: Time::ZERO,
            directory: Directory::default(),
            outlook: Outlook::default(),
            counters: Counters::default(),
            written: 0,
            claims: Vec::new(),
            idle: Vec::new(),
            datagrams: Vec::new(),
            notes: BTreeMap::new(),
        }
    }

    /// When to repeat something that is sent now and gets no answer.
    pub fn retry_time(&self) -> Time {
        self.now + self.config.beat() * 2
    }

    /// Whether `due` has come. If so, it is set for the next try.
    pub fn is_due(&self, due: &mut Time) -> bool {
        let is_due = *due <= self.now;
        if is_due {
            *due = self.retry_time();
        }
        is_due
    }

    pub fn heard(&self, id: MemberId) -> Option<&Neighbour> {
        self.outlook.neighbours.iter().find(|each| each.seat.id == id)
    }

    /// The others that may have a copy of a context. Some are named twice.
    pub fn others(&self) -> impl Iterator<Item = Seat> {
        let heard = self.outlook.neighbours.iter().map(|each| each.seat);
        heard.chain(self.directory.seats.iter().copied()).filter(|seat| seat.id != self.me.id)
    }

    fn address(&self, id: MemberId) -> Option<SocketAddr> {
        self.others().find(|seat| seat.id == id).map(|seat| seat.address)
    }

    /// Notes for one member share a datagram.
    pub fn tell(&mut self, to: MemberId, key: Key, epoch: Epoch, note: Note<'_>) {
        let Some(address) = self.address(to) else { return };
        let start = || (address, wire::encode(Family::Notes, &(self.me.id, to)));
        let (_, body) = self.notes.entry(to).or_insert_with(start);
        wire::append(body, &(key, epoch, note));
        if body.len() >= BATCH_BYTES / 2 {
            self.datagrams.extend(self.notes.remove(&to));
        }
    }

    pub fn seal_notes(&mut self) {
        self.datagrams.extend(std::mem::take(&mut self.notes).into_values());
    }
}
