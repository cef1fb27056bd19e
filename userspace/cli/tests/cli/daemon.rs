use std::fs;

use holdline_lab::{Lab, Process, Signal, wait_for};

use crate::{BINARY, Site, fails, holdline, succeeds};

const HOST: &str = "solo";

fn daemon() -> (Lab, Process) {
    let lab = Lab::new().unwrap();
    lab.use_binary(BINARY).unwrap();
    lab.add_host(HOST, "any", &[]).unwrap();
    let process = lab.start_holdline(HOST, "").unwrap();
    (lab, process)
}

fn verb(lab: &Lab, verb: &str) -> std::process::Command {
    holdline(&[verb, "-c", lab.config_file(HOST).to_str().unwrap()])
}

#[test]
fn status_and_reload_fail_when_no_daemon_answers() {
    let site = Site::new();
    for args in [&["status"][..], &["status", "--json"], &["reload"]] {
        fails(site.holdline(args), &["no daemon answers", "holdline run"]);
    }
}

#[test]
fn it_makes_its_directories_answers_and_stops_cleanly_on_either_signal() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let (lab, process) = daemon();
        assert!(lab.host_dir(HOST).join("data").is_dir());
        assert_eq!(lab.status(HOST).unwrap()["node"]["pid"], process.id());
        assert!(succeeds(verb(&lab, "status")).contains(&format!("pid {}", process.id())));
        process.signal(signal);
        assert!(process.wait().unwrap().success().unwrap().contains("stopped"));
        assert!(!lab.run_dir(HOST).join("control.sock").exists());
    }
}

#[test]
fn a_run_dir_has_one_daemon_and_is_free_again_after_sigkill() {
    let (lab, process) = daemon();
    fails(verb(&lab, "run"), &["already running"]);
    fails(verb(&lab, "undo"), &["already running"]);
    assert_eq!(lab.status(HOST).unwrap()["node"]["pid"], process.id());

    process.kill();
    assert!(lab.run_dir(HOST).join("control.sock").exists());
    fails(verb(&lab, "status"), &["no daemon answers"]);
    succeeds(verb(&lab, "undo"));
    lab.start(HOST).unwrap();
    assert_ne!(lab.status(HOST).unwrap()["node"]["pid"], process.id());
}

#[test]
fn a_failed_reload_says_why_and_a_later_one_recovers() {
    let (lab, process) = daemon();
    let node = || lab.status(HOST).unwrap()["node"].clone();
    lab.write_config(HOST, "[nonsense]").unwrap();
    fails(verb(&lab, "reload"), &["old config is still running", "holdline.toml:6: nonsense"]);
    assert!(succeeds(verb(&lab, "status")).contains("holdline.toml:6: nonsense"));

    lab.write_config(HOST, "[unclosed").unwrap();
    fails(verb(&lab, "reload"), &["old config is still running", "holdline.toml:6"]);
    assert!(succeeds(verb(&lab, "status")).contains("the last reload failed"));

    lab.write_config(HOST, "").unwrap();
    process.signal(Signal::SIGHUP);
    wait_for("the reload", || node()["reloads"] == 1).unwrap();
    assert!(node()["reload_error"].is_null());

    fs::write(lab.secret_file(), "00".repeat(32)).unwrap();
    fails(verb(&lab, "reload"), &["node.secret_file: cannot change in a reload", "restart"]);
    assert_eq!(node()["reloads"], 1);
}
