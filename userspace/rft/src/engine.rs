//! One member's loop. It joins the replica and the group to a [`Surroundings`], which is real or simulated.

use std::net::SocketAddr;

use holdline_heartbeat::Condition;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until};

use crate::config::ms;
use crate::directory::Seat;
use crate::group::{Group, Lease, Mood, News, Outbox, Packet, Phase, Ports};
use crate::replica::Replica;
use crate::wire::{self, Datagram, Family};
use crate::{Config, Context, Error, Time, XApp};

/// The bound of each channel between the engine and the group.
const CHANNEL: usize = 1024;
/// How often input is taken in a row before messages are handled. Reading goes first, so that under overload
/// it is the queue that sheds, and not the socket, where heartbeats would be lost too.
const MAX_READS: u32 = 32;
/// How long the group's tasks, which share the thread, may be kept waiting.
const TURN: Time = Time::from_millis(2);
/// How long a member stays after a panic, so that its answer arrives before the message can be re-routed.
const LINGER: Time = Time::from_millis(100);
/// How long a member may take to leave, in multiples of `fail_ms`.
const LEAVE_PATIENCE: u32 = 10;

type Inspection<X> = Box<dyn FnOnce(&Replica<X>) + Send>;

pub enum Order<X: XApp> {
    Inspect(Inspection<X>),
    /// Hand the contexts over, and then stop.
    Leave,
}

/// All of a member's I/O.
pub trait Surroundings {
    /// What waits for the replica.
    type Input;

    /// Waits for input. Cancelling this must lose nothing.
    async fn next(&mut self, has_room: bool) -> Result<Self::Input, Error>;

    /// Gives the replica what is not a datagram, and returns the datagrams.
    fn unpack<X: XApp>(&mut self, input: Self::Input, replica: &mut Replica<X>) -> Vec<Datagram>;

    /// Sends datagrams and the replica's RMR frames, without waiting for any peer.
    async fn send<X: XApp>(&mut self, datagrams: Vec<Datagram>, replica: &mut Replica<X>);

    /// Tells the gateways.
    fn announce(&mut self, condition: Condition);
}

pub struct Engine<X: XApp> {
    replica: Replica<X>,
    started: Instant,
    group: JoinHandle<Result<(), Error>>,
    packets: mpsc::Sender<(SocketAddr, Packet)>,
    mood: watch::Sender<Mood>,
    outbox: mpsc::Receiver<Datagram>,
    news: mpsc::Receiver<News>,
    /// When to stop, even if the contexts have not been handed over.
    leave_by: Option<Time>,
}

impl<X: XApp> Engine<X> {
    /// Also returns the routes that this member should write, while it leads.
    pub fn new(config: Config, app: X, unix_ms: u64, random: u32) -> (Self, watch::Receiver<Option<Lease>>) {
        let me = Seat { address: config.listen, id: unix_ms << 20 | u64::from(random >> 12) };
        let ((packets, their_packets), (their_outbox, outbox)) =
            (mpsc::channel(CHANNEL), mpsc::channel(CHANNEL));
        let (their_news, news) = mpsc::channel(CHANNEL);
        let ((mood, their_mood), (their_lease, lease)) =
            (watch::channel(Mood::default()), watch::channel(None));
        let ports = Ports {
            packets: their_packets,
            mood: their_mood,
            outbox: Outbox(their_outbox),
            news: their_news,
            lease: their_lease,
        };
        let group = Group::new(me, config.clone(), X::Context::VERSION, unix_ms, ports).spawn();
        let replica = Replica::new(me, config, app);
        (Self { replica, started: Instant::now(), group, packets, mood, outbox, news, leave_by: None }, lease)
    }

