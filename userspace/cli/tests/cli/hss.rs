//! `holdline subscriber` and the `[hss]` role, on the real store.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::Arc;

use holdline_diameter::s6a::{self, Vector};
use holdline_diameter::{Connection, Identity, Local, Side};
use holdline_lab::{Lab, PATIENCE, Ready, Service, wait_for, wait_up_to};
use oxirush_security::milenage::{self, Milenage, Opc};
use oxirush_security::{Autn, Rand};

use crate::{BINARY, Site, fails, holdline, succeeds};

const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";
const IMSI: &str = "001010000000001";
const STORE: &str = "[sandstone]\nresp = '127.0.0.1:6379'\n";

fn lab() -> Lab {
    let lab = Lab::new().unwrap();
    lab.use_binary(BINARY).unwrap();
    lab
}

/// Starts a node that logs everything.
fn start(lab: &Lab, host: &str, links: &[(&str, u8)], roles: &str) {
    lab.add_host(host, "hss", links).unwrap();
    lab.write_config(host, roles).unwrap();
    let run = [vec!["env".into(), "HOLDLINE_LOG=trace".into()], lab.holdline_argv(host, &["run"]).unwrap()];
    let answers = Ready::Succeeds(lab.holdline_argv(host, &["status"]).unwrap());
    lab.add_service(host, Service::new("holdline", run.concat(), answers)).unwrap();
}

fn settle(lab: &Lab, hosts: &[&str]) {
    let is_settled = |host: &&str| {
        let store = &lab.status(host).unwrap_or_default()["sandstone"];
        store["peers_up"] == hosts.len() && store["state"] == "serving"
    };
    wait_for("the ring to settle", || hosts.iter().all(is_settled)).unwrap();
}

fn subscriber(lab: &Lab, host: &str, args: &[&str]) -> Command {
    let mut command = holdline(&["-c", lab.config_file(host).to_str().unwrap(), "subscriber"]);
    command.args(args).current_dir(lab.dir());
    command
}

/// The SQN that a SIM finds in a vector from this host's HSS. Like an MME, it retries when refused.
fn authenticate(lab: &Lab, host: &str) -> u64 {
    let connect = async {
        let identity = Identity { host: "mme".into(), realm: "example.org".into() };
        let local = Arc::new(Local::new(identity, vec![s6a::APPLICATION], 1));
        let stream = tokio::net::TcpStream::connect("127.0.0.1:3868").await.unwrap();
        let (hss, _requests) = Connection::open(stream, local.clone(), Side::Initiator).await.unwrap();
        (local, hss)
    };
    let command = s6a::Command::AuthenticationInformation { plmn: [0, 0xf1, 0x10], vectors: 1, resync: None };
    let request = s6a::Request { imsi: IMSI.into(), command };
    let session = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (local, hss) = runtime.block_on(connect);
        wait_up_to(PATIENCE, "a vector", || {
            let answer = runtime.block_on(hss.request(request.to_message(&local, "example.org")));
            Ok(answer.ok().and_then(|answer| Vector::from_answer(&answer).ok()?.pop()))
        })
    };
    let vector = lab.enter(host, session).unwrap().unwrap();
    let [k, opc] = [K, OPC].map(|key| u128::from_str_radix(key, 16).unwrap().to_be_bytes());
    let sim = Milenage::new(&milenage::K::new(&k), &Opc::new(&opc));
    sim.check_autn(&Rand::new(&vector.rand), &Autn::new(&vector.autn)).unwrap().sqn().get()
}

#[test]
fn the_hss_needs_the_store() {
    let site = Site::new();
    site.configure("[hss]\n");
    fails(site.holdline(&["check"]), &["h.toml:5: hss: needs a [sandstone] table"]);
}

