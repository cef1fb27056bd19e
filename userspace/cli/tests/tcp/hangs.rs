//! Servers that hang while their kernels go on answering.

use std::io::{Read, Write};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use etherparse::{SlicedPacket, TransportSlice};
use holdline_lab::tcp::{BACK, CLIENT, Tcp};
use holdline_lab::{SWITCH, pause, wait_for};
use socket2::Socket;

use crate::clients::set_option;
use crate::relay::packet_socket;
use crate::rig::{PORT, Rig, SERVICE, replica_address};

fn hang(rig: &Rig, replicas: &[usize]) {
    replicas.iter().for_each(|&index| rig.servers[index].hung.store(true, SeqCst));
    // A read that had begun ends within this time.
    pause(Duration::from_millis(100)).unwrap();
}

/// Keeps every frame on a replica's link.
fn tap(rig: &Rig, index: usize) -> Socket {
    let socket = packet_socket(&rig.lab, SWITCH, &rig.lab.port(&format!("r{index}"), BACK).unwrap());
    set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, &(64_i32 << 20).to_ne_bytes());
    socket.set_nonblocking(true).unwrap();
    socket
}

/// The end of each piece of its server's output that the replica has sent since the last call.
fn output_on(mut tap: &Socket) -> Vec<u32> {
    let (mut frame, mut ends, mut notes) = (vec![0; 1 << 17], Vec::new(), 0);
    while let Ok(length) = tap.read(&mut frame) {
        let transport = SlicedPacket::from_ethernet(&frame[..length]).unwrap().transport;
        match transport {
            Some(TransportSlice::Tcp(tcp)) if tcp.source_port() != PORT || tcp.syn() => {}
            Some(TransportSlice::Tcp(tcp)) if tcp.ack() => {
                ends.push(tcp.sequence_number().wrapping_add(tcp.payload().len() as u32));
            }
            Some(TransportSlice::Tcp(_)) => notes += 1,
            _ => {}
        }
    }
    assert_ne!(notes, 0, "the tap saw nothing of the replica");
    ends
}

#[test]
fn followers_probe_with_no_payload_and_an_equal_one_replaces_a_hung_lead() {
    let rig = Rig::wired(Tcp { gateway_config: vec!["stall_ms = 20000".into()], ..Tcp::default() }).started();
    let mut client = rig.connect_to(SERVICE, |socket| socket.set_recv_buffer_size(1 << 16).unwrap());
    let (before, taps) = (rig.events(), [0, 1, 2].map(|index| tap(&rig, index)));

    client.ask(0, 1 << 20);
    for host in ["r1", "r2"] {
        wait_for("two window probes", || rig.kernel_counter(host, "TcpExtTCPWinProbe") >= 2).unwrap();
    }
    // A follower may resend what it has found equal, and never anything beyond the lead's output.
    let (resent, led) = ([output_on(&taps[1]), output_on(&taps[2])].concat(), output_on(&taps[0]));
    assert!(resent.iter().all(|end| led.iter().any(|leads| leads.wrapping_sub(*end).cast_signed() >= 0)));
    client.hear(1 << 20);

    hang(&rig, &[0]);
    client.exchange(10, 1000);
    assert_ne!(rig.flow(client.port()).unwrap()["lead"], replica_address(0));

    rig.servers[0].hung.store(false, SeqCst);
    client.exchange(100_000, 100_000);
    rig.assert_members(client.port(), &[0, 1, 2]);
    client.finish();
    rig.expect_events(&before, &[]);
}

#[test]
fn limits_fire_with_no_help_from_retransmissions() {
    let rig = Rig::new();
    // Neither a retransmission nor a window probe of the client's comes before the test's patience ends.
    rig.lab.ip(CLIENT, &format!("route add {} via 10.1.0.254 rto_min 100s", SERVICE.ip())).unwrap();
    let (mut upload, mut idle, before) = (rig.connect(), rig.connect(), rig.events());
    hang(&rig, &[1, 2]);
    idle.exchange(10, 10);
    upload.exchange(50 << 20, 1);
    for client in [upload, idle] {
        rig.wait_for_members(client.port(), &[0]);
        client.finish();
    }
    rig.expect_events(&before, &[("evicted_stalled", 4)]);
    assert_eq!(rig.kernel_counter(CLIENT, "TcpExtTCPWinProbe"), 0);
}

#[test]
fn hung_followers_leave_although_their_kernels_acknowledge_a_busy_client() {
    let rig = Rig::new();
    let (mut client, before) = (rig.connect(), rig.events());
    hang(&rig, &[1, 2]);
    wait_for("the followers to leave", || {
        client.exchange(1, 10);
        rig.counter("events", "evicted_stalled") + rig.counter("events", "evicted_short") == 2
    })
    .unwrap();
    rig.assert_members(client.port(), &[0]);
    client.finish();
    assert_eq!(rig.events()["promoted"], before["promoted"]);
}

#[test]
fn a_client_that_keeps_sending_is_reset_when_only_hung_followers_are_left() {
    let rig = Rig::new();
    let mut client = rig.connect();
    hang(&rig, &[1, 2]);
    client.exchange(10, 10);
    rig.lab.cut("r0").unwrap();
    wait_for("a reset", || client.stream.write(&[0]).is_err()).unwrap();
    assert_eq!(rig.counter("events", "reset_unproven"), 1);
}
