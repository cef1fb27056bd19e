use holdline_hss::Config;
use serde_json::json;
use tokio::process::Command;

use crate::Network;

#[tokio::test]
async fn python_diameter_completes_every_command_and_tshark_finds_nothing_malformed() {
    let network = Network::new();
    let subscribers = [
        json!({"imsi": "001010000000001", "sqn": "0x4000", "amf": "0042"}),
        json!({"imsi": "001010000000002", "msisdn": "+1 555 010 0002", "apn": "web:8 ims", "uplink_mbps": "50"}),
        json!({"imsi": "001010000000003", "msisdn": "15550100003"}),
        json!({"imsi": "001010000000004", "impi": "r&d@example.org", "impu": "sip:r&d@example.org tel:+44-20"}),
    ];
    for subscriber in subscribers {
        network.save(subscriber).await.unwrap();
    }
    let config = |instance| Config {
        instance: Some(instance),
        host: Some("hss.example.org".into()),
        realm: "example.org".into(),
        scscfs: vec!["sip:scscf.example.org".into()],
        watchdog_seconds: if instance == 3 { 1 } else { 30 },
        ..Config::default()
    };
    let instances =
        [network.hss(config(1)).await, network.hss(config(2)).await, network.hss(config(3)).await];

    let output = Command::new("python3")
        .args(["-B", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/hss/python/interop.py")])
        .args(instances.iter().map(|hss| hss.address().port().to_string()))
        .kill_on_drop(true)
        .output()
        .await
        .expect("this test needs python3, with the packages in scripts/packages/hss.*");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
