use std::collections::BTreeSet;
use std::time::Duration;

use holdline_diameter::s6a::{self, Command, Vector};
use holdline_diameter::{Closed, Outcome};
use holdline_hss::Config;
use holdline_node::{ConfigFile, Role};
use oxirush_security::milenage::{self, Milenage, Opc};
use oxirush_security::{Autn, Rand};
use serde_json::json;
use tokio::task::JoinSet;

use crate::{IMSI, K, Mme, Network, OPC, PLMN};

const UPDATE: Command = Command::UpdateLocation { plmn: PLMN, flags: s6a::ULR_FROM_MME };

/// The IMSI and the reason of the next cancellation, which is acknowledged.
async fn cancellation(mme: &mut Mme) -> (String, u32) {
    let message = tokio::time::timeout(Duration::from_secs(60), mme.requests.recv()).await.unwrap().unwrap();
    mme.connection.answer(mme.local.answer(&message, Outcome::SUCCESS, Vec::new())).await;
    match s6a::Request::parse(&message).unwrap() {
        s6a::Request { imsi, command: Command::CancelLocation { reason, .. } } => (imsi, reason),
        other => panic!("{other:?}"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_requests_at_several_instances_never_share_a_number() {
    let network = Network::new();
    network.save(json!({"imsi": IMSI})).await.unwrap();
    let (mut instances, mut asking) = (Vec::new(), JoinSet::new());
    for _ in 0..3 {
        let hss = network.hss(Config::default()).await;
        let mme = Mme::connect("mme", &hss).await.unwrap();
        for _ in 0..20 {
            asking.spawn(
                mme.ask(IMSI, Command::AuthenticationInformation { plmn: PLMN, vectors: 2, resync: None }),
            );
        }
        instances.push(hss);
    }
    let [k, opc] = [K, OPC].map(|key| hex::FromHex::from_hex(key).unwrap());
    let sim = Milenage::new(&milenage::K::new(&k), &Opc::new(&opc));
    let sqn = |vector: Vector| {
        sim.check_autn(&Rand::new(&vector.rand), &Autn::new(&vector.autn)).unwrap().sqn().get()
    };
    let answers = asking.join_all().await;
    let numbers: BTreeSet<_> =
        answers.iter().flat_map(|answer| Vector::from_answer(answer).unwrap()).map(sqn).collect();
    assert_eq!(numbers.len(), 3 * 20 * 2);
}

#[tokio::test]
async fn deleting_a_subscriber_tells_its_mme() {
    let network = Network::new();
    network.save(json!({"imsi": IMSI})).await.unwrap();
    let hss = network.hss(Config::default()).await;
    let mut mme = Mme::connect("mme", &hss).await.unwrap();
    mme.ask(IMSI, UPDATE).await;
    network.call("subscriber.del", IMSI).await.unwrap();
    assert_eq!(cancellation(&mut mme).await, (IMSI.into(), s6a::CANCEL_SUBSCRIPTION_WITHDRAWN));
    assert_eq!(mme.ask(IMSI, UPDATE).await.outcome(), Ok(Outcome::USER_UNKNOWN));
}

#[tokio::test]
async fn a_cancellation_waits_for_its_mme_and_lapses_if_the_phone_returns() {
    let network = Network::new();
    let [returns, leaves] = [IMSI, "001010000000002"];
    for imsi in [returns, leaves] {
        network.save(json!({"imsi": imsi})).await.unwrap();
    }
    let hss = network.hss(Config::default()).await;
    let (old, new) = (Mme::connect("old", &hss).await.unwrap(), Mme::connect("new", &hss).await.unwrap());
    for imsi in [returns, leaves] {
        old.ask(imsi, UPDATE).await;
    }
    old.connection.disconnect().await;
    for imsi in [returns, leaves] {
        new.ask(imsi, UPDATE).await;
    }
    // The first phone's return reaches the HSS through a relay.
    let relay = Mme::connect("relay", &hss).await.unwrap();
    Mme { local: old.local, ..relay }.ask(returns, UPDATE).await;

    let mut old = Mme::connect("old", &hss).await.unwrap();
    assert_eq!(cancellation(&mut old).await, (leaves.into(), s6a::CANCEL_MME_UPDATE));
    old.connection.disconnect().await;
    assert!(old.requests.recv().await.is_none());
}

#[tokio::test]
async fn a_reload_narrows_who_may_connect_but_cannot_move_the_listener() {
    let network = Network::new();
    let hss = network.hss(Config { allow: Some(vec!["127.0.0.0/8".into()]), ..Config::default() }).await;
    let mme = Mme::connect("mme", &hss).await.unwrap();
    mme.ask(IMSI, UPDATE).await;
    assert_eq!(hss.status().await["hss"]["peers"][0]["host"], "mme");

    let table =
        |text| ConfigFile::from_text("a.toml", &format!("[hss]\n{text}")).unwrap().table("hss").unwrap();
    let refusal = hss.reload(table("listen = '127.0.0.1:1'")).await.unwrap_err().to_string();
    assert!(refusal.starts_with("a.toml:2: hss.listen: cannot change"), "{refusal}");
    hss.reload(table("listen = '127.0.0.1:0'\nallow = ['127.0.0.2']")).await.unwrap();
    assert_eq!(mme.connection.closed().await, Closed::Disconnected);
    assert!(Mme::connect("mme", &hss).await.is_err());
}

#[test]
fn validation_names_each_bad_key() {
    let config = Config {
        realm: "no spaces".into(),
        allow: Some(vec!["10.0.0.0/8".into(), "10.0.0.0/33".into()]),
        instance: Some(16),
        scscfs: vec!["scscf".into()],
        watchdog_seconds: 0,
        ..Config::default()
    };
    let keys: Vec<_> = config.validate().into_iter().map(|problem| problem.key_path).collect();
    assert_eq!(keys, ["realm", "allow[1]", "instance", "scscfs[0]", "watchdog_seconds"]);
    assert_eq!(Config::default().validate(), []);
}
