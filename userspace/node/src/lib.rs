//! What every role of a Holdline node shares: its config file, its secret and its control socket.

pub mod config;
pub mod control;
pub mod nft;
mod node;
mod role;
mod secret;
pub mod table;
pub mod text;

pub use config::{ConfigError, ConfigFile, Problem, Table};
pub use node::{Node, NodeConfig};
pub use role::{BoxFuture, Reply, Role, RoleError, describe};
pub use secret::{Secret, SecretError};
