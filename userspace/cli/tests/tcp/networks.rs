//! What real networks do to packets.

use holdline_lab::tcp::{CLIENT, FRONT, Hook, Tcp};
use holdline_lab::wait_for;

use crate::app::Talker;
use crate::clients::set_option;
use crate::relay::{self, Meddler, Relay};
use crate::rig::{Rig, SERVICE, SERVICE6};

#[test]
fn congestion_marks_reach_the_sender_in_both_directions() {
    let rig = Rig::new();
    rig.lab.sysctl(CLIENT, "net.ipv4.tcp_ecn", "1").unwrap();
    let marking = "table inet marks {
        chain in { type filter hook input priority 0; ip ecn ect0 numgen random mod 20 == 0 ip ecn set ce; }
        chain out { type filter hook output priority 0; ip ecn ect0 numgen random mod 20 == 0 ip ecn set ce; }
    }\n";
    rig.lab.feed(CLIENT, ["nft", "--file", "-"], marking).unwrap();
    let talker = Talker::start(rig.connect());
    for host in [CLIENT, "r0"] {
        wait_for("congestion to be echoed", || rig.kernel_counter(host, "TcpExtTCPDeliveredCE") > 0).unwrap();
    }
    rig.survive_two_losses(vec![talker]);
}

#[test]
fn too_big_reaches_every_replica() {
    let rig = Rig::wired(Tcp::default());
    // A further client, on a path that is narrower than either end knows.
    rig.lab.add_network("far").unwrap();
    rig.lab.add_host("router", "router", &[(FRONT, 50), ("far", 1)]).unwrap();
    rig.lab.add_host("remote", "client", &[("far", 2)]).unwrap();
    rig.lab.forward("router").unwrap();
    rig.lab.route_via("remote", "far", 1).unwrap();
    rig.lab.route_via("router", FRONT, 254).unwrap();
    rig.lab
        .ip(
            "router",
            "route add 10.3.0.2/32 dev far mtu lock 1300\nroute add fd00:3::2/128 dev far mtu lock 1300",
        )
        .unwrap();
    let rig = rig.started();

    let mut talkers = Vec::new();
    for (service, client) in [(SERVICE, "10.3.0.2"), (SERVICE6, "fd00:3::2")] {
        let mut connection = rig.try_connect("remote", service, |_| {}).unwrap();
        connection.exchange(1, 1 << 20);
        for host in rig.tcp.replica_names() {
            let route = rig.lab.run(&host, ["ip", "route", "get", client]).unwrap();
            assert!(route.contains("mtu 1300"), "{host}: {route}");
        }
        talkers.push(Talker::start(connection));
    }
    rig.survive_two_losses(talkers);
}

fn carry_options(hook: Hook) {
    let rig = Rig::wired(Tcp { hook, ..Tcp::default() }).started();
    let record_route = [7, 11, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    let with_options = rig
        .connect_to(SERVICE, |socket| set_option(socket, libc::IPPROTO_IP, libc::IP_OPTIONS, &record_route));
    let with_headers = rig.connect_to(SERVICE6, |socket| {
        for header in [libc::IPV6_HOPOPTS, libc::IPV6_DSTOPTS] {
            set_option(socket, libc::IPPROTO_IPV6, header, &[0, 0, 1, 4, 0, 0, 0, 0]);
        }
    });
    rig.survive_two_losses(vec![Talker::start(with_options), Talker::start(with_headers)]);
}

#[test]
fn ip_options_and_extension_headers_on_tcx() {
    carry_options(Hook::Tcx);
}

#[test]
fn ip_options_and_extension_headers_on_xdp() {
    carry_options(Hook::Xdp);
}

/// Tags TCP alone, since this kernel has no VLAN device to answer ARP on.
fn tags_with_100() -> Meddler {
    let tag = |mut frame: Vec<u8>| {
        if relay::tcp_header(&frame).is_some() {
            frame.splice(12..12, [0x81, 0, 0, 100]);
        }
        frame
    };
    Box::new(move |frame| frame.map(tag).into_iter().collect())
}

fn carry_tags(hook: Hook) {
    let rig =
        Rig::wired(Tcp { hook, gateway_config: vec!["front_vlan = 100".into()], ..Tcp::default() }).started();
    // XDP cannot see a tag that a driver keeps beside the frame.
    let port = rig.lab.port("gw0", FRONT).unwrap();
    rig.lab
        .run(
            holdline_lab::SWITCH,
            ["ethtool", "-K", &port, "txvlan", if hook == Hook::Xdp { "off" } else { "on" }],
        )
        .unwrap();
    // The kernel takes the tag off each reply before the relay reads it.
    let _relay = Relay::insert(&rig.lab, CLIENT, FRONT, relay::faithful(), tags_with_100());
    rig.survive_two_losses(rig.talkers(2));
}

#[test]
fn a_tagged_front_on_tcx() {
    carry_tags(Hook::Tcx);
}

#[test]
fn a_tagged_front_on_xdp() {
    carry_tags(Hook::Xdp);
}

#[test]
fn other_traffic_is_routed_as_before() {
    let rig = Rig::new();
    let mut direct = rig.try_connect(CLIENT, "10.2.0.11:7000".parse().unwrap(), |_| {}).unwrap();
    direct.exchange(1 << 20, 1 << 20);
    assert!(rig.flows().is_empty());
    assert!(rig.counter("passed", "not_ours") > 10);
    direct.finish();
}
