//! A deterministic server that can be made to fail, and a client that checks every byte.
//!
//! A request is its own length and the reply's, then its bytes. Both streams are cut from one endless pattern.
//! When the client closes, the server sends a last word and closes too.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, LazyLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use holdline_lab::{PATIENCE, wait_for};

/// A prime, so that no slip by a power of two goes unnoticed.
const PERIOD: usize = 1_000_003;
const CHUNK: usize = 1 << 16;
const LAST_WORD: u64 = 32;
const LOOK: Duration = Duration::from_millis(10);

/// In place of a reply's length: the server closes first.
const HANG_UP: u64 = u64::MAX;

static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; PERIOD];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
});

/// A position in the pattern.
#[derive(Default)]
struct Cursor(u64);

impl Cursor {
    fn next(&mut self, left: &mut u64) -> &'static [u8] {
        let start = (self.0 % PERIOD as u64) as usize;
        let piece = &PATTERN[start..PERIOD.min(start + CHUNK.min(*left as usize))];
        self.0 += piece.len() as u64;
        *left -= piece.len() as u64;
        piece
    }

    fn write(&mut self, to: &mut impl Write, mut left: u64) -> io::Result<()> {
        while left != 0 {
            to.write_all(self.next(&mut left))?;
        }
        Ok(())
    }

    fn read(&mut self, from: &mut impl Read, mut left: u64) -> io::Result<()> {
        let mut buffer = vec![0; CHUNK.min(left as usize)];
        while left != 0 {
            let expected = self.next(&mut left);
            from.read_exact(&mut buffer[..expected.len()])?;
            if buffer[..expected.len()] != *expected {
                return Err(io::Error::other(format!("wrong bytes before offset {}", self.0)));
            }
        }
        Ok(())
    }
}

/// The switches of one server.
#[derive(Default)]
pub struct Server {
    /// It stops, and its kernel goes on acknowledging.
    pub hung: AtomicBool,
    /// It waits this long before each read and write.
    pub delay_us: AtomicU64,
    pub accepted: AtomicU64,
    dying: AtomicBool,
    dead: AtomicBool,
}

impl Server {
    pub fn start(listener: TcpListener) -> Arc<Self> {
        let server = Arc::new(Self::default());
        let this = server.clone();
        listener.set_nonblocking(true).unwrap();
        thread::spawn(move || {
            while !this.dying.load(SeqCst) {
                let accepted = if this.hung.load(SeqCst) { None } else { listener.accept().ok() };
                let Some((stream, _)) = accepted else {
                    thread::sleep(LOOK / 5);
                    continue;
                };
                this.accepted.fetch_add(1, SeqCst);
                let mut socket = Socket { stream, server: this.clone() };
                thread::spawn(move || socket.serve());
            }
            drop(listener);
            this.dead.store(true, SeqCst);
        });
        server
    }

    /// Closes every socket, as the kernel does for a process that is killed.
    pub fn kill(&self) {
        self.dying.store(true, SeqCst);
        wait_for("the listener to close", || self.dead.load(SeqCst)).unwrap();
    }
}

struct Socket {
    stream: TcpStream,
    server: Arc<Server>,
}

impl Socket {
    fn serve(&mut self) -> io::Result<()> {
        self.stream.set_read_timeout(Some(LOOK))?;
        self.stream.set_write_timeout(Some(LOOK))?;
        let (mut requests, mut replies) = (Cursor::default(), Cursor::default());
        loop {
            let mut header = [[0; 8]; 2];
            match self.read_exact(header.as_flattened_mut()) {
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    return replies.write(self, LAST_WORD);
                }
                other => other?,
            }
            let [request, reply] = header.map(u64::from_be_bytes);
            requests.read(self, request)?;
            if reply == HANG_UP {
                return Ok(());
            }
            replies.write(self, reply)?;
        }
    }

    fn attempt(&mut self, mut call: impl FnMut(&mut TcpStream) -> io::Result<usize>) -> io::Result<usize> {
        thread::sleep(Duration::from_micros(self.server.delay_us.load(SeqCst)));
        while !self.server.dead.load(SeqCst) {
            if self.server.hung.load(SeqCst) {
                thread::sleep(LOOK);
                continue;
            }
            match call(&mut self.stream) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                other => return other,
            }
        }
        Err(ErrorKind::ConnectionAborted.into())
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.attempt(|stream| stream.read(buffer))
    }
}

