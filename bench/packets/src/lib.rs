//! Nanoseconds a packet, by the kernel's test-run call.
//!
//! A program rewrites its frame, and a flow moves on, so no frame can be run twice. Each call runs one frame, and
//! the kernel times the program alone. The empty program shows what that timing itself costs.

mod steering;
mod tcp;
mod tunnel;

use anyhow::{Result, ensure};
use holdline_bench_report::tools::stay_on_one_core;
use holdline_bench_report::{Bench, Goal, Row, Sample, Suite};
use holdline_bench_reroute::rig::Rig;
use holdline_datapath::Object;
use rand::seq::SliceRandom;

/// The suite.
pub const PACKETS: Suite = Suite {
    name: "packets",
    about: "What each XDP path costs a packet, by the kernel's test-run call",
    needs: &[],
    run: |bench| Ok(run(bench)?),
};

/// Each path gets at least this many packets in a round.
const LEAST_PACKETS: u32 = 10_000;
/// And at most this many. Their flows still outgrow any cache.
const MOST_PACKETS: u32 = 100_000;

/// The name of each path, and its mean cost in one round.
type Costs = Vec<(&'static str, f64)>;

/// Programs whose tables are filled.
trait Load {
    /// Times each path, on the table's entries in this order.
    fn run(&mut self, order: &[u32]) -> Result<Costs>;
}

type Fill = fn(&Bench, u32) -> Result<Box<dyn Load>>;

const LOADS: [(&str, Fill); 4] = [
    ("flows", |_, count| Ok(Box::new(tcp::Flows::open(count, 1)?))),
    ("flows", |_, count| Ok(Box::new(tcp::Flows::open(count, 3)?))),
    ("routes", |_, count| Ok(Box::new(steering::Routes::write(count)?))),
    ("bearers", |bench, count| Ok(Box::new(tunnel::Bearers::write(bench.lab()?, count)?))),
];

/// The mean cost of `frames`. It is an error unless `counter` shows that each took the path that was meant.
fn time(
    object: &mut Object,
    program: &str,
    counter: impl Fn() -> u64,
    frames: impl Iterator<Item = Result<Vec<u8>>>,
) -> Result<f64> {
    let (before, mut nanoseconds, mut count) = (counter(), 0, 0);
    for frame in frames {
        nanoseconds += object.test_run(program, &frame?, 1)?.2.as_nanos();
        count += 1;
    }
    let counted = counter() - before;
    // One checksum in 65,536 looks unfinished to the user plane, which then leaves the packet to the host.
    ensure!(
        program == "xdp_empty" || counted >= count - count / 5000,
        "only {counted} of {count} packets took their path in {program}"
    );
    Ok(nanoseconds as f64 / count as f64)
}

/// Goes through a small table several times, and through a large one in part.
fn round(bench: &Bench, load: &mut dyn Load, count: u32) -> Result<Costs> {
    let (mut order, passes) = (Vec::from_iter(0..count), bench.size(LEAST_PACKETS.div_ceil(count), 1));
    let mut sums = Costs::new();
    for _ in 0..passes {
        let costs = load.run(order.partial_shuffle(&mut rand::rng(), MOST_PACKETS as usize).0)?;
        let earlier = sums.iter().map(|sum| sum.1).chain(std::iter::repeat(0.0));
        sums = costs
            .into_iter()
            .zip(earlier)
            .map(|((path, cost), sum)| (path, sum + cost / f64::from(passes)))
            .collect();
    }
    Ok(sums)
}

/// Each path's costs at the two sizes, and the empty program's.
type Comparison = (Vec<(&'static str, [Sample; 2])>, Sample);

fn compare(bench: &Bench, (what, fill): (&str, Fill), sizes: [u32; 2], rounds: u32) -> Result<Comparison> {
    bench.step(&format!("filling the tables with {what}"))?;
    let loads = [
        (Box::new(Empty(Rig::new()?)) as _, 100),
        (fill(bench, sizes[0])?, sizes[0]),
        (fill(bench, sizes[1])?, sizes[1]),
    ];
    let [empty, small, large] =
        bench.gather(what, rounds, loads, |(load, count)| round(bench, &mut **load, *count))?;
    let of_path = |index: usize| [&small, &large].map(|rounds| Sample::of(rounds, |costs| costs[index].1));
    Ok((
        small[0].iter().zip(0..).map(|(path, index)| (path.0, of_path(index))).collect(),
        Sample::of(&empty, |costs| costs[0].1),
    ))
}

struct Empty(Rig);

impl Load for Empty {
    fn run(&mut self, order: &[u32]) -> Result<Costs> {
        Ok(vec![("", time(&mut self.0.object, "xdp_empty", || 0, order.iter().map(|_| Ok(vec![0; 166])))?)])
    }
}

fn run(bench: &mut Bench) -> Result<()> {
    stay_on_one_core()?;
    bench.note("Hook", "XDP");
    let (sizes, mut growth) = (bench.size([100, 100_000], [10, 100]), Vec::new());
    for load in LOADS {
        let (paths, empty) = compare(bench, load, sizes, 5)?;
        for (path, costs) in paths {
            let goal = Goal::AboveAtMost(if path == tcp::FAN_OUT { 200.0 } else { 100.0 });
            bench.add(Row::new(path, "ns", &costs[0]).beside("empty", &empty).goal(goal));
            growth.push(Row::scaled(&format!("{path}; {{}} {}", load.0), "ns", sizes, costs));
        }
    }
    growth.into_iter().for_each(|row| bench.add(row));
    Ok(())
}

/// Measures the connection table at its default size, and at ten times that.
pub fn scale(bench: &mut Bench) -> Result<()> {
    let sizes = bench.size([100_000, 1_000_000], [10, 100]);
    for (path, costs) in compare(bench, LOADS[1], sizes, 3)?.0 {
        bench.add(Row::scaled(&format!("{path}; {{}} flows"), "ns", sizes, costs));
    }
    Ok(())
}
