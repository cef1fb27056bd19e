//! The gateway role. It fills the router's maps and reports on them, and is on no packet's path.

mod catalog;
mod changes;
pub mod cli;
mod config;
mod forsaken;
mod health;
mod kernel;
mod pools;
mod protection;
pub mod report;
mod role;
mod seats;

pub use config::{CompareMode, Config, OutputMode, ServiceConfig};
pub use holdline_datapath::gateway::HookChoice;
pub use pools::config::{PoolConfig, PoolProtocol, SpreadMode};
pub use role::{Gateway, start, undo};

/// Why the gateway could not do as it was asked. Nothing has changed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The kernel or a file was at fault.
    #[error(transparent)]
    Datapath(#[from] holdline_datapath::Error),
    /// The services do not fit.
    #[error(transparent)]
    Seats(#[from] seats::SeatError),
    /// A `replica` command makes no sense.
    #[error(transparent)]
    Change(#[from] changes::ChangeError),
}
