//! `sandstone-bench`: the figures in `docs/sandstone.md`.

mod paper;
mod processes;

use clap::Parser;
use holdline_lab::Outcome;

/// The store's simulation and benchmarks
#[derive(Parser)]
enum Command {
    /// Simulate the paper's failures under traffic (its tables 1 and 3)
    Reliability(paper::Reliability),
    /// Simulate the spread of data and requests (its figure 7)
    Balance(paper::Shape),
    /// Simulate a peer that returns, joins or is removed (its table 2)
    Recovery(paper::Shape),
    /// Time the rebuilding of an erased peer, with real processes; needs root
    Rebuild(processes::Rebuild),
    /// Compare five peers with one durable Redis; needs root
    BesideRedis(processes::BesideRedis),
}

fn main() -> Outcome {
    match Command::parse() {
        Command::Reliability(options) => options.run(),
        Command::Balance(shape) => paper::balance(&shape),
        Command::Recovery(shape) => paper::recovery(&shape),
        Command::Rebuild(options) => options.run(),
        Command::BesideRedis(options) => options.run(),
    }
}
