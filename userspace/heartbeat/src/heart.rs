//! The thread that sends heartbeats. It runs at real-time priority and takes no lock, so that a busy host is
//! not taken for a dead one.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use holdline_router::Key;
use holdline_router::heartbeat::{self, Beat, Signs};
use holdline_router::wire::Mac;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::pulse::{Edition, Pulse};

/// The least time between two beats, however often the signs change.
const MIN_GAP: Duration = Duration::from_millis(1);

/// The most datagrams read from one socket between two looks at the clock.
const MAX_BURST: usize = 16;

/// An [`Edition`] that two threads share. One that is read while it changes has generation 0.
#[derive(Debug, Default)]
pub struct SharedEdition {
    session: AtomicU64,
    generation: AtomicU32,
}

impl SharedEdition {
    /// Reads it.
    pub fn get(&self) -> Edition {
        let session = self.session.load(Acquire);
        let generation = self.generation.load(Acquire);
        Edition { session, generation: if self.session.load(Acquire) == session { generation } else { 0 } }
    }

    /// Changes it. Only one thread may.
    pub fn set(&self, edition: Edition) {
        if self.session.load(Acquire) != edition.session {
            self.generation.store(0, Release);
            self.session.store(edition.session, Release);
        }
        self.generation.store(edition.generation, Release);
    }
}

/// What the thread and the daemon know of one gateway.
#[derive(Debug)]
pub struct Contact {
    /// The gateway's address.
    pub address: IpAddr,
    /// Whether it has answered a recent beat.
    pub answering: AtomicBool,
    /// The list that the gateway has.
    pub newest: SharedEdition,
    /// The list that this host has set itself up for.
    pub applied: SharedEdition,
}

/// What the thread shares with its owner.
#[derive(Debug)]
pub struct Vitals {
    /// In the order of [`Plan::gateways`].
    pub contacts: Vec<Contact>,
    /// The link address that beats name.
    pub mac: AtomicU64,
    signs: AtomicU32,
    stopping: AtomicBool,
    wake: EventFd,
}

/// Whom to beat to, and as whom.
#[derive(Debug)]
pub struct Plan {
    /// Each gateway's heartbeat port, with a socket from [`to_gateway`](crate::socket::to_gateway).
    pub gateways: Vec<(SocketAddr, UdpSocket)>,
    /// Signs the beats.
    pub key: Key,
    /// The link address that the sockets send from.
    pub mac: Mac,
    /// A pool member's port, or 0 for a replica host.
    pub port: u16,
    /// What beats say until [`Heart::say`].
    pub first_signs: Signs,
    /// What the beat says that is sent when the heart is dropped.
    pub last_signs: Signs,
}

/// What the thread tells its owner of a gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    /// It has answered a beat.
    Answer(Signs),
    /// It has just fallen silent.
    Lost,
}

/// The running thread. Dropping it sends a last beat.
#[derive(Debug)]
pub struct Heart {
    /// What it shares.
    pub vitals: Arc<Vitals>,
    thread: Option<JoinHandle<()>>,
}

struct Line {
    socket: UdpSocket,
    gateway: SocketAddr,
    pulse: Pulse,
    sent_at: Option<Instant>,
    said: Signs,
}

impl Line {
    /// The time until the next beat, which comes early if it has news.
    fn rest(&self, signs: Signs) -> Duration {
        let gap = if signs == self.said { self.pulse.interval() } else { MIN_GAP };
        self.sent_at.map_or(Duration::ZERO, |sent_at| gap.saturating_sub(sent_at.elapsed()))
    }
}

impl Heart {
    /// `applied` gives the list that the host already has from a gateway. `tell` runs on the thread, so it must
    /// not block.
    pub fn start(
        plan: Plan,
        applied: impl Fn(IpAddr) -> Edition,
        tell: impl FnMut(News) + Send + 'static,
    ) -> io::Result<Self> {
        let Plan { gateways, key, mac, port, first_signs: said, last_signs } = plan;
        let mut lines = Vec::new();
        let mut contacts = Vec::new();
        for (gateway, socket) in gateways {
            lines.push(Line { socket, gateway, pulse: Pulse::new(rand::random()), sent_at: None, said });
            let address = gateway.ip();
            let contact =
                Contact { address, answering: false.into(), newest: <_>::default(), applied: <_>::default() };
            contact.applied.set(applied(address));
            contacts.push(contact);
        }
        let vitals = Arc::new(Vitals {
            contacts,
            mac: mac.0.into(),
            signs: said.bits().into(),
            stopping: false.into(),
            wake: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
        });
        let mut beater = Beater { lines, vitals: vitals.clone(), key, port, tell };
        let thread =
            std::thread::Builder::new().name("heartbeat".into()).spawn(move || beater.run(last_signs))?;
        Ok(Self { vitals, thread: Some(thread) })
    }

