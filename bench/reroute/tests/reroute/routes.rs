//! The route API and `holdline route`, against a real daemon.

use std::net::UdpSocket;

use anyhow::Result;
use holdline_bench_reroute::site::{POOL, Site};
use holdline_lab::PATIENCE;
use holdline_node::Secret;
use holdline_routes::{Error, KEY_LABEL, Key, MemberState, Message, Refusal, Request, Routes};
use holdline_steered::Role::{Backup, Primary};

use crate::site;

fn table(site: &Site, keys: u64, shift: usize) -> Routes {
    let route = |key: u64| [0, 1].map(|place| site.members[(key as usize + shift + place) % 3]).to_vec();
    (0..keys).map(|key| (Key::Number(key), route(key))).collect()
}

fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> Refusal {
    match outcome {
        Err(Error::Refused(refusal)) => refusal,
        other => panic!("not refused: {other:?}"),
    }
}

#[test]
fn a_leader_is_fenced_by_term_and_repairs_a_gateway_that_lost_its_routes() -> Result<()> {
    let site = site("tcx", true);
    let (mut old, mut new) = (site.leader(POOL, &site.secret)?, site.leader(POOL, &site.secret)?);
    let (first, second, run) = (table(&site, 500, 0), table(&site, 400, 1), &site.runtime);
    let mut probe = site.probe("outside")?;
    assert_eq!(run.block_on(old.sync(1, &first))?, 500);
    site.expect(&mut probe, 3, b"first", 0, Primary)?;
    assert_eq!(run.block_on(new.sync(2, &second))?, 500);
    site.expect(&mut probe, 3, b"second", 1, Primary)?;

    site.lab.kill("gateway")?;
    site.lab.start("gateway")?;
    assert_eq!(refusal(run.block_on(old.sync(1, &first))), Refusal::Fenced { term: 2 });
    assert_eq!(run.block_on(new.sync(2, &second))?, 0);
    site.lab.holdline("gateway", &["route", "del", POOL, "3"])?;
    assert_eq!(run.block_on(new.sync(2, &second))?, 1);

    site.lab.kill("gateway")?;
    site.lab.holdline("gateway", &["undo"])?;
    site.lab.start("gateway")?;
    site.lab.lose("inside", "back", 10.0)?;
    assert_eq!(run.block_on(new.sync(2, &second))?, 400);
    assert!(run.block_on(old.list())? == second);
    site.expect(&mut probe, 3, b"repaired", 1, Primary)
}

#[test]
fn recorded_unsigned_and_invalid_writes_change_nothing() -> Result<()> {
    let site = site("tcx", false);
    let (mut leader, run, key) =
        (site.leader(POOL, &site.secret)?, &site.runtime, site.secret.derive(KEY_LABEL));
    let state = run.block_on(leader.state())?;
    assert!(state.members.iter().map(|member| member.0).eq(site.members.iter().copied()));
    assert_ne!(state.members[0].1, MemberState::Unavailable);

    let socket = site.lab.enter("inside", || UdpSocket::bind("0.0.0.0:0"))??;
    socket.set_read_timeout(Some(PATIENCE))?;
    let write = |nonce, term| {
        let request = Request::Write {
            term,
            ticket: state.ticket,
            changes: vec![(Key::Number(1), site.members.clone())],
        };
        Message::Request { nonce, pool: POOL.into(), request }
    };
    let answer_to = |datagram: &[u8]| {
        let mut buffer = [0; 2000];
        socket.send_to(datagram, site.gateway).unwrap();
        let length = socket.recv(&mut buffer).unwrap();
        Message::open(&buffer[..length], &key).unwrap()
    };
    socket.send_to(&write(1, 99).seal(&Secret::from_bytes([0; 32]).derive(KEY_LABEL)), site.gateway)?;
    let recorded = write(2, 1).seal(&key);
    assert!(matches!(answer_to(&recorded), Message::Answer { nonce: 2, answer: Ok(_) }));
    run.block_on(leader.write(1, &[(Key::Number(1), Vec::new())]))?;
    assert!(matches!(answer_to(&recorded), Message::Answer { answer: Err(Refusal::Stale { .. }), .. }));

    let (member, good) = (site.members[0], (Key::Number(5), site.members.clone()));
    for (bad, expected) in [
        ((Key::Number(1), vec![site.gateway]), Refusal::NotMember(site.gateway)),
        ((Key::Number(1), vec![member; 2]), Refusal::Twice(member)),
        ((Key::Number(1), vec![member; 9]), Refusal::TooLong { limit: 8 }),
        ((Key::Peer(member), vec![member]), Refusal::WrongKey(Key::Peer(member))),
    ] {
        assert_eq!(refusal(run.block_on(leader.write(1, &[good.clone(), bad]))), expected);
    }
    assert_eq!(
        refusal(run.block_on(site.leader("other", &site.secret)?.state())),
        Refusal::NoPool("other".into())
    );
    assert!(run.block_on(leader.list())?.is_empty());

    let mut full = table(&site, 100_000, 0);
    assert_eq!(run.block_on(leader.sync(1, &full))?, 100_000);
    let listed = site.lab.holdline("gateway", &["route", "list"])?;
    assert_eq!(listed.lines().count(), 100_001);
    full.set(Key::Number(u64::MAX), vec![member]);
    assert_eq!(refusal(run.block_on(leader.sync(1, &full))), Refusal::Full { limit: 100_000 });
    full.set(Key::Number(0), Vec::new());
    assert_eq!(run.block_on(leader.sync(1, &full))?, 2);
    Ok(())
}

#[test]
fn routes_are_set_by_hand_and_outlive_reloads_of_their_pool() -> Result<()> {
    let site = site("tcx", false);
    let holdline = |words: &str| site.lab.holdline("gateway", &words.split(' ').collect::<Vec<_>>());
    let reload = |config: &str| site.lab.write_config("gateway", config).and_then(|_| holdline("reload"));
    holdline("route set echo 0xffffffffffffffff 10.2.0.11:7601 10.2.0.12:7602")?;
    let listed = "POOL  KEY                   PRIMARY         BACKUPS\necho  18446744073709551615  10.2.0.11:7601  10.2.0.12:7602\n";
    assert_eq!(holdline("route list echo")?, listed);
    assert_eq!(
        site.lab.holdline_json("gateway", &["route", "list"])?["routes"][0]["key"],
        u64::MAX.to_string()
    );
    for (words, expected) in [
        ("route set echo 1 10.2.0.99:1", "10.2.0.99:1 is not a member"),
        ("route set echo cell 10.2.0.11:7601", "a key is a number"),
        ("route list other", "there is no pool \"other\""),
        ("route del echo 1", "1 has no route"),
    ] {
        let error = holdline(words).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }

    let mut probe = site.probe("outside")?;
    reload(&site.config(&[site.members[2], site.members[0]]))?;
    site.expect(&mut probe, u64::MAX, b"without its primary", 2, Backup)?;
    reload(&site.config(&site.members))?;
    site.expect(&mut probe, u64::MAX, b"with it again", 1, Primary)?;
    assert_eq!(holdline("route list")?, listed);

    reload(site.config(&[]).split("[[").next().unwrap())?;
    reload(&site.config(&site.members))?;
    assert_eq!(holdline("route list")?.lines().count(), 1);
    site.wait_for_states(&["up"; 3])
}
