//! What an operator sees: metrics, health, events, captures and checks of the host.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use holdline_lab::tcp::{CLIENT, Hook, Tcp, VIP, start_nginx};
use holdline_lab::{Lab, Signal, wait_for};
use holdline_observe::measures;
use serde_json::Value;

use crate::{BINARY, Site, succeeds};

const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../contrib/prometheus-alerts.yml");
const DASHBOARD: &str = include_str!("../../../../contrib/grafana-dashboard.json");
/// Prints the name of each sample, if the reference parser takes them all.
const PARSER: &str = "import sys\nfrom prometheus_client.openmetrics.parser import text_string_to_metric_families as parse\n\
    print(*(sample.name for family in parse(sys.stdin.read()) for sample in family.samples))";

fn web(hook: Hook) -> (Lab, Tcp) {
    let (lab, tcp) = (
        Lab::new().unwrap(),
        Tcp { replicas: 2, hook, gateway_config: vec!["evict_ms = 1000".into()], ..Tcp::default() },
    );
    lab.use_binary(BINARY).unwrap();
    tcp.wire(&lab).unwrap();
    lab.write("www/index.html", "a page").unwrap();
    tcp.replica_names().iter().for_each(|host| drop(start_nginx(&lab, host).unwrap()));
    tcp.deploy(&lab, &[("web \"one\"", (VIP, 80).into())]).unwrap();
    (lab, tcp)
}

fn get(lab: &Lab, host: &str, url: &str) -> String {
    lab.run(host, ["curl", "-s", "--noproxy", "*", "-w", "%{http_code}", url]).unwrap()
}

fn add_metrics(lab: &Lab, host: &str) {
    lab.write(lab.config_file(host), fs::read_to_string(lab.config_file(host)).unwrap() + "\n[metrics]\n")
        .unwrap();
    lab.holdline(host, &["reload"]).unwrap();
}

fn scrape(lab: &Lab, host: &str) -> Vec<String> {
    add_metrics(lab, host);
    let text = get(lab, host, "http://127.0.0.1:9730/metrics");
    assert!(!text.contains(holdline_echo::lab::FIRST_IMSI));
    lab.feed(host, ["python3", "-c", PARSER], text.strip_suffix("200").unwrap())
        .unwrap()
        .split_whitespace()
        .map(String::from)
        .collect()
}

#[test]
fn real_daemons_give_every_metric_and_the_rules_and_dashboard_use_no_other() {
    let (tcp, _) = web(Hook::Tcx);
    let server = tcp.holdline_argv("r0", &["exec", "--", "sleep", "120"]).unwrap();
    tcp.spawn("r0", server).unwrap();
    wait_for("the shim to report", || tcp.status("r0").unwrap()["replica"]["shims"][0].is_object()).unwrap();
    let mut seen: BTreeSet<_> = ["gw0", "r0"].iter().flat_map(|host| scrape(&tcp, host)).collect();
    drop(tcp);
    for (kind, hosts) in [("echo", &["gateway", "agent0", "mme0", "hss0"][..]), ("rft", &["e2t0", "x0"])] {
        let (lab, kind) = (
            Lab::new().unwrap(),
            holdline_cli::roles::lab_kinds().into_iter().find(|each| each.name == kind).unwrap(),
        );
        lab.use_binary(BINARY).unwrap();
        (kind.up)(&(kind.command)().get_matches_from([kind.name]), &lab).unwrap();
        seen.extend(hosts.iter().flat_map(|host| scrape(&lab, host)));
        wait_for("every host to be healthy", || {
            lab.hosts()
                .iter()
                .filter_map(|host| lab.status(&host.name).ok())
                .all(|status| status["healthy"] == true)
        })
        .unwrap();
    }
    assert_eq!(seen, measures::ALL.iter().map(|measure| measure.name()).collect());

    let (site, dashboard): (_, Value) = (Site::new(), serde_json::from_str(DASHBOARD).unwrap());
    let rule = |panel: &Value| {
        format!("  - {{record: panel_{}, expr: {}}}\n", panel["id"], panel["targets"][0]["expr"])
            .replace("$__rate_interval", "1m")
    };
    let rules: String = dashboard["panels"].as_array().unwrap().iter().map(rule).collect();
    fs::write(site.path("panels.yml"), format!("groups:\n- name: panels\n  rules:\n{rules}")).unwrap();
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "rules", ALERTS]).arg(site.path("panels.yml"));
    succeeds(promtool);
    let queries = fs::read_to_string(ALERTS).unwrap() + DASHBOARD;
    let used: Vec<_> = queries
        .split(|each: char| !each.is_alphanumeric() && each != '_')
        .filter(|word| word.starts_with("holdline_"))
        .collect();
    assert!(used.len() > 30);
    used.iter().for_each(|&name| assert!(seen.contains(name), "{name}"));
}

#[test]
fn status_health_and_monitor_show_replicas_fail() {
    let (lab, _) = web(Hook::Tcx);
    add_metrics(&lab, "gw0");
    let health = || get(&lab, "gw0", "http://127.0.0.1:9730/health");
    assert_eq!(health(), "ok\n200");
    let spawn = |words: &[&str]| lab.spawn("gw0", lab.holdline_argv("gw0", words).unwrap()).unwrap();
    let (monitor, watch) = (spawn(&["monitor"]), spawn(&["status", "--watch"]));
    wait_for("a rate", || watch.output().contains("reason heartbeat")).unwrap();

    let _client = lab.enter(CLIENT, || std::net::TcpStream::connect((VIP, 80))).unwrap().unwrap();
    lab.cut("r0").unwrap();
    let shows = |kind: &str, words: &str| {
        wait_for(words, || monitor.output().lines().any(|line| line.contains(kind) && line.contains(words)))
            .unwrap();
    };
    shows("suspicion", "replica 10.2.0.10: up ->");
    shows("promotion", "gateway: event promoted");
    shows("eviction", "gateway: event evicted_silent");
    shows("log", "service port 80): it is silent");
    let status = lab.holdline("gw0", &["status"]).unwrap();
    assert!(
        status.lines().nth(1).unwrap().ends_with("replica 10.2.0.10 is down") && !status.contains('\x1b'),
        "{status}"
    );
    assert_eq!(health(), "ok\n200");

    lab.cut("r1").unwrap();
    wait_for("the health check to fail", || health().ends_with("no replica is up\n503")).unwrap();
}

