//! The thread that joins an endpoint to its raw socket. dcsctp's state cannot move between threads.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;

use tokio::io::unix::AsyncFd;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until};

use crate::config::Config;
use crate::endpoint::Endpoint;
use crate::raw::{BindError, RawSocket};
use crate::socket::{Association, Error};
use crate::types::{AssociationId, CloseReason, Counters, Event, Info, Message, SendError};

/// Messages that may wait for the user before the association stops reading.
pub const READ_CREDIT: usize = 32;

type SendReply = oneshot::Sender<Result<(), SendError>>;
type ConnectReply = oneshot::Sender<Result<Association, Error>>;

/// Each caller waits for its reply or has a credit, which bounds this channel.
pub type Commands = mpsc::UnboundedSender<Command>;

pub enum Command {
    Connect(SocketAddr, ConnectReply),
    Send(AssociationId, Message, SendReply),
    Read(AssociationId, usize),
    Shutdown(AssociationId),
    Abort(AssociationId),
    Dropped(AssociationId),
    Counters(oneshot::Sender<Counters>),
}

/// The driver's end of an [`Association`].
pub struct Delivery {
    messages: mpsc::UnboundedSender<Message>,
    close: watch::Sender<Option<CloseReason>>,
    unread: usize,
    waiting: VecDeque<(Message, SendReply)>,
}

impl Delivery {
    pub fn new(messages: mpsc::UnboundedSender<Message>, close: watch::Sender<Option<CloseReason>>) -> Self {
        Self { messages, close, unread: 0, waiting: VecDeque::new() }
    }
}

struct Driver {
    endpoint: Endpoint,
    commands: mpsc::WeakUnboundedSender<Command>,
    backlog: Option<mpsc::Sender<Association>>,
    connecting: HashMap<AssociationId, ConnectReply>,
    open: HashMap<AssociationId, Delivery>,
}

/// Runs until every handle is gone and every association has closed.
pub fn spawn(
    socket: RawSocket,
    config: Config,
    backlog: Option<mpsc::Sender<Association>>,
) -> Result<Commands, BindError> {
    config.validate()?;
    let local = socket.local();
    let failed = |error| BindError::Io(local, error);
    let (commands, inbox) = mpsc::unbounded_channel();
    let weak = commands.downgrade();
    let run = move || -> Result<(), Box<dyn std::error::Error>> {
        let endpoint = Endpoint::new(local, config, rand::random())?;
        let driver =
            Driver { endpoint, commands: weak, backlog, connecting: HashMap::new(), open: HashMap::new() };
        Ok(tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(driver.run(socket, inbox))?)
    };
    let thread = move || run().unwrap_or_else(|error| tracing::error!(%local, %error, "SCTP has stopped"));
    std::thread::Builder::new().name("sctp".into()).spawn(thread).map_err(failed)?;
    Ok(commands)
}

impl Driver {
    async fn run(
        mut self,
        socket: RawSocket,
        mut inbox: mpsc::UnboundedReceiver<Command>,
    ) -> std::io::Result<()> {
        // SAFETY: the socket owns its descriptor, and never closes or replaces it.
        let mut socket = unsafe { AsyncFd::register(socket) }?;
        let (start, mut has_handles) = (Instant::now(), true);
        while has_handles || self.endpoint.associations().next().is_some() {
            let deadline = self.endpoint.deadline();
            tokio::select! {
                packet = socket.async_io_mut(tokio::io::Interest::READABLE, RawSocket::recv) => {
                    self.endpoint.advance(start.elapsed());
                    self.endpoint.set_listening(self.backlog.as_ref().is_some_and(|backlog| !backlog.is_closed()));
                    match packet {
                        Ok(packet) => drop(self.endpoint.handle_packet(&packet)),
                        Err(error) => tracing::debug!(%error, "cannot receive an SCTP packet"),
                    }
                }
                command = inbox.recv(), if has_handles => {
                    self.endpoint.advance(start.elapsed());
                    match command {
                        Some(command) => self.obey(command),
                        None => has_handles = false,
                    }
                }
                () = sleep_until(start + deadline.unwrap_or_default()), if deadline.is_some() => {
                    self.endpoint.advance(start.elapsed());
                }
            }
            while let Some(event) = self.endpoint.poll_event() {
                self.deliver(event);
            }
            while let Some(packet) = self.endpoint.poll_transmit() {
                socket.get_ref().send(&packet);
            }
        }
        Ok(())
    }

    // A reply that cannot be sent means that its caller has stopped waiting.
    fn obey(&mut self, command: Command) {
        match command {
            Command::Connect(remote, reply) => {
                match self.endpoint.connect(self.endpoint.local().ip(), remote) {
                    Ok(id) => drop(self.connecting.insert(id, reply)),
                    Err(error) => drop(reply.send(Err(error.into()))),
                }
            }
            Command::Send(id, message, reply) => match self.open.get_mut(&id) {
                Some(delivery) => {
                    delivery.waiting.retain(|(_, reply)| !reply.is_closed());
                    delivery.waiting.push_back((message, reply));
                    self.send_waiting(id);
                }
                None => drop(reply.send(Err(SendError::NotOpen))),
            },
            Command::Read(id, count) => {
                if let Some(delivery) = self.open.get_mut(&id) {
                    delivery.unread -= count;
                    self.endpoint.set_reading(id, delivery.unread < READ_CREDIT);
                }
            }
            Command::Shutdown(id) => self.endpoint.shutdown(id),
            Command::Abort(id) => self.endpoint.abort(id),
            Command::Dropped(id) => {
                self.open.remove(&id);
                self.endpoint.set_reading(id, true);
                self.endpoint.shutdown(id);
            }
            Command::Counters(reply) => drop(reply.send(self.endpoint.counters())),
        }
    }

    fn send_waiting(&mut self, id: AssociationId) {
        let Some(delivery) = self.open.get_mut(&id) else { return };
        while let Some((message, reply)) = delivery.waiting.pop_front() {
            match self.endpoint.send(id, message) {
                Err(SendError::Full(message)) => return delivery.waiting.push_front((message, reply)),
                result => drop(reply.send(result)),
            }
        }
    }

    fn deliver(&mut self, event: Event) {
        match event {
            Event::Connected(id, info) => self.hand_over(id, info),
            Event::Writable(id) => self.send_waiting(id),
            Event::Message(id, message) => {
                if let Some(delivery) = self.open.get_mut(&id)
                    && delivery.messages.send(message).is_ok()
                {
                    delivery.unread += 1;
                    if delivery.unread == READ_CREDIT {
                        self.endpoint.set_reading(id, false);
                    }
                }
            }
            Event::Closed(id, reason) => {
                self.send_waiting(id);
                if let Some(delivery) = self.open.remove(&id) {
                    delivery.close.send_replace(Some(reason));
                } else if let Some(reply) = self.connecting.remove(&id) {
                    drop(reply.send(Err(Error::Closed(reason))));
                }
            }
        }
    }

    fn hand_over(&mut self, id: AssociationId, info: Info) {
        let Some(commands) = self.commands.upgrade() else { return self.endpoint.abort(id) };
        let (association, delivery) = Association::new(id, info, commands);
        self.open.insert(id, delivery);
        let taken = match self.connecting.remove(&id) {
            Some(reply) => reply.send(Ok(association)).is_ok(),
            None => self.backlog.as_ref().is_some_and(|backlog| backlog.try_send(association).is_ok()),
        };
        if !taken {
            self.endpoint.abort(id);
        }
    }
}
