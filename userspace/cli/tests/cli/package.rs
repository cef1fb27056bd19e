//! The Debian package, unpacked and run as its unit would run it.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use holdline_lab::tcp::{CLIENT, Tcp, VIP, start_nginx};
use holdline_lab::{Lab, PATIENCE, Signal, wait_for};
use serde_json::Value;

use crate::{BINARY, succeeds};

fn shell(lab: &Lab, script: &str) -> String {
    let mut command = Command::new("bash");
    command
        .args(["-ec", script, concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/package"), BINARY])
        .current_dir(lab.dir());
    succeeds(command)
}

#[test]
fn its_daemons_serve_with_the_units_capabilities_tell_systemd_and_log_json() {
    let (lab, tcp) = (Lab::new().unwrap(), Tcp { replicas: 1, ..Tcp::default() });
    // A lab's own directory may be on a file system that runs no programs.
    let root = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let root = root.path().display();
    shell(&lab, &format!(r#"dpkg-deb --extract "$("$0" "$1" '{root}')" '{root}'"#));
    assert!(
        shell(&lab, &format!("zcat '{root}/usr/share/man/man1/holdline-lab-up.1.gz'"))
            .contains("Build a lab")
    );
    let complete = format!(
        "source '{root}/usr/share/bash-completion/completions/holdline'; COMP_WORDS=(holdline mon); COMP_CWORD=1; _holdline holdline mon holdline; echo $COMPREPLY"
    );
    assert_eq!(shell(&lab, &complete), "monitor\n");
    let unit = fs::read_to_string(format!("{root}/lib/systemd/system/holdline.service")).unwrap();
    lab.write("holdline.service", unit.replace("/usr/bin", &format!("{root}/usr/bin"))).unwrap();
    assert!(!shell(&lab, "systemd-analyze verify --man=no ./holdline.service 2>&1").contains("holdline"));

    let capabilities = unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let bounds =
        format!("--bounding-set=-all,{}", capabilities.to_lowercase().replace("cap_", "+").replace(' ', ","));
    lab.use_binary(format!("{root}/usr/bin/holdline")).unwrap();
    tcp.wire(&lab).unwrap();
    lab.write("www/index.html", "a page").unwrap();
    start_nginx(&lab, "r0").unwrap();
    let systemd = UnixDatagram::bind(lab.dir().join("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let hears = |state: &str| {
        let mut buffer = [0; 100];
        assert_eq!(systemd.recv(&mut buffer).map(|length| &buffer[..length]).unwrap(), state.as_bytes());
    };
    let tables =
        [("gw0", tcp.gateway_table(&lab, &[("web", (VIP, 80).into())])), ("r0", tcp.replica_table(&lab))];
    let [gateway, _replica] = tables.map(|(host, table)| {
        lab.write_config(host, &table.unwrap()).unwrap();
        let before = [
            "env",
            "HOLDLINE_LOG_FORMAT=json",
            &format!("NOTIFY_SOCKET={}/notify", lab.dir().display()),
            "setpriv",
            "--no-new-privs",
            &bounds,
        ]
        .map(String::from);
        let daemon =
            lab.spawn(host, [before.to_vec(), lab.holdline_argv(host, &["run"]).unwrap()].concat()).unwrap();
        hears("READY=1\n");
        daemon
    });
    wait_for("the replica", || lab.status("gw0").unwrap()["services"][0]["replicas"][0]["state"] == "up")
        .unwrap();
    assert_eq!(lab.run(CLIENT, ["curl", "-sf", "--noproxy", "*", "http://10.9.0.1/"]).unwrap(), "a page");
    gateway.signal(Signal::SIGTERM);
    hears("STOPPING=1\n");
    let lines: Vec<Value> =
        gateway.wait().unwrap().stderr.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "running" && line["level"] == "INFO"));
}
