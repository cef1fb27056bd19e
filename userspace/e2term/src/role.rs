//! The termination in a daemon: the pair, its socket for xApps, and its heartbeats.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use holdline_heartbeat::{Condition, Presence};
use holdline_node::{BoxFuture, Node, Problem, Reply, Role, RoleError, Table};
use holdline_rft::link::{CHANNEL, Link};
use holdline_sctp_pair::Pair;
use holdline_steered::{Outgoing, Receiver, Sender};
use serde_json::{Value, json};
use tokio::sync::{Mutex, mpsc, watch};
use tokio::task::JoinSet;

use crate::Config;
use crate::ric::{Input, Parcel, Ric};
use crate::status::{RESET_VERB, Status};

const BATCH: usize = 64;

struct Shared {
    pair: Pair<Ric>,
    dropped: AtomicU64,
}

/// A running termination.
pub struct Termination {
    config: Config,
    shared: Arc<Shared>,
    tasks: Mutex<JoinSet<()>>,
}

/// Starts a termination in the calling thread's network namespace.
pub async fn start(node: &Node, config: Config) -> Result<Termination, RoleError> {
    let bound = holdline_steered::bind(config.xapps, CHANNEL, &node.secret).await;
    let (sender, receiver) = bound.map_err(|error| format!("cannot listen on {}: {error}", config.xapps))?;
    let settings = config.clone();
    let (pair, parcels) =
        Pair::start(config.pair(), node.secret.derive("e2term pair"), move || Ric::new(&settings))?;
    let mut tasks = JoinSet::new();
    if !config.gateways.is_empty() {
        let gateways: Vec<_> =
            config.gateways.iter().map(|&ip| SocketAddr::new(ip, config.gateway_port)).collect();
        let presence =
            Presence::start((config.xapps.ip(), config.listen.port()).into(), &gateways, &node.secret)?;
        tasks.spawn(announce(presence, pair.role()));
    }
    let shared = Arc::new(Shared { pair, dropped: AtomicU64::new(0) });
    tasks.spawn(send(shared.clone(), sender, parcels));
    tasks.spawn(receive(shared.clone(), receiver));
    Ok(Termination { config, shared, tasks: Mutex::new(tasks) })
}

async fn announce(presence: Presence, mut role: watch::Receiver<holdline_sctp_pair::Role>) {
    loop {
        presence.set(if role.borrow_and_update().is_available() {
            Condition::Ready
        } else {
            Condition::Unavailable
        });
        if role.changed().await.is_err() {
            return;
        }
    }
}

async fn send(shared: Arc<Shared>, sender: Sender, mut parcels: mpsc::Receiver<Parcel>) {
    let mut batch = Vec::new();
    while parcels.recv_many(&mut batch, BATCH).await > 0 {
        let bodies: Vec<_> =
            batch.drain(..).map(|Parcel { to, key, link }| (to, key, link.encode())).collect();
        let outgoing: Vec<_> = bodies
            .iter()
            .map(|(to, key, body)| Outgoing { to: *to, key: *key, role: <_>::default(), body })
            .collect();
        if let Err(error) = sender.send_all(&outgoing).await {
            tracing::debug!(%error, "a message was not sent to its xApp");
            shared.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}

async fn receive(shared: Arc<Shared>, mut receiver: Receiver) {
    let mut counted = 0;
    loop {
        let message = match receiver.recv().await {
            Ok(message) => message,
            Err(error) => return tracing::error!(%error, "cannot hear the xApps any more"),
        };
        let link = Link::decode(&message.body);
        let seen = receiver.counters();
        let total =
            seen.malformed + seen.forged + seen.replayed + seen.stale + seen.incomplete + seen.overflowed;
        let new = total.saturating_sub(std::mem::replace(&mut counted, total));
        shared.dropped.fetch_add(new + u64::from(link.is_none()), Ordering::Relaxed);
        if let Some(link) = link
            && shared.pair.input(Input::Link(message.from, link)).await.is_err()
        {
            return;
        }
    }
}

impl Termination {
    async fn report(&self) -> Status {
        let Shared { pair, dropped } = &*self.shared;
        let (status, role) = (pair.inspect(Ric::status).await.ok().flatten(), *pair.role().borrow());
        let datagrams_dropped = dropped.load(Ordering::Relaxed);
        Status {
            role: role.to_string(),
            partner: self.config.partner,
            is_available: role.is_available(),
            datagrams_dropped,
            ..status.unwrap_or_default()
        }
    }

    async fn reset(&self, name: &str) -> Reply {
        if self.report().await.nodes.iter().all(|node| node.name != name) {
            return Err(format!("no E2 node is called {name:?}; `holdline xapp nodes` lists them").into());
        }
        self.shared.pair.input(Input::Reset(name.to_owned())).await?;
        Ok(Value::Null)
    }
}

impl Role for Termination {
    fn status(&self) -> BoxFuture<'_, Value> {
        Box::pin(async { json!({Config::TABLE: self.report().await}) })
    }

    fn request<'a>(&'a self, verb: &'a str, args: Value) -> BoxFuture<'a, Option<Reply>> {
        Box::pin(async move {
            match verb {
                RESET_VERB => Some(self.reset(args.as_str().unwrap_or_default()).await),
                _ => None,
            }
        })
    }

    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>> {
        Box::pin(async move {
            if table.parse(Config::validate)? == self.config {
                return Ok(());
            }
            Err(table
                .error(vec![Problem::new("", "cannot change in a running termination", "restart the daemon")])
                .into())
        })
    }

    fn shutdown(&self) -> BoxFuture<'_, ()> {
        Box::pin(async { self.tasks.lock().await.shutdown().await })
    }
}
