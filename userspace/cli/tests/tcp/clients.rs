//! What real clients and servers do with TCP.

use std::io::{ErrorKind, Read};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use holdline_lab::tcp::{CLIENT, Tcp};
use holdline_lab::{pause, wait_for};
use socket2::{Socket, TcpKeepalive};

use crate::app::{Client, Talker};
use crate::rig::{Rig, SERVICE, SERVICE6};

pub fn set_option(socket: &Socket, level: i32, name: i32, value: &[u8]) {
    // SAFETY: the kernel reads as many bytes as `value` has.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, value.as_ptr().cast(), value.len() as u32)
    };
    assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
}

#[test]
fn clients_without_timestamps_sack_or_window_scaling() {
    let rig = Rig::new();
    let mut talkers = rig.talkers(1);
    let agreed = rig.sockets(CLIENT, talkers[0].port);
    assert!(
        [" ts ", " sack ", " wscale:8,"].iter().all(|option| agreed.replace('\t', " ").contains(option)),
        "{agreed}"
    );
    for (setting, option) in [("timestamps", " ts "), ("sack", " sack "), ("window_scaling", " wscale")] {
        rig.lab.sysctl(CLIENT, &format!("net.ipv4.tcp_{setting}"), "0").unwrap();
        talkers.extend(rig.talkers(1));
        assert!(!rig.sockets(CLIENT, talkers.last().unwrap().port).replace('\t', " ").contains(option));
    }
    rig.survive_two_losses(talkers);
}

#[test]
fn replicas_that_differ_in_buffers_scales_options_and_mss() {
    let mut rig = Rig::wired(Tcp::default());
    rig.lab.sysctl("r0", "net.ipv4.tcp_window_scaling", "0").unwrap();
    rig.lab.sysctl("r1", "net.ipv4.tcp_timestamps", "0").unwrap();
    rig.lab.sysctl("r1", "net.ipv4.tcp_syncookies", "2").unwrap();
    rig.lab.sysctl("r2", "net.ipv4.tcp_syncookies", "2").unwrap();
    rig.lab.ip("r2", "link set back mtu 1300").unwrap();
    let small = |socket: &Socket| {
        socket.set_recv_buffer_size(16_384).unwrap();
        socket.set_send_buffer_size(16_384).unwrap();
    };
    rig.servers = vec![rig.serve(0, 128, |_| {}), rig.serve(1, 128, |_| {}), rig.serve(2, 128, small)];
    let rig = rig.started();
    let talkers = rig.talkers(2);
    assert!(
        rig.sockets(CLIENT, talkers[0].port).contains(" mss:1260 "),
        "{}",
        rig.sockets(CLIENT, talkers[0].port)
    );
    rig.survive_two_losses(talkers);
}

#[test]
fn zero_windows_in_both_directions_evict_nobody() {
    let mut rig = Rig::wired(Tcp { gateway_config: vec!["stall_ms = 1000".into()], ..Tcp::default() });
    rig.servers.push(rig.serve(0, 128, |socket| socket.set_recv_buffer_size(20_000).unwrap()));
    let rig = rig.started();
    let (mut upload, mut download) = (rig.connect(), rig.connect());
    download.ask(0, 50 << 20);
    wait_for("the client's window to close", || rig.kernel_counter("r0", "TcpExtTCPWinProbe") > 0).unwrap();
    rig.servers.iter().for_each(|server| server.hung.store(true, SeqCst));
    // A read that had begun ends within this time.
    pause(Duration::from_millis(100)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| upload.exchange(50 << 20, 1));
        // Four probes take three times the stall limit.
        wait_for("four window probes", || rig.kernel_counter(CLIENT, "TcpExtTCPWinProbe") >= 4).unwrap();
        rig.servers.iter().for_each(|server| server.hung.store(false, SeqCst));
    });
    download.hear(50 << 20);
    rig.survive_two_losses(vec![Talker::start(upload), Talker::start(download)]);
}

