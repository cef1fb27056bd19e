//! Steered datagrams: sealed UDP messages with a key in the clear, by which a gateway picks their receiver.
//!
//! A message arrives whole or not at all, and at most once at each receiver. Nothing is acknowledged, repeated
//! or put in order. Send to a pool's address, or straight to another socket.
//!
//! ```no_run
//! # async fn echo(secret: &holdline_node::Secret) -> Result<(), Box<dyn std::error::Error>> {
//! let (sender, mut receiver) = holdline_steered::bind("10.2.0.10:7600".parse()?, "echo", secret).await?;
//! loop {
//!     let message = receiver.recv().await?;
//!     sender.send(message.from, message.key, &message.body).await?;
//! }
//! # }
//! ```
//!
//! [`Sealer`] and [`Opener`] are the same protocol with no socket and no clock.

mod assembly;
mod opener;
mod replay;
mod sealer;
mod socket;
mod wire;

use std::net::SocketAddr;

pub use opener::{Counters, Opener, Rejection, fuzz};
pub use sealer::{Sealer, TooLong};
pub use socket::{Receiver, SendError, Sender, bind};
pub use wire::{ChannelKey, MAX_DATAGRAM_BYTES, MAX_MESSAGE_BYTES, PIECE_BYTES};

/// Why a message came to this receiver. It is a hint: the gateway writes it, so the seal cannot cover it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// The receiver is the key's first candidate, or was addressed directly.
    #[default]
    Primary,
    /// The message was re-routed.
    Backup,
}

/// A message to send.
#[derive(Clone, Copy, Debug)]
pub struct Outgoing<'body> {
    /// A pool's address, or a socket's.
    pub to: SocketAddr,
    /// What a gateway steers it by.
    pub key: u64,
    /// A gateway overwrites this. It serves a sender that does its own failover.
    pub role: Role,
    /// At most [`MAX_MESSAGE_BYTES`].
    pub body: &'body [u8],
}

/// A message that has arrived.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// Where to send an answer.
    pub from: SocketAddr,
    /// What it was steered by.
    pub key: u64,
    /// Backup if any of its pieces was re-routed.
    pub role: Role,
    /// What was sent.
    pub body: Vec<u8>,
}
