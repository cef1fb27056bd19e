//! Throwaway networks for demos and tests. Each host is a network namespace with no route out.
//!
//! Everything here blocks, and needs root. A [`Lab`] removes all that it made when it is dropped,
//! and prints its hosts' logs first if the thread is panicking.
//!
//! ```no_run
//! use std::net::{TcpListener, TcpStream};
//!
//! let lab = holdline_lab::Lab::new()?;
//! let lan = lab.add_network("lan")?;
//! lab.add_host("a", "client", &[("lan", 1)])?;
//! lab.add_host("b", "server", &[("lan", 2)])?;
//!
//! // A socket stays in the namespace that it was opened in.
//! let listener = lab.enter("b", || TcpListener::bind((lan.v4(2), 80)))??;
//! let stream = lab.enter("a", || TcpStream::connect((lan.v4(2), 80)))??;
//! lab.cut("b")?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`tcp::Tcp`] is a ready-made topology. To add a kind of lab, implement [`Recipe`].

mod daemon;
mod error;
mod faults;
mod kind;
mod lab;
mod namespace;
mod network;
mod process;
mod registry;
mod service;
mod state;
pub mod tcp;
mod wait;

pub use error::{Error, Result};
pub use kind::{Kind, Outcome, Recipe};
pub use lab::Lab;
pub use nix::sys::signal::Signal;
pub use process::{Finished, Process};
pub use registry::prefer_dir;
pub use service::{Expectation, Ready, Service};
pub use state::{Host, Network, SWITCH};
pub use wait::{PATIENCE, interrupt, pause, together, wait_for, wait_up_to};
