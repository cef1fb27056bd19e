//! What peers say to each other. A change here needs a new [`WIRE_VERSION`].

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::layout::{PeerId, Region, Slot};
use crate::record::{Condition, Entry, Key, Record, Stamp, Version};
use crate::table::{Life, Member};

/// Peers with different versions refuse each other.
pub const WIRE_VERSION: u8 = 1;

/// A message, with what every message tells its receiver. The connection tells who sent it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Envelope {
    pub(crate) sender: Life,
    /// What the sender believes of the receiver, which so learns of a verdict against it.
    pub(crate) receiver: Life,
    pub(crate) clock: u64,
    pub(crate) message: Message,
}

impl Envelope {
    /// The length on the wire, before framing and encryption.
    pub fn encoded_len(&self) -> usize {
        postcard::serialize_with_flavor(self, postcard::ser_flavors::Size::default()).unwrap_or(0)
    }

    /// Whether it maintains the routing table, as opposed to carrying data or requests.
    pub fn is_upkeep(&self) -> bool {
        matches!(self.message, Message::Upkeep(_))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Message {
    Upkeep(Upkeep),
    Call(Call),
    Response(Response),
    Replication(Replication),
    Transfer(Transfer),
}

/// Failure detection and the routing table.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Upkeep {
    Ping,
    Pong {
        table: u64,
    },
    Register,
    Table {
        members: Vec<Member>,
        answer: bool,
    },
    /// To the sender's super peer, until it answers `Noted`.
    Report {
        number: u64,
        facts: Vec<Fact>,
    },
    Noted {
        number: u64,
    },
    /// From one region's super peer to another's.
    Gossip(Arc<[Fact]>),
    /// From a super peer to its region.
    Broadcast(Arc<[Fact]>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Fact {
    Member(Member),
    Verdict(PeerId, Life),
    /// Every incarnation in the region that began before this one is down.
    RegionLost {
        region: Region,
        before: u64,
    },
}

/// One try at an operation.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub operation: u64,
    pub number: u32,
}

/// From the peer that a client uses to the peers with the data.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Call {
    Read(Attempt, Key),
    Write(Attempt, Write),
    Scan(Attempt, Range),
    /// Travels along fingers until it meets a peer whose ring is not `ring`.
    Lookup {
        attempt: Attempt,
        slot: Slot,
        ring: u64,
        asker: Member,
        hops: u8,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Write {
    pub key: Key,
    pub value: Option<Bytes>,
    pub condition: Condition,
    /// The write gets no version above this clock reading, so it cannot override its own retry.
    pub expires: u64,
}

/// Which keys a scan wants.
#[derive(Clone, Serialize, Deserialize)]
pub struct Range {
    /// The space, and what the keys start with.
    pub prefix: Key,
    /// Only keys that sort after this one.
    pub after: Option<Bytes>,
    /// At most so many.
    pub limit: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Response(pub Attempt, pub Reply);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Reply {
    Value(Option<Entry>),
    Written(bool),
    Failed(Error),
    /// Nothing was done: the slot is restoring, or another holder leads it.
    Again,
    /// Nothing was done: the slot is not held here.
    Misdirected,
    Holders(Vec<Member>),
    /// `keys` has all that `slots` hold up to `reached`, or to the end if that is `None`.
    Keys {
        keys: Vec<Bytes>,
        reached: Option<Bytes>,
        slots: Vec<Slot>,
    },
}

/// Between a slot's leader and its other holders.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Replication {
    Poll {
        write: u64,
        key: Key,
    },
    Vote {
        write: u64,
        vote: Vote,
    },
    Commit {
        write: u64,
        record: Record,
        targets: Vec<PeerId>,
    },
    /// `missed` names holders that are up and were not among the targets.
    Applied {
        write: u64,
        result: Result<(), Error>,
        missed: Vec<Member>,
        full: bool,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Vote {
    pub stamp: Stamp,
    /// Whether the voter has every acknowledged write to the slot.
    pub current: bool,
    /// Why it cannot take more data.
    pub refusal: Option<Error>,
}

/// Restoring, anti-entropy and handover. Data is always pulled by the peer that lacks it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Transfer {
    Ask(u64, Question),
    Tell(u64, Finding),
    /// The sender has data in these slots that the receiver may lack.
    Offer(Vec<Slot>),
    /// The sender has on disk all that the receiver had when its slots had these digests.
    Taken(Vec<(Slot, u64)>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Question {
    Digests {
        ring: u64,
        slots: Vec<Slot>,
    },
    /// `after` applies to the first slot.
    Versions {
        slots: Vec<Slot>,
        after: Option<Key>,
    },
    Records(Vec<Key>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Finding {
    OtherRing,
    /// For each slot asked about, its digest and what the sender's copy is worth.
    Digests(Vec<(u64, Standing)>),
    /// The first `finished` slots are now fully listed; the next goes on after `resume`.
    Versions {
        versions: Vec<(Key, Version)>,
        finished: usize,
        resume: Option<Key>,
    },
    /// What is held for the first `answered` keys.
    Records {
        records: Vec<Record>,
        answered: usize,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Standing {
    /// At most a part of the slot.
    Partial,
    /// The whole slot, as it was at some time.
    Dated,
    /// Every acknowledged write.
    Current,
}

macro_rules! message_from {
    ($($kind:ident),*) => {$(
        impl From<$kind> for Message {
            fn from(message: $kind) -> Self {
                Self::$kind(message)
            }
        }
    )*};
}
message_from!(Upkeep, Call, Response, Replication, Transfer);
