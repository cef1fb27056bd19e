//! The control socket: one request and one answer per connection, each a line of JSON.
//!
//! A request is `{"version": 1, "verb": "flow.list", "args": ...}`. An answer is
//! `{"version": 1, "ok": ...}` or `{"version": 1, "error": "text"}`.

mod client;
mod server;
mod wire;

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use client::Client;
pub use server::{Lock, Server};
pub use wire::{MAX_ANSWER_BYTES, MAX_REQUEST_BYTES, VERSION};

/// The socket's name under `run_dir`.
pub const SOCKET_NAME: &str = "control.sock";

/// Why the control socket could not be served or called.
#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    /// Nothing listens in this `run_dir`.
    #[error("no daemon answers in {}; start one with `holdline run`", .0.display())]
    NoDaemon(PathBuf),
    /// Another process holds the lock on this `run_dir`.
    #[error("a daemon is already running in {}; stop it, or give each daemon its own run_dir", .0.display())]
    AlreadyRunning(PathBuf),
    /// The caller may not use this `run_dir`.
    #[error("permission denied in {}; run holdline as root", .0.display())]
    Denied(PathBuf),
    /// The daemon is there but did not answer.
    #[error("the daemon did not answer within {} s", .0.as_secs_f32())]
    Timeout(Duration),
    /// The daemon answered with this error message.
    #[error("{0}")]
    Refused(String),
    /// A message broke the format or its bounds.
    #[error("control message {0}")]
    Protocol(String),
    /// A system call failed.
    #[error("control socket in {}: {source}", run_dir.display())]
    Io {
        /// The socket's directory.
        run_dir: PathBuf,
        /// What the kernel said.
        source: io::Error,
    },
}

impl ControlError {
    fn io(run_dir: &Path, source: io::Error) -> Self {
        match source.kind() {
            io::ErrorKind::PermissionDenied => Self::Denied(run_dir.to_owned()),
            _ => Self::Io { run_dir: run_dir.to_owned(), source },
        }
    }
}

/// A socket address holds only 107 bytes of path, so reach the socket through its open directory.
fn short_socket_path(run_dir: &File) -> PathBuf {
    format!("/proc/self/fd/{}/{SOCKET_NAME}", run_dir.as_raw_fd()).into()
}
