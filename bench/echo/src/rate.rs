//! Phones that go between idle and connected as fast as the core answers.

use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use holdline_echo::lab::{EchoLab, ONE_HOST, add_etcd, connect, etcd_urls, sims, start_single, wire_single};
use holdline_echo::radio::State;
use holdline_lab::{Lab, Outcome, Recipe};

use crate::bare;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Layout {
    /// The whole core in one process, on the embedded store
    Embedded,
    /// The same, on three etcd members
    Etcd,
    /// The lab of `holdline lab up echo`
    Replicated,
}

#[derive(Args)]
pub struct Options {
    #[arg(value_enum)]
    layout: Layout,
    /// How many phones to attach; each number is measured in turn
    #[arg(long, value_delimiter = ',', default_value = "1000,10000")]
    phones: Vec<u32>,
    /// The length of each measurement
    #[arg(long, default_value_t = 5)]
    seconds: u64,
    /// Procedures under way at one time
    #[arg(long, default_value_t = 256)]
    at_once: usize,
}

/// The commits of all components so far.
fn commits(lab: &Lab) -> u64 {
    let is_core = |role: &str| ["core", "mme", "sgw", "pgw"].contains(&role);
    let statuses = lab
        .hosts()
        .into_iter()
        .filter(|host| is_core(&host.role))
        .filter_map(|host| lab.status(&host.name).ok());
    let parts = statuses.flat_map(|status| {
        ["mme", "sgw", "pgw"].map(|part| status["echo"][part]["requests"]["committed"].as_u64())
    });
    parts.flatten().sum()
}

pub fn run(options: &Options) -> Outcome {
    let (lab, subscribers) = (Lab::new()?, options.phones.iter().copied().max().unwrap_or(1));
    let stores = ["store0", "store1", "store2"].map(String::from);
    match options.layout {
        Layout::Embedded => wire_single(&lab).and_then(|()| start_single(&lab, ONE_HOST, subscribers))?,
        Layout::Etcd => {
            wire_single(&lab)?;
            for (host, number) in stores.iter().zip(10..) {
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
    let length = Duration::from_secs(options.seconds);
    for &phones in &options.phones {
        let (mut enb, began) = (connect(&lab, sims(phones))?, Instant::now());
        enb.bring_all_to(State::Connected, options.at_once)?;
        let attaches = f64::from(phones) / began.elapsed().as_secs_f64();
        // This also waits for the last Attach Complete to be committed.
        enb.bring_all_to(State::Idle, options.at_once)?;

        let (before, began) = (commits(&lab), Instant::now());
        let totals =
            enb.run(options.at_once, |_, state, _| (began.elapsed() < length).then(|| state.onward()))?;
        let seconds = began.elapsed().as_secs_f64();
        let (messages, commits) =
            (totals.messages as f64 / seconds, (commits(&lab) - before) as f64 / seconds);
        let (median, slow) = (totals.wait_at(0.5), totals.wait_at(0.99));
        println!(
            "{:?}, {phones} phones: {messages:.0} S1AP messages/s, {commits:.0} commits/s, median {median:.0?}, \
             p99 {slow:.0?}; {attaches:.0} attaches/s",
            options.layout
        );
        enb.bring_all_to(State::Idle, options.at_once)?;
        if options.layout != Layout::Embedded {
            let url = etcd_urls(&lab, &stores, "http")?.remove(0);
            let bare = lab.enter("store0", || bare::rate(&url, options.at_once, length))??;
            let (of_messages, of_commits) = (100.0 * messages / bare, 100.0 * commits / bare);
            println!(
                "  bare compare-and-swap: {bare:.0}/s; messages are {of_messages:.0}% of that, commits {of_commits:.0}%"
            );
        }
    }
    Ok(())
}
