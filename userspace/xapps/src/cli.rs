//! `holdline xapp`, and the parts of `holdline status` for a member and for a termination.

use std::io::{Write, stdout};
use std::net::SocketAddr;

use clap::Subcommand;
use holdline_e2term::status::{self as e2term, RESET_VERB};
use holdline_node::control::Client;
use holdline_node::{RoleError, table};
use holdline_rft::status::{ContextStatus, SHOW_VERB, Status};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const MEMBER: &str = holdline_rft::Config::TABLE;
const TERMINATION: &str = holdline_e2term::Config::TABLE;

/// The verbs of `holdline xapp`.
#[derive(Debug, Subcommand)]
pub enum XappCommand {
    /// List the members of this daemon's xApp; on an E2 termination, those of every xApp that has subscribed
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show each context's primary and backups; with a name, this member's copy of its state too
    Show {
        /// A context, such as the name of an E2 node
        context: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List a termination's E2 nodes and their subscriptions
    Nodes {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Have a termination reset an E2 node, and subscribe to it anew
    Reset {
        /// As `xapp nodes` names it
        node: String,
    },
}

fn part<'a, T: Deserialize<'a>>(status: &'a Value, table: &str) -> Option<T> {
    T::deserialize(status.get(table)?).ok()
}

fn word(value: impl Serialize) -> String {
    json!(value).as_str().unwrap_or_default().to_owned()
}

fn joined(items: impl IntoIterator<Item: ToString>) -> String {
    let text = items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ");
    if text.is_empty() { "-".into() } else { text }
}

impl XappCommand {
    /// Carries out the command, and prints its result.
    pub async fn run(self, client: &Client) -> Result<(), RoleError> {
        let status = client.call("status", Value::Null).await?;
        let lacks = |table| format!("this daemon has no [{table}] table; ask one that has, with -c");
        let member = part::<Status>(&status, MEMBER).ok_or_else(|| lacks(MEMBER));
        let termination = part::<e2term::Status>(&status, TERMINATION).ok_or_else(|| lacks(TERMINATION));
        let (json, data, text) = match self {
            Self::List { json } => match (member, termination) {
                (Err(_), Ok(termination)) => (json, json!(termination.members), subscribers(&termination)),
                (member, _) => member.map(|member| (json, json!(member.members), members(&member)))?,
            },
            Self::Nodes { json } => termination.map(|status| (json, json!(status.nodes), nodes(&status)))?,
            Self::Show { context, json } => {
                member?;
                let found: Vec<ContextStatus> = client.call_as(SHOW_VERB, json!(context)).await?;
                match (context, found.first()) {
                    (None, _) => (json, json!(found), contexts(found)),
                    (Some(_), Some(one)) => (
                        json,
                        json!(one),
                        format!(
                            "{}\n{}\n",
                            contexts(found.clone()),
                            one.state.as_deref().unwrap_or("This member has no copy.")
                        ),
                    ),
                    (Some(name), None) => {
                        return Err(format!(
                            "no context is called {name:?}; `holdline xapp show` lists them"
                        )
                        .into());
                    }
                }
            }
            Self::Reset { node } => {
                termination?;
                (false, client.call(RESET_VERB, json!(node)).await?, format!("sent a Reset to {node}\n"))
            }
        };
        Ok(if json { writeln!(stdout(), "{data:#}") } else { write!(stdout(), "{text}") }?)
    }
}

fn members(status: &Status) -> String {
    let rows = status.members.iter().map(|member| {
        let raft = if status.leader == Some(member.address) { "leader" } else { "follower" };
        [
            status.xapp.clone(),
            member.address.to_string(),
            member.state.clone(),
            raft.into(),
            member.primaries.to_string(),
        ]
    });
    table::render(&["XAPP", "MEMBER", "STATE", "RAFT", "PRIMARY OF"], rows)
}

fn subscribers(status: &e2term::Status) -> String {
    let rows = status
        .members
        .iter()
        .map(|each| [each.xapp.clone(), each.address.to_string(), each.subscriptions.to_string()]);
    table::render(&["XAPP", "MEMBER", "SUBSCRIPTIONS"], rows)
}

fn contexts(mut contexts: Vec<ContextStatus>) -> String {
    contexts.sort_by(|a, b| a.name.cmp(&b.name));
    let rows = contexts.into_iter().map(|ContextStatus { name, holders, role, sequence, .. }| {
        let (primary, backups) = holders.split_at(holders.len().min(1));
        [name, joined(primary), joined(backups), word(role), joined(sequence)]
    });
    table::render(&["CONTEXT", "PRIMARY", "BACKUPS", "ROLE HERE", "SEQUENCE"], rows)
}

fn nodes(status: &e2term::Status) -> String {
    let mut rows = Vec::new();
    for node in &status.nodes {
        let head = [node.name.clone(), node.address.to_string()];
        let tails = node.subscriptions.iter().map(|each| {
            vec![
                each.function.to_string(),
                each.oid.clone(),
                each.state.clone(),
                joined(&each.xapps),
                each.members.to_string(),
            ]
        });
        let tails = tails.chain(node.subscriptions.is_empty().then(Vec::new));
        rows.extend(tails.map(|tail| [head.to_vec(), tail].concat()));
    }
    table::render(&["NODE", "ADDRESS", "FUNCTION", "SERVICE MODEL", "SUBSCRIPTION", "XAPPS", "MEMBERS"], rows)
}

/// The totals that are not zero.
fn totals(counters: impl Serialize) -> String {
    let counters = json!(counters);
    joined(
        counters
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(_, count)| **count != 0)
            .map(|(name, count)| format!("{name} {count}")),
    )
}

/// A member's section of `holdline status`.
pub fn member_text(status: &Value) -> String {
    let status: Status = part(status, MEMBER).unwrap_or_default();
    let (xapp, state) = (&status.xapp, word(status.state));
    if let Some(failure) = &status.failure {
        return format!("xApp {xapp}: {state}: {}", failure.escape_debug());
    }
    let leader = joined(status.leader.iter().map(SocketAddr::to_string));
    let (contexts, totals) = (status.contexts, totals(status.counters));
    format!(
        "xApp {xapp}: {state}; leader {leader}; {contexts} contexts\nTotals: {totals}\n{}",
        members(&status)
    )
}

/// A termination's section of `holdline status`.
pub fn termination_text(status: &Value) -> String {
    let status: e2term::Status = part(status, TERMINATION).unwrap_or_default();
    let (role, waiting, totals) = (&status.role, status.unanswered, totals(status.counters));
    let dropped = status.datagrams_dropped;
    format!(
        "E2 termination: {role}; {waiting} messages unanswered; {dropped} datagrams dropped\nTotals: {totals}\n{}",
        nodes(&status)
    )
}
