//! `holdline run`: starts the roles, answers the control socket, reloads and stops.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use holdline_node::control::{Lock, Server};
use holdline_node::{ConfigError, ConfigFile, Node, NodeConfig, Problem, Reply, Role, Table, describe};
use sd_notify::NotifyState;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot, watch};
use tracing::{error, info, warn};

use crate::Outcome;
use crate::wiring::{self, Checked, Wiring};

pub(crate) const STATUS_VERB: &str = "status";
pub(crate) const RELOAD_VERB: &str = "reload";
/// Takes the number of the last warning seen, or null, and gives the later ones.
pub(crate) const LOG_VERB: &str = "log";
/// Where the daemon's own part of the status is.
pub(crate) const STATUS_KEY: &str = "node";

/// What a signal asks of the daemon.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// Read the config file again.
    Reload,
    /// Shut the roles down and return.
    Stop,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct NodeStatus {
    pub version: String,
    pub pid: u32,
    pub uptime_s: u64,
    pub config: String,
    pub roles: Vec<String>,
    /// How many reloads have succeeded.
    pub reloads: u64,
    /// Why the latest reload failed, if it did.
    pub reload_error: Option<String>,
}

/// Runs the roles that the file at `path` has tables for, until told to stop.
pub async fn run_daemon(path: &Path, all: &[Wiring], mut events: mpsc::Receiver<Event>) -> Outcome {
    let Checked { node, roles } = wiring::check(&ConfigFile::load(path)?, all)?;
    let lock = Lock::acquire(&node.config.run_dir)?;
    let data_dir = &node.config.data_dir;
    let created = DirBuilder::new().recursive(true).mode(0o700).create(data_dir);
    created.map_err(|error| format!("cannot create data_dir {}: {error}", data_dir.display()))?;

    let config = std::path::absolute(path)?.display().to_string();
    let view = View { config, started: Instant::now(), roles: Vec::new(), reloads: 0, reload_error: None };
    let daemon = Daemon { path, all, node, view: watch::Sender::new(view) };
    daemon.apply(roles).await?;
    // The socket appears only now, so a daemon that answers has started all its roles.
    let outcome = daemon.serve(&lock, &mut events).await;
    tell_systemd(NotifyState::Stopping);
    shut_down(&daemon.running()).await;
    info!("stopped");
    outcome
}

fn tell_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        warn!("cannot reach systemd: {error}");
    }
}

#[derive(Clone)]
struct Running {
    name: &'static str,
    table: Table,
    role: Arc<dyn Role>,
}

/// What callers of the control socket see. Each works on a copy, so none can hold up a reload.
#[derive(Clone)]
struct View {
    config: String,
    started: Instant,
    roles: Vec<Running>,
    reloads: u64,
    reload_error: Option<String>,
}

impl View {
    fn node_status(&self) -> Value {
        json!(NodeStatus {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_s: self.started.elapsed().as_secs(),
            config: self.config.clone(),
            roles: self.roles.iter().map(|each| each.name.to_owned()).collect(),
            reloads: self.reloads,
            reload_error: self.reload_error.clone(),
        })
    }

    async fn status(&self) -> Value {
        let mut status = serde_json::Map::from_iter([(STATUS_KEY.to_owned(), self.node_status())]);
        for each in &self.roles {
            if let Value::Object(part) = each.role.status().await {
                status.extend(part);
            }
        }
        let mut status = status.into();
        holdline_observe::trouble::annotate(&mut status);
        status
    }

    async fn ask_roles(&self, verb: &str, args: Value) -> Reply {
        for each in &self.roles {
            if let Some(reply) = each.role.request(verb, args.clone()).await {
                return reply;
            }
        }
        Err(format!("no role of this daemon answers {verb:?}; see which tables {} has", self.config).into())
    }
}

struct Daemon<'a> {
    path: &'a Path,
    all: &'a [Wiring],
    node: Node,
    view: watch::Sender<View>,
}

