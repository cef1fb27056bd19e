//! One Linux association, through the gateway, while the pair that terminates it is broken again and again.

use std::net::SocketAddr;
use std::sync::mpsc::{TryRecvError, channel};
use std::time::Duration;

use holdline_bench_sctp::guest::Guest;
use holdline_bench_sctp::site::{HOSTS, SERVICE_V4, SERVICE_V6, Site};
use holdline_bench_sctp::takeover::{self, fail_active};
use holdline_lab::{Lab, Signal};
use holdline_sctp::{Association, Config};

use crate::ECHO;
use crate::sockets::{exchange, on_host};

fn start(service: SocketAddr, hook: &str, ppid: u32) -> (Site, Guest) {
    let mut site = Site::steered(Lab::new().unwrap(), &[ECHO], service, hook).unwrap();
    let guest = takeover::start(&mut site, ppid).unwrap();
    (site, guest)
}

/// The gateway prefers the first host, so every other kill finds the standby relaying.
fn kill_the_active_repeatedly(service: SocketAddr, hook: &str, ppid: u32, loss_percent: f64) {
    let (mut site, guest) = start(service, hook, ppid);
    // Steering needs no daemon.
    site.lab.kill("gateway").unwrap();
    for host in HOSTS {
        site.lab.lose(host, "back", loss_percent).unwrap();
    }
    for _ in 0..20 {
        fail_active(&mut site, &guest, Signal::SIGKILL).unwrap();
    }
    guest.finish().unwrap();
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
    for _ in 0..2 {
        fail_active(&mut site, &guest, Signal::SIGSTOP).unwrap();
    }
    let active = site.wait_until_paired().unwrap();
    site.kill(1 - active);
    site.wait_for_role(active, "alone").unwrap();
    guest.wait_for_progress().unwrap();
    guest.finish().unwrap();
}

#[test]
fn the_member_that_gets_the_packets_wins_a_partition() {
    let (site, guest) = start(SERVICE_V4, "tcx", 18);
    let cut =
        "table ip cut {\n chain input {\n type filter hook input priority 0\n udp dport 7500 drop\n }\n}\n";
    for standby_gets_packets in [0, 1] {
        let winner = site.wait_until_paired().unwrap() ^ standby_gets_packets;
        site.prefer(winner).unwrap();
        for host in HOSTS {
            site.lab.feed(host, ["nft", "-f", "-"], cut).unwrap();
        }
        (0..2).for_each(|index| site.wait_for_role(index, "alone").unwrap());
        guest.wait_for_progress().unwrap();
        for host in HOSTS {
            site.lab.run(host, ["nft", "delete table ip cut"]).unwrap();
        }
        assert_eq!(site.wait_until_paired().unwrap(), winner);
        guest.wait_for_progress().unwrap();
    }
    guest.finish().unwrap();
}

#[test]
fn full_buffers_and_half_sent_messages_survive_kills() {
    let mut site = Site::steered(Lab::new().unwrap(), &[ECHO], SERVICE_V4, "tcx").unwrap();
    site.start_pair().unwrap();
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
        for _ in 0..6 {
            let active = site.wait_until_paired().unwrap();
            // Spreads the kills over the phases of a transfer.
            std::thread::sleep(Duration::from_millis(70));
            site.signal(active, Signal::SIGKILL);
            site.start(active).unwrap();
        }
    });
}
