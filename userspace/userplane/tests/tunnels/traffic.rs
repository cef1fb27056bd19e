//! Phones' packets.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use holdline_lab::{PATIENCE, wait_for};
use holdline_userplane::{Bearer, Need, Radio};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::SockRef;

use crate::site::*;

/// Sends 4 MiB each way at once.
pub fn exchange(phone: &TcpStream, server: &TcpStream) {
    let text: Vec<_> = (0..4 << 20).map(|at| (at % 251) as u8).collect();
    std::thread::scope(|scope| {
        for mut end in [phone, server] {
            let text = &text;
            end.set_read_timeout(Some(PATIENCE)).unwrap();
            end.set_write_timeout(Some(PATIENCE)).unwrap();
            scope.spawn(move || end.write_all(text).unwrap());
            scope.spawn(move || {
                let mut got = vec![0; text.len()];
                end.read_exact(&mut got).unwrap();
                assert!(got == *text);
            });
        }
    });
}

pub fn connect(site: &Site) -> (TcpStream, TcpStream) {
    let listener = site.lab.enter("internet", || TcpListener::bind((SERVER, 80))).unwrap().unwrap();
    let phone =
        site.lab.enter("phone", || TcpStream::connect_timeout(&(SERVER, 80).into(), PATIENCE)).unwrap();
    (
        phone.unwrap_or_else(|error| panic!("{error}: {:?}", site.plane().status())),
        listener.accept().unwrap().0,
    )
}

fn tcp_outlives_the_daemon(path: Path) {
    let mut site = Site::new(path);
    let _radio = Radio::start(&site.lab, ["phone", "enb"], GATEWAY, &BEARER).unwrap();
    let (phone, server) = connect(&site);
    let seen_as = if path == Path::Nat { Ipv4Addr::new(10, 2, 0, 1) } else { PHONE };
    assert_eq!(server.peer_addr().unwrap().ip(), seen_as);
    // Both ends have an MTU of 1,500. The tunnel leaves 1,464, less 52 for IP, TCP and timestamps.
    assert_eq!([&phone, &server].map(|end| SockRef::from(end).tcp_mss().unwrap()), [1412; 2]);
    exchange(&phone, &server);
    let before = site.plane().bearers(Some(OWNER)).unwrap()[0];
    assert!(before.uplink.bytes > 4 << 20 && before.downlink.packets > (4 << 20) / 1412, "{before:?}");

    site.daemon = None;
    exchange(&phone, &server);
    site.start().unwrap();
    exchange(&phone, &server);
    let after = site.plane().bearers(None).unwrap()[0];
    assert!(after.teid == BEARER.teid && after.downlink.bytes > 12 << 20, "{after:?}");
    assert_eq!(site.count("uplink_direct") > 0, site.config.network.is_some());
    assert!(path != Path::Xdp || site.count("downlink_direct") > 8000);
    let status = site.plane().status();
    assert!(status.counters["dropped"].values().all(|&count| count == 0), "{status:?}");

    site.plane().begin_rebuild();
    site.plane().end_rebuild();
    assert_eq!(site.plane().status().bearers, 0);
    (&server).write_all(b"too late").unwrap();
    wait_for("a drop", || site.count("no_bearer") > 0).unwrap();
}

#[test]
fn tcp_through_the_host() {
    tcp_outlives_the_daemon(Path::Host);
}

#[test]
fn tcp_through_nat() {
    tcp_outlives_the_daemon(Path::Nat);
}

#[test]
fn tcp_on_the_direct_path_on_tcx() {
    tcp_outlives_the_daemon(Path::Tcx);
}

#[test]
fn tcp_on_the_direct_path_on_xdp() {
    tcp_outlives_the_daemon(Path::Xdp);
}

