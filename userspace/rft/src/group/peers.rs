//! Who is alive. Every member greets every other at each beat, and says where it stands.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::config::{FAIL_BEATS, MAX_MEMBERS};
use crate::directory::{Generation, MemberId, Seat};

/// The silence after which messages are no longer relayed to a member.
pub const LATE_BEATS: u32 = 4;

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub enum Phase {
    #[default]
    Staying,
    /// It wants its contexts to go to others.
    Leaving,
    /// They have, and it wants to stop voting.
    Left,
}

/// What a member's engine says of it.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub struct Mood {
    pub phase: Phase,
    pub is_overloaded: bool,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Hello {
    /// The xApp's name and the version of its contexts.
    pub xapp: (String, u32),
    pub id: MemberId,
    pub mood: Mood,
    pub generation: Option<Generation>,
    pub term: u64,
    pub log_length: u64,
    pub sees_leader: bool,
    /// From a leader that hears a majority: the voters.
    pub leads: Option<Vec<MemberId>>,
}

/// A member that is heard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub seat: Seat,
    pub is_staying: bool,
    pub is_late: bool,
    pub is_overloaded: bool,
}

/// Silence is counted in beats that this member was awake for, so that one which was frozen blames nobody.
#[derive(Default)]
pub struct Peers(BTreeMap<SocketAddr, (Hello, u32)>);

impl Peers {
    pub fn on_hello(&mut self, from: SocketAddr, hello: Hello) {
        let is_welcome =
            self.0.get(&from).map_or(self.0.len() < MAX_MEMBERS - 1, |(known, _)| known.id <= hello.id);
        if is_welcome {
            self.0.insert(from, (hello, 0));
        }
    }

    pub fn on_beat(&mut self) {
        self.0.retain(|_, (_, silence)| {
            *silence += 1;
            *silence <= FAIL_BEATS
        });
    }

    pub fn iter(&self) -> impl Iterator<Item = (SocketAddr, &Hello)> {
        self.0.iter().map(|(&address, (hello, _))| (address, hello))
    }

    pub fn neighbours(&self) -> Vec<Neighbour> {
        let neighbour = |(&address, (hello, silence)): (&SocketAddr, &(Hello, u32))| Neighbour {
            seat: Seat { address, id: hello.id },
            is_staying: hello.mood.phase == Phase::Staying,
            is_late: *silence >= LATE_BEATS,
            is_overloaded: hello.mood.is_overloaded,
        };
        self.0.iter().map(neighbour).collect()
    }
}
