//! Replicated TCP, beside plain routing and HAProxy.

mod client;
mod contest;
mod failover;
mod peer;
mod saturated;
mod scale;
mod speed;

use holdline_bench_report::Suite;
pub use peer::Peer;
pub use scale::scale;

/// Bulk transfers over links with no limit.
pub const THROUGHPUT: Suite = Suite {
    name: "tcp-throughput",
    about: "One iperf3 stream each way, beside plain routing and HAProxy",
    needs: &["iperf3", "haproxy"],
    run: |bench| Ok(speed::throughput(bench)?),
};

/// Downloads that share the back link.
pub const LINK: Suite = Suite {
    name: "tcp-link",
    about: "An iperf3 download over a back link of 1 Gbit/s, beside one plain server",
    needs: &["iperf3", "haproxy"],
    run: |bench| Ok(speed::link(bench)?),
};

/// Round trips.
pub const LATENCY: Suite = Suite {
    name: "tcp-latency",
    about: "Round trips on one connection, beside plain routing and HAProxy",
    needs: &["sockperf", "haproxy"],
    run: |bench| Ok(speed::latency(bench)?),
};

/// Short connections.
pub const CONNECTIONS: Suite = Suite {
    name: "tcp-connections",
    about: "New connections from wrk to nginx, beside HAProxy",
    needs: &["wrk", "nginx", "haproxy"],
    run: |bench| Ok(speed::connections(bench)?),
};

/// Stalls when a replica is lost.
pub const CRASHES: Suite = Suite {
    name: "tcp-crashes",
    about: "The longest stall at the client when a replica is lost",
    needs: &["haproxy"],
    run: |bench| Ok(failover::crashes(bench)?),
};

/// Stalls when the gateway is lost.
pub const TAKEOVER: Suite = Suite {
    name: "tcp-takeover",
    about: "The stall after a lost gateway's addresses have moved, beside plain routers",
    needs: &["haproxy"],
    run: |bench| Ok(failover::takeover(bench)?),
};

/// False alarms.
pub const SATURATED: Suite = Suite {
    name: "tcp-saturated",
    about: "Evictions of healthy replicas while every core is busy",
    needs: &[],
    run: |bench| Ok(saturated::run(bench)?),
};
