//! One Linux association, through the gateway, while the pair that terminates it is broken again and again.

use std::sync::mpsc::{TryRecvError, channel};
use std::time::Duration;

use holdline_lab::{Lab, Signal};
use holdline_sctp::{Association, Config};

use crate::guest::Guest;
use crate::site::{HOSTS, SERVICE_V4, SERVICE_V6, Site};
use crate::sockets::{exchange, on_host};

fn start(service: &str, hook: &str, ppid: u32) -> (Site, Guest) {
    let mut site = Site::steered(service, hook);
    site.start_pair();
    let guest =
        Guest::boot(&site.lab, &format!("peer send {} {} {ppid}", site.service.ip(), site.service.port()));
    guest.wait_until_ready();
    (site, guest)
}

fn rounds(default: usize) -> usize {
    std::env::var("HOLDLINE_ROUNDS").map_or(default, |rounds| rounds.parse().unwrap())
}

/// `gaps` has those of failing the first host, to which the gateway was sending, and then the second.
fn print_gaps(gaps: [Vec<u32>; 2]) {
    for (mut gaps, route) in gaps.into_iter().zip(["the failed member", "the standby"]) {
        gaps.sort_unstable();
        let percentile = |percent: usize| gaps.get((gaps.len() * percent).div_ceil(100).saturating_sub(1));
        let figures: Vec<_> = [50, 90, 99, 100].into_iter().filter_map(percentile).collect();
        println!("{} takeovers, packets going to {route}: gap p50, p90, p99, max {figures:?} ms", gaps.len());
    }
}

/// The gateway prefers the first host, so every other kill finds the standby relaying.
fn kill_the_active_repeatedly(service: &str, hook: &str, ppid: u32, loss_percent: f64) {
    let (mut site, guest) = start(service, hook, ppid);
    // Steering needs no daemon.
    site.lab.kill("gateway").unwrap();
    for host in HOSTS {
        site.lab.lose(host, "back", loss_percent).unwrap();
    }
    let mut gaps = [Vec::new(), Vec::new()];
    for _ in 0..rounds(20) {
        let active = site.wait_until_paired();
        let start = guest.progress();
        site.signal(active, Signal::SIGKILL);
        guest.wait_for_progress();
        site.start(active);
        site.wait_until_paired();
        guest.wait_for_progress();
        gaps[active].push(guest.longest_gap_since(start));
    }
    guest.finish();
    print_gaps(gaps);
}

#[test]
fn s1ap_survives_twenty_kills() {
    kill_the_active_repeatedly(SERVICE_V4, "tcx", 18, 0.0);
}

#[test]
fn e2ap_survives_twenty_kills_over_ipv6() {
    kill_the_active_repeatedly(SERVICE_V6, "xdp", 70, 0.0);
}

#[test]
fn s1ap_survives_twenty_kills_with_loss() {
    kill_the_active_repeatedly(SERVICE_V4, "xdp", 18, 2.0);
}

#[test]
fn e2ap_survives_twenty_kills_with_loss() {
    kill_the_active_repeatedly(SERVICE_V6, "tcx", 70, 2.0);
}

#[test]
fn a_frozen_active_is_fenced_and_a_lone_active_carries_on() {
    let (mut site, guest) = start(SERVICE_V4, "tcx", 18);
    let mut gaps = [Vec::new(), Vec::new()];
    for _ in 0..rounds(2) {
        let active = site.wait_until_paired();
        let start = guest.progress();
        site.signal(active, Signal::SIGSTOP);
        guest.wait_for_progress();
        site.wait_for_role(1 - active, "alone");
        site.signal(active, Signal::SIGCONT);
        site.wait_for_role(active, "standby");
        guest.wait_for_progress();
        gaps[active].push(guest.longest_gap_since(start));
    }
    print_gaps(gaps);
    let active = site.wait_until_paired();
    site.kill(1 - active);
    site.wait_for_role(active, "alone");
    guest.wait_for_progress();
    guest.finish();
}

#[test]
fn the_member_that_gets_the_packets_wins_a_partition() {
    let (site, guest) = start(SERVICE_V4, "tcx", 18);
    let cut =
        "table ip cut {\n chain input {\n type filter hook input priority 0\n udp dport 7500 drop\n }\n}\n";
    for standby_gets_packets in [0, 1] {
        let winner = site.wait_until_paired() ^ standby_gets_packets;
        site.prefer(winner);
        for host in HOSTS {
            site.lab.feed(host, ["nft", "-f", "-"], cut).unwrap();
        }
        (0..2).for_each(|index| site.wait_for_role(index, "alone"));
        guest.wait_for_progress();
        for host in HOSTS {
            site.lab.run(host, ["nft", "delete table ip cut"]).unwrap();
        }
        assert_eq!(site.wait_until_paired(), winner);
        guest.wait_for_progress();
    }
    guest.finish();
}

#[test]
fn full_buffers_and_half_sent_messages_survive_kills() {
    let mut site = Site::steered(SERVICE_V4, "tcx");
    site.start_pair();
    let (client, service) = (Lab::open(site.lab.describe()["name"].as_str().unwrap()).unwrap(), site.service);
    let transfer = move || async move {
        exchange(Association::connect(service, Config::default()).await.unwrap(), 800).await
    };
    std::thread::scope(|scope| {
        // Dropped when this closure ends, even by a panic.
        let (_running, is_running) = channel::<()>();
        scope.spawn(move || {
            while is_running.try_recv() == Err(TryRecvError::Empty) {
                on_host(&client, "client", transfer());
            }
        });
        for _ in 0..rounds(6) {
            let active = site.wait_until_paired();
            // Spreads the kills over the phases of a transfer.
            std::thread::sleep(Duration::from_millis(70));
            site.signal(active, Signal::SIGKILL);
            site.start(active);
        }
    });
}
