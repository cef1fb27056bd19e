//! Faults of the active member, under one association from Linux.

use anyhow::{Context, Result};
use holdline_bench_report::{Bench, Goal, Row, Sample};
use holdline_lab::Signal;

use crate::guest::Guest;
use crate::site::{SERVICE_V4, Site};

/// Starts the pair, and a guest that sends it a message each millisecond.
pub fn start(site: &mut Site, ppid: u32) -> Result<Guest> {
    site.start_pair()?;
    let guest =
        Guest::boot(&site.lab, &format!("peer send {} {} {ppid}", site.service.ip(), site.service.port()))?;
    guest.wait_until_ready().map(|()| guest)
}

/// Kills the active member with SIGKILL, or freezes it with SIGSTOP, and waits until it is back in the pair.
///
/// Gives the longest time in ms between two echoes.
pub fn fail_active(site: &mut Site, guest: &Guest, signal: Signal) -> Result<u32> {
    let (active, start) = (site.wait_until_paired()?, guest.progress());
    site.signal(active, signal);
    guest.wait_for_progress()?;
    if signal == Signal::SIGSTOP {
        site.wait_for_role(1 - active, "alone")?;
        site.signal(active, Signal::SIGCONT);
        site.wait_for_role(active, "standby")?;
    } else {
        site.start(active)?;
        site.wait_until_paired()?;
    }
    guest.wait_for_progress()?;
    guest.longest_gap_since(start).context("the peer reported no gap")
}

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    bench.step("booting the peer")?;
    let this = std::env::current_exe()?.display().to_string();
    let mut site = Site::steered(bench.lab()?, &[&this, "bench", "peer", "sctp"], SERVICE_V4, "tcx")?;
    bench.note_gateway(&site.lab, "gateway", "back")?;
    site.patience = bench.size(1, site.patience);
    let guest = start(&mut site, 18)?;
    for (fault, signal) in [("killed", Signal::SIGKILL), ("frozen", Signal::SIGSTOP)] {
        let [gaps] = bench.gather(fault, 100, [()], |()| fail_active(&mut site, &guest, signal))?;
        let measure = format!("Gap with the active one {fault}, {} times", gaps.len());
        bench.add(
            Row::at(99, measure, "ms", Sample::of(&gaps, |&gap| gap.into()))
                .decimals(0)
                .goal(Goal::AtMost(50.0)),
        );
    }
    guest.finish()
}
