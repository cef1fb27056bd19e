//! Runs the store's real peers in virtual time. A seed replays any run.

mod history;
mod world;

pub use history::{Finished, History, Kind, Violation};
pub use world::{Network, Spec, World};
