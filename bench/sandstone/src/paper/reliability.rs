//! Success, latency and super-peer bandwidth under the paper's failure models.
//!
//! A whole hour's failures happen within one short window. The rates for the hour divide what went
//! wrong in the window by an hour's operations; the row with no failures shows the rest of the hour.

use std::time::Duration;

use holdline_bench_report::{Bench, Goal, Row};
use holdline_lab::Outcome;
use rand::seq::index::sample;

use super::traffic::{Model, Tally, Traffic};
use super::{PEERS_PER_SITE, REGIONS, Shape};

const HOUR_S: f64 = 3600.0;
const WARM_UP: Duration = Duration::from_secs(1);
const FAILING: Duration = Duration::from_secs(2);
const DOWN: Duration = Duration::from_secs(3);
const RETURNING: Duration = Duration::from_secs(2);
const AFTERWARDS: Duration = Duration::from_secs(3);
/// The paper brings back this share of the peers that AF takes down.
const RETURNING_PERCENT: usize = 80;

/// Each with the paper's success rate in percent, and its super peer's KB/s, where it gives them.
const CASES: [(Model, Failure, Option<f64>, &str); 15] = [
    (Model::Normal, Failure::None, None, ""),
    (Model::Churn, Failure::None, None, ""),
    (Model::Normal, Failure::Af(1), None, "1.9 KB/s"),
    (Model::Normal, Failure::Af(3), None, ""),
    (Model::Normal, Failure::Af(5), None, "34.8 KB/s"),
    (Model::Normal, Failure::Af(10), None, "75.6 KB/s"),
    (Model::Normal, Failure::Sbf1(PEERS_PER_SITE), Some(99.9992), "93 KB/s"),
    (Model::Normal, Failure::Sbf1(200), None, "450 KB/s"),
    (Model::Normal, Failure::Sbf1(500), None, "820 KB/s"),
    (Model::Normal, Failure::Sbf2, Some(99.951), "15.3 KB/s"),
    (Model::Medium, Failure::Af(1), Some(99.99995), ""),
    (Model::Medium, Failure::Af(3), Some(99.9997), ""),
    (Model::Medium, Failure::Sbf1(PEERS_PER_SITE), Some(99.9959), ""),
    (Model::Medium, Failure::Sbf2, Some(99.68), ""),
    (Model::Heavy, Failure::Af(1), Some(99.99992), ""),
];

#[derive(Clone, Copy, Debug)]
enum Failure {
    None,
    /// This percentage of the peers, one by one.
    Af(usize),
    /// So many peers of one region at once, site by site.
    Sbf1(usize),
    /// A region is cut off.
    Sbf2,
}

impl Failure {
    fn name(self) -> String {
        match self {
            Self::None => "no failure".to_owned(),
            Self::Af(percent) => format!("AF {percent}%"),
            Self::Sbf1(peers) => format!("SBF1 of {peers}"),
            Self::Sbf2 => "SBF2".to_owned(),
        }
    }

    /// The paper takes more peers down only to measure its super peers.
    fn is_for_bandwidth_alone(self) -> bool {
        matches!(self, Self::Af(4..) | Self::Sbf1(51..))
    }
}

pub fn run(bench: &mut Bench, shape: &Shape) -> Outcome {
    for &(model, failure, success, bandwidth) in bench.size(&CASES[..], &CASES[2..3]) {
        let name = format!("{model:?} load, {}", failure.name());
        bench.step(&name)?;
        let hour = simulate(shape, model, failure)?;
        if !failure.is_for_bandwidth_alone() {
            let row = Row::new(format!("{name}: success"), "%", hour.succeeded)
                .decimals(5)
                .goal(success.map(Goal::AtLeast));
            bench.add(row.paper(&success.map(|percent| format!("{percent}%")).unwrap_or_default()));
            let goal = (model != Model::Churn).then_some(Goal::AtLeast(99.999));
            bench.add(Row::new(format!("{name}: within 300 ms"), "%", hour.in_time).decimals(4).goal(goal));
        }
        if hour.stale_per_million > 0.0 {
            bench.add(Row::new(
                format!("{name}: stale reads during the failure"),
                "a million",
                hour.stale_per_million,
            ));
        }
        if !bandwidth.is_empty() {
            bench.add(
                Row::new(format!("{name}: super peer, over the hour"), "KB/s", hour.upkeep / 1e3)
                    .paper(bandwidth),
            );
            bench.add(Row::new(format!("{name}: super peer, in the worst 5 s"), "KB/s", hour.burst / 1e3));
        }
    }
    Ok(())
}

