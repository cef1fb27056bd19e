//! Runs a [`Peer`] on two threads: one for the peer and all its sockets, one for writing to disk.
//!
//! Inputs are taken in bursts. What a burst sends to one peer leaves as one write, and all that
//! reaches the disk thread during one sync goes into the next.

use std::io;
use std::net::TcpListener;
use std::sync::{Arc, mpsc as blocking};
use std::thread;
use std::time::{Duration, SystemTime};

use rustc_hash::FxHashMap;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use crate::engine::{Change, Engine};
use crate::net::{self, Links, Trouble};
use crate::peer::{Action, Input, Operation, Outcome, Peer, Settings};
use crate::waves::Waves;
use crate::{Config, Error, Profile, Rings, Store, resp};

const MAX_COMMANDS: usize = 4096;
/// Each is what one read from one connection gave.
const MAX_INPUT_BATCHES: usize = 128;
const MAX_BURST: usize = 1024;
const MAX_DISK_BATCH_BYTES: usize = 8 << 20;
const DISK_IDLE: Duration = Duration::from_millis(250);
const STOP_GRACE: Duration = Duration::from_secs(2);

type Answer = oneshot::Sender<Result<Outcome, Error>>;

/// What a [`Store`] asks of the peer's thread.
pub(crate) enum Command {
    Request(Operation, Answer),
    Inspect(Box<dyn FnOnce(&mut Peer) + Send>),
    /// The sender is dropped when everything has stopped.
    Stop(oneshot::Sender<()>),
}

/// All that a peer runs on.
pub(crate) struct Setup {
    pub me: Arc<Profile>,
    pub settings: Settings,
    pub rings: Arc<Rings>,
    pub engine: Arc<dyn Engine>,
    /// Where other peers connect, and the key that they share.
    pub network: Option<(TcpListener, [u8; 32])>,
    pub resp: Option<(TcpListener, resp::Password)>,
}

impl Setup {
    /// A peer with no sockets.
    pub fn alone(config: &Config, engine: Arc<dyn Engine>) -> Self {
        let rings = Rings::new(config.layout());
        let me = Arc::new(config.profile(rings.layout()));
        Self { me, settings: config.settings(), rings, engine, network: None, resp: None }
    }
}

/// Starts the threads. They end on [`Command::Stop`], or when no [`Store`] is left.
pub(crate) fn spawn(setup: Setup) -> io::Result<(Store, Trouble)> {
    let Setup { me, settings, rings, engine, network, resp } = setup;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (commands, command_queue) = mpsc::channel(MAX_COMMANDS);
    let (inputs, input_queue) = mpsc::channel(MAX_INPUT_BATCHES);
    let (changes, change_queue) = blocking::channel();
    let (store, trouble) = (Store::new(commands), Trouble::default());

    let (disk_engine, disk_inputs) = (engine.clone(), inputs.clone());
    let disk = thread::Builder::new().name("store-disk".into());
    let disk = disk.spawn(move || write_changes(&*disk_engine, &change_queue, &disk_inputs))?;

    let (resp_store, link_trouble) = (resp.as_ref().map(|_| store.clone()), trouble.clone());
    thread::Builder::new().name("store-peer".into()).spawn(move || {
        never_preempt();
        let stopper = runtime.block_on(async move {
            let links = network
                .map(|(listener, key)| net::start(listener, key, &me, rings.layout(), inputs, link_trouble));
            if let Some(((listener, password), store)) = resp.zip(resp_store) {
                tokio::spawn(resp::serve(listener, password, store));
            }
            let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            let driver = Driver {
                started: Instant::now(),
                peer: Peer::new(me, Arc::new(settings), rings, engine, Duration::ZERO, since_1970),
                links,
                changes,
                answers: FxHashMap::default(),
                waves: Waves::new(),
                next_request: since_1970.as_micros() as u64,
                stopping: None,
            };
            // As a task it takes its turn after the connections that are ready, and so sees bursts.
            tokio::spawn(driver.run(command_queue, input_queue)).await
        });
        drop(runtime);
        let _ = disk.join();
        drop(stopper);
    })?;
    Ok((store, trouble))
}

/// Makes this thread wait its turn when it wakes on a busy core. It then finds a larger burst, and
/// the thread that woke it has finished its own.
fn never_preempt() {
    let no_priority = libc::sched_param { sched_priority: 0 };
    // SAFETY: the call only reads `no_priority`, and 0 names this thread. A refusal costs only speed.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &raw const no_priority) };
}

