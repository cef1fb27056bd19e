//! Every kind of trouble that a replica can be in.

use std::io::ErrorKind;
use std::sync::atomic::Ordering::SeqCst;

use holdline_lab::tcp::{BACK, CLIENT, Tcp};
use holdline_lab::wait_for;

use crate::app::Talker;
use crate::relay::{self, Meddler, Relay};
use crate::rig::{Rig, SERVICE, replica_address};

#[test]
fn a_hung_lead_loses_the_lead_and_then_its_place() {
    let rig = Rig::new();
    let (mut small, mut upload, mut download, closing) =
        (rig.connect(), rig.connect(), rig.connect(), rig.connect());
    rig.servers[0].hung.store(true, SeqCst);
    for _ in 0..3 {
        small.exchange(10, 10);
    }
    assert_ne!(rig.flow(small.port()).unwrap()["lead"], replica_address(0));

    std::thread::scope(|scope| {
        scope.spawn(|| upload.exchange(100 << 20, 1));
        scope.spawn(|| download.exchange(1, 100 << 20));
        scope.spawn(|| closing.be_hung_up_on());
    });
    for client in [upload, download] {
        rig.assert_members(client.port(), &[1, 2]);
        client.finish();
    }
    small.finish();
    assert!(rig.counter("events", "evicted_stalled") >= 2);
}

#[test]
fn a_frozen_host_is_evicted_and_reset_when_it_thaws() {
    let rig = Rig::new();
    let talkers = rig.talkers(2);
    // Nothing of it runs, not even its kernel.
    rig.lab.cut("r0").unwrap();
    rig.lab.freeze("r0").unwrap();
    rig.servers[0].hung.store(true, SeqCst);
    talkers.iter().for_each(|talker| rig.wait_for_members(talker.port, &[1, 2]));
    talkers.iter().for_each(Talker::goes_on);

    rig.servers[0].hung.store(false, SeqCst);
    rig.lab.thaw("r0").unwrap();
    rig.lab.heal("r0").unwrap();
    for talker in talkers {
        wait_for("its socket's reset", || rig.sockets("r0", talker.port).is_empty()).unwrap();
        rig.assert_members(talker.port, &[1, 2]);
        talker.finish();
    }
    rig.wait_until_up("gw0");
    rig.assert_members(rig.connect().port(), &[0, 1, 2]);
}

#[test]
fn a_slow_replica_sets_the_pace_and_keeps_its_place() {
    let rig = Rig::wired(Tcp { gateway_config: vec!["max_lag_bytes = 1048576".into()], ..Tcp::default() })
        .started();
    rig.servers[2].delay_us.store(5000, SeqCst);
    let mut client = rig.connect_to(SERVICE, |socket| socket.set_recv_buffer_size(1 << 20).unwrap());
    client.exchange(20 << 20, 0);
    client.ask(0, 60 << 20);
    client.hear(30 << 20);
    // The lag may exceed its limit by the client's window, which is at most twice the buffer that it asked for.
    let lag = rig.flow(client.port()).unwrap()["lag_bytes"].as_u64().unwrap();
    assert!(lag < 4 << 20, "{lag}");
    rig.servers[2].delay_us.store(0, SeqCst);
    client.hear(30 << 20);
    rig.survive_two_losses(vec![Talker::start(client)]);
}

