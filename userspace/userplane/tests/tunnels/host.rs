//! What the user plane does to its host.

use std::net::Ipv4Addr;

use holdline_userplane::{Bearer, Radio, undo};

use crate::site::*;
use crate::traffic::{connect, exchange};

fn state(site: &Site) -> String {
    let show = "ip -br link | cut -d ' ' -f 1; ip route; nft list ruleset";
    site.lab.run("gateway", ["sh", "-c", show]).unwrap()
}

#[test]
fn an_enodeb_on_the_same_host_is_served_on_loopback() {
    let mut site = Site::wired(Path::Nat);
    (site.config.address, site.config.access) = (Ipv4Addr::new(127, 0, 1, 100), "lo".into());
    site.start().unwrap();
    let bearer = Bearer { enodeb: Some((Ipv4Addr::new(127, 0, 1, 1), 1)), ..BEARER };
    site.set(1, bearer);
    let _radio = Radio::start(&site.lab, ["phone", "gateway"], site.config.address, &bearer).unwrap();
    let (phone, server) = connect(&site);
    exchange(&phone, &server);
}

#[test]
fn a_failed_start_says_why_and_like_undo_leaves_the_host_as_it_was() {
    let mut site = Site::wired(Path::Nat);
    site.lab.ip("gateway", "route add 10.46.0.0/16 via 10.2.0.2").unwrap();
    let (before, good) = (state(&site), site.config.clone());
    let mut fails = |change: fn(&mut holdline_userplane::Config), words: &str| {
        change(&mut site.config);
        let error = site.start().unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
        assert_eq!(state(&site), before);
        site.config = good.clone();
    };
    fails(|config| config.access = "eth9".into(), "set access to one of: access, network");
    fails(|config| config.device = "network".into(), "another interface has it");
    fails(|config| config.mtu = Some(1500), "raise the MTU of access to 1536");
    fails(|config| config.phones.push("10.46.0.0/16".parse().unwrap()), "remove the host's own route");

    site.config.phones.push("10.47.0.0/16".parse().unwrap());
    site.start().unwrap();
    assert!(["10.47.0.0/16", "masquerade"].iter().all(|words| state(&site).contains(words)));
    (site.config, site.config.nat) = (good, false);
    site.start().unwrap();
    assert!(!["10.47.0.0/16", "masquerade"].iter().any(|words| state(&site).contains(words)));
    site.daemon = None;
    site.on_gateway(undo(&site.lab.run_dir("gateway"), &site.config)).0.unwrap();
    assert_eq!(state(&site), before);

    site.lab.sysctl("gateway", "net.ipv4.ip_forward", "0").unwrap();
    assert!(site.start().unwrap_err().to_string().contains("net.ipv4.ip_forward=1"));
}
