//! The store as a role of the daemon.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use holdline_node::{BoxFuture, Node, Problem, Reply, Role, RoleError, Table};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use crate::driver::{self, Setup};
use crate::engine::{Disk, Engine, Memory, OpenError};
use crate::net::Trouble;
use crate::peer::State;
use crate::resp::Password;
use crate::{Config, EngineKind, Store, verbs};

const KEY_LABEL: &str = "holdline sandstone peers 1";
const BACKLOG: i32 = 1024;

/// Why the store could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The config does not pass [`Config::validate`].
    #[error("the [sandstone] table is not valid: {0:?}")]
    Config(Vec<Problem>),
    /// A socket could not be opened.
    #[error("cannot listen on {address} (sandstone.{key}): {source}")]
    Listen {
        /// The config key with the address.
        key: &'static str,
        /// The address.
        address: SocketAddr,
        /// What the kernel said.
        source: io::Error,
    },
    /// The data could not be opened.
    #[error("cannot open the store in {}: {source}", directory.display())]
    Data {
        /// Where it is.
        directory: PathBuf,
        /// What is wrong with it.
        source: OpenError,
    },
    /// The threads could not be started.
    #[error("cannot start the store's threads: {0}")]
    Threads(io::Error),
}

/// A running peer.
pub struct Sandstone {
    config: Config,
    store: Store,
    /// Weak, so that the engine is closed once the peer has stopped.
    engine: Weak<dyn Engine>,
    password: Password,
    trouble: Trouble,
}

/// The `sandstone` object of `status --json`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Status {
    pub state: State,
    pub peers_up: usize,
    pub peers: usize,
    pub region: String,
    pub site: String,
    pub super_peer: bool,
    pub engine: EngineKind,
    /// Keys with a copy here, in all spaces.
    pub keys: u64,
    pub slots: usize,
    pub slots_restoring: usize,
    pub slots_to_hand_over: usize,
    pub listen: Option<SocketAddr>,
    pub resp: Option<SocketAddr>,
    /// Its disk refuses writes.
    #[serde(default)]
    pub storage_failed: bool,
    pub problems: Vec<String>,
}

/// Opens the data and the sockets, and starts the peer. It finds its ring in the background.
pub async fn start(node: &Node, config: Config) -> Result<Sandstone, StartError> {
    let problems = config.validate();
    if !problems.is_empty() {
        return Err(StartError::Config(problems));
    }
    raise_file_limit();
    let engine: Arc<dyn Engine> = match config.engine {
        EngineKind::Memory => Arc::new(Memory::new((config.memory_mib as usize) << 20)),
        EngineKind::Fjall => {
            let directory = node.config.data_dir.join(Config::TABLE);
            Arc::new(
                Disk::open(&directory, &config.layout())
                    .map_err(|source| StartError::Data { directory, source })?,
            )
        }
    };
    let password = Password::default();
    password.set(config.password().map_err(|problem| StartError::Config(vec![problem]))?);
    let weak_engine = Arc::downgrade(&engine);
    let setup = Setup {
        network: listen("listen", config.listen)?.map(|listener| (listener, node.secret.derive(KEY_LABEL))),
        resp: listen("resp", config.resp)?.map(|listener| (listener, password.clone())),
        ..Setup::alone(&config, engine)
    };
    let (store, trouble) = driver::spawn(setup).map_err(StartError::Threads)?;
    Ok(Sandstone { config, store, engine: weak_engine, password, trouble })
}

/// Clients, peers and the engine's files together need more than the usual soft limit of 1,024.
fn raise_file_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a pointer to a live `rlimit`. If either fails, the limit stays as it is.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}

fn listen(key: &'static str, address: Option<SocketAddr>) -> Result<Option<TcpListener>, StartError> {
    let bind = |address: SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    };
    address
        .map(|address| bind(address).map_err(|source| StartError::Listen { key, address, source }))
        .transpose()
}

impl Sandstone {
    /// A handle on [`crate::Space::Public`]; [`Store::space`] gives the others.
    pub fn store(&self) -> Store {
        self.store.clone()
    }

    async fn read_status(&self) -> Option<Status> {
        let (engine, config) = (self.engine.upgrade()?, self.config.clone());
        let refusal = engine.refusal();
        let storage_failed = matches!(refusal, Some(crate::Error::Storage(_)));
        let refusal = refusal.map(|error| error.to_string());
        let (keys, problems) =
            (engine.live_keys(), refusal.into_iter().chain(self.trouble.describe()).collect());
        let status = self.store.with_peer(move |peer| {
            let (me, ring) = (peer.profile().id, peer.table().ring());
            let region = peer.layout().region_of(me);
            Status {
                state: peer.state(),
                peers_up: peer.table().up().max(1),
                peers: ring.members().len().max(1),
                region: peer.layout().regions()[region].clone(),
                site: config.site,
                super_peer: peer.super_peer_of(region) == Some(me),
                engine: config.engine,
                keys,
                slots: ring.slots_of(me).len(),
                slots_restoring: peer.slots_restoring(),
                slots_to_hand_over: peer.slots_to_hand_over(),
                listen: config.listen,
                resp: config.resp,
                storage_failed,
                problems,
            }
        });
        status.await.ok()
    }
}

impl Role for Sandstone {
    fn status(&self) -> BoxFuture<'_, Value> {
        Box::pin(async move {
            let status =
                self.read_status().await.map_or_else(|| json!({"state": "stopped"}), |status| json!(status));
            json!({Config::TABLE: status})
        })
    }

    fn request<'a>(&'a self, verb: &'a str, args: Value) -> BoxFuture<'a, Option<Reply>> {
        Box::pin(async move { Some(verbs::answer(&self.store, verb.strip_prefix("store.")?, args).await) })
    }

    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>> {
        Box::pin(async move {
            let config: Config = table.parse(Config::validate)?;
            if (Config { resp_password_file: config.resp_password_file.clone(), ..self.config.clone() })
                != config
            {
                let message = "only `resp_password_file` can change in a running store";
                return Err(table.error(vec![Problem::new("", message, "restart the daemon")]).into());
            }
            self.password.set(config.password().map_err(|problem| table.error(vec![problem]))?);
            Ok(())
        })
    }

    fn shutdown(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.store.stop())
    }
}
