//! RIC Fault Tolerance: run an xApp as a group of members, any of which may die.
//!
//! An xApp's state is split into contexts, such as one for each E2 node. Each context has a primary member,
//! which updates it in memory and replicates the updates in the background, and backups, which answer for it
//! while the primary is dead or overloaded. You write a [`Context`] and an [`XApp`]:
//!
//! ```no_run
#![doc = include_str!("../examples/admission.rs")]
//! ```
//!
//! [`main`] is a whole daemon, and [`Member`] runs one member inside a program of your own.

mod app;
mod config;
mod directory;
mod edge;
mod engine;
#[doc(hidden)]
pub mod fuzz;
mod group;
pub mod link;
mod message;
mod replica;
#[cfg(test)]
mod simulation;
pub mod status;
mod wire;

pub use app::{Context, Error, Handle, Role, XApp, decode, encode};
pub use config::Config;
pub use edge::{Member, StartError, Stopped, main};
pub use holdline_e2ap as e2ap;
pub use holdline_rmr::kind;
pub use link::Subscription;
pub use message::{Message, Reply};

/// Time since a member started.
type Time = std::time::Duration;
