//! What every role of a Holdline node shares: its config file, its secret and its control socket.

pub mod config;
pub mod control;
pub mod nft;
mod node;
mod role;
mod secret;
pub mod table;
pub mod text;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use config::{ConfigError, ConfigFile, Problem, Table};
pub use node::{Node, NodeConfig};
pub use role::{BoxFuture, Reply, Role, RoleError, describe};
pub use secret::{Secret, SecretError};

/// Locks a mutex whose data no panic leaves half changed, so that one task's panic does not spread.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
