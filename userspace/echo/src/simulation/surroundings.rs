//! What an instance sees of the world: a store, a network and an HSS, any step with which can go wrong.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use holdline_node::BoxFuture;
use holdline_sctp::Time;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tokio::sync::{mpsc, oneshot};

use crate::engine::{Abandoned, Peers, Query};
use crate::gtp::{Answer, Call, Datagram, Interface, Key, Packet};
use crate::lock;
use crate::mme::{Directory, hss};
use crate::protocol::AgentId;
use crate::store::{Change, Entry, Memory, Pending, Revision, Store, Unavailable};
use crate::values::{Ambr, Imsi, Qos};

pub const KEY: Key = Key([3; 32]);
pub const LONGEST_STALL: Duration = Duration::from_secs(8);
const CALL_TIMEOUT: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Mme,
    Sgw,
    Pgw,
}

pub type Instance = (Part, usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The instance dies, with all that it was doing.
    Crash,
    /// The step takes seconds.
    Stall,
    /// The message arrives twice, the second time much later.
    Duplicate,
    /// The message is lost, or the store's answer is.
    Loss,
    /// The first agent dies for good, with its eNodeB's association.
    AgentLoss,
}

impl Fault {
    pub const ALL: [Self; 5] = [Self::Crash, Self::Stall, Self::Duplicate, Self::Loss, Self::AgentLoss];
}

#[derive(Clone, Copy, Debug)]
pub enum Faults {
    None,
    /// At this share of the steps.
    Random(f64),
    /// Once, this many steps from now.
    At(u64, Fault),
}

#[derive(Clone)]
#[expect(clippy::enum_variant_names, reason = "each is named for where it goes")]
pub enum Message {
    ToCore {
        from: SocketAddr,
        site: SocketAddr,
        octets: Vec<u8>,
    },
    ToAgent {
        to: SocketAddr,
        from: SocketAddr,
        octets: Vec<u8>,
    },
    ToGateway {
        part: Part,
        octets: Vec<u8>,
        caller: mpsc::UnboundedSender<Option<Vec<u8>>>,
    },
    /// With no octets, the caller's timeout.
    ToCaller {
        caller: mpsc::UnboundedSender<Option<Vec<u8>>>,
        octets: Option<Vec<u8>>,
    },
}

pub enum Event {
    Arrive(Message),
    Wake(oneshot::Sender<()>),
    Crash(Instance),
    LoseAgent,
    Sweep,
}

pub struct Shared {
    pub now: Time,
    pub dice: StdRng,
    pub events: BTreeMap<(Time, u64), Event>,
    scheduled: u64,
    pub faults: Faults,
    pub steps: u64,
    pub injected: u64,
    pub memory: Memory,
    revision: Revision,
    /// Every call to an SGW, for tests that repeat one.
    pub calls: Vec<Call>,
}

impl Shared {
    pub fn new(seed: u64) -> Self {
        let (events, memory, calls) = Default::default();
        let (now, dice) = (Duration::from_secs(1_800_000_000), StdRng::seed_from_u64(seed));
        Self {
            now,
            dice,
            events,
            scheduled: 0,
            faults: Faults::None,
            steps: 0,
            injected: 0,
            memory,
            revision: 0,
            calls,
        }
    }

    pub fn schedule(&mut self, after: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + after, self.scheduled), event);
    }

    fn stall(&mut self) -> Duration {
        // Short stalls race with retries, and long ones with later requests.
        let longest = *[LONGEST_STALL / 20, LONGEST_STALL / 4, LONGEST_STALL].choose(&mut self.dice).unwrap();
        self.dice.random_range(longest / 4..longest)
    }

    /// Counts a step of `instance`, and gives how long it takes and what else goes wrong with it.
    fn step(&mut self, instance: Option<Instance>) -> (Duration, Option<Fault>) {
        self.steps += 1;
        let fault = match &mut self.faults {
            Faults::None => None,
            Faults::Random(share) => {
                self.dice.random_bool(*share).then(|| Fault::ALL[self.dice.random_range(0..4)])
            }
            Faults::At(0, fault) => Some(*fault),
            Faults::At(steps, _) => {
                *steps -= 1;
                None
            }
        };
        if let Faults::At(..) = self.faults
            && fault.is_some()
        {
            self.faults = Faults::None;
        }
        self.injected += u64::from(fault.is_some());
        let delay = Duration::from_micros(self.dice.random_range(100..2000));
        match fault {
            Some(Fault::Crash) => {
                // An agent's message finds the instance that it was for dead.
                let victim = instance.unwrap_or((Part::Mme, self.dice.random_range(0..2)));
                self.schedule(Duration::ZERO, Event::Crash(victim));
            }
            Some(Fault::AgentLoss) => self.schedule(Duration::ZERO, Event::LoseAgent),
            Some(Fault::Stall) => return (self.stall(), fault),
            _ => {}
        }
        (delay, fault)
    }

    pub fn post(&mut self, sender: Option<Instance>, message: Message) {
        match self.step(sender) {
            (_, Some(Fault::Loss | Fault::Crash)) => {}
            (delay, fault) => {
                if fault == Some(Fault::Duplicate) {
                    let later = self.stall();
                    self.schedule(later, Event::Arrive(message.clone()));
                }
                self.schedule(delay, Event::Arrive(message));
            }
        }
    }
}

