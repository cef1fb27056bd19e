//! Kinds of lab, as `holdline lab up KIND` and `holdline demo KIND` offer them.

use std::io::Write;

use clap::{ArgMatches, Args, Command};

use crate::Lab;

/// How building a lab or running a demo went. `?` and `"text".into()` both make the error.
pub type Outcome = Result<(), Box<dyn std::error::Error + Send + Sync>>;

/// How to build one kind of lab. The implementing type holds its command-line options, each of
/// which needs a default, and its doc comment is the help text.
pub trait Recipe: Args {
    /// The KIND on the command line.
    const NAME: &'static str;

    /// Fills an empty lab with hosts and services, and returns once they serve.
    fn up(&self, lab: &Lab) -> Outcome;

    /// Runs traffic through a lab that [`Recipe::up`] has filled, breaks things and verifies the
    /// result, telling the story on `out`.
    fn demo(&self, lab: &Lab, out: &mut dyn Write) -> Outcome;
}

/// A [`Recipe`] without its type, so that kinds from several crates fit in one list.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    /// The KIND on the command line.
    pub name: &'static str,
    /// The subcommand that takes the recipe's options.
    pub command: fn() -> Command,
    /// [`Recipe::up`], given what that subcommand matched.
    pub up: fn(&ArgMatches, &Lab) -> Outcome,
    /// [`Recipe::demo`], given what that subcommand matched.
    pub demo: fn(&ArgMatches, &Lab, &mut dyn Write) -> Outcome,
}

impl Kind {
    /// The kind that `R` builds.
    pub fn of<R: Recipe>() -> Self {
        Self {
            name: R::NAME,
            command: || R::augment_args(Command::new(R::NAME)),
            up: |options, lab| R::from_arg_matches(options)?.up(lab),
            demo: |options, lab, out| R::from_arg_matches(options)?.demo(lab, out),
        }
    }
}
