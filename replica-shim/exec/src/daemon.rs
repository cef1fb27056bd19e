//! The supervisor's line to the replica daemon on its host.

use std::net::SocketAddr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use holdline_datapath::catalog::Fellows;
use holdline_node::RoleError;
use holdline_node::control::Client;
use holdline_replica::shims::{FELLOWS_VERB, POKE_VERB, REPORT_VERB, ShimStatus, Surroundings};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};

const INTERVAL: Duration = Duration::from_millis(100);
/// An answer that is older says nothing of the gateways.
const FRESHNESS: Duration = Duration::from_millis(300);
/// The daemon may have been started at the same moment.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Daemon {
    caller: Caller,
    shared: Arc<Mutex<Shared>>,
    pokes: mpsc::SyncSender<()>,
}

pub struct Shared {
    pub status: ShimStatus,
    pub surroundings: Surroundings,
    answered_at: Instant,
}

struct Caller(Client, Runtime);

impl Caller {
    fn new(client: &Client) -> std::io::Result<Self> {
        Ok(Self(
            client.with_timeout(Duration::from_secs(2)),
            Builder::new_current_thread().enable_all().build()?,
        ))
    }

    fn call<T: DeserializeOwned>(&self, verb: &str, args: Value) -> Result<T, RoleError> {
        Ok(self.1.block_on(self.0.call_as(verb, args))?)
    }
}

fn persist<T>(mut attempt: impl FnMut() -> Result<T, RoleError>) -> Result<T, RoleError> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(_) if began.elapsed() < PATIENCE => std::thread::sleep(INTERVAL),
            outcome => return outcome,
        }
    }
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Daemon {
    /// Waits until the daemon has a service, calls `then`, and starts the thread that reports.
    pub fn connect(
        client: &Client,
        status: ShimStatus,
        then: impl FnOnce() -> nix::Result<()>,
    ) -> Result<Self, RoleError> {
        let (caller, reporter) = (Caller::new(client)?, Caller::new(client)?);
        let surroundings = persist(|| match caller.call::<Surroundings>(REPORT_VERB, Value::Null) {
            Ok(found) if found.services.is_empty() => Err(
                "this host is a replica of no service\n  fix: see `holdline status` here and on the gateway"
                    .into(),
            ),
            Ok(found) => Ok(found),
            Err(error) => {
                Err(format!("{error}\n  fix: start `holdline run` with a [replica] table first").into())
            }
        })?;
        then()?;
        let (shared, (pokes, asked)) = (
            Arc::new(Mutex::new(Shared { status, surroundings, answered_at: Instant::now() })),
            mpsc::sync_channel(1),
        );
        let theirs = shared.clone();
        std::thread::spawn(move || {
            loop {
                let verb = match asked.recv_timeout(INTERVAL) {
                    Ok(()) => POKE_VERB,
                    Err(RecvTimeoutError::Timeout) => REPORT_VERB,
                    Err(RecvTimeoutError::Disconnected) => return,
                };
                let status = json!(lock(&theirs).status);
                if let Ok(surroundings) = reporter.call(verb, status) {
                    let mut shared = lock(&theirs);
                    (shared.surroundings, shared.answered_at) = (surroundings, Instant::now());
                }
            }
        });
        Ok(Self { caller, shared, pokes })
    }

    pub fn shared(&self) -> MutexGuard<'_, Shared> {
        lock(&self.shared)
    }

    /// Whether a gateway answers this host just now.
    pub fn is_heard(&self) -> bool {
        let shared = self.shared();
        shared.surroundings.is_heard && shared.answered_at.elapsed() < FRESHNESS
    }

    pub fn fellows(&self, service: SocketAddr) -> Result<Fellows, RoleError> {
        persist(|| self.caller.call(FELLOWS_VERB, json!(service)))
    }

    /// Has every connection reported to the gateway.
    pub fn poke(&self) {
        // If the queue is full, a poke is on its way.
        let _ = self.pokes.try_send(());
    }
}
