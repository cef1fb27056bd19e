use std::fs;
use std::time::Duration;

use holdline_lab::tcp::{IPERF3_PORT, start_iperf3, start_nginx};
use holdline_lab::{Error, Lab, Ready, Service, Signal, wait_for};

use crate::pair;

#[test]
fn a_command_gives_its_output_or_its_last_words() {
    let lab = pair();
    assert_eq!(lab.run("a", ["echo", "$HOME; x"]).unwrap(), "$HOME; x\n");
    assert_eq!(lab.feed("a", ["cat"], "fed").unwrap(), "fed");
    let error = lab.run("a", ["sh", "-c", "echo so$((1 + 1))rry >&2; exit 3"]).unwrap_err().to_string();
    assert!(
        error.contains("on a") && error.contains("exit status: 3") && error.contains("so2rry"),
        "{error}"
    );
    assert!(matches!(lab.run("a", ["no-such-program"]), Err(Error::MissingProgram(_))));
    assert_eq!(
        lab.run("c", ["true"]).unwrap_err().to_string(),
        "this lab has no host `c`; it has: switch, a, b"
    );
}

#[test]
fn a_spawned_process_can_be_read_waited_for_and_signalled() {
    let lab = pair();
    let process = lab.spawn("a", ["sh", "-c", "echo hello; sleep 600"]).unwrap();
    wait_for("its greeting", || process.output() == "hello\n").unwrap();
    assert!(lab.logs().contains("hello"));
    assert!(matches!(process.wait_up_to(Duration::from_millis(10)), Err(Error::Timeout { .. })));
    process.signal(Signal::SIGTERM);
    assert!(!process.wait().unwrap().status.success());
}

#[test]
fn freeze_thaw_and_kill_reach_one_host_alone() {
    let lab = pair();
    let [bystander, victim] = ["a", "b"].map(|host| lab.spawn(host, ["sleep", "600"]).unwrap());
    let is_stopped = |id| fs::read_to_string(format!("/proc/{id}/status")).unwrap().contains("T (stopped)");
    lab.freeze("b").unwrap();
    assert!(is_stopped(victim.id()) && !is_stopped(bystander.id()));
    lab.thaw("b").unwrap();
    assert!(!is_stopped(victim.id()));
    lab.kill("b").unwrap();
    assert!(!victim.is_running() && bystander.is_running());
}

#[test]
fn a_killed_host_gets_its_services_back_through_another_handle() {
    let lab = pair();
    lab.write("www/index.html", "served").unwrap();
    start_nginx(&lab, "b").unwrap();
    start_iperf3(&lab, "b").unwrap();
    assert!(start_nginx(&lab, "b").unwrap_err().to_string().contains("already running"));
    let fetch = || lab.run("a", ["curl", "--silent", "--fail", "http://[fd00:1::2]/"]);
    assert_eq!(fetch().unwrap(), "served");

    let other = Lab::open(lab.describe()["name"].as_str().unwrap()).unwrap();
    other.kill("b").unwrap();
    assert!(fetch().is_err());
    other.start("b").unwrap();
    other.start("b").unwrap();
    drop(other);
    assert_eq!(fetch().unwrap(), "served");
    assert!(lab.is_listening("b", IPERF3_PORT).unwrap());
}

#[test]
fn a_service_that_ends_before_it_is_ready_is_an_error_with_its_log() {
    let lab = pair();
    let service = Service::new("broken", ["ls", "/no/such/file"], Ready::Listening(80));
    let error = lab.add_service("a", service).unwrap_err().to_string();
    assert!(error.contains("ls: "), "{error}");
}
