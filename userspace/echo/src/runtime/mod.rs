//! The role that `holdline run` starts: whichever parts of the core the config has, on their sockets.

mod agent;
mod gtp;
mod hss;
mod mme;
mod user_plane;
mod verbs;
mod work;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use holdline_node::{BoxFuture, Node, Reply, Role, RoleError, Table};
use holdline_userplane::UserPlane;
use serde_json::{Value, json};

pub use user_plane::undo;
pub(crate) use verbs::{DETACH_VERB, LIST_VERB, PAGE_VERB, SHOW_VERB};

use crate::config::{Config, PgwConfig, SgwConfig, StoreConfig};
use crate::engine::{Abandoned, Component, Engine, Peers};
use crate::gateways::{self, Pgw, Sgw};
use crate::gtp::{Answer, Call, Interface, Key, Request, Response, cause};
use crate::store::{Embedded, Etcd, EtcdSettings, Store};
use crate::values::Imsi;
use agent::AgentRole;
use gtp::{Remote, Service, Socket};
use mme::MmeRole;
use work::{Tasks, Workload};

const MAX_PEM_BYTES: u64 = 1 << 20;

/// The running parts of the core on one node.
pub struct Echo {
    config: Config,
    store: Option<Arc<dyn Store>>,
    agent: Option<Arc<AgentRole>>,
    mme: Option<(Arc<MmeRole>, Option<Arc<Socket>>)>,
    sgw: Option<Gateway<Sgw>>,
    pgw: Option<Gateway<Pgw>>,
    pager: Option<Pager>,
    user_plane: Option<Arc<UserPlane>>,
    tasks: Tasks,
}

struct Gateway<C> {
    engine: Arc<Engine<C>>,
    socket: Option<Arc<Socket>>,
    workload: Arc<Workload>,
}

/// The SGW's way to wake an idle phone.
#[derive(Clone)]
pub struct Pager {
    sgw: Arc<Engine<Sgw>>,
    mme: Arc<dyn Service>,
}

impl Pager {
    /// Sends a Downlink Data Notification, and returns once the MME has committed to paging.
    ///
    /// Gives false if the phone has no bearer that is idle. It is paged once, however often this is called.
    pub async fn downlink_data(&self, imsi: Imsi) -> Result<bool, RoleError> {
        let Some(call) = self.sgw.notification(imsi).await? else { return Ok(false) };
        Ok(self.mme.serve(call).await?.response == Response::Cause(cause::ACCEPTED))
    }
}

impl<C: Component<Request = Request, Reply = Answer>> Service for Engine<C> {
    fn serve(&self, call: Call) -> BoxFuture<'_, Result<Answer, Abandoned>> {
        Box::pin(async move { gateways::serve(self, &call).await })
    }
}

/// The next gateway, if there is one.
struct Onward(Option<Arc<dyn Service>>);

impl Peers for Onward {
    fn gateway(&self, call: Call) -> BoxFuture<'_, Result<Answer, Abandoned>> {
        match &self.0 {
            Some(next) => next.serve(call),
            None => Box::pin(async { Err(Abandoned::Silent("gateway")) }),
        }
    }
}

fn dice_key(node: &Node) -> [u8; 32] {
    node.secret.derive("echo allocation")
}

fn control_address(listen: Option<SocketAddr>) -> IpAddr {
    listen.map_or(Ipv4Addr::LOCALHOST.into(), |listen| listen.ip())
}

async fn bind(node: &Node, listen: Option<SocketAddr>) -> Result<Option<Arc<Socket>>, RoleError> {
    let Some(listen) = listen else { return Ok(None) };
    Ok(Some(Socket::bind(listen, Key(node.secret.derive("echo gtp"))).await?))
}

