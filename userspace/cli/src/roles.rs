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
pub enum Noun {
    /// Manage the subscribers of the HSS, through any node that runs the store
    #[cfg(feature = "sandstone")]
    #[command(subcommand)]
    Subscriber(holdline_hss::cli::SubscriberCommand),
}

impl Noun {
    /// Runs the command. [`Invocation::client`] reaches the daemon.
    pub async fn run(self, invocation: &Invocation) -> Outcome {
        match self {
            #[cfg(feature = "sandstone")]
            Self::Subscriber(command) => command.run(&invocation.client()?).await,
        }
    }
}