#[test]
fn long_and_merged_packets_arrive_whole_or_are_refused_with_icmp() {
    for path in [Path::Host, Path::Tcx, Path::Xdp] {
        let site = Site::new(path);
        let (enodeb, server) = site.ends();
        let parts = [[1; 1000], [2; 1000], [3; 1000]];
        setsockopt(&server, sockopt::UdpGsoSegment, &1000).unwrap();
        server.send(parts.as_flattened()).unwrap();
        parts.iter().for_each(|part| assert_eq!(unwrapped(&receive(&enodeb)).1, part, "{path:?}"));
        setsockopt(&server, sockopt::UdpGsoSegment, &0).unwrap();

        let merged = parts.map(|part| g_pdu(0x30, BEARER.teid, &[], &from_phone(PHONE, &part)));
        setsockopt(&enodeb, sockopt::UdpGsoSegment, &(merged[0].len() as i32)).unwrap();
        enodeb.send(&merged.concat()).unwrap();
        parts.iter().for_each(|part| assert_eq!(receive(&server), part, "{path:?}"));
        assert_eq!(site.count("merged"), u64::from(path != Path::Xdp));
        drop(enodeb);

        // The eNodeB's host fragments the tunnel's packet on the way up.
        let _radio = Radio::start(&site.lab, ["phone", "enb"], GATEWAY, &BEARER).unwrap();
        let (phone, full) = (site.udp("phone", (PHONE, 9)), [7; 1472]);
        phone.send_to(&full, (SERVER, 7)).unwrap();
        assert_eq!(receive(&server), full);
        // On the way down, the server is told the MTU, and then fragments.
        server.send(&full).unwrap();
        assert_eq!(server.recv(&mut [0]).unwrap_err().raw_os_error(), Some(libc::EMSGSIZE));
        assert!(site.lab.run("internet", ["ip", "route", "get", "10.45.0.7"]).unwrap().contains("mtu 1464"));
        server.send(&full).unwrap();
        assert_eq!(receive(&phone), full);
    }
}

#[test]
fn an_idle_phone_is_paged_once_and_gets_everything_in_order() {
    for path in [Path::Host, Path::Tcx, Path::Xdp] {
        let mut site = Site::new(path);
        let (enodeb, server) = site.ends();
        site.set(2, Bearer { enodeb: None, ..BEARER });
        let send = |numbers: std::ops::Range<u32>| {
            // Linux keeps the order of one CPU's packets only.
            let mut one_cpu = nix::sched::CpuSet::new();
            one_cpu.set(nix::sched::sched_getcpu().unwrap()).unwrap();
            nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &one_cpu).unwrap();
            for number in numbers {
                server.send(&number.to_be_bytes()).unwrap();
                std::thread::sleep(Duration::from_micros(50));
            }
        };
        std::thread::scope(|scope| scope.spawn(|| send(0..100)).join().unwrap());
        assert_eq!(site.next_need(), Need::Page { owner: OWNER });
        wait_for("the packets to wait", || site.plane().status().daemon.waiting == 100).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| send(100..250));
            wait_for("more to come", || site.count("held") > 100).unwrap();
            site.set(3, Bearer { enodeb: Some((ENODEB, 0xa2)), ..BEARER });
        });
        for number in 0..250_u32 {
            assert_eq!(unwrapped(&receive(&enodeb)), (0xa2, number.to_be_bytes().to_vec()), "{path:?}");
        }
        let totals = site.plane().status().daemon;
        assert_eq!((totals.pages, totals.waiting, totals.end_markers), (1, 0, 0));
    }
}

#[test]
fn each_direction_keeps_to_its_ambr() {
    for path in [Path::Host, Path::Xdp] {
        let site = Site::new(path);
        let (enodeb, server) = site.ends();
        site.set(2, Bearer { uplink_kbps: 800, downlink_kbps: 4000, ..BEARER });
        let (started, text) = (Instant::now(), [0; 972]);
        for _ in 0..1000 {
            enodeb.send(&g_pdu(0x30, BEARER.teid, &[], &from_phone(PHONE, &text))).unwrap();
            server.send(&text).unwrap();
            std::thread::sleep(Duration::from_micros(200));
        }
        let flows = || site.plane().bearers(None).map(|all| [all[0].uplink, all[0].downlink]).unwrap();
        wait_for("every packet", || flows().iter().all(|flow| flow.packets + flow.policed == 1001)).unwrap();
        let seconds = started.elapsed().as_secs_f64();
        for (flow, packets_a_second) in flows().into_iter().zip([100.0, 500.0]) {
            // A burst of a tenth of a second is allowed, and the kernel's clock is coarse.
            let allowed = 0.1 * packets_a_second..=(seconds + 0.12) * packets_a_second + 2.0;
            assert!(allowed.contains(&(flow.packets as f64)), "{flow:?} in {seconds} s");
        }
    }
}
