//! The store, through its commands and through Redis clients.

mod commands;
mod redis;
mod ring;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use holdline_lab::{Lab, wait_for};
use holdline_sandstone::lab::{Client, StoreLab};

use crate::{BINARY, fails, holdline, succeeds};

const SOLO: &str = "solo";
const RESP_TABLE: &str = "[sandstone]\nresp = '127.0.0.1:6379'\n";

fn empty_lab() -> Lab {
    let lab = Lab::new().unwrap();
    lab.use_binary(BINARY).unwrap();
    lab
}

fn solo(table: &str) -> Lab {
    let lab = empty_lab();
    lab.add_host(SOLO, "store", &[]).unwrap();
    lab.start_holdline(SOLO, table).unwrap();
    lab
}

/// `holdline store ARGS...` for a host, run in the lab's directory.
fn store(lab: &Lab, host: &str, args: &[&str]) -> Command {
    let mut command = holdline(&["-c", lab.config_file(host).to_str().unwrap(), "store"]);
    command.args(args).current_dir(lab.dir());
    command
}

fn value(text: impl Into<Vec<u8>>) -> holdline_sandstone::lab::Reply {
    Ok(Some(text.into()))
}
