//! Loads the LTE core with emulated phones.

mod bare;
mod rate;
mod soak;

use holdline_bench_report::Suite;
pub use rate::scale;

/// Signalling as fast as the core answers.
pub const ECHO: Suite = Suite {
    name: "echo",
    about: "S1AP messages a second, with phones that go between idle and connected",
    needs: &["etcd"],
    run: rate::run,
};

/// Signalling while components die.
pub const SOAK: Suite = Suite {
    name: "echo-soak",
    about: "Service and release requests while an MME, SGW or PGW is killed on 1% of the messages",
    needs: &["etcd"],
    run: soak::run,
};
