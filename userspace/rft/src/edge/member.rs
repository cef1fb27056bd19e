//! Runs one member on a thread of its own.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use holdline_heartbeat::Presence;
use holdline_node::{BoxFuture, Problem, RoleError, Secret, Table};
use holdline_rmr::{MAX_TABLE_BYTES, RouteTable};
use holdline_routes::Client;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot, watch};

use super::quiet::Quiet;
use super::rmr::Rmr;
use super::sockets::Sockets;
use crate::engine::{Engine, Order};
use crate::link::CHANNEL;
use crate::replica::Replica;
use crate::status::{ContextStatus, SHOW_VERB, State, Status};
use crate::{Config, XApp};

const ROUTES_VARIABLE: &str = "RMR_SEED_RT";

/// Why a member could not start.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum StartError {
    #[error("{} {}; {}", .0.key_path, .0.message, .0.fix)]
    Config(Problem),
    #[error("cannot listen on {0}: {1}")]
    Bind(SocketAddr, io::Error),
    #[error("the RMR route table {path}: {1}", path = .0.display())]
    Routes(PathBuf, String),
    #[error(transparent)]
    Heartbeats(#[from] holdline_heartbeat::StartError),
    #[error("cannot start the member: {0}")]
    Io(#[from] io::Error),
}

/// The member has stopped, for this reason.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Stopped(String);

/// A running member. Dropping it stops the member as a crash would; [`Member::leave`] hands over first.
pub struct Member<X: XApp> {
    config: Config,
    orders: mpsc::Sender<Order<X>>,
    routes: watch::Sender<RouteTable>,
    ending: watch::Receiver<Option<Result<(), Stopped>>>,
}

/// What other RMR endpoints call this member.
fn rmr_name(config: &Config) -> String {
    let address = config.rmr.unwrap_or(config.listen);
    let ip = if address.ip().is_unspecified() { config.listen.ip() } else { address.ip() };
    SocketAddr::new(ip, address.port()).to_string()
}

fn read_routes(config: &Config) -> Result<RouteTable, StartError> {
    let Some(path) =
        config.rmr_routes.clone().or_else(|| std::env::var_os(ROUTES_VARIABLE).map(PathBuf::from))
    else {
        return Ok(RouteTable::default());
    };
    // As librmr does, a member also answers to its host's name, or to the one that it is given.
    let host = std::env::var("RMR_SRC_ID").or_else(|_| std::fs::read_to_string("/proc/sys/kernel/hostname"));
    let named = format!("{}:{}", host.unwrap_or_default().trim(), config.rmr.unwrap_or(config.listen).port());
    let read = |path: &Path| {
        let text = holdline_node::text::read(path, MAX_TABLE_BYTES).map_err(|error| error.to_string())?;
        RouteTable::parse(&text, &[&rmr_name(config), &named]).map_err(|error| error.to_string())
    };
    read(&path).map_err(|why| StartError::Routes(path, why))
}

async fn open<X: XApp>(
    config: Config,
    secret: &Secret,
    app: X,
    routes: watch::Receiver<RouteTable>,
) -> Result<(Engine<X>, Sockets), StartError> {
    let bound = holdline_steered::bind(config.listen, CHANNEL, secret).await;
    let (sender, receiver) = bound.map_err(|error| StartError::Bind(config.listen, error))?;
    let listener = match config.rmr {
        Some(address) => {
            Some(TcpListener::bind(address).await.map_err(|error| StartError::Bind(address, error))?)
        }
        None => None,
    };
    let gateways: Vec<_> =
        config.gateways.iter().map(|&ip| SocketAddr::new(ip, config.gateway_port)).collect();
    let presence =
        (!gateways.is_empty()).then(|| Presence::start(config.listen, &gateways, secret)).transpose()?;
    let sockets = Sockets {
        sender,
        receiver,
        rmr: Rmr::new(listener, rmr_name(&config), routes),
        presence,
        counted: (0, 0),
    };
    let unix_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
    let (engine, leases) = Engine::new(config.clone(), app, unix_ms, rand::random());
    for gateway in gateways {
        super::gateways::spawn(gateway, Client::open(gateway, &config.xapp, secret).await?, leases.clone());
    }
    Ok((engine, sockets))
}

impl<X: XApp> Member<X> {
    /// Starts a member in the calling thread's network namespace. It returns once its sockets are open.
    pub fn start(config: Config, secret: &Secret, app: X) -> Result<Self, StartError> {
        config.validate().into_iter().next().map_or(Ok(()), |problem| Err(StartError::Config(problem)))?;
        let (routes, their_routes) = watch::channel(read_routes(&config)?);
        let ((orders, their_orders), (end, ending)) = (mpsc::channel(16), watch::channel(None));
        let (started, has_started) = std::sync::mpsc::channel();
        let (their_config, secret) = (config.clone(), secret.clone());
        let quiet = Quiet(tracing::dispatcher::get_default(Clone::clone));
        let serve = async move || {
            let (engine, sockets) = match open(their_config, &secret, app, their_routes).await {
                Ok(opened) => opened,
                Err(error) => return started.send(Err(error)).map_err(|error| Stopped(error.to_string())),
            };
            let _ = started.send(Ok(()));
            engine.run(sockets, their_orders).await.map_err(|error| Stopped(error.to_string()))
        };
        let run = move || {
            let _quiet = tracing::subscriber::set_default(quiet);
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let outcome = runtime
                .map_or_else(|error| Err(Stopped(error.to_string())), |runtime| runtime.block_on(serve()));
            if let Err(why) = &outcome {
                tracing::error!("the member has stopped: {why}");
            }
            end.send_replace(Some(outcome));
        };
        std::thread::Builder::new().name("rft".into()).spawn(run)?;
        has_started.recv().map_err(|_| io::Error::other("its thread has ended"))??;
        Ok(Self { config, orders, routes, ending })
    }

    /// Waits until the member has stopped: after [`leave`](Self::leave), or with an error after a panic.
    pub async fn stopped(&self) -> Result<(), Stopped> {
        let ending =
            self.ending.clone().wait_for(Option::is_some).await.ok().and_then(|ending| ending.clone());
        ending.unwrap_or_else(|| {
            Err(Stopped("the member's thread panicked, as a context's method may make it".into()))
        })
    }

    /// Hands this member's contexts to the others, and stops it.
    pub async fn leave(&self) -> Result<(), Stopped> {
        let _ = self.orders.send(Order::Leave).await;
        self.stopped().await
    }

    async fn inspect<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Replica<X>) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        let (reply, answer) = oneshot::channel();
        let _ =
            self.orders.send(Order::Inspect(Box::new(move |replica| drop(reply.send(read(replica)))))).await;
        match answer.await {
            Ok(answer) => Ok(answer),
            Err(_) => Err(self.stopped().await.err().unwrap_or(Stopped("the member has left".into()))),
        }
    }

    /// Its view of the group, and its totals.
    pub async fn status(&self) -> Status {
        self.inspect(Replica::status).await.unwrap_or_else(|Stopped(why)| Status {
            xapp: self.config.xapp.clone(),
            state: State::Failed,
            failure: Some(why),
            ..Status::default()
        })
    }

    /// Every context of the xApp, or the one that is named, with this member's copy of its state.
    pub async fn contexts(&self, name: Option<&str>) -> Result<Vec<ContextStatus>, Stopped> {
        let name = name.map(str::to_owned);
        self.inspect(move |replica| replica.contexts(name.as_deref())).await
    }
}

impl<X: XApp> holdline_node::Role for Member<X> {
    fn status(&self) -> BoxFuture<'_, Value> {
        Box::pin(async { json!({Config::TABLE: Member::status(self).await}) })
    }

    fn request<'a>(&'a self, verb: &'a str, args: Value) -> BoxFuture<'a, Option<holdline_node::Reply>> {
        Box::pin(async move {
            if verb != SHOW_VERB {
                return None;
            }
            Some(self.contexts(args.as_str()).await.map(|contexts| json!(contexts)).map_err(Into::into))
        })
    }

    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>> {
        Box::pin(async move {
            let config = table.parse(Config::validate)?;
            if (Config { rmr_routes: config.rmr_routes.clone(), ..self.config.clone() }) != config {
                let problem =
                    Problem::new("", "only the RMR route table can change in a running member", "restart it");
                return Err(table.error(vec![problem]).into());
            }
            self.routes.send_replace(read_routes(&config)?);
            Ok(())
        })
    }

    fn shutdown(&self) -> BoxFuture<'_, ()> {
        // A failure has been logged already.
        Box::pin(async { drop(self.leave().await) })
    }
}
