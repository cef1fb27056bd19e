//! The E2 termination. E2 nodes connect to it over SCTP. It subscribes for the xApps, sends each indication to
//! their pools until a member answers, and passes their control requests back.
//!
//! All of its state is replicated with the associations, so two terminations can run as a pair.

mod config;
mod ric;
mod role;
pub mod status;

pub use config::Config;
pub use role::{Termination, start};
