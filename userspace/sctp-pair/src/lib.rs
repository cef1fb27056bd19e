//! Two SCTP terminators that serve one address, either of which may die without the peer noticing.
//!
//! Both run the same deterministic machine: an SCTP [`Endpoint`](holdline_sctp::Endpoint) and an
//! [`Application`] on top of it. The active one logs each input to the standby, and lets out what that input
//! caused only once the standby has it. [`Pair`] runs one member; [`Member`] is its protocol, with no I/O.
//!
//! ```no_run
//! use holdline_sctp_pair::{Echo, Pair, PairConfig};
//!
//! # async fn run(key: [u8; 32]) -> Result<(), Box<dyn std::error::Error>> {
//! let config = PairConfig::new("192.0.2.10:36412".parse()?, "10.2.0.10:7500".parse()?, "10.2.0.11:7500".parse()?);
//! let (pair, _outputs) = Pair::start(config, key, Echo::default)?;
//! pair.role().wait_for(|role| role.is_available()).await?;
//! # Ok(()) }
//! ```

mod application;
mod channel;
mod config;
mod echo;
mod echo_server;
#[doc(hidden)]
pub mod fuzz;
mod gate;
mod guard;
mod link;
mod machine;
mod member;
mod pair;
mod protocol;
#[cfg(test)]
mod simulation;

pub use application::{Application, Context};
pub use config::{PairConfig, StartError};
pub use echo::Echo;
pub use echo_server::EchoServer;
pub use member::{Action, Member, PairCounters, Role, Status};
pub use pair::{Pair, Stopped};
