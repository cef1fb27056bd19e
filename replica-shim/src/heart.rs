//! The thread that sends heartbeats. It runs at real-time priority and takes no lock, so that a busy host is
//! not taken for a dead one.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use holdline_datapath::Error;
use holdline_router::Key;
use holdline_router::heartbeat::{self, Beat, Signs};
use holdline_router::wire::Mac;
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::poker::{Occasion, Trigger};
use crate::pulse::{Edition, Pulse};
use crate::{Config, socket};

/// How long after losing a gateway to keep poking, which covers the time that VRRP takes to move the addresses.
const TAKEOVER: Duration = Duration::from_secs(5);

/// The most datagrams read from one socket between two looks at the clock.
const MAX_BURST: usize = 16;

/// An [`Edition`] that two threads share. One that is read while it changes has generation 0.
#[derive(Debug, Default)]
pub struct SharedEdition {
    session: AtomicU64,
    generation: AtomicU32,
}

impl SharedEdition {
    pub fn get(&self) -> Edition {
        let session = self.session.load(Acquire);
        let generation = self.generation.load(Acquire);
        Edition { session, generation: if self.session.load(Acquire) == session { generation } else { 0 } }
    }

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
    pub address: IpAddr,
    pub answering: AtomicBool,
    /// The list that the gateway has.
    pub newest: SharedEdition,
    /// The list that this host has set itself up for.
    pub applied: SharedEdition,
}

/// What the thread shares with the daemon.
#[derive(Debug)]
pub struct Vitals {
    pub contacts: Vec<Contact>,
    pub mac: AtomicU64,
    stopping: AtomicBool,
}

/// The running thread. Dropping it sends a last beat, which asks the gateways to wait for a restart.
#[derive(Debug)]
pub struct Heart {
    pub vitals: Arc<Vitals>,
    thread: Option<JoinHandle<()>>,
}

struct Line {
    socket: UdpSocket,
    gateway: SocketAddr,
    pulse: Pulse,
    due: Instant,
}

impl Heart {
    /// `applied` gives the list that the host already has from a gateway.
    pub fn start(
        config: &Config,
        key: Key,
        mac: Mac,
        trigger: Trigger,
        applied: impl Fn(IpAddr) -> Edition,
    ) -> Result<Self, Error> {
        let mut lines = Vec::new();
        let mut contacts = Vec::new();
        for &address in &config.gateways {
            let (socket, gateway) =
                (socket::to_gateway(config, address)?, SocketAddr::new(address, config.port));
            lines.push(Line { socket, gateway, pulse: Pulse::new(rand::random()), due: Instant::now() });
            let contact =
                Contact { address, answering: false.into(), newest: <_>::default(), applied: <_>::default() };
            contact.applied.set(applied(address));
            contacts.push(contact);
        }
        let vitals = Arc::new(Vitals { contacts, mac: mac.0.into(), stopping: false.into() });
        let mut beater = Beater { lines, vitals: vitals.clone(), key, trigger, lost_at: None };
        let thread = std::thread::Builder::new().name("heartbeat".into()).spawn(move || beater.run());
        let thread = thread.map_err(|error| {
            Error::kernel("start the heartbeat thread", error, "raise the limit on tasks")
        })?;
        Ok(Self { vitals, thread: Some(thread) })
    }
}

impl Drop for Heart {
    fn drop(&mut self) {
        self.vitals.stopping.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            // A panic there has been printed, and there is nothing left to stop.
            let _ = thread.join();
        }
    }
}

struct Beater {
    lines: Vec<Line>,
    vitals: Arc<Vitals>,
    key: Key,
    trigger: Trigger,
    /// When a gateway last fell silent.
    lost_at: Option<Instant>,
}

impl Beater {
    fn run(&mut self) {
        raise_priority();
        while !self.vitals.stopping.load(Relaxed) {
            for index in 0..self.lines.len() {
                self.listen(index);
                if self.lines[index].due <= Instant::now() {
                    self.beat(index, Signs::empty());
                }
            }
            self.wait();
        }
        for index in 0..self.lines.len() {
            self.beat(index, Signs::RESTARTING);
        }
    }

    fn wait(&self) {
        let due = self.lines.iter().map(|line| line.due).min().unwrap_or_else(Instant::now);
        let mut sockets: Vec<_> =
            self.lines.iter().map(|line| PollFd::new(line.socket.as_fd(), PollFlags::POLLIN)).collect();
        // An interrupted wait only brings the next look at the clock forward.
        let _ = ppoll(&mut sockets, Some(due.saturating_duration_since(Instant::now()).into()), None);
    }

    fn beat(&mut self, index: usize, signs: Signs) {
        let (line, contact) = (&mut self.lines[index], &self.vitals.contacts[index]);
        let beat = line.pulse.beat(Mac(self.vitals.mac.load(Relaxed)), contact.applied.get(), signs);
        // A beat that cannot be sent is a missed beat, which is the truth.
        let _ = line.socket.send_to(&beat.to_bytes(&self.key), line.gateway);
        line.due = Instant::now() + line.pulse.interval();

        let answering = line.pulse.is_answering();
        if contact.answering.swap(answering, Relaxed) && !answering {
            self.lost_at = Some(Instant::now());
        }
        // The next gateway then knows each connection before a retransmission has to be spent on teaching it.
        if answering && self.lost_at.is_some_and(|lost_at| lost_at.elapsed() < TAKEOVER) {
            self.trigger.pull(Occasion::Takeover);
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
            if signs.contains(Signs::MISSED) {
                self.trigger.pull(Occasion::Everything);
            }
            if signs.contains(Signs::ALARM) {
                self.trigger.pull(Occasion::Alarm);
            }
        }
    }
}

fn raise_priority() {
    // SAFETY: all zeros are a valid `sched_param`.
    let mut lowest_real_time: libc::sched_param = unsafe { std::mem::zeroed() };
    lowest_real_time.sched_priority = 1;
    // SAFETY: the call reads the parameter, and affects the calling thread alone.
    if unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &raw const lowest_real_time) } != 0 {
        let error = std::io::Error::last_os_error();
        tracing::warn!(
            "replica: heartbeats run at normal priority ({error}); on a busy host, raise evict_ms"
        );
    }
}
