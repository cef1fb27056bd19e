//! The `[hss]` role: accepts Diameter connections and hands their requests to the service.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use holdline_diameter::{Connection, Side};
use holdline_node::{BoxFuture, Reply, Role, RoleError, Table};
use holdline_sandstone::Store;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tracing::{debug, info, warn};

use crate::Config;
use crate::service::Service;

const MAX_CONNECTIONS: usize = 256;
/// Requests being served, over all connections. More wait in each connection's own queue.
const MAX_IN_PROGRESS: usize = 2048;
/// Of those, the most that one connection can hold up by not reading its answers.
const MAX_IN_PROGRESS_PER_CONNECTION: usize = 512;
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(4);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// The listening address cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("the HSS cannot listen on {listen}: {source}; change hss.listen")]
pub struct StartError {
    listen: SocketAddr,
    source: io::Error,
}

/// A running HSS.
pub struct Hss {
    service: Arc<Service>,
    address: SocketAddr,
    acceptor: AbortHandle,
}

/// Serves Diameter for the subscribers in `store`.
pub async fn start(config: Config, store: &Store) -> Result<Hss, StartError> {
    let failed = |source| StartError { listen: config.listen, source };
    let listener = TcpListener::bind(config.listen).await.map_err(failed)?;
    let address = listener.local_addr().map_err(failed)?;
    if config.allow.is_none() && !address.ip().is_loopback() {
        warn!(%address, "whoever reaches the HSS gets authentication vectors; set hss.allow");
    }
    let service = Arc::new(Service::new(config, store));
    let acceptor = tokio::spawn(accept(listener, service.clone())).abort_handle();
    Ok(Hss { service, address, acceptor })
}

async fn accept(listener: TcpListener, service: Arc<Service>) {
    let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let in_progress = Arc::new(Semaphore::new(MAX_IN_PROGRESS));
    loop {
        let (stream, address) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                warn!(%error, "cannot accept a Diameter connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        if !service.config().allows(address.ip()) {
            warn!(%address, "refused a Diameter connection: the address is not in hss.allow");
        } else if let Ok(slot) = connections.clone().try_acquire_owned() {
            let serving = serve(stream, address, service.clone(), in_progress.clone());
            tokio::spawn(async move { (serving.await, drop(slot)) });
        } else {
            warn!(%address, "refused a Diameter connection: {MAX_CONNECTIONS} are open");
        }
    }
}

async fn serve(stream: TcpStream, address: SocketAddr, service: Arc<Service>, in_progress: Arc<Semaphore>) {
    let (connection, mut requests) =
        match Connection::open(stream, service.local.clone(), Side::Responder).await {
            Ok(opened) => opened,
            Err(reason) => return info!(%address, %reason, "a Diameter connection did not open"),
        };
    let peer = connection.remote().identity.host.clone();
    info!(peer, %address, "a Diameter peer connected");
    service.peers().insert(address, connection.clone());
    let own = Arc::new(Semaphore::new(MAX_IN_PROGRESS_PER_CONNECTION));
    let answer_all = async {
        while let Some(request) = requests.recv().await {
            let slots = (own.clone().acquire_owned().await, in_progress.clone().acquire_owned().await);
            let (service, connection) = (service.clone(), connection.clone());
            tokio::spawn(async move {
                let answer = service.answer(&request, &connection.remote().identity.host).await;
                connection.answer(answer).await;
                drop(slots);
            });
        }
        service.peers().remove(&address);
    };
    tokio::join!(answer_all, service.collect_cancellations(&connection));
    let reason = connection.closed().await;
    info!(peer, %address, %reason, "a Diameter peer left");
}

impl Hss {
    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    async fn disconnect(&self, is_chosen: impl Fn(&SocketAddr) -> bool) {
        let peers = self.service.peers().clone();
        let chosen = peers.into_iter().filter(|(address, _)| is_chosen(address));
        let closing: JoinSet<_> = chosen.map(|(_, peer)| async move { peer.disconnect().await }).collect();
        if tokio::time::timeout(DISCONNECT_TIMEOUT, closing.join_all()).await.is_err() {
            debug!("a Diameter peer did not disconnect in time");
        }
    }
}

impl Drop for Hss {
    fn drop(&mut self) {
        self.acceptor.abort();
    }
}

impl Role for Hss {
    fn status(&self) -> BoxFuture<'_, Value> {
        let service = &self.service;
        let peers: Vec<_> = (service.peers().iter())
            .map(|(address, peer)| json!({"host": peer.remote().identity.host, "address": address}))
            .collect();
        let status = json!({"hss": {
            "listen": self.address,
            "host": service.local.identity.host,
            "instance": service.config().instance(),
            "answered": service.answered.load(Ordering::Relaxed),
            "refused": service.refused.load(Ordering::Relaxed),
            "peers": peers,
        }});
        Box::pin(async { status })
    }

    fn request<'a>(&'a self, _: &'a str, _: Value) -> BoxFuture<'a, Option<Reply>> {
        Box::pin(async { None })
    }

    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>> {
        Box::pin(async move {
            let config = table.parse(Config::validate)?;
            let problems = config.needs_restart(&self.service.config());
            if !problems.is_empty() {
                return Err(table.error(problems).into());
            }
            self.service.config().clone_from(&config);
            self.disconnect(|address| !config.allows(address.ip())).await;
            Ok(())
        })
    }

    fn shutdown(&self) -> BoxFuture<'_, ()> {
        self.acceptor.abort();
        Box::pin(self.disconnect(|_| true))
    }
}
