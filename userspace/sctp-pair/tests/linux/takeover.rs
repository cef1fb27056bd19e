//! One Linux association, while the pair that terminates it is broken again and again.

use crate::guest::Guest;
use crate::site::{GATEWAY_LAG, HOSTS, SERVICE_V4, SERVICE_V6, Site};

fn start(service: &str, ppid: u32) -> (Site, Guest) {
    let mut site = Site::new(service);
    site.start_pair();
    let guest =
        Guest::boot(&site.lab, &format!("peer send {} {} {ppid}", site.service.ip(), site.service.port()));
    guest.wait_until_ready();
    (site, guest)
}

/// The gateway prefers the first host, so every other kill finds the standby relaying.
fn kill_the_active_repeatedly(service: &str, ppid: u32, loss_percent: f64) {
    let kills = std::env::var("HOLDLINE_KILLS").map_or(20, |kills| kills.parse().unwrap());
    let (mut site, guest) = start(service, ppid);
    for host in HOSTS {
        site.lab.lose(host, "back", loss_percent).unwrap();
    }
    for _ in 0..kills {
        let active = site.wait_until_paired();
        site.kill(active);
        std::thread::sleep(GATEWAY_LAG);
        site.steer_to(1 - active);
        guest.wait_for_progress();
        site.start(active);
        assert_eq!(site.wait_until_paired(), 1 - active);
        site.steer_to(0);
        guest.wait_for_progress();
    }
    guest.finish();
}

#[test]
fn s1ap_survives_twenty_kills() {
    kill_the_active_repeatedly(SERVICE_V4, 18, 0.0);
}

#[test]
fn e2ap_survives_twenty_kills_over_ipv6() {
    kill_the_active_repeatedly(SERVICE_V6, 70, 0.0);
}

#[test]
fn s1ap_survives_twenty_kills_with_loss() {
    kill_the_active_repeatedly(SERVICE_V4, 18, 2.0);
}

#[test]
fn e2ap_survives_twenty_kills_with_loss() {
    kill_the_active_repeatedly(SERVICE_V4, 70, 2.0);
}

#[test]
fn a_frozen_active_is_fenced_and_a_lone_active_carries_on() {
    let (mut site, guest) = start(SERVICE_V4, 18);
    for _ in 0..2 {
        let active = site.wait_until_paired();
        site.lab.freeze(HOSTS[active]).unwrap();
        std::thread::sleep(GATEWAY_LAG);
        site.steer_to(1 - active);
        site.wait_for_role(1 - active, "alone");
        guest.wait_for_progress();
        site.lab.thaw(HOSTS[active]).unwrap();
        site.wait_for_role(active, "standby");
        site.steer_to(active);
        guest.wait_for_progress();
    }
    let active = site.wait_until_paired();
    site.steer_to(active);
    site.kill(1 - active);
    site.wait_for_role(active, "alone");
    guest.wait_for_progress();
    guest.finish();
}

#[test]
fn the_member_that_gets_the_packets_wins_a_partition() {
    let (site, guest) = start(SERVICE_V4, 18);
    let cut =
        "table ip cut {\n chain input {\n type filter hook input priority 0\n udp dport 7500 drop\n }\n}\n";
    for standby_gets_packets in [0, 1] {
        let winner = site.wait_until_paired() ^ standby_gets_packets;
        site.steer_to(winner);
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
