//! One emulated eNodeB on a real SCTP association.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use holdline_sctp::{AssociationId, Config, Endpoint, Event, Message, RawSocket};
use holdline_userplane::Bearer;
use nix::poll::{PollFd, PollFlags, poll};

use super::{Failure, Procedure, Progress, Radio, Sims, State};
use crate::s1ap::PPID;

/// The longest that a procedure may take.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL_MS: u16 = 5;
const READ_BATCH: usize = 64;

/// What a run has done.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// S1AP messages, both ways.
    pub messages: u64,
    /// How long each procedure took.
    pub waits: Vec<Duration>,
}

/// An eNodeB and its phones. It blocks, and needs `CAP_NET_RAW`.
pub struct Driver {
    socket: RawSocket,
    endpoint: Endpoint,
    core: SocketAddr,
    association: AssociationId,
    streams: u16,
    radio: Radio,
    origin: Instant,
    messages: u64,
}

fn failure(error: impl std::fmt::Display) -> Failure {
    Failure(error.to_string())
}

impl Driver {
    /// Sets S1 up from a socket that is bound to one address.
    pub fn connect(socket: RawSocket, core: SocketAddr, sims: Sims) -> Result<Self, Failure> {
        let local = socket.local().ip();
        let config = Config { send_buffer_bytes: 8 << 20, ..Config::default() };
        let endpoint = Endpoint::new(socket.local(), config, rand::random()).map_err(failure)?;
        let (radio, origin) = (Radio::new(sims, local), Instant::now());
        let mut driver = Self {
            socket,
            endpoint,
            core,
            association: AssociationId(u64::MAX),
            streams: 0,
            radio,
            origin,
            messages: 0,
        };
        driver.reconnect().map(|()| driver)
    }

    /// Drops the association and sets S1 up again. Idle phones notice nothing.
    pub fn reconnect(&mut self) -> Result<(), Failure> {
        self.endpoint.abort(self.association);
        while self.endpoint.poll_event().is_some() {}
        self.association = self.endpoint.connect(self.socket.local().ip(), self.core).map_err(failure)?;
        let began = Instant::now();
        while !self.turn()?.contains(&Progress::SetUp) {
            super::require(began.elapsed() < PATIENCE, "the core does not answer S1 setup")?;
        }
        Ok(())
    }

    /// Sends what waits, and handles what arrives within a moment.
    fn turn(&mut self) -> Result<Vec<Progress>, Failure> {
        let mut progress = Vec::new();
        self.exchange(&mut progress)?;
        // An interruption only brings the next turn forward.
        let _ = poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], POLL_MS);
        self.endpoint.advance(self.origin.elapsed());
        for packet in std::iter::from_fn(|| self.socket.recv().ok()).take(READ_BATCH) {
            self.endpoint.handle_packet(&packet);
        }
        self.exchange(&mut progress).map(|()| progress)
    }

    /// Answers every message that has arrived, and puts all that is to be sent on the wire.
    fn exchange(&mut self, progress: &mut Vec<Progress>) -> Result<(), Failure> {
        loop {
            for (_, connection, payload) in self.radio.outgoing.drain(..) {
                let stream = connection
                    .and_then(|id| id.checked_rem(u32::from(self.streams) - 1))
                    .map_or(0, |index| 1 + index as u16);
                self.endpoint
                    .send(self.association, Message { stream, ppid: PPID, payload })
                    .map_err(failure)?;
                self.messages += 1;
            }
            match self.endpoint.poll_event() {
                Some(Event::Connected(_, info)) => {
                    self.streams = info.outbound_streams;
                    self.radio.set_up(0)?;
                }
                Some(Event::Message(_, message)) => {
                    self.messages += 1;
                    progress.extend(self.radio.receive(0, &message.payload)?);
                }
                Some(Event::Closed(_, reason)) => {
                    return Err(Failure(format!("the association has ended: {reason}")));
                }
                Some(Event::Writable(_)) => {}
                None => break,
            }
        }
        std::iter::from_fn(|| self.endpoint.poll_transmit()).for_each(|packet| self.socket.send(&packet));
        Ok(())
    }

    /// Takes the phones in turn, `at_once` at a time, through what `next` gives for each.
    ///
    /// `next` is told the phone's number and state, and the totals so far. A phone that gets `None` rests, and the
    /// run ends when all do.
    pub fn run(
        &mut self,
        at_once: usize,
        mut next: impl FnMut(usize, State, &Totals) -> Option<Procedure>,
    ) -> Result<Totals, Failure> {
        let (mut waiting, mut busy) =
            ((0..self.radio.phones.len()).collect::<VecDeque<_>>(), BTreeMap::new());
        let (mut totals, before) = (Totals::default(), self.messages);
        while !(waiting.is_empty() && busy.is_empty() && self.radio.outgoing.is_empty()) {
            while busy.len() < at_once
                && !self.radio.is_overloaded
                && let Some(phone) = waiting.pop_front()
            {
                if let Some(procedure) = next(phone, self.radio.phones[phone].state(), &totals) {
                    self.radio.begin(phone, procedure)?;
                    busy.insert(phone, Instant::now());
                }
            }
            let progress = self.turn()?;
            if progress.is_empty()
                && let Some((&phone, _)) = busy.iter().find(|(_, began)| began.elapsed() > PATIENCE)
            {
                let phone = &self.radio.phones[phone];
                return Err(Failure(format!("{} got no answer in {:?}", phone.imsi, phone.procedure)));
            }
            for each in progress {
                if let Progress::Finished(phone) = each {
                    totals.waits.extend(busy.remove(&phone).map(|began| began.elapsed()));
                    waiting.push_back(phone);
                }
            }
            totals.messages = self.messages - before;
        }
        Ok(totals)
    }

    /// Takes every phone to `wanted`.
    pub fn bring_all_to(&mut self, wanted: State, at_once: usize) -> Result<Totals, Failure> {
        self.run(at_once, |_, state, _| match (state, wanted) {
            _ if state == wanted => None,
            (_, State::Detached) => Some(Procedure::Detach),
            _ => Some(state.onward()),
        })
    }

    /// Both ends of a connected phone's tunnel. The rate limits are left out.
    pub fn bearer(&self, phone: usize) -> Option<Bearer> {
        let (phone, IpAddr::V4(local)) = (self.radio.phones.get(phone)?, self.radio.address) else {
            return None;
        };
        let enodeb = Some((local, phone.connection?));
        Some(Bearer {
            teid: phone.uplink?.teid,
            address: phone.address?,
            enodeb,
            uplink_kbps: 0,
            downlink_kbps: 0,
        })
    }

    /// Each attached phone's address.
    pub fn addresses(&self) -> Vec<Ipv4Addr> {
        self.radio
            .phones
            .iter()
            .filter(|phone| phone.is_registered)
            .filter_map(|phone| phone.address)
            .collect()
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.endpoint.abort(self.association);
        std::iter::from_fn(|| self.endpoint.poll_transmit()).for_each(|packet| self.socket.send(&packet));
    }
}

impl State {
    /// The next procedure of a phone that attaches, and then goes between idle and connected.
    pub fn onward(self) -> Procedure {
        match self {
            Self::Detached => Procedure::Attach,
            Self::Idle => Procedure::Service,
            Self::Connected => Procedure::Release,
        }
    }
}

impl Totals {
    /// The wait that this share of the procedures stayed within.
    pub fn wait_at(&self, share: f64) -> Duration {
        let mut waits = self.waits.clone();
        waits.sort_unstable();
        waits.get((waits.len().saturating_sub(1) as f64 * share) as usize).copied().unwrap_or_default()
    }
}
