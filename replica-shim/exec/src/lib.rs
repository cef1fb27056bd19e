//! `holdline exec`: runs an unmodified server so that it accepts and reads exactly as its replicas do.
//!
//! This process is the server's supervisor. It accepts and reads the replicated sockets, agrees on their order with
//! the other replicas' supervisors, and feeds that order to the library that it has loaded into the server.

mod daemon;
mod group;
mod host;
mod kernel;
mod launch;
mod peers;
mod repair;
mod server;
mod sockets;
mod supervisor;
mod transfer;

use std::ffi::OsString;
use std::process::ExitStatus;

use holdline_node::{Node, RoleError};

/// Reads any bytes as a signed message of a group, and panics at a fault. It is no part of the interface.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    const KEY: [u8; 32] = [1; 32];
    assert_eq!(group::Message::open(input, &KEY), None);
    if let Some(message) = group::Message::open(&group::sign(input, &KEY), &KEY) {
        assert_eq!(group::Message::open(&message.seal(&KEY), &KEY), Some(message));
    }
}

/// How to run a server.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The UDP port on which the replicas agree; a second server on a host needs another
    #[arg(long, default_value_t = 7800, value_parser = clap::value_parser!(u16).range(1..))]
    pub port: u16,
    /// The server keeps nothing between connections, so it may join the others at any time
    #[arg(long)]
    pub stateless: bool,
    /// Stop a replica whose output differs from the majority's, and not only report it
    #[arg(long)]
    pub drop_diverged: bool,
    /// The silence that costs a replica its place
    #[arg(long, value_name = "MS", default_value_t = 500, value_parser = clap::value_parser!(u64).range(400..=60_000))]
    pub fail_ms: u64,
    /// How long a replica that is not silent may hold the others back
    #[arg(long, value_name = "MS", default_value_t = 2000, value_parser = clap::value_parser!(u64).range(400..=600_000))]
    pub stall_ms: u64,
    /// How long a new group waits for all of the service's replicas before it serves
    #[arg(long, value_name = "MS", default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(..=3_600_000))]
    pub wait_ms: u64,
    /// The server and its arguments; it must stay in the foreground
    #[arg(required = true, last = true, value_name = "SERVER")]
    pub command: Vec<OsString>,
}

/// Runs the server until it ends, or can no longer be kept identical to its replicas.
///
/// Call it before any thread is started, since it takes over the signals that it passes on.
pub fn run(node: &Node, options: Options) -> Result<ExitStatus, RoleError> {
    supervisor::Supervisor::start(node, options)?.run()
}
