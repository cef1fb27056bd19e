//! One real member, Raft included, on a runtime whose clock moves only when the simulation says so.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use holdline_heartbeat::Condition;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;

use crate::engine::{Engine, Order, Surroundings};
use crate::group::Lease;
use crate::replica::Replica;
use crate::wire::Datagram;
use crate::{Config, Context, Error, Handle, Message, Reply, Role, Time, XApp, decode, encode};

/// A socket's buffer, in datagrams.
const BUFFER: usize = 4096;

/// Every message that has updated the context, in order, so that a loss, a repeat or a difference shows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Journal(pub Vec<u64>);

impl Context for Journal {
    type Update = u64;

    fn apply(&mut self, id: &u64) {
        self.0.push(*id);
    }

    /// Padded, so that a few hundred messages need several chunks.
    fn snapshot(&self) -> Vec<u8> {
        [encode(&self.0), vec![0; self.0.len() * 64]].concat()
    }

    fn restore(snapshot: &[u8]) -> Result<Self, Error> {
        decode(snapshot).map(Self)
    }
}

pub struct Scribe;

impl XApp for Scribe {
    type Context = Journal;

    fn handle(
        &mut self,
        message: &Message,
        journal: &mut Handle<Journal>,
        role: Role,
    ) -> Result<Vec<Reply>, Error> {
        journal.update(decode(&message.payload)?);
        Ok(vec![Reply::new(0, encode(&role))])
    }
}

pub struct Output {
    pub datagrams: Vec<Datagram>,
    pub condition: Condition,
}

struct Wire {
    inbox: mpsc::Receiver<Datagram>,
    output: Arc<Mutex<Output>>,
}

impl Surroundings for Wire {
    type Input = Vec<Datagram>;

    async fn next(&mut self, _: bool) -> Result<Self::Input, Error> {
        let mut datagrams = Vec::new();
        self.inbox.recv_many(&mut datagrams, 64).await;
        Ok(datagrams)
    }

    fn unpack<X: XApp>(&mut self, input: Self::Input, _: &mut Replica<X>) -> Vec<Datagram> {
        input
    }

    async fn send<X: XApp>(&mut self, datagrams: Vec<Datagram>, _: &mut Replica<X>) {
        self.output.lock().unwrap().datagrams.extend(datagrams);
    }

    fn announce(&mut self, condition: Condition) {
        self.output.lock().unwrap().condition = condition;
    }
}

pub struct Host {
    runtime: Runtime,
    task: JoinHandle<Result<(), Error>>,
    inbox: mpsc::Sender<Datagram>,
    orders: mpsc::Sender<Order<Scribe>>,
    pub output: Arc<Mutex<Output>>,
    pub lease: watch::Receiver<Option<Lease>>,
    pub is_frozen: bool,
    /// When it last ran.
    clock_ms: u64,
}

impl Host {
    pub fn start(config: Config, now_ms: u64, random: u32) -> Self {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let ((inbox, their_inbox), (orders, their_orders)) = (mpsc::channel(BUFFER), mpsc::channel(4));
        let output =
            Arc::new(Mutex::new(Output { datagrams: Vec::new(), condition: Condition::Unavailable }));
        let (engine, lease) = runtime.block_on(async { Engine::new(config, Scribe, now_ms, random) });
        let task =
            runtime.spawn(engine.run(Wire { inbox: their_inbox, output: output.clone() }, their_orders));
        Self { runtime, task, inbox, orders, output, lease, is_frozen: false, clock_ms: now_ms }
    }

    pub fn receive(&self, from: SocketAddr, body: Vec<u8>) {
        let _ = self.inbox.try_send((from, body));
    }

    /// Runs the millisecond that ends at `now_ms`. Gives whether the member is still there.
    pub fn step(&mut self, now_ms: u64) -> bool {
        let missed = now_ms - std::mem::replace(&mut self.clock_ms, now_ms) - 1;
        self.runtime.block_on(async {
            if missed > 0 {
                tokio::time::advance(Time::from_millis(missed)).await;
            }
            tokio::time::sleep(Time::from_millis(1)).await;
            let has_ended = self.task.is_finished();
            if has_ended {
                (&mut self.task).await.unwrap().unwrap();
            }
            !has_ended
        })
    }

    pub fn leave(&self) {
        assert!(self.orders.try_send(Order::Leave).is_ok());
    }

    pub fn inspect<T: Send + 'static>(&self, read: impl FnOnce(&Replica<Scribe>) -> T + Send + 'static) -> T {
        let (reply, answer) = oneshot::channel();
        assert!(
            self.orders
                .try_send(Order::Inspect(Box::new(move |replica| drop(reply.send(read(replica))))))
                .is_ok()
        );
        self.runtime.block_on(answer).unwrap()
    }
}
