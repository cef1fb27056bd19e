//! What is written, refused and read while holders are missing.

use holdline_sandstone::peer::{Operation, State};
use holdline_sandstone::{Key, Range, Space};

use super::*;

/// A machine that holds no copy of the key.
fn outsider(holders: &[usize]) -> usize {
    (0..FIVE.len()).find(|machine| !holders.contains(machine)).unwrap()
}

#[test]
fn an_acknowledged_write_is_on_three_disks() {
    let mut cluster = Cluster::five();
    for key in 0..KEYS {
        assert_eq!(cluster.run(key % 5, key, PUT).result, WRITTEN);
        let has_it =
            |machine: &usize| cluster.world.engine(*machine).get(cluster.history.key(key)).unwrap().is_some();
        assert_eq!((0..5).filter(has_it).count(), 3);
    }
}

#[test]
fn delete_add_and_modify_need_three_two_and_one_copies() {
    let too_few = |needed, available| Err(Error::TooFewCopies { needed, available });
    for (exists, kind, crashes, expected) in [
        (true, Kind::Delete, 0, WRITTEN),
        (true, Kind::Delete, 1, too_few(3, 2)),
        (false, PUT, 1, WRITTEN),
        (false, PUT, 2, too_few(2, 1)),
        (true, PUT, 2, WRITTEN),
    ] {
        let mut cluster = Cluster::five();
        if exists {
            cluster.write_all(0);
        }
        // The write starts before anyone has noticed the crashes.
        let holders = cluster.holders(0, 0);
        holders[3 - crashes..].iter().for_each(|&machine| cluster.world.crash(machine));
        assert_eq!(
            cluster.run(outsider(&holders), 0, kind).result,
            expected,
            "{kind:?} after {crashes} crashes"
        );
        holders.iter().for_each(|&machine| cluster.world.start(machine));
        cluster.settle();
        holders.iter().for_each(|&machine| cluster.check_all(machine));
        cluster.check_copies(0);
    }
}

#[test]
fn a_write_and_a_read_outlive_their_leader() {
    let mut cluster = Cluster::five();
    cluster.write_all(0);
    let holders = cluster.holders(0, 0);
    cluster.world.crash(holders[0]);
    assert!(cluster.run(outsider(&holders), 0, Kind::Get).latency < Duration::from_millis(300));
    assert_eq!(cluster.run(outsider(&holders), 0, PUT).result, WRITTEN);
    cluster.check_all(outsider(&holders));
}

#[test]
fn a_full_holder_fails_the_write_everywhere() {
    let mut cluster = Cluster::boot(spec(&FIVE[..3], 1), 3);
    let holders = cluster.holders(0, 0);
    cluster.world.replace_disk(holders[2], 1);
    cluster.world.start(holders[2]);
    cluster.settle();
    assert_eq!(cluster.run(0, 0, PUT).result, WRITTEN);
    let refused = cluster.run(0, 0, PUT).result;
    assert!(matches!(&refused, Err(Error::Storage(cause)) if cause.contains("full")), "{refused:?}");
    cluster.world.run_for(seconds(30));
    (0..3).for_each(|machine| cluster.check_all(machine));
    assert_eq!(cluster.run(0, 0, Kind::Delete).result, WRITTEN);
}

#[test]
fn a_holder_that_could_not_store_a_write_does_not_answer_with_the_old_value() {
    let mut cluster = Cluster::five();
    cluster.write_all(0);
    cluster.world.fail_disk(3, true);
    cluster.write_all(0);
    assert_eq!(cluster.world.peer(3).unwrap().state(), State::Restoring);
    cluster.check_all(3);
    cluster.world.fail_disk(3, false);
    cluster.settle();
    cluster.check_copies(0);
}

#[test]
fn a_stale_holder_waits_for_the_one_with_the_newer_value() {
    let mut cluster = Cluster::five();
    cluster.write_all(0);
    let holders = cluster.holders(0, 0);
    holders[..2].iter().for_each(|&machine| cluster.world.crash(machine));
    cluster.settle();
    assert_eq!(cluster.run(holders[2], 0, PUT).result, WRITTEN);
    cluster.world.crash(holders[2]);
    holders[..2].iter().for_each(|&machine| cluster.world.start(machine));
    assert_eq!(cluster.run(holders[0], 0, Kind::Get).result, Err(Error::Unavailable));
    cluster.world.start(holders[2]);
    cluster.check_all(holders[0]);
}

#[test]
fn a_ring_that_restarts_without_one_peer_serves_after_its_wait() {
    let mut cluster = Cluster::five();
    cluster.write_all(0);
    (0..5).for_each(|machine| cluster.world.crash(machine));
    (1..5).for_each(|machine| cluster.world.start(machine));
    assert!(cluster.world.settle(seconds(30)).unwrap() >= Settings::default().wait_for_holders);
    cluster.check_all(1);
}