    /// Returns when the member has left, or at once when `orders` closes.
    pub async fn run(
        mut self,
        mut io: impl Surroundings,
        mut orders: mpsc::Receiver<Order<X>>,
    ) -> Result<(), Error> {
        let (started, mut reads, mut next_turn) = (self.started, 0, TURN);
        let mut alarm = std::pin::pin!(sleep_until(started));
        let mut datagrams = Vec::new();
        loop {
            let has_work = self.replica.has_work();
            let mut input = None;
            tokio::select! {
                biased;
                ended = &mut self.group => return Err(ended?.err().unwrap_or("the group has ended".into())),
                Some(news) = self.news.recv() => {
                    self.replica.world.now = started.elapsed();
                    self.replica.on_news(news);
                }
                _ = self.outbox.recv_many(&mut datagrams, CHANNEL), if !self.outbox.is_closed() => {}
                order = orders.recv() => match order {
                    Some(Order::Inspect(read)) => read(&self.replica),
                    Some(Order::Leave) => self.begin_leaving(),
                    None => return Ok(()),
                },
                next = io.next(self.replica.has_room()) => input = Some(next?),
                () = &mut alarm, if !has_work => {}
                () = std::future::ready(()), if has_work => {}
            }
            self.replica.world.now = started.elapsed();
            if let Some(input) = input {
                io.unpack(input, &mut self.replica)
                    .into_iter()
                    .for_each(|(from, body)| self.sort(from, &body));
                reads += 1;
                if reads < MAX_READS && self.replica.has_work() {
                    continue;
                }
            }
            reads = 0;
            let worked = self.replica.work(|| started.elapsed());
            if worked.is_ok() {
                self.replica.on_time()
            } else {
                self.replica.flush()
            }
            let has_left = self.has_left();
            if has_left {
                self.replica.wish(Vec::new());
            }
            datagrams.append(&mut self.replica.take_datagrams());
            io.send(std::mem::take(&mut datagrams), &mut self.replica).await;
            if let Err(panic) = worked {
                sleep(LINGER).await;
                return Err(panic.into());
            }
            if has_left {
                return Ok(());
            }
            io.announce(self.update_mood());
            let deadline = started + self.leave_by.unwrap_or(Time::MAX).min(self.replica.deadline());
            if alarm.deadline() != deadline {
                alarm.as_mut().reset(deadline);
            }
            if self.replica.world.now >= next_turn {
                next_turn = self.replica.world.now + TURN;
                tokio::task::yield_now().await;
            }
        }
    }

    fn sort(&mut self, from: SocketAddr, body: &[u8]) {
        match wire::split(body) {
            Some((Family::Group, rest)) => match Packet::decode(rest) {
                Some(packet) => {
                    self.replica.world.counters.shed_socket +=
                        u64::from(self.packets.try_send((from, packet)).is_err())
                }
                None => self.replica.world.counters.malformed += 1,
            },
            Some((family, rest)) => self.replica.on_datagram(from, family, rest),
            None => self.replica.world.counters.malformed += 1,
        }
    }

    fn begin_leaving(&mut self) {
        let patience = ms(self.replica.world.config.fail_ms) * LEAVE_PATIENCE;
        self.leave_by.get_or_insert(self.started.elapsed() + patience);
    }

    fn has_left(&self) -> bool {
        let world = &self.replica.world;
        let has_heir = world.outlook.neighbours.iter().any(|each| each.is_staying);
        let is_done = self.replica.has_handed_over() && !world.outlook.is_needed;
        self.leave_by.is_some_and(|limit| is_done || !has_heir || world.now >= limit)
    }

    fn update_mood(&self) -> Condition {
        let phase = match self.leave_by {
            None => Phase::Staying,
            Some(_) if self.replica.has_handed_over() => Phase::Left,
            Some(_) => Phase::Leaving,
        };
        let mood = Mood { phase, is_overloaded: self.replica.is_overloaded() };
        if *self.mood.borrow() != mood {
            self.mood.send_replace(mood);
        }
        // A member with no place is a last resort: it can only relay, or answer with no context.
        let is_placed = self.replica.is_seated() || (X::Context::IS_STATELESS && phase == Phase::Staying);
        if is_placed && !mood.is_overloaded { Condition::Ready } else { Condition::Overloaded }
    }
}
