//! The paper's application models: reads and writes at every peer, 70% on keys of its own region.

use std::time::Duration;

use crate::{History, Kind, World};
use holdline_sandstone::Condition;
use rand::Rng;

use super::{REGIONS, Shape};

const KEYS_PER_PEER: usize = 100;
const LOCAL_SHARE: f64 = 0.7;
const DEADLINE: Duration = Duration::from_millis(300);
const STEP: Duration = Duration::from_millis(1);

/// Requests a second at each peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    /// 1 write and 10 reads
    Normal,
    /// 30 writes and 50 reads
    Medium,
    /// 50 writes and 100 reads
    Heavy,
    /// As normal, but a fifth of the writes delete, and later ones add those keys again
    Churn,
}

impl Model {
    fn writes_and_reads(self) -> (u32, u32) {
        match self {
            Self::Normal | Self::Churn => (1, 10),
            Self::Medium => (30, 50),
            Self::Heavy => (50, 100),
        }
    }

    pub fn per_second(self) -> f64 {
        let (writes, reads) = self.writes_and_reads();
        f64::from(writes + reads)
    }
}

#[derive(Default)]
pub struct Tally {
    pub operations: u64,
    pub failed: u64,
    /// Failed, or answered after more than 300 ms.
    pub late: u64,
    pub wrong: u64,
}

pub struct Traffic {
    pub world: World,
    pub tally: Tally,
    /// The machines whose clients are counted.
    pub active: Vec<bool>,
    history: History,
    model: Model,
    keys_by_home: [Vec<usize>; REGIONS],
}

impl Traffic {
    /// A settled ring with its keys loaded.
    pub fn new(shape: &Shape, model: Model) -> Self {
        let (mut world, keys) = (shape.world(), KEYS_PER_PEER * shape.peers());
        let (mut history, ring) = (History::new(keys), world.ring_of(0..shape.peers()));
        history.preload(&world, &ring);
        world.start_settled(&ring);
        let mut keys_by_home: [Vec<_>; REGIONS] = Default::default();
        for key in 0..keys {
            keys_by_home[world.layout().home(world.layout().slot_of(&history.key(key).name))].push(key);
        }
        Self {
            world,
            tally: Tally::default(),
            active: vec![true; shape.peers()],
            history,
            model,
            keys_by_home,
        }
    }

    /// Its clients go down with it.
    pub fn crash(&mut self, machine: usize) {
        self.world.crash(machine);
        self.history.abandon(&self.world, machine);
        self.active[machine] = false;
    }

    pub fn restart(&mut self, machine: usize) {
        self.world.start(machine);
        self.active[machine] = true;
    }

    pub fn run_for(&mut self, duration: Duration) {
        let per_step = self.model.per_second() * self.active.len() as f64 * STEP.as_secs_f64();
        for _ in 0..duration.as_millis() / STEP.as_millis() {
            let count = (per_step + self.world.random.random::<f64>()) as usize;
            (0..count).for_each(|_| self.issue());
            self.step();
        }
    }

    /// Waits for the operations in flight, starting no more.
    pub fn drain(&mut self) {
        while self.history.unanswered() > 0 {
            self.step();
        }
    }

    fn issue(&mut self) {
        let (random, (writes, reads)) = (&mut self.world.random, self.model.writes_and_reads());
        let machine = random.random_range(0..self.active.len());
        let away = if random.random_bool(LOCAL_SHARE) { 0 } else { random.random_range(1..REGIONS) };
        let keys = &self.keys_by_home[(machine + away) % REGIONS];
        // Churn keeps to few keys, so that deleted ones are soon written again.
        let span = if self.model == Model::Churn { keys.len() / KEYS_PER_PEER } else { keys.len() };
        let key = keys[random.random_range(0..span)];
        let kind = match random.random_ratio(writes, writes + reads) {
            false => Kind::Get,
            true if self.model == Model::Churn && random.random_ratio(1, 5) => Kind::Delete,
            true => Kind::Put(Condition::Always),
        };
        if self.active[machine] {
            self.history.issue(&mut self.world, machine, key, kind);
        }
    }

    fn step(&mut self) {
        self.world.run_for(STEP);
        self.history.collect(&mut self.world, |finished| {
            if self.active[finished.machine] {
                let tally = &mut self.tally;
                tally.operations += 1;
                tally.failed += u64::from(finished.result.is_err());
                tally.late += u64::from(finished.result.is_err() || finished.latency > DEADLINE);
                tally.wrong += u64::from(finished.violation.is_some());
            }
        });
    }
}
