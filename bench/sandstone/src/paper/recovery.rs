//! How long until every peer serves again, with about 10,000 profiles of 128 KiB on each.
//!
//! Only the slots that the event touches are filled, as the rest would not fit in memory.

use std::time::Duration;

use crate::World;
use bytes::Bytes;
use holdline_bench_report::{Bench, Result, Row};
use holdline_lab::Outcome;
use holdline_sandstone::peer::State;
use holdline_sandstone::{Key, Record, Ring, Slot, Space, Version};
use rand::Rng;

use super::Shape;

const PROFILES_PER_PEER: usize = 10_000;
static PROFILE: [u8; 128 << 10] = [0; 128 << 10];
const VICTIM: usize = 100;
/// Each peer leads one write a second, and so takes three.
const WRITES_PER_MINUTE: usize = 3 * 60;
const LIMIT: Duration = Duration::from_secs(300);

pub fn run(bench: &mut Bench, shape: &Shape) -> Outcome {
    bench.step("recovery")?;
    for (minutes, paper) in [(30, "40.1 s; 31.7 s in memory"), (60, "75.2 s; 58.1 s in memory")] {
        let mut world = shape.world();
        let (ring, id) = (world.ring_of(0..shape.peers()), world.profile(VICTIM).id);
        let keys = fill(shape, &world, &ring, |slot| ring.holders(slot).any(|holder| holder == id));
        start_and_lose_victim(&mut world, &ring)?;
        for _ in 0..minutes * WRITES_PER_MINUTE {
            let key = keys[world.random.random_range(0..keys.len())].clone();
            world.preload(&ring, profile(key, 2), |machine| machine != VICTIM);
        }
        world.start(VICTIM);
        bench.add(
            recover(shape, &format!("Recovery after {minutes} minutes away"), &mut world, shape.peers())?
                .paper(paper),
        );
    }

    let mut world = shape.world();
    let (before, after) = (world.ring_of(0..shape.peers()), world.ring_of(0..=shape.peers()));
    fill(shape, &world, &before, |slot| !before.holders(slot).eq(after.holders(slot)));
    world.start_settled(&before);
    world.start(shape.peers());
    bench.add(
        recover(shape, "Adding a peer", &mut world, shape.peers() + 1)?.paper("161.2 s; 132.7 s in memory"),
    );
    bench.add(movement(&world, &before, &after));

    let mut world = shape.world();
    let after = world.ring_of((0..shape.peers()).filter(|&machine| machine != VICTIM));
    fill(shape, &world, &before, |slot| !before.holders(slot).eq(after.holders(slot)));
    start_and_lose_victim(&mut world, &before)?;
    let address = world.profile(VICTIM).address;
    world.operate(0, |peer| peer.remove(address)).transpose()?;
    bench.add(
        recover(shape, "Deleting a peer", &mut world, shape.peers() - 1)?.paper("82.6 s; 74.1 s in memory"),
    );
    bench.add(movement(&world, &before, &after));
    Ok(())
}

fn profile(key: Key, version: u64) -> Record {
    Record { key, version: Version::new(version, 0), value: Some(Bytes::from_static(&PROFILE)) }
}

fn fill(shape: &Shape, world: &World, ring: &Ring, is_touched: impl Fn(Slot) -> bool) -> Vec<Key> {
    let touched: Vec<bool> = (0..world.layout().slots()).map(is_touched).collect();
    let names = (0..PROFILES_PER_PEER * shape.peers() / 3).map(|number| format!("00101{number:010}"));
    let names = names.filter(|name| touched[world.layout().slot_of(name.as_bytes()) as usize]);
    let keys: Vec<_> = names.map(|name| Key { space: Space::Subscribers, name: name.into() }).collect();
    keys.iter().for_each(|key| world.preload(ring, profile(key.clone(), 1), |_| true));
    keys
}

fn start_and_lose_victim(world: &mut World, ring: &std::sync::Arc<Ring>) -> Outcome {
    world.start_settled(ring);
    world.run_for(Duration::from_secs(1));
    world.crash(VICTIM);
    world.settle(LIMIT).map(drop).ok_or_else(|| "the crash went unnoticed".into())
}

/// Runs until every running peer has a ring of `members`, and serves.
fn recover(shape: &Shape, event: &str, world: &mut World, members: usize) -> Result<Row> {
    let start = world.now();
    let serves = |world: &World| {
        let mut peers = (0..=shape.peers()).filter_map(|machine| world.peer(machine));
        peers.all(|peer| peer.state() == State::Serving && peer.table().ring().members().len() == members)
    };
    while !serves(world) {
        world.run_for(Duration::from_millis(100));
        if world.now() - start > LIMIT {
            return Err(format!("{event}: the ring did not recover").into());
        }
    }
    Ok(Row::new(event, "s", (world.now() - start).as_secs_f64()).decimals(1))
}

fn movement(world: &World, before: &Ring, after: &Ring) -> Row {
    let slots = world.layout().slots();
    let moved = |slot| after.holders(slot).filter(|&new| before.holders(slot).all(|old| old != new)).count();
    let share = f64::from(3 * slots) / after.members().len() as f64;
    Row::new(
        "The data that this moves, of one peer's",
        "×",
        (0..slots).map(moved).sum::<usize>() as f64 / share,
    )
}
