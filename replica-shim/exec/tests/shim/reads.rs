//! Every replica gets the same reads, however the server waits.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use holdline_lab::tcp::{BACK, CLIENT, VIP};
use holdline_lab::{Process, SWITCH, Signal, wait_for};
use rand::Rng;

use crate::{PORT, REPLICAS, SERVICE, SERVICE6, Site};

const RECORDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/shim/recorder.py");
const CLIENTS: usize = 4;

fn record(site: &Site, style: &str) -> Vec<Process> {
    site.exec_all(&[], &["python3", "-B", RECORDER, style, "7000"])
}

fn stop(site: &Site, servers: Vec<Process>) {
    servers.iter().for_each(|server| server.signal(Signal::SIGKILL));
    wait_for("the servers to end", || {
        REPLICAS.iter().all(|host| !site.is_listening(host, PORT).unwrap() && site.shim(host).is_null())
    })
    .unwrap();
}

/// Each replica's record, once it has that many lines which end in `last`.
fn records(site: &Site, last: &str, count: usize) -> [Vec<String>; 3] {
    REPLICAS.map(|host| {
        let read = || std::fs::read_to_string(site.host_dir(host).join("reads.log")).unwrap();
        wait_for(&format!("{host} to read to the {last}"), || {
            read().lines().filter(|line| line.ends_with(last)).count() >= count
        })
        .unwrap();
        read().lines().map(String::from).collect()
    })
}

/// Writes of all sizes, without waiting for their echoes. The recorder does not echo zeros.
fn chatter(mut stream: TcpStream) {
    let mut dice = rand::rng();
    let sizes = (0..60)
        .map(|index| dice.random_range(1..if index % 20 == 0 { 90_000 } else { 400 }))
        .collect::<Vec<_>>();
    let writes: Vec<Vec<u8>> =
        sizes.into_iter().map(|size| (0..size).map(|_| dice.random_range(1..=255)).collect()).collect();
    let (mut writer, mut echoed) = (stream.try_clone().unwrap(), Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for bytes in &writes {
                writer.write_all(bytes).unwrap();
                std::thread::sleep(Duration::from_millis(1));
            }
            writer.shutdown(Shutdown::Write).unwrap();
        });
        stream.read_to_end(&mut echoed).unwrap();
    });
    assert!(echoed == writes.concat());
}

fn chatter_under_loss(site: &Site) -> [Vec<String>; 3] {
    let streams: Vec<_> =
        (0..CLIENTS).map(|index| site.connect_from(CLIENT, [SERVICE, SERVICE6][index % 2])).collect();
    ["r0", "r2"].iter().for_each(|host| site.lose(host, BACK, 2.0).unwrap());
    std::thread::scope(|scope| streams.into_iter().for_each(|stream| _ = scope.spawn(|| chatter(stream))));
    ["r0", "r2"].iter().for_each(|host| site.lose(host, BACK, 0.0).unwrap());
    records(site, "end", CLIENTS)
}

#[test]
fn one_thread_sees_one_order_with_select_poll_and_epoll() {
    let site = Site::new(3);
    for style in ["select", "poll", "epoll", "edge"] {
        let servers = record(&site, style);
        let [first, second, third] = chatter_under_loss(&site);
        assert!(first.len() > 100 && first == second && first == third, "{style}");
        stop(&site, servers);
    }
}

#[test]
fn threads_and_forked_workers_get_the_same_chunks() {
    let site = Site::new(3);
    for style in ["threads", "fork", "prefork"] {
        let servers = record(&site, style);
        let [first, second, third] = chatter_under_loss(&site).map(|mut lines| {
            lines.sort_by_key(|line| line.split(' ').next().unwrap().to_owned());
            lines
        });
        assert!(first.len() > 100 && first == second && first == third, "{style}");
        stop(&site, servers);
    }
}

#[test]
fn all_read_the_last_bytes_of_a_client_that_vanishes_even_if_some_never_got_them() {
    let site = Site::new(3);
    let _servers = record(&site, "epoll");
    for (round, deaf) in [["r1", "r2"], ["r0", "r1"]].into_iter().enumerate() {
        let mut stream = site.connect();
        stream.write_all(b"x").and_then(|()| stream.read_exact(&mut [0])).unwrap();
        let ports = deaf.map(|host| site.port(host, BACK).unwrap()).join(", ");
        let rules = format!(
            "table bridge deaf {{ chain forward {{ type filter hook forward priority 0; oifname {{ {ports} }} ip daddr {VIP} ip length > 500 drop; }}; }}"
        );
        site.run(SWITCH, ["nft", &rules]).unwrap();
        stream.write_all(&[0; 900]).unwrap();
        socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
        drop(stream);
        let [first, second, third] = records(&site, "reset", round + 1);
        assert!(
            first == second && first == third && first[first.len() - 2].ends_with(" 900"),
            "{first:?} {second:?} {third:?}"
        );
        wait_for("the fetch to show", || {
            deaf.iter().all(|host| site.shim(host)["fetched_bytes"].as_u64() >= Some(900))
        })
        .unwrap();
        site.run(SWITCH, ["nft", "delete table bridge deaf"]).unwrap();
    }
}

#[test]
fn nginx_with_workers_serves_files_and_a_restarted_one_joins_for_new_connections() {
    let site = Site::new(3);
    let file: Vec<u8> = (0..3 << 20).map(|_| rand::random()).collect();
    site.write("www/file", &file).unwrap();
    let temp: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp; "))
        .concat();
    let server = format!("server {{ listen {PORT}; listen [::]:{PORT}; root ../../www; sendfile on; }}");
    let config = format!(
        "daemon off; user root; worker_processes 2; pid nginx.pid; events {{}} http {{ access_log off; {temp} {server} }}"
    );
    let config = site.write("nginx.conf", config).unwrap();
    let nginx = ["nginx", "-p", ".", "-c", config.to_str().unwrap(), "-e", "stderr"];
    let servers = site.exec_all(&["--stateless"], &nginx);
    let download = || {
        let (mut stream, mut reply) = (site.connect(), Vec::new());
        stream
            .write_all(b"GET /file HTTP/1.0\r\n\r\n")
            .and_then(|()| stream.read_to_end(&mut reply))
            .unwrap();
        assert!(reply.starts_with(b"HTTP/1.1 200") && reply.ends_with(&file));
    };
    (0..4).for_each(|_| download());
    servers[0].kill();
    download();
    site.wait_for_group(&REPLICAS[1..]);
    let _again = site.exec("r0", &["--stateless"], &nginx);
    site.wait_for_group(&REPLICAS);
    servers[1..].iter().for_each(Process::kill);
    (0..4).for_each(|_| download());
    wait_for("every record to go", || site.shim("r0")["connections"] == 0).unwrap();
}
