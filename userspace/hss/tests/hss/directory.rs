use holdline_sandstone::{Condition, Space};
use serde_json::json;

use crate::{IMSI, K, Network};

const OTHER: &str = "001010000000002";

#[tokio::test]
async fn every_identity_finds_the_subscriber_until_it_is_deleted() {
    let network = Network::new();
    let form =
        json!({"imsi": IMSI, "msisdn": "4930123", "impi": "lab@Example.org", "impu": "sip:lab@example.org"});
    network.save(form).await.unwrap();
    let identities = [IMSI, "+49 30 123", "lab@example.org", "SIP:lab@EXAMPLE.org;lr", "tel:+49-30-123"];
    for identity in identities {
        let shown = network.call("subscriber.show", identity).await.unwrap();
        assert_eq!(shown["imsi"], IMSI);
        assert!(!shown.to_string().contains(K));
    }
    assert!(network.store.scan("", None, 100).await.unwrap().keys.is_empty(), "the public space has keys");

    network.call("subscriber.del", IMSI).await.unwrap();
    for identity in identities {
        assert!(network.call("subscriber.show", identity).await.unwrap_err().contains("no subscriber"));
    }
    assert!(network.store.space(Space::Subscribers).scan("", None, 100).await.unwrap().keys.is_empty());
}

#[tokio::test]
async fn a_number_has_one_owner_at_a_time() {
    let network = Network::new();
    network.save(json!({"imsi": IMSI, "msisdn": "100", "name": "first"})).await.unwrap();
    let second = json!({"imsi": OTHER, "msisdn": "100"});
    assert_eq!(network.save(second.clone()).await, Err(format!("msisdn 100 belongs to subscriber {IMSI}")));

    network.save(json!({"imsi": IMSI, "msisdn": "101"})).await.unwrap();
    network.save(second).await.unwrap();
    assert_eq!(network.call("subscriber.show", "100").await.unwrap()["imsi"], OTHER);
    assert_eq!(network.call("subscriber.show", "101").await.unwrap()["name"], "first");
}

#[tokio::test]
async fn an_index_entry_left_by_a_crash_is_not_believed() {
    let network = Network::new();
    network.save(json!({"imsi": IMSI})).await.unwrap();
    let leftover = format!("\x01{}", json!({"imsi": IMSI, "at_seconds": 0}));
    network.store.space(Space::Subscribers).put("msisdn:100", leftover, Condition::Always).await.unwrap();
    assert!(network.call("subscriber.show", "100").await.is_err());
    network.save(json!({"imsi": OTHER, "msisdn": "100"})).await.unwrap();
}

#[tokio::test]
async fn provisioning_again_never_lowers_the_sequence_number() {
    let network = Network::new();
    for (given, expected) in [("0x4000", 0x4000), ("64", 0x4000), ("000000008000", 0x8000)] {
        network.save(json!({"imsi": IMSI, "sqn": given})).await.unwrap();
        assert_eq!(network.call("subscriber.show", IMSI).await.unwrap()["sqn"], expected);
    }
}

#[tokio::test]
async fn a_record_of_a_newer_format_is_refused_and_not_quoted() {
    let network = Network::new();
    let (key, record) = (format!("profile:{{{IMSI}}}"), format!("\x02\"{K}\""));
    network.store.space(Space::Subscribers).put(key, record, Condition::Always).await.unwrap();
    let error = network.save(json!({"imsi": IMSI})).await.unwrap_err();
    assert!(error.contains("newer Holdline") && !error.contains(K), "{error}");
}
