//! Many open connections.

use std::io;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use holdline_bench_report::tools::{peak_memory_mib, seconds};
use holdline_bench_report::{Bench, Row, Sample};
use holdline_lab::pause;
use holdline_lab::tcp::{CLIENT, GATEWAYS, VIP};

use crate::client::Watch;
use crate::contest::{ensure_none_differed, replicated};
use crate::failover::AFTERMATH;
use crate::peer::{ECHO, HOLD, Peer, SOURCE, raise_file_limit};

/// Lets the replicas finish reporting every connection, which they do when one returns.
const CALM: Duration = Duration::from_secs(1);

const MEASURES: [(&str, &str); 3] = [
    ("Opening each of {} connections", "µs"),
    ("Listing each of {} connections", "µs"),
    ("A download's stall at a crash, beside {} connections", "ms"),
];

fn measure(bench: &mut Bench, count: u32) -> Result<([Sample; 3], f64)> {
    let (lab, each) = (replicated(bench, 3, &[ECHO, HOLD, SOURCE], Peer::start)?, f64::from(count));
    // The kernel's search for a port slows down once half of the range is in use.
    lab.sysctl(CLIENT, "net.ipv4.ip_local_port_range", "1024 65535")?;
    bench.step(&format!("{count} connections"))?;
    let started = Instant::now();
    let open = || (0..count).map(|_| TcpStream::connect((VIP, HOLD))).collect::<io::Result<Vec<_>>>();
    let held = lab.enter(CLIENT, open)?.with_context(|| format!("cannot open {count} connections"))?;
    let opening = 1e6 * started.elapsed().as_secs_f64() / each;
    let list = || lab.holdline(GATEWAYS[0], &["flow", "list"]);
    ensure!(list()?.lines().count() > count as usize, "the gateway lacks some of {count} connections");
    let [listing] =
        bench.take_turns("listing", 3, [()], |()| seconds(list).map(|seconds| 1e6 * seconds / each))?;
    let [stall] = bench.take_turns("crashing", 5, [()], |()| {
        pause(CALM)?;
        let (mut watch, start) = (Watch::download(&lab, VIP)?, Instant::now());
        lab.cut("r0")?;
        let stall = watch.stall_ms(start, Instant::now() + AFTERMATH)?;
        lab.heal("r0")?;
        lab.settle()?;
        anyhow::Ok(stall)
    })?;
    ensure!(
        held.iter().all(|stream| matches!(stream.take_error(), Ok(None))),
        "an idle connection was reset"
    );
    ensure_none_differed(&lab)?;
    Ok(([opening.into(), listing, stall], peak_memory_mib(&lab, GATEWAYS[0])?))
}

/// Measures real connections at two sizes.
pub fn scale(bench: &mut Bench) -> Result<()> {
    raise_file_limit()?;
    let sizes = bench.size([1900, 19_000], [10, 100]);
    let ((usual, usual_mib), (large, large_mib)) = (measure(bench, sizes[0])?, measure(bench, sizes[1])?);
    for ((measure, unit), pair) in MEASURES.into_iter().zip(usual.into_iter().zip(large)) {
        bench.add(Row::scaled(measure, unit, sizes, pair.into()));
    }
    let memory = Row::new(
        format!("The gateway daemon's peak memory, with {} connections", sizes[1]),
        "MiB",
        large_mib,
    );
    bench.add(memory.beside(format!("with {}", sizes[0]), usual_mib));
    Ok(())
}
