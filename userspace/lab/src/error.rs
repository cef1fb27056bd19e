//! What can go wrong in a lab.

use std::time::Duration;
use std::{fmt, io};

/// The result of a lab operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a lab operation failed.
#[derive(thiserror::Error)]
pub enum Error {
    /// Namespaces need root.
    #[error("labs are made of network namespaces, which need root; run this with sudo")]
    NotRoot,
    /// A program is not on `PATH`.
    #[error("`{0}` was not found; install it, or add its directory to PATH")]
    MissingProgram(String),
    /// A lab of this name is up.
    #[error("lab `{0}` is already up; remove it with `holdline lab down --name {0}`, or pick another --name")]
    Exists(String),
    /// No lab of this name is up.
    #[error("no lab named `{0}` is up; start one with `holdline lab up KIND`")]
    NoLab(String),
    /// The lab has no host or network of this name.
    #[error("this lab has no {what} `{name}`; it has: {}", known.join(", "))]
    Unknown {
        /// What was looked for.
        what: &'static str,
        /// The name given.
        name: String,
        /// The names there are.
        known: Vec<String>,
    },
    /// An argument cannot be used, for the reason given.
    #[error("{0}")]
    Invalid(String),
    /// A program failed, or a service ended before it was ready.
    #[error("{what} failed ({status}): {output}")]
    Failed {
        /// The program and its host.
        what: String,
        /// How it ended.
        status: String,
        /// The end of what it printed.
        output: String,
    },
    /// A condition did not come true in time.
    #[error("waited {} s in vain for {what}", limit.as_secs_f32())]
    Timeout {
        /// The condition.
        what: String,
        /// The time allowed.
        limit: Duration,
    },
    /// [`crate::interrupt`] was called.
    #[error("interrupted")]
    Interrupted,
    /// A system call failed.
    #[error("cannot {action}: {source}")]
    Io {
        /// What was being done.
        action: String,
        /// What the kernel said.
        source: io::Error,
    },
}

/// Tests show errors through `Debug`, where escaped logs would be hard to read.
impl fmt::Debug for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

pub(crate) trait Context<T> {
    fn doing(self, action: impl fmt::Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn doing(self, action: impl fmt::Display) -> Result<T> {
        self.map_err(|error| Error::Io { action: action.to_string(), source: error.into() })
    }
}
