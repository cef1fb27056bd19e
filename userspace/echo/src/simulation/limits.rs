//! What happens at the bounds.

use std::time::Duration;

use super::world::World;
use crate::radio::Procedure;

#[test]
fn a_full_pool_rejects_an_attach_until_an_address_is_free() {
    let mut world = World::new(0, 7).unwrap();
    (0..5).for_each(|phone| world.perform(phone, Procedure::Attach).unwrap());
    let refusal = world.perform(5, Procedure::Attach).unwrap_err().to_string();
    assert!(refusal.contains("AttachReject"), "{refusal}");
    let freed = world.radio.phones[2].address;
    world.perform(2, Procedure::Detach).unwrap();
    world.perform(6, Procedure::Attach).unwrap();
    assert_eq!(world.radio.phones[6].address, freed);
}

#[test]
fn overload_is_signalled_and_queues_stay_bounded() {
    let mut world = World::new(0, 70).unwrap();
    let attach = |world: &mut World, phone| {
        world.radio.begin(phone, Procedure::Attach)?;
        world.run_for(Duration::from_millis(1))
    };
    world.sites_down = 2;
    (0..32).for_each(|phone| attach(&mut world, phone).unwrap());
    assert!(!world.radio.is_overloaded);
    (32..64).for_each(|phone| attach(&mut world, phone).unwrap());
    assert!(world.radio.is_overloaded);
    let refusal = attach(&mut world, 64).unwrap_err().to_string();
    assert!(refusal.contains("control_processing_overload"), "{refusal}");
    assert_eq!(world.agent_statuses().next().unwrap().queued, 64);

    // The pool has five addresses, so the phones are not followed to the end.
    world.radio.lose(0);
    world.sites_down = 0;
    // Each answer for a phone that has gone ends a run early.
    (0..1000).for_each(|_| _ = world.run_for(Duration::from_millis(50)));
    assert!(!world.radio.is_overloaded);
}
