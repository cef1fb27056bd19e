//! A second gateway takes over, and the first takes back.

use etherparse::TcpOptionElement;
use holdline_lab::tcp::{BACK, CLIENT, FRONT, Hook, Tcp};
use holdline_lab::wait_for;

use crate::app::Talker;
use crate::relay::{self, Relay};
use crate::rig::Rig;

fn move_to(rig: &mut Rig, gateway: &'static str) {
    rig.lab.float_to(gateway).unwrap();
    rig.active = gateway;
}

fn take_over_and_fail_back(hook: Hook) {
    let mut rig = Rig::wired(Tcp { hook, ..Tcp::default() }).started();
    // The second gateway lists the replicas in another order.
    let table = rig.gateway_table().replace(r#""10.2.0.10","10.2.0.11""#, r#""10.2.0.11","10.2.0.10""#);
    assert_ne!(table, rig.gateway_table());
    rig.start_gateway_with("gw1", &table);
    rig.wait_until_up("gw1");
    let (record, headers) = relay::recorder();
    let _relay = Relay::insert(&rig.lab, CLIENT, FRONT, record, relay::faithful());
    let (talkers, mut idle, mut download) = (rig.talkers(2), rig.connect(), rig.connect());
    download.ask(0, 20 << 20);

    // r0 misses data, and returns only when the gateway that evicted it has gone.
    rig.lab.cut("r0").unwrap();
    talkers.iter().for_each(|talker| rig.wait_for_members(talker.port, &[1, 2]));
    talkers.iter().for_each(Talker::goes_on);
    rig.lab.cut("gw0").unwrap();
    rig.lab.heal("r0").unwrap();
    wait_for("r0 to return", || rig.states("gw1").iter().all(|state| state == "up")).unwrap();
    move_to(&mut rig, "gw1");
    idle.exchange(50_000, 50_000);
    download.hear(10 << 20);
    for talker in &talkers {
        talker.goes_on();
        rig.assert_members(talker.port, &[1, 2]);
    }

    // The first gateway's record of r1 is now stale, as are all its sequence numbers.
    rig.servers[1].kill();
    talkers.iter().for_each(|talker| rig.wait_for_members(talker.port, &[2]));
    rig.lab.heal("gw0").unwrap();
    wait_for("gw0 to hear the replicas", || rig.states("gw0") == ["up", "no-server", "up"].repeat(2))
        .unwrap();
    move_to(&mut rig, "gw0");
    download.hear(10 << 20);
    idle.exchange(50_000, 50_000);
    for talker in &talkers {
        talker.goes_on();
        rig.assert_members(talker.port, &[2]);
    }

    let headers = headers.lock().unwrap().clone();
    assert!(!headers.iter().any(|header| header.rst));
    for port in [idle.port(), download.port(), talkers[0].port] {
        let timestamp =
            |option| if let Ok(TcpOptionElement::Timestamp(value, _)) = option { Some(value) } else { None };
        let ours = headers.iter().filter(|header| header.destination_port == port);
        let stamps: Vec<_> =
            ours.map(|header| header.options_iterator().find_map(timestamp).unwrap()).collect();
        // Frames that two CPUs forward may swap places, by no more than a scheduler's delay.
        let setback =
            stamps.windows(2).map(|pair| pair[0].wrapping_sub(pair[1]).cast_signed()).max().unwrap();
        assert!(setback < 100, "the timestamps of port {port} went back by {setback}");
    }
    talkers.into_iter().for_each(Talker::finish);
    idle.finish();
    download.finish();
}

#[test]
fn busy_and_idle_connections_move_and_move_back_on_tcx() {
    take_over_and_fail_back(Hook::Tcx);
}

#[test]
fn busy_and_idle_connections_move_and_move_back_on_xdp() {
    take_over_and_fail_back(Hook::Xdp);
}

#[test]
fn keepalived_moves_the_addresses_with_the_shipped_configuration() {
    let mut rig = Rig::new();
    rig.start_gateway("gw1");
    rig.lab
        .ip("gw0", "address delete 10.1.0.254/24 dev front\naddress delete 10.2.0.254/24 dev back")
        .unwrap();
    for (gateway, priority) in [("gw0", "priority 150"), ("gw1", "priority 100")] {
        let config = include_str!("../../../../contrib/keepalived.conf");
        let config = config.replace("eth0", FRONT).replace("eth1", BACK).replace("192.0.2.", "10.1.0.");
        let file = rig
            .lab
            .write(format!("{gateway}-keepalived.conf"), config.replace("priority 150", priority))
            .unwrap();
        let file = file.display();
        let options =
            [format!("--use-file={file}"), format!("--pid={file}.pid"), format!("--vrrp_pid={file}.vrrp")];
        let command =
            ["keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp"].map(String::from);
        rig.lab.spawn(gateway, command.iter().chain(&options)).unwrap();
    }
    let holds =
        |rig: &Rig, gateway| rig.lab.run(gateway, ["ip", "-4", "address"]).unwrap().matches(".254/").count();
    let settles_on_first =
        |rig: &Rig| wait_for("gw0 alone to hold both", || (holds(rig, "gw0"), holds(rig, "gw1")) == (2, 0));
    settles_on_first(&rig).unwrap();
    let (talker, mut idle) = (Talker::start(rig.connect()), rig.connect());

    rig.lab.cut("gw0").unwrap();
    talker.goes_on();
    idle.exchange(10_000, 10_000);
    rig.active = "gw1";
    rig.assert_members(talker.port, &[0, 1, 2]);

    rig.lab.heal("gw0").unwrap();
    settles_on_first(&rig).unwrap();
    rig.lab.cut("gw1").unwrap();
    rig.active = "gw0";
    idle.exchange(10_000, 10_000);
    idle.finish();
    rig.survive_two_losses(vec![talker]);
}

#[test]
fn a_gateway_that_was_cut_off_evicts_nobody() {
    let rig = Rig::new();
    let talkers = rig.talkers(2);
    rig.lab.cut("gw0").unwrap();
    wait_for("the replicas to seem down", || rig.states("gw0").iter().all(|state| state == "down")).unwrap();
    rig.lab.heal("gw0").unwrap();
    rig.survive_two_losses(talkers);
}
