//! The benchmark of an SCTP pair, and what it shares with the pair's tests.

mod cost;
pub mod guest;
pub mod site;
pub mod takeover;

use holdline_bench_report::Suite;

/// The suite.
pub const SCTP: Suite = Suite {
    name: "sctp",
    about: "What a pair of SCTP terminators costs, and the gap that a Linux peer sees at a takeover",
    needs: &["linux.uml", "python3", "modprobe"],
    run: |bench| Ok(cost::run(bench).and_then(|()| takeover::run(bench))?),
};
