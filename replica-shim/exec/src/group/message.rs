//! What the members of a group say to each other.
//!
//! A datagram is `HLS`, the format's version, a keyed BLAKE3 hash of the rest, and one message in postcard. Any may be
//! lost, repeated or late.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use holdline_router::MAX_MEMBERS;
use serde::{Deserialize, Serialize};

const MAGIC: [u8; 4] = *b"HLS\x01";

/// Names one run of one server. It is random.
pub type MemberId = u64;
/// Names a connection, alike on every replica.
pub type ConnectionId = u64;

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Member {
    pub id: MemberId,
    pub address: IpAddr,
    /// The epoch that began with its admission.
    pub since: u32,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub struct Roster {
    /// The founder's id, or zero from a server that is in no group.
    pub group: u64,
    /// Rises with each admission. Between admissions the members only shrink.
    pub epoch: u32,
    /// Oldest first. The first leads.
    pub members: Vec<Member>,
}

/// Names a round. Leads that follow each other may propose different rounds under one number.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub struct Stamp {
    pub number: u64,
    pub author: MemberId,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Name {
    pub service: SocketAddr,
    pub client: SocketAddr,
}

/// One entry of the order.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub enum Event {
    /// The founders are all there, or have been waited for long enough.
    Open,
    Accept(ConnectionId, Name),
    /// One read of this many bytes.
    Data(ConnectionId, u32),
    End(ConnectionId),
    /// No member has a working socket for it any more.
    Abort(ConnectionId),
    /// Follows an admission. Once it is committed, every member knows of the new one.
    Welcome,
    /// The services stand still, so that their sockets can be copied.
    Pause,
    /// The newest member joins the connection.
    Seat {
        id: ConnectionId,
        slot: u8,
        term: u32,
    },
    Resume,
}

/// The state of one member's own socket for a connection.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub enum Socket {
    #[default]
    Absent,
    Open,
    Broken,
    /// By the server.
    Closed,
}

/// What a follower has of a connection, for a lead that may lack it.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Offer {
    pub id: ConnectionId,
    /// Given until the accept is in the order.
    pub name: Option<Name>,
    pub socket: Socket,
    pub have: u64,
    pub fin_at: Option<u64>,
}

/// The CRC-32 of the first `length` bytes of a connection's output.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Mark {
    pub id: ConnectionId,
    pub length: u64,
    pub crc: u32,
}

/// What a server needs in order to join a group that has served clients.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub enum Ability {
    /// It cannot.
    None,
    /// Nothing: it keeps no state between connections.
    Stateless,
    /// The state, through the hook.
    Hook,
}

/// Why a server cannot join.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize, thiserror::Error)]
pub enum Refusal {
    #[error(
        "the group has served clients, and this server has no way to take its state\n  fix: give the server the state \
         hook; or pass --stateless if it keeps nothing between connections; or restart all replicas together"
    )]
    NoHook,
    #[error("the lead's server did not save its state")]
    NotSaved,
    #[error("taking the state over took longer than the service may stand still")]
    TooSlow,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub enum Body {
    Beat,
    Propose(Stamp, Vec<Event>),
    /// The sender has the round, and all of its bytes.
    Ack(Stamp),
    Offers(Vec<Offer>),
    Fetch {
        id: ConnectionId,
        from: u64,
        to: u64,
    },
    Piece {
        id: ConnectionId,
        offset: u64,
        bytes: Bytes,
    },
    Marks(Vec<Mark>),
    /// From a server that seeks a group. The ticket proves that it is no replay.
    Hello {
        ticket: u64,
        ability: Ability,
    },
    Ticket(u64),
    Refused(MemberId, Refusal),
    /// Asks for the lead's bundle from this offset.
    FetchBundle {
        ticket: u64,
        from: u64,
    },
    BundlePiece {
        ticket: u64,
        length: u64,
        offset: u64,
        bytes: Bytes,
    },
    Restored {
        ticket: u64,
    },
}

#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Message {
    pub from: MemberId,
    /// Rises with each message, so that a replay is no sign of life.
    pub counter: u64,
    pub roster: Roster,
    /// The sender's last round. Every member has it, so this also commits it.
    pub committed: Stamp,
    pub body: Body,
}

impl Roster {
    pub fn get(&self, id: MemberId) -> Option<Member> {
        self.members.iter().copied().find(|member| member.id == id)
    }

    pub fn has(&self, id: MemberId) -> bool {
        self.get(id).is_some()
    }

    /// Whether it is recent enough to know of a member, and lacks it.
    pub fn has_lost(&self, member: Member) -> bool {
        member.since <= self.epoch && !self.has(member.id)
    }

    pub fn is_led_by(&self, id: MemberId) -> bool {
        self.members.first().is_some_and(|lead| lead.id == id)
    }
}

pub fn sign(body: &[u8], key: &[u8; 32]) -> Vec<u8> {
    [&MAGIC[..], blake3::keyed_hash(key, body).as_bytes(), body].concat()
}

impl Message {
    pub fn seal(&self, key: &[u8; 32]) -> Vec<u8> {
        sign(&postcard::to_stdvec(self).unwrap_or_default(), key)
    }

    /// Reads a datagram, if it is whole and its signature is right.
    pub fn open(datagram: &[u8], key: &[u8; 32]) -> Option<Self> {
        let (signature, body) = datagram.strip_prefix(&MAGIC)?.split_first_chunk::<32>()?;
        // This comparison takes constant time.
        let message: Self =
            (blake3::keyed_hash(key, body) == *signature).then(|| postcard::from_bytes(body).ok())??;
        (message.roster.members.len() <= MAX_MEMBERS).then_some(message)
    }
}