/// The listed instances of a component, or with none listed the one in this process.
fn reach(
    (name, interface): (&'static str, Interface),
    socket: Option<&Arc<Socket>>,
    listed: &[SocketAddr],
    local: Option<Arc<dyn Service>>,
) -> Result<Arc<dyn Service>, RoleError> {
    match socket.filter(|_| !listed.is_empty()) {
        Some(socket) => Ok(Arc::new(Remote::new(socket, name, interface, listed))),
        None => local.ok_or_else(|| format!("no {name} is configured").into()),
    }
}

async fn open_store(node: &Node, config: &StoreConfig) -> Result<Arc<dyn Store>, RoleError> {
    if config.etcd.is_empty() {
        let directory = node.config.data_dir.join("echo");
        let store =
            Embedded::open(&directory).map_err(|error| format!("{}: {error}", directory.display()))?;
        return Ok(Arc::new(store));
    }
    let read = |file: &Option<PathBuf>| {
        let read = |path: &Path| {
            let text = holdline_node::text::read(path, MAX_PEM_BYTES);
            match text.map_err(|error| format!("{} {error}", path.display()))? {
                text if text.contains("-----BEGIN") => Ok(text.into_bytes()),
                _ => Err(format!("{} is not a PEM file", path.display())),
            }
        };
        file.as_deref().map(read).transpose()
    };
    let (authority, identity) =
        (read(&config.ca_file)?, read(&config.cert_file)?.zip(read(&config.key_file)?));
    let settings =
        EtcdSettings { endpoints: config.etcd.clone(), prefix: config.prefix.clone(), authority, identity };
    Ok(Arc::new(Etcd::connect(settings).await?))
}

impl<C: Component<Request = Request, Reply = Answer> + 'static> Gateway<C> {
    fn new(
        node: &Node,
        component: C,
        store: &Arc<dyn Store>,
        next: Option<Arc<dyn Service>>,
        socket: Option<Arc<Socket>>,
    ) -> Self {
        let engine = Arc::new(Engine::new(component, store.clone(), Arc::new(Onward(next)), dice_key(node)));
        Self { engine, socket, workload: Arc::default() }
    }

    fn service(&self) -> Arc<dyn Service> {
        self.engine.clone()
    }

    fn listen(&self, interface: Interface, tasks: &Tasks) {
        if let Some(socket) = &self.socket {
            socket.start(interface, self.service(), self.workload.clone(), tasks);
        }
    }

    fn status(&self) -> Value {
        component_status(&self.engine, &self.workload, self.socket.as_deref())
    }
}

fn peer_states(peers: Vec<(SocketAddr, bool)>) -> Value {
    peers
        .into_iter()
        .map(|(address, is_up)| json!({ "address": address, "state": if is_up { "up" } else { "down" } }))
        .collect()
}

fn component_status<C>(engine: &Engine<C>, workload: &Workload, socket: Option<&Socket>) -> Value {
    let mut status = workload.status();
    status["requests"] = json!(engine.counters);
    status["peers"] = peer_states(socket.map(Socket::peers).unwrap_or_default());
    status["malformed"] = socket.map_or(json!(0), |socket| json!(socket.malformed));
    status
}

impl PgwConfig {
    pub(crate) fn component(&self) -> Pgw {
        let pool = self.pool().unwrap_or_default().trunc();
        Pgw { control: control_address(self.listen), pool, dns: self.dns.clone(), mtu: self.mtu }
    }
}

impl SgwConfig {
    fn component(&self) -> Sgw {
        Sgw { control: control_address(self.listen), user: self.user_plane }
    }
}

/// Starts the parts that a validated `[echo]` table has.
pub async fn start(node: &Node, config: Config) -> Result<Echo, RoleError> {
    let (agent, mme, sgw, pgw, pager, user_plane, tasks) = Default::default();
    let mut echo =
        Echo { config: config.clone(), store: None, agent, mme, sgw, pgw, pager, user_plane, tasks };
    if config.has_sessions() {
        let store = open_store(node, &config.store).await?;
        echo.start_core(node, &config, &store).await?;
        if let Some((table, pager)) = config.user_plane().zip(echo.pager()) {
            echo.user_plane =
                Some(user_plane::start(node, table, (store.clone(), pager), &echo.tasks).await?);
        }
        echo.store = Some(store);
    }
    if let Some(agent) = &config.agent {
        let here = echo.mme.iter().map(|(mme, _)| mme.address);
        let sites = if agent.sites.is_empty() { here.collect() } else { agent.sites.clone() };
        echo.agent = Some(AgentRole::start(node, agent, sites, &echo.tasks).await?);
    }
    Ok(echo)
}

