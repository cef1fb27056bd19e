//! A whole program around one xApp, which `holdline status`, `reload` and `xapp` can talk to.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

use clap::Parser;
use holdline_node::control::{Lock, Server};
use holdline_node::{ConfigFile, Node, Role, Table, describe};
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

use crate::{Config, Error, Member, XApp};

/// Runs one member of this xApp, until SIGTERM or SIGINT makes it leave
#[derive(Parser)]
struct Arguments {
    /// The config file, with an [rft] table
    #[arg(short, long, value_name = "FILE", default_value = holdline_node::config::DEFAULT_PATH)]
    config: PathBuf,
}

/// Runs `app` as one member, as the `[node]` and `[rft]` tables of the file after `-c` describe it.
///
/// It leaves the group at SIGTERM or SIGINT, and reads its RMR route table again at SIGHUP. After a panic in
/// the handler it exits with a failure, for a supervisor to start it again.
pub fn main(app: impl XApp) -> ExitCode {
    let path = Arguments::parse().config;
    let level = std::env::var("HOLDLINE_LOG").ok().and_then(|level| level.parse().ok());
    // The program may have a logger of its own.
    let _ = tracing_subscriber::fmt()
        .with_max_level(level.unwrap_or(tracing::Level::INFO))
        .with_writer(std::io::stderr)
        .try_init();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(Error::from).and_then(|runtime| runtime.block_on(run(path, app))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{}", describe(&*error));
            ExitCode::FAILURE
        }
    }
}

fn table(path: &Path) -> Result<Table, Error> {
    let missing = || format!("{} has no [{}] table", path.display(), Config::TABLE).into();
    ConfigFile::load(path)?.table(Config::TABLE).ok_or_else(missing)
}

struct Daemon<X: XApp> {
    member: Member<X>,
    path: PathBuf,
    started: Instant,
}

impl<X: XApp> Daemon<X> {
    fn describe(&self) -> Value {
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "pid": std::process::id(),
            "uptime_s": self.started.elapsed().as_secs(),
            "config": self.path.display().to_string(),
            "roles": [Config::TABLE],
            "reloads": 0,
        })
    }

    async fn answer(&self, verb: &str, args: Value) -> holdline_node::Reply {
        match verb {
            "status" => Ok(json!({"node": self.describe(), Config::TABLE: self.member.status().await})),
            "reload" => self.member.reload(table(&self.path)?).await.map(|()| self.describe()),
            _ => self.member.request(verb, args).await.ok_or(format!("an xApp does not answer {verb:?}"))?,
        }
    }
}

async fn run(path: PathBuf, app: impl XApp) -> Result<(), Error> {
    let table = table(&path)?;
    let (node, config) = (Node::load(table.file())?, table.parse(Config::validate)?);
    let lock = Lock::acquire(&node.config.run_dir)?;
    let [terminate, interrupt, hangup] =
        [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(signal);
    let (mut terminate, mut interrupt, mut hangup) = (terminate?, interrupt?, hangup?);
    let daemon =
        Arc::new(Daemon { member: Member::start(config, &node.secret, app)?, path, started: Instant::now() });
    let (server, shared) = (Server::bind(&lock)?, daemon.clone());
    let answer = move |verb: String, args| {
        let daemon = shared.clone();
        async move { daemon.answer(&verb, args).await }
    };
    let reload = async {
        while hangup.recv().await.is_some() {
            if let Err(error) = daemon.answer("reload", Value::Null).await {
                tracing::error!("the reload failed: {}", describe(&*error));
            }
        }
    };
    tokio::select! {
        never = server.serve(answer) => match never {},
        outcome = daemon.member.stopped() => return Ok(outcome?),
        () = reload => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(daemon.member.leave().await?)
}
