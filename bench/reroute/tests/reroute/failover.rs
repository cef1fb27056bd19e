//! Members fail, and the kernel alone moves their keys.

use anyhow::Result;
use holdline_bench_reroute::site::POOL;
use holdline_steered::MAX_MESSAGE_BYTES;
use holdline_steered::Role::{Backup, Primary};

use crate::site;

fn datagrams_move_to_the_backup_with_the_daemon_killed(hook: &str, ipv6: bool) -> Result<()> {
    let mut site = site(hook, ipv6);
    let [a, b, c] = [0, 1, 2].map(|index| site.members[index].to_string());
    site.lab.holdline("gateway", &["route", "set", POOL, "7", &c, &a, &b])?;
    site.lab.kill("gateway")?;
    assert!(site.lab.status("gateway").is_err());

    let long: Vec<_> = (0..MAX_MESSAGE_BYTES).map(|at| (at % 251) as u8).collect();
    let mut probes = [site.probe("outside")?, site.probe("inside")?];
    let mut both_sides = |site: &holdline_bench_reroute::site::Site, member, role| {
        probes.iter_mut().try_for_each(|probe| {
            site.expect(probe, 7, b"short", member, role)?;
            site.expect(probe, 7, &long, member, role)
        })
    };
    both_sides(&site, 2, Primary)?;
    site.processes[2].kill();
    both_sides(&site, 0, Backup)?;
    site.lab.cut("m0")?;
    both_sides(&site, 1, Backup)?;
    site.processes[2] = site.spawn(2)?;
    both_sides(&site, 2, Primary)
}

#[test]
fn on_tcx_and_ipv4() -> Result<()> {
    datagrams_move_to_the_backup_with_the_daemon_killed("tcx", false)
}

#[test]
fn on_tcx_and_ipv6() -> Result<()> {
    datagrams_move_to_the_backup_with_the_daemon_killed("tcx", true)
}

#[test]
fn on_xdp_and_ipv4() -> Result<()> {
    datagrams_move_to_the_backup_with_the_daemon_killed("xdp", false)
}

#[test]
fn on_xdp_and_ipv6() -> Result<()> {
    datagrams_move_to_the_backup_with_the_daemon_killed("xdp", true)
}

#[test]
fn a_member_can_shed_its_keys_and_says_so_when_it_stops() -> Result<()> {
    // Silence would be noticed only after ten seconds, and would show as `late`.
    let slow = "suspect_ms = 10000\nevict_ms = 30000\nstall_ms = 30000\n";
    let site =
        holdline_bench_reroute::site::Site::new(holdline_lab::Lab::new().unwrap(), "tcx", false, slow)?;
    site.lab.holdline(
        "gateway",
        &["route", "set", POOL, "7", &format!("{},{}", site.members[0], site.members[1])],
    )?;
    let mut probe = site.probe("inside")?;
    for (command, state, member, role) in [
        ("overloaded", "overloaded", 1, Backup),
        ("ready", "up", 0, Primary),
        ("quit", "unavailable", 1, Backup),
    ] {
        site.tell(&probe, 0, command)?;
        site.wait_for_states(&[state, "up", "up"])?;
        site.expect(&mut probe, 7, format!("after {command}").as_bytes(), member, role)?;
    }
    let text = site.lab.holdline("gateway", &["status"])?;
    assert!(
        text.lines().any(|line| line.contains("10.2.0.10:7600") && line.contains("unavailable")),
        "{text}"
    );
    Ok(())
}
