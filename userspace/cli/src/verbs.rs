//! The commands that every node has, whatever its roles.

use std::io::{Write, stderr, stdout};
use std::time::Duration;

use holdline_node::control::Lock;
use holdline_node::{Node, NodeConfig, Secret, describe};
use serde::Deserialize;
use serde_json::Value;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::daemon::{NodeStatus, RELOAD_VERB, STATUS_KEY, STATUS_VERB};
use crate::roles::roles;
use crate::{Invocation, Outcome, run_daemon, signals, wiring};

const LOG_VARIABLE: &str = "HOLDLINE_LOG";
/// A health check must not hang on a frozen daemon.
const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
/// How long tasks that roles left behind may delay the exit.
const EXIT_GRACE: Duration = Duration::from_secs(1);

pub fn check(invocation: &Invocation) -> Outcome {
    let all = roles();
    let checked = wiring::check(&invocation.file()?, &all)?;
    let names: Vec<_> = checked.roles.iter().map(|(wiring, _)| wiring.table).collect();
    Ok(writeln!(stdout(), "{}: ok; roles: {}", invocation.config.display(), list(&names))?)
}

pub fn run(invocation: &Invocation) -> Outcome {
    log_to_stderr()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome =
        runtime.block_on(async { run_daemon(&invocation.config, &roles(), signals::daemon_events()?).await });
    runtime.shutdown_timeout(EXIT_GRACE);
    outcome
}

pub async fn status(invocation: &Invocation, json: bool) -> Outcome {
    let status = invocation.client()?.with_timeout(STATUS_TIMEOUT).call(STATUS_VERB, Value::Null).await?;
    let mut out = stdout();
    if json {
        return Ok(writeln!(out, "{status:#}")?);
    }
    let node = NodeStatus::deserialize(&status[STATUS_KEY])?;
    let (version, pid, uptime) = (&node.version, node.pid, clock_time(node.uptime_s));
    writeln!(out, "holdline {version}, pid {pid}, up {uptime}; roles: {}", list(&node.roles))?;
    if let Some(error) = &node.reload_error {
        writeln!(out, "\nThe last reload failed, so an older config is running:\n{error}")?;
    }
    for wiring in roles().iter().filter(|wiring| node.roles.iter().any(|name| name == wiring.table)) {
        writeln!(out, "\n{}", (wiring.status_text)(&status).trim_end())?;
    }
    Ok(())
}

pub async fn reload(invocation: &Invocation) -> Outcome {
    let client = invocation.client().map_err(|error| format!("nothing was reloaded:\n{error}"))?;
    let node: NodeStatus = client.call_as(RELOAD_VERB, Value::Null).await?;
    Ok(writeln!(stdout(), "reloaded {}; roles: {}", node.config, list(&node.roles))?)
}

pub async fn undo(invocation: &Invocation) -> Outcome {
    log_to_stderr()?;
    let file = invocation.file()?;
    let config = NodeConfig::load(&file)?;
    // Undoing talks to no other node, so it must work after the secret has been deleted.
    let secret = Secret::load(&config.secret_file).unwrap_or_else(|_| Secret::from_bytes([0; 32]));
    let node = Node { config, secret };
    let _lock = Lock::acquire(&node.config.run_dir)?;

    let (mut undone, mut failures) = (Vec::new(), Vec::new());
    for wiring in roles().iter().rev() {
        let (Some(undo), Some(table)) = (&wiring.undo, file.table(wiring.table)) else { continue };
        match undo(node.clone(), table).await {
            Ok(()) => undone.push(wiring.table),
            Err(error) => failures.push(format!("cannot undo [{}]: {}", wiring.table, describe(&*error))),
        }
    }
    if !failures.is_empty() {
        return Err(failures.join("\n").into());
    }
    Ok(writeln!(stdout(), "roles undone: {}", list(&undone))?)
}

fn log_to_stderr() -> Outcome {
    let wanted = std::env::var(LOG_VARIABLE).ok().filter(|value| !value.is_empty());
    let filter: Targets = wanted.as_deref().unwrap_or("info").parse().map_err(|error| {
        format!("{LOG_VARIABLE}: {error}; write a level, or a list such as info,holdline_gateway=debug")
    })?;
    // Reporting a failed write would itself panic once stderr is closed.
    let lines = tracing_subscriber::fmt::layer().with_writer(stderr).log_internal_errors(false);
    Ok(tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines).with(filter))?)
}

fn list(names: &[impl std::borrow::Borrow<str>]) -> String {
    if names.is_empty() { "none".to_owned() } else { names.join(", ") }
}

fn clock_time(seconds: u64) -> String {
    let time = format!("{}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    match seconds / 86_400 {
        0 => time,
        days => format!("{days} d {time}"),
    }
}
