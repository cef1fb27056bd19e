//! A deterministic simulator for the transport router.
//!
//! The real `router` code runs on two gateways and up to five replicas, between smoltcp endpoints. One seed fixes
//! the workload, the losses, duplicates, reordering and resegmentation, and every crash and gateway swap. An
//! observer that parses packets with etherparse checks the invariants on each of them.

mod app;
mod endpoint;
mod machine;
mod network;
mod observer;
mod packet;
mod plan;
mod resender;
mod streams;
mod world;

use std::ops::Range;

pub use machine::{Bytes, gateway_with};
pub use plan::Replicas;
pub use world::Tally;

/// A seed that broke an invariant or did not finish.
#[derive(Debug)]
pub struct Failure {
    /// The seed.
    pub seed: u64,
    /// What went wrong.
    pub what: String,
}

impl std::fmt::Display for Failure {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { seed, what } = self;
        write!(formatter, "seed {seed}: {what}\n  replay: cargo run -p holdline-router-sim -- {seed}")
    }
}

/// Runs one seed. With `trace`, it prints the plan and every packet.
pub fn run(seed: u64, trace: bool) -> Result<Tally, Failure> {
    run_with(seed, Replicas::of(seed), trace)
}

/// The same, with replicas of a given kind.
pub fn run_with(seed: u64, kind: Replicas, trace: bool) -> Result<Tally, Failure> {
    let run = world::World::new(seed, kind, trace).run();
    run.map_err(|what| Failure { seed, what: format!("with {kind:?} replicas, {what}") })
}

/// Runs every seed in a range, and stops at the first that fails.
pub fn run_all(seeds: Range<u64>) -> Result<Tally, Failure> {
    seeds.into_iter().try_fold(Tally::default(), |sum, seed| Ok(sum + run(seed, false)?))
}