#[derive(Clone)]
pub struct Surroundings {
    pub shared: Arc<Mutex<Shared>>,
    pub instance: Instance,
    pub directory: Option<Arc<Directory>>,
}

impl Surroundings {
    async fn step(&self) -> Result<(), Unavailable> {
        let (waker, woken) = oneshot::channel();
        let fault = {
            let mut shared = lock(&self.shared);
            let (delay, fault) = shared.step(Some(self.instance));
            shared.schedule(delay, Event::Wake(waker));
            fault
        };
        woken.await.ok().filter(|()| fault != Some(Fault::Loss)).ok_or_else(|| Unavailable("lost".into()))
    }

    /// Something can go wrong both before the work and after it.
    fn remotely<'a, T: Send>(&'a self, work: impl FnOnce(&mut Shared) -> T + Send + 'a) -> Pending<'a, T> {
        Box::pin(async move {
            self.step().await?;
            let result = work(&mut lock(&self.shared));
            self.step().await.map(|()| result)
        })
    }
}

impl Store for Surroundings {
    fn get<'a>(&'a self, key: &'a str) -> Pending<'a, Option<Entry>> {
        self.remotely(|shared| shared.memory.get(key))
    }

    fn commit(&self, changes: Vec<Change>) -> Pending<'_, Option<Revision>> {
        self.remotely(|shared| {
            changes.iter().all(|change| change.holds(shared.memory.revision(&change.key))).then_some(())?;
            shared.revision += 1;
            changes.into_iter().for_each(|change| shared.memory.apply(change.at(shared.revision)));
            Some(shared.revision)
        })
    }

    fn list<'a>(&'a self, from: &'a str, until: &'a str, limit: usize) -> Pending<'a, Vec<Entry>> {
        self.remotely(move |shared| shared.memory.list(from, until, limit))
    }

    fn watch<'a>(&'a self, prefix: &'a str) -> Pending<'a, mpsc::Receiver<Entry>> {
        self.remotely(|shared| shared.memory.watch(prefix))
    }
}

impl Peers for Surroundings {
    fn gateway(&self, call: Call) -> BoxFuture<'_, Result<Answer, Abandoned>> {
        let (part, interface) = if self.instance.0 == Part::Mme {
            (Part::Sgw, Interface::S11)
        } else {
            (Part::Pgw, Interface::S5)
        };
        let ((caller, mut answers), mut shared) = (mpsc::unbounded_channel(), lock(&self.shared));
        shared.calls.extend((part == Part::Sgw).then(|| call.clone()));
        let octets = Datagram { sequence: 1, packet: Packet::Call(call) }.encode(interface, &KEY);
        shared.schedule(
            CALL_TIMEOUT,
            Event::Arrive(Message::ToCaller { caller: caller.clone(), octets: None }),
        );
        shared.post(Some(self.instance), Message::ToGateway { part, octets, caller });
        Box::pin(async move {
            let octets = answers.recv().await.flatten().ok_or(Abandoned::Silent("gateway"))?;
            match Datagram::decode(&octets, &KEY).unwrap().packet {
                Packet::Answer(_, answer) => Ok(answer),
                other => panic!("{other:?} is no answer"),
            }
        })
    }

    /// Each request gets another vector, as from a real HSS.
    fn hss(&self, _imsi: Imsi, request: hss::Request) -> BoxFuture<'_, Result<hss::Answer, Abandoned>> {
        let ambr = Ambr { uplink_kbps: 1000, downlink_kbps: 2000 };
        let answer = self.remotely(move |shared| match request {
            hss::Request::Vector(_) => {
                hss::Answer::Vector(crate::lab::sims(1).vector(shared.dice.random(), [0; 6], [0x80, 0]))
            }
            hss::Request::UpdateLocation => {
                let apns = vec![hss::Apn { name: "internet".into(), qos: Qos { qci: 9, priority: 8 }, ambr }];
                hss::Answer::Subscription(hss::Subscription { msisdn: None, ambr, apns })
            }
            hss::Request::Purge => hss::Answer::Purged,
        });
        Box::pin(async { Ok(answer.await?) })
    }

    fn agents(&self, query: Query) -> BoxFuture<'_, Result<Vec<AgentId>, Abandoned>> {
        Box::pin(async move { Ok(self.directory.as_ref().unwrap().agents(query).await?) })
    }
}
