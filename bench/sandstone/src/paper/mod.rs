//! The paper's experiments, in simulation.

mod recovery;
mod reliability;
mod traffic;

use std::time::Duration;

use crate::{Network, Spec, World};
use holdline_bench_report::{Bench, Goal, Row};
use holdline_lab::Outcome;
use holdline_sandstone::Layout;
use holdline_sandstone::peer::Settings;

use traffic::{Model, Traffic};

const REGIONS: usize = 3;
const PEERS_PER_SITE: usize = 50;
const STRIPS: u32 = 16_384;
const SEED: u64 = 1;

/// The simulated ring. Machine `n` is in region `n % 3`; machines 0 to 2 are the super peers.
pub struct Shape {
    peers: usize,
}

pub fn run(bench: &mut Bench) -> Outcome {
    let shape = Shape { peers: bench.size(3000, 300) };
    bench.note("Ring", format!("{} peers in 3 regions, 50 ms apart; seed {SEED}", shape.peers));
    reliability::run(bench, &shape)?;
    balance(bench, &shape)?;
    recovery::run(bench, &shape)
}

impl Shape {
    fn peers(&self) -> usize {
        self.peers
    }

    /// A world with one machine more than the ring has, and nothing started.
    fn world(&self) -> World {
        let (near, far) = (Duration::from_micros(500), Duration::from_millis(50));
        World::new(Spec {
            layout: Layout::new((0..REGIONS).map(|region| region.to_string()).collect(), STRIPS, 3),
            settings: Settings::default(),
            places: (0..=self.peers())
                .map(|number| (number % REGIONS, number / REGIONS / PEERS_PER_SITE))
                .collect(),
            network: Network { near, far, jitter: Duration::ZERO, loss: 0.0 },
            skew: Duration::from_millis(50),
            seed: SEED,
        })
    }
}

/// How evenly data and requests are spread.
fn balance(bench: &mut Bench, shape: &Shape) -> Outcome {
    bench.step("balance")?;
    let mut traffic = Traffic::new(shape, Model::Heavy);
    let (layout, ring) = (traffic.world.layout(), traffic.world.ring_of(0..shape.peers()));
    let mut per_slot = vec![0; layout.slots() as usize];
    (0..bench.size(10_000_000, 10_000))
        .for_each(|number| per_slot[layout.slot_of(format!("00101{number:010}").as_bytes()) as usize] += 1);
    let copies = |id| ring.slots_of(id).iter().map(|&slot| per_slot[slot as usize]).sum();
    let copies = ring.members().iter().map(|member| copies(member.id)).collect();
    bench.add(busiest("Copies of 10 million keys", copies).paper("98% near the mean"));

    traffic.run_for(Duration::from_millis(bench.size(10_000, 100)));
    let messages = (0..shape.peers()).map(|machine| traffic.world.data_messages(machine)).collect();
    bench.add(busiest("Messages in 10 s of heavy load", messages));
    Ok(())
}

fn busiest(what: &str, loads: Vec<u64>) -> Row {
    let mean = loads.iter().sum::<u64>() as f64 / loads.len() as f64;
    let most = loads.into_iter().max().unwrap_or(0) as f64;
    Row::new(format!("{what}: the busiest peer, of the mean"), "×", most / mean).goal(Goal::AtMost(1.25))
}
