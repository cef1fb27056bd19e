//! The Redis protocol, on the public space.
//!
//! Pipelined commands on different keys run together; those on one key run in order.

mod commands;
mod frame;
mod parse;
mod scan;

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use crate::store::Ticket;
use crate::{Error, Store};
use commands::{Session, Simple};
use frame::Frame;
use parse::{Parsed, Parser};

const MAX_CLIENTS: usize = 1024;
/// How many commands of one connection are in flight together.
const WINDOW: usize = 64;
const READ_BYTES: usize = 16 << 10;
/// Replies are written out when this much has gathered.
const FLUSH_BYTES: usize = 256 << 10;
/// Many clients send a whole pipeline before they read, so this much is taken while replies wait.
const MAX_BACKLOG_BYTES: usize = 64 << 20;
const AUTH_TIMEOUT: Duration = Duration::from_secs(30);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// The hash of the password, which a reload can change.
#[derive(Clone, Default)]
pub(crate) struct Password(Arc<Mutex<Option<blake3::Hash>>>);

impl Password {
    pub fn set(&self, password: Option<String>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) =
            password.map(|text| blake3::hash(text.as_bytes()));
    }

    fn get(&self) -> Option<blake3::Hash> {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Server {
    store: Store,
    password: Password,
    cursors: scan::Cursors,
    /// Each connection holds a clone.
    presence: Arc<()>,
}

impl Server {
    fn clients(&self) -> usize {
        Arc::strong_count(&self.presence) - 1
    }
}

pub(crate) async fn serve(
    listener: std::net::TcpListener,
    password: Password,
    store: Store,
) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let server = Arc::new(Server { store, password, cursors: Default::default(), presence: Arc::default() });
    for id in 1.. {
        match listener.accept().await {
            Ok((mut stream, _)) if server.clients() >= MAX_CLIENTS => {
                let _ = stream.write_all(b"-ERR max number of clients reached\r\n").await;
            }
            Ok((stream, _)) => {
                let (server, presence) = (server.clone(), server.presence.clone());
                tokio::spawn(async move {
                    // A client that has gone needs no reply.
                    let _ = Connection::new(&server, stream, id).run().await;
                    drop(presence);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a Redis client");
                sleep(ACCEPT_RETRY).await;
            }
        }
    }
    Ok(())
}

struct Connection<'a> {
    server: &'a Server,
    stream: TcpStream,
    session: Session,
    /// When the connection ends if it has not authenticated.
    auth_deadline: Instant,
    input: BytesMut,
    output: Vec<u8>,
    in_flight: Vec<(Bytes, Simple, Ticket)>,
}

impl<'a> Connection<'a> {
    fn new(server: &'a Server, stream: TcpStream, id: u64) -> Self {
        let session = Session { id, authenticated: server.password.get().is_none(), ..Session::default() };
        let (input, output, in_flight) = Default::default();
        Self {
            server,
            stream,
            session,
            auth_deadline: Instant::now() + AUTH_TIMEOUT,
            input,
            output,
            in_flight,
        }
    }

    async fn run(mut self) -> io::Result<()> {
        self.stream.set_nodelay(true)?;
        let mut parser = Parser::default();
        while !self.session.closing {
            match parser.next(&mut self.input) {
                Ok(Some(Parsed::Command(words))) => self.execute(&words).await?,
                Ok(Some(Parsed::TooLong(bytes))) => self.reply(Error::ValueTooLong(bytes).into()).await?,
                Err(malformed) => {
                    self.reply(Frame::error(format!("Protocol error: {malformed}"))).await?;
                    break;
                }
                Ok(None) => {
                    self.finish_in_flight().await?;
                    if self.flush().await? > 0 {
                        continue;
                    }
                    self.input.reserve(READ_BYTES);
                    let read = self.stream.read_buf(&mut self.input);
                    let count = match self.session.authenticated {
                        true => read.await?,
                        false => timeout_at(self.auth_deadline, read).await??,
                    };
                    if count == 0 {
                        return Ok(());
                    }
                }
            }
        }
        self.flush().await?;
        self.stream.shutdown().await?;
        // Closing with input unread would reset the connection, and could discard the last reply.
        timeout(CLOSE_TIMEOUT, tokio::io::copy(&mut self.stream, &mut tokio::io::sink())).await?.map(drop)
    }

    async fn execute(&mut self, words: &[Bytes]) -> io::Result<()> {
        let [name, arguments @ ..] = words else { return Ok(()) };
        let name = name.to_ascii_uppercase();
        match Simple::parse(&name, arguments).filter(|_| self.session.authenticated && !self.session.in_multi)
        {
            Some(Ok(command)) => {
                let key = &arguments[0];
                let conflicts = |(other, earlier, _): &(Bytes, Simple, _)| {
                    other == key && (earlier.writes() || command.writes())
                };
                if self.in_flight.len() == WINDOW || self.in_flight.iter().any(conflicts) {
                    self.finish_in_flight().await?;
                }
                let ticket = command.start(self.server, key.clone()).await;
                self.in_flight.push((key.clone(), command, ticket));
                Ok(())
            }
            Some(Err(refusal)) => self.reply(refusal).await,
            None => {
                self.finish_in_flight().await?;
                let (Ok(frame) | Err(frame)) =
                    commands::run(self.server, &mut self.session, &name, arguments).await;
                self.reply(frame).await
            }
        }
    }

    async fn reply(&mut self, frame: Frame) -> io::Result<()> {
        self.finish_in_flight().await?;
        self.write(&frame).await
    }

    async fn finish_in_flight(&mut self) -> io::Result<()> {
        for (_, command, ticket) in std::mem::take(&mut self.in_flight) {
            let frame = command.finish(ticket).await.unwrap_or_else(Frame::from);
            self.write(&frame).await?;
        }
        Ok(())
    }

    async fn write(&mut self, frame: &Frame) -> io::Result<()> {
        frame.encode(self.session.resp3, &mut self.output);
        if self.output.len() >= FLUSH_BYTES {
            self.flush().await?;
        }
        Ok(())
    }

    /// Writes out the replies, and gives how much input was taken while they could not be written.
    async fn flush(&mut self) -> io::Result<usize> {
        let (mut reader, mut writer) = self.stream.split();
        let (mut unsent, before) = (&self.output[..], self.input.len());
        let mut open = self.session.authenticated && before < MAX_BACKLOG_BYTES;
        while !unsent.is_empty() {
            tokio::select! {
                biased;
                // Or clients with no password could take every place, by never reading their errors.
                () = sleep_until(self.auth_deadline), if !self.session.authenticated => {
                    return Err(io::ErrorKind::TimedOut.into());
                }
                written = writer.write(unsent) => unsent = &unsent[written?..],
                read = reader.read_buf(&mut self.input), if open => {
                    open = read? > 0 && self.input.len() < MAX_BACKLOG_BYTES;
                    self.input.reserve(READ_BYTES);
                }
            }
        }
        self.output.clear();
        self.output.shrink_to(2 * FLUSH_BYTES);
        Ok(self.input.len() - before)
    }
}

/// Reads the words of any bytes as a command, and panics at a fault. It is no part of the interface.
#[doc(hidden)]
pub fn fuzz_command(input: &[u8]) {
    let words: Vec<_> = input.split(|&byte| byte == b' ').map(Bytes::copy_from_slice).collect();
    let [name, arguments @ ..] = &words[..] else { return };
    let simple = Simple::parse(name, arguments);
    assert!(simple.is_none() || !arguments.is_empty(), "a command on one key has no key");
    let refusals = [
        simple.and_then(Result::err),
        commands::Hello::parse(arguments).err(),
        scan::Options::parse(arguments).err(),
    ];
    for refusal in refusals.into_iter().flatten() {
        let mut reply = Vec::new();
        refusal.encode(false, &mut reply);
        let line_ends = reply.iter().filter(|byte| b"\r\n".contains(byte)).count();
        assert_eq!(line_ends, 2, "a client's word has broken the reply");
    }
}

pub(crate) fn fuzz(input: &[u8]) {
    parse::fuzz(input);
    scan::fuzz(input);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_client_that_neither_authenticates_nor_reads_is_dropped() {
        let (password, cursors, presence): (Password, _, _) = Default::default();
        password.set(Some("sesame".into()));
        let server = Server { store: Store::in_memory(), password, cursors, presence };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let _client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let mut connection = Connection::new(&server, listener.accept().await.unwrap().0, 1);
        // Their errors are more than the sockets hold.
        connection.input.extend_from_slice(&b"PING\n".repeat(1 << 20));
        connection.auth_deadline = Instant::now() + Duration::from_millis(500);
        let ended = timeout(AUTH_TIMEOUT, connection.run()).await.expect("the connection to end");
        assert_eq!(ended.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
