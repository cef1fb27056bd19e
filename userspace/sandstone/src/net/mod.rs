//! Connections between peers. Each carries messages one way, and is opened when first needed.

mod channel;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, mem};

use holdline_node::lock;
use rustc_hash::FxHashMap;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::{sleep, timeout};

use crate::peer::Input;
use crate::{Envelope, Layout, MAX_PEERS, Profile};
pub(crate) use channel::fuzz;
use channel::{Credentials, LinkError, Receiver, Sender};

/// Messages beyond this, for one peer, are dropped; what matters is sent again.
const MAX_QUEUED_BYTES: usize = 64 << 20;
const MAX_HANDSHAKES: usize = 256;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection that delivers nothing for this long is replaced, rather than left to back off.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// The latest reason that a peer refused this one, while it lasts.
#[derive(Clone, Default)]
pub(crate) struct Trouble(Arc<Mutex<Option<(SocketAddr, String)>>>);

impl Trouble {
    pub fn describe(&self) -> Option<String> {
        lock(&self.0).as_ref().map(|(address, cause)| format!("{address} {cause}"))
    }

    fn note(&self, address: SocketAddr, cause: String) {
        let mut latest = lock(&self.0);
        if latest.as_ref().is_none_or(|(_, known)| *known != cause) {
            tracing::error!("the peer at {address} {cause}");
        }
        *latest = Some((address, cause));
    }

    fn clear(&self, address: SocketAddr) {
        lock(&self.0).take_if(|(troubled, _)| *troubled == address);
    }
}

struct Shared {
    credentials: Credentials,
    inputs: mpsc::Sender<Vec<Input>>,
    trouble: Trouble,
}

/// The sending side of all connections.
pub(crate) struct Links {
    shared: Arc<Shared>,
    queues: FxHashMap<SocketAddr, Arc<Queue>>,
}

#[derive(Default)]
struct Queue {
    bytes: Mutex<Vec<u8>>,
    filled: Notify,
}

/// Accepts peers on `listener`, and gives the means to send to them.
pub(crate) fn start(
    listener: std::net::TcpListener,
    key: [u8; 32],
    me: &Profile,
    layout: &Layout,
    inputs: mpsc::Sender<Vec<Input>>,
    trouble: Trouble,
) -> Links {
    let credentials = Credentials { key, me: me.clone(), layout: layout.describe() };
    let shared = Arc::new(Shared { credentials, inputs, trouble });
    tokio::spawn(accept(listener, shared.clone()));
    Links { shared, queues: FxHashMap::default() }
}

impl Links {
    pub fn send(&mut self, address: SocketAddr, envelope: &Envelope) {
        let queue = self.queues.entry(address).or_insert_with(|| {
            let queue = Arc::new(Queue::default());
            tokio::spawn(keep_sending(address, queue.clone(), self.shared.clone()));
            queue
        });
        let mut bytes = lock(&queue.bytes);
        if bytes.is_empty() {
            queue.filled.notify_one();
        }
        if bytes.len() < MAX_QUEUED_BYTES {
            channel::encode(envelope, &mut bytes);
        }
    }
}

async fn keep_sending(address: SocketAddr, queue: Arc<Queue>, shared: Arc<Shared>) {
    loop {
        while lock(&queue.bytes).is_empty() {
            queue.filled.notified().await;
        }
        // When a connection breaks, the next attempt shows at once whether the process has died.
        let error = loop {
            match connect(address, &shared.credentials).await {
                Ok(sender) => {
                    shared.trouble.clear(address);
                    if pump(sender, &queue).await.is_ok() {
                        break None;
                    }
                    sleep(RETRY_PAUSE / 10).await;
                }
                Err(error) => break Some(error),
            }
        };
        let Some(error) = error else { continue };
        *lock(&queue.bytes) = Vec::new();
        match error {
            LinkError::Io(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                let _ = shared.inputs.send(vec![Input::Refused(address)]).await;
            }
            LinkError::Io(error) => tracing::debug!(%address, %error, "cannot reach a peer"),
            refusal => shared.trouble.note(address, refusal.to_string()),
        }
        sleep(RETRY_PAUSE).await;
    }
}

async fn connect(address: SocketAddr, credentials: &Credentials) -> Result<Sender, LinkError> {
    let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await.map_err(io::Error::from)??;
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_user_timeout(Some(DELIVERY_TIMEOUT))?;
    timeout(HANDSHAKE_TIMEOUT, Sender::open(stream, credentials)).await.map_err(io::Error::from)?
}

/// Sends until the connection breaks or, without an error, until it has long been idle.
async fn pump(mut sender: Sender, queue: &Queue) -> Result<(), LinkError> {
    let mut idle_check = tokio::time::interval_at(tokio::time::Instant::now() + IDLE_TIMEOUT, IDLE_TIMEOUT);
    let mut used = false;
    loop {
        let bytes = mem::take(&mut *lock(&queue.bytes));
        if !bytes.is_empty() {
            sender.send(&bytes).await?;
            used = true;
        }
        tokio::select! {
            biased;
            () = queue.filled.notified() => {}
            error = sender.closed() => return Err(error.into()),
            _ = idle_check.tick() => if !mem::take(&mut used) { return Ok(()) },
        }
    }
}

async fn accept(listener: std::net::TcpListener, shared: Arc<Shared>) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let (handshakes, connections) =
        (Arc::new(Semaphore::new(MAX_HANDSHAKES)), Arc::new(Semaphore::new(MAX_PEERS)));
    loop {
        let handshake = handshakes.clone().acquire_owned().await.map_err(io::Error::other)?;
        let connection = connections.clone().acquire_owned().await.map_err(io::Error::other)?;
        let (stream, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a peer");
                sleep(RETRY_PAUSE).await;
                continue;
            }
        };
        let shared = shared.clone();
        tokio::spawn(async move {
            let opened = timeout(HANDSHAKE_TIMEOUT, Receiver::open(stream, &shared.credentials)).await;
            drop(handshake);
            let ended = match opened {
                Ok(Ok((receiver, profile))) => receive(receiver, Arc::new(profile), &shared).await,
                Ok(Err(error)) => Err(error),
                Err(elapsed) => Err(LinkError::Io(elapsed.into())),
            };
            tracing::debug!(%from, ?ended, "a connection from a peer has ended");
            drop(connection);
        });
    }
}

async fn receive(mut receiver: Receiver, from: Arc<Profile>, shared: &Shared) -> Result<(), LinkError> {
    loop {
        let envelopes = timeout(3 * IDLE_TIMEOUT, receiver.receive()).await.map_err(io::Error::from)??;
        let inputs = envelopes.into_iter().map(|envelope| Input::Message(from.clone(), envelope));
        if shared.inputs.send(inputs.collect()).await.is_err() {
            return Ok(());
        }
    }
}