struct Driver {
    started: Instant,
    peer: Peer,
    links: Option<Links>,
    changes: blocking::Sender<Vec<Change>>,
    /// Who waits for each request, and whether it is a write.
    answers: FxHashMap<u64, (Answer, bool)>,
    waves: Waves<Input>,
    next_request: u64,
    stopping: Option<(oneshot::Sender<()>, Instant)>,
}

impl Driver {
    async fn run(
        mut self,
        mut command_queue: mpsc::Receiver<Command>,
        mut input_queue: mpsc::Receiver<Vec<Input>>,
    ) -> Option<oneshot::Sender<()>> {
        let mut timer = std::pin::pin!(sleep_until(self.started));
        while self
            .stopping
            .as_ref()
            .is_none_or(|(_, limit)| !self.answers.is_empty() && Instant::now() < *limit)
        {
            self.act();
            while let Some(wave) = self.waves.take(self.started.elapsed()) {
                wave.into_iter().for_each(|write| self.handle(write));
                self.act();
            }
            let wake_at =
                self.started + self.peer.wake_at().min(self.waves.deadline().unwrap_or(Duration::MAX));
            if wake_at < timer.deadline() || timer.is_elapsed() {
                timer.as_mut().reset(wake_at);
            }
            tokio::select! {
                () = &mut timer => self.handle(Input::Tick),
                Some(inputs) = input_queue.recv() => inputs.into_iter().for_each(|input| self.handle(input)),
                command = command_queue.recv() => self.obey(command?),
            }
            for inputs in std::iter::from_fn(|| input_queue.try_recv().ok()).take(MAX_INPUT_BATCHES) {
                inputs.into_iter().for_each(|input| self.handle(input));
            }
            for command in std::iter::from_fn(|| command_queue.try_recv().ok()).take(MAX_BURST) {
                self.obey(command);
            }
        }
        self.act();
        self.stopping.map(|(stopper, _)| stopper)
    }

    fn handle(&mut self, input: Input) {
        self.peer.handle(self.started.elapsed(), input);
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Request(_, answer) if self.stopping.is_some() => drop(answer.send(Err(Error::Stopped))),
            Command::Request(operation, answer) => {
                self.next_request += 1;
                let (is_write, bytes) = (matches!(operation, Operation::Write(..)), operation.value_bytes());
                self.answers.insert(self.next_request, (answer, is_write));
                let request = Input::Request(self.next_request, operation);
                if is_write {
                    self.waves.add(request, bytes, self.started.elapsed())
                } else {
                    self.handle(request)
                }
            }
            Command::Inspect(work) => {
                // A peer that was frozen must find that out before it reports its state.
                self.handle(Input::Tick);
                work(&mut self.peer);
            }
            Command::Stop(stopper) => self.stopping = Some((stopper, Instant::now() + STOP_GRACE)),
        }
    }

    fn act(&mut self) {
        let mut changes = Vec::new();
        for action in self.peer.actions() {
            match action {
                Action::Send(address, envelope) => {
                    self.links.iter_mut().for_each(|links| links.send(address, &envelope))
                }
                Action::Persist(change) => changes.push(change),
                Action::Answer(number, result) => {
                    let Some((answer, is_write)) = self.answers.remove(&number) else { continue };
                    if is_write {
                        self.waves.finished(self.started.elapsed());
                    }
                    drop(answer.send(result));
                }
            }
        }
        if !changes.is_empty() {
            self.changes.send(changes).expect("the disk thread outlives the peer");
        }
    }
}

/// Group commit. The peer bounds what it has queued here.
fn write_changes(
    engine: &dyn Engine,
    queue: &blocking::Receiver<Vec<Change>>,
    inputs: &mpsc::Sender<Vec<Input>>,
) {
    let size = |change: &Change| if let Change::Put(_, record) = change { record.size() } else { 0 };
    never_preempt();
    loop {
        let mut changes = match queue.recv_timeout(DISK_IDLE) {
            Ok(changes) => changes,
            Err(blocking::RecvTimeoutError::Timeout) => {
                engine.maintain();
                continue;
            }
            Err(blocking::RecvTimeoutError::Disconnected) => return,
        };
        changes.extend(queue.try_iter().flatten());
        let mut bytes = 0;
        let fits = |before: &Change, _: &Change| {
            bytes += size(before);
            bytes < MAX_DISK_BATCH_BYTES || std::mem::take(&mut bytes) == 0
        };
        for batch in changes.chunk_by(fits) {
            // The peer has gone only if it is stopping, and then nobody waits for this.
            let _ = inputs.blocking_send(vec![Input::Persisted(batch.len(), engine.apply(batch))]);
        }
    }
}
