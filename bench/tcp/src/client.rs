//! Clients of the [peer](crate::peer) that check every byte, and note when it came.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpStream};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use holdline_lab::tcp::CLIENT;
use holdline_lab::{Lab, PATIENCE, pause};
use socket2::SockRef;

use crate::peer::{ECHO, SOURCE, pattern};

/// Keeps the queue at a shaped link to a few milliseconds, so that a download causes no stall of its own.
const WINDOW_BYTES: usize = 200 << 10;
const REQUEST_BYTES: usize = 1000;
const REQUEST_GAP: Duration = Duration::from_millis(1);
/// A client waits when this many arrivals have not been looked at.
const MAX_ARRIVALS: usize = 1 << 17;

pub fn connect(lab: &Lab, address: Ipv4Addr, port: u16) -> Result<TcpStream> {
    let stream =
        lab.enter(CLIENT, || TcpStream::connect_timeout(&SocketAddr::from((address, port)), PATIENCE))??;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

fn check(is_right: bool) -> io::Result<()> {
    if is_right { Ok(()) } else { Err(io::Error::new(io::ErrorKind::InvalidData, "wrong bytes arrived")) }
}

/// How long the echo takes.
pub fn exchange(stream: &mut TcpStream, request: &[u8]) -> io::Result<Duration> {
    let (mut buffer, started) = ([0; REQUEST_BYTES], Instant::now());
    stream.write_all(request)?;
    stream.read_exact(&mut buffer[..request.len()])?;
    check(buffer.starts_with(request)).map(|()| started.elapsed())
}

/// When so many bytes came.
pub type Arrival = (Instant, usize);

/// A connection that is kept busy until this is dropped.
pub struct Watch {
    stream: TcpStream,
    arrivals: Receiver<Arrival>,
    last: Instant,
    thread: Option<JoinHandle<io::Result<()>>>,
}

fn download(mut stream: TcpStream, arrivals: &SyncSender<Arrival>) -> io::Result<()> {
    let (pattern, mut at) = (pattern(), 0);
    let mut buffer = pattern.clone();
    loop {
        let length = stream.read(&mut buffer[at..])?;
        check(buffer[at..][..length] == pattern[at..][..length])?;
        at = (at + length) % pattern.len();
        if length == 0 || arrivals.send((Instant::now(), length)).is_err() {
            return Ok(());
        }
    }
}

fn converse(mut stream: TcpStream, arrivals: &SyncSender<Arrival>) -> io::Result<()> {
    for request in pattern().chunks(REQUEST_BYTES).cycle() {
        exchange(&mut stream, request)?;
        if arrivals.send((Instant::now(), request.len())).is_err() {
            break;
        }
        thread::sleep(REQUEST_GAP);
    }
    Ok(())
}

impl Watch {
    /// An endless download.
    pub fn download(lab: &Lab, address: Ipv4Addr) -> Result<Self> {
        Self::start(connect(lab, address, SOURCE)?, download)
    }

    /// A request and its echo, every millisecond.
    pub fn dialogue(lab: &Lab, address: Ipv4Addr) -> Result<Self> {
        Self::start(connect(lab, address, ECHO)?, converse)
    }

    fn start(stream: TcpStream, talk: fn(TcpStream, &SyncSender<Arrival>) -> io::Result<()>) -> Result<Self> {
        SockRef::from(&stream).set_recv_buffer_size(WINDOW_BYTES)?;
        // A reset, so that the replicas of an endless download do not each end at another byte.
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        let ((sender, arrivals), own) = (sync_channel(MAX_ARRIVALS), stream.try_clone()?);
        let thread = Some(thread::spawn(move || talk(own, &sender)));
        let mut watch = Self { stream, arrivals, last: Instant::now(), thread };
        watch.next()?;
        Ok(watch)
    }

    /// The next arrival. It is an error if the connection has ended.
    pub fn next(&mut self) -> Result<Arrival> {
        let Ok(arrival) = self.arrivals.recv() else {
            let cause = self.thread.take().and_then(|thread| thread.join().ok()?.err());
            return Err(anyhow!(
                "a connection was lost: {}",
                cause.map_or("it was closed".into(), |cause| cause.to_string())
            ));
        };
        self.last = arrival.0;
        Ok(arrival)
    }

    /// The longest time with no byte, in ms, from `start` until bytes come after `end`.
    pub fn stall_ms(&mut self, start: Instant, end: Instant) -> Result<f64> {
        pause(end.saturating_duration_since(Instant::now()))?;
        let mut longest = Duration::ZERO;
        while self.last < end {
            let since = self.last.max(start);
            longest = longest.max(self.next()?.0.saturating_duration_since(since));
        }
        Ok(longest.as_secs_f64() * 1e3)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // It fails only on a connection that has ended.
        let _ = self.stream.shutdown(Shutdown::Read);
        self.arrivals = sync_channel(0).1;
        self.thread.take().map(JoinHandle::join);
    }
}
