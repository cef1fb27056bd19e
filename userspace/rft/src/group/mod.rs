//! Membership: finds the other members, founds or joins their Raft group, and keeps it led.
//!
//! This is a task, since openraft is, but it has no socket: datagrams come and go by channel.

mod council;
mod peers;
mod rpc;
mod store;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use council::{Council, Metrics, is_quorum};
use holdline_routes::Routes;
use openraft::ServerState;
use peers::{Hello, LATE_BEATS, Peers};
pub use peers::{Mood, Neighbour, Phase};
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, MissedTickBehavior};

use crate::config::FAIL_BEATS;
use crate::directory::{Command, Directory, Epoch, Generation, MemberId, Seat};
use crate::wire::{self, Datagram, Family};
use crate::{Config, Error};

/// Between two steps of rebalancing, so that each has time to finish.
const REBALANCE_BEATS: u64 = 5;

#[derive(Debug, Deserialize, Serialize)]
pub enum Packet {
    Hello(Hello),
    Propose(Generation, Command),
    Call { generation: Generation, to: MemberId, number: u64, call: rpc::Call },
    Answer { generation: Generation, number: u64, answer: rpc::Answer },
}

impl Packet {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

/// What the group tells the replica.
pub enum News {
    Outlook(Outlook),
    Command(Epoch, Command),
    Directory(Box<Directory>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outlook {
    pub neighbours: Vec<Neighbour>,
    pub leader: Option<SocketAddr>,
    pub term: u64,
    /// Whether a leader counts on this member's vote.
    pub is_needed: bool,
}

/// What a leader writes into the gateways.
#[derive(Clone, Debug)]
pub struct Lease {
    pub term: u64,
    pub members: Vec<SocketAddr>,
    pub routes: Arc<Routes>,
}

#[derive(Clone)]
pub struct Outbox(pub mpsc::Sender<Datagram>);

impl Outbox {
    /// A full channel drops it, as the network might.
    fn send(&self, to: SocketAddr, packet: &Packet) {
        let _ = self.0.try_send((to, wire::encode(Family::Group, packet)));
    }
}

/// The group's ends of its channels to the engine.
pub struct Ports {
    pub packets: mpsc::Receiver<(SocketAddr, Packet)>,
    pub mood: watch::Receiver<Mood>,
    pub outbox: Outbox,
    pub news: mpsc::Sender<News>,
    pub lease: watch::Sender<Option<Lease>>,
}

pub struct Group {
    me: Seat,
    config: Config,
    /// The Unix time in milliseconds at an instant.
    clock: (u64, Instant),
    ports: Ports,
    hello: Hello,
    peers: Peers,
    council: Option<Council>,
    outlook: Outlook,
    beats: u64,
    /// For how many beats this member could have stood for election, and could have founded a group.
    electable: u32,
    orphaned: u32,
    /// For how many more beats this member may itself be the one that is cut off.
    doubt: u32,
    has_warned: bool,
}

impl Group {
    pub fn new(me: Seat, config: Config, version: u32, unix_ms: u64, ports: Ports) -> Self {
        Self {
            me,
            hello: Hello { xapp: (config.xapp.clone(), version), id: me.id, ..Hello::default() },
            config,
            clock: (unix_ms, Instant::now()),
            ports,
            peers: Peers::default(),
            council: None,
            outlook: Outlook::default(),
            beats: 0,
            electable: 0,
            orphaned: 0,
            doubt: 0,
            has_warned: false,
        }
    }

    /// The task ends when the engine does, or with an error if Raft does.
    // Inlined, it would have every xApp's crate compile all of openraft again.
    #[inline(never)]
    pub fn spawn(self) -> JoinHandle<Result<(), Error>> {
        tokio::spawn(self.run())
    }

    async fn run(mut self) -> Result<(), Error> {
        let mut beat = tokio::time::interval(self.config.beat());
        beat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = beat.tick() => self.on_beat().await?,
                packet = self.ports.packets.recv() => match packet {
                    Some((from, packet)) => self.on_packet(from, packet).await,
                    None => break,
                },
            }
        }
        self.dissolve().await;
        Ok(())
    }

    async fn dissolve(&mut self) {
        if let Some(council) = self.council.take() {
            let _ = council.raft.shutdown().await;
        }
    }

