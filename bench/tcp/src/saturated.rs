//! Healthy replicas on a machine with four busy threads for each core.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use holdline_bench_report::{Bench, Goal, Row};
use holdline_lab::pause;
use holdline_lab::tcp::{GATEWAYS, VIP};

use crate::client::{self, Watch};
use crate::contest::replicated;
use crate::peer::{ECHO, Peer, SOURCE};

pub fn run(bench: &mut Bench) -> Result<()> {
    let (lab, seconds) = (replicated(bench, 3, &[ECHO, SOURCE], Peer::start)?, bench.size(60, 1));
    let (mut watches, mut connections) = ([Watch::download(&lab, VIP)?, Watch::dialogue(&lab, VIP)?], 2);
    bench.step(&format!("keeping every core busy for {seconds} s"))?;
    let end = Instant::now() + Duration::from_secs(seconds);
    let goes_on = || Instant::now() < end && pause(Duration::ZERO).is_ok();
    thread::scope(|scope| {
        for _ in 0..4 * thread::available_parallelism()?.get() {
            scope.spawn(|| while goes_on() {});
        }
        while goes_on() {
            let now = Instant::now();
            client::exchange(&mut client::connect(&lab, VIP, ECHO)?, b"one request")?;
            connections += 1;
            watches.iter_mut().try_for_each(|watch| watch.stall_ms(now, now).map(drop))?;
        }
        anyhow::Ok(())
    })?;
    let events = lab.status(GATEWAYS[0])?["gateway"]["counters"]["events"].take();
    let count = |prefix: &str| {
        let named = events.as_object().into_iter().flatten().filter(|(name, _)| name.starts_with(prefix));
        named.filter_map(|(_, count)| count.as_u64()).sum::<u64>() as f64
    };
    let measure = format!("Evictions in {seconds} s, from {connections} connections");
    bench.add(Row::new(measure, "", count("evicted")).decimals(0).goal(Goal::AtMost(0.0)));
    bench.add(Row::new("Changes of lead", "", count("promoted")).decimals(0));
    Ok(())
}
