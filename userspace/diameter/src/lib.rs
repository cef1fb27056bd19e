//! Diameter (RFC 6733) over TCP, for either end of S6a (TS 29.272) and the HSS end of Cx (TS 29.229).
//!
//! - [`Message`] and [`Avp`] are the codec, and [`dictionary`] names the AVPs.
//! - [`Peer`] is one connection's state machine, with no socket and no clock.
//! - [`Connection`] runs a `Peer` on a Tokio stream.
//! - [`s6a`] and [`cx`] give the applications' messages types.
//!
//! There is no SCTP, TLS, relaying or election: a node may hold several connections to one peer.

mod avp;
mod connection;
pub mod cx;
pub mod dictionary;
mod message;
mod node;
mod outcome;
mod peer;
pub mod s6a;

pub use avp::{Avp, Avps, Definition, Kind};
pub use connection::{Connection, Requests};
pub use message::{HEADER_BYTES, Header, MAX_MESSAGE_BYTES, Message};
pub use node::{Identity, Local, Remote};
pub use outcome::{Fault, Outcome};
pub use peer::{Action, Closed, MAX_PENDING_REQUESTS, Peer, RequestError, Side};
