//! `holdline bench`: runs suites, and writes their report.

mod list;
mod peer;

use std::io::{Write, stdout};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Args, Subcommand};
use holdline_bench_report::tools::is_in_memory;
use holdline_bench_report::{Machine, Options, Section, Suite};
use holdline_lab::{Lab, Outcome, pause};
use list::SUITES;
use serde_json::json;

/// The programs that every lab may run.
const BASIC_NEEDS: [&str; 5] = ["ip", "ss", "tc", "ethtool", "nft"];

/// The arguments of `holdline bench`.
#[derive(Args, Debug)]
#[command(about = None, long_about = None, args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
pub struct Command {
    /// Which to run; with none, all of them
    #[arg(value_name = "SUITE")]
    #[arg(value_parser = PossibleValuesParser::new(SUITES.map(|suite| PossibleValue::new(suite.name).help(suite.about))))]
    suites: Vec<String>,
    /// Print JSON, with every measured value
    #[arg(long)]
    json: bool,
    /// Where to write report.md, report.json and the SVG plots, in place of any that are there
    #[arg(long, value_name = "DIR", default_value = "holdline-bench")]
    out: PathBuf,
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    helper: Option<Helper>,
}

#[derive(Debug, Subcommand)]
enum Helper {
    /// Run one of the servers that the suites start in their labs
    #[command(subcommand, hide = true)]
    Peer(peer::Peer),
}

/// Fails before an hour is spent, and not after.
fn check_needs(suites: &[Suite]) -> Outcome {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut missing: Vec<_> =
        suites.iter().flat_map(|suite| suite.needs).chain(&BASIC_NEEDS).copied().collect();
    missing.retain(|program| !env::split_paths(&path).any(|dir| dir.join(program).is_file()));
    missing.sort_unstable();
    missing.dedup();
    if missing.is_empty() {
        // This is what needs root.
        return Ok(Lab::new().map(drop)?);
    }
    Err(format!(
        "not on PATH: {}; install them, as scripts/bench does, or name fewer suites",
        missing.join(", ")
    )
    .into())
}

/// Labs are under `/run` by default, which most machines keep in memory.
fn keep_labs_on_disk() {
    if is_in_memory(Path::new("/run")) {
        holdline_lab::prefer_dir(Path::new("/var/tmp/holdline-lab"));
    }
}

fn write(path: &Path, text: &str) -> Outcome {
    Ok(fs::write(path, text).map_err(|error| format!("cannot write {}: {error}", path.display()))?)
}

impl Command {
    /// Whether it only serves, and so has no lab to remove on a signal.
    pub fn is_peer(&self) -> bool {
        self.helper.is_some()
    }

    /// Fails if a suite could not finish. A missed goal is no failure.
    pub fn run(self) -> Outcome {
        if let Some(Helper::Peer(peer)) = self.helper {
            return peer.serve();
        }
        let is_wanted =
            |suite: &Suite| self.suites.is_empty() || self.suites.iter().any(|name| name == suite.name);
        let suites: Vec<_> = SUITES.into_iter().filter(is_wanted).collect();
        keep_labs_on_disk();
        check_needs(&suites)?;
        fs::create_dir_all(&self.out)
            .map_err(|error| format!("cannot make {}: {error}", self.out.display()))?;
        let (machine, mut sections, mut failed) = (Machine::this(), Vec::new(), Vec::new());
        let caveat =
            if self.options.quick { " This is a quick run, whose figures mean nothing." } else { "" };
        let heading = format!("{machine}{caveat}");
        self.say(&heading)?;
        let as_json = |sections: &[Section]| json!({ "machine": machine, "quick": self.options.quick, "suites": sections });
        for suite in suites {
            let section = suite.measure(self.options);
            pause(Duration::ZERO)?;
            self.say(&format!("\n{}", section.to_text().trim_end()))?;
            failed.extend(section.error.iter().map(|error| format!("{}: {error}", suite.name)));
            section.plots()?.iter().try_for_each(|(name, svg)| write(&self.out.join(name), svg))?;
            sections.push(section);
            write(&self.out.join("report.json"), &format!("{}\n", as_json(&sections)))?;
            let pages: Vec<_> = sections.iter().map(Section::to_markdown).collect();
            write(&self.out.join("report.md"), &format!("# Figures\n\n{heading}\n\n{}", pages.join("\n")))?;
        }
        self.say(&format!("\nThe report and its plots are in {}.", self.out.display()))?;
        if self.json {
            writeln!(stdout(), "{:#}", as_json(&sections))?;
        }
        if failed.is_empty() { Ok(()) } else { Err(failed.join("\n").into()) }
    }

    fn say(&self, text: &str) -> std::io::Result<()> {
        if self.json { Ok(()) } else { writeln!(stdout(), "{text}") }
    }
}
