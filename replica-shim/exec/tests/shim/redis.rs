//! Unmodified Redis, with clients that share keys.

use std::io::{BufRead, BufReader, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use holdline_lab::tcp::BACK;
use holdline_lab::{Signal, wait_for};

use crate::{PORT, REPLICAS, Site};

const CLIENTS: usize = 16;
const REDIS: [&str; 9] =
    ["redis-server", "--port", "7000", "--protected-mode", "no", "--save", "", "--logfile", "redis.log"];

/// An element, with the list's length and the counter as its client was told them.
type Acknowledged = (String, usize, usize);

/// Runs the clients while `meanwhile` does, which can wait for more writes.
fn load(site: &Site, meanwhile: impl FnOnce(&dyn Fn(usize))) -> Vec<Acknowledged> {
    let (stop, done) = (AtomicBool::new(false), AtomicUsize::new(0));
    let client = |number: usize| {
        let (mut stream, mut acknowledged) = (BufReader::new(site.connect()), Vec::new());
        let mut call = |command: String| {
            let mut reply = String::new();
            stream.get_mut().write_all(command.as_bytes()).unwrap();
            stream.read_line(&mut reply).unwrap();
            reply
                .strip_prefix(':')
                .unwrap_or_else(|| panic!("{command} got {reply:?}"))
                .trim()
                .parse()
                .unwrap()
        };
        while !stop.load(Relaxed) && acknowledged.len() < 100_000 {
            let element = format!("{number}-{}", acknowledged.len());
            acknowledged.push((
                element.clone(),
                call(format!("RPUSH list {element}\r\n")),
                call("INCR counter\r\n".into()),
            ));
            done.fetch_add(1, Relaxed);
        }
        acknowledged
    };
    std::thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS).map(|number| scope.spawn(move || client(number))).collect();
        meanwhile(&|count| {
            let goal = done.load(Relaxed) + count;
            wait_for("more writes", || done.load(Relaxed) >= goal)
                .inspect_err(|_| stop.store(true, Relaxed))
                .unwrap();
        });
        stop.store(true, Relaxed);
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    })
}

fn ask(site: &Site, host: &str, command: &str) -> String {
    site.run(host, format!("redis-cli -p {PORT} {command}").split(' ')).unwrap()
}

/// The list, once the replica has executed every write.
fn list(site: &Site, host: &str, writes: usize) -> Vec<String> {
    wait_for("the replica to catch up", || {
        ask(site, host, "GET counter").trim().parse().is_ok_and(|count: usize| count >= writes)
    })
    .unwrap();
    ask(site, host, "LRANGE list 0 -1").lines().map(String::from).collect()
}

#[test]
fn replicas_stay_identical_under_loss_and_each_write_survives_two_leads_exactly_once() {
    let site = Site::new(3);
    let _servers = site.exec_all(&[], &REDIS);
    site.lose("r2", BACK, 1.0).unwrap();
    let mut acknowledged = load(&site, |more| {
        more(1500);
        // A child of Redis has every descriptor, and reads none.
        assert!(ask(&site, "r1", "BGSAVE").contains("started"));
        more(1500);
    });
    let lists = REPLICAS.map(|host| list(&site, host, acknowledged.len()));
    assert!(lists[0] == lists[1] && lists[1] == lists[2] && lists[0].len() == acknowledged.len());
    wait_for("output to be compared", || site.shim("r0")["compared"].as_u64() > Some(0)).unwrap();
    assert_eq!(site.shim("r0")["divergences"], 0);

    let order: Vec<_> = site.shim("r0")["members"]
        .as_array()
        .unwrap()
        .iter()
        .map(|member| format!("r{}", &member.as_str().unwrap()[8..]))
        .collect();
    acknowledged.extend(load(&site, |more| {
        for lead in &order[..2] {
            more(700);
            site.kill(lead).unwrap();
        }
        more(700);
    }));
    let survivor = list(&site, &order[2], acknowledged.len());
    assert_eq!(survivor.len(), acknowledged.len());
    assert!(acknowledged.iter().all(|(element, length, _)| survivor[length - 1] == *element));
    let mut counts: Vec<_> = acknowledged.iter().map(|&(.., count)| count).collect();
    counts.sort_unstable();
    assert!(counts.into_iter().eq(1..=acknowledged.len()));
}

#[test]
fn without_the_shim_the_same_load_makes_them_differ() {
    let site = Site::new(3);
    for host in REPLICAS {
        site.spawn(host, REDIS).unwrap();
        wait_for("Redis to listen", || site.is_listening(host, PORT).unwrap()).unwrap();
        // Replies then differ only in their digits. One that is longer could take the lead, and garble a client's lines.
        let fill = "for n = 1, 10000 do redis.call('RPUSH', 'list', n) redis.call('INCR', 'counter') end";
        site.run(host, ["redis-cli", "-p", &PORT.to_string(), "EVAL", fill, "0"]).unwrap();
    }
    site.lose("r2", BACK, 1.0).unwrap();
    let writes = 10_000 + load(&site, |more| more(1000)).len();
    let lead = list(&site, "r0", writes);
    let lossy = ask(&site, "r2", "LRANGE list 0 -1");
    assert!(lossy.lines().zip(&lead).any(|(theirs, ours)| theirs != ours));
}

#[test]
fn a_replica_that_was_cut_off_or_restarted_never_serves_old_data() {
    let site = Site::new(3);
    let servers = site.exec_all(&[], &REDIS);
    let before = load(&site, |more| {
        more(200);
        site.cut("r0").unwrap();
        site.wait_for_group(&REPLICAS[1..]);
        more(200);
        site.heal("r0").unwrap();
    });
    let ended = servers[0].wait().unwrap();
    assert!(
        ended.status.code() == Some(1) && ended.stderr.contains("have gone on without this one"),
        "{ended:?}"
    );
    let ended = site.exec("r0", &[], &REDIS).wait().unwrap();
    assert!(
        ended.status.code() == Some(1) && ended.stderr.contains("has no way to take its state"),
        "{ended:?}"
    );

    servers[1].signal(Signal::SIGTERM);
    assert!(servers[1].wait().unwrap().status.success());
    let after = load(&site, |more| more(200));
    assert!(after.iter().all(|&(_, length, _)| length > before.len()));
}
