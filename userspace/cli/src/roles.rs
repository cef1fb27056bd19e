//! The one place that knows which roles, nouns and kinds of lab this build has.

use clap::Subcommand;
use holdline_lab::Kind;

use crate::{Invocation, Outcome, Wiring};

/// Every role, in the order of starting.
pub fn roles() -> Vec<Wiring> {
    vec![]
}

/// Every kind of lab, in the order that `holdline demo` shows them.
pub fn lab_kinds() -> Vec<Kind> {
    vec![
        #[cfg(feature = "tcp")]
        Kind::of::<holdline_lab::tcp::Tcp>(),
    ]
}

/// The commands that belong to roles.
#[derive(Debug, Subcommand)]
pub enum Noun {}

impl Noun {
    /// Runs the command. [`Invocation::client`] reaches the daemon.
    pub async fn run(self, _invocation: &Invocation) -> Outcome {
        match self {}
    }
}
