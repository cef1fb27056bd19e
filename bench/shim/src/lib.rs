//! redis-benchmark against three replicas with the shim, three without it, and one plain server, in turns.

use anyhow::{Result, ensure};
use holdline_bench_report::tools::redis_rate;
use holdline_bench_report::{Bench, Goal, Row, Suite};
use holdline_lab::tcp::{BACK, CLIENT, GATEWAYS, Tcp, VIP};
use holdline_lab::wait_for;

/// The suite.
pub const SHIM: Suite = Suite {
    name: "shim",
    about: "redis-benchmark's SET on three replicas under the shim, beside three without it",
    needs: &["redis-server", "redis-benchmark"],
    run: |bench| Ok(run(bench)?),
};

const WITH_SHIM: u16 = 6001;
const WITHOUT: u16 = 6002;

fn redis(port: u16) -> Vec<String> {
    ["redis-server", "--port", &port.to_string(), "--protected-mode", "no", "--save", ""]
        .map(String::from)
        .into()
}

fn run(bench: &mut Bench) -> Result<()> {
    let (lab, tcp) = (bench.lab()?, Tcp { hook: bench.options.hook, ..Tcp::default() });
    tcp.wire(&lab)?;
    tcp.deploy_before_servers(&lab, &[("shim", (VIP, WITH_SHIM).into()), ("bare", (VIP, WITHOUT).into())])?;
    for host in tcp.replica_names() {
        lab.spawn(&host, [lab.holdline_argv(&host, &["exec", "--"])?, redis(WITH_SHIM)].concat())?;
        lab.spawn(&host, redis(WITHOUT))?;
    }
    let shim = |host: &str| lab.status(host).map(|status| status["replica"]["shims"][0].clone());
    wait_for("the group", || {
        tcp.replica_names().iter().all(|host| shim(host).is_ok_and(|shim| shim["state"] == "serving"))
    })?;

    bench.note_gateway(&lab, GATEWAYS[0], BACK)?;

    let servers = [(VIP, WITH_SHIM), (VIP, WITHOUT), (lab.network(BACK)?.v4(10), WITHOUT)];
    for (clients, requests) in [("1 client", 3000), ("16 clients", 15_000), ("50 clients", 15_000)] {
        let load = format!(
            "-t set -n {} -c {}",
            bench.size(requests, 200),
            clients.trim_end_matches(|each: char| !each.is_numeric())
        );
        let [with, without, plain] = bench.take_turns(clients, 5, servers, |(address, port)| {
            anyhow::Ok(redis_rate(&lab, CLIENT, &format!("-h {address} -p {port} {load}"))?)
        })?;
        bench.add(
            Row::new(format!("With the shim, {clients}"), "/s", with)
                .beside("without", &without)
                .goal(Goal::TimesAtLeast(0.7)),
        );
        bench
            .add(Row::new(format!("Without it, {clients}"), "/s", without).beside("one plain server", plain));
    }
    ensure!(shim("r0")?["members"].as_array().map(Vec::len) == Some(3), "a replica has left the group");
    let differed = lab.status(GATEWAYS[0])?["gateway"]["counters"]["events"]["evicted_differed"].take();
    ensure!(differed == 0, "replicas left connections {differed} times because their output differed");
    Ok(())
}
