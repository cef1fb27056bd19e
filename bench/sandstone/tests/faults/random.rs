//! Random schedules of faults under traffic. `SEEDS=FIRST..END` runs other seeds.

use holdline_bench_sandstone::Violation;
use holdline_sandstone::peer::State;
use rand::Rng;

use super::*;

const STEP: Duration = Duration::from_millis(10);
const STEPS: usize = 3000;
const FAULTS_PER_STEP: f64 = 0.012;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    Crash,
    Freeze,
    FailDisk,
    Leave,
    Partition,
}

fn seeds() -> std::ops::Range<u64> {
    std::env::var("SEEDS").map_or(0..25, |range| {
        let (first, end) = range.split_once("..").expect("SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}

/// Runs a schedule and checks every read, then mends everything and checks every key.
fn endure(seed: u64, faults: &[Fault], loss: f64) {
    let size = [3, 5, 7, 12][seed as usize % 4];
    let places: Vec<_> = (0..size).map(|number| (number % (1 + seed as usize % 3), number % 4)).collect();
    let mut spec = spec(&places, seed);
    // Serving a copy that may be stale after a wait is a deliberate exception, tested elsewhere.
    spec.settings.wait_for_holders = Duration::MAX;
    // Writes on two sides of a partition can be ordered only by their clocks.
    if faults.contains(&Fault::Partition) {
        spec.skew = Duration::ZERO;
    }
    let mut cluster = Cluster::boot(spec, if faults.contains(&Fault::Leave) { size / 2 + 1 } else { size });
    cluster.world.network.loss = loss;
    let (mut frozen, mut succeeded) = (vec![false; size], 0);
    for _ in 0..STEPS {
        let Cluster { world, history, .. } = &mut cluster;
        let [machine, client] = [(); 2].map(|()| world.random.random_range(0..size));
        if world.random.random_bool(FAULTS_PER_STEP) {
            match faults[world.random.random_range(0..faults.len())] {
                Fault::Crash => {
                    world.crash(machine);
                    history.abandon(world, machine);
                }
                Fault::Freeze => {
                    world.freeze(machine);
                    frozen[machine] = true;
                }
                Fault::FailDisk => world.fail_disk(machine, true),
                Fault::Leave if !frozen[machine] => drop(world.operate(machine, |peer| peer.leave())),
                Fault::Leave => {}
                Fault::Partition => (0..size).for_each(|machine| {
                    let side = world.random.random_range(0..2);
                    world.set_side(machine, side);
                }),
            }
        } else if world.random.random_bool(FAULTS_PER_STEP * size as f64 / 2.0) {
            mend(&mut cluster, machine);
            frozen[machine] = false;
        } else if world.peer(client).is_some() {
            let conditions = [Condition::Absent, Condition::Present].map(Kind::Put);
            let kinds = [
                Kind::Get,
                Kind::Get,
                Kind::Get,
                Kind::Get,
                PUT,
                PUT,
                conditions[0],
                conditions[1],
                Kind::Delete,
            ];
            let (key, kind) =
                (world.random.random_range(0..KEYS), kinds[world.random.random_range(0..kinds.len())]);
            history.issue(world, client, key, kind);
        }
        cluster.world.run_for(STEP);
        cluster.history.collect(&mut cluster.world, |finished| {
            let tolerated = Some(Violation::Stale).filter(|_| faults.contains(&Fault::Partition));
            assert!(
                finished.violation.is_none() || finished.violation == tolerated,
                "seed {seed}: {finished:?}"
            );
            succeeded += usize::from(finished.result.is_ok());
        });
    }
    assert!(succeeded > STEPS / 10, "seed {seed}: only {succeeded} operations succeeded");

    cluster.world.network.loss = 0.0;
    for _ in 0..2 {
        (0..size).for_each(|machine| mend(&mut cluster, machine));
        cluster.world.run_for(seconds(15));
        cluster.history.collect(&mut cluster.world, drop);
        cluster.settle();
    }
    assert_eq!(cluster.history.unanswered(), 0, "seed {seed}");
    cluster.check_all(0);
    // Anti-entropy takes one partner at a time, for writes in doubt.
    cluster.world.run_for(seconds(7) * size as u32);
    cluster.check_copies(0);
}

fn mend(Cluster { world, history, .. }: &mut Cluster, machine: usize) {
    world.set_side(machine, 0);
    world.fail_disk(machine, false);
    world.thaw(machine);
    if world.peer(machine).is_some_and(|peer| peer.state() == State::Left) {
        world.crash(machine);
        history.abandon(world, machine);
    }
    world.start(machine);
}

#[test]
fn crashes_and_freezes_never_show_a_stale_or_failed_write() {
    seeds().for_each(|seed| endure(seed, &[Fault::Crash, Fault::Freeze], 0.0));
}

#[test]
fn nor_do_lost_messages_and_failing_disks() {
    seeds().for_each(|seed| endure(seed, &[Fault::Crash, Fault::FailDisk], 0.02));
}

#[test]
fn nor_do_joins_and_leaves_among_crashes() {
    seeds().for_each(|seed| endure(seed, &[Fault::Crash, Fault::Leave], 0.0));
}

#[test]
fn partitions_lose_no_acknowledged_write_and_show_no_failed_one() {
    seeds().for_each(|seed| endure(seed, &[Fault::Partition, Fault::Crash, Fault::Freeze], 0.0));
}
