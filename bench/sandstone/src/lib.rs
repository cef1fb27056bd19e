//! The store's benchmarks. [`World`] runs its real peers in virtual time, where a seed replays any run.

mod history;
mod paper;
mod processes;
mod world;

pub use history::{Finished, History, Kind, Violation};
use holdline_bench_report::Suite;
pub use processes::scale;
pub use world::{Network, Spec, World};

/// Real processes.
pub const STORE: Suite = Suite {
    name: "store",
    about: "Five peers that keep three durable copies, beside one durable Redis",
    needs: &["redis-server", "redis-benchmark"],
    run: |bench| processes::beside_redis(bench).and_then(|()| processes::rebuild(bench)),
};

/// The paper's experiments.
pub const SIMULATION: Suite = Suite {
    name: "store-simulation",
    about: "The paper's failures, spread and recovery, simulated with the real peer code",
    needs: &[],
    run: paper::run,
};
