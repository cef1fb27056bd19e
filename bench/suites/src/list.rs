//! Every suite.

use holdline_bench_report::{Bench, Suite};
use holdline_lab::Outcome;
use {
    holdline_bench_echo as echo, holdline_bench_packets as packets, holdline_bench_reroute as reroute,
    holdline_bench_rft as rft, holdline_bench_sandstone as sandstone, holdline_bench_sctp as sctp,
    holdline_bench_shim as shim, holdline_bench_tcp as tcp, holdline_bench_userplane as user_plane,
};

/// In the order of running.
pub const SUITES: [Suite; 21] = [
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
    scale("scale-tcp", "Ten times the connections", |bench| {
        Ok(tcp::scale(bench).and_then(|()| packets::scale(bench))?)
    }),
    scale("scale-lte", "Ten times the phones and bearers", |bench| {
        echo::scale(bench).and_then(|()| Ok(user_plane::scale(bench)?))
    }),
    scale("scale-rft", "Ten times the xApp contexts", |bench| Ok(rft::scale(bench)?)),
    Suite { needs: &["redis-benchmark"], ..scale("scale-store", "Ten times the keys", sandstone::scale) },
];

const fn scale(name: &'static str, about: &'static str, run: fn(&mut Bench) -> Outcome) -> Suite {
    Suite { name, about, needs: &[], run }
}
