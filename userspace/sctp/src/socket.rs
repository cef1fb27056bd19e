//! The async listener and client.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use tokio::sync::{Mutex, mpsc, oneshot, watch};

use crate::config::Config;
use crate::driver::{self, Command, Commands, Delivery, READ_CREDIT};
use crate::raw::{BindError, RawSocket};
use crate::types::{AssociationId, CloseReason, ConnectError, Counters, Info, Message, SendError};

/// What went wrong on a listener or association.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum Error {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Send(#[from] SendError),
    #[error("cannot reach {0}: {1}")]
    NoRoute(SocketAddr, std::io::Error),
    #[error("the association is closed: {0}")]
    Closed(CloseReason),
    #[error("the SCTP thread has stopped")]
    Stopped,
}

async fn ask<T>(
    commands: &Commands,
    command: impl FnOnce(oneshot::Sender<T>) -> Command,
) -> Result<T, Error> {
    let (reply, answer) = oneshot::channel();
    commands.send(command(reply)).map_err(|_| Error::Stopped)?;
    answer.await.map_err(|_| Error::Stopped)
}

/// Accepts associations on one port. Dropping it leaves those already accepted open.
pub struct Listener {
    local: SocketAddr,
    commands: Commands,
    accepted: mpsc::Receiver<Association>,
}

impl Listener {
    /// Associations that may wait for [`accept`](Self::accept). Further ones are aborted.
    const BACKLOG: usize = 1024;

    /// Listens on `local`, in the network namespace of the calling thread.
    pub fn bind(local: SocketAddr, config: Config) -> Result<Self, BindError> {
        let socket = RawSocket::bind(local)?;
        let local = socket.local();
        let (backlog, accepted) = mpsc::channel(Self::BACKLOG);
        Ok(Self { local, commands: driver::spawn(socket, config, Some(backlog))?, accepted })
    }

    /// The address, with the port that was picked.
    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// The next association. A peer that restarts shows up as a new one.
    pub async fn accept(&mut self) -> Result<Association, Error> {
        self.accepted.recv().await.ok_or(Error::Stopped)
    }

    /// Totals for the port.
    pub async fn counters(&self) -> Result<Counters, Error> {
        ask(&self.commands, Command::Counters).await
    }
}

/// An open association. One task may send while another receives. Dropping it shuts it down in order.
pub struct Association {
    id: AssociationId,
    info: Info,
    commands: Commands,
    /// With the number of messages read since the driver was last told.
    inbox: Mutex<(mpsc::UnboundedReceiver<Message>, usize)>,
    closed: watch::Receiver<Option<CloseReason>>,
}

impl Association {
    pub(crate) fn new(id: AssociationId, info: Info, commands: Commands) -> (Self, Delivery) {
        let (messages, inbox) = mpsc::unbounded_channel();
        let (close, closed) = watch::channel(None);
        (Self { id, info, commands, inbox: Mutex::new((inbox, 0)), closed }, Delivery::new(messages, close))
    }

    /// Connects from a free port, and the address that the routing table picks.
    pub async fn connect(remote: SocketAddr, config: Config) -> Result<Self, Error> {
        let any: IpAddr =
            if remote.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        Self::connect_from((any, 0).into(), remote, config).await
    }

    /// Connects from `local`, in the network namespace of the calling thread.
    pub async fn connect_from(
        mut local: SocketAddr,
        remote: SocketAddr,
        config: Config,
    ) -> Result<Self, Error> {
        if local.ip().is_unspecified() {
            // Connecting a UDP socket looks up the route and sends nothing.
            let route =
                UdpSocket::bind((local.ip(), 0)).and_then(|udp| udp.connect(remote).and(udp.local_addr()));
            local.set_ip(route.map_err(|error| Error::NoRoute(remote, error))?.ip());
        }
        let commands = driver::spawn(RawSocket::bind(local)?, config, None)?;
        ask(&commands, |reply| Command::Connect(remote, reply)).await?
    }

    /// Addresses and stream counts.
    pub fn info(&self) -> Info {
        self.info
    }

    /// Queues a message, waiting while the send buffer is full.
    pub async fn send(&self, message: Message) -> Result<(), Error> {
        Ok(ask(&self.commands, |reply| Command::Send(self.id, message, reply)).await??)
    }

    /// The next message, or [`Error::Closed`] after the last. Safe to cancel.
    pub async fn recv(&self) -> Result<Message, Error> {
        let (inbox, read) = &mut *self.inbox.lock().await;
        let Some(message) = inbox.recv().await else {
            return Err(Error::Closed(self.closed().await?));
        };
        *read += 1;
        if *read == READ_CREDIT / 2 {
            self.tell(Command::Read(self.id, std::mem::take(read)));
        }
        Ok(message)
    }

    /// Sends what is queued and closes. Succeeds only if the peer acknowledged everything.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.tell(Command::Shutdown(self.id));
        match self.closed().await? {
            CloseReason::Shutdown => Ok(()),
            reason => Err(Error::Closed(reason)),
        }
    }

    /// Closes at once, discarding what is queued.
    pub fn abort(&self) {
        self.tell(Command::Abort(self.id));
    }

    /// Waits for the association to end.
    pub async fn closed(&self) -> Result<CloseReason, Error> {
        let mut closed = self.closed.clone();
        let reason = closed.wait_for(Option::is_some).await;
        reason.ok().and_then(|reason| *reason).ok_or(Error::Stopped)
    }

    fn tell(&self, command: Command) {
        // If the thread has stopped, so has the association.
        let _ = self.commands.send(command);
    }
}

impl Drop for Association {
    fn drop(&mut self) {
        self.tell(Command::Dropped(self.id));
    }
}