    async fn on_packet(&mut self, from: SocketAddr, packet: Packet) {
        match (packet, &mut self.council) {
            (Packet::Hello(hello), _) if hello.xapp != self.hello.xapp => {
                if !self.has_warned {
                    tracing::warn!(%from, theirs = ?hello.xapp, ours = ?self.hello.xapp, "a member runs another xApp or version");
                }
                self.has_warned = true;
            }
            (Packet::Hello(hello), _) if from != self.me.address => self.peers.on_hello(from, hello),
            (Packet::Propose(generation, command), Some(council)) if generation == council.generation => {
                council.on_proposal(command).await;
            }
            (Packet::Call { generation, to, number, call }, Some(council))
                if generation == council.generation && to == self.me.id =>
            {
                council.on_call(from, number, call);
            }
            (Packet::Answer { generation, number, answer }, Some(council))
                if generation == council.generation =>
            {
                council.dialler.on_answer(number, answer);
            }
            _ => {}
        }
    }

    async fn on_beat(&mut self) -> Result<(), Error> {
        self.beats += 1;
        self.peers.on_beat();
        self.hello.mood = *self.ports.mood.borrow();
        let led = self
            .peers
            .iter()
            .filter(|(_, hello)| hello.leads.is_some())
            .filter_map(|(_, hello)| hello.generation);
        if let Some(later) = led.max().filter(|&generation| Some(generation) > self.hello.generation) {
            self.enter(later).await?;
        } else if self.should_found() {
            self.found().await?;
        }
        let metrics = self.council.as_ref().map(Council::metrics);
        let mut outlook = Outlook { neighbours: self.peers.neighbours(), ..Outlook::default() };
        if let Some(metrics) = &metrics {
            metrics.running_state.clone()?;
            self.take_stand(metrics, &mut outlook);
            self.weigh_doubt(metrics, &outlook);
            self.lead(metrics);
            if let Some(council) = self.should_stand(metrics) {
                council.raft.trigger().elect().await?;
            }
        }
        let known = metrics
            .iter()
            .flat_map(|metrics| metrics.membership_config.nodes().filter_map(|(_, address)| *address));
        let all = self
            .config
            .members
            .iter()
            .copied()
            .chain(self.peers.iter().map(|(address, _)| address))
            .chain(known);
        let hello = Packet::Hello(self.hello.clone());
        for address in all.filter(|&address| address != self.me.address).collect::<BTreeSet<_>>() {
            self.ports.outbox.send(address, &hello);
        }
        if outlook != self.outlook {
            self.outlook = outlook.clone();
            let _ = self.ports.news.send(News::Outlook(outlook)).await;
        }
        Ok(())
    }

    /// The members of this generation that are heard, and this one.
    fn present(&self) -> impl Iterator<Item = (SocketAddr, &Hello)> {
        let others = self.peers.iter().filter(|(_, hello)| hello.generation == self.hello.generation);
        others.chain([(self.me.address, &self.hello)])
    }

    /// Decides who leads, as far as this member can tell.
    fn take_stand(&mut self, metrics: &Metrics, outlook: &mut Outlook) {
        let has_quorum = is_quorum(metrics, &self.present().map(|(_, hello)| hello.id).collect());
        let voters = || metrics.membership_config.voter_ids().collect();
        self.hello.leads = (metrics.state == ServerState::Leader && has_quorum).then(voters);
        (self.hello.term, self.hello.log_length) =
            (metrics.current_term, metrics.last_log_index.unwrap_or(0));
        let leader =
            self.present().filter(|(_, hello)| hello.leads.is_some()).max_by_key(|(_, hello)| hello.term);
        outlook.is_needed =
            leader.is_some_and(|(_, hello)| hello.leads.iter().flatten().any(|&id| id == self.me.id));
        (outlook.leader, outlook.term) = (leader.map(|(address, _)| address), metrics.current_term);
        self.hello.sees_leader = outlook.leader.is_some();
        self.hello.leads.take_if(|_| outlook.leader != Some(self.me.address));
    }

    /// A leader that is cut off loses the others one by one. If it unseated the first, Raft could commit that after
    /// the partition, and contexts would pass from live primaries to stale copies.
    fn weigh_doubt(&mut self, metrics: &Metrics, outlook: &Outlook) {
        let timely = outlook.neighbours.iter().filter(|each| !each.is_late).map(|each| each.seat.id);
        let is_sure = is_quorum(metrics, &timely.chain([self.me.id]).collect());
        self.doubt = if is_sure { self.doubt.saturating_sub(1) } else { LATE_BEATS };
    }

