//! The commands that every node has, whatever its roles.

use std::io::{Write, stdout};
use std::time::Duration;

use holdline_node::control::Lock;
use holdline_node::{Node, NodeConfig, Secret, describe};
use serde_json::Value;

use crate::daemon::{NodeStatus, RELOAD_VERB};
use crate::roles::roles;
use crate::{Invocation, Outcome, log, run_daemon, signals, wiring};

/// How long tasks that roles left behind may delay the exit.
const EXIT_GRACE: Duration = Duration::from_secs(1);

pub fn check(invocation: &Invocation) -> Outcome {
    let all = roles();
    let checked = wiring::check(&invocation.file()?, &all)?;
    let names: Vec<_> = checked.roles.iter().map(|(wiring, _)| wiring.table).collect();
    Ok(writeln!(stdout(), "{}: ok; roles: {}", invocation.config.display(), list(&names))?)
}

pub fn run(invocation: &Invocation) -> Outcome {
    log::to_stderr()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome =
        runtime.block_on(async { run_daemon(&invocation.config, &roles(), signals::daemon_events()?).await });
    runtime.shutdown_timeout(EXIT_GRACE);
    outcome
}

/// Ends this process as the server has ended.
#[cfg(feature = "tcp")]
pub fn exec(invocation: &Invocation, options: holdline_shim::Options) -> Outcome {
    log::to_stderr()?;
    let status = holdline_shim::run(&Node::load(&invocation.file()?)?, options)?;
    std::process::exit(signals::shell_status(status))
}

pub async fn reload(invocation: &Invocation) -> Outcome {
    let client = invocation.client().map_err(|error| format!("nothing was reloaded:\n{error}"))?;
    let node: NodeStatus = client.call_as(RELOAD_VERB, Value::Null).await?;
    Ok(writeln!(stdout(), "reloaded {}; roles: {}", node.config, list(&node.roles))?)
}

pub async fn undo(invocation: &Invocation) -> Outcome {
    log::to_stderr()?;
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

pub fn list(names: &[impl std::borrow::Borrow<str>]) -> String {
    if names.is_empty() { "none".to_owned() } else { names.join(", ") }
}
