//! Has the egress program report connections to the gateway.
//!
//! The gateway decides only when a packet arrives. Pokes are its timer: they bring failover forward to before
//! any retransmission, let its time limits fire when they are due, tell this host which connections it has lost, and
//! keep idle ones from expiring.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use etherparse::PacketBuilder;
use holdline_datapath::Error;
use holdline_datapath::replica::Maps;
use holdline_router::gateway::IDLE_EXPIRY_MS;
use holdline_router::replica::Phase;
use holdline_router::table::FlowKey;
use rand::seq::SliceRandom;
use socket2::Socket;

/// Every connection is reported this often, so that two reports may be lost before it expires.
const REFRESH: Duration = Duration::from_millis(IDLE_EXPIRY_MS as u64 / 3 - 5000);

/// A connection with a packet this recent may be waiting for the gateway.
const ACTIVE_MS: u32 = 2000;

/// An alarm after this long without one is about another replica.
const ALARM_GAP: Duration = Duration::from_millis(500);

/// Pokes go out in bursts of this many, a millisecond apart.
const BURST: usize = 128;

/// While an alarm lasts, the start of a long round is repeated every so many bursts. Those connections are
/// the likeliest to be waiting, and their first poke may have come too early for a new lead.
const REPEAT_BURSTS: usize = 4;

/// The most handshakes poked in one round, since a SYN flood can make many.
const MAX_HANDSHAKES: usize = 1024;

/// How often the connections that may be waiting for a time limit are poked, unless finding them is slow.
const TICK: Duration = Duration::from_millis(100);

/// A tick pokes no connection that has had a packet this recently, and no more than so many.
const TICK_QUIET_MS: u32 = 50;
const MAX_TICKED: usize = 1024;

/// Ticks take at most this share of a core: one part in so many.
const TICK_SHARE: u32 = 20;

/// Every connection is reported this long after a takeover's last round, so that the next gateway knows the idle ones
/// before it may have to replace their lead.
const AFTER_TAKEOVER: Duration = Duration::from_secs(1);

/// Why to poke.
#[derive(Clone, Copy, Debug)]
pub enum Occasion {
    /// Another replica is falling silent: every connection once, for a new lead, and then the active ones.
    Alarm = 1,
    /// A gateway has fallen silent: the active connections.
    Takeover = 2,
    /// Every connection.
    Everything = 4,
}

#[derive(Debug, Default)]
struct Requests {
    occasions: AtomicU8,
    stopping: AtomicBool,
}

/// Asks for a round of pokes, without waiting. Requests that come during a round merge into the next.
#[derive(Clone, Debug)]
pub struct Trigger {
    requests: Arc<Requests>,
    thread: Thread,
}

impl Trigger {
    pub fn pull(&self, occasion: Occasion) {
        self.requests.occasions.fetch_or(occasion as u8, Relaxed);
        self.thread.unpark();
    }
}

/// The running thread.
#[derive(Debug)]
pub struct Poker {
    pub trigger: Trigger,
    thread: Option<JoinHandle<()>>,
}

impl Poker {
    pub fn start(maps: Arc<Maps>, interface: String) -> Result<Self, Error> {
        let requests = Arc::new(Requests::default());
        let worker = Worker { maps, interface, requests: requests.clone() };
        let thread = thread::Builder::new().name("poker".into()).spawn(move || worker.run());
        let thread =
            thread.map_err(|error| Error::kernel("start a thread", error, "raise the limit on tasks"))?;
        Ok(Self { trigger: Trigger { requests, thread: thread.thread().clone() }, thread: Some(thread) })
    }
}

impl Drop for Poker {
    fn drop(&mut self) {
        self.trigger.requests.stopping.store(true, Relaxed);
        self.trigger.thread.unpark();
        if let Some(thread) = self.thread.take() {
            // A panic there has been printed, and there is nothing left to stop.
            let _ = thread.join();
        }
    }
}

struct Worker {
    maps: Arc<Maps>,
    interface: String,
    requests: Arc<Requests>,
}