impl Write for Socket {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.attempt(|stream| stream.write(buffer))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// One connection of the client's. Each method panics on a wrong byte, a reset or a long silence.
pub struct Client {
    pub stream: TcpStream,
    requests: Cursor,
    replies: Cursor,
}

impl Client {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { stream, requests: Cursor::default(), replies: Cursor::default() }
    }

    pub fn port(&self) -> u16 {
        self.stream.local_addr().unwrap().port()
    }

    pub fn ask(&mut self, request: u64, reply: u64) {
        let mut stream = io::BufWriter::new(&self.stream);
        stream.write_all([request, reply].map(u64::to_be_bytes).as_flattened()).unwrap();
        self.requests.write(&mut stream, request).unwrap();
        stream.flush().unwrap();
    }

    pub fn hear(&mut self, bytes: u64) {
        self.replies.read(&mut self.stream, bytes).unwrap();
    }

    /// Says whether the bytes all came, or else a reset. Those before a reset are checked too.
    pub fn hear_unless_reset(&mut self, mut left: u64) -> bool {
        let mut buffer = vec![0; CHUNK];
        while left != 0 {
            let length = match self.stream.read(&mut buffer[..CHUNK.min(left as usize)]) {
                Err(error) if error.kind() == ErrorKind::ConnectionReset => return false,
                other => other.unwrap(),
            };
            assert_ne!(length, 0, "a close in the middle of a reply");
            self.replies.read(&mut &buffer[..length], length as u64).unwrap();
            left -= length as u64;
        }
        true
    }

    pub fn exchange(&mut self, request: u64, reply: u64) {
        self.ask(request, reply);
        self.hear(reply);
    }

    /// Closes first, and reads what a half-closed connection is still owed.
    pub fn finish(mut self) {
        self.stream.shutdown(Shutdown::Write).unwrap();
        self.hear(LAST_WORD);
        self.expect_end();
    }

    /// Has the server close first.
    pub fn be_hung_up_on(mut self) {
        self.ask(0, HANG_UP);
        self.expect_end();
    }

    fn expect_end(mut self) {
        assert_eq!(self.stream.read(&mut [0]).unwrap(), 0, "bytes beyond the end");
    }
}

/// A client that keeps exchanging requests and replies of many sizes, in the background.
pub struct Talker {
    pub port: u16,
    exchanges: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    thread: JoinHandle<Client>,
}

impl Talker {
    pub fn start(mut client: Client) -> Self {
        let (exchanges, stop) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let (count, stopping, port) = (exchanges.clone(), stop.clone(), client.port());
        let thread = thread::spawn(move || {
            let sizes = [1, 200_000, 700, 9, 60_000, 1449, 0];
            while !stopping.load(SeqCst) {
                let turn = count.load(SeqCst) as usize;
                client.exchange(sizes[turn % 7], sizes[turn % 6]);
                count.fetch_add(1, SeqCst);
                thread::sleep(Duration::from_millis(2));
            }
            client
        });
        Self { port, exchanges, stop, thread }
    }

    /// Waits until it has been through every size again.
    pub fn goes_on(&self) {
        let goal = self.exchanges.load(SeqCst) + 15;
        wait_for("more exchanges", || self.thread.is_finished() || self.exchanges.load(SeqCst) >= goal)
            .unwrap();
        assert!(!self.thread.is_finished(), "the connection from port {} broke", self.port);
    }

    pub fn finish(self) {
        self.goes_on();
        self.stop.store(true, SeqCst);
        self.thread.join().unwrap().finish();
    }
}
