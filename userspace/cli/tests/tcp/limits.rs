//! Floods and full tables.

use std::io::Read;

use etherparse::PacketBuilder;
use holdline_lab::tcp::{CLIENT, FRONT, Tcp, VIP};
use holdline_lab::wait_for;
use serde_json::Value;

use crate::app::Talker;
use crate::relay;
use crate::rig::{PORT, Rig, SERVICE};

fn mac(rig: &Rig, host: &str) -> [u8; 6] {
    let link: Value =
        serde_json::from_str(&rig.lab.run(host, ["ip", "-j", "link", "show", FRONT]).unwrap()).unwrap();
    let octets: Vec<_> = link[0]["address"]
        .as_str()
        .unwrap()
        .split(':')
        .map(|hex| u8::from_str_radix(hex, 16).unwrap())
        .collect();
    octets.try_into().unwrap()
}

#[test]
fn a_flood_and_a_full_table_harm_no_established_connection() {
    let small = vec!["max_connections = 3".to_owned()];
    let rig =
        Rig::wired(Tcp { gateway_config: small.clone(), replica_config: small, ..Tcp::default() }).started();
    let (talkers, mut idle) = (rig.talkers(2), rig.connect());

    // Five times what the recent shelves hold, from an address that nobody has.
    let (wire, from, to) =
        (relay::packet_socket(&rig.lab, CLIENT, FRONT), mac(&rig, CLIENT), mac(&rig, "gw0"));
    for port in 1..=20_000 {
        let tcp = PacketBuilder::ethernet2(from, to)
            .ipv4([10, 1, 0, 99], VIP.octets(), 64)
            .tcp(port, PORT, 7, 1000);
        let mut frame = Vec::new();
        if port % 4 == 0 { tcp.ack(7) } else { tcp.syn() }.write(&mut frame, &[]).unwrap();
        wire.send(&frame).unwrap();
    }
    talkers.iter().for_each(Talker::goes_on);
    idle.exchange(1000, 1000);

    let refused =
        rig.try_connect(CLIENT, SERVICE, |_| {}).and_then(|mut fourth| fourth.stream.read(&mut [0]));
    assert_eq!(refused.unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
    assert_eq!(rig.counter("dropped", "table_full"), 1);

    idle.finish();
    let has_room = |host: &String| rig.lab.status(host).unwrap()["replica"]["connections"] == 2;
    wait_for("room in the tables", || rig.flows().len() == 2 && rig.tcp.replica_names().iter().all(has_room))
        .unwrap();
    rig.connect().finish();
    rig.survive_two_losses(talkers);
}
