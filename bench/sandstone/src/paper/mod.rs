//! The paper's experiments, in simulation.

mod recovery;
mod reliability;
mod traffic;

use std::time::Duration;

use clap::Args;
use holdline_lab::Outcome;
use holdline_sandstone::Layout;
use holdline_sandstone::peer::Settings;
use holdline_sandstone_bench::{Network, Spec, World};

pub use recovery::recovery;
pub use reliability::Reliability;
use traffic::{Model, Traffic};

const REGIONS: usize = 3;
const PEERS_PER_SITE: usize = 50;
const STRIPS: u32 = 16_384;
const SUBSCRIBERS: usize = 10_000_000;

/// The simulated ring. Machine `n` is in region `n % 3`; machines 0 to 2 are the super peers.
#[derive(Args)]
pub struct Shape {
    /// How many peers, in three regions and in sites of 50
    #[arg(long, default_value_t = 3000, value_parser = clap::value_parser!(u16).range(300..=6000))]
    peers: u16,
    /// The one-way delay between regions
    #[arg(long, default_value_t = 50)]
    delay_ms: u64,
    /// Each peer's `fail_after_ms`
    #[arg(long, default_value_t = Settings::default().fail_after.as_millis() as u64, value_parser = clap::value_parser!(u64).range(600..=1500))]
    fail_after_ms: u64,
    /// Decides everything random
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Shape {
    fn peers(&self) -> usize {
        self.peers.into()
    }

    /// A world with one machine more than the ring has, and nothing started.
    fn world(&self) -> World {
        let (near, far) = (Duration::from_micros(500), Duration::from_millis(self.delay_ms));
        World::new(Spec {
            layout: Layout::new((0..REGIONS).map(|region| region.to_string()).collect(), STRIPS, 3),
            settings: Settings {
                fail_after: Duration::from_millis(self.fail_after_ms),
                ..Settings::default()
            },
            places: (0..=self.peers())
                .map(|number| (number % REGIONS, number / REGIONS / PEERS_PER_SITE))
                .collect(),
            network: Network { near, far, jitter: Duration::ZERO, loss: 0.0 },
            skew: Duration::from_millis(50),
            seed: self.seed,
        })
    }
}

/// How evenly data and requests are spread.
pub fn balance(shape: &Shape) -> Outcome {
    let mut traffic = Traffic::new(shape, Model::Heavy);
    let (layout, ring) = (traffic.world.layout(), traffic.world.ring_of(0..shape.peers()));
    let mut per_slot = vec![0; layout.slots() as usize];
    (0..SUBSCRIBERS)
        .for_each(|number| per_slot[layout.slot_of(format!("00101{number:010}").as_bytes()) as usize] += 1);
    let copies = |id| ring.slots_of(id).iter().map(|&slot| per_slot[slot as usize]).sum();
    print_spread(
        "copies of 10 million keys",
        ring.members().iter().map(|member| copies(member.id)).collect(),
    );

    traffic.run_for(Duration::from_secs(10));
    print_spread(
        "data messages in 10 s",
        (0..shape.peers()).map(|machine| traffic.world.data_messages(machine)).collect(),
    );
    Ok(())
}

fn print_spread(what: &str, mut loads: Vec<u64>) {
    loads.sort_unstable();
    let mean = loads.iter().sum::<u64>() as f64 / loads.len() as f64;
    let [least, low, high, most] =
        [0, 1, 99, 100].map(|percent| loads[(loads.len() - 1) * percent / 100] as f64 / mean);
    println!(
        "{what}: mean {mean:.0} a peer; least {least:.2}x, 98% within {low:.2}x to {high:.2}x, most {most:.2}x"
    );
}
