//! The pair protocol under crashes, freezes, partitions and loss, judged by what the peer sees.

mod exchange;
mod world;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Duration;

use holdline_sctp::CloseReason;

use self::world::{Fault, Steering, Verdict, World};
use crate::{Member, Role};

/// Mistakes that a test can plant, to show that the checks would notice them.
#[derive(Clone, Copy, PartialEq)]
pub enum Bug {
    ReleaseBeforeAck,
    SpeakUnconfirmed,
    TrustAtOnce,
    Nondeterminism,
}

thread_local!(static PLANTED: Cell<Option<Bug>> = const { Cell::new(None) });

pub fn is_planted(bug: Bug) -> bool {
    PLANTED.get() == Some(bug)
}

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// `position` is the active member's place in the gateway's order.
fn world_with_active_at(seed: u64, position: usize) -> World {
    let mut world = World::new(seed, |config| config.sctp.heartbeat_interval = ms(400));
    if world.with_role(Role::Active) != Some(position) {
        world.strike(1 - position, Fault::Kill);
        world.start(1 - position);
        world
            .run_until(|world| world.is_paired() && world.with_role(Role::Active) == Some(position))
            .unwrap();
    }
    world
}

/// Runs one exchange, from INIT to SHUTDOWN COMPLETE, once for each step that the victim takes in it.
fn at_every_step(seed: u64, loss: f64, victim: Role, fault: Fault) -> Verdict {
    for step in 0.. {
        let mut world = world_with_active_at(seed, seed as usize % 2);
        let index = world.with_role(victim).unwrap();
        world.loss = loss;
        world.planned = Some((index, world.hosts[index].steps + step, fault));
        world.connect(10);
        let mut verdict = world.run_until(World::is_done);
        if world.planned.take().is_some() {
            assert!(verdict.is_err() || step > 30, "the exchange had only {step} steps");
            println!("seed {seed}, loss {loss}: {fault:?} of the {victim} at each of {step} steps");
            return verdict;
        }
        world.start(index);
        verdict = verdict.and_then(|()| world.run_until(World::is_paired));
        verdict.map_err(|error| format!("seed {seed}, {fault:?} of the {victim} at step {step}: {error}"))?;
    }
    Ok(())
}

fn sweep(victim: Role, fault: Fault) {
    for (seed, loss) in [(0, 0.0), (1, 0.0), (2, 0.02), (3, 0.02)] {
        at_every_step(seed, loss, victim, fault).unwrap();
    }
}

#[test]
fn the_active_is_killed_at_every_step() {
    sweep(Role::Active, Fault::Kill);
}

#[test]
fn the_active_loses_power_at_every_step() {
    sweep(Role::Active, Fault::PowerOff);
}

#[test]
fn the_standby_dies_at_every_step() {
    sweep(Role::Standby, Fault::PowerOff);
}

#[test]
fn the_active_freezes_at_every_step() {
    // It thaws while the standby settles, and long after.
    at_every_step(0, 0.0, Role::Active, Fault::Freeze(ms(36))).unwrap();
    sweep(Role::Active, Fault::Freeze(ms(200)));
}

#[test]
fn the_link_fails_at_every_step() {
    sweep(Role::Active, Fault::Partition(ms(250)));
}

#[test]
fn the_active_is_cut_off_at_every_step() {
    sweep(Role::Active, Fault::Cut(ms(400)));
}

/// Cuts off the host that the gateway prefers.
fn cut_and_heal(active: usize, length_ms: u64) -> Verdict {
    let mut world = world_with_active_at(length_ms, active);
    world.connect(length_ms as u32 / 2 + 1000);
    world.run_for(ms(50))?;
    world.strike(0, Fault::Cut(ms(length_ms)));
    world.run_until(|world| world.is_done() && world.is_paired())
}

#[test]
fn a_member_that_was_cut_off_does_no_harm_when_the_gateway_returns_to_it() {
    for active in [0, 1] {
        // The longest cut outlasts its copy of the association.
        for length_ms in [100, 400, 3000, 9000] {
            assert_eq!(cut_and_heal(active, length_ms), Ok(()), "active {active}, cut for {length_ms} ms");
        }
    }
}

#[test]
fn trusting_the_first_packet_after_a_cut_is_caught() {
    PLANTED.set(Some(Bug::TrustAtOnce));
    assert!(cut_and_heal(0, 400).is_err());
}

#[test]
fn releasing_before_the_standby_acknowledges_is_caught() {
    PLANTED.set(Some(Bug::ReleaseBeforeAck));
    let error = at_every_step(0, 0.0, Role::Active, Fault::Kill).unwrap_err();
    println!("{error}");
}

