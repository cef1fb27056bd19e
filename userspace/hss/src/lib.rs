//! The home subscriber server: S6a and Cx over Diameter, with every subscriber in SandStone.
//!
//! Subscribers are in the store's private space. [`Provisioning`] answers the `subscriber` verbs on any
//! node that runs the store, and [`start`] serves Diameter on those with an `[hss]` table.

mod aka;
pub mod cli;
mod config;
mod directory;
mod mailbox;
mod provisioning;
mod records;
mod server;
mod service;
mod sheet;
mod sqn;
mod subscriber;

pub use config::Config;
pub use provisioning::Provisioning;
pub use server::{Hss, StartError, start};
