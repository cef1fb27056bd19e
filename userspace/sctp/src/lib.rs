//! SCTP over raw IP, with no kernel module.
//!
//! [`Listener`] and [`Association`] are the async interface. Under them, [`Endpoint`] is the whole protocol
//! with no I/O, clock or randomness of its own, so two copies given the same input stay identical.
//!
//! ```no_run
//! use holdline_sctp::{Config, Listener};
//!
//! # async fn echo() -> Result<(), Box<dyn std::error::Error>> {
//! let mut listener = Listener::bind("192.0.2.10:36412".parse()?, Config::default())?;
//! let association = listener.accept().await?;
//! while let Ok(message) = association.recv().await {
//!     association.send(message).await?;
//! }
//! # Ok(()) }
//! ```

mod association;
mod checkpoint;
mod config;
mod cookie;
mod dial;
mod driver;
mod endpoint;
mod engine;
mod raw;
mod socket;
mod types;
mod wire;

pub use config::{Config, ConfigError};
pub use endpoint::Endpoint;
pub use raw::{BindError, RawSocket};
pub use socket::{Association, Error, Listener};
pub use types::{
    AssociationId, CloseReason, ConnectError, Counters, Event, Info, Message, Packet, SendError, Time,
};
