//! The values that cross the crate's boundary.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A point in time, counted from any origin that the caller keeps to.
pub type Time = Duration;

/// Names an association within its endpoint. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AssociationId(pub u64);

impl fmt::Display for AssociationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One user message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    /// Messages keep their order within a stream.
    pub stream: u16,
    /// The payload protocol identifier: 18 for S1AP, 70 for E2AP.
    pub ppid: u32,
    /// At least one byte.
    pub payload: Vec<u8>,
}

/// An SCTP packet and the addresses of the IP header around it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packet {
    /// The IP source.
    pub from: IpAddr,
    /// The IP destination.
    pub to: IpAddr,
    /// The common header and the chunks.
    pub bytes: Vec<u8>,
}

/// What the handshake settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Info {
    /// Our address.
    pub local: SocketAddr,
    /// The address that we send to.
    pub remote: SocketAddr,
    /// The peer may send on streams below this.
    pub inbound_streams: u16,
    /// We may send on streams below this.
    pub outbound_streams: u16,
}

/// What an endpoint tells its user.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    /// A handshake finished, whichever side began it.
    Connected(AssociationId, Info),
    /// A whole message arrived.
    Message(AssociationId, Message),
    /// After [`SendError::Full`], the send buffer has drained to half.
    Writable(AssociationId),
    /// The last event of an association, or of a handshake that failed.
    Closed(AssociationId, CloseReason),
}

/// Why an association ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum CloseReason {
    #[error("shut down in order")]
    Shutdown,
    #[error("aborted by this side")]
    Aborted,
    #[error("aborted by the peer")]
    PeerAborted,
    #[error("the peer restarted and opened a new association")]
    PeerRestarted,
    #[error("the peer refused the association")]
    Refused,
    #[error("the peer stopped answering")]
    TimedOut,
    #[error("the peer filled the receive window without completing a message")]
    ReassemblyFull,
    #[error("the peer acknowledged data that this endpoint never sent")]
    AckedUnsent,
    #[error("the peer broke the protocol")]
    ProtocolViolation,
    #[error("the association went too long without a checkpoint to be copied to a standby")]
    NoCheckpoint,
}

/// Why a message was not queued.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum SendError {
    #[error("the association is not open")]
    NotOpen,
    #[error("SCTP cannot carry an empty message")]
    Empty,
    #[error("stream {stream} does not exist: the association has {streams} outbound streams")]
    NoSuchStream { stream: u16, streams: u16 },
    #[error("a message of {bytes} bytes is larger than the send buffer of {limit}")]
    TooLarge { bytes: usize, limit: usize },
    /// Gives the message back. [`Event::Writable`] follows.
    #[error("the send buffer is full")]
    Full(Message),
}

/// Why a handshake was not begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum ConnectError {
    #[error("an association with {0} exists already")]
    Exists(SocketAddr),
    #[error("the endpoint has its limit of {0} associations")]
    TooMany(usize),
    #[error("{remote} is not a unicast address and port that {local} can reach")]
    BadAddress { local: IpAddr, remote: SocketAddr },
}

/// Totals since the endpoint was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Packets that an association or handshake accepted.
    pub packets_accepted: u64,
    /// Messages handed to the user.
    pub messages_received: u64,
    /// Messages taken from the user.
    pub messages_sent: u64,
    /// INITs answered with a cookie.
    pub inits: u64,
    /// Associations replaced because the peer restarted.
    pub restarts: u64,
    /// Handshakes turned away: not listening, or at the limit of associations.
    pub refused: u64,
    /// Packets of no known association.
    pub out_of_the_blue: u64,
    /// Packets dropped for their CRC32c.
    pub bad_checksum: u64,
    /// Packets dropped for their verification tag.
    pub bad_tag: u64,
    /// Packets dropped for a wrong length, or a chunk that cannot be parsed or cannot stand where it does.
    pub malformed: u64,
    /// Cookies that we did not issue to that peer.
    pub bad_cookie: u64,
    /// Cookies that came back too late.
    pub stale_cookie: u64,
    /// Messages dropped because their stream was not negotiated.
    pub bad_stream: u64,
}
