//! Running the `holdline` binary on a host.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::error::Context;
use crate::{Error, Lab, Process, Ready, Result, Service};

const BINARY_VARIABLE: &str = "HOLDLINE";

impl Lab {
    /// Names the `holdline` binary for daemons started from now on.
    ///
    /// Without this it is `$HOLDLINE`, or else the one that cargo has built beside the running test.
    pub fn use_binary(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = std::path::absolute(path).doing("find the holdline binary")?;
        self.update(|state| state.holdline = Some(path))
    }

    /// The `holdline` binary that the lab runs.
    pub fn binary(&self) -> Result<PathBuf> {
        let named = self.state().holdline.clone();
        let named = named.or_else(|| std::path::absolute(std::env::var_os(BINARY_VARIABLE)?).ok());
        named.or_else(built_binary).ok_or_else(|| {
            Error::Invalid(format!("no holdline binary: run `cargo build`, or set {BINARY_VARIABLE} to one"))
        })
    }

    /// The path of a host's config file.
    pub fn config_file(&self, host: &str) -> PathBuf {
        self.host_dir(host).join("holdline.toml")
    }

    /// The `run_dir` of a host's daemon.
    pub fn run_dir(&self, host: &str) -> PathBuf {
        self.host_dir(host).join("run")
    }

    /// Writes a host's config file: a `[node]` table with the lab's secret, and then `roles`.
    pub fn write_config(&self, host: &str, roles: &str) -> Result<PathBuf> {
        self.host(host)?;
        let node = "[node]\nrun_dir = \"run\"\ndata_dir = \"data\"\nsecret_file = \"../../secret\"\n";
        self.write(self.config_file(host), format!("{node}\n{roles}"))
    }

    /// Writes a host's config, starts `holdline run` as a service, and waits until it answers.
    pub fn start_holdline(&self, host: &str, roles: &str) -> Result<Process> {
        self.write_config(host, roles)?;
        let answers = Ready::Succeeds(self.holdline_argv(host, &["status", "--json"])?);
        self.add_service(host, Service::new("holdline", self.holdline_argv(host, &["run"])?, answers))
    }

    /// The words of `holdline -c CONFIG ARGS...` for a host, to spawn or to run.
    pub fn holdline_argv(&self, host: &str, args: &[&str]) -> Result<Vec<String>> {
        let (binary, config) =
            (self.binary()?.display().to_string(), self.config_file(host).display().to_string());
        Ok([&binary, "-c", &config].iter().chain(args).map(|&word| word.to_owned()).collect())
    }

    /// Runs `holdline ARGS...` on a host with its config, and gives what it prints.
    pub fn holdline(&self, host: &str, args: &[&str]) -> Result<String> {
        self.run(host, self.holdline_argv(host, args)?)
    }

    /// Runs `holdline ARGS... --json` on a host with its config.
    pub fn holdline_json(&self, host: &str, args: &[&str]) -> Result<Value> {
        let printed = self.holdline(host, &[args, &["--json"]].concat())?;
        serde_json::from_str(&printed).doing(format_args!("read the output of `holdline {}`", args.join(" ")))
    }

    /// A host's `holdline status --json`. It is an error if no daemon answers.
    pub fn status(&self, host: &str) -> Result<Value> {
        self.holdline_json(host, &["status"])
    }
}

/// Cargo puts tests in `target/PROFILE/deps`, and binaries in `target/PROFILE`.
fn built_binary() -> Option<PathBuf> {
    let this = std::env::current_exe().ok()?;
    this.ancestors().skip(1).take(2).map(|dir| dir.join("holdline")).find(|path| path.is_file())
}
