//! The `lab` verbs that every kind shares, on a lab of two hosts.

use std::process::Command;

use holdline_lab::Lab;
use holdline_lab::tcp::start_nginx;
use serde_json::{Value, json};

use crate::{fails, holdline, succeeds};

fn web_lab() -> Lab {
    let lab = Lab::new().unwrap();
    lab.add_network("lan").unwrap();
    lab.add_host("client", "client", &[("lan", 1)]).unwrap();
    lab.add_host("web", "server", &[("lan", 2)]).unwrap();
    lab.write("www/index.html", "served").unwrap();
    start_nginx(&lab, "web").unwrap();
    lab
}

fn verb(lab: &Lab, args: &[&str]) -> Command {
    holdline(&[&["lab", "--name", lab.describe()["name"].as_str().unwrap()], args].concat())
}

fn fetch(lab: &Lab, limit_s: &str) -> Command {
    verb(lab, &["exec", "client", "--", "curl", "-sf", "--noproxy", "*", "-m", limit_s, "http://10.1.0.2/"])
}

#[test]
fn each_fault_stops_a_server_and_its_cure_or_start_brings_it_back() {
    let lab = web_lab();
    for (fault, cure) in
        [("kill", "start"), ("freeze", "thaw"), ("cut", "heal"), ("freeze", "start"), ("cut", "start")]
    {
        succeeds(verb(&lab, &[fault, "web"]));
        assert!(!fetch(&lab, "0.2").status().unwrap().success(), "served after {fault}");
        succeeds(verb(&lab, &[cure, "web"]));
        assert_eq!(succeeds(fetch(&lab, "60")), "served", "after {fault} and {cure}");
    }
}

#[test]
fn exec_passes_on_arguments_and_exit_status() {
    let lab = web_lab();
    assert_eq!(succeeds(verb(&lab, &["exec", "web", "--", "echo", "--name", "$x"])), "--name $x\n");
    assert_eq!(verb(&lab, &["exec", "web", "sh", "-c", "exit 7"]).status().unwrap().code(), Some(7));
    fails(verb(&lab, &["exec", "web", "--", "no-such-program"]), &["cannot run no-such-program on web"]);
    fails(verb(&lab, &["kill", "wbe"]), &["no host `wbe`", "client, web"]);
}

#[test]
fn show_names_namespaces_as_ip_knows_them_until_down() {
    let lab = web_lab();
    assert!(succeeds(verb(&lab, &["show"])).contains("web     server  10.1.0.2 fd00:1::2\n"));
    let shown: Value = serde_json::from_str(&succeeds(verb(&lab, &["show", "--json"]))).unwrap();
    assert_eq!(shown["hosts"][1]["addresses"], json!(["10.1.0.2", "fd00:1::2"]));
    let addresses = || {
        let mut ip = Command::new("ip");
        ip.args(["-n", shown["hosts"][1]["netns"].as_str().unwrap(), "address"]);
        ip
    };
    assert!(succeeds(addresses()).contains("10.1.0.2/24"));

    succeeds(verb(&lab, &["down"]));
    assert!(!addresses().output().unwrap().status.success() && !lab.dir().exists());
    fails(verb(&lab, &["show"]), &["no lab named", "holdline lab up"]);
    succeeds(verb(&lab, &["down"]));
}
