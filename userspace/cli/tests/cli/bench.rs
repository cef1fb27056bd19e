//! `holdline bench` at its tiny size. Only the shape of a report is checked, and never a figure.

use std::fs;

use holdline_lab::wait_for;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::lab_cleanup::Labs;
use crate::{fails, succeeds};

/// Gives the JSON, and the files that the report links to.
fn quick_run(suites: &[&str]) -> (Value, Vec<String>) {
    let (labs, out) = (Labs::new(), tempfile::tempdir().unwrap());
    let options = ["bench", "--quick", "--json", "--out", out.path().to_str().unwrap()];
    let report: Value = serde_json::from_str(&succeeds(labs.holdline(&[&options, suites].concat()))).unwrap();
    labs.assert_cleared(&[]);
    let page = fs::read_to_string(out.path().join("report.md")).unwrap();
    for (index, name) in suites.iter().enumerate() {
        let suite = &report["suites"][index];
        assert_eq!(suite["suite"], *name);
        assert!(!suite["rows"].as_array().unwrap().is_empty());
        for row in suite["rows"].as_array().unwrap() {
            assert!(row["holdline"]["value"].as_f64().unwrap() > 0.0, "{row}");
            assert_eq!(row["goal"].is_null(), row["met"].is_null(), "{row}");
            assert!(page.contains(&format!("| {} |", row["measure"].as_str().unwrap())), "{row}");
        }
    }
    let links = page.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
    (report, links.map(|file| fs::read_to_string(out.path().join(file)).unwrap()).collect())
}

#[test]
fn tcp_is_measured_beside_haproxy_and_plotted_through_crashes() {
    let (report, plots) = quick_run(&["tcp-connections", "tcp-crashes"]);
    assert_eq!(report["machine"]["kernel"], fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().trim());
    let connections = &report["suites"][0];
    assert_eq!(
        (&connections["conditions"]["Hook"], &connections["rows"][0]["baseline_name"]),
        (&"TCX".into(), &"HAProxy".into())
    );
    assert!(connections["conditions"]["Offloads"].as_str().unwrap().contains("TSO on"));
    assert!(plots.iter().all(|svg| svg.starts_with("<svg") && svg.trim_end().ends_with("</svg>")));
    assert!(
        plots[0].contains("Connections, 1 replica / HAProxy")
            && plots[1].contains("the sending server is killed")
    );
}

#[test]
fn every_packet_of_the_benchmarks_takes_the_path_that_is_meant() {
    quick_run(&["packets", "user-plane"]);
}

#[test]
fn missing_tools_are_named_before_anything_runs() {
    let (labs, empty) = (Labs::new(), tempfile::tempdir().unwrap());
    let mut command = labs.holdline(&["bench", "tcp-connections"]);
    command.env("PATH", empty.path()).current_dir(&empty);
    fails(command, &["not on PATH", "haproxy", "wrk"]);
    assert_eq!(empty.path().read_dir().unwrap().count(), 0);
}

#[test]
fn an_interrupt_removes_frozen_labs_too() {
    let (labs, out) = (Labs::new(), tempfile::tempdir().unwrap());
    let mut run = labs
        .holdline(&["bench", "tcp-link", "--rounds", "1000", "--out", out.path().to_str().unwrap()])
        .spawn()
        .unwrap();
    wait_for("a third lab, by when the second is frozen", || labs.names().len() >= 3).unwrap();
    kill(Pid::from_raw(run.id().cast_signed()), Signal::SIGINT).unwrap();
    assert_eq!(run.wait().unwrap().code(), Some(130));
    labs.assert_cleared(&[]);
}