#[test]
fn a_replica_that_refuses_is_left_out_and_all_refusing_is_a_refusal() {
    let rig = Rig::new();
    rig.servers[0].kill();
    let client = rig.connect();
    rig.assert_members(client.port(), &[1, 2]);
    client.finish();
    rig.servers[1].kill();
    rig.servers[2].kill();
    let refusal = rig.try_connect(CLIENT, SERVICE, |_| {}).err().unwrap();
    assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn a_full_backlog_is_waited_for_once() {
    let mut rig = Rig::wired(Tcp::default());
    rig.servers.push(rig.serve(0, 1, |_| {}));
    rig.servers[0].hung.store(true, SeqCst);
    let rig = rig.started();
    let clients: Vec<_> = (0..6).map(|_| rig.connect()).collect();
    clients[2..].iter().for_each(|client| rig.assert_members(client.port(), &[1, 2]));
    // Only the first to find the queue full waited, and so resent its SYN.
    let resent = rig.kernel_counter(CLIENT, "TcpExtTCPSynRetrans");
    assert!((2..=4).contains(&resent), "{resent}");

    rig.servers[0].hung.store(false, SeqCst);
    wait_for("a connection with r0 in it", || {
        rig.flow(rig.connect().port()).is_some_and(|flow| flow["members"][2].is_string())
    })
    .unwrap();
}

/// Lets frames through until a SYN-ACK, and nothing from then on.
fn dies_in_handshake() -> Meddler {
    let mut is_dead = false;
    Box::new(move |frame| {
        is_dead |= frame.as_deref().and_then(relay::tcp_header).is_some_and(|header| header.syn);
        frame.into_iter().filter(|_| !is_dead).collect()
    })
}

#[test]
fn the_lead_is_lost_during_the_handshake() {
    let rig = Rig::new();
    let _relay = Relay::insert(&rig.lab, "r0", BACK, relay::faithful(), dies_in_handshake());
    rig.wait_until_up("gw0");
    let client = rig.connect();
    rig.assert_members(client.port(), &[1, 2]);
    assert_eq!(rig.counter("events", "evicted_handshake"), 1);
    client.finish();
}

#[test]
fn replicas_are_lost_during_the_close() {
    let rig = Rig::new();
    let (first, second) = (rig.connect(), rig.connect());
    // The lead never gets the client's FIN, and a follower never gets the request to close.
    rig.lab.cut("r0").unwrap();
    first.finish();
    rig.lab.cut("r2").unwrap();
    second.be_hung_up_on();
    wait_for("the table to empty", || rig.flows().is_empty()).unwrap();
}

#[test]
fn two_servers_die_under_an_idle_connection() {
    let rig = Rig::new();
    let mut client = rig.connect();
    rig.servers[0].kill();
    rig.servers[1].kill();
    rig.wait_for_members(client.port(), &[2]);
    assert_eq!(rig.counter("events", "evicted_fin"), 2);
    client.exchange(1000, 1000);
    client.finish();
}

/// Holds every fifth frame back behind the next two.
fn reorders() -> Meddler {
    let (mut held, mut count) = (None, 0);
    Box::new(move |frame| {
        count += 1;
        match frame {
            Some(frame) if count % 5 == 0 && held.is_none() => {
                held = Some(frame);
                Vec::new()
            }
            Some(frame) if count % 5 != 2 => vec![frame],
            other => other.into_iter().chain(held.take()).collect(),
        }
    })
}

#[test]
fn loss_and_reordering_on_one_link_evict_nobody() {
    // The relay has no real-time priority, so it can hold heartbeats up.
    let limits = vec!["evict_ms = 1000".into(), "stall_ms = 10000".into()];
    let rig = Rig::wired(Tcp { gateway_config: limits, ..Tcp::default() }).started();
    let _relay = Relay::insert(&rig.lab, "r2", BACK, reorders(), reorders());
    rig.wait_until_up("gw0");
    let talkers = rig.talkers(3);
    let loss = "table bridge lossy { chain forward { type filter hook forward priority 0
        iifname relay-out numgen random mod 100 == 0 drop
        oifname relay-out numgen random mod 100 == 0 drop
    }; }\n";
    rig.lab.feed(holdline_lab::SWITCH, ["nft", "--file", "-"], loss).unwrap();
    for _ in 0..3 {
        talkers.iter().for_each(Talker::goes_on);
    }
    assert!(
        rig.kernel_counter(CLIENT, "TcpExtTCPSackRecovery") > 0,
        "the client never repaired a gap of r2's by SACK"
    );
    rig.survive_two_losses(talkers);
}