/// Shares of an hour's operations in percent, and the busiest super peer's bytes a second.
struct Hour {
    succeeded: f64,
    in_time: f64,
    stale_per_million: f64,
    upkeep: f64,
    burst: f64,
}

fn simulate(shape: &Shape, model: Model, failure: Failure) -> holdline_bench_report::Result<Hour> {
    let (mut traffic, peers) = (Traffic::new(shape, model), shape.peers());
    // The busiest of the super peers that the failure spares.
    let spared = usize::from(matches!(failure, Failure::Sbf2))..REGIONS;
    let upkeep = |traffic: &Traffic| {
        spared.clone().map(|machine| traffic.world.upkeep_bytes(machine)).max().unwrap_or(0) as f64
    };
    traffic.run_for(WARM_UP);
    let quiet_bytes = upkeep(&traffic);

    let victims: Vec<usize> = match failure {
        Failure::None => Vec::new(),
        Failure::Af(percent) => {
            let drawn = sample(&mut traffic.world.random, peers - REGIONS, peers * percent / 100);
            drawn.into_iter().map(|machine| machine + REGIONS).collect()
        }
        Failure::Sbf1(count) => (0..peers).step_by(REGIONS).skip(PEERS_PER_SITE).take(count).collect(),
        Failure::Sbf2 => (0..peers).step_by(REGIONS).collect(),
    };
    let (returning, in_turn) = match failure {
        Failure::Af(_) => (&victims[..victims.len() * RETURNING_PERCENT / 100], true),
        _ => (&victims[..], false),
    };
    let cut = |side| {
        move |traffic: &mut Traffic, machine| {
            traffic.world.set_side(machine, side);
            traffic.active[machine] = false;
        }
    };
    match failure {
        Failure::Sbf2 => apply(&mut traffic, &victims, FAILING, in_turn, cut(1)),
        _ => apply(&mut traffic, &victims, FAILING, in_turn, Traffic::crash),
    }
    traffic.run_for(DOWN);
    let burst = (upkeep(&traffic) - quiet_bytes) / (FAILING + DOWN).as_secs_f64();
    match failure {
        Failure::Sbf2 => apply(&mut traffic, returning, RETURNING, in_turn, cut(0)),
        _ => apply(&mut traffic, returning, RETURNING, in_turn, Traffic::restart),
    }
    traffic.run_for(AFTERWARDS);
    traffic.drain();
    traffic.world.settle(Duration::from_secs(60)).ok_or("the ring did not settle after the failure")?;

    let quiet_rate = quiet_bytes / WARM_UP.as_secs_f64();
    let hourly_rate =
        quiet_rate + (upkeep(&traffic) - quiet_rate * traffic.world.now().as_secs_f64()) / HOUR_S;
    let Tally { operations, failed, late, wrong } = traffic.tally;
    let percent = |bad: u64, all: f64| 100.0 * (1.0 - bad as f64 / all);
    // Where operations are late with nothing failing, they are late all hour.
    let steady = matches!(failure, Failure::None) || model == Model::Churn;
    let hour = if steady { operations as f64 } else { model.per_second() * peers as f64 * HOUR_S };
    let stale_per_million = 1e6 * wrong as f64 / operations as f64;
    Ok(Hour {
        succeeded: percent(failed, hour),
        in_time: percent(late, hour),
        stale_per_million,
        upkeep: hourly_rate,
        burst,
    })
}

/// Does something to each machine, all at the start of a period or spread over it.
fn apply(
    traffic: &mut Traffic,
    machines: &[usize],
    period: Duration,
    in_turn: bool,
    act: impl Fn(&mut Traffic, usize),
) {
    let end = traffic.world.now() + period;
    for &machine in machines {
        act(traffic, machine);
        if in_turn {
            traffic.run_for(period / machines.len() as u32);
        }
    }
    traffic.run_for(end - traffic.world.now());
}
