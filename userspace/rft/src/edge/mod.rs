//! The real world: sockets, gateways, a thread, and the daemon around it.

mod daemon;
mod gateways;
mod member;
mod quiet;
mod rmr;
mod sockets;

pub use daemon::main;
pub use member::{Member, StartError, Stopped};
