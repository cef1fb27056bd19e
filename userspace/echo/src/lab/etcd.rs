//! An etcd cluster in a lab.

use std::path::Path;

use holdline_lab::{Lab, Ready, Result, Service, wait_for};

const CLIENT_PORT: u16 = 2379;
const PEER_PORT: u16 = 2380;

fn url(lab: &Lab, host: &str, scheme: &str, port: u16) -> Result<String> {
    let address = lab.host(host)?.addresses.into_iter().find(|address| address.is_ipv4());
    Ok(format!("{scheme}://{}:{port}", address.map(|address| address.to_string()).unwrap_or_default()))
}

/// The client URLs of the members on `hosts`.
pub fn etcd_urls(lab: &Lab, hosts: &[String], scheme: &str) -> Result<Vec<String>> {
    hosts.iter().map(|host| url(lab, host, scheme, CLIENT_PORT)).collect()
}

/// Starts a member on each of `hosts`, and returns once they have a leader.
///
/// With `tls`, a directory that has `ca.pem`, `etcd.pem` and `etcd.key`, clients must show a certificate.
pub fn add_etcd(lab: &Lab, hosts: &[String], tls: Option<&Path>) -> Result<()> {
    let member = |host: &String| Ok(format!("{host}={}", url(lab, host, "http", PEER_PORT)?));
    let cluster = hosts.iter().map(member).collect::<Result<Vec<_>>>()?.join(",");
    let clients = etcd_urls(lab, hosts, if tls.is_some() { "https" } else { "http" })?;
    let file = |name: &str| tls.map(|directory| directory.join(name).display().to_string());
    for (host, client) in hosts.iter().zip(&clients) {
        let peer = url(lab, host, "http", PEER_PORT)?;
        let mut argv = vec![
            "etcd".to_owned(),
            format!("--name={host}"),
            format!("--initial-cluster={cluster}"),
            format!("--listen-peer-urls={peer}"),
            format!("--initial-advertise-peer-urls={peer}"),
            format!("--listen-client-urls={client}"),
            format!("--advertise-client-urls={client}"),
        ];
        let tuning = [
            "--data-dir=etcd",
            "--pre-vote",
            "--auto-compaction-retention=5m",
            "--logger=zap",
            "--log-level=warn",
        ];
        argv.extend(tuning.map(String::from));
        for (option, name) in
            [("trusted-ca-file", "ca.pem"), ("cert-file", "etcd.pem"), ("key-file", "etcd.key")]
        {
            argv.extend(file(name).map(|path| format!("--{option}={path}")));
        }
        argv.extend(tls.map(|_| "--client-cert-auth".to_owned()));
        // A member without its quorum is never healthy, and must still count as started.
        lab.add_service(host, Service::new("etcd", argv, Ready::Listening(CLIENT_PORT)))?;
    }
    let mut health = vec![
        "curl".to_owned(),
        "-sf".into(),
        "--noproxy".into(),
        "*".into(),
        "-m2".into(),
        format!("{}/health", clients[0]),
    ];
    for (option, name) in [("--cacert", "ca.pem"), ("--cert", "etcd.pem"), ("--key", "etcd.key")] {
        health.extend(file(name).into_iter().flat_map(|path| [option.to_owned(), path]));
    }
    wait_for("etcd to elect a leader", || lab.run(&hosts[0], &health).is_ok())
}
