//! The replica role. It learns its services from the gateways, takes their addresses, attaches the programs
//! that put this host's TCP into the shared terms, and sends heartbeats.

mod config;
mod heart;
mod host;
mod listeners;
mod nat;
mod poker;
mod reporter;
mod role;
mod servers;
pub mod shims;
mod socket;
pub mod status;

pub use config::Config;
pub use role::{ROLE, Replica, start, undo};
