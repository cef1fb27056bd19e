//! The benchmark of fast re-route, and what it shares with the tests.

mod gap;
pub mod member;
pub mod rig;
pub mod site;

use std::net::SocketAddr;

use holdline_bench_report::Suite;

/// The suite.
pub const REROUTE: Suite = Suite {
    name: "reroute",
    about: "How long a key goes unanswered when its primary is killed",
    needs: &[],
    run: |bench| Ok(gap::run(bench)?),
};

/// The address of the pool under test.
pub fn listen(ipv6: bool) -> SocketAddr {
    if ipv6 { ([0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x10], 7000).into() } else { ([192, 0, 2, 10], 7000).into() }
}
