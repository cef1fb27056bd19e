//! `holdline store`, and the store's part of `holdline status`.

mod backup;

use std::ffi::OsString;
use std::io::{IsTerminal, Read, Write, stdin, stdout};
use std::net::SocketAddr;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;
use holdline_node::control::Client;
use holdline_node::{RoleError, table};
use serde_json::{Value, from_value, json};

pub(crate) use backup::fuzz;

use crate::peer::State;
use crate::role::Status;
use crate::verbs::{Blob, Location, PeerRow};
use crate::{Condition, Config, MAX_VALUE_BYTES};

const LEAVE_POLL: Duration = Duration::from_millis(200);

/// Read, write and manage the store, through the peer on this node
#[derive(Debug, Subcommand)]
pub enum StoreCommand {
    /// Print a key's value, byte for byte; fails if it has none
    Get {
        /// The key
        key: OsString,
    },
    /// Write a key's value
    Put {
        /// The key
        key: OsString,
        /// The value; read from standard input if left out
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Fail if the key has a value
        #[arg(long, conflicts_with = "if_present")]
        if_absent: bool,
        /// Fail if the key has no value
        #[arg(long)]
        if_present: bool,
    },
    /// Delete a key; fails if it has no value
    Del {
        /// The key
        key: OsString,
    },
    /// Show which peers hold a key's copies
    Locate {
        /// The key, which need not exist
        key: OsString,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List the peers of the ring
    Peers {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Save every key of the ring, subscribers' keys included, in a file that only its owner can read
    Backup {
        /// The file to write
        file: PathBuf,
    },
    /// Check a backup, then write its keys; keys that are not in it stay as they are
    Restore {
        /// A file made by `backup`
        file: PathBuf,
        /// Write only the keys that have no value now
        #[arg(long)]
        keep_existing: bool,
    },
    /// Take this peer out of the ring, and wait until it has handed over its data
    Leave,
    /// Give the slots of a peer that is down to other peers now
    Remove {
        /// The peer's `listen` address
        address: SocketAddr,
    },
}

impl StoreCommand {
    /// Carries out the command, and prints its result.
    pub async fn run(self, client: &Client) -> Result<(), RoleError> {
        let text = match self {
            Self::Get { key } => {
                let value: Option<Blob> = client.call_as("store.get", json!(blob(&key))).await?;
                stdout().write_all(&value.ok_or_else(|| no_value(&key))?.0)?;
                if stdout().is_terminal() { "\n".into() } else { String::new() }
            }
            Self::Put { key, value, if_absent, if_present } => {
                let condition = match (if_absent, if_present) {
                    (true, _) => Condition::Absent,
                    (_, true) => Condition::Present,
                    _ => Condition::Always,
                };
                let value = value.as_ref().map_or_else(read_value, |value| Ok(blob(value)))?;
                match client.call_as("store.put", json!((blob(&key), value, condition))).await? {
                    true => String::new(),
                    false if if_absent => return Err(format!("{key:?} has a value already").into()),
                    false => return Err(no_value(&key)),
                }
            }
            Self::Del { key } => {
                let deleted: bool = client.call_as("store.del", json!(blob(&key))).await?;
                deleted.then(String::new).ok_or_else(|| no_value(&key))?
            }
            Self::Locate { key, json } => match client.call("store.locate", json!(blob(&key))).await? {
                answer if json => format!("{answer:#}\n"),
                answer => {
                    let Location { home, slot, holders } = from_value(answer)?;
                    format!(
                        "home region {home}, slot {slot}; the first holder that is up leads\n{}",
                        list(holders)
                    )
                }
            },
            Self::Peers { json } => match client.call("store.peers", Value::Null).await? {
                answer if json => format!("{answer:#}\n"),
                answer => list(from_value(answer)?),
            },
            Self::Backup { file } => backup::save(client, &file).await?,
            Self::Restore { file, keep_existing } => {
                backup::restore(
                    client,
                    &file,
                    if keep_existing { Condition::Absent } else { Condition::Always },
                )
                .await?
            }
            Self::Leave => leave(client).await?,
            Self::Remove { address } => {
                client.call("store.remove", json!(address)).await?;
                format!("{address} is out of the ring; other peers are taking over its slots\n")
            }
        };
        stdout().write_all(text.as_bytes())?;
        Ok(stdout().flush()?)
    }
}

fn blob(text: &OsString) -> Blob {
    Blob(text.clone().into_vec().into())
}

fn no_value(key: &OsString) -> RoleError {
    format!("{key:?} has no value").into()
}

fn read_value() -> Result<Blob, RoleError> {
    let mut value = Vec::new();
    if stdin().take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut value)? > MAX_VALUE_BYTES {
        return Err(
            format!("the value has more than {MAX_VALUE_BYTES} bytes (1 MiB), which is the limit").into()
        );
    }
    Ok(Blob(value.into()))
}

async fn leave(client: &Client) -> Result<String, RoleError> {
    client.call("store.leave", Value::Null).await?;
    loop {
        match from_value(client.call("status", Value::Null).await?[Config::TABLE]["state"].take())? {
            State::Left => break,
            State::Leaving => tokio::time::sleep(LEAVE_POLL).await,
            _ => return Err("this peer is still in the ring, as no other peer stays to take its data".into()),
        }
    }
    Ok("this peer has handed over its data and left the ring; its daemon can be stopped\n".into())
}

/// How an enum is spelled in JSON.
fn word(value: impl serde::Serialize) -> String {
    json!(value).as_str().unwrap_or_default().to_owned()
}

fn list(peers: Vec<PeerRow>) -> String {
    let rows = peers.into_iter().map(|peer| {
        let address = if peer.address.port() == 0 { "(this node)".into() } else { peer.address.to_string() };
        let role = if peer.super_peer { "super peer" } else { "" };
        [address, peer.region, peer.site, word(peer.health), peer.slots.to_string(), role.into()]
    });
    table::render(&["PEER", "REGION", "SITE", "HEALTH", "SLOTS", "ROLE"], rows)
}

/// The store's lines of `holdline status`, given all of `status --json`.
pub fn status_text(status: &Value) -> String {
    let Ok(status) = from_value::<Status>(status[Config::TABLE].clone()) else {
        return "store: stopped; see the daemon's log\n".into();
    };
    let Status { peers_up, peers, region, site, keys, slots, slots_restoring, slots_to_hand_over, .. } =
        &status;
    let mut text = format!("store: {}, {peers_up} of {peers} peers up\n", word(status.state));
    text +=
        &format!("  region {region}, site {site}{}\n", if status.super_peer { ", super peer" } else { "" });
    text += &format!("  {keys} keys in {slots} slots ({} engine)\n", word(status.engine));
    if slots_restoring + slots_to_hand_over > 0 {
        text += &format!("  {slots_restoring} slots to restore, {slots_to_hand_over} to hand over\n");
    }
    if status.state == State::Joining {
        text += "  waiting for an answer from one of sandstone.super_peers\n";
    }
    status.problems.iter().fold(text, |text, problem| format!("{text}  problem: {problem}\n"))
}
