//! SandStone: a replicated key-value store on a ring of peers in sites and regions.
//!
//! Applications use a [`Store`]. The role that [`start`] gives has one in [`Sandstone::store`], and
//! [`Store::in_memory`] makes a store of one peer for tests.
//!
//! [`peer::Peer`] is the protocol, with no I/O; a simulation can drive it as the daemon does.

mod cli;
mod config;
mod driver;
pub mod engine;
mod error;
pub mod lab;
mod layout;
mod message;
mod net;
pub mod peer;
mod record;
mod resp;
mod ring;
mod role;
mod store;
mod table;
mod verbs;
mod waves;

pub use cli::{StoreCommand, status_text};
pub use config::{Config, EngineKind, Home};
pub use error::Error;
pub use layout::{Layout, PeerId, Profile, Region, Slot};
pub use message::{Envelope, Range};
pub use record::{Condition, Entry, Key, MAX_KEY_BYTES, MAX_VALUE_BYTES, Record, Space, Stamp, Version};
pub use resp::fuzz_command;
pub use ring::{MAX_PEERS, Ring, Rings};
pub use role::{Sandstone, StartError, start};
pub use store::{Page, Store};
pub use table::{Health, Life, Member, Table};

/// Runs the readers of streams, files and rows on any bytes, and panics at a fault. It is no part of the interface.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    resp::fuzz(input);
    cli::fuzz(input);
    net::fuzz(input);
    engine::fuzz(input);
}
