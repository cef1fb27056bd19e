//! Running one suite.

use std::io::{IsTerminal, Write, stderr};
use std::time::Duration;

use clap::Args;
use holdline_lab::tcp::Hook;
use holdline_lab::{Error, Lab, Outcome, SWITCH, pause};
use serde::Serialize;

use crate::{Row, Sample, Timeline};

const OFFLOADS: [(&str, &str); 3] = [
    ("tx-checksumming", "checksum"),
    ("tcp-segmentation-offload", "TSO"),
    ("generic-receive-offload", "GRO"),
];

/// How to measure.
#[derive(Args, Clone, Copy, Debug)]
pub struct Options {
    /// How often to repeat each measurement, in place of the suite's own number
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub rounds: Option<u32>,
    /// Where the gateways of the TCP suites attach their programs
    #[arg(long, value_enum, default_value_t = Hook::Auto)]
    pub hook: Hook,
    /// Run once, at a tiny size: shows that a suite works, and gives no figure worth keeping
    #[arg(long)]
    pub quick: bool,
}

/// A set of measurements in labs of their own.
#[derive(Clone, Copy, Debug)]
pub struct Suite {
    /// The SUITE on the command line.
    pub name: &'static str,
    /// What it measures.
    pub about: &'static str,
    /// The programs that it runs, besides `ip`, `ss`, `tc`, `ethtool` and `nft`.
    pub needs: &'static [&'static str],
    /// Measures. It has a thread to itself.
    pub run: fn(&mut Bench) -> Outcome,
}

/// What one suite found.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Section {
    pub(crate) suite: &'static str,
    pub(crate) about: &'static str,
    pub(crate) conditions: std::collections::BTreeMap<&'static str, String>,
    pub(crate) rows: Vec<Row>,
    pub(crate) timeline: Option<Timeline>,
    /// What stopped the suite before its end.
    pub error: Option<String>,
}

/// What a running suite works with.
#[derive(Debug)]
pub struct Bench {
    /// What the user asked for.
    pub options: Options,
    section: Section,
}

impl Suite {
    /// Runs the suite. The rows that it had before a failure are kept.
    pub fn measure(&self, options: Options) -> Section {
        let mut bench =
            Bench { options, section: Section { suite: self.name, about: self.about, ..Section::default() } };
        let outcome = std::thread::scope(|scope| scope.spawn(|| (self.run)(&mut bench)).join());
        show_progress("");
        let error = outcome.unwrap_or_else(|_| Err("the suite has panicked".into())).err();
        Section { error: error.map(|error| holdline_node::describe(&*error)), ..bench.section }
    }
}

fn show_progress(line: &str) {
    if stderr().is_terminal() {
        // Progress that cannot be shown is no reason to stop.
        let _ = write!(stderr(), "\r\x1b[K{line}");
    }
}

impl Bench {
    /// The usual size of something, or its size in a quick run.
    pub fn size<T>(&self, usual: T, quick: T) -> T {
        if self.options.quick { quick } else { usual }
    }

    /// How often to repeat a measurement.
    pub fn rounds(&self, usual: u32) -> u32 {
        self.options.rounds.unwrap_or(self.size(usual, 1))
    }

    /// An empty lab, whose daemons are this program.
    pub fn lab(&self) -> Result<Lab, Error> {
        let this = std::env::current_exe()
            .map_err(|error| Error::Invalid(format!("cannot find this program: {error}")))?;
        let lab = Lab::new()?;
        lab.use_binary(this).map(|()| lab)
    }

    /// As [`Bench::lab`], for a store whose syncs must reach a disk.
    pub fn lab_on_disk(&self) -> Result<Lab, Error> {
        let lab = self.lab()?;
        if crate::tools::is_in_memory(lab.dir()) && !self.options.quick {
            return Err(Error::Invalid(
                "the lab is in memory; set HOLDLINE_LAB_DIR to a directory on a disk".into(),
            ));
        }
        Ok(lab)
    }

