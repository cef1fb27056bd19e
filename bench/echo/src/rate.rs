//! Phones that go between idle and connected as fast as the core answers.

use std::time::{Duration, Instant};

use holdline_bench_report::tools::{peak_memory_mib, seconds};
use holdline_bench_report::{Bench, Goal, Result, Row, Sample};
use holdline_echo::lab::{EchoLab, ONE_HOST, add_etcd, connect, etcd_urls, sims, start_single, wire_single};
use holdline_echo::radio::{Driver, State};
use holdline_lab::{Lab, Outcome, Recipe};

use crate::bare;

/// Procedures under way at one time.
const AT_ONCE: usize = 256;
const STORES: [&str; 3] = ["store0", "store1", "store2"];

#[derive(Clone, Copy, PartialEq)]
enum Layout {
    /// The whole core in one process, on the embedded store.
    Embedded,
    /// The same, on three etcd members.
    Etcd,
    /// The lab of `holdline lab up echo`.
    Replicated,
}

fn build(bench: &Bench, layout: Layout, subscribers: u32) -> Result<Lab> {
    bench.step("building a lab")?;
    let (lab, stores) = (bench.lab_on_disk()?, STORES.map(String::from));
    match layout {
        Layout::Embedded => wire_single(&lab).and_then(|()| start_single(&lab, ONE_HOST, subscribers))?,
        Layout::Etcd => {
            wire_single(&lab)?;
            for (host, number) in STORES.iter().zip(10..) {
                lab.add_host(host, "store", &[("front", number)])?;
            }
            add_etcd(&lab, &stores, None)?;
            let urls = etcd_urls(&lab, &stores, "http")?;
            start_single(&lab, &format!("{ONE_HOST}[echo.store]\netcd = {urls:?}\n"), subscribers)?;
        }
        Layout::Replicated => {
            EchoLab { subscribers, agent_config: Vec::new(), mme_config: Vec::new() }.up(&lab)?
        }
    }
    Ok(lab)
}

/// The eNodeB with its phones attached and idle, and the seconds that attaching took.
fn attach(bench: &Bench, lab: &Lab, phones: u32) -> Result<(Driver, f64)> {
    bench.step(&format!("attaching {phones} phones"))?;
    let mut enb = connect(lab, sims(phones))?;
    let taken = seconds(|| enb.bring_all_to(State::Connected, AT_ONCE))?;
    // This also waits for the last Attach Complete to be committed.
    enb.bring_all_to(State::Idle, AT_ONCE)?;
    Ok((enb, taken))
}

fn length(bench: &Bench) -> Duration {
    Duration::from_millis(bench.size(2000, 100))
}

/// S1AP messages a second, and the p99 of a procedure in ms.
fn signal(enb: &mut Driver, length: Duration) -> Result<[f64; 2]> {
    let began = Instant::now();
    let totals = enb.run(AT_ONCE, |_, state, _| (began.elapsed() < length).then(|| state.onward()))?;
    Ok([totals.messages as f64 / began.elapsed().as_secs_f64(), totals.wait_at(0.99).as_secs_f64() * 1e3])
}

fn bare_writes(lab: &Lab, length: Duration) -> Result<f64> {
    let url = etcd_urls(lab, &STORES.map(String::from), "http")?.remove(0);
    lab.enter(STORES[0], || bare::rate(&url, AT_ONCE, length))?
}

pub fn run(bench: &mut Bench) -> Outcome {
    let sizes = bench.size(&[1000, 10_000][..], &[20]);
    for (layout, name, sizes) in [
        (Layout::Embedded, "Embedded store", sizes),
        (Layout::Etcd, "On etcd", sizes),
        (Layout::Replicated, "Replicated lab", &sizes[..1]),
    ] {
        let lab = build(bench, layout, sizes[sizes.len() - 1])?;
        for &phones in sizes {
            let (mut enb, name) = (attach(bench, &lab, phones)?.0, format!("{name}, {phones} phones"));
            let [ours, bare] =
                bench.gather(&name, 3, [true, false], |&mut is_ours| match (is_ours, layout) {
                    (true, _) => signal(&mut enb, length(bench)),
                    (false, Layout::Embedded) => Ok([0.0; 2]),
                    (false, _) => Ok([bare_writes(&lab, length(bench))?, 0.0]),
                })?;
            enb.bring_all_to(State::Idle, AT_ONCE)?;
            let rate = Row::new(&name, "/s", Sample::of(&ours, |round| round[0]));
            bench.add(match layout {
                Layout::Embedded => rate.goal(Goal::AtLeast(9000.0)).paper("about 900/s"),
                _ => rate
                    .beside("bare etcd writes", Sample::of(&bare, |round| round[0]))
                    .goal(Goal::TimesAtLeast(0.7)),
            });
            bench.add(Row::new(
                format!("{name}, p99 of a procedure"),
                "ms",
                Sample::of(&ours, |round| round[1]),
            ));
        }
    }
    Ok(())
}

/// Measures the core at two sizes, both within its default pool of addresses.
pub fn scale(bench: &mut Bench) -> Outcome {
    let sizes = bench.size([5000, 50_000], [10, 100]);
    let results = bench.gather("phones", 1, sizes, |&mut phones| -> Result<_> {
        let (lab, each) = (build(bench, Layout::Embedded, phones)?, f64::from(phones));
        let idle_mib = peak_memory_mib(&lab, "core")?;
        let (mut enb, attaching) = attach(bench, &lab, phones)?;
        let [rate, _] = signal(&mut enb, 2 * length(bench))?;
        Ok([1e6 * attaching / each, 1e6 / rate, 1024.0 * (peak_memory_mib(&lab, "core")? - idle_mib) / each])
    })?;
    let measures = [
        ("Attaching each of {} phones", "µs"),
        ("An S1AP message, among {} phones", "µs"),
        ("The core's growth for each of {} phones", "KiB"),
    ];
    bench.add_scaled(measures, sizes, &results);
    Ok(())
}
