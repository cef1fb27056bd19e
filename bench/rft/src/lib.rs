//! The RFT paper's experiment: a Cell Selector with 1 to 5 members, each driven over RMR, with its state in RFT
//! or in Redis. It runs on the loopback of a network namespace of its own.

mod group;
mod load;
mod redis;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use group::Group;
use holdline_bench_report::{Bench, Goal, Row, Sample, Suite};
use holdline_lab::Lab;
use load::{Generator, Pace, SITES};

/// The suite.
pub const RFT: Suite = Suite {
    name: "rft",
    about: "The Cell Selector on RFT, beside the same unreplicated and on Redis",
    needs: &["redis-server", "redis-cli"],
    run: |bench| Ok(run(bench)?),
};

const HOST: &str = "bench";
/// Throughput is measured with this many messages outstanding at each member.
const FULL: Pace = Pace::Window(128);

fn on_loopback<T: Send>(bench: &Bench, work: impl FnOnce(&Lab) -> Result<T> + Send) -> Result<T> {
    let lab = bench.lab()?;
    lab.add_host(HOST, HOST, &[])?;
    lab.enter(HOST, || work(&lab))?
}

fn length(bench: &Bench) -> Duration {
    Duration::from_millis(bench.size(400, 50))
}

fn measure(bench: &Bench, lab: &Lab, members: u16) -> Result<Vec<Row>> {
    let name = if members == 1 { "1 member".to_owned() } else { format!("{members} members") };
    let (replicated, unreplicated) = (Group::start(members, 1, 5000)?, Group::start(members, 0, 5100)?);
    let (mut rft, mut bare) =
        (Generator::connect(replicated.targets(SITES)?)?, Generator::connect(unreplicated.targets(SITES)?)?);
    redis::start_servers(lab, members)?;
    let mut waiting = Generator::connect(redis::start_selectors(members, false)?)?;
    let mut pipelined = Generator::connect(redis::start_selectors(members, true)?)?;

    let forms = [&mut rft, &mut bare, &mut waiting, &mut pipelined];
    let [ours, bare, theirs, pipelined] =
        bench.take_turns(&name, 5, forms, |form| anyhow::Ok(form.run(FULL, length(bench))?.per_second))?;
    // The machine's speed drifts, so each peak is taken just before the load that is 80% of it.
    let mut forms = [&mut rft, &mut waiting];
    let [slow, their_slow, light] =
        bench.take_turns(&name, 5, [(0, 0), (1, 1), (0, 1)], |&mut (form, pacer)| {
            let peak = forms[pacer].run(FULL, length(bench) / 2)?.per_second;
            anyhow::Ok(forms[form].run(Pace::Rate(0.8 * peak), length(bench))?.p99_ms)
        })?;

    let (sent, kept) = (rft.updates, replicated.updates_on_every_copy()?);
    ensure!(sent == kept, "{sent} updates were answered, but the contexts have {kept}");
    let rate =
        |baseline, rates: Sample| Row::new(format!("Messages, {name}"), "/s", &ours).beside(baseline, rates);
    Ok(vec![
        rate("Redis", theirs).goal(Goal::TimesAtLeast(5.0)).paper("2.6×"),
        rate("pipelined Redis", pipelined),
        rate("unreplicated", bare).goal(Goal::TimesAtLeast(0.85)),
        Row::new(format!("p99 at 80% of its own peak, {name}"), "ms", slow)
            .beside("Redis", &their_slow)
            .goal(Goal::AtMost(2.0)),
        Row::new(format!("p99 at 80% of Redis's peak, {name}"), "ms", light).beside("Redis", their_slow),
    ])
}

fn run(bench: &mut Bench) -> Result<()> {
    for members in bench.size(1..=5, 2..=2) {
        on_loopback(bench, |lab| measure(bench, lab, members))?.into_iter().for_each(|row| bench.add(row));
    }
    Ok(())
}

/// Measures a group of two with few contexts and with many.
pub fn scale(bench: &mut Bench) -> Result<()> {
    let sizes = bench.size([1000, 10_000], [10, 100]);
    let results = bench.gather("contexts", 5, sizes, |&mut contexts| {
        on_loopback(bench, |_| {
            let (group, started) = (Group::start(2, 1, 5000)?, Instant::now());
            let targets = group.targets(contexts as usize / 2)?;
            let creation = started.elapsed().as_secs_f64() / f64::from(contexts);
            Ok([1e6 * creation, 1e6 / Generator::connect(targets)?.run(FULL, 5 * length(bench))?.per_second])
        })
    })?;
    bench.add_scaled(
        [("Making each of {} xApp contexts", "µs"), ("A message, among {} contexts", "µs")],
        sizes,
        &results,
    );
    Ok(())
}
