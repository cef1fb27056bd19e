//! Packets a second on one core through the user plane, beside plain forwarding.
//!
//! One thread sends prepared frames into a veth. The kernel takes each through the gateway and out of a second veth
//! on the same core, before the call returns. So every time includes the sender's own, which is measured as well.

pub mod frames;
mod rig;
mod sender;

use anyhow::{Context, Result};
use frames::Direction;
use holdline_bench_report::tools::stay_on_one_core;
use holdline_bench_report::{Bench, Goal, Row, Suite};
use rig::{Path, Rig};

/// The suite.
pub const USER_PLANE: Suite = Suite {
    name: "user-plane",
    about: "GTP-U packets a second on one core, beside plain forwarding",
    needs: &[],
    run: |bench| {
        stay_on_one_core()?;
        Ok([10, bench.size(100_000, 100)].into_iter().try_for_each(|bearers| run(bench, bearers))?)
    },
};

fn run(bench: &mut Bench, bearers: u32) -> Result<()> {
    bench.step("building labs")?;
    let rig = |path| Rig::new(bench.lab()?, path, bearers);
    let rigs = [rig(Path::Nowhere)?, rig(Path::Plain)?, rig(Path::Tcx)?, rig(Path::Xdp)?, rig(Path::Host)?];
    bench.note_offloads(&rigs[2].lab, "gateway", "access")?;
    let order: Vec<_> = (0..bench.size(100_000, 100)).map(|_| rand::random_range(0..bearers)).collect();
    for direction in [Direction::Uplink, Direction::Downlink] {
        let mut loads = rigs.iter().map(|rig| rig.load(direction, &order)).collect::<Result<Vec<_>>>()?;
        let what = format!("{direction:?}, {bearers} bearers");
        let [sender, plain, tcx, xdp, host] = bench.take_turns(&what, 9, [0, 1, 2, 3, 4], |&mut index| {
            anyhow::Ok(
                1e-3 * order.len() as f64 / rigs[index].time(direction, &mut loads[index])?.as_secs_f64(),
            )
        })?;
        let goal = Some(Goal::TimesAtLeast(0.8));
        for (path, rates, goal) in
            [("direct on TCX", tcx, goal), ("direct on XDP", xdp, goal), ("through the host", host, None)]
        {
            bench.add(
                Row::new(format!("{what}, {path}"), "kpps", rates)
                    .beside("plain forwarding", &plain)
                    .goal(goal),
            );
        }
        if bearers == 10 && direction == Direction::Uplink {
            bench.add(Row::new("The sender alone", "kpps", sender).beside("plain forwarding", plain));
        }
    }
    Ok(())
}

/// Measures the installing of bearers at two sizes.
pub fn scale(bench: &mut Bench) -> Result<()> {
    let sizes = bench.size([100_000, 1_000_000], [10, 100]);
    let times = bench.take_turns("installing bearers", 1, sizes, |&mut bearers| {
        let (.., taken) = Rig::new(bench.lab()?, Path::Tcx, bearers)?.daemon.context("no user plane")?;
        anyhow::Ok(1e6 * taken.as_secs_f64() / f64::from(bearers))
    })?;
    bench.add(Row::scaled("Installing each of {} bearers", "µs", sizes, times));
    Ok(())
}