#[test]
fn a_thawed_peer_does_not_answer_from_before_its_freeze() {
    let mut cluster = Cluster::five();
    cluster.write_all(0);
    cluster.world.freeze(3);
    cluster.write_all(0);
    (0..KEYS).for_each(|key| cluster.history.issue(&mut cluster.world, 3, key, Kind::Get));
    cluster.world.thaw(3);
    cluster.world.run_for(seconds(5));
    let mut good = 0;
    cluster.history.collect(&mut cluster.world, |read| {
        good += usize::from(read.result.is_ok() && read.violation.is_none())
    });
    assert_eq!(good, KEYS);
}

#[test]
fn only_one_of_many_racing_adds_wins() {
    let mut cluster = Cluster::five();
    for (key, machine) in (0..KEYS).flat_map(|key| (0..5).map(move |machine| (key, machine))) {
        cluster.history.issue(&mut cluster.world, machine, key, Kind::Put(Condition::Absent));
    }
    cluster.world.run_for(seconds(5));
    let mut winners = [0; KEYS];
    cluster
        .history
        .collect(&mut cluster.world, |write| winners[write.key] += u32::from(write.result == WRITTEN));
    assert_eq!(winners, [1; KEYS]);
    cluster.check_all(4);
}

#[test]
fn anti_entropy_repairs_a_copy_that_no_event_points_to() {
    let mut cluster = Cluster::five();
    cluster.write_all(0);
    let (holders, ring) = (cluster.holders(0, 0), cluster.world.ring_of(0..5));
    let version = holdline_sandstone::Version::new(u64::MAX >> 12, 0);
    let stray = holdline_sandstone::Record {
        key: cluster.history.key(0).clone(),
        version,
        value: Some("stray".into()),
    };
    cluster.world.preload(&ring, stray, |machine| machine == holders[2]);
    cluster.world.run_for(seconds(40));
    cluster.check_copies(0);
    assert_eq!(cluster.world.engine(holders[0]).get(cluster.history.key(0)).unwrap().unwrap().value, "stray");
}

#[test]
fn a_scan_lists_each_key_once_with_a_peer_dead_and_another_restoring() {
    let mut cluster = Cluster::five();
    cluster.write_all(0);
    cluster.world.crash(4);
    cluster.world.replace_disk(1, usize::MAX);
    cluster.world.start(1);
    let (mut listed, mut after) = (Vec::new(), None);
    for number in 1 << 32.. {
        let prefix = Key { space: Space::Public, name: "imsi:".into() };
        cluster.world.request(2, number, Operation::Scan(Range { prefix, after, limit: 7 }));
        cluster.world.run_for(seconds(4));
        let Some((.., Ok(Outcome::Keys(page)))) = cluster.world.answers().next() else { panic!("no page") };
        listed.extend(page.keys);
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    let mut expected: Vec<_> = (0..KEYS).map(|key| cluster.history.key(key).name.clone()).collect();
    expected.sort();
    assert_eq!(listed, expected);
}

#[test]
fn a_leader_whose_disk_hangs_stops_queueing_for_it() {
    let mut cluster = Cluster::boot(spec(&FIVE[..1], 1), 1);
    cluster.world.hang_disk(0, true);
    let put =
        Operation::Write(cluster.history.key(0).clone(), Some(vec![0; 1 << 20].into()), Condition::Always);
    for number in 0..300 {
        cluster.world.request(0, (1 << 32) + number, put.clone());
        cluster.world.run_for(Duration::from_millis(250));
    }
    assert!(cluster.world.disk_backlog(0) <= 128, "{} MiB wait", cluster.world.disk_backlog(0));
    assert_eq!(cluster.world.answers().last().unwrap().2, Err(Error::Busy));
    cluster.world.hang_disk(0, false);
    cluster.world.run_for(seconds(2));
    assert_eq!(cluster.run(0, 1, PUT).result, WRITTEN);
}

#[test]
fn a_modify_shares_the_poll_of_an_add_and_still_needs_one_copy() {
    let mut cluster = Cluster::five();
    let (modified, added) = (0..KEYS)
        .flat_map(|later| (0..later).map(move |earlier| (earlier, later)))
        .find(|&(one, other)| cluster.holders(0, one)[..2] == cluster.holders(0, other)[..2])
        .unwrap();
    let holders = cluster.holders(0, modified);
    assert_eq!(cluster.run(0, modified, PUT).result, WRITTEN);
    let stored =
        |cluster: &Cluster| cluster.world.engine(holders[0]).get(cluster.history.key(modified)).unwrap();
    let before = stored(&cluster);
    (0..5).filter(|&machine| machine != holders[0]).for_each(|machine| cluster.world.crash(machine));
    [added, modified]
        .into_iter()
        .for_each(|key| cluster.history.issue(&mut cluster.world, holders[0], key, PUT));
    cluster.world.run_for(Duration::from_millis(100));
    assert_eq!(stored(&cluster), before);
    cluster.world.run_for(seconds(5));
    let mut results = Vec::new();
    cluster.history.collect(&mut cluster.world, |write| results.push((write.key, write.result)));
    results.sort_by_key(|&(key, _)| key);
    assert_eq!(results, [(modified, WRITTEN), (added, Err(Error::TooFewCopies { needed: 2, available: 1 }))]);
}
