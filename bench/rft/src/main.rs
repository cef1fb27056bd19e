//! The RFT paper's experiment: a Cell Selector with 1 to 5 members, each driven over RMR, with its state in RFT
//! or in Redis. It needs root and `redis-server`, and runs on the loopback of a network namespace of its own.

mod group;
mod load;
mod redis;

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;
use group::Group;
use holdline_lab::Lab;
use holdline_node::table;
use load::{Generator, Measured, Pace};

const HOST: &str = "bench";

/// Measures the Cell Selector on RFT, unreplicated, and on Redis
#[derive(Parser)]
struct Arguments {
    /// The sizes of group to measure
    #[arg(long, value_delimiter = ',', default_value = "1,2,3,4,5", value_parser = clap::value_parser!(u16).range(1..=16))]
    members: Vec<u16>,
    /// How often each figure is measured. The median is printed.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The length of one measurement
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u64).range(10..=60_000))]
    ms: u64,
    /// How many messages each member may have unanswered while throughput is measured
    #[arg(long, default_value_t = 128, value_parser = clap::value_parser!(u32).range(1..=4096))]
    window: u32,
}

fn median(rounds: &[Measured], figure: fn(&Measured) -> f64) -> f64 {
    let mut figures: Vec<_> = rounds.iter().map(figure).collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// Runs the generators in turn, so that a change in the machine's speed touches all alike.
fn take_turns<const N: usize>(
    arguments: &Arguments,
    mut runs: [(&mut Generator, Pace); N],
) -> Result<[Vec<Measured>; N]> {
    let mut results = [const { Vec::new() }; N];
    for _ in 0..arguments.rounds {
        for ((generator, pace), rounds) in runs.iter_mut().zip(&mut results) {
            rounds.push(generator.run(*pace, Duration::from_millis(arguments.ms))?);
        }
    }
    Ok(results)
}

/// Gives a row of throughputs, and one of latencies.
fn measure(arguments: &Arguments, lab: &Lab, members: u16) -> Result<[Vec<String>; 2]> {
    let (replicated, unreplicated) = (Group::start(members, 1, 5000)?, Group::start(members, 0, 5100)?);
    let (mut rft, mut bare) =
        (Generator::connect(replicated.targets()?)?, Generator::connect(unreplicated.targets()?)?);
    redis::start_servers(lab, members)?;
    let mut waiting = Generator::connect(redis::start_selectors(members, false)?)?;
    let mut pipelined = Generator::connect(redis::start_selectors(members, true)?)?;

    let full = Pace::Window(arguments.window);
    let peaks = take_turns(
        arguments,
        [(&mut rft, full), (&mut bare, full), (&mut waiting, full), (&mut pipelined, full)],
    )?;
    let [ours, bare_rate, theirs, pipelined_rate] =
        peaks.map(|rounds| median(&rounds, |each| each.per_second));
    let paced = take_turns(
        arguments,
        [(&mut rft, Pace::Rate(0.8 * ours)), (&mut waiting, Pace::Rate(0.8 * theirs))],
    )?;

    let (sent, kept) = (rft.updates, replicated.updates_on_every_copy()?);
    ensure!(sent == kept, "{sent} updates were answered, but the contexts have {kept}");
    let rates = [ours, bare_rate, theirs, pipelined_rate].map(|rate| format!("{rate:.0}"));
    let ratios = [
        format!("{:.0}%", 100.0 * ours / bare_rate),
        format!("{:.1}", ours / theirs),
        format!("{:.1}", ours / pipelined_rate),
    ];
    let latencies = paced
        .iter()
        .flat_map(|rounds| [median(rounds, |each| each.p50_ms), median(rounds, |each| each.p99_ms)]);
    let first = || [members.to_string()].into_iter();
    Ok([
        first().chain(rates).chain(ratios).collect(),
        first().chain(latencies.map(|ms| format!("{ms:.2}"))).collect(),
    ])
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let (mut rates, mut latencies) = (Vec::new(), Vec::new());
    for &members in &arguments.members {
        let lab = Lab::new()?;
        lab.add_host(HOST, "bench", &[])?;
        let [rate, latency] = lab.enter(HOST, || measure(&arguments, &lab, members))??;
        rates.push(rate);
        latencies.push(latency);
    }
    let headings = [
        "MEMBERS",
        "RFT",
        "UNREPLICATED",
        "REDIS",
        "PIPELINED",
        "RFT/UNREPLICATED",
        "RFT/REDIS",
        "RFT/PIPELINED",
    ];
    println!("Messages a second\n{}", table::render(&headings, rates));
    let headings = ["MEMBERS", "RFT P50", "RFT P99", "REDIS P50", "REDIS P99"];
    println!("Round trip in ms, each at 80% of its own peak\n{}", table::render(&headings, latencies));
    println!("Every message was answered, and every update is on a primary and, in a group, its backup.");
    Ok(())
}
