//! The `holdline` command. It only wires the other crates together; see [`roles`].

mod daemon;
mod lab;
mod log;
pub mod roles;
mod setup;
mod signals;
mod verbs;
mod watch;
mod wiring;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use holdline_node::control::Client;
use holdline_node::{ConfigError, ConfigFile, NodeConfig, RoleError, describe};

pub use daemon::{Event, run_daemon};
pub use wiring::Wiring;

/// How a command went. An error is printed with its causes, and the exit status is 1.
pub type Outcome = Result<(), RoleError>;

/// Keeps connections and sessions alive when the machines behind them die
#[derive(Debug, Parser)]
#[command(name = "holdline", version)]
#[command(after_long_help = "Exit status: 0 done; 1 failed; 2 wrong usage; 128 + N ended by signal N.")]
struct Cli {
    #[command(flatten)]
    invocation: Invocation,
    #[command(subcommand)]
    verb: Verb,
}

/// The options that every command takes.
#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Invocation {
    /// The config file
    #[arg(short, long, global = true, value_name = "FILE", display_order = 100)]
    #[arg(default_value = holdline_node::config::DEFAULT_PATH)]
    pub config: PathBuf,
}

impl Invocation {
    /// The config file, read but not yet checked.
    pub fn file(&self) -> Result<ConfigFile, ConfigError> {
        ConfigFile::load(&self.config)
    }

    /// A client for the daemon that the config file describes. Only `[node]` need be right.
    pub fn client(&self) -> Result<Client, ConfigError> {
        // The daemon must stay within reach while a mistake elsewhere in its file is being fixed.
        let file = self
            .file()
            .or_else(|error| ConfigFile::load_table(&self.config, NodeConfig::TABLE).ok_or(error))?;
        Ok(Client::new(NodeConfig::load(&file)?.run_dir))
    }
}

#[derive(Debug, Subcommand)]
enum Verb {
    /// Build a lab, run traffic, break things, verify and clean up; with no kind, every demo in turn
    Demo,
    /// Keep a lab standing for your own tools
    Lab(lab::LabArgs),
    /// Measure Holdline beside its baselines, in labs of its own
    #[cfg(feature = "bench")]
    Bench(holdline_bench::Command),
    /// Write a commented config file and a secret, unless they exist
    Init,
    /// Check that this host can do what its config asks, and say how to fix what it cannot
    Doctor {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Validate the config file, touching nothing
    Check,
    /// Run every role that the config file has a table for
    Run,
    /// Run a server so that it accepts and reads in one order with its replicas
    #[cfg(feature = "tcp")]
    Exec(holdline_shim::Options),
    /// Show what the daemon is doing; fails when none answers
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Show it again every second, with rates
        #[arg(long)]
        watch: bool,
    },
    /// Follow drops, suspicions, evictions, promotions and re-routes as they happen
    Monitor {
        /// Print a line of JSON for each
        #[arg(long)]
        json: bool,
    },
    /// Record frames inside the kernel programs, before and after rewriting, as pcapng
    Capture {
        /// The file to write, or - for standard output
        #[arg(short, long, value_name = "FILE", default_value = "-")]
        write: PathBuf,
        #[command(flatten)]
        options: holdline_observe::capture::Options,
    },
    /// Have the daemon read its config file again, as SIGHUP does
    Reload,
    /// Remove what a stopped daemon left in the kernel to keep traffic flowing
    Undo,
    #[command(flatten)]
    Noun(roles::Noun),
    /// Print the script that completes commands in a shell
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    Manual {
        /// Where to put them
        directory: PathBuf,
    },
}

/// The whole command line.
pub fn command() -> clap::Command {
    lab::add_kinds(Cli::command(), &roles::lab_kinds())
}

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    let kinds = roles::lab_kinds();
    let matches = command().get_matches();
    let Cli { invocation, verb } = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let outcome = match verb {
        Verb::Demo => lab::demo(&kinds, &matches),
        Verb::Lab(args) => args.run(&kinds, &matches),
        #[cfg(feature = "bench")]
        Verb::Bench(command) => lab::bench(command),
        Verb::Check => verbs::check(&invocation),
        Verb::Run => verbs::run(&invocation),
        #[cfg(feature = "tcp")]
        Verb::Exec(options) => verbs::exec(&invocation, options),
        Verb::Init => setup::init(&invocation),
        Verb::Doctor { json } => briefly(setup::doctor(&invocation, json)),
        Verb::Completions { shell } => setup::completions(shell),
        Verb::Manual { directory } => setup::manual(&directory),
        Verb::Status { json, watch } => briefly(watch::status(&invocation, json, watch)),
        Verb::Monitor { json } => briefly(watch::monitor(&invocation, json)),
        Verb::Capture { write, options } => watch::capture(&invocation, &write, options),
        Verb::Reload => briefly(verbs::reload(&invocation)),
        Verb::Undo => briefly(verbs::undo(&invocation)),
        Verb::Noun(noun) => briefly(async {
            signals::end_on_closed_pipe()?;
            noun.run(&invocation).await
        }),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error.downcast_ref::<io::Error>().is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe) {
        // Config errors start with `file:line:`, as editors expect.
        let prefix = if error.is::<ConfigError>() { "" } else { "holdline: " };
        let _ = writeln!(io::stderr(), "{prefix}{}", describe(&*error));
    }
    signals::failure_status()
}

/// Runs a short command, for which worker threads would be a waste.
fn briefly(command: impl Future<Output = Outcome>) -> Outcome {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}