    fn lead(&mut self, metrics: &Metrics) {
        let Some(mut council) = self.council.take() else { return };
        let lease = self.hello.leads.as_ref().and_then(|_| council.lease(metrics));
        if lease.is_some() && self.doubt == 0 {
            let present: Vec<_> = self.present().collect();
            council.govern(&self.config, metrics, &present, self.beats.is_multiple_of(REBALANCE_BEATS));
        }
        self.council = Some(council);
        let mark = |lease: &Option<Lease>| lease.as_ref().map(|lease| (lease.term, lease.routes.digest()));
        if mark(&lease) != mark(&self.ports.lease.borrow()) {
            self.ports.lease.send_replace(lease);
        }
    }

    /// Stands only if a majority misses a leader too. The longest log goes first, and the others at intervals.
    fn should_stand(&mut self, metrics: &Metrics) -> Option<&Council> {
        let voters: BTreeSet<_> = metrics.membership_config.voter_ids().collect();
        let is_willing = |hello: &&Hello| !hello.sees_leader && voters.contains(&hello.id);
        let willing: Vec<_> = self.present().map(|(_, hello)| hello).filter(is_willing).collect();
        let can_win =
            is_willing(&&self.hello) && is_quorum(metrics, &willing.iter().map(|hello| hello.id).collect());
        let merit = |hello: &Hello| (hello.mood.phase == Phase::Staying, hello.log_length, Reverse(hello.id));
        let rank = willing.iter().filter(|hello| merit(hello) > merit(&self.hello)).count() as u32;
        let round = FAIL_BEATS / 3 * willing.len().max(2) as u32;
        self.electable = if can_win { self.electable + 1 } else { 0 };
        self.council.as_ref().filter(|_| can_win && self.electable % round == 1 + FAIL_BEATS / 3 * rank)
    }

    /// Whether most of the members are heard, and all have been without a leader for too long.
    fn should_found(&mut self) -> bool {
        let is_heard = |address: &&SocketAddr| {
            **address == self.me.address || self.peers.iter().any(|(heard, _)| heard == **address)
        };
        let members = &self.config.members;
        let hears_most = |all: &BTreeSet<SocketAddr>| {
            all.is_empty() || 2 * all.iter().filter(is_heard).count() > all.len()
        };
        // Those that joined later count too, or a minority could replace a group that is still led.
        let configured: BTreeSet<_> = members.iter().copied().collect();
        let mut known = configured.clone();
        if let Some(metrics) = self.council.as_ref().map(Council::metrics) {
            known.extend(metrics.membership_config.nodes().filter_map(|(_, address)| *address));
        }
        let has_majority = hears_most(&configured) && hears_most(&known);
        let is_led = |hello: &Hello| hello.sees_leader && hello.generation >= self.hello.generation;
        let is_orphan = !self.hello.sees_leader && !self.peers.iter().any(|(_, hello)| is_led(hello));
        let may_found = has_majority && is_orphan && self.hello.mood.phase == Phase::Staying;
        self.orphaned = if may_found { self.orphaned + 1 } else { 0 };
        let rank = self.peers.iter().filter(|&(address, _)| address < self.me.address).count() as u32;
        let wait = match self.latest_generation() {
            None if members.iter().all(|&address| address == self.me.address) => 0,
            None => 1 + rank,
            // Long enough for several elections.
            Some(_) => 5 + rank,
        };
        self.orphaned > wait * FAIL_BEATS
    }

    fn latest_generation(&self) -> Option<Generation> {
        self.peers.iter().map(|(_, hello)| hello.generation).chain([self.hello.generation]).max().flatten()
    }

    async fn found(&mut self) -> Result<(), Error> {
        let now_ms = self.clock.0 + self.clock.1.elapsed().as_millis() as u64;
        let unix_ms = now_ms.max(self.latest_generation().map_or(0, |latest| latest.unix_ms + 1));
        tracing::info!(xapp = self.config.xapp, "founding the group");
        let alone = BTreeMap::from([(self.me.id, Some(self.me.address))]);
        Ok(self.enter(Generation { unix_ms, founder: self.me.id }).await?.raft.initialize(alone).await?)
    }

    async fn enter(&mut self, generation: Generation) -> Result<&Council, Error> {
        self.dissolve().await;
        (self.hello.generation, self.orphaned) = (Some(generation), 0);
        let _ = self.ports.news.send(News::Directory(Box::new(Directory::new(generation)))).await;
        let (outbox, news) = (self.ports.outbox.clone(), self.ports.news.clone());
        Ok(self.council.insert(Council::new(self.me.id, generation, &self.config, outbox, news).await?))
    }
}
