//! The `holdline` binary, as its users run it. These tests need root.

#[cfg(feature = "bench")]
mod bench;
mod config;
mod daemon;
#[cfg(feature = "bench")]
mod docs;
#[cfg(feature = "sandstone")]
mod hss;
mod lab;
#[cfg(feature = "tcp")]
mod lab_cleanup;
#[cfg(all(feature = "echo", feature = "rft"))]
mod operate;
#[cfg(feature = "tcp")]
mod package;
mod roles;
#[cfg(feature = "sandstone")]
mod store;
#[cfg(feature = "tcp")]
mod tcp_config;
#[cfg(feature = "tcp")]
mod tcp_lab;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

const BINARY: &str = env!("CARGO_BIN_EXE_holdline");
const NODE_TABLE: &str = "[node]\nrun_dir = 'run'\ndata_dir = 'data'\nsecret_file = 'secret'\n";

/// A directory with a secret and a config that has no roles.
struct Site(TempDir);

impl Site {
    fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        fs::write(site.path("secret"), "5a".repeat(32)).unwrap();
        fs::set_permissions(site.path("secret"), Permissions::from_mode(0o600)).unwrap();
        site.configure("");
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes `[node]`, which takes four lines, and then `rest`.
    fn configure(&self, rest: &str) {
        fs::write(self.path("h.toml"), format!("{NODE_TABLE}{rest}")).unwrap();
    }

    fn holdline(&self, args: &[&str]) -> Command {
        let mut command = holdline(args);
        command.current_dir(&self.0).args(["-c", "h.toml"]);
        command
    }
}

fn holdline(args: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(args);
    command
}

/// The standard output of a command that must succeed.
#[track_caller]
fn succeeds(mut command: Command) -> String {
    let output = command.output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout
}

/// Runs a command that must exit with 1 and say each of `phrases` on standard error.
#[track_caller]
fn fails(mut command: Command, phrases: &[&str]) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{command:?}: {stderr}");
    for phrase in phrases {
        assert!(stderr.contains(phrase), "{command:?} did not say {phrase:?}:\n{stderr}");
    }
}
