//! The whole core in virtual time: real agents, engines and codecs between strict phones and a faulty world.
//!
//! A seed replays any failure. `HOLDLINE_SEEDS` widens the random runs.

mod audit;
mod limits;
mod outages;
mod surroundings;
mod world;

use std::time::Duration;

use rand::Rng;

use crate::planted::{Bug, PLANTED};
use crate::radio::{Failure, Procedure, State};
use surroundings::{Fault, Faults};
use world::{AGENTS, World};

const PHONES: u32 = 4;

/// One phone's whole life, in which every component is asked everything.
const LIFE: [Procedure; 11] = [
    Procedure::Attach,
    Procedure::Release,
    Procedure::Update,
    Procedure::Service,
    Procedure::Handover(1),
    Procedure::PathSwitch(2),
    Procedure::Restart,
    Procedure::Release,
    Procedure::Detach,
    Procedure::Attach,
    Procedure::Release,
];

fn seeds(default: u64) -> std::ops::Range<u64> {
    0..std::env::var("HOLDLINE_SEEDS")
        .map_or(default, |seeds| seeds.parse().expect("HOLDLINE_SEEDS is a number"))
}

/// Has a phone, an intruder, the network or an agent do something at random.
fn stir(world: &mut World) -> Result<(), Failure> {
    let [index, enb, dice] = [PHONES as usize, AGENTS, 100].map(|limit| world.dice().random_range(0..limit));
    let (is_up, is_known) = (world.ready[enb], world.is_known(enb));
    let phone = &mut world.radio.phones[index];
    let procedure = match (dice, phone.state()) {
        (0, _) => return world.lose_agent(enb),
        (1..5, _) => return world.take_over(enb),
        (5..20, State::Connected | State::Idle) if is_up => return world.radio.intrude(index, enb),
        _ if phone.procedure.is_some() || !is_up || world.resting.contains(&index) => return Ok(()),
        (20..30, State::Idle) => return world.page(index),
        (_, State::Detached) => Procedure::Attach,
        (20..45, State::Connected) if enb != phone.enb && is_known => Procedure::Handover(enb),
        // Over X2 a phone can outrun its own signalling, which any core would refuse.
        (45..60, State::Connected) if enb != phone.enb && phone.is_confirmed => Procedure::PathSwitch(enb),
        (60..66, State::Connected) => Procedure::Restart,
        (66..72, _) => Procedure::Detach,
        (72..80, _) => Procedure::Update,
        (_, state) => state.onward(),
    };
    if phone.connection.is_none() && (phone.is_confirmed || !world.ready[phone.enb]) {
        phone.enb = enb;
    }
    if world.ready[phone.enb] { world.radio.begin(index, procedure) } else { Ok(()) }
}

/// Gives how many procedures, faults, resynchronisations and transfers of IDs there were.
fn chaos(seed: u64) -> Result<[u64; 4], Failure> {
    let mut world = World::new(seed, PHONES)?;
    for _ in 0..2 {
        world.set_faults(Faults::Random([0.01, 0.04, 0.1][seed as usize % 3]));
        for _ in 0..120 {
            stir(&mut world)?;
            let pause = Duration::from_millis(world.dice().random_range(0..60));
            world.run_for(pause)?;
        }
        world.calm_down()?;
    }
    let (resyncs, inherited) =
        world.agent_counters().fold((0, 0), |sums, each| (sums.0 + each.resyncs, sums.1 + each.inherited));
    world.fade_out()?;
    Ok([world.finished, world.faults_injected(), resyncs, inherited])
}

#[test]
fn random_faults_show_phones_one_reliable_core_and_leak_nothing() {
    let [finished, faults, resyncs, inherited] = seeds(150).fold([0; 4], |sums, seed| {
        let counts = chaos(seed).unwrap_or_else(|failure| panic!("seed {seed}: {failure}"));
        std::array::from_fn(|index| sums[index] + counts[index])
    });
    println!(
        "{finished} procedures, {faults} faults, {resyncs} resynchronisations, {inherited} transfers of IDs"
    );
    assert!([finished, faults, resyncs, inherited].iter().all(|&count| count > seeds(150).end));
}

