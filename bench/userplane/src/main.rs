//! Packets a second on one core through the user plane, beside plain forwarding. It needs root.
//!
//! One thread sends prepared frames into a veth. The kernel takes each through the gateway and out of a second veth
//! on the same core, before the call returns. So every time includes the sender's own, which is measured as well.

mod rig;
mod sender;

use std::net::Ipv4Addr;

use anyhow::Result;
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

use rig::{Direction, Path, Rig};

const ROUNDS: usize = 15;
const PACKETS: usize = 100_000;

const PATHS: [(Path, &str); 5] = [
    (Path::Nowhere, "the sender alone"),
    (Path::Plain, "plain forwarding"),
    (Path::Tcx, "direct, TCX"),
    (Path::Xdp, "direct, XDP"),
    (Path::Host, "through the host"),
];

fn phone(index: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(10, 44, 0, 2).to_bits() + index)
}

fn report(bearers: u32) -> Result<()> {
    let rigs = PATHS.iter().map(|&(path, _)| Rig::new(path, bearers)).collect::<Result<Vec<_>>>()?;
    let order: Vec<_> = (0..PACKETS).map(|_| rand::random_range(0..bearers)).collect();
    for direction in [Direction::Uplink, Direction::Downlink] {
        let mut loads = rigs.iter().map(|rig| rig.load(direction, &order)).collect::<Result<Vec<_>>>()?;
        let mut times = PATHS.map(|_| Vec::new());
        for _ in 0..ROUNDS {
            for ((rig, load), times) in rigs.iter().zip(&mut loads).zip(&mut times) {
                times.push(rig.time(direction, load)?.as_secs_f64() * 1e9 / PACKETS as f64);
            }
        }
        times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
        let [sender, plain] = [0, 1].map(|path| times[path][ROUNDS / 2]);
        let title = format!("{direction:?}, {bearers} bearers");
        println!(
            "{title:<28}{:>8}{:>8}{:>12}{:>10}{:>18}",
            "Mpps", "ns", "quartiles", "of plain", "less the sender"
        );
        for (&(path, name), times) in PATHS.iter().zip(&times) {
            let (ns, spread) =
                (times[ROUNDS / 2], format!("{:.0}-{:.0}", times[ROUNDS / 4], times[3 * ROUNDS / 4]));
            print!("  {name:<26}{:>8.2}{ns:>8.0}{spread:>12}", 1e3 / ns);
            if path != Path::Nowhere {
                print!("{:>9.0}%{:>17.0}%", 100.0 * plain / ns, 100.0 * (plain - sender) / (ns - sender));
            }
            println!();
        }
    }
    Ok(())
}

fn main() -> Result<()> {
    let mut one_core = CpuSet::new();
    one_core.set(sched_getcpu()?)?;
    sched_setaffinity(Pid::from_raw(0), &one_core)?;
    [10, 100_000].into_iter().try_for_each(report)
}
