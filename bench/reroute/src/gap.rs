//! How long a key goes unanswered when its primary is killed, with the gateway's daemon dead throughout.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use holdline_bench_report::{Bench, Goal, Row, Sample};
use holdline_lab::{PATIENCE, Signal};
use holdline_routes::Key;
use holdline_steered::Role;
use tokio::time::{MissedTickBehavior, interval, timeout};

use crate::site::{POOL, Probe, Site};

const KEY: u64 = 7;

/// Sends a message a millisecond, and gives the time from the primary's last echo to the backup's first.
async fn fail_over(site: &Site, probe: &mut Probe) -> Result<Duration> {
    let mut ticks = interval(Duration::from_millis(1));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    // Spreads the kills evenly between two heartbeats.
    let mut echoes_to_go = rand::random_range(10..30);
    let mut last_echo = Instant::now();
    loop {
        tokio::select! {
            _ = ticks.tick() => probe.sender.send(site.listen, KEY, &[0; 100]).await?,
            echo = probe.receiver.recv() => match site.author(&echo?) {
                (Some(0), _) => {
                    (last_echo, echoes_to_go) = (Instant::now(), echoes_to_go - 1);
                    if echoes_to_go == 0 {
                        site.processes[0].signal(Signal::SIGKILL);
                    }
                }
                (Some(1), Role::Backup) if echoes_to_go <= 0 => return Ok(last_echo.elapsed()),
                _ => {}
            },
        }
    }
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let kills = bench.rounds(100);
    for (hook, offloads) in [("tcx", "Offloads on TCX"), ("xdp", "Offloads on XDP")] {
        let mut site = Site::new(bench.lab()?, hook, false, "")?;
        bench.note_link(offloads, &site.lab, "gateway", "back")?;
        let route = [(Key::Number(KEY), site.members[..2].to_vec())];
        site.runtime.block_on(site.leader(POOL, &site.secret)?.write(1, &route))?;
        site.lab.kill("gateway")?;
        let mut probe = site.probe("outside")?;
        let mut gaps = Vec::new();
        for kill in 1..=kills {
            bench.step(&format!("{hook}, kill {kill} of {kills}"))?;
            site.expect(&mut probe, KEY, b"back again", 0, Role::Primary)?;
            let gap = site.runtime.block_on(async { timeout(PATIENCE, fail_over(&site, &mut probe)).await });
            gaps.push(gap.context("the backup never answered")??.as_secs_f64() * 1e3);
            site.processes[0].kill();
            site.processes[0] = site.spawn(0)?;
        }
        let measure = format!("On {}, {kills} kills", hook.to_uppercase());
        bench.add(Row::at(99, measure, "ms", Sample(gaps)).goal(Goal::AtMost(50.0)));
    }
    Ok(())
}