#[test]
fn a_capture_has_frames_before_and_after_rewriting_on_either_hook() {
    for hook in [Hook::Tcx, Hook::Xdp] {
        let (lab, _) = web(hook);
        let file = lab.host_dir("gw0").join("frames.pcapng");
        let capture = lab
            .spawn(
                "gw0",
                lab.holdline_argv("gw0", &["capture", "-w", "frames.pcapng", "--snap=1500"]).unwrap(),
            )
            .unwrap();
        wait_for("the capture to start", || file.metadata().is_ok_and(|file| file.len() > 0)).unwrap();
        assert!(
            lab.holdline("gw0", &["capture", "-w", "second"])
                .unwrap_err()
                .to_string()
                .contains("another capture is running")
        );
        assert_eq!(get(&lab, CLIENT, "http://10.9.0.1/"), "a page200");
        capture.signal(Signal::SIGINT);
        assert!(capture.wait().unwrap().status.success());
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);

        let fields = ["-Tfields", "-eframe.interface_name", "-eframe.comment", "-eeth.dst"];
        let frames = |filter| {
            lab.run("gw0", [&["tshark", "-r", "frames.pcapng", "-Y", filter], &fields[..]].concat()).unwrap()
        };
        let syns = frames("tcp.flags == 2");
        let syns: Vec<_> = syns.lines().take(3).collect();
        assert!(syns[0].starts_with("gateway/front/before") && syns[1] != syns[2], "{hook:?}: {syns:?}");
        assert!(syns[1..].iter().all(|copy| copy.starts_with("gateway/back/after")), "{hook:?}: {syns:?}");
        assert!(frames("frame contains \"a page\"").contains("gateway/front/after\trewritten: to_client"));
        assert!(!frames("udp").contains(": heartbeat"));
        assert_eq!(frames("frame.time_epoch < 1700000000"), "");
    }
}

#[test]
fn doctor_names_each_fault_and_its_commands_cure_them() {
    let (lab, tcp) = (Lab::new().unwrap(), Tcp { hook: Hook::Xdp, ..Tcp::default() });
    lab.use_binary(BINARY).unwrap();
    tcp.wire(&lab).unwrap();
    lab.write_config("gw0", &tcp.gateway_table(&lab, &[]).unwrap()).unwrap();
    lab.write_config("r0", &tcp.replica_table(&lab).unwrap()).unwrap();
    let faults = |host: &str| {
        let ran = lab.try_run(host, lab.holdline_argv(host, &["doctor", "--json"]).unwrap()).unwrap();
        let findings: Vec<Value> = serde_json::from_str(&ran.stdout).unwrap();
        assert_eq!(ran.status.success(), findings.iter().all(|each| each["verdict"] != "failure"));
        findings.into_iter().filter(|each| each["verdict"] != "ok").collect::<Vec<_>>()
    };
    assert!(lab.holdline("gw0", &["doctor"]).unwrap().contains("the driver runs XDP"));

    lab.ip("gw0", "link set front mtu 9000\nlink set back down").unwrap();
    lab.ip("r0", "route delete default").unwrap();
    lab.sysctl("r0", "net.ipv4.conf.back.rp_filter", "1").unwrap();
    for (host, wanted) in
        [("gw0", &["front MTU", "back link", "MTU"][..]), ("r0", &["return route", "rp_filter"])]
    {
        assert_eq!(
            faults(host).iter().map(|fault| fault["check"].as_str().unwrap()).collect::<Vec<_>>(),
            wanted
        );
        for _ in wanted {
            faults(host)
                .first()
                .inspect(|fault| drop(lab.run(host, ["sh", "-c", fault["fix"].as_str().unwrap()]).unwrap()));
        }
        wait_for("the faults to go", || faults(host).is_empty()).unwrap();
    }
    let bare = [
        vec!["setpriv".into(), "--bounding-set=-net_admin".into()],
        lab.holdline_argv("r0", &["doctor"]).unwrap(),
    ]
    .concat();
    assert!(lab.try_run("r0", bare).unwrap().stdout.contains("lacks CAP_NET_ADMIN"));
}

#[test]
fn init_writes_a_config_whose_every_example_is_valid_and_overwrites_nothing() {
    let site = Site(tempfile::tempdir().unwrap());
    assert!(succeeds(site.holdline(&["init"])).starts_with("wrote h.toml\nwrote "));
    assert!(succeeds(site.holdline(&["check"])).ends_with("roles: metrics\n"));
    let (config, secret) =
        (fs::read_to_string(site.path("h.toml")).unwrap(), fs::read(site.path("secret")).unwrap());
    fs::write(site.path("h.toml"), config.replace("\n#", "\n")).unwrap();
    assert!(succeeds(site.holdline(&["init"])).starts_with("kept h.toml\nkept "));
    assert_eq!(fs::read(site.path("secret")).unwrap(), secret);
    assert!(
        succeeds(site.holdline(&["check"]))
            .ends_with("roles: gateway, replica, rft, sandstone, hss, echo, metrics\n")
    );
}
