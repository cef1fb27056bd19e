//! Whole groups in virtual time. A seed replays its run exactly; `HOLDLINE_SEEDS` sets how many random ones run.

mod host;
mod world;

use std::collections::BTreeSet;

use proptest::prelude::*;
use rand::Rng;
use rand::seq::IteratorRandom;
use world::{MAX_DELAY_MS, OUTSIDE, World, address};

use crate::directory::Seat;
use crate::replica::Replica;
use crate::wire::Family;
use crate::{Config, Role};

/// Five members that have been serving ten contexts.
fn busy_world(seed: u64, adjust: impl FnOnce(&mut Config)) -> World {
    let mut world = World::new(seed, 5, adjust);
    world.load = (10, 1.0);
    world.run(400);
    world
}

#[test]
fn contexts_are_spread_evenly_and_nothing_is_lost_on_a_lossy_network() {
    let mut world = World::new(1, 5, |config| config.backups = 2);
    (world.load, world.loss) = ((20, 2.0), 0.1);
    world.run(2000);
    assert!(world.audit().is_empty());
    assert!(world.status(0).members.iter().all(|member| member.primaries == 4));
    assert!(world.total(|counters| counters.retransmits) > 0 && world.total(|counters| counters.repeats) > 0);
}

#[test]
fn a_crash_loses_only_the_last_interval_of_its_own_updates() {
    let mut losses = 0;
    for seed in 0..6 {
        let mut world = busy_world(seed, |_| {});
        let victim = if seed % 2 == 0 { world.leader() } else { (world.leader() + 1) % 5 };
        let context = (0..10).find(|&context| world.holders(context)[0] == victim).unwrap();
        let heir = world.holders(context)[1];
        world.run(seed);
        world.kill(victim);
        let killed_ms = world.now_ms;
        let promoted_ms = world.run_until("promotion", |world| world.holders(context)[0] != victim);
        assert!(promoted_ms < 600, "seed {seed}: {promoted_ms} ms");
        let meanwhile = || world.sent.iter().filter(|sent| sent.context == context && sent.at_ms > killed_ms);
        assert!(
            meanwhile()
                .filter_map(|sent| sent.answer)
                .any(|answer| (answer.by, answer.role) == (heir, Role::Backup))
        );
        world.run(300);
        let window_ms = u64::from(world.config.replicate_ms) + MAX_DELAY_MS;
        for lost in world.audit() {
            let answer = lost.answer.unwrap();
            assert!(answer.by == victim && answer.at_ms + window_ms >= killed_ms, "seed {seed}: {answer:?}");
            losses += 1;
        }
        let slowest = world.sent.iter().map(|sent| sent.answer.unwrap().at_ms - sent.at_ms).max();
        assert!(slowest <= Some(50 + 3 * MAX_DELAY_MS), "seed {seed}: an answer took {slowest:?} ms");
    }
    assert!(losses > 0, "the check saw no loss to bound");
}

#[test]
fn a_crash_loses_at_most_max_lag_messages_however_far_replication_is_behind() {
    let mut world = World::new(2, 3, |config| config.max_lag = 40);
    world.load = (1, 1.0);
    world.run(300);
    let primary = world.holders(0)[0];
    world.muted = Some(primary);
    world.run(500);
    assert!(world.status(primary).counters.shed_lag > 0);
    world.kill(primary);
    assert_eq!(world.audit().len(), 40);
}

#[test]
fn a_slow_primary_merges_what_its_backup_took() {
    let mut world = busy_world(3, |_| {});
    let primary = world.holders(0)[0];
    world.freeze(primary, true);
    world.run(200);
    world.freeze(primary, false);
    world.run(200);
    assert!(world.audit().is_empty());
    let counters = world.status(primary).counters;
    assert!(counters.updates_merged > 20 && counters.demotions == 0, "{counters:?}");
}

