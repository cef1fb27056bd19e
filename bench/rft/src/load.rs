//! The workload: one RMR connection to each member, with attaches, handover requests and detaches in turn.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use holdline_rmr::Frame;
use holdline_xapps::cell_selector::{Decision, Event, REPORT_KIND, Report};
use nix::poll::{PollFd, PollFlags, ppoll};

/// For each member.
pub const SITES: usize = 16;
const CELLS: u32 = 3;
/// How often a paced generator sends what has become due. The wait counts as latency.
const TICK: Duration = Duration::from_micros(100);
/// How long an answer may take before its message counts as lost.
const PATIENCE: Duration = Duration::from_secs(10);
/// Bounds what an overloaded run holds.
const MAX_UNANSWERED: u32 = 4096;

pub struct Target {
    pub address: SocketAddr,
    pub sites: Vec<String>,
}

#[derive(Clone, Copy)]
pub enum Pace {
    /// As fast as answers come, with this many outstanding on each connection.
    Window(u32),
    /// This many a second in all, whether or not answers come.
    Rate(f64),
}

pub struct Measured {
    pub per_second: f64,
    /// From when each message was due to be sent. Zero for [`Pace::Window`].
    pub p99_ms: f64,
}

/// Bytes that have been read, and not yet taken as frames.
pub struct Inbox {
    bytes: Vec<u8>,
    end: usize,
}

impl Default for Inbox {
    fn default() -> Self {
        Self { bytes: vec![0; 256 << 10], end: 0 }
    }
}

impl Inbox {
    /// Reads once, and passes on each whole frame. Gives false at the end of the stream.
    pub fn read(
        &mut self,
        mut stream: &TcpStream,
        mut take: impl FnMut(Frame<'_>) -> Result<()>,
    ) -> Result<bool> {
        match stream.read(&mut self.bytes[self.end..]) {
            Ok(0) => return Ok(false),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            read => self.end += read?,
        }
        let mut at = 0;
        while let Some(length) =
            Frame::length(&self.bytes[at..self.end])?.filter(|length| at + length <= self.end)
        {
            take(Frame::decode(&self.bytes[at..at + length])?)?;
            at += length;
        }
        self.bytes.copy_within(at..self.end, 0);
        self.end -= at;
        Ok(true)
    }
}

pub fn site_name(number: usize) -> String {
    format!("gnb_001_01_{number:08x}")
}

fn frame(site: &str, report: &Report) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    Frame { meid: site.as_bytes(), ..Frame::new(REPORT_KIND, &report.encode()) }.encode(&mut bytes)?;
    Ok(bytes)
}

fn handover() -> Event {
    Event::Handover((0..CELLS).map(|cell| (cell, -80 - cell as i16)).collect())
}

/// Sends each site a message that changes nothing.
pub fn introduce(address: SocketAddr, sites: impl Iterator<Item = String>) -> Result<TcpStream> {
    let mut stream = TcpStream::connect(address)?;
    for site in sites {
        stream.write_all(&frame(&site, &Report { ue: 0, cell: 0, event: handover() })?)?;
    }
    Ok(stream)
}

struct Connection {
    stream: TcpStream,
    /// Sent round and round, each with whether it is an update. They are encoded once, to leave the CPUs to the xApps.
    script: Vec<(Vec<u8>, bool)>,
    unsent: Vec<u8>,
    inbox: Inbox,
    sent: u32,
    answered: u32,
}

pub struct Generator {
    connections: Vec<Connection>,
    /// How many attaches and detaches it has sent.
    pub updates: u64,
}

impl Connection {
    fn open(Target { address, sites }: Target) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        let mut script = Vec::new();
        for (cell, event) in
            (0..CELLS).flat_map(|cell| [Event::Attach, handover(), Event::Detach].map(|event| (cell, event)))
        {
            for site in &sites {
                let report = Report { ue: script.len() as u32, cell, event: event.clone() };
                script.push((frame(site, &report)?, report.change().is_some()));
            }
        }
        Ok(Self { stream, script, unsent: Vec::new(), inbox: Inbox::default(), sent: 0, answered: 0 })
    }

    /// Gives how many updates it added.
    fn send_up_to(&mut self, count: u32) -> Result<u64> {
        let mut updates = 0;
        while self.sent < count {
            let (frame, is_update) = &self.script[self.sent as usize % self.script.len()];
            self.unsent.extend_from_slice(frame);
            (self.sent, updates) = (self.sent + 1, updates + u64::from(*is_update));
        }
        match (!self.unsent.is_empty()).then(|| self.stream.write(&self.unsent)) {
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {}
            written => drop(self.unsent.drain(..written.transpose()?.unwrap_or(0))),
        }
        Ok(updates)
    }

    /// Answers must come in order, so that one which is lost cannot hide.
    fn receive(&mut self) -> Result<()> {
        let is_open = self.inbox.read(&self.stream, |frame| {
            let decision = Decision::decode(frame.payload).context("an answer holds no decision")?;
            ensure!(
                decision.ue == self.answered % self.script.len() as u32,
                "message {} was lost",
                self.answered
            );
            self.answered += 1;
            Ok(())
        })?;
        ensure!(is_open, "a member closed its connection");
        Ok(())
    }
}

impl Generator {
    pub fn connect(targets: Vec<Target>) -> Result<Self> {
        Ok(Self {
            connections: targets.into_iter().map(Connection::open).collect::<Result<_>>()?,
            updates: 0,
        })
    }

    pub fn run(&mut self, pace: Pace, length: Duration) -> Result<Measured> {
        let (start, count, mut latencies_ms) = (Instant::now(), self.connections.len() as f64, Vec::new());
        self.connections.iter_mut().for_each(|each| (each.sent, each.answered) = (0, 0));
        loop {
            let elapsed = start.elapsed();
            for connection in &mut self.connections {
                let due = match pace {
                    Pace::Window(window) => u32::from(elapsed < length) * (connection.answered + window),
                    Pace::Rate(rate) => (elapsed.min(length).as_secs_f64() * rate / count) as u32,
                };
                self.updates += connection.send_up_to(due.min(connection.answered + MAX_UNANSWERED))?;
            }
            if elapsed >= length && self.connections.iter().all(|each| each.answered == each.sent) {
                break;
            }
            ensure!(elapsed < length + PATIENCE, "messages were lost");
            let mut sources: Vec<_> = self
                .connections
                .iter()
                .map(|each| PollFd::new(each.stream.as_fd(), PollFlags::POLLIN))
                .collect();
            ppoll(&mut sources, Some(TICK.into()), None)?;
            let ready: Vec<_> = sources.iter().map(|source| source.any() == Some(true)).collect();
            for (connection, _) in self.connections.iter_mut().zip(ready).filter(|(_, is_ready)| *is_ready) {
                let before = connection.answered;
                connection.receive()?;
                if let Pace::Rate(rate) = pace {
                    let (now_ms, gap_ms) = (start.elapsed().as_secs_f64() * 1e3, 1e3 * count / rate);
                    latencies_ms.extend(
                        (before..connection.answered).map(|number| now_ms - f64::from(number + 1) * gap_ms),
                    );
                }
            }
        }
        let per_second = self.connections.iter().map(|each| f64::from(each.answered)).sum::<f64>()
            / start.elapsed().as_secs_f64();
        latencies_ms.sort_unstable_by(f64::total_cmp);
        let p99_ms = latencies_ms.get(latencies_ms.len() * 99 / 100).copied().unwrap_or(0.0);
        Ok(Measured { per_second, p99_ms })
    }
}