#[test]
fn keepalives_are_answered_in_both_directions_and_find_a_vanished_client() {
    let second = Duration::from_secs(1);
    let keepalive = TcpKeepalive::new().with_time(second).with_interval(second).with_retries(2);
    let mut rig = Rig::wired(Tcp::default());
    rig.servers = (0..3)
        .map(|index| rig.serve(index, 128, |socket| socket.set_tcp_keepalive(&keepalive).unwrap()))
        .collect();
    let rig = rig.started();
    let mut client = rig.connect();
    wait_for("five probes of the lead's", || rig.kernel_counter("r0", "TcpExtTCPKeepAlive") >= 5).unwrap();
    client.exchange(10, 10);
    rig.assert_members(client.port(), &[0, 1, 2]);

    rig.lab.cut(CLIENT).unwrap();
    wait_for("every replica to give up", || rig.flows().is_empty()).unwrap();

    rig.lab.heal(CLIENT).unwrap();
    rig.servers.iter().for_each(|server| server.kill());
    let _servers: Vec<_> = (0..3).map(|index| rig.serve(index, 128, |_| {})).collect();
    let mut client = rig.connect_to(SERVICE, |socket| socket.set_tcp_keepalive(&keepalive).unwrap());
    wait_for("five probes of the client's", || rig.kernel_counter(CLIENT, "TcpExtTCPKeepAlive") >= 5)
        .unwrap();
    client.exchange(10, 10);
    rig.assert_members(client.port(), &[0, 1, 2]);
}

#[test]
fn a_port_is_reused_after_each_way_of_closing() {
    let rig = Rig::new();
    rig.lab.sysctl(CLIENT, "net.ipv4.tcp_max_tw_buckets", "0").unwrap();
    let abort =
        |client: Client| socket2::SockRef::from(&client.stream).set_linger(Some(Duration::ZERO)).unwrap();
    let closings: [fn(Client); 3] = [Client::be_hung_up_on, Client::finish, abort];
    for (round, close) in closings.iter().cycle().take(9).enumerate() {
        let mut client = rig
            .connect_to(SERVICE, |socket| socket.bind(&SocketAddr::from(([0; 4], 40_000)).into()).unwrap());
        client.exchange(10_000, 10_000);
        rig.assert_members(40_000, &[0, 1, 2]);
        close(client);
        wait_for("the client's socket to go", || rig.sockets(CLIENT, 40_000).is_empty()).unwrap();
        // When the servers closed first, the next SYN finds them in TIME-WAIT.
        let is_as_expected =
            |sockets: String| if round % 3 == 0 { sockets.contains("TIME-WAIT") } else { sockets.is_empty() };
        wait_for("the replicas' sockets to close", || {
            rig.tcp.replica_names().iter().all(|host| is_as_expected(rig.sockets(host, 40_000)))
        })
        .unwrap();
    }
}

#[test]
fn the_death_of_every_server_reaches_the_client() {
    let rig = Rig::new();
    let (mut idle, mut unread) = (rig.connect(), rig.connect());
    rig.servers.iter().for_each(|server| server.hung.store(true, SeqCst));
    pause(Duration::from_millis(100)).unwrap();
    unread.ask(100, 100);
    wait_for("the request to arrive", || {
        rig.tcp
            .replica_names()
            .iter()
            .all(|host| rig.sockets(host, unread.port()).contains("bytes_received:133"))
    })
    .unwrap();
    rig.servers.iter().for_each(|server| server.kill());
    assert_eq!(idle.stream.read(&mut [0]).unwrap(), 0);
    assert_eq!(unread.stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn fast_open_falls_back_to_plain_tcp() {
    let rig = Rig::wired(Tcp::default());
    // Data goes in the SYN with no cookie, and the servers would take it.
    rig.lab.sysctl(CLIENT, "net.ipv4.tcp_fastopen", "5").unwrap();
    for host in rig.tcp.replica_names() {
        rig.lab.sysctl(&host, "net.ipv4.tcp_fastopen", "1538").unwrap();
    }
    let rig = rig.started();
    let fast_open = |socket: &Socket| {
        set_option(socket, libc::IPPROTO_TCP, libc::TCP_FASTOPEN_CONNECT, &1_i32.to_ne_bytes())
    };
    let talkers = [SERVICE, SERVICE6].map(|service| Talker::start(rig.connect_to(service, fast_open)));
    assert_eq!(rig.kernel_counter(CLIENT, "TcpExtTCPFastOpenActiveFail"), 2);
    rig.survive_two_losses(talkers.into());
}

#[test]
fn sequence_numbers_wrap_in_both_directions() {
    let rig = Rig::wired(Tcp { replicas: 2, ..Tcp::default() }).started();
    let (mut client, size) = (rig.connect(), (4 << 30) + 12_345);
    client.exchange(size, size);
    rig.assert_members(client.port(), &[0, 1]);
    rig.lab.cut("r0").unwrap();
    client.exchange(100_000, 100_000);
    client.finish();
}
