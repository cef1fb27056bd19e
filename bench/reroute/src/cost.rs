//! Nanoseconds a packet, by the kernel's test-run call.
//!
//! The kernel repeats a run on the frame that the last one left. So here every member has the gateway's link
//! address and the pool's IP address: each run does all the rewriting, and leaves a frame that is steered again.

use anyhow::{Result, ensure};
use holdline_bench_reroute::listen;
use holdline_bench_reroute::rig::{self, FRONT, Rig};
use holdline_router::Reason;
use holdline_router::heartbeat::Signs;
use holdline_router::steer::{MAX_ROUTES, Protocol, Spread, Subject};
use holdline_router::wire::NO_VLAN;

const RUNS: usize = 15;
const PACKETS: u32 = 100_000;

#[derive(Clone, Copy, PartialEq)]
enum Path {
    Passed,
    Sctp,
    Hashed,
    Routed,
    Rerouted,
}

const CASES: [(&str, Path, u8, bool); 9] = [
    ("UDP for no pool, passed on", Path::Passed, 3, false),
    ("SCTP, a pair", Path::Sctp, 2, false),
    ("SCTP, a pair, IPv6", Path::Sctp, 2, true),
    ("datagram, hashed over 3", Path::Hashed, 3, false),
    ("datagram, hashed over 3, IPv6", Path::Hashed, 3, true),
    ("datagram, hashed over 16", Path::Hashed, 16, false),
    ("datagram, routed to its primary", Path::Routed, 3, false),
    ("datagram, routed to its backup", Path::Rerouted, 3, false),
    ("datagram, routed, a pool of 16", Path::Routed, 16, false),
];

/// Sets one case up, and gives its frame and what that should count as.
fn prepare(rig: &mut Rig, path: Path, count: u8, ipv6: bool) -> Result<(Vec<u8>, Reason)> {
    let members: Vec<_> = (0..count).map(|index| (FRONT, rig::member(ipv6, index).1)).collect();
    let (protocol, spread) =
        if path == Path::Sctp { (Protocol::Sctp, Spread::First) } else { (Protocol::Datagram, Spread::Hash) };
    let mut pool = rig.pool(protocol, spread, &members)?;
    pool.members.iter_mut().for_each(|member| member.address = listen(ipv6).into());
    rig.maps.pools.set(&listen(ipv6).into(), &pool)?;
    if path == Path::Rerouted {
        rig.beat(members[0], Signs::UNAVAILABLE)?;
    }
    let (from, to) = (rig::sender(ipv6, 9), (FRONT, listen(ipv6)));
    let udp = |to, key| rig::udp(from, to, NO_VLAN, &rig::datagram(key, 0));
    Ok(match path {
        Path::Passed => (udp((FRONT, members[0].1), 0)?, Reason::NotOurs),
        Path::Sctp => (rig::sctp(from, to)?, Reason::Steered),
        Path::Hashed => (udp(to, u64::MAX)?, Reason::Steered),
        Path::Routed => (udp(to, 7)?, Reason::Steered),
        Path::Rerouted => (udp(to, 7)?, Reason::Rerouted),
    })
}

pub fn report() -> Result<()> {
    let mut rig = Rig::new()?;
    rig.settings.back.mac = rig.settings.front.mac;
    rig.maps.settings.set(&0, &rig.settings)?;
    for key in 0..MAX_ROUTES as u64 {
        rig.route(Subject::of_number(key), &[rig::member(false, 0), rig::member(false, 1)])?;
    }
    println!("{:<36}{:>12}{:>8}{:>8}", "ns a packet", "empty XDP", "XDP", "TCX");
    for (name, path, count, ipv6) in CASES {
        let (frame, reason) = prepare(&mut rig, path, count, ipv6)?;
        let before = rig.maps.counters.get(reason);
        let mut times = [const { Vec::new() }; 3];
        for _ in 0..RUNS {
            for (program, times) in ["xdp_empty", "xdp_front", "tcx_front"].into_iter().zip(&mut times) {
                times.push(rig.object.test_run(program, &frame, PACKETS)?.2.as_nanos());
            }
        }
        let counted = rig.maps.counters.get(reason) - before;
        ensure!(
            counted == 2 * RUNS as u64 * u64::from(PACKETS),
            "{name}: only {counted} packets took that path"
        );
        let [empty, xdp, tcx] = times.map(|mut times| *times.select_nth_unstable(RUNS / 2).1);
        println!("{name:<36}{empty:>12}{xdp:>8}{tcx:>8}");
    }
    Ok(())
}
