//! The paper's soak, on real processes.

use std::sync::mpsc;

use clap::Args;
use holdline_echo::lab::{EchoLab, connect, sims};
use holdline_echo::radio::State;
use holdline_lab::{Lab, Outcome, Recipe};
use rand::Rng;
use rand::seq::IndexedRandom;

const VICTIMS: [&str; 6] = ["mme0", "mme1", "sgw0", "sgw1", "pgw0", "pgw1"];
const MESSAGES_PER_REQUEST: f64 = 3.0;

#[derive(Args)]
pub struct Options {
    /// Service and release requests in all
    #[arg(long, default_value_t = 6720)]
    requests: usize,
    /// Phones, all busy at once
    #[arg(long, default_value_t = 4)]
    phones: u32,
}

pub fn run(options: &Options) -> Outcome {
    let lab = Lab::new()?;
    EchoLab { subscribers: options.phones, agent_config: Vec::new(), mme_config: Vec::new() }.up(&lab)?;
    let (mut enb, at_once) = (connect(&lab, sims(options.phones))?, options.phones as usize);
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
            if dice.random_bool(0.01 * MESSAGES_PER_REQUEST) {
                crash.send(*VICTIMS.choose(&mut dice)?).ok()?;
            }
            (begun <= options.requests).then(|| state.onward())
        });
        drop(crash);
        (totals, killer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let (crashes, totals) = (crashes?, totals?);
    let (requests, messages, median, longest) =
        (totals.waits.len(), totals.messages, totals.wait_at(0.5), totals.wait_at(1.0));
    println!(
        "{requests} requests, {messages} S1AP messages, {crashes} crashes, no failure; median {median:.0?}, longest {longest:.0?}"
    );
    Ok(())
}
