//! `holdline route`, and the pools' part of `holdline status`.

use std::io::{Write, stdout};
use std::net::SocketAddr;

use clap::Subcommand;
use holdline_node::control::Client;
use holdline_node::{RoleError, table};
use holdline_routes::Key;
use serde_json::json;

use super::report::{PoolStatus, RouteStatus};
use crate::cli::{or_dash, word};

/// The verbs of `holdline route`.
#[derive(Debug, Subcommand)]
pub enum RouteCommand {
    /// List the keys that have a route
    List {
        /// Only this pool's
        pool: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Give a key a primary and backups
    Set {
        /// The pool's name
        pool: String,
        /// A datagram's key, or an SCTP peer's ADDR:PORT
        key: Key,
        /// The primary and then the backups, each as the pool lists it
        #[arg(required = true, value_name = "ADDR:PORT", value_delimiter = ',')]
        members: Vec<SocketAddr>,
    },
    /// Take a key's route away, so that it follows the pool's spread
    Del {
        /// The pool's name
        pool: String,
        /// A datagram's key, or an SCTP peer's ADDR:PORT
        key: Key,
    },
}

impl RouteCommand {
    /// Carries out the command, and prints its result.
    pub async fn run(self, client: &Client) -> Result<(), RoleError> {
        let write = async |pool: &str, key: Key, members: &[SocketAddr]| {
            client.call_as::<usize>("route.write", json!([pool, [[key, members]]])).await
        };
        let text = match self {
            Self::List { pool, json } => {
                let routes: Vec<RouteStatus> = client.call_as("route.list", json!({ "pool": pool })).await?;
                if json { format!("{:#}\n", json!({ "routes": routes })) } else { route_table(routes) }
            }
            Self::Set { pool, key, members } => {
                write(&pool, key, &members).await?;
                route_table(vec![RouteStatus { pool, key: key.to_string(), members }])
            }
            Self::Del { pool, key } => match write(&pool, key, &[]).await? {
                0 => {
                    return Err(
                        format!("{key} has no route in {pool:?}; `holdline route list` lists them").into()
                    );
                }
                _ => format!("{key} now follows the spread of {pool:?}\n"),
            },
        };
        Ok(stdout().write_all(text.as_bytes())?)
    }
}

fn route_table(routes: Vec<RouteStatus>) -> String {
    let rows = routes.into_iter().map(|route| {
        let mut members = route.members.iter().map(SocketAddr::to_string);
        let (primary, backups) = (members.next(), members.reduce(|list, next| format!("{list},{next}")));
        [route.pool, route.key, or_dash(primary), or_dash(backups)]
    });
    table::render(&["POOL", "KEY", "PRIMARY", "BACKUPS"], rows)
}

/// A row for each member, or nothing if there is no pool.
pub(crate) fn member_table(pools: &[PoolStatus]) -> String {
    let rows = pools.iter().flat_map(|pool| {
        pool.members.iter().map(|member| {
            [
                pool.name.clone(),
                pool.listen.to_string(),
                word(pool.protocol),
                pool.routes.to_string(),
                pool.term.to_string(),
                member.address.to_string(),
                word(member.state),
                or_dash(member.heartbeat_age_ms.map(|age| format!("{age} ms ago"))),
            ]
        })
    });
    let headings = ["POOL", "LISTEN", "PROTOCOL", "ROUTES", "TERM", "MEMBER", "STATE", "HEARTBEAT"];
    if pools.is_empty() { String::new() } else { table::render(&headings, rows) }
}