    /// Changes what beats say.
    pub fn say(&self, signs: Signs) {
        if self.vitals.signs.swap(signs.bits(), Relaxed) != signs.bits() {
            self.wake();
        }
    }

    fn wake(&self) {
        // It fails only when the thread has been woken already.
        let _ = self.vitals.wake.write(1);
    }
}

impl Drop for Heart {
    fn drop(&mut self) {
        self.vitals.stopping.store(true, Relaxed);
        self.wake();
        if let Some(thread) = self.thread.take() {
            // A panic there has been printed, and there is nothing left to stop.
            let _ = thread.join();
        }
    }
}

struct Beater<Tell> {
    lines: Vec<Line>,
    vitals: Arc<Vitals>,
    key: Key,
    port: u16,
    tell: Tell,
}

impl<Tell: FnMut(News)> Beater<Tell> {
    fn run(&mut self, last_signs: Signs) {
        raise_priority();
        while !self.vitals.stopping.load(Relaxed) {
            let signs = Signs::from_bits_retain(self.vitals.signs.load(Relaxed));
            for index in 0..self.lines.len() {
                self.listen(index);
                if self.lines[index].rest(signs).is_zero() {
                    self.beat(index, signs);
                }
            }
            self.wait(signs);
        }
        for index in 0..self.lines.len() {
            self.beat(index, last_signs);
        }
    }

    fn wait(&self, signs: Signs) {
        let rest = self.lines.iter().map(|line| line.rest(signs)).min();
        let sources = self.lines.iter().map(|line| line.socket.as_fd()).chain([self.vitals.wake.as_fd()]);
        let mut sources: Vec<_> = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        // An interrupted wait only brings the next look at the clock forward.
        let _ = ppoll(&mut sources, rest.map(Into::into), None);
        let _ = self.vitals.wake.read();
    }

    fn beat(&mut self, index: usize, signs: Signs) {
        let (line, contact) = (&mut self.lines[index], &self.vitals.contacts[index]);
        let beat = line.pulse.beat(Mac(self.vitals.mac.load(Relaxed)), contact.applied.get(), signs);
        // A beat that cannot be sent is a missed beat, which is the truth.
        let _ = line.socket.send_to(&Beat { port: self.port, ..beat }.to_bytes(&self.key), line.gateway);
        (line.sent_at, line.said) = (Some(Instant::now()), signs);

        let answering = line.pulse.is_answering();
        if contact.answering.swap(answering, Relaxed) && !answering {
            (self.tell)(News::Lost);
        }
    }

    fn listen(&mut self, index: usize) {
        let (line, contact) = (&mut self.lines[index], &self.vitals.contacts[index]);
        let mut datagram = [0; heartbeat::BYTES];
        for _ in 0..MAX_BURST {
            let Ok(length) = line.socket.recv(&mut datagram) else { return };
            let answer = Beat::from_bytes(&datagram, &self.key).filter(|_| length == heartbeat::BYTES);
            let Some(signs) = answer.and_then(|answer| line.pulse.hear(&answer)) else { continue };
            contact.newest.set(line.pulse.newest());
            (self.tell)(News::Answer(signs));
        }
    }
}

fn raise_priority() {
    // SAFETY: all zeros are a valid `sched_param`.
    let mut lowest_real_time: libc::sched_param = unsafe { std::mem::zeroed() };
    lowest_real_time.sched_priority = 1;
    // SAFETY: the call reads the parameter, and affects the calling thread alone.
    if unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &raw const lowest_real_time) } != 0 {
        let error = io::Error::last_os_error();
        tracing::warn!(
            "heartbeats run at normal priority ({error}); on a busy host, raise suspect_ms and evict_ms"
        );
    }
}