impl Worker {
    fn run(&self) {
        let mut refresh_at = Instant::now() + REFRESH;
        let mut tick_at = Instant::now() + TICK;
        let mut alarmed_at: Option<Instant> = None;
        while !self.requests.stopping.load(Relaxed) {
            let occasions = self.requests.occasions.swap(0, Relaxed);
            let is = |occasion: Occasion| occasions & occasion as u8 != 0;
            let is_new_alarm = is(Occasion::Alarm) && alarmed_at.is_none_or(|at| at.elapsed() > ALARM_GAP);
            let everything = is(Occasion::Everything) || is_new_alarm || Instant::now() >= refresh_at;
            if !everything && occasions == 0 {
                if Instant::now() >= tick_at {
                    tick_at = self.tick();
                }
                thread::park_timeout(refresh_at.min(tick_at).saturating_duration_since(Instant::now()));
                continue;
            }
            if Instant::now() >= refresh_at
                && let Err(error) = self.sweep_transcripts()
            {
                tracing::warn!("replica: {error}");
            }
            let started = Instant::now();
            match self.choose(everything, is(Occasion::Alarm)) {
                Ok(flows) => self.poke(&flows),
                Err(error) => tracing::warn!("replica: {error}"),
            }
            if everything {
                refresh_at = Instant::now() + REFRESH;
            }
            if is(Occasion::Takeover) {
                refresh_at = Instant::now() + AFTER_TAKEOVER;
            }
            if is(Occasion::Alarm) {
                alarmed_at = Some(Instant::now());
            }
            // Leaves most of a core to the server, however large the table.
            thread::sleep((2 * started.elapsed()).min(Duration::from_millis(100)));
        }
    }

    /// Pokes the connections that may be waiting for a time limit, and says when to do so again.
    fn tick(&self) -> Instant {
        let started = Instant::now();
        let now = holdline_router::Instant::from_ms(holdline_datapath::kernel_ms());
        let mut flows = Vec::new();
        let scanned = self.maps.live.for_each(|&key, connection| {
            if connection.is_waiting() && connection.quiet_ms(now) >= TICK_QUIET_MS {
                flows.push((connection.quiet_ms(now), key));
            }
        });
        if let Err(error) = scanned {
            tracing::debug!("replica: {error}");
        }
        // Each has the same chance, however long others have been waiting for a slow client or server.
        let (chosen, _) = flows.partial_shuffle(&mut rand::rng(), MAX_TICKED);
        self.poke(chosen);
        started + TICK.max(TICK_SHARE * started.elapsed()).min(Duration::from_secs(1))
    }

    /// Removes the transcripts that a race, or a join that failed, has left with no connection.
    fn sweep_transcripts(&self) -> Result<(), Error> {
        let mut keys = Vec::new();
        self.maps.transcripts.for_each(|&key, _| keys.push(key))?;
        for key in &keys {
            if self.maps.live.get(key)?.is_none() {
                self.maps.transcripts.remove(key)?;
            }
        }
        Ok(())
    }

    /// The connections to poke, those most likely to be waiting first.
    fn choose(&self, everything: bool, handshakes: bool) -> Result<Vec<(u32, FlowKey)>, Error> {
        let now = holdline_router::Instant::from_ms(holdline_datapath::kernel_ms());
        let mut flows = Vec::new();
        if handshakes {
            self.maps.recent.for_each(|&key, connection| {
                let quiet_ms = connection.quiet_ms(now);
                if connection.phase() == Phase::Answered
                    && quiet_ms < ACTIVE_MS
                    && flows.len() < MAX_HANDSHAKES
                {
                    flows.push((quiet_ms, key));
                }
            })?;
        }
        self.maps.live.for_each(|&key, connection| {
            if everything || connection.quiet_ms(now) < ACTIVE_MS {
                flows.push((connection.quiet_ms(now), key));
            }
        })?;
        flows.sort_unstable_by_key(|&(quiet_ms, _)| quiet_ms);
        Ok(flows)
    }

    fn poke(&self, flows: &[(u32, FlowKey)]) {
        let mut sockets = HashMap::new();
        for (index, burst) in flows.chunks(BURST).enumerate() {
            if self.requests.stopping.load(Relaxed) {
                return;
            }
            if index != 0 {
                thread::sleep(Duration::from_millis(1));
            }
            let is_alarmed = self.requests.occasions.load(Relaxed) & Occasion::Alarm as u8 != 0;
            let repeated =
                if is_alarmed && index % REPEAT_BURSTS == 1 { &flows[..BURST / REPEAT_BURSTS] } else { &[] };
            for (_, key) in repeated.iter().chain(burst) {
                // A lost poke leaves the connection to TCP's own timers.
                if let Err(error) = self.send(&mut sockets, key) {
                    tracing::debug!("replica: cannot report {key:?}: {error}");
                }
            }
        }
    }

    fn send(&self, sockets: &mut HashMap<IpAddr, Socket>, key: &FlowKey) -> io::Result<()> {
        let (service, client) = (SocketAddr::from(key.service), SocketAddr::from(key.client));
        let socket = match sockets.entry(service.ip()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(crate::socket::raw(&self.interface, service.ip())?),
        };
        let ip = match (service.ip(), client.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
            (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
            _ => return Err(io::ErrorKind::InvalidData.into()),
        };
        let mut packet = Vec::new();
        let tcp = ip.tcp(service.port(), client.port(), 0, 0).psh();
        tcp.write(&mut packet, &holdline_router::wire::poke()).map_err(io::Error::other)?;
        socket.send_to(&packet, &SocketAddr::new(client.ip(), 0).into()).map(drop)
    }
}
