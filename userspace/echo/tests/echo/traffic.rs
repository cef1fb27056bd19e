//! Phones' packets, through tunnels that follow the store.

use std::net::{Ipv4Addr, UdpSocket};

use holdline_echo::lab::{EchoLab, FIRST_IMSI, connect, sims, start_single, tether, wire_single};
use holdline_echo::radio::{Driver, Procedure, State};
use holdline_lab::{Lab, PATIENCE, Process, Recipe, wait_for};
use serde_json::Value;

const INTERNET: Ipv4Addr = Ipv4Addr::new(10, 3, 0, 100);

fn iperf3(lab: &Lab, port: u16, options: &str) -> Process {
    lab.spawn("internet", ["iperf3", "-s", "-1", "-p", &port.to_string()]).unwrap();
    wait_for("iperf3 to listen", || lab.is_listening("internet", port).unwrap()).unwrap();
    lab.spawn("phone", format!("iperf3 -J -c {INTERNET} -p {port} {options}").split(' ')).unwrap()
}

fn received(client: &Process) -> Value {
    let report: Value = serde_json::from_str(&client.wait().unwrap().success().unwrap()).unwrap();
    report["end"]["sum_received"].clone()
}

fn traffic(lab: &Lab, host: &str, way: &str) -> u64 {
    let phone = lab.holdline_json(host, &["ue", "show", FIRST_IMSI]).unwrap();
    phone["bearers"][0]["traffic"][way]["packets"].as_u64().unwrap()
}

#[test]
fn iperf3_runs_both_ways_and_loses_nothing_when_the_whole_control_plane_dies() {
    let lab = Lab::new().unwrap();
    EchoLab { subscribers: 1, agent_config: Vec::new(), mme_config: Vec::new() }.up(&lab).unwrap();
    let mut enb = connect(&lab, sims(1)).unwrap();
    enb.bring_all_to(State::Connected, 1).unwrap();
    let _radio = tether(&lab, &enb, "gateway").unwrap();
    for (port, options) in [(5201, "-n 4M"), (5202, "-n 4M -R")] {
        assert!(received(&iperf3(&lab, port, options))["bytes"].as_u64().unwrap() > 1 << 20);
    }

    // So slow that the sockets' buffers outlast any pause of a busy machine.
    let before = ["uplink", "downlink"].map(|way| traffic(&lab, "gateway", way));
    let streams =
        [iperf3(&lab, 5203, "-u -b 100K -l 125 -t 15"), iperf3(&lab, 5204, "-u -b 100K -l 125 -t 15 -R")];
    for (way, before) in ["uplink", "downlink"].into_iter().zip(before) {
        wait_for("the streams to flow", || traffic(&lab, "gateway", way) > before + 60).unwrap();
    }
    let core =
        lab.hosts().into_iter().filter(|host| !["enb", "internet", "phone"].contains(&host.role.as_str()));
    core.for_each(|host| lab.kill(&host.name).unwrap());
    assert!(streams.iter().all(Process::is_running), "the streams ended before the kills did");
    for stream in &streams {
        let sum = received(stream);
        assert!(sum["packets"].as_u64().unwrap() > 1200 && sum["lost_packets"] == 0, "{sum}");
    }
    assert!(received(&iperf3(&lab, 5205, "-n 4M -R"))["bytes"].as_u64().unwrap() > 1 << 20);
}

/// The manual's one-host config, with the lab's addresses.
fn one_host() -> Lab {
    let manual = include_str!("../../../../docs/echo-user-plane.md");
    let tables = manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let lab = Lab::new().unwrap();
    wire_single(&lab).unwrap();
    ["back", "outside"].iter().for_each(|name| drop(lab.add_network(name).unwrap()));
    lab.add_host("internet", "internet", &[("outside", 100)]).unwrap();
    let netns = lab.host("core").unwrap().netns;
    lab.ip(
        holdline_lab::SWITCH,
        &format!("link add uplink type veth peer name wan netns {netns}\nlink set uplink master outside up"),
    )
    .unwrap();
    lab.ip("core", "address add 10.3.0.1/24 dev wan\nlink set wan up").unwrap();
    lab.forward("core").unwrap();
    start_single(&lab, &tables.replace("192.0.2.10", "10.1.0.1").replace("eth1", "front"), 2).unwrap();
    lab
}

fn once(enb: &mut Driver, procedure: Procedure) {
    let mut left = Some(procedure);
    enb.run(1, |phone, _, _| left.take_if(|_| phone == 0)).unwrap();
}

#[test]
fn one_host_carries_a_phone_through_nat_pages_it_and_rebuilds_its_tunnels() {
    let lab = one_host();
    let mut enb = connect(&lab, sims(2)).unwrap();
    enb.bring_all_to(State::Connected, 2).unwrap();
    let radio = tether(&lab, &enb, "core").unwrap();
    let server = lab.enter("internet", || UdpSocket::bind((INTERNET, 7))).unwrap().unwrap();
    let phone = lab.enter("phone", || UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 7))).unwrap().unwrap();
    let take = |socket: &UdpSocket| {
        let mut buffer = [0; 100];
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.recv_from(&mut buffer).map(|(length, from)| (buffer[..length].to_vec(), from)).unwrap()
    };
    phone.send_to(b"hello", (INTERNET, 7)).unwrap();
    let (_, seen) = take(&server);
    assert_eq!(seen.ip(), Ipv4Addr::new(10, 3, 0, 1));
    assert_eq!(traffic(&lab, "core", "uplink"), 1);
    drop(radio);

    // A host that has lost its kernel's state finds the tunnels in the store.
    enb.bring_all_to(State::Idle, 2).unwrap();
    lab.kill("core").unwrap();
    lab.holdline("core", &["undo"]).unwrap();
    assert!(!lab.run("core", ["ip", "link"]).unwrap().contains("holdline0"));
    lab.ip("internet", "route add 10.45.0.0/16 via 10.3.0.1").unwrap();
    lab.start("core").unwrap();
    enb.reconnect().unwrap();
    let plane = || lab.status("core").unwrap()["echo"]["user_plane"].clone();
    wait_for("the rebuild", || plane()["in_step"] == true).unwrap();
    assert_eq!((&plane()["bearers"], &plane()["idle"]), (&2.into(), &2.into()));

    let tunnel = lab.enter("enb", || UdpSocket::bind("10.1.0.100:2152")).unwrap().unwrap();
    (0..20).for_each(|number| _ = server.send_to(&[number], (enb.addresses()[0], 9)).unwrap());
    let state = || lab.holdline_json("core", &["ue", "show", FIRST_IMSI]).unwrap()["state"].clone();
    wait_for("the phone to be paged", || state() == "paging").unwrap();
    once(&mut enb, Procedure::Service);
    assert_eq!((0..20).map(|_| take(&tunnel).0.pop().unwrap()).collect::<Vec<_>>(), Vec::from_iter(0..20));
    assert_eq!(plane()["daemon"]["pages"], 1);

    tunnel
        .send_to(&[&[0x30, 255, 0, 20, 0, 0, 0, 9, 0x45, 0, 0, 20][..], &[0; 16]].concat(), "10.1.0.1:2152")
        .unwrap();
    assert_eq!(take(&tunnel).0[1], 26, "an unknown TEID gets an Error Indication");
    enb.bring_all_to(State::Detached, 2).unwrap();
    wait_for("the tunnels to go", || plane()["bearers"] == 0).unwrap();
}