impl Echo {
    async fn start_core(
        &mut self,
        node: &Node,
        config: &Config,
        store: &Arc<dyn Store>,
    ) -> Result<(), RoleError> {
        if let Some(pgw) = &config.pgw {
            let gateway = Gateway::new(node, pgw.component(), store, None, bind(node, pgw.listen).await?);
            self.pgw.insert(gateway).listen(Interface::S5, &self.tasks);
        }
        if let Some(sgw) = &config.sgw {
            let socket = bind(node, sgw.listen).await?;
            let pgw = reach(
                ("PGW", Interface::S5),
                socket.as_ref(),
                &sgw.pgws,
                self.pgw.as_ref().map(Gateway::service),
            )?;
            self.sgw
                .insert(Gateway::new(node, sgw.component(), store, Some(pgw), socket))
                .listen(Interface::S11, &self.tasks);
        }
        if let Some(mme) = &config.mme {
            let socket = bind(node, mme.s11).await?;
            let sgw = reach(
                ("SGW", Interface::S11),
                socket.as_ref(),
                &mme.sgws,
                self.sgw.as_ref().map(Gateway::service),
            )?;
            let role = MmeRole::start(node, mme, store.clone(), sgw, &self.tasks).await?;
            if let Some(socket) = &socket {
                socket.start(Interface::S11, role.clone(), role.workload.clone(), &self.tasks);
            }
            self.mme = Some((role, socket));
        }
        if let Some((sgw, gateway)) = config.sgw.as_ref().zip(self.sgw.as_ref()) {
            let local = self.mme.as_ref().map(|(mme, _)| mme.clone() as Arc<dyn Service>);
            let mme = reach(("MME", Interface::S11), gateway.socket.as_ref(), &sgw.mmes, local)?;
            self.pager = Some(Pager { sgw: gateway.engine.clone(), mme });
        }
        Ok(())
    }

    /// The session store, if this node runs an MME, an SGW or a PGW.
    pub fn store(&self) -> Option<Arc<dyn Store>> {
        self.store.clone()
    }

    /// The way to wake idle phones, if this node runs an SGW.
    pub fn pager(&self) -> Option<Pager> {
        self.pager.clone()
    }
}

impl Role for Echo {
    fn status(&self) -> BoxFuture<'_, Value> {
        Box::pin(async {
            let mut parts = serde_json::Map::new();
            if let Some(agent) = &self.agent {
                parts.insert("agent".into(), agent.status().await);
            }
            if let Some((mme, socket)) = &self.mme {
                let mut status = component_status(&mme.server.engine, &mme.workload, socket.as_deref());
                (status["listen"], status["hss"]) = (json!(mme.address), peer_states(mme.hss.peers()));
                parts.insert("mme".into(), status);
            }
            parts.extend(self.sgw.as_ref().map(|sgw| ("sgw".into(), sgw.status())));
            parts.extend(self.pgw.as_ref().map(|pgw| ("pgw".into(), pgw.status())));
            parts.extend(self.user_plane.as_ref().map(|plane| ("user_plane".into(), json!(plane.status()))));
            let kind = if self.config.store.etcd.is_empty() { "embedded" } else { "etcd" };
            parts.extend(self.store.as_ref().map(|_| ("store".into(), kind.into())));
            json!({ Config::TABLE: parts })
        })
    }

    fn request<'a>(&'a self, verb: &'a str, args: Value) -> BoxFuture<'a, Option<Reply>> {
        Box::pin(self.answer(verb, args))
    }

    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>> {
        Box::pin(async move {
            if table.parse(Config::validate)? == self.config {
                return Ok(());
            }
            Err("[echo] changes only on a restart, which loses no session".into())
        })
    }

    fn shutdown(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.tasks.stop())
    }
}
