//! The three outages of the paper. Each is first shown to happen without its guard, so that the test means something.

use std::time::Duration;

use tokio::sync::mpsc;

use super::surroundings::{Event, Fault, Faults, KEY, Message, Part};
use super::world::World;
use crate::gtp::{Call, Datagram, Interface, Packet, Request};
use crate::lock;
use crate::planted::{Bug, PLANTED};
use crate::radio::Failure;
use crate::radio::Procedure::{self, Attach, Detach, Release, Service};

fn after(procedures: &[Procedure]) -> Result<World, Failure> {
    let mut world = World::new(0, 1)?;
    procedures.iter().try_for_each(|&procedure| world.perform(0, procedure))?;
    world.run_for(Duration::from_millis(100))?;
    Ok(world)
}

fn happens_only_with(bug: Bug, outage: impl Fn() -> Result<(), Failure>) {
    PLANTED.set(Some(bug));
    assert!(outage().is_err(), "{bug:?} does no harm here");
    PLANTED.set(None);
    outage().unwrap();
}

/// Figure 3b.
#[test]
fn a_crash_of_every_instance_loses_no_context() {
    let outage = |forgets: bool| {
        let mut world = after(&[Attach, Release])?;
        world.crash_everything();
        if forgets {
            lock(&world.shared).memory = <_>::default();
        }
        world.perform(0, Service)?;
        world.calm_down()
    };
    assert!(outage(true).is_err());
    outage(false).unwrap();
}

/// Figure 3c: an instance stalls in a detach, at any step of it, and wakes after the phone has attached again.
#[test]
fn a_stale_detach_does_not_undo_a_new_attach() {
    let mut world = after(&[Attach]).unwrap();
    let before = world.steps();
    world.perform(0, Detach).unwrap();
    let steps = world.steps() - before;
    for bug in [Bug::StaleRequestsRun, Bug::BlindWrites] {
        happens_only_with(bug, || {
            (0..steps).try_for_each(|step| {
                let mut world = after(&[Attach])?;
                world.set_faults(Faults::At(step, Fault::Stall));
                [Detach, Attach, Release]
                    .into_iter()
                    .try_for_each(|procedure| world.perform(0, procedure))?;
                world.calm_down()?;
                world.perform(0, Service)
            })
        });
    }
}

fn repeat(world: &mut World, call: Call) -> Result<(), Failure> {
    let octets = Datagram { sequence: 2, packet: Packet::Call(call) }.encode(Interface::S11, &KEY);
    let message = Message::ToGateway { part: Part::Sgw, octets, caller: mpsc::unbounded_channel().0 };
    lock(&world.shared).schedule(Duration::ZERO, Event::Arrive(message));
    world.run_for(Duration::from_secs(1))
}

fn first_call(world: &World, is_wanted: impl Fn(&Request) -> bool) -> Call {
    lock(&world.shared).calls.iter().find(|call| is_wanted(&call.request)).cloned().unwrap()
}

/// Section 4.4. The eNodeB's TEID comes with Modify Bearer, so a late copy would bring an old one back.
#[test]
fn a_duplicated_modify_bearer_gives_no_second_teid() {
    happens_only_with(Bug::StaleRequestsRun, || {
        let mut world = after(&[Attach])?;
        let (modify, tunnels) =
            (first_call(&world, |request| matches!(request, Request::Modify { .. })), world.tunnels(0));
        repeat(&mut world, modify.clone())?;
        assert_eq!(world.tunnels(0), tunnels);
        [Release, Service].into_iter().try_for_each(|procedure| world.perform(0, procedure))?;
        world.run_for(Duration::from_millis(100))?;
        repeat(&mut world, modify)?;
        world.audit()
    });
}

/// In standard GTP the SGW's own TEID comes with Create Session, so that is where a copy could give two.
#[test]
fn a_duplicated_create_session_gives_no_second_teid() {
    happens_only_with(Bug::DuplicatesRun, || {
        let mut world = World::new(0, 1)?;
        world.radio.begin(0, Attach)?;
        world.run_until("the session", |world| !world.tunnels(0).is_empty())?;
        let (create, tunnels) =
            (first_call(&world, |request| matches!(request, Request::Create(_))), world.tunnels(0));
        // The next request is held up meanwhile, so that this is still the SGW's newest.
        world.sites_down = 2;
        repeat(&mut world, create)?;
        world.sites_down = 0;
        world.calm_down()?;
        let uplinks = [tunnels, world.tunnels(0)].map(|tunnels| tunnels[0].uplink);
        if uplinks[0] == uplinks[1] { Ok(()) } else { Err(Failure(format!("two TEIDs: {uplinks:?}"))) }
    });
}
