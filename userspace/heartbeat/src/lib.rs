//! Tells gateways that a process is alive. A pool member holds a [`Presence`]; the replica role drives a
//! [`Heart`] itself.
//!
//! ```no_run
//! use holdline_heartbeat::{Condition, Presence};
//!
//! # fn run(secret: &holdline_node::Secret) -> Result<(), Box<dyn std::error::Error>> {
//! let presence = Presence::start("10.2.0.10:7600".parse()?, &["10.2.0.1:7300".parse()?], secret)?;
//! presence.set(Condition::Ready);
//! # Ok(()) }
//! ```

mod heart;
mod presence;
mod pulse;
pub mod socket;

pub use heart::{Contact, Heart, News, Plan, SharedEdition, Vitals};
pub use holdline_router::heartbeat::DEFAULT_PORT;
pub use presence::{Condition, Presence, StartError};
pub use pulse::Edition;