#[test]
fn a_thawed_old_primary_is_fenced_and_joins_again() {
    for (seed, is_leader) in [(4, false), (5, true)] {
        let mut world = busy_world(seed, |_| {});
        let sleeper = (world.leader() + usize::from(!is_leader)) % 5;
        let before = world.status(sleeper).counters;
        world.freeze(sleeper, true);
        let frozen_ms = world.now_ms;
        world.run(1500);
        assert!((0..10).all(|context| !world.holders(context).contains(&sleeper)));
        world.freeze(sleeper, false);
        world.run(600);
        for lost in world.audit() {
            assert!(lost.answer.unwrap().by == sleeper && lost.at_ms <= frozen_ms);
        }
        let after = world.status(sleeper).counters;
        assert!(after.demotions >= before.demotions + 2 && after.promotions >= before.promotions + 2);
    }
}

#[test]
fn members_join_by_snapshot_and_leave_without_loss_or_a_blind_answer() {
    let mut world = busy_world(6, |_| {});
    let start_ms = world.now_ms;
    // This one is not in the others' `members`.
    world.start(7);
    world.run_until("a share for the new member", |world| {
        (0..10).any(|context| world.holders(context)[0] == 7)
    });
    assert!(world.status(7).counters.raft_snapshots > 0);
    for _ in 0..5 {
        let leaver = world.leader();
        world.hosts[&leaver].leave();
        assert!(world.run_until("it to leave", |world| !world.hosts.contains_key(&leaver)) < 1000);
        world.run(400);
    }
    assert!(world.audit().is_empty() && world.hosts.len() == 1);
    assert!(
        world
            .sent
            .iter()
            .filter(|sent| sent.at_ms > start_ms)
            .all(|sent| sent.answer.unwrap().role != Role::None)
    );
}

#[test]
fn a_group_that_loses_its_majority_keeps_answering_and_is_founded_anew() {
    let mut world = World::new(7, 3, |config| config.backups = 2);
    world.load = (6, 0.5);
    world.run(400);
    world.settle();
    let founded_ms = world.status(2).founded_ms;
    (0..2).for_each(|host| world.kill(host));
    world.run(3000);
    assert!(world.sent.iter().all(|sent| sent.answer.is_some() || sent.at_ms + 10 > world.now_ms));
    assert_eq!(world.status(2).state, crate::status::State::Leaderless);
    (0..2).for_each(|host| world.start(host));
    assert!(world.audit().is_empty());
    assert!(world.status(2).founded_ms > founded_ms);
}

#[test]
fn founders_that_are_cut_off_do_not_replace_a_group_that_has_outgrown_them() {
    let mut world = World::new(10, 3, |_| {});
    world.load = (6, 0.5);
    (3..5).for_each(|host| world.start(host));
    world.run(400);
    world.settle();
    let founded_ms = world.status(2).founded_ms;
    world.island.extend([0, 1]);
    world.run(3000);
    world.island.clear();
    world.run(300);
    world.settle();
    assert_eq!(world.status(2).founded_ms, founded_ms);
}

#[test]
fn a_log_that_outgrows_its_bound_gives_way_to_a_snapshot() {
    let mut world = World::new(8, 2, |config| config.log_bytes = 1000);
    world.load = (1, 1.0);
    world.run(300);
    let [primary, backup] = world.holders(0)[..] else { panic!("two holders") };
    let snapshots = world.status(backup).counters.snapshots;
    world.muted = Some(primary);
    for _ in 0..100 {
        world.run(10);
        assert!(world.status(primary).log_bytes < 1050);
    }
    world.muted = None;
    world.run(200);
    assert!(world.audit().is_empty());
    assert!(
        world.status(primary).counters.logs_cleaned > 3
            && world.status(backup).counters.snapshots > snapshots
    );
    assert_eq!(world.status(primary).log_bytes, 0);
}