fn live(faults: Faults) -> Result<World, Failure> {
    let mut world = World::new(0, 1)?;
    world.set_faults(faults);
    for procedure in LIFE {
        world.perform(0, procedure)?;
        if !world.resting.is_empty() {
            break;
        }
    }
    Ok(world)
}

#[test]
fn each_fault_at_each_step_of_a_phones_life_is_harmless() {
    let steps = live(Faults::None).unwrap().steps();
    assert!(steps > 200, "only {steps} steps");
    for fault in Fault::ALL {
        for step in 0..steps {
            let ended = live(Faults::At(step, fault)).and_then(|mut world| world.calm_down());
            ended.unwrap_or_else(|failure| panic!("{fault:?} at step {step}: {failure}"));
        }
    }
    println!("{} faults at each of {steps} steps", Fault::ALL.len());
}

#[test]
fn a_handover_passes_the_request_id_on_with_no_resynchronisation() {
    let mut world = World::new(0, 1).unwrap();
    for procedure in [Procedure::Attach, Procedure::Handover(1), Procedure::Release] {
        world.perform(0, procedure).unwrap();
    }
    let counters: Vec<_> =
        world.agent_counters().map(|counters| (counters.resyncs, counters.inherited)).collect();
    assert_eq!(counters, [(1, 1), (0, 2), (0, 0)]);
}

#[test]
fn an_agent_moves_to_the_second_site_and_stays_there() {
    let mut world = World::new(0, 1).unwrap();
    world.perform(0, Procedure::Attach).unwrap();
    world.sites_down = 1;
    world.perform(0, Procedure::Release).unwrap();
    let retries = world.agent_counters().next().unwrap().retries;
    world.perform(0, Procedure::Service).unwrap();
    let after = world.agent_counters().next().unwrap();
    assert_eq!((after.site_changes, after.retries), (1, retries));
}

/// The paper's section 6: service and release requests, and a crash on 1% of the S1AP messages.
#[test]
fn the_papers_soak_ends_with_no_failure() {
    const REQUESTS: u64 = 6720;
    let mut world = World::new(1, 1).unwrap();
    world.perform(0, Procedure::Attach).unwrap();
    let (messages, mut crashes) = (world.messages, 0);
    for _ in 0..REQUESTS {
        // Each request is three messages, and takes about twelve steps.
        if world.dice().random_bool(0.03) {
            let step = world.dice().random_range(0..12);
            world.set_faults(Faults::At(step, Fault::Crash));
            crashes += 1;
        }
        world.perform(0, world.radio.phones[0].state().onward()).unwrap();
    }
    world.calm_down().unwrap();
    assert_eq!((world.finished, world.messages - messages), (1 + REQUESTS, 3 * REQUESTS));
    assert!(crashes > 150 && world.faults_injected() > crashes * 9 / 10, "{crashes} crashes");
}

#[test]
fn planted_bugs_are_caught() {
    use Bug::*;
    for bug in [
        StaleRequestsRun,
        DuplicatesRun,
        BlindWrites,
        NoTombstones,
        ClaimsKept,
        OrphansIgnored,
        ReplyWithoutCommit,
        ResentAfterFence,
    ] {
        PLANTED.set(Some(bug));
        let caught = (0..600).find_map(|seed| Some((seed, chaos(seed).err()?)));
        let (seed, failure) = caught.unwrap_or_else(|| panic!("{bug:?} was not caught"));
        PLANTED.set(None);
        assert!(chaos(seed).is_ok(), "seed {seed} fails without {bug:?} too");
        println!("{bug:?}: seed {seed}: {failure}");
    }
}
