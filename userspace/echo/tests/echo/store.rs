//! One contract for both stores.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::Arc;

use holdline_echo::lab::{ONE_HOST, add_etcd, connect, etcd_urls, sims, start_single, wire_single};
use holdline_echo::radio::State;
use holdline_echo::store::{Change, Embedded, Etcd, EtcdSettings, Store};
use holdline_echo::{News, Session, Sessions};
use holdline_lab::{Lab, PATIENCE};
use tokio::runtime::{Builder, Runtime};

fn change(key: &str, expect: Option<u64>, value: &str) -> Change {
    Change { key: key.into(), expect, value: value.as_bytes().into() }
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// Leaves `t/a` at the revision that it gives.
async fn keeps_the_contract(store: &dyn Store) -> u64 {
    let mut changes = store.watch("t/").await.unwrap();
    let first =
        store.commit(vec![change("t/a", Some(0), "1"), change("t/b", None, "1")]).await.unwrap().unwrap();
    assert_eq!(store.commit(vec![change("t/c", None, "1"), change("t/a", Some(0), "2")]).await, Ok(None));
    assert_eq!(store.get("t/c").await, Ok(None));

    let racers =
        (0..100).map(|_| store.commit(vec![change("t/a", Some(first), "2"), change("t/b", None, "")]));
    let winners: Vec<_> =
        futures_util::future::join_all(racers).await.into_iter().filter_map(Result::unwrap).collect();
    let [second] = winners[..] else { panic!("{winners:?} won") };
    store.commit(vec![change("u", None, "1")]).await.unwrap().unwrap();
    let listed = store.list("t/", "t0", 10).await.unwrap();
    assert_eq!(listed, [store.get("t/a").await.unwrap().unwrap()]);
    assert_eq!((listed[0].revision, &listed[0].value[..]), (second, &b"2"[..]));

    for (key, revision, value) in
        [("t/a", first, "1"), ("t/b", first, "1"), ("t/a", second, "2"), ("t/b", second, "")]
    {
        let seen = changes.recv().await.unwrap();
        assert_eq!((seen.key.as_str(), seen.revision, &seen.value[..]), (key, revision, value.as_bytes()));
    }
    second
}

#[test]
fn the_embedded_store_keeps_the_contract_and_its_revisions_across_a_restart() {
    let directory = tempfile::tempdir().unwrap();
    runtime().block_on(async {
        let store = Embedded::open(directory.path()).unwrap();
        let revision = keeps_the_contract(&store).await;
        assert!(Embedded::open(directory.path()).err().unwrap().to_string().contains("another process"));
        let deleted = store.commit(vec![change("u", None, "")]).await.unwrap();
        drop(store);
        let store = Embedded::open(directory.path()).unwrap();
        assert!(store.commit(vec![change("t/a", Some(revision), "3")]).await.unwrap() > deleted);
    });
}

/// Follows until every one of `count` phones has a session that `holds`.
async fn follow(sessions: &mut Sessions, count: usize, holds: impl Fn(&Session) -> bool) -> Vec<Session> {
    let mut found = BTreeMap::new();
    while found.len() < count {
        if let News::Session(session) =
            tokio::time::timeout(PATIENCE, sessions.next()).await.unwrap().unwrap()
        {
            found.extend(holds(&session).then_some((session.imsi, session)));
        }
    }
    found.into_values().collect()
}

#[test]
fn etcd_keeps_the_contract_over_tls_and_sessions_can_be_followed() {
    let (lab, hosts) = (Lab::new().unwrap(), ["core".to_owned()]);
    wire_single(&lab).unwrap();
    let make = "new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
        $new -subj /CN=ca -keyout ca.key -out ca.pem
        $new -subj /CN=etcd -keyout etcd.key -out etcd.pem -CA ca.pem -CAkey ca.key \
            -addext subjectAltName=IP:10.1.0.1 -addext basicConstraints=CA:FALSE";
    let made = Command::new("sh").args(["-ec", make]).current_dir(lab.dir()).output().unwrap();
    assert!(made.status.success(), "{made:?}");
    add_etcd(&lab, &hosts, Some(lab.dir())).unwrap();
    let endpoints = etcd_urls(&lab, &hosts, "https").unwrap();
    let [ca, cert, key] = ["ca.pem", "etcd.pem", "etcd.key"].map(|name| lab.dir().join(name));
    let store = format!(
        "[echo.store]\netcd = {endpoints:?}\nca_file = {ca:?}\ncert_file = {cert:?}\nkey_file = {key:?}\n"
    );
    start_single(&lab, &format!("{ONE_HOST}{store}"), 5).unwrap();

    let [ca, cert, key] = [ca, cert, key].map(|path| std::fs::read(path).unwrap());
    let settings = EtcdSettings {
        endpoints,
        prefix: "holdline/".into(),
        authority: Some(ca),
        identity: Some((cert, key)),
    };
    // Its threads stay in the host's namespace.
    let runtime = lab
        .enter("core", || Builder::new_multi_thread().worker_threads(1).enable_all().build())
        .unwrap()
        .unwrap();
    let store = Arc::new(runtime.block_on(Etcd::connect(settings.clone())).unwrap());
    runtime.block_on(async {
        keeps_the_contract(&*store).await;
        let stranger = Etcd::connect(EtcdSettings { identity: None, ..settings }).await.unwrap();
        assert!(stranger.get("t/a").await.is_err());
    });

    let (mut enb, mut sessions) = (connect(&lab, sims(5)).unwrap(), Sessions::follow(store));
    enb.bring_all_to(State::Idle, 5).unwrap();
    let idle = runtime.block_on(follow(&mut sessions, 5, |session| {
        session.tunnels.iter().all(|each| each.downlink.is_none())
    }));
    assert_eq!(idle.iter().map(|session| session.tunnels[0].address).collect::<Vec<_>>(), enb.addresses());
    enb.bring_all_to(State::Connected, 5).unwrap();
    let connected =
        runtime.block_on(follow(&mut sessions, 5, |session| session.tunnels[0].downlink.is_some()));
    for (before, after) in idle.iter().zip(connected) {
        assert!(before.version < after.version && before.tunnels[0].uplink == after.tunnels[0].uplink);
    }
}
