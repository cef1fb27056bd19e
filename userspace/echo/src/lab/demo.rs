//! `holdline demo echo`.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::Duration;

use holdline_lab::{Lab, Outcome, pause, wait_for};

use super::transfer::Transfer;
use super::{connect, sims, tether};
use crate::radio::{Procedure, State};

const PHONES: u32 = 50;
const AT_ONCE: usize = 8;
const VICTIMS: [(&str, &str); 6] = [
    ("mme0", "an MME"),
    ("sgw0", "an SGW"),
    ("pgw0", "a PGW"),
    ("hss0", "an HSS"),
    ("store0", "a member of the session store"),
    ("agent0", "the agent that the eNodeB's packets go to"),
];
const OUTAGE: Duration = Duration::from_secs(1);

/// Mostly in and out of idle, with an update or a new attach now and then.
fn busy_life(state: State, done: usize) -> Procedure {
    match (state, done % 11) {
        (State::Connected, 0) => Procedure::Restart,
        (State::Idle, 1) => Procedure::Update,
        (State::Idle, 2) => Procedure::Detach,
        _ => state.onward(),
    }
}

fn break_things(
    lab: &Lab,
    transfer: &Transfer,
    done: &AtomicUsize,
    stop: &AtomicBool,
    story: &mpsc::Sender<String>,
) -> Outcome {
    for (host, what) in VICTIMS {
        lab.kill(host)?;
        let (before, megabytes) = (done.load(Relaxed), transfer.megabytes());
        pause(OUTAGE)?;
        wait_for("the phones to carry on", || {
            stop.load(Relaxed) || done.load(Relaxed) > before + 2 * AT_ONCE
        })?;
        if stop.load(Relaxed) {
            break;
        }
        let (procedures, megabytes) = (done.load(Relaxed) - before, transfer.megabytes() - megabytes);
        story.send(format!(
            "  killed {host}, {what}: {procedures} procedures and {megabytes:.1} MB went on without it"
        ))?;
        lab.start(host)?;
    }
    Ok(())
}

pub(super) fn run(lab: &Lab, subscribers: u32, out: &mut dyn Write) -> Outcome {
    let phones = PHONES.min(subscribers);
    if phones < 2 {
        return Err("the demo needs at least 2 subscribers".into());
    }
    let mut enb = connect(lab, sims(phones))?;
    enb.bring_all_to(State::Connected, AT_ONCE)?;
    let radio = tether(lab, &enb, "gateway")?;
    let transfer = Transfer::start(lab)?;
    writeln!(out, "An eNodeB has attached {phones} phones. One downloads through its tunnel.")?;
    writeln!(out, "The others keep the core busy, and never repeat a message.")?;

    let (done, stop, (story, told)) = (AtomicUsize::new(0), AtomicBool::new(false), mpsc::channel());
    let (totals, broken) = std::thread::scope(|scope| {
        let breaker = scope.spawn(|| break_things(lab, &transfer, &done, &stop, &story));
        let totals = enb.run(AT_ONCE, |phone, state, totals| {
            done.store(totals.waits.len(), Relaxed);
            // If nobody reads the story, the next line below fails.
            told.try_iter().for_each(|line| _ = writeln!(out, "{line}"));
            (phone > 0 && !breaker.is_finished()).then(|| busy_life(state, totals.waits.len()))
        });
        stop.store(true, Relaxed);
        (totals, breaker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let totals = totals?;
    broken?;
    let (count, median, longest) = (totals.waits.len(), totals.wait_at(0.5), totals.wait_at(1.0));
    writeln!(
        out,
        "{count} procedures, none failed. The median took {median:.0?} and the longest {longest:.0?}."
    )?;
    let (megabytes, pause) = transfer.finish()?;
    drop(radio);
    writeln!(
        out,
        "{megabytes:.1} MB arrived intact on one TCP connection. The longest pause was {pause:.0?}."
    )?;

    enb.bring_all_to(State::Idle, AT_ONCE)?;
    let held: BTreeSet<_> = enb.addresses().iter().map(ToString::to_string).collect();
    let listed = lab.holdline_json("mme0", &["ue", "list"])?;
    let bearers =
        listed.as_array().into_iter().flatten().filter_map(|phone| phone["bearers"].as_array()).flatten();
    let stored: Vec<_> = bearers.filter_map(|bearer| bearer["address"].as_str()).collect();
    if held.len() != phones as usize
        || stored.len() != held.len()
        || !stored.iter().all(|&address| held.contains(address))
    {
        return Err(format!("the phones have {held:?}, and the core has {stored:?}").into());
    }
    Ok(writeln!(
        out,
        "The core has exactly the {phones} sessions that the phones have, each with an address of its own."
    )?)
}