#[test]
fn contexts_are_bounded_and_idle_ones_make_room() {
    let mut world = World::new(9, 3, |config| (config.max_contexts, config.idle_s) = (4, 1));
    world.load = (4, 0.5);
    world.run(300);
    world.load = (6, 0.5);
    world.run(300);
    let (lost, dropped) = (world.audit().len() as u64, world.total(|counters| counters.updates_dropped));
    assert!(lost > 0 && lost == dropped, "{lost} lost, {dropped} counted");
    world.load = (1, 0.5);
    world.run(2500);
    assert_eq!(world.status(0).contexts, 1);
    let start_ms = world.now_ms;
    world.load = (3, 0.5);
    world.run(300);
    let lost = world.audit();
    assert!(lost.iter().all(|sent| sent.context > 0 && sent.at_ms <= start_ms));
    let lost = lost.len();
    assert_eq!(lost, world.sent.iter().filter(|sent| sent.context > 0 && sent.at_ms <= start_ms).count());
}

/// One fault after another, on a lossy network. Only a member that was hit may lose what it has answered, and only
/// from just before the fault until it is back.
fn random_run(seed: u64) -> blake3::Hash {
    let backups = 1 + (seed % 2) as usize;
    let mut world = busy_world(seed, |config| config.backups = backups as u8);
    (world.load.1, world.loss) = (0.3, [0.0, 0.01, 0.05][(seed % 3) as usize]);
    let mut faults = Vec::new();
    for _ in 0..4 {
        let count = world.rng.random_range(1..=backups);
        let mut victims: BTreeSet<_> = (0..5).choose_multiple(&mut world.rng, count).into_iter().collect();
        if world.rng.random_bool(0.3) {
            victims.pop_first();
            world.run_until("a leader", |world| world.status(0).leader.is_some());
            victims.insert(world.leader());
        }
        let (kind, length_ms, start_ms) =
            (world.rng.random_range(0..5), world.rng.random_range(20..1500), world.now_ms);
        for &victim in &victims {
            match kind {
                0 => world.kill(victim),
                1 => world.freeze(victim, true),
                2 => world.hosts[&victim].leave(),
                _ => drop(world.island.insert(victim)),
            }
        }
        // Two primaries at once: the gateway stays with the minority.
        world.island.extend((kind == 4).then_some(OUTSIDE));
        world.run(length_ms);
        world.island.clear();
        for &victim in &victims {
            if kind == 2 {
                world.run_until("it to leave", |world| !world.hosts.contains_key(&victim));
            }
            if kind == 0 || kind == 2 { world.start(victim) } else { world.freeze(victim, false) }
        }
        world.run(300);
        // Each datagram of replication that is lost widens the window by one retry.
        let window_ms = if world.loss > 0.0 { 250 } else { 15 };
        faults.extend((kind != 2).then_some((victims, start_ms - window_ms..world.now_ms)));
        world.settle();
        world.run(100);
    }
    for lost in world.audit() {
        let answer = lost.answer.unwrap();
        let is_excused =
            faults.iter().any(|(victims, time)| victims.contains(&answer.by) && time.contains(&answer.at_ms));
        assert!(is_excused, "seed {seed} lost {answer:?} of context {} in {faults:?}", lost.context);
    }
    world.trace.finalize()
}

#[test]
fn random_faults_lose_only_what_their_victims_had_answered() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = setting("HOLDLINE_FIRST_SEED", 0);
    for seed in first..first + setting("HOLDLINE_SEEDS", 18) {
        println!("seed {seed}");
        random_run(seed);
    }
}

#[test]
fn a_backup_whose_directory_lags_keeps_its_copy() {
    random_run(842);
}

#[test]
fn a_leader_that_is_cut_off_for_about_fail_ms_unseats_no_live_primary() {
    random_run(2560);
    random_run(2610);
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(random_run(1001), random_run(1001));
}

proptest! {
    #[test]
    fn noise_is_counted_and_harms_nothing(family in 0..3usize, noise in prop::collection::vec(0..4u8, 0..60)) {
        let me = Seat { address: address(0), id: 1 };
        let mut replica = Replica::new(me, Config::new("scribe", me.address), host::Scribe);
        let family = [Family::Link, Family::Notes, Family::Relay][family];
        replica.on_datagram(address(1), family, &noise);
        prop_assert_eq!(replica.work(|| crate::Time::ZERO), Ok(()));
        replica.flush();
        prop_assert!(replica.status().counters.malformed >= u64::from(noise.len() < 2));
    }
}
