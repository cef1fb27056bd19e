//! How long a key goes unanswered when its primary is killed, with the gateway's daemon dead throughout.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use holdline_bench_reroute::site::{POOL, Probe, Site};
use holdline_lab::{PATIENCE, Signal};
use holdline_routes::Key;
use holdline_steered::Role;
use tokio::time::{MissedTickBehavior, interval, timeout};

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

pub fn report(kills: usize) -> Result<()> {
    println!(
        "{:<36}{:>8}{:>8}{:>8}{:>8}",
        format!("gap in ms, {kills} kills"),
        "least",
        "median",
        "p99",
        "longest"
    );
    for hook in ["tcx", "xdp"] {
        let mut site = Site::new(std::env::current_exe()?, hook, false, "")?;
        let route = [(Key::Number(KEY), site.members[..2].to_vec())];
        site.runtime.block_on(site.leader(POOL, &site.secret)?.write(1, &route))?;
        site.lab.kill("gateway")?;
        let mut probe = site.probe("outside")?;
        let mut gaps = Vec::new();
        for _ in 0..kills {
            site.expect(&mut probe, KEY, b"back again", 0, Role::Primary)?;
            let gap = site.runtime.block_on(async { timeout(PATIENCE, fail_over(&site, &mut probe)).await });
            gaps.push(gap.context("the backup never answered")??.as_secs_f64() * 1e3);
            site.processes[0].kill();
            site.processes[0] = site.spawn(0)?;
        }
        gaps.sort_by(f64::total_cmp);
        let [least, median, p99, longest] =
            [0, 50, 99, 100].map(|percent| gaps[(kills * percent).div_ceil(100).max(1) - 1]);
        println!("{hook:<36}{least:>8.1}{median:>8.1}{p99:>8.1}{longest:>8.1}");
    }
    Ok(())
}
