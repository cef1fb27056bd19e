//! Background tasks, and the bound on requests in progress.

use std::collections::HashSet;
use std::fmt::Display;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::engine::Abandoned;
use crate::lock;

/// Requests in progress at one component. More are dropped, and their senders try again.
const MAX_IN_PROGRESS: usize = 4096;
/// A request that has taken this long makes way for its own retry.
const DEADLINE: Duration = Duration::from_secs(5);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(5);

/// Tasks that end with the role.
#[derive(Default)]
pub struct Tasks(Mutex<JoinSet<()>>);

impl Tasks {
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        lock(&self.0).spawn(task);
    }

    pub async fn stop(&self) {
        let mut tasks = std::mem::take(&mut *lock(&self.0));
        tasks.shutdown().await;
    }
}

#[derive(Default)]
pub struct Workload {
    hasher: RandomState,
    in_progress: Mutex<HashSet<u64>>,
    abandoned: AtomicU64,
    dropped: AtomicU64,
    /// The latest, and when one was last logged.
    complaint: Mutex<(Option<String>, Option<Instant>)>,
}

struct Slot(Arc<Workload>, u64);

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&self.0.in_progress).remove(&self.1);
    }
}

impl Workload {
    /// Runs a request, unless one of the same name is running or too many others are.
    pub fn start(
        self: &Arc<Self>,
        name: impl Hash,
        request: impl Future<Output = Result<(), Abandoned>> + Send + 'static,
    ) {
        let (name, mut in_progress) = (self.hasher.hash_one(name), lock(&self.in_progress));
        if in_progress.len() >= MAX_IN_PROGRESS {
            self.dropped.fetch_add(1, Relaxed);
        } else if in_progress.insert(name) {
            drop(in_progress);
            let slot = Slot(self.clone(), name);
            tokio::spawn(async move {
                let failure = match tokio::time::timeout(DEADLINE, request).await {
                    Ok(Ok(()) | Err(Abandoned::Overtaken)) => return,
                    Ok(Err(abandoned)) => abandoned.to_string(),
                    Err(_) => "it took too long".to_owned(),
                };
                slot.0.abandoned.fetch_add(1, Relaxed);
                slot.0.complain(format_args!("a request waits for its retry: {failure}"));
            });
        }
    }

    pub fn is_heavy(&self) -> bool {
        lock(&self.in_progress).len() > MAX_IN_PROGRESS / 2
    }

    /// Logs a warning, but not so often that an outage floods the log.
    pub fn complain(&self, trouble: impl Display) {
        let (latest, logged) = &mut *lock(&self.complaint);
        if logged.is_none_or(|logged| logged.elapsed() > COMPLAINT_INTERVAL) {
            *logged = Some(Instant::now());
            tracing::warn!("{trouble}");
        }
        *latest = Some(trouble.to_string());
    }

    pub fn status(&self) -> Value {
        json!({
            "in_progress": lock(&self.in_progress).len(),
            "abandoned": self.abandoned,
            "dropped": self.dropped,
            "last_trouble": lock(&self.complaint).0,
        })
    }
}