impl Daemon<'_> {
    fn running(&self) -> Vec<Running> {
        self.view.borrow().roles.clone()
    }

    async fn serve(&self, lock: &Lock, events: &mut mpsc::Receiver<Event>) -> Outcome {
        let server = Server::bind(lock)?;
        let (ask_reload, mut reloads) = mpsc::channel::<oneshot::Sender<Reply>>(1);
        let latest = self.view.subscribe();
        let answer = move |verb: String, args: Value| {
            let (view, ask_reload) = (latest.borrow().clone(), ask_reload.clone());
            async move {
                match verb.as_str() {
                    STATUS_VERB => Ok(view.status().await),
                    LOG_VERB => Ok(crate::log::warnings_after(args.as_u64())),
                    RELOAD_VERB => {
                        let (reply, replied) = oneshot::channel();
                        ask_reload.send(reply).await?;
                        replied.await?
                    }
                    _ => view.ask_roles(&verb, args).await,
                }
            }
        };
        let obey = async {
            loop {
                tokio::select! {
                    Some(reply) = reloads.recv() => drop(reply.send(self.reload().await)),
                    event = events.recv() => match event {
                        Some(Event::Reload) => drop(self.reload().await),
                        Some(Event::Stop) | None => return Ok(()),
                    },
                }
            }
        };
        info!(config = %self.path.display(), "running");
        tell_systemd(NotifyState::Ready);
        tokio::select! {
            never = server.serve(answer) => match never {},
            outcome = obey => outcome,
        }
    }

    async fn reload(&self) -> Reply {
        let failure = self.try_reload().await.err().map(|error| describe(&*error));
        self.view.send_modify(|view| {
            view.reloads += u64::from(failure.is_none());
            view.reload_error.clone_from(&failure);
        });
        if let Some(why) = failure {
            let message = format!("the reload failed, and the old config is still running:\n{why}");
            error!("{message}");
            return Err(message.into());
        }
        info!("reloaded");
        Ok(self.view.borrow().node_status())
    }

    async fn try_reload(&self) -> Outcome {
        let file = ConfigFile::load(self.path)?;
        let Checked { node, roles } = wiring::check(&file, self.all)?;
        self.expect_same(&node, &file)?;
        self.apply(roles).await
    }

    fn expect_same(&self, new: &Node, file: &ConfigFile) -> Result<(), ConfigError> {
        let old = &self.node;
        let changes = [
            ("run_dir", old.config.run_dir != new.config.run_dir),
            ("data_dir", old.config.data_dir != new.config.data_dir),
            ("secret_file", old.secret != new.secret),
        ];
        let problem =
            |key| Problem::new(key, "cannot change in a reload", "change it back, or restart the daemon");
        let problems: Vec<_> =
            changes.into_iter().filter(|(_, changed)| *changed).map(|(key, _)| problem(key)).collect();
        if problems.is_empty() { Ok(()) } else { Err(file.error(NodeConfig::TABLE, problems)) }
    }

    /// Makes the running roles those wanted, or leaves them as they were.
    async fn apply(&self, wanted: Vec<(&Wiring, Table)>) -> Outcome {
        let (mut old, mut new) = (self.running(), Vec::new());
        for (wiring, table) in wanted {
            let (name, previous) = (wiring.table, old.iter().find(|each| each.name == wiring.table));
            let changed = match previous {
                Some(Running { role, .. }) => role.reload(table.clone()).await.map(|()| Arc::clone(role)),
                None => (wiring.start)(self.node.clone(), table.clone()).await,
            };
            match changed {
                Ok(role) => new.push(Running { name, table, role }),
                Err(error) => {
                    roll_back(&new, &old).await;
                    let is_placed = error.is::<ConfigError>();
                    return Err(if is_placed {
                        error
                    } else {
                        format!("[{name}]: {}", describe(&*error)).into()
                    });
                }
            }
        }
        if new.is_empty() {
            warn!("the config has no table for any role");
        }
        old.retain(|gone| new.iter().all(|kept| kept.name != gone.name));
        self.view.send_modify(|view| view.roles = new);
        shut_down(&old).await;
        Ok(())
    }
}

async fn roll_back(changed: &[Running], old: &[Running]) {
    for each in changed.iter().rev() {
        let Some(previous) = old.iter().find(|previous| previous.name == each.name) else {
            each.role.shutdown().await;
            continue;
        };
        if let Err(error) = each.role.reload(previous.table.clone()).await {
            error!(role = each.name, error = describe(&*error), "cannot return to the old config");
        }
    }
}

async fn shut_down(roles: &[Running]) {
    for each in roles.iter().rev() {
        info!(role = each.name, "stopping");
        each.role.shutdown().await;
    }
}
