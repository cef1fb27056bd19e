//! What a client sees when a replica or the gateway is lost. A reset or a wrong byte fails the suite.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use holdline_bench_report::{Bench, Goal, Row, Sample, Timeline};
use holdline_lab::tcp::{CLIENT, FRONT, GATEWAYS, VIP};
use holdline_lab::{Lab, pause};

use crate::client::{self, Watch};
use crate::contest::{Contest, Path, ensure_none_differed};
use crate::peer::{ECHO, Peer, SOURCE};

const GOAL: Goal = Goal::AtMost(50.0);
const WARM_UP: Duration = Duration::from_millis(50);
/// Outlasts an eviction, so that a stall which begins late is seen too.
pub const AFTERMATH: Duration = Duration::from_millis(250);
/// Two of the three replicas are lost in each round. `r0` leads at first.
const VICTIMS: [[&str; 2]; 2] = [["r0", "r1"], ["r2", "r0"]];
const SLICE_S: f64 = 0.02;
const TIMELINE_S: f64 = 3.0;

type Fault = fn(&Lab, &str) -> holdline_lab::Result<()>;

fn contest(bench: &mut Bench) -> Result<Contest> {
    let contest = Contest::new(bench, &[Path::Replicated(3)], &[ECHO, SOURCE], Peer::start)?;
    contest.labs().try_for_each(|lab| lab.shape(CLIENT, FRONT, "1gbit"))?;
    Ok(contest)
}

fn watches(lab: &Lab, address: Ipv4Addr) -> Result<[Watch; 2]> {
    let watches = [Watch::download(lab, address)?, Watch::dialogue(lab, address)?];
    Ok(pause(WARM_UP).map(|()| watches)?)
}

/// The stalls of a download and of a dialogue.
fn lose_replicas(bench: &Bench, lab: &Lab, address: Ipv4Addr, fault: Fault) -> Result<[Sample; 2]> {
    let (mut stalls, rounds) = ([Sample::default(), Sample::default()], bench.rounds(50));
    for (victims, round) in VICTIMS.into_iter().cycle().zip(1..=rounds) {
        bench.step(&format!("round {round} of {rounds}"))?;
        let mut watches = watches(lab, address)?;
        for victim in victims {
            let start = Instant::now();
            fault(lab, victim)?;
            let end = Instant::now() + AFTERMATH;
            for (watch, stalls) in watches.iter_mut().zip(&mut stalls) {
                stalls.0.push(watch.stall_ms(start, end)?);
            }
        }
        drop(watches);
        victims.iter().try_for_each(|host| lab.heal(host))?;
        lab.start_together(&victims)?;
    }
    Ok(stalls)
}

/// Mbit/s in each slice of a download, while a fault strikes each second. Only a baseline may lose the connection.
fn download_through(lab: &Lab, address: Ipv4Addr, faults: &[Fault]) -> Result<Vec<(f64, f64)>> {
    let (mut watch, start) = (Watch::download(lab, address)?, Instant::now());
    for (fault, second) in faults.iter().zip(1..) {
        let until = |at: Duration| pause(at.saturating_sub(start.elapsed()));
        until(Duration::from_secs(second) - AFTERMATH)?;
        let victim =
            if address == VIP { lead(lab).context("the download has no lead")? } else { "r0".to_owned() };
        until(Duration::from_secs(second))?;
        fault(lab, &victim)?;
    }
    let mut slices: Vec<_> =
        (0..(TIMELINE_S / SLICE_S) as u32).map(|slice| (f64::from(slice) * SLICE_S, 0.0)).collect();
    loop {
        let (at, bytes) = match watch.next() {
            Err(_) if address != VIP => break,
            arrival => arrival?,
        };
        let Some(slice) = slices.get_mut((at.duration_since(start).as_secs_f64() / SLICE_S) as usize) else {
            break;
        };
        slice.1 += 8e-6 * bytes as f64 / SLICE_S;
    }
    Ok(slices)
}

/// The host that leads the busiest connection.
fn lead(lab: &Lab) -> Option<String> {
    let flows = lab.holdline_json(GATEWAYS[0], &["flow", "list"]).ok()?;
    let busiest = flows["flows"].as_array()?.iter().min_by_key(|flow| flow["idle_ms"].as_u64())?;
    let address = busiest["lead"].as_str()?.parse().ok()?;
    Some(lab.hosts().into_iter().find(|host| host.addresses.contains(&address))?.name)
}

pub fn crashes(bench: &mut Bench) -> Result<()> {
    let contest = contest(bench)?;
    for (name, fault) in [("processes killed", Lab::kill as Fault), ("host cut off", Lab::cut)] {
        let stalls =
            contest.visit(Path::Replicated(3), |lab, address| lose_replicas(bench, lab, address, fault))?;
        for (traffic, stalls) in ["Download", "Requests"].into_iter().zip(stalls) {
            bench.add(
                Row::at(99, format!("{traffic}, {name}, {} times", stalls.0.len()), "ms", stalls).goal(GOAL),
            );
        }
    }
    contest.visit(Path::Replicated(3), |lab, _| ensure_none_differed(lab))?;
    bench.step("throughput over time")?;
    let mut timeline = Timeline::default();
    for (name, path, faults) in [
        ("Holdline, 3 replicas", Path::Replicated(3), &[Lab::kill, Lab::cut][..]),
        ("HAProxy", Path::Proxied, &[Lab::kill as Fault]),
    ] {
        timeline
            .lines
            .push((name.into(), contest.visit(path, |lab, address| download_through(lab, address, faults))?));
    }
    timeline.events = vec![(1.0, "the sending server is killed".into()), (2.0, "the next is cut off".into())];
    bench.add_timeline(timeline);
    Ok(())
}

/// The stalls of a download, a dialogue and a connection that was idle until the move.
fn lose_gateway(lab: &Lab, address: Ipv4Addr, [lost, heir]: [&str; 2]) -> Result<[f64; 3]> {
    let (mut idle, [mut download, mut dialogue]) =
        (client::connect(lab, address, ECHO)?, watches(lab, address)?);
    lab.cut(lost)?;
    lab.float_to(heir)?;
    let moved = Instant::now();
    let first_answer_ms = client::exchange(&mut idle, b"still there?")?.as_secs_f64() * 1e3;
    let end = moved + AFTERMATH;
    let stalls = [download.stall_ms(moved, end)?, dialogue.stall_ms(moved, end)?, first_answer_ms];
    Ok(lab.heal(lost).map(|()| stalls)?)
}

pub fn takeover(bench: &mut Bench) -> Result<()> {
    let contest = contest(bench)?;
    let sides = [Path::Replicated(3), Path::Routed].map(|path| (path, GATEWAYS));
    let sides = bench.gather("losing the gateway", 50, sides, |(path, gateways)| {
        let stalls = contest.visit(*path, |lab, address| lose_gateway(lab, address, *gateways));
        gateways.reverse();
        stalls
    })?;
    for (index, traffic) in
        ["Download", "Requests", "First request of an idle connection"].into_iter().enumerate()
    {
        let [ours, routed] = sides.each_ref().map(|side| Sample::of(side, |stalls| stalls[index]));
        let row = Row::at(99, format!("{traffic}, {} times", ours.0.len()), "ms", ours);
        bench.add(row.beside(Path::Routed.to_string(), routed).goal(GOAL));
    }
    Ok(())
}
