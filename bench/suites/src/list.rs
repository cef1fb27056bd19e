//! Every suite.

use holdline_bench_report::{Bench, Suite};
use holdline_lab::Outcome;
use {
    holdline_bench_echo as echo, holdline_bench_packets as packets, holdline_bench_reroute as reroute,
    holdline_bench_rft as rft, holdline_bench_sandstone as sandstone, holdline_bench_sctp as sctp,
    holdline_bench_shim as shim, holdline_bench_tcp as tcp, holdline_bench_userplane as user_plane,
};

/// In the order of running.
pub const SUITES: [Suite; 18] = [
    tcp::THROUGHPUT,
    tcp::LINK,
    tcp::LATENCY,
    tcp::CONNECTIONS,
    tcp::CRASHES,
    tcp::TAKEOVER,
    tcp::SATURATED,
    packets::PACKETS,
    shim::SHIM,
    reroute::REROUTE,
    sctp::SCTP,
    echo::ECHO,
    echo::SOAK,
    user_plane::USER_PLANE,
    rft::RFT,
    sandstone::STORE,
    sandstone::SIMULATION,
    Suite {
        name: "scale",
        about: "Time and memory for each unit of work, at ten times the usual size",
        needs: &[],
        run: scale,
    },
];

fn scale(bench: &mut Bench) -> Outcome {
    tcp::scale(bench)?;
    packets::scale(bench)?;
    user_plane::scale(bench)?;
    echo::scale(bench)?;
    rft::scale(bench)?;
    sandstone::scale(bench)
}