#[test]
fn speaking_from_the_wrong_side_of_a_partition_is_caught() {
    PLANTED.set(Some(Bug::SpeakUnconfirmed));
    let error = at_every_step(0, 0.0, Role::Active, Fault::Partition(ms(250))).unwrap_err();
    assert!(error.contains("under one TSN"), "{error}");
}

/// Each fault waits for the pair to be whole again, so snapshots are taken amid traffic.
fn many_faults(seed: u64, strict: bool, steering: Steering, faults: &[fn(Duration) -> Fault]) -> Verdict {
    let mut world = World::new(seed, |config| config.strict = strict);
    (world.loss, world.steering) = (0.02, steering);
    world.connect(600);
    for round in 0.. {
        let pause = world.random_duration(60);
        world.run_for(pause)?;
        if world.is_done() {
            break;
        }
        let (victim, length) =
            (world.random_duration(1000).as_micros() as usize % 2, world.random_duration(300));
        world.strike(victim, faults[(seed as usize + round) % faults.len()](length));
        world.run_for(length)?;
        world.start(victim);
        // Long enough for either member to act on a silence that has just ended.
        world.run_for(ms(20))?;
        world.run_until(World::is_paired)?;
    }
    let outputs: BTreeSet<u32> = world.outputs.iter().copied().collect();
    let lost = world.peer.unwrap().stamps.difference(&outputs).count();
    if lost == 0 { Ok(()) } else { Err(format!("{lost} outputs were never delivered")) }
}

fn for_seeds(run: impl Fn(u64) -> Verdict) {
    let count = std::env::var("HOLDLINE_SEEDS").map_or(6, |count| count.parse().unwrap());
    for seed in 0..count {
        run(seed).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    }
}

#[test]
fn members_fail_and_return_in_turn() {
    let faults = [|_| Fault::Kill, Fault::Freeze, |_| Fault::PowerOff, Fault::Partition];
    for_seeds(|seed| many_faults(seed, false, Steering::FirstAvailable, &faults));
}

#[test]
fn it_does_not_matter_which_member_a_packet_reaches() {
    let faults = [|_| Fault::Kill, Fault::Freeze, |_| Fault::PowerOff];
    for_seeds(|seed| {
        many_faults(seed, false, [Steering::Random, Steering::Both][seed as usize % 2], &faults)
    });
}

#[test]
fn a_strict_pair_is_safe_when_both_sides_of_a_partition_get_packets() {
    let faults = [Fault::Partition, |_| Fault::Kill, Fault::Freeze];
    for_seeds(|seed| many_faults(seed, true, Steering::Both, &faults));
}

#[test]
fn a_stale_copy_aborts_the_association_rather_than_carry_on() {
    let mut world = world_with_active_at(0, 0);
    world.connect(600);
    world.run_for(ms(50)).unwrap();
    world.strike(0, Fault::Partition(ms(60_000)));
    world.run_for(ms(400)).unwrap();
    assert_eq!(world.hosts[1].member.as_ref().unwrap().status().unconfirmed, 1);
    world.strike(0, Fault::PowerOff);
    // Its first packets reuse old TSNs, which the peer discards.
    while world.run_until(World::is_done).is_err_and(|error| error.contains("under one TSN")) {}
    assert_eq!(world.peer.unwrap().closed, Some(CloseReason::PeerAborted));
}

#[test]
fn inputs_given_to_the_standby_survive_the_active_exactly_once() {
    for step in 0..30 {
        let mut world = world_with_active_at(step, 0);
        world.planned = Some((0, world.hosts[0].steps + step, Fault::PowerOff));
        for input in 0..20 {
            world.input(1, input);
            world.run_for(Duration::from_micros(100)).unwrap();
        }
        world.run_until(|world| world.with_role(Role::Alone).is_some()).unwrap();
        let inputs = &world.hosts[1].member.as_ref().and_then(Member::application).unwrap().inputs;
        assert_eq!(*inputs, Vec::from_iter(0..20), "power lost at step {step}");
    }
}

#[test]
fn an_application_that_is_not_deterministic_is_reported_and_still_served() {
    PLANTED.set(Some(Bug::Nondeterminism));
    let mut world = world_with_active_at(0, 0);
    world.connect(10);
    world.run_until(World::is_done).unwrap();
    assert!(world.hosts[1].member.as_ref().unwrap().status().pair.failed_copies > 0);
}
