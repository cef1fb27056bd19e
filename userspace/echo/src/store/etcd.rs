//! The store for many hosts: an etcd cluster. Calls that wait together share one transaction.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, GetOptions, Identity, KeyValue, TlsOptions, Txn,
    TxnOp, TxnOpResponse, WatchOptions,
};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use super::{Change, Entry, Pending, Revision, Store, Unavailable, WATCH_QUEUE};

const QUEUE: usize = 4096;
/// etcd allows 128 operations, which a transaction shares with each of those nested in it.
const BATCH_CALLS: usize = 64;
/// etcd allows requests of 1.5 MiB.
const BATCH_BYTES: usize = 512 << 10;
const BATCHES_IN_FLIGHT: usize = 3;
/// A member that has not answered by then is passed over.
const PATIENCE: Duration = Duration::from_millis(1500);
const MAX_RESPONSE_BYTES: usize = 128 << 20;

/// How to reach a cluster.
#[derive(Clone, Default)]
pub struct EtcdSettings {
    /// The members' client URLs.
    pub endpoints: Vec<String>,
    /// Goes before every key.
    pub prefix: String,
    /// For `https`: the authority that signed the members' certificates, in PEM.
    pub authority: Option<Vec<u8>>,
    /// Our certificate and its key, in PEM.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

/// A client of an etcd cluster.
pub struct Etcd {
    cluster: Arc<Cluster>,
    jobs: mpsc::Sender<Job>,
}

struct Cluster {
    members: Vec<(String, Client)>,
    preferred: AtomicUsize,
    prefix: String,
}

struct Job {
    operation: TxnOp,
    /// etcd refuses a transaction that writes one key twice.
    writes: Vec<String>,
    bytes: usize,
    reply: oneshot::Sender<Result<(TxnOpResponse, Revision), Unavailable>>,
}

fn unexpected() -> Unavailable {
    Unavailable("etcd gave an answer of the wrong kind".into())
}

impl Cluster {
    /// Calls the preferred member, and prefers the next one if that fails.
    async fn call<T, Call: Future<Output = Result<T, etcd_client::Error>>>(
        &self,
        call: impl FnOnce(Client) -> Call,
    ) -> Result<T, Unavailable> {
        let turn = self.preferred.load(Relaxed);
        let (endpoint, client) = &self.members[turn % self.members.len()];
        let reason = match timeout(PATIENCE, call(client.clone())).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(etcd_client::Error::GRpcStatus(status))) => match std::error::Error::source(&status) {
                Some(cause) => holdline_node::describe(cause),
                None => status.message().to_owned(),
            },
            Ok(Err(error)) => holdline_node::describe(&error),
            Err(_) => "no answer; the cluster may have no quorum".into(),
        };
        // Another call may have moved on already.
        let _ = self.preferred.compare_exchange(turn, turn + 1, Relaxed, Relaxed);
        Err(Unavailable(format!("{endpoint}: {reason}")))
    }

    fn key(&self, key: &str) -> String {
        [&self.prefix, key].concat()
    }

    fn entry(&self, pair: &KeyValue) -> Entry {
        let key =
            String::from_utf8_lossy(pair.key().get(self.prefix.len()..).unwrap_or_default()).into_owned();
        Entry { key, revision: pair.mod_revision() as Revision, value: pair.value().into() }
    }

    async fn send(&self, batch: Vec<Job>) {
        let (operations, replies): (Vec<_>, Vec<_>) =
            batch.into_iter().map(|job| (job.operation, job.reply)).unzip();
        match self.call(async |mut client| client.txn(Txn::new().and_then(operations)).await).await {
            Ok(response) => {
                let revision = response.header().map_or(0, |header| header.revision() as Revision);
                for (reply, answer) in replies.into_iter().zip(response.op_responses()) {
                    let _ = reply.send(Ok((answer, revision)));
                }
            }
            Err(error) => replies.into_iter().for_each(|reply| _ = reply.send(Err(error.clone()))),
        }
    }

    async fn serve(self: Arc<Self>, mut queue: mpsc::Receiver<Job>) {
        let (slots, mut waiting) = (Arc::new(Semaphore::new(BATCHES_IN_FLIGHT)), VecDeque::new());
        while let Ok(slot) = slots.clone().acquire_owned().await {
            if waiting.is_empty() {
                let Some(job) = queue.recv().await else { return };
                waiting.push_back(job);
            }
            let room = BATCH_CALLS.saturating_sub(waiting.len());
            waiting.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(room));
            let (cluster, batch) = (self.clone(), take_batch(&mut waiting));
            if !batch.is_empty() {
                tokio::spawn(async move {
                    cluster.send(batch).await;
                    drop(slot);
                });
            }
        }
    }
}

fn take_batch(waiting: &mut VecDeque<Job>) -> Vec<Job> {
    let (mut batch, mut written, mut bytes) = (Vec::new(), HashSet::new(), 0);
    for job in std::mem::take(waiting).into_iter().filter(|job| !job.reply.is_closed()) {
        if bytes > BATCH_BYTES || job.writes.iter().any(|key| written.contains(key)) {
            waiting.push_back(job);
        } else {
            written.extend(job.writes.iter().cloned());
            bytes += job.bytes;
            batch.push(job);
        }
    }
    batch
}