#[test]
fn a_subscriber_is_added_served_and_deleted_and_its_keys_stay_inside() {
    let lab = lab();
    start(&lab, "solo", &[], &format!("{STORE}[hss]\n"));
    settle(&lab, &["solo"]);
    let run = |args: &[&str]| subscriber(&lab, "solo", args);
    fails(run(&["add", IMSI]), &["needs k, and opc or op"]);
    fails(run(&["add", IMSI, "--k", &K[1..], "--opc", OPC]), &["k has 31 hex digits"]);
    succeeds(run(&["add", IMSI, "--k", K, "--opc", OPC, "--msisdn", "+1 555 0100"]));
    fails(run(&["add", IMSI, "--name", "other"]), &["--replace"]);
    succeeds(run(&["add", IMSI, "--name", "Gate sensor", "--replace"]));

    let sqn = authenticate(&lab, "solo");
    let shown = succeeds(run(&["show", "+15550100"]));
    assert!(shown.contains(IMSI) && shown.contains("Gate sensor"), "{shown}");
    assert!(shown.contains(&format!("{:#014x}", sqn & !31)), "{shown}");
    assert!(lab.holdline("solo", &["status"]).unwrap().contains("on 127.0.0.1:3868"));

    let mut redis = lab.enter("solo", || TcpStream::connect("127.0.0.1:6379")).unwrap().unwrap();
    let key = format!("profile:{{{IMSI}}}");
    write!(redis, "*2\r\n$4\r\nSCAN\r\n$1\r\n0\r\n*2\r\n$3\r\nGET\r\n${}\r\n{key}\r\n", key.len()).unwrap();
    let no_keys_and_no_value = *b"*2\r\n$1\r\n0\r\n*0\r\n$-1\r\n";
    let mut replies = no_keys_and_no_value.map(|_| 0);
    redis.set_read_timeout(Some(PATIENCE)).unwrap();
    redis.read_exact(&mut replies).unwrap();
    assert_eq!(replies, no_keys_and_no_value);

    let log = fs::read_to_string(lab.host_dir("solo").join("holdline.log")).unwrap();
    assert!(log.contains("a Diameter peer connected"));
    for text in [log, shown, succeeds(run(&["show", IMSI, "--json"])), succeeds(run(&["export"]))] {
        assert!(!text.contains(&K[..8]) && !text.contains(&OPC[..8]), "{text}");
    }
    succeeds(run(&["del", IMSI]));
    fails(run(&["del", IMSI]), &["no subscriber"]);
}

#[test]
fn a_refused_file_imports_nothing_and_an_export_moves_everyone() {
    let lab = lab();
    for host in ["old", "new"] {
        start(&lab, host, &[], STORE);
        settle(&lab, &[host]);
    }
    let run = |host, args: &[&str]| subscriber(&lab, host, args);
    succeeds(run("old", &["add", IMSI, "--k", K, "--opc", OPC, "--msisdn", "1000", "--count", "200"]));
    let before = succeeds(run("old", &["export"]));
    assert_eq!(before.lines().count(), 201);

    let import = |last_row: &str| {
        let rows = format!("001010000009001;{K};{OPC};;=1+1\r\n\r\n{last_row}\r\n");
        lab.write("sims.csv", format!("\u{feff}Batch 7\r\nIMSI;Ki;OPc;MSISDN;Name\r\n{rows}")).unwrap();
        run("old", &["import", "sims.csv"])
    };
    fails(import(&format!("1,01E+12;{K};{OPC}")), &["nothing was imported", "row 5", "scientific notation"]);
    fails(import(&format!("001010000009002;{K};{OPC};1000")), &["row 5: msisdn 1000 belongs to subscriber"]);
    assert_eq!(succeeds(run("old", &["export"])), before);
    assert_eq!(succeeds(import("")), "1 added, 0 replaced, 0 unchanged\n");
    assert_eq!(succeeds(import("")), "0 added, 0 replaced, 1 unchanged\n");

    succeeds(run("old", &["export", "all.csv", "--with-keys"]));
    let exported = lab.dir().join("all.csv");
    assert_eq!(exported.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    succeeds(run("new", &["import", "all.csv"]));
    let moved = succeeds(run("new", &["export", "--with-keys"]));
    assert_eq!(moved, fs::read_to_string(exported).unwrap());
    assert!(moved.contains(",'=1+1,"));
    assert!(succeeds(run("new", &["show", "001010000009001"])).contains(" =1+1\n"));
}

#[test]
fn sequence_numbers_stay_fresh_through_a_partition_and_a_power_cut() {
    let lab = lab();
    let network = lab.add_network("back").unwrap();
    let hosts = ["a", "b", "c"];
    for (host, number) in hosts.into_iter().zip(1..) {
        let [own, first, last] = [number, 1, 3].map(|number| network.v4(number));
        let store =
            format!("listen = '{own}:7400'\nsite = '{host}'\nsuper_peers = ['{first}:7400', '{last}:7400']");
        start(&lab, host, &[("back", number)], &format!("{STORE}{store}\n[hss]\ninstance = {number}\n"));
    }
    settle(&lab, &hosts);
    succeeds(subscriber(&lab, "a", &["add", IMSI, "--k", K, "--opc", OPC]));
    let mut accepted = [0; 32];
    let mut round = || {
        let numbers = ["a", "b", "c", "c", "b", "a"].map(|host| authenticate(&lab, host));
        for sqn in numbers {
            assert!(std::mem::replace(&mut accepted[sqn as usize % 32], sqn) < sqn, "stale: {numbers:?}");
        }
        numbers
    };
    assert!(round().is_sorted());

    lab.cut("c").unwrap();
    settle(&lab, &hosts[..2]);
    settle(&lab, &hosts[2..]);
    round();
    lab.heal("c").unwrap();
    settle(&lab, &hosts);
    round();

    hosts.iter().for_each(|host| lab.kill(host).unwrap());
    hosts.iter().for_each(|host| lab.start(host).unwrap());
    settle(&lab, &hosts);
    assert!(round().is_sorted());
}
