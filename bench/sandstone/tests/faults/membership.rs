//! Joining, leaving, replacement, and lost super peers and regions.

use holdline_sandstone::peer::{ChangeError, State};

use super::*;

/// Large enough that news must travel through the super peers, which are machines 0, 1 and 2.
fn sixty() -> Vec<(Region, usize)> {
    (0..60).map(|number| (number % 3, number / 3 % 4)).collect()
}

#[test]
fn one_peer_grows_into_five_and_shrinks_to_one_with_its_data() {
    let mut cluster = Cluster::boot(spec(&FIVE, 1), 1);
    cluster.write_all(0);
    (1..5).for_each(|machine| cluster.world.start(machine));
    cluster.check_all(4);
    cluster.settle();
    cluster.check_copies(0);
    for machine in 0..4 {
        assert_eq!(cluster.world.operate(machine, |peer| peer.leave()), Some(Ok(())));
        cluster.check_all(4);
        cluster.settle();
        assert_eq!(cluster.world.peer(machine).unwrap().state(), State::Left);
        cluster.check_copies(4);
        cluster.world.crash(machine);
    }
    assert_eq!(cluster.world.operate(4, |peer| peer.leave()), Some(Err(ChangeError::Last)));
    cluster.check_all(4);
}

#[test]
fn a_peer_that_stays_dead_is_replaced_and_brings_nothing_back_to_life() {
    let mut cluster = Cluster::five();
    cluster.write_all(0);
    cluster.world.crash(0);
    cluster.world.run_for(Settings::default().replace_after + seconds(10));
    cluster.settle();
    assert_eq!(cluster.world.peer(4).unwrap().table().ring().members().len(), 4);
    cluster.check_copies(4);
    for key in 0..KEYS {
        assert_eq!(cluster.run(4, key, Kind::Delete).result, WRITTEN);
    }
    cluster.world.start(0);
    cluster.check_all(0);
    cluster.settle();
    cluster.check_copies(4);
}

#[test]
fn an_only_super_peer_that_lost_its_disk_rejoins_and_founds_no_empty_ring() {
    let mut cluster = Cluster::boot(spec(&FIVE[..3], 1), 3);
    cluster.write_all(0);
    cluster.world.replace_disk(0, usize::MAX);
    cluster.world.run_for(seconds(10));
    cluster.world.start(0);
    cluster.check_all(0);
}

#[test]
fn rings_founded_apart_become_one() {
    let mut cluster = Cluster::boot(spec(&FIVE, 1), 0);
    (3..5).for_each(|machine| cluster.world.set_side(machine, 1));
    (0..5).for_each(|machine| cluster.world.start(machine));
    cluster.world.run_for(seconds(10));
    for key in 0..KEYS {
        assert_eq!(cluster.run(key % 5, key, PUT).result, WRITTEN);
    }
    (3..5).for_each(|machine| cluster.world.set_side(machine, 0));
    cluster.settle();
    cluster.check_all(0);
    cluster.check_copies(0);
}

#[test]
fn news_still_travels_when_every_super_peer_is_dead() {
    let mut cluster = Cluster::boot(spec(&sixty(), 1), 60);
    cluster.write_all(10);
    (0..3).for_each(|machine| cluster.world.crash(machine));
    for _ in 0..500 {
        cluster.world.run_for(Duration::from_millis(10));
        let up = |machine| cluster.world.peer(machine).unwrap().table().up();
        assert!((3..60).all(|machine| up(machine) >= 57), "a living peer was declared down");
    }
    cluster.settle();
    cluster.world.crash(30);
    assert!(cluster.world.settle(seconds(3)).is_some());
    cluster.world.start(30);
    cluster.settle();
    cluster.check_all(30);
}

#[test]
fn a_lost_region_is_noticed_at_once_kept_in_the_ring_and_brought_up_to_date() {
    let mut cluster = Cluster::boot(spec(&sixty(), 1), 60);
    cluster.write_all(10);
    (0..60).step_by(3).for_each(|machine| cluster.world.set_side(machine, 1));
    // Neighbours alone could not do it: the lost peers have none outside their region.
    cluster.world.run_for(seconds(2));
    assert_eq!(cluster.world.peer(10).unwrap().table().up(), 40);
    cluster.write_all(10);
    cluster.world.run_for(Settings::default().replace_after + seconds(10));
    assert_eq!(
        [9, 10].map(|machine| cluster.world.peer(machine).unwrap().table().ring().members().len()),
        [60; 2]
    );
    (0..60).for_each(|machine| cluster.world.set_side(machine, 0));
    cluster.check_all(10);
    cluster.settle();
    cluster.check_all(9);
    cluster.check_copies(9);
}

#[test]
fn a_peer_that_missed_many_joins_finds_the_new_holders() {
    let mut cluster = Cluster::boot(spec(&sixty(), 1), 20);
    cluster.write_all(0);
    cluster.world.freeze(7);
    cluster.world.set_side(7, 1);
    (20..60).for_each(|machine| cluster.world.start(machine));
    cluster.world.run_for(seconds(60));
    cluster.write_all(0);
    cluster.world.set_side(7, 0);
    cluster.world.thaw(7);
    // Sooner than its neighbours would repair its table.
    let ring = cluster.world.peer(7).unwrap().table().ring().clone();
    let moved = |&key: &usize| {
        let former = ring.holders(cluster.world.layout().slot_of(&cluster.history.key(key).name));
        former
            .map(|id| cluster.world.machine_of(id))
            .all(|machine| !cluster.holders(0, key).contains(&machine))
    };
    let read = cluster.run(7, (0..KEYS).find(moved).unwrap(), Kind::Get);
    assert!(read.result.is_ok() && read.violation.is_none() && read.latency < seconds(1), "{read:?}");
}

#[test]
fn a_slot_that_returns_while_its_records_are_being_dropped_is_copied_again() {
    let mut cluster = Cluster::boot(spec(&FIVE, 1), 4);
    cluster.write_all(0);
    (0..4).for_each(|machine| cluster.world.hang_disk(machine, true));
    cluster.world.start(4);
    cluster.world.run_for(seconds(10));
    assert_eq!(cluster.world.operate(4, |peer| peer.leave()), Some(Ok(())));
    cluster.world.run_for(seconds(2));
    (0..4).for_each(|machine| cluster.world.hang_disk(machine, false));
    cluster.world.run_for(Duration::from_millis(100));
    (0..4).for_each(|machine| cluster.check_all(machine));
    cluster.settle();
    cluster.check_copies(0);
}

#[test]
fn a_former_holder_gets_no_writes_once_it_knows_the_new_ring() {
    let mut cluster = Cluster::boot(spec(&FIVE, 1), 4);
    cluster.world.start(4);
    cluster.world.run_for(seconds(1));
    (0..KEYS).for_each(|key| cluster.history.issue(&mut cluster.world, 0, key, PUT));
    cluster.world.run_for(seconds(1));
    assert_eq!((0..5).map(|machine| cluster.world.engine(machine).live_keys()).sum::<u64>(), 3 * KEYS as u64);
}
