//! The commands that build labs: `lab`, `demo` and `bench`.

use std::ffi::OsString;
use std::io::{Write, stderr, stdout};
use std::os::unix::process::CommandExt;

use clap::{ArgMatches, Args, Command, Subcommand};
use holdline_lab::{Error, Kind, Lab};
use holdline_node::{RoleError, table};

use crate::{Outcome, signals};

const DEFAULT_NAME: &str = "default";

#[derive(Args, Debug)]
pub struct LabArgs {
    /// Which lab, when several stand at once
    #[arg(long, global = true, default_value = DEFAULT_NAME, display_order = 99)]
    name: String,
    #[command(subcommand)]
    verb: LabVerb,
}

#[derive(Debug, Subcommand)]
enum LabVerb {
    /// Build a lab and leave it standing
    Up(Format),
    /// List the lab's hosts and addresses
    Show(Format),
    /// Run a command on a host
    Exec {
        /// Where to run it
        host: String,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// End every process on a host with SIGKILL
    Kill(Target),
    /// Bring a host back from any fault, and return once it serves
    Start(Target),
    /// Stop every process on a host with SIGSTOP
    Freeze(Target),
    /// Let a frozen host run again
    Thaw(Target),
    /// Cut a host off from its networks, silently
    Cut(Target),
    /// Plug a host back in
    Heal(Target),
    /// Move the floating addresses to a host
    Float(Target),
    /// End the lab's processes, and remove its namespaces and files
    Down,
}

#[derive(Args, Debug)]
struct Format {
    /// Print JSON
    #[arg(long, global = true, display_order = 98)]
    json: bool,
}

#[derive(Args, Debug)]
struct Target {
    /// A host, as `holdline lab show` names it
    host: String,
}

/// Gives `demo` and `lab up` a subcommand for each kind.
pub fn add_kinds(root: Command, kinds: &[Kind]) -> Command {
    let offer = |verb: Command| {
        let verb = verb.subcommand_value_name("KIND").subcommand_help_heading("Kinds");
        verb.disable_help_subcommand(true).subcommands(kinds.iter().map(|kind| (kind.command)()))
    };
    root.mut_subcommands(|verb| match verb.get_name() {
        "demo" => offer(verb),
        "lab" => verb.mut_subcommands(|verb| match verb.get_name() {
            "up" => offer(verb).subcommand_required(true).arg_required_else_help(true),
            _ => verb,
        }),
        _ => verb,
    })
}

/// The kind that ends the chain of subcommands, with its options.
fn chosen<'a>(kinds: &[Kind], matches: &'a ArgMatches) -> Option<(Kind, &'a ArgMatches)> {
    let (name, options) =
        std::iter::successors(matches.subcommand(), |(_, inner)| inner.subcommand()).last()?;
    Some((*kinds.iter().find(|kind| kind.name == name)?, options))
}

impl LabArgs {
    pub fn run(self, kinds: &[Kind], matches: &ArgMatches) -> Outcome {
        let name = self.name.as_str();
        match self.verb {
            LabVerb::Up(format) => {
                let (kind, options) = chosen(kinds, matches).ok_or("name a kind of lab")?;
                signals::note_interrupts()?;
                let lab = Lab::named(name)?;
                build(&lab, kind, options).map_err(|error| with_logs(&lab, error))?;
                lab.leave_standing()?;
                show(&Lab::open(name)?, &format)?;
            }
            LabVerb::Show(format) => show(&Lab::open(name)?, &format)?,
            LabVerb::Exec { host, command } => {
                let error = Lab::open(name)?.command(&host, &command)?.exec();
                return Err(format!("cannot run {} on {host}: {error}", command[0].display()).into());
            }
            LabVerb::Kill(Target { host }) => Lab::open(name)?.kill(&host)?,
            LabVerb::Start(Target { host }) => {
                let lab = Lab::open(name)?;
                lab.heal(&host)?;
                lab.thaw(&host)?;
                lab.start(&host)?;
            }
            LabVerb::Freeze(Target { host }) => Lab::open(name)?.freeze(&host)?,
            LabVerb::Thaw(Target { host }) => Lab::open(name)?.thaw(&host)?,
            LabVerb::Cut(Target { host }) => Lab::open(name)?.cut(&host)?,
            LabVerb::Heal(Target { host }) => Lab::open(name)?.heal(&host)?,
            LabVerb::Float(Target { host }) => Lab::open(name)?.float_to(&host)?,
            LabVerb::Down => match Lab::down(name) {
                Err(Error::NoLab(_)) => writeln!(stderr(), "no lab named `{name}` is up; nothing to do")?,
                outcome => outcome?,
            },
        }
        Ok(())
    }
}

pub fn demo(kinds: &[Kind], matches: &ArgMatches) -> Outcome {
    signals::note_interrupts()?;
    if let Some((kind, options)) = chosen(kinds, matches) {
        return run_demo(kind, options);
    }
    for (index, &kind) in kinds.iter().enumerate() {
        if index > 0 {
            writeln!(stdout())?;
        }
        run_demo(kind, &(kind.command)().try_get_matches_from([kind.name])?)?;
    }
    Ok(())
}

#[cfg(feature = "bench")]
pub fn bench(command: holdline_bench::Command) -> Outcome {
    if !command.is_peer() {
        signals::note_interrupts()?;
    }
    command.run()
}

fn run_demo(kind: Kind, options: &ArgMatches) -> Outcome {
    let mut out = stdout();
    let lab = Lab::new()?;
    writeln!(out, "== demo {} ==\nBuilding a lab of network namespaces.", kind.name)?;
    let outcome = build(&lab, kind, options).and_then(|()| (kind.demo)(options, &lab, &mut out));
    outcome.map_err(|error| with_logs(&lab, error))?;
    drop(lab);
    Ok(writeln!(out, "The lab is removed. `holdline lab up {}` leaves one standing.", kind.name)?)
}

fn build(lab: &Lab, kind: Kind, options: &ArgMatches) -> Outcome {
    lab.use_binary(std::env::current_exe()?)?;
    lab.publish("kind", kind.name)?;
    (kind.up)(options, lab)
}

/// The logs go with the lab, so show them now if they may explain the error.
fn with_logs(lab: &Lab, error: RoleError) -> RoleError {
    if matches!(error.downcast_ref(), Some(Error::Failed { .. } | Error::Timeout { .. })) {
        let _ = stderr().write_all(lab.logs().as_bytes());
    }
    error
}

fn show(lab: &Lab, format: &Format) -> Outcome {
    let (mut out, description) = (stdout(), lab.describe());
    if format.json {
        return Ok(writeln!(out, "{description:#}")?);
    }
    let rows = lab.hosts().into_iter().map(|host| {
        let addresses: Vec<_> = host.addresses.iter().map(ToString::to_string).collect();
        [host.name, host.role, addresses.join(" ")]
    });
    writeln!(out, "{}", table::render(&["HOST", "ROLE", "ADDRESSES"], rows))?;
    for (key, value) in description.as_object().into_iter().flatten().filter(|(key, _)| *key != "hosts") {
        writeln!(out, "{key}: {}", value.as_str().map_or_else(|| value.to_string(), str::to_owned))?;
    }
    Ok(writeln!(out, "\nEach host's config and logs are in {}.", lab.host_dir("HOST").display())?)
}
