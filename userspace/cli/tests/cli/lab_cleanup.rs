//! A demo or lab that fails, is interrupted or crashes leaves nothing behind.

use std::fs::{self, Permissions};
use std::io::BufRead;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use holdline_lab::wait_for;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::{fails, holdline, succeeds};

const BUILDERS: [&[&str]; 2] = [&["demo", "tcp"], &["lab", "up", "tcp"]];

/// A directory of labs that no other test looks into, or clears.
pub struct Labs {
    labs: TempDir,
    /// First on `PATH`.
    programs: TempDir,
}

impl Labs {
    pub fn new() -> Self {
        Self { labs: tempfile::tempdir().unwrap(), programs: tempfile::tempdir().unwrap() }
    }

    pub fn holdline(&self, args: &[&str]) -> Command {
        let path = format!("{}:{}", self.programs.path().display(), std::env::var("PATH").unwrap());
        let mut command = holdline(args);
        command.env("HOLDLINE_LAB_DIR", self.labs.path()).env("PATH", path);
        command
    }

    #[track_caller]
    pub fn assert_cleared(&self, traces: &[PathBuf]) {
        assert_eq!(self.names(), [""; 0]);
        assert_eq!(traces.iter().find(|trace| trace.exists()), None);
    }

    pub fn names(&self) -> Vec<String> {
        let entries = self.labs.path().read_dir().unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }

    fn replace_nginx(&self, script: &str) {
        let path = self.programs.path().join("nginx");
        fs::write(&path, format!("#!/bin/sh\n{script}\n")).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    }

    /// Starts a command whose lab never gets ready, and gives a path for each namespace and process in it.
    fn half_built(&self, args: &[&str]) -> (Child, Vec<PathBuf>) {
        self.replace_nginx(r#"touch "$0.started"; exec sleep 600"#);
        let builder = self.holdline(args).spawn().unwrap();
        wait_for("the server to start", || self.programs.path().join("nginx.started").exists()).unwrap();
        let shown = succeeds(self.holdline(&["lab", "show", "--json", "--name", &self.names()[0]]));
        let mut traces = Vec::new();
        for host in serde_json::from_str::<Value>(&shown).unwrap()["hosts"].as_array().unwrap() {
            let netns = host["netns"].as_str().unwrap();
            let pids = Command::new("ip").args(["netns", "pids", netns]).output().unwrap().stdout;
            traces.extend(pids.lines().map(|pid| format!("/proc/{}/ns/net", pid.unwrap()).into()));
            traces.push(Path::new("/run/netns").join(netns));
        }
        assert!(traces.iter().any(|trace| trace.starts_with("/proc")));
        (builder, traces)
    }
}

impl Drop for Labs {
    fn drop(&mut self) {
        for name in self.names() {
            let _ = self.holdline(&["lab", "down", "--name", &name]).status();
        }
    }
}

#[test]
fn a_lab_that_cannot_start_says_why() {
    for args in BUILDERS {
        let labs = Labs::new();
        labs.replace_nginx("echo out of order; exit 1");
        fails(labs.holdline(args), &["on r0 failed", "out of order"]);
        labs.assert_cleared(&[]);
    }
}

#[test]
fn ctrl_c_removes_the_lab() {
    for args in BUILDERS {
        let labs = Labs::new();
        let (mut builder, traces) = labs.half_built(args);
        kill(Pid::from_raw(builder.id().cast_signed()), Signal::SIGINT).unwrap();
        assert_eq!(builder.wait().unwrap().code(), Some(130));
        labs.assert_cleared(&traces);
    }
}

#[test]
fn the_next_command_clears_what_a_crash_left() {
    for args in BUILDERS {
        let labs = Labs::new();
        let (mut builder, traces) = labs.half_built(args);
        builder.kill().unwrap();
        builder.wait().unwrap();
        assert_eq!(labs.names().len(), 1);
        // A child that was forked but had not yet run its program holds the lab's lock a moment longer.
        wait_for("the lab to be cleared", || {
            succeeds(labs.holdline(&["lab", "down", "--name", "another"]));
            labs.names().is_empty()
        })
        .unwrap();
        labs.assert_cleared(&traces);
    }
}
