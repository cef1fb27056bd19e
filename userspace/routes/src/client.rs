//! Reads and writes one pool's routes on one gateway.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use holdline_node::Secret;
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::{Answer, Change, KEY_LABEL, MAX_BYTES, Message, Refusal, Request, Routes, State, fitting};

/// The waits for an answer, after each of which the request is sent again. They add up to about five seconds.
const WAITS_MS: [u64; 8] = [20, 40, 80, 160, 320, 640, 1280, 2560];

/// How often one write is tried with a new ticket.
const MAX_TICKETS: usize = 16;

/// Why a call failed. Every call can safely be made again.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The gateway said no. After [`Refusal::Fenced`], stop leading.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// Nothing came back, so a write may or may not have happened.
    #[error("the gateway {0} does not answer; check that its daemon runs, with the same secret and port")]
    Silent(SocketAddr),
    /// The answer was not of the kind asked for.
    #[error("the gateway {0} answered another question")]
    Confused(SocketAddr),
    /// The socket failed.
    #[error("cannot reach the gateway: {0}")]
    Io(#[from] io::Error),
}

/// Talks to one gateway about one pool. Use one for each gateway, each in a task of its own.
pub struct Client {
    socket: UdpSocket,
    gateway: SocketAddr,
    pool: String,
    key: [u8; 32],
    ticket: u64,
    /// The gateway's routes as last seen, which spares listing them while its digest agrees.
    known: Routes,
}

impl Client {
    /// Sends nothing yet. `gateway` is its address on the back segment, with its heartbeat port.
    pub async fn open(gateway: SocketAddr, pool: &str, secret: &Secret) -> io::Result<Self> {
        let any: IpAddr =
            if gateway.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let (socket, key) = (UdpSocket::bind((any, 0)).await?, secret.derive(KEY_LABEL));
        Ok(Self { socket, gateway, pool: pool.to_owned(), key, ticket: 0, known: Routes::default() })
    }

    /// The pool's term, digest and members.
    pub async fn state(&mut self) -> Result<State, Error> {
        self.call_for_state(Request::State).await
    }

    /// The pool's routes.
    pub async fn list(&mut self) -> Result<Routes, Error> {
        let (mut routes, mut after) = (Routes::default(), None);
        loop {
            let Answer::Routes(page) = self.call(Request::List { after }).await? else {
                return Err(Error::Confused(self.gateway));
            };
            let Some(&(last, _)) = page.last() else { return Ok(routes) };
            after = Some(last);
            routes.extend(page);
        }
    }

    /// Fences every leader of an earlier term, and then makes `changes`, in order. After an error, some of
    /// them may have been made.
    pub async fn write(&mut self, term: u64, mut changes: &[Change]) -> Result<State, Error> {
        loop {
            let batch = fitting(changes.iter().cloned());
            changes = &changes[batch.len()..];
            let state = self.write_batch(term, &batch).await?;
            self.known.extend(batch);
            if changes.is_empty() {
                return Ok(state);
            }
        }
    }

    /// Makes the pool's routes exactly `wanted`, whatever the gateway has lost or been told by others. Gives the
    /// number of routes that it had to change.
    pub async fn sync(&mut self, term: u64, wanted: &Routes) -> Result<usize, Error> {
        let digest = self.write(term, &[]).await?.digest;
        if digest == wanted.digest() {
            return Ok(0);
        }
        if digest != self.known.digest() {
            self.known = self.list().await?;
        }
        let changes = self.known.changes_to(wanted);
        self.write(term, &changes).await?;
        Ok(changes.len())
    }

    async fn write_batch(&mut self, term: u64, changes: &[Change]) -> Result<State, Error> {
        for _ in 0..MAX_TICKETS {
            let request = Request::Write { term, ticket: self.ticket, changes: changes.to_vec() };
            match self.call_for_state(request).await {
                Err(Error::Refused(Refusal::Stale { ticket })) => self.ticket = ticket,
                outcome => return outcome,
            }
        }
        Err(Refusal::Stale { ticket: self.ticket }.into())
    }

    async fn call_for_state(&mut self, request: Request) -> Result<State, Error> {
        let Answer::State(state) = self.call(request).await? else {
            return Err(Error::Confused(self.gateway));
        };
        self.ticket = state.ticket;
        Ok(state)
    }

    async fn call(&self, request: Request) -> Result<Answer, Error> {
        let nonce = rand::random();
        let datagram = Message::Request { nonce, pool: self.pool.clone(), request }.seal(&self.key);
        for wait_ms in WAITS_MS {
            self.socket.send_to(&datagram, self.gateway).await?;
            if let Ok(answer) = timeout(Duration::from_millis(wait_ms), self.answer_to(nonce)).await {
                return answer;
            }
        }
        Err(Error::Silent(self.gateway))
    }

    async fn answer_to(&self, asked: u64) -> Result<Answer, Error> {
        let mut buffer = [0; MAX_BYTES];
        loop {
            let length = self.socket.recv(&mut buffer).await?;
            match Message::open(&buffer[..length], &self.key) {
                Some(Message::Answer { nonce, answer }) if nonce == asked => return Ok(answer?),
                _ => {}
            }
        }
    }
}
