//! The gateway's route API: its messages, and a [`Client`] for the leader of a pool.
//!
//! ```no_run
//! use holdline_routes::{Client, Key, Routes};
//!
//! # async fn lead(secret: &holdline_node::Secret, term: u64) -> Result<(), Box<dyn std::error::Error>> {
//! let mut gateway = Client::open("10.2.0.1:7300".parse()?, "xapps", secret).await?;
//! let mut routes = Routes::default();
//! routes.set(Key::Number(7), vec!["10.2.0.10:7600".parse()?, "10.2.0.11:7600".parse()?]);
//! // Call this after a change, and now and then. It costs one round trip if the gateway is up to date.
//! gateway.sync(term, &routes).await?;
//! # Ok(()) }
//! ```

mod client;
mod message;
mod table;

pub use client::{Client, Error};
pub use message::{
    Answer, KEY_LABEL, MAX_BYTES, MAX_NAME_BYTES, MemberState, Message, Refusal, Request, State, fitting,
};
pub use table::{Change, Key, KeyError, Routes};
