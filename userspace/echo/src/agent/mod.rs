//! The agent: the reliable entry point beside an eNodeB. It has no socket and no clock.
//!
//! It ends S1AP, finds out which phone each message is about, and gives the core each phone's events one at a
//! time, numbered, until they are answered. It is deterministic, so that a pair can run it in step.

mod application;
mod cells;
mod links;
mod mail;
mod phones;
mod schedule;
mod strangers;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use holdline_sctp::Time;
use serde::{Deserialize, Serialize};

pub use application::Input;

use crate::protocol::{AgentId, LinkId, Timer, ToAgent, ToCore};
use crate::s1ap::Network;
use crate::values::Imsi;
use schedule::Schedule;

/// Sends to one site before the next is tried.
const TRIES_PER_SITE: u32 = 3;

/// An SCTP association.
pub type CellId = u64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// At least one.
    pub sites: Vec<SocketAddr>,
    pub retry: Duration,
    pub hello: Duration,
    /// Events of all phones together.
    pub max_queued: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    ToEnb {
        cell: CellId,
        stream: u16,
        pdu: Vec<u8>,
    },
    Abort(CellId),
    ToCore(SocketAddr, ToCore),
    /// For the log.
    Complaint(String),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    pub received: u64,
    pub sent: u64,
    pub requests: u64,
    pub retries: u64,
    pub resyncs: u64,
    /// Request IDs that another agent handed over.
    pub inherited: u64,
    pub site_changes: u64,
    pub bad_pdus: u64,
    /// Messages refused because a queue was full.
    pub shed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Due {
    Hello,
    Retry(Imsi),
    Timer(Imsi, Timer),
    Link(LinkId),
    Mail(AgentId),
}

/// The sends of one message that waits for its answer.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Tries {
    count: u32,
    site: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Agent {
    id: AgentId,
    settings: Settings,
    now: Time,
    schedule: Schedule<Due>,
    /// The site that answered last.
    site: usize,
    /// Gives links, events and borrowed S1AP IDs their numbers.
    serial: u64,
    network: Option<Network>,
    roster: cells::Roster,
    cells: BTreeMap<CellId, cells::Cell>,
    links: BTreeMap<LinkId, links::Link>,
    phones: BTreeMap<Imsi, phones::Phone>,
    m_tmsis: BTreeMap<u32, Imsi>,
    /// Phones with something to send, while the window is full.
    waiting: VecDeque<Imsi>,
    in_window: usize,
    /// Events in the phones' queues, and links whose phone is not known yet.
    queued: usize,
    overloaded: bool,
    mail: mail::Mail,
    counters: Counters,
    #[serde(skip)]
    actions: Vec<Action>,
}

#[derive(Debug, Serialize)]
pub struct Status {
    pub id: String,
    /// Whether the core has answered the latest hello.
    pub core: bool,
    pub site: SocketAddr,
    pub enbs: Vec<cells::CellStatus>,
    pub phones: usize,
    pub connections: usize,
    pub queued: usize,
    pub overloaded: bool,
    pub counters: Counters,
}

impl Agent {
    /// `id` must be random.
    pub fn new(id: AgentId, settings: Settings) -> Self {
        Self {
            id,
            settings,
            now: Time::ZERO,
            schedule: Schedule::default(),
            site: 0,
            // An answer meant for an earlier agent on this address then matches nothing.
            serial: id >> 24,
            network: None,
            roster: cells::Roster::default(),
            cells: BTreeMap::new(),
            links: BTreeMap::new(),
            phones: BTreeMap::new(),
            m_tmsis: BTreeMap::new(),
            waiting: VecDeque::new(),
            in_window: 0,
            queued: 0,
            overloaded: false,
            mail: mail::Mail::default(),
            counters: Counters::default(),
            actions: Vec::new(),
        }
    }

    /// Runs `work` at the Unix time `now`, and gives what is to be done for it.
    pub fn at(&mut self, now: Time, work: impl FnOnce(&mut Self)) -> Vec<Action> {
        self.now = now;
        work(self);
        self.fill_window();
        self.signal_overload();
        std::mem::take(&mut self.actions)
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.schedule.next()
    }

    pub fn expire(&mut self) {
        while let Some(due) = self.schedule.pop(self.now) {
            match due {
                Due::Hello => self.say_hello(),
                Due::Retry(imsi) => self.transmit(imsi),
                Due::Timer(imsi, timer) => self.on_timer(imsi, timer),
                Due::Link(link) => self.on_link_timeout(link),
                Due::Mail(agent) => self.resend_mail(agent),
            }
        }
    }

    /// Starts, or takes over from a partner whose last datagrams may be lost.
    pub fn resume(&mut self) {
        self.say_hello();
        let busy: Vec<_> =
            self.phones.iter().filter(|(_, phone)| phone.is_busy()).map(|(&imsi, _)| imsi).collect();
        busy.into_iter().for_each(|imsi| self.transmit(imsi));
    }

    pub fn on_core(&mut self, from: SocketAddr, message: ToAgent) {
        match message {
            ToAgent::Welcome { agent, edition, network } if agent == self.id => {
                self.on_welcome(edition, network)
            }
            ToAgent::Located { link, imsi } => self.on_located(link, imsi),
            ToAgent::Prepared { imsi, ballot, prepared } => self.on_prepared(imsi, ballot, prepared),
            ToAgent::Done { imsi, ballot, id, outcome } => self.on_done(imsi, ballot, id, outcome),
            ToAgent::Fenced { imsi, ballot, id, round } => self.on_fenced(imsi, ballot, id, round),
            ToAgent::Post { from, to, post } if to == self.id => self.on_post(from, post),
            ToAgent::Order { imsi, order, ticket } => self.on_order(imsi, order, (from, ticket)),
            ToAgent::Welcome { .. } | ToAgent::Post { .. } => {}
        }
    }

    pub fn status(&self) -> Status {
        Status {
            id: format!("{:016x}", self.id),
            core: self.network.is_some() && self.roster.is_heard(),
            site: self.address_of(self.site),
            enbs: self.cells.values().filter_map(cells::Cell::status).collect(),
            phones: self.phones.len(),
            connections: self.links.len(),
            queued: self.queued,
            overloaded: self.overloaded,
            counters: self.counters,
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn now_ms(&self) -> u64 {
        self.now.as_millis() as u64
    }

    fn address_of(&self, site: usize) -> SocketAddr {
        self.settings.sites[site % self.settings.sites.len()]
    }

    /// Sends a message for the first time or again, and sets `due` for the time after that.
    fn try_send(&mut self, tries: Tries, due: Due, message: ToCore) -> Tries {
        let site = match tries.count {
            0 => self.site,
            count if count % TRIES_PER_SITE == 0 => (tries.site + 1) % self.settings.sites.len(),
            _ => tries.site,
        };
        self.counters.retries += u64::from(tries.count > 0);
        self.actions.push(Action::ToCore(self.address_of(site), message));
        self.schedule.set(due, self.now + self.settings.retry * (1 << tries.count.min(3)));
        Tries { count: tries.count.saturating_add(1), site }
    }

    /// A site that answered where another did not gets all that follows.
    fn note_answer(&mut self, tries: Tries) {
        if tries.count > TRIES_PER_SITE && tries.site != self.site {
            self.site = tries.site;
            self.counters.site_changes += 1;
        }
    }
}