    /// Says what is being done, and fails if the user has interrupted.
    pub fn step(&self, what: &str) -> Result<(), Error> {
        show_progress(&format!("{}: {what}", self.section.suite));
        pause(Duration::ZERO)
    }

    /// Measures each contestant once a round. Every round starts with the next, so that none always comes first.
    pub fn gather<T, M, E: From<Error>, const N: usize>(
        &self,
        what: &str,
        usual_rounds: u32,
        mut contestants: [T; N],
        mut measure: impl FnMut(&mut T) -> Result<M, E>,
    ) -> Result<[Vec<M>; N], E> {
        let (mut results, rounds) = ([const { Vec::new() }; N], self.rounds(usual_rounds) as usize);
        for (round, turn) in (0..rounds).flat_map(|round| (0..N).map(move |turn| (round, turn))) {
            self.step(&format!("{what}, round {} of {rounds}", round + 1))?;
            let index = (round + turn) % N;
            results[index].push(measure(&mut contestants[index])?);
        }
        Ok(results)
    }

    /// As [`Bench::gather`], for a measurement that gives one number.
    pub fn take_turns<T, E: From<Error>, const N: usize>(
        &self,
        what: &str,
        usual_rounds: u32,
        contestants: [T; N],
        measure: impl FnMut(&mut T) -> Result<f64, E>,
    ) -> Result<[Sample; N], E> {
        Ok(self.gather(what, usual_rounds, contestants, measure)?.map(Sample))
    }

    /// Adds a row to the report.
    pub fn add(&mut self, row: Row) {
        self.section.rows.push(row);
    }

    /// Adds a [`Row::scaled`] for each measure and its unit, from the rounds at each of two sizes.
    pub fn add_scaled<const N: usize>(
        &mut self,
        measures: [(&str, &'static str); N],
        sizes: [u32; 2],
        rounds: &[Vec<[f64; N]>; 2],
    ) {
        for (index, (measure, unit)) in measures.into_iter().enumerate() {
            self.add(Row::scaled(
                measure,
                unit,
                sizes,
                rounds.each_ref().map(|rounds| Sample::of(rounds, |round| round[index])),
            ));
        }
    }

    /// Adds the plot of throughput over time.
    pub fn add_timeline(&mut self, timeline: Timeline) {
        self.section.timeline = Some(timeline);
    }

    /// Records a condition that the figures depend on.
    pub fn note(&mut self, name: &'static str, value: impl Into<String>) {
        self.section.conditions.insert(name, value.into());
    }

    /// Records a gateway's hook, and the offloads at both ends of its link to a network.
    pub fn note_gateway(&mut self, lab: &Lab, host: &str, network: &str) -> Result<(), Error> {
        self.note("Hook", lab.status(host)?["gateway"]["hook"].as_str().unwrap_or("none").to_uppercase());
        self.note_link("Offloads", lab, host, network)
    }

    /// Records the offloads at both ends of a host's link to a network.
    pub fn note_link(
        &mut self,
        name: &'static str,
        lab: &Lab,
        host: &str,
        network: &str,
    ) -> Result<(), Error> {
        let (own, far) = (offloads(lab, host, network)?, offloads(lab, SWITCH, &lab.port(host, network)?)?);
        self.note(name, if own == far { own } else { format!("{own}; on the veth's peer, {far}") });
        Ok(())
    }

    /// Records the offloads of one interface.
    pub fn note_offloads(&mut self, lab: &Lab, host: &str, interface: &str) -> Result<(), Error> {
        self.note("Offloads", offloads(lab, host, interface)?);
        Ok(())
    }
}

fn offloads(lab: &Lab, host: &str, interface: &str) -> Result<String, Error> {
    let features = lab.run(host, ["ethtool", "--show-offload", interface])?;
    let state = |feature| if features.contains(&format!("\n{feature}: on")) { "on" } else { "off" };
    Ok(OFFLOADS.map(|(feature, name)| format!("{name} {}", state(feature))).join(", "))
}
