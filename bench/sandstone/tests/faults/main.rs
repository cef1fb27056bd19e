//! The real peers under faults, in virtual time.

mod membership;
mod quorum;
mod random;

use std::time::Duration;

use holdline_bench_sandstone::{Finished, History, Kind, Network, Spec, World};
use holdline_sandstone::peer::{Outcome, Settings};
use holdline_sandstone::{Condition, Error, Layout, Region};

const PUT: Kind = Kind::Put(Condition::Always);
const WRITTEN: Result<Outcome, Error> = Ok(Outcome::Written(true));
const KEYS: usize = 40;
const FIVE: [(Region, usize); 5] = [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1)];

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn spec(places: &[(Region, usize)], seed: u64) -> Spec {
    let ms = Duration::from_millis;
    Spec {
        layout: Layout::new(["east", "west", "north"].map(String::from).into(), 16, 3),
        settings: Settings::default(),
        places: places.to_vec(),
        network: Network { near: ms(1), far: ms(20), jitter: ms(30), loss: 0.0 },
        skew: seconds(3600),
        seed,
    }
}

struct Cluster {
    world: World,
    history: History,
    size: usize,
    seed: u64,
}

impl Cluster {
    /// Starts the first `running` machines from empty disks.
    fn boot(spec: Spec, running: usize) -> Self {
        let (size, seed) = (spec.places.len(), spec.seed);
        let mut cluster = Self { world: World::new(spec), history: History::new(KEYS), size, seed };
        (0..running).for_each(|machine| cluster.world.start(machine));
        cluster.settle();
        // Until former holders no longer get writes.
        cluster.world.run_for(seconds(6));
        cluster
    }

    fn five() -> Self {
        Self::boot(spec(&FIVE, 1), FIVE.len())
    }

    #[track_caller]
    fn settle(&mut self) {
        if self.world.settle(seconds(120)).is_none() {
            let view = |peer: &holdline_sandstone::peer::Peer| {
                (peer.state(), peer.table().up(), peer.slots_to_hand_over())
            };
            let views: Vec<_> = (0..self.size).map(|machine| self.world.peer(machine).map(view)).collect();
            panic!("seed {}: the ring did not settle: {views:?}", self.seed);
        }
    }

    /// Runs one operation to its end.
    fn run(&mut self, machine: usize, key: usize, kind: Kind) -> Finished {
        self.history.issue(&mut self.world, machine, key, kind);
        let (mut finished, deadline) = (None, self.world.now() + seconds(20));
        while finished.is_none() {
            assert!(self.world.now() < deadline, "seed {}: no answer", self.seed);
            self.world.run_for(Duration::from_millis(5));
            self.history.collect(&mut self.world, |each| finished = Some(each));
        }
        finished.unwrap()
    }

    #[track_caller]
    fn write_all(&mut self, machine: usize) {
        for key in 0..KEYS {
            assert_eq!(self.run(machine, key, PUT).result, WRITTEN, "key {key}");
        }
    }

    /// Every key can be read, and is as its acknowledged writes left it.
    #[track_caller]
    fn check_all(&mut self, machine: usize) {
        for key in 0..KEYS {
            let read = self.run(machine, key, Kind::Get);
            assert!(read.result.is_ok() && read.violation.is_none(), "seed {}: {read:?}", self.seed);
        }
    }

    fn holders(&self, observer: usize, key: usize) -> Vec<usize> {
        let slot = self.world.layout().slot_of(&self.history.key(key).name);
        let ring = self.world.peer(observer).unwrap().table().ring();
        ring.holders(slot).map(|id| self.world.machine_of(id)).collect()
    }

    /// Each key is on its holders' disks in one version, and on no other running machine's.
    #[track_caller]
    fn check_copies(&self, observer: usize) {
        for key in 0..KEYS {
            let (holders, name) = (self.holders(observer, key), self.history.key(key));
            let copy = |machine| self.world.engine(machine).get(name).unwrap();
            for machine in (0..self.size).filter(|&machine| self.world.peer(machine).is_some()) {
                let expected = copy(holders[0]).filter(|_| holders.contains(&machine));
                assert_eq!(
                    copy(machine),
                    expected,
                    "seed {}: key {key} on {machine} of {holders:?}",
                    self.seed
                );
            }
        }
    }
}
