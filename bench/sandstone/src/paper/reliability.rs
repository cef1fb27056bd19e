//! Success, latency and super-peer bandwidth under the paper's failure models.
//!
//! A whole hour's failures happen within one short window. The rates for the hour divide what went
//! wrong in the window by an hour's operations; the row with no failures shows the rest of the hour.

use std::time::Duration;

use clap::Args;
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

#[derive(Args)]
pub struct Reliability {
    /// Each of: none, afPERCENT, sbf1 (one site), sbf1-PEERS, sbf2
    #[arg(default_values = ["none", "af1", "af3", "sbf1", "sbf2"], value_parser = Failure::parse)]
    failures: Vec<Failure>,
    /// The load
    #[arg(long, value_enum, default_value_t = Model::Normal)]
    model: Model,
    #[command(flatten)]
    shape: Shape,
}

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
    fn parse(word: &str) -> Result<Self, String> {
        let number = |prefix| word.strip_prefix(prefix)?.parse::<usize>().ok();
        match (word, number("af"), number("sbf1-")) {
            ("none", ..) => Ok(Self::None),
            ("sbf1", ..) => Ok(Self::Sbf1(PEERS_PER_SITE)),
            ("sbf2", ..) => Ok(Self::Sbf2),
            (_, Some(percent @ 1..=50), _) => Ok(Self::Af(percent)),
            (.., Some(peers @ 1..)) => Ok(Self::Sbf1(peers)),
            _ => Err("expected none, af1 to af50, sbf1, sbf1-PEERS or sbf2".into()),
        }
    }
}

impl Reliability {
    pub fn run(&self) -> Outcome {
        println!("{} peers, {:?} load; simulated", self.shape.peers, self.model);
        println!(
            "{:<10} {:>10} {:>7} {:>7} {:>6} {:>10} {:>12} {:>12} {:>12} {:>10} {:>10}",
            "failure",
            "operations",
            "failed",
            "late",
            "wrong",
            "slowest ms",
            "ok in window",
            "ok in hour",
            "300ms, hour",
            "KB/s, 5 s",
            "KB/s, hour",
        );
        self.failures.iter().try_for_each(|&failure| self.row(failure))
    }

    fn row(&self, failure: Failure) -> Outcome {
        let (mut traffic, peers) = (Traffic::new(&self.shape, self.model), self.shape.peers());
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
        let Tally { operations, failed, late, wrong, slowest } = traffic.tally;
        let percent = |bad: u64, all: f64| 100.0 * (1.0 - bad as f64 / all);
        // Where operations are late with nothing failing, they are late all hour.
        let steady = matches!(failure, Failure::None) || self.model == Model::Churn;
        let hour = if steady { operations as f64 } else { self.model.per_second() * peers as f64 * HOUR_S };
        println!(
            "{:<10} {operations:>10} {failed:>7} {late:>7} {wrong:>6} {:>10} {:>11.6}% {:>11.6}% {:>11.6}% {:>10.1} {:>10.1}",
            format!("{failure:?}"),
            slowest.as_millis(),
            percent(failed, operations as f64),
            percent(failed, hour),
            percent(late, hour),
            burst / 1000.0,
            hourly_rate / 1000.0,
        );
        Ok(())
    }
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
