//! Fresh replicas take on live connections.

use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use holdline_lab::tcp::CLIENT;
use holdline_lab::wait_for;

use crate::{SERVICE6, Site};

const HOSTS: [&str; 4] = ["r0", "r1", "r2", "r3"];

fn line(index: usize) -> String {
    format!("{index}{}\n", "x".repeat(index * 7919 % 3000))
}

#[test]
fn a_busy_and_an_idle_connection_outlive_every_original_replica() {
    let site = Site::new(4);
    let numberer = site.binary().unwrap().with_file_name("examples/numberer");
    let start = |host| site.exec(host, &["--wait-ms=0"], &[numberer.to_str().unwrap(), "7000"]);
    let mut members = vec!["r0"];
    let mut servers = vec![start("r0")];
    site.wait_for_group(&members);
    for host in ["r1", "r2"] {
        members.push(host);
        servers.push(start(host));
        site.wait_for_group(&members);
    }

    let (mut idle, mut busy) = (BufReader::new(site.connect_from(CLIENT, SERVICE6)), site.connect());
    idle.get_mut().write_all(b"half a ").unwrap();
    let (stop, echoed, replies) =
        (AtomicBool::new(false), AtomicUsize::new(0), BufReader::new(busy.try_clone().unwrap()));
    let goes_on = || {
        let goal = echoed.load(Relaxed) + 200;
        wait_for("more lines", || echoed.load(Relaxed) > goal).unwrap();
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let sent = (1..300_000).take_while(|_| !stop.load(Relaxed)).inspect(|&index| {
                busy.write_all(line(index).as_bytes()).unwrap();
                std::thread::sleep(Duration::from_micros(500));
            });
            let sent = sent.count();
            busy.shutdown(Shutdown::Write).map(|()| sent).unwrap()
        });
        let reader = scope.spawn(|| {
            for (reply, index) in replies.lines().zip(1..) {
                assert!(reply.unwrap() + "\n" == format!("{index} {}", line(index)), "line {index} is wrong");
                echoed.store(index, Relaxed);
            }
        });
        // The last two newcomers are on hosts that have been members before.
        for (turn, newcomer) in [HOSTS[3], HOSTS[0], HOSTS[1]].into_iter().enumerate() {
            goes_on();
            members.push(newcomer);
            servers.push(start(newcomer));
            site.wait_for_group(&members);
            wait_for("the gateway to have four members", || site.members() == [4, 4]).unwrap();
            goes_on();
            members.remove(0);
            servers[turn].kill();
            site.wait_for_group(&members);
        }
        // Only the newest, which has its state at third hand, is left.
        servers[3..5].iter().for_each(|server| server.kill());
        goes_on();
        stop.store(true, Relaxed);
        reader.join().unwrap();
        assert_eq!(writer.join().unwrap(), echoed.load(Relaxed));
    });
    let mut reply = String::new();
    idle.get_mut().write_all(b"line\n").and_then(|()| idle.read_line(&mut reply)).unwrap();
    assert_eq!(reply, format!("{} half a line\n", echoed.load(Relaxed) + 1));
}
