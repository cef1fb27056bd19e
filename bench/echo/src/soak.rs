//! The paper's soak, on real processes.

use std::sync::mpsc;

use holdline_bench_report::{Bench, Row, Sample};
use holdline_echo::lab::{EchoLab, connect, sims};
use holdline_echo::radio::State;
use holdline_lab::{Outcome, Recipe};
use rand::Rng;
use rand::seq::IndexedRandom;

const VICTIMS: [&str; 6] = ["mme0", "mme1", "sgw0", "sgw1", "pgw0", "pgw1"];
const MESSAGES_PER_REQUEST: f64 = 3.0;
/// All are busy at once.
const PHONES: u32 = 4;

pub fn run(bench: &mut Bench) -> Outcome {
    let (lab, requests) = (bench.lab_on_disk()?, bench.size(6720, 100));
    EchoLab { subscribers: PHONES, agent_config: Vec::new(), mme_config: Vec::new() }.up(&lab)?;
    let (mut enb, at_once) = (connect(&lab, sims(PHONES))?, PHONES as usize);
    enb.bring_all_to(State::Idle, at_once)?;
    // A crash waits for the last victim to be back, so requests are never far ahead of their crashes.
    let (crash, victims) = mpsc::sync_channel(0);
    let (mut begun, mut dice) = (0, rand::rng());
    let (totals, crashes) = std::thread::scope(|scope| {
        let killer = scope.spawn(|| {
            victims.into_iter().try_fold(0, |crashes, host| {
                lab.kill(host).and_then(|()| lab.start(host)).map(|()| crashes + 1)
            })
        });
        let totals = enb.run(at_once, |_, state, _| {
            begun += 1;
            bench.step(&format!("request {begun} of {requests}")).ok()?;
            if dice.random_bool(0.01 * MESSAGES_PER_REQUEST) {
                crash.send(*VICTIMS.choose(&mut dice)?).ok()?;
            }
            (begun <= requests).then(|| state.onward())
        });
        drop(crash);
        (totals, killer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let (crashes, totals) = (crashes?, totals?);
    let measure = format!("{} requests through {crashes} crashes, none failed", totals.waits.len());
    bench.add(Row::at(99, measure, "ms", Sample::of(&totals.waits, |wait| wait.as_secs_f64() * 1e3)));
    Ok(bench.step("")?)
}
