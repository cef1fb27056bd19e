use proptest::prelude::*;

use super::*;
use crate::Space;
use crate::layout::Layout;

fn layout(strips: u32) -> Layout {
    Layout::new(vec!["only".into()], strips, 3)
}

fn key(number: u8) -> Key {
    Key { space: Space::ALL[usize::from(number % 2)], name: vec![b'k'; usize::from(number / 2)].into() }
}

/// Everything that a peer can ask of an engine.
fn observe(engine: &dyn Engine) -> impl PartialEq + std::fmt::Debug + use<> {
    let slots: Vec<_> =
        (0..3).map(|slot| (engine.digest(slot), engine.versions(slot, Some(&key(2)), 3).unwrap())).collect();
    let keys: Vec<_> = (0..12)
        .map(|number| {
            let range = Range { prefix: key(number), after: Some(key(4).name), limit: 3 };
            let stamp = engine.stamp(Slot::from(number % 3), &key(number)).unwrap();
            (engine.get(&key(number)).unwrap(), stamp, engine.keys(&range).unwrap())
        })
        .collect();
    (slots, keys, engine.live_keys())
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(12))]

    #[test]
    fn the_disk_agrees_with_memory_whatever_the_order_and_after_reopening(
        writes in prop::collection::vec((0..12u8, 1..30u64), 1..60),
    ) {
        let put = |&(number, micros): &(u8, u64)| {
            let value = (micros % 3 != 0).then(|| vec![number; micros as usize * 200].into());
            Change::Put(Slot::from(number % 3), Record { key: key(number), version: Version::new(micros, 1), value })
        };
        let directory = tempfile::tempdir().unwrap();
        let (disk, memory) = (Disk::open(directory.path(), &layout(3)).unwrap(), Memory::new(usize::MAX));
        for batch in writes.chunks(7) {
            disk.apply(&batch.iter().map(put).collect::<Vec<_>>()).unwrap();
        }
        memory.apply(&writes.iter().rev().map(put).collect::<Vec<_>>()).unwrap();
        prop_assert_eq!(observe(&disk), observe(&memory));

        let kept = disk.digest(1);
        let drops = [Change::Drop(0, disk.digest(0)), Change::Drop(1, kept ^ 1)];
        disk.apply(&drops).unwrap();
        memory.apply(&drops).unwrap();
        drop(disk);
        let disk = Disk::open(directory.path(), &layout(3)).unwrap();
        prop_assert_eq!((disk.digest(0), disk.digest(1)), (0, kept));
        prop_assert_eq!(observe(&disk), observe(&memory));
    }
}

#[test]
fn small_values_read_the_same_in_the_log_and_out_of_it_across_reopening() {
    let (directory, memory) = (tempfile::tempdir().unwrap(), Memory::new(usize::MAX));
    let mut disk = Disk::open(directory.path(), &layout(3)).unwrap();
    // Enough to fill the log twice; then each kind of change that empties it.
    for round in 1..=330u64 {
        let put = |number: u8, value: Option<Vec<u8>>| {
            let record =
                Record { key: key(number), version: Version::new(round, 1), value: value.map(Into::into) };
            Change::Put(Slot::from(number % 3), record)
        };
        let changes = match round {
            305 => vec![put(4, None)],
            310 => vec![put(5, Some(vec![1; 5000]))],
            315 | 329 => vec![Change::Drop(1, disk.digest(1))],
            _ => (0..4)
                .map(|step| put(((round + 5 * step) % 12) as u8, Some(vec![round as u8; 2000])))
                .collect(),
        };
        disk.apply(&changes).unwrap();
        memory.apply(&changes).unwrap();
        assert_eq!(observe(&disk), observe(&memory), "round {round}");
        if [2, 100, 140, 306, 315, 330].contains(&round) {
            drop(disk);
            disk = Disk::open(directory.path(), &layout(3)).unwrap();
            assert_eq!(observe(&disk), observe(&memory), "reopened after round {round}");
        }
    }
}

#[test]
fn data_in_use_or_of_another_layout_or_format_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let open = |strips| Disk::open(directory.path(), &layout(strips));
    let first = open(3).unwrap();
    assert!(matches!(open(3), Err(OpenError::Locked)));
    drop(first);
    assert!(matches!(open(4), Err(OpenError::Layout { .. })));
    std::fs::write(directory.path().join("FORMAT"), "holdline-sandstone 2\n").unwrap();
    assert!(matches!(open(3), Err(OpenError::Format(_))));
}