impl Etcd {
    /// Makes a client. It connects when first used, so the cluster need not be up yet.
    pub async fn connect(settings: EtcdSettings) -> Result<Self, Unavailable> {
        let mut options = ConnectOptions::new()
            .with_connect_timeout(PATIENCE)
            .with_keep_alive(Duration::from_secs(10), Duration::from_secs(5))
            .with_require_leader(true);
        if let Some(authority) = settings.authority {
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(authority));
            if let Some((certificate, key)) = settings.identity {
                tls = tls.identity(Identity::from_pem(certificate, key));
            }
            options = options.with_tls(tls);
        }
        let mut members = Vec::new();
        for endpoint in settings.endpoints {
            let client = Client::connect([&endpoint], Some(options.clone())).await;
            let client = client
                .map_err(|error| Unavailable(format!("{endpoint}: {}", holdline_node::describe(&error))))?;
            members.push((endpoint, client));
        }
        if members.is_empty() {
            return Err(Unavailable("no etcd member is listed".into()));
        }
        let cluster = Arc::new(Cluster { members, preferred: AtomicUsize::new(0), prefix: settings.prefix });
        let (jobs, queue) = mpsc::channel(QUEUE);
        tokio::spawn(cluster.clone().serve(queue));
        Ok(Self { cluster, jobs })
    }

    async fn submit(
        &self,
        operation: TxnOp,
        writes: Vec<String>,
        bytes: usize,
    ) -> Result<(TxnOpResponse, Revision), Unavailable> {
        let (reply, answer) = oneshot::channel();
        // If the task has stopped, the reply is dropped, which shows below.
        let _ = self.jobs.send(Job { operation, writes, bytes, reply }).await;
        answer.await.map_err(|_| unexpected())?
    }
}

impl Store for Etcd {
    fn get<'a>(&'a self, key: &'a str) -> Pending<'a, Option<Entry>> {
        Box::pin(async move {
            // Its size is unknown, so it counts as that of the largest likely record.
            match self.submit(TxnOp::get(self.cluster.key(key), None), Vec::new(), BATCH_BYTES / 32).await? {
                (TxnOpResponse::Get(found), _) => {
                    Ok(found.kvs().first().map(|pair| self.cluster.entry(pair)))
                }
                _ => Err(unexpected()),
            }
        })
    }

    fn commit(&self, changes: Vec<Change>) -> Pending<'_, Option<Revision>> {
        Box::pin(async move {
            let (mut guards, mut operations, mut writes, mut bytes) = (Vec::new(), Vec::new(), Vec::new(), 0);
            for change in changes {
                let key = self.cluster.key(&change.key);
                let guard = |revision| Compare::mod_revision(key.as_str(), CompareOp::Equal, revision as i64);
                guards.extend(change.expect.map(guard));
                bytes += change.value.len();
                operations.push(match &change.value[..] {
                    [] => TxnOp::delete(key, None),
                    value => TxnOp::put(key, value, None),
                });
                writes.push(change.key);
            }
            match self.submit(TxnOp::txn(Txn::new().when(guards).and_then(operations)), writes, bytes).await?
            {
                (TxnOpResponse::Txn(outcome), revision) => Ok(outcome.succeeded().then_some(revision)),
                _ => Err(unexpected()),
            }
        })
    }

    fn list<'a>(&'a self, from: &'a str, until: &'a str, limit: usize) -> Pending<'a, Vec<Entry>> {
        Box::pin(async move {
            let range = GetOptions::new().with_range(self.cluster.key(until)).with_limit(limit as i64);
            let from = self.cluster.key(from);
            let get = async |client: Client| {
                client.kv_client().max_decoding_message_size(MAX_RESPONSE_BYTES).get(from, Some(range)).await
            };
            Ok(self.cluster.call(get).await?.kvs().iter().map(|pair| self.cluster.entry(pair)).collect())
        })
    }

    fn watch<'a>(&'a self, prefix: &'a str) -> Pending<'a, mpsc::Receiver<Entry>> {
        Box::pin(async move {
            let (cluster, prefix) = (self.cluster.clone(), self.cluster.key(prefix));
            let start = async |mut client: Client| {
                // A member may lag, so a linearizable read says where the watch must begin.
                let now =
                    client.get(prefix.as_str(), None).await?.header().map_or(0, |header| header.revision());
                let options = WatchOptions::new().with_prefix().with_start_revision(now + 1);
                client
                    .watch_client()
                    .max_decoding_message_size(MAX_RESPONSE_BYTES)
                    .watch(prefix, Some(options))
                    .await
            };
            let (mut stream, (watcher, changes)) = (cluster.call(start).await?, mpsc::channel(WATCH_QUEUE));
            tokio::spawn(async move {
                let mut is_probed = false;
                loop {
                    let response = tokio::select! {
                        response = timeout(PATIENCE, stream.message()) => response,
                        () = watcher.closed() => return None::<()>,
                    };
                    // A member that is frozen or cut off closes nothing, so a quiet one is asked for a sign of life.
                    let was_probed = std::mem::replace(&mut is_probed, response.is_err());
                    let response = match response {
                        Ok(response) => response.ok().flatten().filter(|each| !each.canceled())?,
                        Err(_) if was_probed => return None,
                        Err(_) => {
                            stream.request_progress().await.ok()?;
                            continue;
                        }
                    };
                    for pair in response.events().iter().filter_map(|event| event.kv()) {
                        watcher.try_send(cluster.entry(pair)).ok()?;
                    }
                }
            });
            Ok(changes)
        })
    }
}
