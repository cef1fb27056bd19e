//! What agents and MMEs say to each other, in steered datagrams.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::s1ap::{Downlink, Network, Paging, Uplink};
use crate::values::{EnbId, Imsi};

/// The name of the steered channel.
pub const CHANNEL: &str = "echo";
/// The first octet of every message and stored value. Raise it when any of their layouts changes.
pub const VERSION: u8 = 1;

/// Names an agent for as long as its state lives. The two members of a pair share one.
pub type AgentId = u64;
/// Names an S1 connection within its agent. Never reused, unlike the IDs of S1AP.
pub type LinkId = u64;

/// The right to number a phone's requests. A higher one takes it from a lower one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ballot {
    pub round: u64,
    pub agent: AgentId,
}

impl Ballot {
    /// The ballot that `heir` gets at a handover.
    pub fn passed_to(self, heir: AgentId) -> Self {
        Self { round: self.round + 1, agent: heir }
    }
}

/// Names an event, whichever request ID it ends up with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Author {
    pub agent: AgentId,
    pub tag: u64,
}

/// Something that happened to a phone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    /// `named` is the MME UE S1AP ID that the agent had to use before it knew the phone.
    Radio {
        link: LinkId,
        enb: EnbId,
        named: Option<u32>,
        message: Uplink,
    },
    /// The connection went without a release, as when its eNodeB does.
    Lost(LinkId),
    Expired(Armed),
    Order(Order),
    /// Changes nothing. It ends a resynchronisation that has nothing else to commit.
    Nothing,
}

/// Work that the network starts. `as_of` is the request ID at the time: a later attach voids the order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    Page,
    Detach {
        why: Dismissal,
        as_of: u64,
    },
    /// Take over the timers, and forget the connections, of an agent that is gone.
    Adopt {
        lost: AgentId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Dismissal {
    Withdrawn,
    Moved,
    Operator,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Timer {
    /// T3460, during authentication and the security mode procedure.
    Entry,
    /// T3489.
    Information,
    /// T3450.
    Attach,
    /// T3422.
    Detach,
    /// T3485 or T3495, for this bearer.
    Bearer(u8),
    ContextSetup,
    Handover,
    /// T3413.
    Paging,
    Reachable,
    ImplicitDetach,
    Purge,
}

/// A running timer. Setting it again gives it another `generation`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Armed {
    pub timer: Timer,
    pub generation: u64,
    pub after_ms: u32,
}

/// What an agent does for the MME.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Delivery {
    Send {
        link: LinkId,
        mme_id: Option<u32>,
        message: Downlink,
    },
    /// Makes a connection for a phone that is being handed over.
    Open {
        link: LinkId,
        enb: EnbId,
    },
    /// The eNodeB has dropped the connection by itself.
    Forget(LinkId),
    /// Ask the phone for its IMSI, and start again with this message.
    Identify {
        link: LinkId,
        initial: Uplink,
    },
    Page(Paging),
}

/// What the agent that numbers a phone's requests keeps for it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Custody {
    /// All that run, so that any one reply is enough to take them over.
    pub timers: Vec<Armed>,
    pub m_tmsi: Option<u32>,
}

/// The MME's reply to an event.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    pub deliveries: Vec<(AgentId, Delivery)>,
    pub custody: Custody,
    /// Another agent numbers the requests from now on.
    pub heir: Option<AgentId>,
}

/// An eNodeB that an agent serves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Station {
    pub enb: EnbId,
    pub tacs: Vec<u16>,
    /// When it set S1 up, in Unix milliseconds. Of two agents that list it, the later one has it.
    pub since_ms: u64,
}

/// A temporary name of a phone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Alias {
    MTmsi(u32),
    MmeId(u32),
}

/// The part of an outcome that is for another agent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Letter {
    pub imsi: Imsi,
    /// The ballot and the last request ID, at a handover.
    pub grant: Option<(Ballot, u64, Custody)>,
    pub deliveries: Vec<Delivery>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Post {
    /// The sender has no letter left below `floor`.
    Letter {
        number: u64,
        floor: u64,
        letter: Letter,
    },
    Receipt {
        next: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToCore {
    Hello {
        agent: AgentId,
        edition: u64,
        stations: Vec<Station>,
    },
    Locate {
        link: LinkId,
        alias: Alias,
    },
    /// The first phase of a resynchronisation.
    Prepare {
        imsi: Imsi,
        ballot: Ballot,
    },
    Request {
        imsi: Imsi,
        ballot: Ballot,
        id: u64,
        author: Author,
        event: Event,
    },
    Relay {
        from: AgentId,
        to: AgentId,
        post: Post,
    },
    Obeyed {
        ticket: u64,
    },
}

/// The answer to [`ToCore::Prepare`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prepared {
    /// The newest request ID that the MME has committed.
    pub last: u64,
    /// The request after that, if a gateway has committed its part. It must be finished first.
    pub orphan: Option<(Author, Event)>,
    /// The tag of the asking agent's newest event that was executed, and what came of it.
    pub executed: Option<(u64, Option<Outcome>)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToAgent {
    Welcome {
        agent: AgentId,
        edition: u64,
        network: Network,
    },
    Located {
        link: LinkId,
        imsi: Option<Imsi>,
    },
    Prepared {
        imsi: Imsi,
        ballot: Ballot,
        prepared: Prepared,
    },
    Done {
        imsi: Imsi,
        ballot: Ballot,
        id: u64,
        outcome: Outcome,
    },
    /// The request with this `id`, or else the prepare, is refused. `round` is the one to beat.
    Fenced {
        imsi: Imsi,
        ballot: Ballot,
        id: Option<u64>,
        round: u64,
    },
    Post {
        from: AgentId,
        to: AgentId,
        post: Post,
    },
    /// Answered with [`ToCore::Obeyed`] once it is committed.
    Order {
        imsi: Imsi,
        order: Order,
        ticket: u64,
    },
}

impl ToCore {
    /// What a gateway steers it by: a phone keeps to one MME, whose cache then saves a read.
    pub fn key(&self) -> u64 {
        match self {
            Self::Prepare { imsi, .. } | Self::Request { imsi, .. } => imsi.to_bits(),
            Self::Hello { agent: key, .. }
            | Self::Locate { link: key, .. }
            | Self::Relay { to: key, .. }
            | Self::Obeyed { ticket: key } => *key,
        }
    }
}

/// Why a message or a stored value cannot be read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    /// Another release wrote it.
    #[error("it has format version {0}, and this release reads version {VERSION}")]
    Version(u8),
    /// It is not what any release writes.
    #[error("it is damaged")]
    Damaged,
}

pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut octets = Vec::with_capacity(256);
    octets.push(VERSION);
    postcard::to_extend(value, octets).expect("these types always serialize")
}

pub fn decode<T: DeserializeOwned>(octets: &[u8]) -> Result<T, Unreadable> {
    match octets.split_first() {
        Some((&VERSION, rest)) => postcard::from_bytes(rest).map_err(|_| Unreadable::Damaged),
        Some((&other, _)) => Err(Unreadable::Version(other)),
        None => Err(Unreadable::Damaged),
    }
}
