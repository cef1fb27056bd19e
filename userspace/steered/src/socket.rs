//! The protocol on a UDP socket, with many datagrams to a system call.

use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::SystemTime;

use holdline_node::Secret;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg, setsockopt, sockopt,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::{ChannelKey, Counters, MAX_DATAGRAM_BYTES, Message, Opener, Outgoing, Role, Sealer, TooLong};

/// The most datagrams in one system call.
const BATCH: usize = 64;
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

/// Why a message was not sent.
#[derive(Debug, thiserror::Error)]
pub enum SendError {
    /// It is over the limit.
    #[error(transparent)]
    TooLong(#[from] TooLong),
    /// The kernel refused it.
    #[error("cannot send to {0}: {1}")]
    Io(SocketAddr, io::Error),
}

/// The sending half of a socket. Clones share it.
#[derive(Clone)]
pub struct Sender {
    socket: Arc<UdpSocket>,
    sealer: Arc<Sealer>,
}

/// The receiving half of a socket.
pub struct Receiver {
    socket: Arc<UdpSocket>,
    opener: Opener,
    /// One byte longer than any datagram, so that one which is too long shows.
    buffers: Vec<[u8; MAX_DATAGRAM_BYTES + 1]>,
    /// How many to ask for next. It follows the load, since each has a cost even if it stays empty.
    appetite: usize,
    /// At most one batch.
    ready: VecDeque<Message>,
    overflowed: u32,
}

fn unix_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// Opens a socket on the channel called `channel`. A pool member binds the address that its pool lists.
pub async fn bind(address: SocketAddr, channel: &str, secret: &Secret) -> io::Result<(Sender, Receiver)> {
    let key = ChannelKey::new(channel, secret);
    let opener = Opener::new(key.clone(), unix_ms());
    let socket = Arc::new(UdpSocket::bind(address).await?);
    // Only root may exceed `net.core.rmem_max`.
    setsockopt(&*socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)
        .or_else(|_| setsockopt(&*socket, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES))?;
    setsockopt(&*socket, sockopt::RxqOvfl, &1)?;
    let sender = Sender { socket: socket.clone(), sealer: Arc::new(Sealer::new(&key, rand::random())) };
    let buffers = vec![[0; MAX_DATAGRAM_BYTES + 1]; BATCH];
    Ok((sender, Receiver { socket, opener, buffers, appetite: 2, ready: VecDeque::new(), overflowed: 0 }))
}

/// Datagrams that lie one after another in a buffer.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    datagrams: Vec<(SocketAddr, Range<usize>)>,
}

impl Sender {
    /// The address that the socket is bound to.
    pub fn local(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Sends one message. It waits only for room in the socket's own buffer.
    pub async fn send(&self, to: SocketAddr, key: u64, body: &[u8]) -> Result<(), SendError> {
        self.send_all(&[Outgoing { to, key, role: Role::Primary, body }]).await
    }

    /// Sends messages in as few system calls as it can. One that fails does not hold the others back, and the
    /// first failure is returned.
    pub async fn send_all(&self, messages: &[Outgoing<'_>]) -> Result<(), SendError> {
        let (mut batch, mut outcome, now_ms) = (Batch::default(), Ok(()), unix_ms());
        for message in messages {
            let start = batch.bytes.len();
            outcome =
                outcome.and(self.sealer.seal(message, now_ms, &mut batch.bytes).map_err(SendError::from));
            let end = batch.bytes.len();
            let spans =
                (start..end).step_by(MAX_DATAGRAM_BYTES).map(|at| at..end.min(at + MAX_DATAGRAM_BYTES));
            batch.datagrams.extend(spans.map(|span| (message.to, span)));
            if batch.datagrams.len() >= BATCH {
                outcome = outcome.and(self.flush(&mut batch).await);
            }
        }
        outcome.and(self.flush(&mut batch).await)
    }

    async fn flush(&self, batch: &mut Batch) -> Result<(), SendError> {
        let (mut rest, mut outcome) = (&batch.datagrams[..], Ok(()));
        while let Some(&(to, _)) = rest.first() {
            let sent = self.socket.async_io(Interest::WRITABLE, || self.transmit(&batch.bytes, rest)).await;
            // The call fails only if its first datagram does.
            rest = &rest[*sent.as_ref().unwrap_or(&1)..];
            outcome = outcome.and(sent.map(drop).map_err(|error| SendError::Io(to, error)));
        }
        batch.bytes.clear();
        batch.datagrams.clear();
        outcome
    }

    fn transmit(&self, bytes: &[u8], datagrams: &[(SocketAddr, Range<usize>)]) -> io::Result<usize> {
        let (addresses, slices): (Vec<_>, Vec<_>) = datagrams
            .iter()
            .map(|(to, span)| (Some(SockaddrStorage::from(*to)), [IoSlice::new(&bytes[span.clone()])]))
            .unzip();
        let mut headers = MultiHeaders::preallocate(datagrams.len(), None);
        Ok(sendmmsg(self.socket.as_raw_fd(), &mut headers, &slices, &addresses, [], MsgFlags::empty())?
            .count())
    }
}

impl Receiver {
    /// The next message. Bad datagrams are counted and skipped. Cancelling this loses nothing.
    pub async fn recv(&mut self) -> io::Result<Message> {
        loop {
            if let Some(message) = self.ready.pop_front() {
                return Ok(message);
            }
            self.fill().await?;
        }
    }

    /// Waits for a message, and appends it and the others that came in the same system call to `messages`.
    /// Cancelling this loses nothing.
    pub async fn recv_many(&mut self, messages: &mut Vec<Message>) -> io::Result<()> {
        messages.push(self.recv().await?);
        messages.extend(self.ready.drain(..));
        Ok(())
    }

    /// The totals so far.
    pub fn counters(&self) -> Counters {
        Counters { overflowed: self.overflowed.into(), ..self.opener.counters() }
    }

    async fn fill(&mut self) -> io::Result<()> {
        let socket = self.socket.clone();
        let lengths = socket.async_io(Interest::READABLE, || self.receive()).await?;
        self.appetite = (2 * lengths.len()).clamp(2, BATCH);
        let now_ms = unix_ms();
        for (buffer, (from, length)) in self.buffers.iter().zip(lengths) {
            let opened = from.and_then(|from| self.opener.open(from, &buffer[..length], now_ms).ok()?);
            self.ready.extend(opened);
        }
        Ok(())
    }

    /// Fills the first buffers, and gives the source and the length of each.
    fn receive(&mut self) -> io::Result<Vec<(Option<SocketAddr>, usize)>> {
        let mut headers =
            MultiHeaders::<SockaddrStorage>::preallocate(self.appetite, Some(nix::cmsg_space!(u32)));
        let buffers = self.buffers.iter_mut().take(self.appetite);
        let mut slices: Vec<_> = buffers.map(|buffer| [IoSliceMut::new(buffer)]).collect();
        let mut lengths = Vec::with_capacity(self.appetite);
        for received in recvmmsg(self.socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::empty(), None)?
        {
            for control in received.cmsgs().into_iter().flatten() {
                if let ControlMessageOwned::RxqOvfl(total) = control {
                    self.overflowed = total;
                }
            }
            let from = received.address.and_then(|address| {
                let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
                v4.or_else(|| address.as_sockaddr_in6().map(|&v6| v6.into()))
            });
            lengths.push((from, received.bytes));
        }
        Ok(lengths)
    }
}
