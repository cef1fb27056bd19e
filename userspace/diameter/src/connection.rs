//! Runs a [`Peer`] on a Tokio TCP stream.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tokio::time::{sleep_until, timeout};

use crate::{Action, Closed, Fault, Local, MAX_PENDING_REQUESTS, Message, Outcome, Peer};
use crate::{Remote, RequestError, Side};

/// With this much unwritten, nothing more is read, so a peer that does not read times out.
const MAX_UNWRITTEN_BYTES: usize = 1 << 20;
const READ_BYTES: usize = 16 * 1024;
/// For the last bytes to reach the peer.
const LINGER: Duration = Duration::from_secs(1);

/// The peer's requests. While [`MAX_PENDING_REQUESTS`] wait here, more are answered "too busy".
pub type Requests = mpsc::Receiver<Message>;

type Reply = oneshot::Sender<Result<Message, RequestError>>;

enum Command {
    Request(Message, Reply),
    Answer(Message),
    Disconnect,
}

/// A cloneable handle on an open connection. Dropping the last one disconnects.
#[derive(Clone, Debug)]
pub struct Connection {
    remote: Arc<Remote>,
    commands: mpsc::Sender<Command>,
    slots: Arc<Semaphore>,
    closed: watch::Receiver<Option<Closed>>,
}

impl Connection {
    /// Exchanges capabilities on `stream`, and leaves a task running that keeps the connection.
    pub async fn open(stream: TcpStream, local: Arc<Local>, side: Side) -> Result<(Self, Requests), Closed> {
        stream.set_nodelay(true)?;
        let peer = Peer::new(local.clone(), side, stream.local_addr()?.ip(), Instant::now());
        let (commands, command_queue) = mpsc::channel(MAX_PENDING_REQUESTS);
        let (requests, request_queue) = mpsc::channel(MAX_PENDING_REQUESTS);
        let (opened, remote) = oneshot::channel();
        let (report_close, closed) = watch::channel(None);
        let driver = Driver {
            local,
            peer,
            stream,
            unwritten: BytesMut::new(),
            commands: command_queue,
            requests,
            opened: Some(opened),
            replies: HashMap::new(),
        };
        tokio::spawn(async move { report_close.send_replace(Some(driver.run().await)) });
        let Ok(remote) = remote.await else { return Err(reason(closed).await) };
        let slots = Arc::new(Semaphore::new(MAX_PENDING_REQUESTS));
        Ok((Self { remote: Arc::new(remote), commands, slots, closed }, request_queue))
    }

    /// The other end.
    pub fn remote(&self) -> &Remote {
        &self.remote
    }

    /// Sends a request and waits for its answer. Beyond [`MAX_PENDING_REQUESTS`], callers queue.
    pub async fn request(&self, request: Message) -> Result<Message, RequestError> {
        let _slot = self.slots.acquire().await;
        let (reply, answer) = oneshot::channel();
        self.command(Command::Request(request, reply)).await;
        answer.await.unwrap_or(Err(RequestError::Closed))
    }

    /// Sends the answer to one of the [`Requests`], unless the connection has closed.
    pub async fn answer(&self, answer: Message) {
        self.command(Command::Answer(answer)).await;
    }

    /// Disconnects in good order, and waits until that is done.
    pub async fn disconnect(&self) -> Closed {
        // The queue stays full only if the peer reads nothing; its watchdog then ends the connection.
        self.command(Command::Disconnect).await;
        self.closed().await
    }

    /// Waits until the connection has ended.
    pub async fn closed(&self) -> Closed {
        reason(self.closed.clone()).await
    }

    async fn command(&self, command: Command) {
        // A closed connection drops the command, which a waiting requester sees.
        self.commands.send(command).await.ok();
    }
}

async fn reason(mut closed: watch::Receiver<Option<Closed>>) -> Closed {
    let reason = closed.wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone());
    reason.unwrap_or_else(|| Closed::Transport("the runtime is shutting down".into()))
}

impl From<io::Error> for Closed {
    fn from(error: io::Error) -> Self {
        Self::Transport(error.to_string())
    }
}

struct Driver {
    local: Arc<Local>,
    peer: Peer,
    stream: TcpStream,
    unwritten: BytesMut,
    commands: mpsc::Receiver<Command>,
    requests: mpsc::Sender<Message>,
    opened: Option<oneshot::Sender<Remote>>,
    replies: HashMap<u32, Reply>,
}

impl Driver {
    async fn run(mut self) -> Closed {
        let mut buffer = vec![0; READ_BYTES];
        let mut commands = Vec::new();
        let mut has_handles = true;
        let reason = loop {
            if let Some(reason) = self.act() {
                break reason;
            }
            let deadline = self.peer.deadline().unwrap_or_else(Instant::now);
            let has_room = self.unwritten.len() < MAX_UNWRITTEN_BYTES;
            let (mut reader, mut writer) = self.stream.split();
            tokio::select! {
                // Input goes before timers, so that a process that was paused does not blame its peer.
                biased;
                written = writer.write_buf(&mut self.unwritten), if !self.unwritten.is_empty() => {
                    if let Err(error) = written {
                        self.peer.close(error.into());
                    }
                }
                count = self.commands.recv_many(&mut commands, 64), if has_handles && has_room => {
                    if count == 0 {
                        has_handles = false;
                        commands.push(Command::Disconnect);
                    }
                    commands.drain(..).for_each(|command| self.obey(command));
                }
                read = reader.read(&mut buffer), if has_room => match read {
                    Ok(0) => self.peer.close(Closed::Transport("the peer closed the connection".into())),
                    Ok(count) => self.peer.receive(&buffer[..count], Instant::now()),
                    Err(error) => self.peer.close(error.into()),
                },
                () = sleep_until(deadline.into()) => self.peer.tick(Instant::now()),
            }
        };
        let Self { mut stream, unwritten, commands, requests, .. } = self;
        drop((commands, requests));
        // Closing with input unread would send a reset, which can overtake the last answer.
        let linger = async {
            stream.write_all(&unwritten).await?;
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        timeout(LINGER, linger).await.ok();
        reason
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Request(request, reply) => match self.peer.request(request, Instant::now()) {
                Ok(id) => drop(self.replies.insert(id, reply)),
                Err(error) => drop(reply.send(Err(error))),
            },
            Command::Answer(answer) => self.peer.answer(&answer),
            Command::Disconnect => self.peer.disconnect(Instant::now()),
        }
    }

    /// Carries out the peer's actions, and says when the connection is over.
    fn act(&mut self) -> Option<Closed> {
        while let Some(action) = self.peer.poll() {
            match action {
                Action::Send(bytes) => self.unwritten.extend_from_slice(&bytes),
                Action::Opened(remote) => drop(self.opened.take().map(|opened| opened.send(remote))),
                Action::Request(request) => {
                    if let Err(error) = self.requests.try_send(request) {
                        let busy = Fault::new(Outcome::TOO_BUSY, "too many requests are waiting");
                        self.peer.answer(&self.local.refuse(&error.into_inner(), &busy));
                    }
                }
                Action::Answered { id, answer } => drop(self.replies.remove(&id).map(|to| to.send(answer))),
                Action::Closed(reason) => return Some(reason),
            }
        }
        None
    }
}
