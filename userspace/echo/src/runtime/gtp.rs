//! A GTPv2-C socket: it serves calls, and makes them to whichever instance of a component answers.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use holdline_node::BoxFuture;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::UdpSocket;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::work::{Tasks, Workload};
use crate::engine::Abandoned;
use crate::gtp::{Answer, Call, Datagram, Interface, Key, Packet};
use crate::lock;

const RECEIVE_BUFFER_BYTES: usize = 4 << 20;
const ECHO_INTERVAL: Duration = Duration::from_millis(250);
/// An instance that has been silent for this long gets calls only when the others have failed them.
const SUSPECT_AFTER: Duration = Duration::from_millis(750);
/// The wait after each send of one call.
const WAITS_MS: [u64; 5] = [150, 250, 400, 600, 800];

/// Answers calls.
pub trait Service: Send + Sync {
    fn serve(&self, call: Call) -> BoxFuture<'_, Result<Answer, Abandoned>>;
}

pub struct Socket {
    socket: UdpSocket,
    key: Key,
    sequence: AtomicU32,
    /// One for each call under way, which the workloads bound.
    pending: Mutex<HashMap<u32, oneshot::Sender<Answer>>>,
    /// When each configured peer was last heard.
    heard: Mutex<HashMap<SocketAddr, Option<Instant>>>,
    pub malformed: AtomicU64,
}

/// The instances of one component.
pub struct Remote {
    socket: Arc<Socket>,
    name: &'static str,
    interface: Interface,
    peers: Vec<SocketAddr>,
}

struct Awaited<'a>(&'a Socket, u32);

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        lock(&self.0.pending).remove(&self.1);
    }
}

impl Socket {
    pub async fn bind(address: SocketAddr, key: Key) -> Result<Arc<Self>, String> {
        let socket = UdpSocket::bind(address)
            .await
            .map_err(|error| format!("cannot open GTP-C on {address}: {error}"))?;
        // Only root may exceed `net.core.rmem_max`, and a smaller buffer only costs retries.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES));
        let (pending, heard, malformed) = Default::default();
        Ok(Arc::new(Self { socket, key, sequence: rand::random::<u32>().into(), pending, heard, malformed }))
    }

    fn next_sequence(&self) -> u32 {
        // The top bit is for requests that a command triggered.
        self.sequence.fetch_add(1, Relaxed) & 0x7f_ffff
    }

    async fn send(&self, to: SocketAddr, interface: Interface, sequence: u32, packet: Packet) {
        let message = Datagram { sequence, packet }.encode(interface, &self.key);
        if let Err(error) = self.socket.send_to(&message, to).await {
            tracing::debug!(%to, %error, "cannot send GTP-C");
        }
    }

    /// Each peer, and whether it answers.
    pub fn peers(&self) -> Vec<(SocketAddr, bool)> {
        let mut peers: Vec<_> =
            lock(&self.heard).iter().map(|(&peer, heard)| (peer, is_recent(*heard))).collect();
        peers.sort_unstable();
        peers
    }

    /// Starts to read. Calls are answered as on `interface`.
    pub fn start(
        self: &Arc<Self>,
        interface: Interface,
        service: Arc<dyn Service>,
        workload: Arc<Workload>,
        tasks: &Tasks,
    ) {
        let socket = self.clone();
        tasks.spawn(async move {
            loop {
                for (peer, _) in socket.peers() {
                    socket.send(peer, interface, socket.next_sequence(), Packet::Echo).await;
                }
                sleep(ECHO_INTERVAL).await;
            }
        });
        tasks.spawn(self.clone().read(interface, service, workload));
    }

    async fn read(self: Arc<Self>, interface: Interface, service: Arc<dyn Service>, workload: Arc<Workload>) {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let Ok((length, from)) = self.socket.recv_from(&mut buffer).await else { continue };
            let Datagram { sequence, packet } = match Datagram::decode(&buffer[..length], &self.key) {
                Ok(datagram) => datagram,
                Err(malformed) => {
                    self.malformed.fetch_add(1, Relaxed);
                    workload.complain(format_args!("dropped GTP-C from {from}: {malformed}"));
                    continue;
                }
            };
            match packet {
                Packet::Echo => self.send(from, interface, sequence, Packet::EchoAnswer).await,
                Packet::EchoAnswer => {
                    _ = lock(&self.heard).entry(from).and_modify(|heard| *heard = Some(Instant::now()))
                }
                Packet::Answer(_, answer) => {
                    _ = lock(&self.pending).remove(&sequence).map(|caller| caller.send(answer))
                }
                Packet::Call(call) => {
                    let (socket, service) = (self.clone(), service.clone());
                    workload.start((from, sequence), async move {
                        let kind = call.request.kind();
                        let answer = service.serve(call).await?;
                        socket.send(from, interface, sequence, Packet::Answer(kind, answer)).await;
                        Ok(())
                    });
                }
            }
        }
    }
}

fn is_recent(heard: Option<Instant>) -> bool {
    heard.is_some_and(|heard| heard.elapsed() < SUSPECT_AFTER)
}

impl Remote {
    pub fn new(socket: &Arc<Socket>, name: &'static str, interface: Interface, peers: &[SocketAddr]) -> Self {
        lock(&socket.heard).extend(peers.iter().map(|&peer| (peer, None)));
        Self { socket: socket.clone(), name, interface, peers: peers.to_vec() }
    }
}

impl Service for Remote {
    fn serve(&self, call: Call) -> BoxFuture<'_, Result<Answer, Abandoned>> {
        Box::pin(async move {
            // A phone keeps to one instance, whose cache then saves a read.
            let mut order = self.peers.clone();
            order.rotate_left(call.stamp.imsi.number() as usize % self.peers.len());
            {
                let heard = lock(&self.socket.heard);
                order.sort_by_key(|peer| !is_recent(heard[peer]));
            }
            let (awaited, (caller, mut answer)) =
                (Awaited(&self.socket, self.socket.next_sequence()), oneshot::channel());
            lock(&self.socket.pending).insert(awaited.1, caller);
            for (&peer, wait_ms) in order.iter().cycle().zip(WAITS_MS) {
                self.socket.send(peer, self.interface, awaited.1, Packet::Call(call.clone())).await;
                if let Ok(answer) = timeout(Duration::from_millis(wait_ms), &mut answer).await {
                    return answer.map_err(|_| Abandoned::Silent(self.name));
                }
            }
            Err(Abandoned::Silent(self.name))
        })
    }
}
