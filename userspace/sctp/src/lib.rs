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

/// Runs the readers of IPv4 headers and of signed cookies on any bytes, and panics at a fault. It is no part of the
/// interface.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    assert!(raw::strip_ipv4_header(input).is_none_or(|packet| input.ends_with(&packet.bytes)));
    let (secret, address) = (cookie::Secret([1; 32]), ([192, 0, 2, 1], 1).into());
    let flow = wire::Flow { local: address, remote: address };
    assert!(secret.open(flow, input).is_none());
    if let Some(cookie) = secret.open(flow, &secret.sign(flow, input.to_vec())) {
        assert!(secret.open(flow, &secret.seal(flow, &cookie)).is_some());
    }
}
