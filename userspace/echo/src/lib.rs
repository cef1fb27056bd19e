//! An LTE core whose MME, SGW and PGW can be killed at any instant, after the ECHO paper.
//!
//! An agent beside each eNodeB numbers every phone's requests and retries them. The components keep no state
//! of their own: each request is a read, a pure function and a compare-and-swap on a [`store::Store`].
//!
//! - [`start`] runs the parts that a [`Config`] has.
//! - [`Sessions`] and [`Pager`] are what a user plane builds on.
//! - [`radio`] emulates eNodeBs and phones, and [`lab`] builds a whole network.

mod agent;
pub mod cli;
mod config;
mod engine;
mod explain;
#[doc(hidden)]
pub mod fuzz;
mod gateways;
mod gtp;
pub mod lab;
mod mme;
mod nas;
mod planted;
mod protocol;
pub mod radio;
mod runtime;
mod s1ap;
#[cfg(test)]
mod simulation;
pub mod store;
mod values;

use holdline_node::lock;

pub use config::Config;
pub use explain::explain;
pub use gateways::{News, Session, Sessions, Tunnel};
pub use runtime::{Echo, Pager, start, undo};
pub use values::{Ambr, BadIdentity, Endpoint, Imsi};
