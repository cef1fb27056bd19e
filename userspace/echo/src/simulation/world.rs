//! Three agents with an eNodeB each, and two instances of each component.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use holdline_node::BoxFuture;
use holdline_sctp::Time;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::surroundings::{Event, Faults, Instance, KEY, LONGEST_STALL, Message, Part, Shared, Surroundings};
use crate::agent::{Action, Agent, Counters};
use crate::config::{AgentConfig, MmeConfig, PgwConfig};
use crate::engine::Engine;
use crate::gateways::{self, Pgw, Sgw};
use crate::gtp::{Datagram, Interface, Packet};
use crate::lock;
use crate::mme::{Directory, Server};
use crate::protocol::{self, Order, ToAgent};
use crate::radio::{Failure, Procedure, Progress, Radio};
use crate::values::Imsi;

pub const AGENTS: usize = 3;
const LOST_AFTER: Duration = Duration::from_secs(20);
const PATIENCE: Duration = Duration::from_secs(90);
const HOST: Ipv4Addr = Ipv4Addr::LOCALHOST;
const SITES: [u16; 2] = [100, 101];

fn address(port: u16) -> SocketAddr {
    (HOST, port).into()
}

struct Woken(u64, Arc<Mutex<BTreeSet<u64>>>);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        lock(&self.1).insert(self.0);
    }
}

pub struct World {
    pub shared: Arc<Mutex<Shared>>,
    dice: StdRng,
    pub radio: Radio,
    /// Whether each eNodeB has S1 set up.
    pub ready: [bool; AGENTS],
    set_up_at: [Time; AGENTS],
    /// Phones that were cut off, and keep quiet until the next audit.
    pub resting: BTreeSet<usize>,
    /// How many sites, from the first on, get no messages.
    pub sites_down: usize,
    pub finished: u64,
    pub messages: u64,
    agents: Vec<Agent>,
    mmes: BTreeMap<usize, Arc<Server>>,
    sgws: BTreeMap<usize, Arc<Engine<Sgw>>>,
    pgws: BTreeMap<usize, Arc<Engine<Pgw>>>,
    tasks: BTreeMap<u64, (Instance, BoxFuture<'static, ()>)>,
    spawned: u64,
    woken: Arc<Mutex<BTreeSet<u64>>>,
}

impl World {
    pub fn new(seed: u64, phones: u32) -> Result<Self, Failure> {
        let (resting, agents, mmes, sgws, pgws, tasks, woken) = Default::default();
        let mut world = Self {
            shared: Arc::new(Mutex::new(Shared::new(seed))),
            dice: StdRng::seed_from_u64(!seed),
            radio: Radio::new(crate::lab::sims(phones), HOST.into()),
            ready: [false; AGENTS],
            set_up_at: [Time::ZERO; AGENTS],
            sites_down: 0,
            finished: 0,
            messages: 0,
            spawned: 0,
            resting,
            agents,
            mmes,
            sgws,
            pgws,
            tasks,
            woken,
        };
        world.crash_everything();
        (0..AGENTS).try_for_each(|enb| world.start_agent(enb))?;
        lock(&world.shared).schedule(LOST_AFTER, Event::Sweep);
        world.run_until("S1 setup", |world| world.ready == [true; AGENTS])?;
        lock(&world.shared).steps = 0;
        Ok(world)
    }

    pub fn dice(&mut self) -> &mut StdRng {
        &mut self.dice
    }

    /// Whether every MME must by now know where the eNodeB is.
    pub fn is_known(&self, enb: usize) -> bool {
        self.ready[enb] && self.now() > self.set_up_at[enb] + Duration::from_secs(1)
    }

    pub fn set_faults(&mut self, faults: Faults) {
        lock(&self.shared).faults = faults;
    }

    pub fn steps(&self) -> u64 {
        lock(&self.shared).steps
    }

    pub fn faults_injected(&self) -> u64 {
        lock(&self.shared).injected
    }

    pub fn agent_counters(&self) -> impl Iterator<Item = Counters> {
        self.agents.iter().map(|agent| agent.status().counters)
    }

    pub fn agent_statuses(&self) -> impl Iterator<Item = crate::agent::Status> {
        self.agents.iter().map(Agent::status)
    }

    fn now(&self) -> Time {
        lock(&self.shared).now
    }

    pub fn crash_everything(&mut self) {
        [Part::Mme, Part::Sgw, Part::Pgw]
            .into_iter()
            .flat_map(|part| [(part, 0), (part, 1)])
            .for_each(|each| self.crash(each));
    }

    /// Ends an instance with all its requests, and starts it afresh.
    fn crash(&mut self, instance @ (part, number): Instance) {
        self.tasks.retain(|_, (owner, _)| *owner != instance);
        let surroundings = Arc::new(Surroundings { shared: self.shared.clone(), instance, directory: None });
        // Different keys make two instances pick different numbers for one request.
        let key = [number as u8; 32];
        match part {
            Part::Mme => {
                let shared = self.shared.clone();
                let clock = Arc::new(move || lock(&shared).now.as_millis() as u64);
                let directory =
                    Arc::new(Directory::new(surroundings.clone(), clock, LOST_AFTER.as_millis() as u64));
                let peers =
                    Arc::new(Surroundings { directory: Some(directory.clone()), ..(*surroundings).clone() });
                let config =
                    MmeConfig { update_seconds: 240, grace_seconds: 10, purge_seconds: 20, ..<_>::default() };
                let engine = Engine::new(config.component().unwrap(), surroundings, peers, key);
                self.mmes.insert(number, Arc::new(Server { engine, directory }));
            }
            Part::Sgw => {
                let sgw = Sgw { control: HOST.into(), user: HOST.into() };
                self.sgws.insert(number, Arc::new(Engine::new(sgw, surroundings.clone(), surroundings, key)));
            }
            Part::Pgw => {
                // Five addresses for four phones, so that picks collide.
                let pgw = PgwConfig { pool: "10.45.0.0/29".into(), ..<_>::default() }.component();
                self.pgws.insert(number, Arc::new(Engine::new(pgw, surroundings.clone(), surroundings, key)));
            }
        }
    }

    fn start_agent(&mut self, enb: usize) -> Result<(), Failure> {
        let config = AgentConfig { hello_ms: 3000, max_queued: 64, ..<_>::default() };
        let agent = Agent::new(self.dice.random(), config.settings(SITES.map(address).into()));
        if enb < self.agents.len() {
            self.agents[enb] = agent
        } else {
            self.agents.push(agent)
        }
        self.ready[enb] = false;
        self.radio.set_up(enb)?;
        self.with_agent(enb, |agent| {
            agent.resume();
            agent.on_connected(0, address(1), 3);
        })
    }

    pub fn lose_agent(&mut self, enb: usize) -> Result<(), Failure> {
        self.radio.outgoing.retain(|(each, ..)| *each != enb);
        self.resting.extend(
            self.radio
                .lose(enb)
                .into_iter()
                .filter(|_| self.dice.random_bool(0.5) || self.radio.phones.len() == 1),
        );
        self.start_agent(enb)
    }

    /// A standby carries on from a copy of the agent's state.
    pub fn take_over(&mut self, enb: usize) -> Result<(), Failure> {
        self.agents[enb] = protocol::decode(&protocol::encode(&self.agents[enb])).unwrap();
        self.with_agent(enb, Agent::resume)
    }

    fn with_agent(&mut self, enb: usize, work: impl FnOnce(&mut Agent)) -> Result<(), Failure> {
        let now = self.now();
        let actions = self.agents[enb].at(now, work);
        // One that fails must not lose the rest.
        actions
            .into_iter()
            .map(|action| self.carry_out(enb, action))
            .collect::<Vec<_>>()
            .into_iter()
            .collect()
    }

    fn carry_out(&mut self, enb: usize, action: Action) -> Result<(), Failure> {
        match action {
            Action::ToCore(site, message) => {
                let message =
                    Message::ToCore { from: address(enb as u16), site, octets: protocol::encode(&message) };
                lock(&self.shared).post(None, message);
            }
            Action::ToEnb { pdu, .. } => {
                self.messages += 1;
                match self.radio.receive(enb, &pdu)? {
                    Some(Progress::SetUp) => (self.ready[enb], self.set_up_at[enb]) = (true, self.now()),
                    Some(Progress::Finished(_)) => self.finished += 1,
                    Some(Progress::Paged(phone)) if !self.resting.contains(&phone) => {
                        self.radio.begin(phone, Procedure::Service)?
                    }
                    Some(Progress::Paged(_)) | None => {}
                }
            }
            other => return Err(Failure(format!("an agent gave {other:?}"))),
        }
        Ok(())
    }

    fn spawn(&mut self, instance: Instance, task: impl Future<Output = ()> + Send + 'static) {
        self.spawned += 1;
        self.tasks.insert(self.spawned, (instance, Box::pin(task)));
        lock(&self.woken).insert(self.spawned);
    }

    /// Runs `work` on either MME, and sends the orders that it gives, once each.
    fn order(&mut self, work: impl FnOnce(Arc<Server>) -> BoxFuture<'static, Vec<(Imsi, Order)>>) {
        let (instance, shared) = ((Part::Mme, self.dice.random_range(0..2)), self.shared.clone());
        let server = self.mmes[&instance.1].clone();
        let orders = work(server.clone());
        self.spawn(instance, async move {
            for (imsi, order) in orders.await {
                let Ok((_, record)) = server.engine.read(imsi).await else { continue };
                let Ok(Some(to)) = server.custodian(&record).await else { continue };
                let octets = protocol::encode(&ToAgent::Order { imsi, order, ticket: 0 });
                lock(&shared).post(Some(instance), Message::ToAgent { to, from: address(SITES[0]), octets });
            }
        });
    }

    pub fn page(&mut self, phone: usize) -> Result<(), Failure> {
        let imsi = self.radio.phones[phone].imsi;
        self.order(|_| Box::pin(async move { vec![(imsi, Order::Page)] }));
        Ok(())
    }

    fn arrive(&mut self, message: Message) -> Result<(), Failure> {
        let (number, shared) = (self.dice.random_range(0..2), self.shared.clone());
        match message {
            Message::ToCore { site, .. } if SITES[..self.sites_down].contains(&site.port()) => {}
            Message::ToCore { from, site, octets } => {
                let server = self.mmes[&number].clone();
                self.spawn((Part::Mme, number), async move {
                    if let Ok(Some((to, answer))) =
                        server.serve(from, protocol::decode(&octets).unwrap()).await
                    {
                        let answer = Message::ToAgent { to, from: site, octets: protocol::encode(&answer) };
                        lock(&shared).post(Some((Part::Mme, number)), answer);
                    }
                });
            }
            Message::ToAgent { to, from, octets } => {
                self.with_agent(to.port().into(), |agent| {
                    agent.on_core(from, protocol::decode(&octets).unwrap())
                })?;
            }
            Message::ToGateway { part, octets, caller } => {
                let (sgw, pgw) = (self.sgws[&number].clone(), self.pgws[&number].clone());
                self.spawn((part, number), async move {
                    let Packet::Call(call) = Datagram::decode(&octets, &KEY).unwrap().packet else {
                        panic!("no call")
                    };
                    let (interface, answer) = match part {
                        Part::Sgw => (Interface::S11, gateways::serve(&sgw, &call).await),
                        _ => (Interface::S5, gateways::serve(&pgw, &call).await),
                    };
                    let Ok(answer) = answer else { return };
                    let answer =
                        Datagram { sequence: 1, packet: Packet::Answer(call.request.kind(), answer) };
                    let answer = Message::ToCaller { caller, octets: Some(answer.encode(interface, &KEY)) };
                    lock(&shared).post(Some((part, number)), answer);
                });
            }
            Message::ToCaller { caller, octets } => _ = caller.send(octets),
        }
        Ok(())
    }

    /// Does all that takes no time.
    fn drain(&mut self) -> Result<(), Failure> {
        while !self.radio.outgoing.is_empty() {
            for (enb, _, pdu) in std::mem::take(&mut self.radio.outgoing) {
                self.messages += 1;
                self.with_agent(enb, |agent| agent.on_pdu(0, &pdu))?;
            }
        }
        while let Some(id) = { lock(&self.woken).pop_first() } {
            let waker = Waker::from(Arc::new(Woken(id, self.woken.clone())));
            if self
                .tasks
                .get_mut(&id)
                .is_some_and(|(_, task)| task.as_mut().poll(&mut Context::from_waker(&waker)).is_ready())
            {
                self.tasks.remove(&id);
            }
        }
        Ok(())
    }

    /// Handles the next thing to happen, unless that is after `until`, and says whether there was one.
    fn advance(&mut self, until: Time) -> Result<bool, Failure> {
        self.drain()?;
        let deadlines = self
            .agents
            .iter()
            .enumerate()
            .filter_map(|(enb, agent)| Some((agent.next_deadline()?, Some(enb))));
        let next_event = lock(&self.shared).events.first_key_value().map(|(&(time, _), _)| (time, None));
        let Some((time, enb)) = deadlines.chain(next_event).min().filter(|&(time, _)| time <= until) else {
            lock(&self.shared).now = until;
            return Ok(false);
        };
        lock(&self.shared).now = time;
        if let Some(enb) = enb {
            self.with_agent(enb, Agent::expire)?;
            return self.drain().map(|()| true);
        }
        let (_, event) = lock(&self.shared).events.pop_first().unwrap();
        match event {
            Event::Arrive(message) => self.arrive(message)?,
            Event::Wake(waker) => _ = waker.send(()),
            Event::Crash(instance) => self.crash(instance),
            Event::LoseAgent => self.lose_agent(self.radio.phones[0].enb)?,
            Event::Sweep => {
                lock(&self.shared).schedule(LOST_AFTER / 6, Event::Sweep);
                self.order(|server| Box::pin(async move { server.orphans().await.unwrap_or_default() }));
            }
        }
        self.drain().map(|()| true)
    }

    pub fn run_for(&mut self, duration: Duration) -> Result<(), Failure> {
        let until = self.now() + duration;
        while self.advance(until)? {}
        Ok(())
    }

    pub fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) -> Result<(), Failure> {
        let until = self.now() + PATIENCE;
        while !holds(self) {
            if !self.advance(until)? {
                let stuck: Vec<_> = self.radio.phones.iter().map(|phone| phone.procedure).collect();
                return Err(Failure(format!("{what} never ended: {stuck:?}")));
            }
        }
        Ok(())
    }

    /// Runs one procedure to its end, or until the phone is cut off.
    pub fn perform(&mut self, phone: usize, procedure: Procedure) -> Result<(), Failure> {
        self.run_until("S1 setup", |world| world.ready == [true; AGENTS])?;
        if self.resting.contains(&phone) {
            return Ok(());
        }
        self.radio.begin(phone, procedure)?;
        self.run_until("a procedure", |world| world.radio.phones[phone].procedure.is_none())
    }

    /// Ends the faults, waits for every stalled step and lost agent to be dealt with, and audits.
    pub fn calm_down(&mut self) -> Result<(), Failure> {
        self.set_faults(Faults::None);
        self.run_until("the procedures", |world| {
            world.radio.phones.iter().all(|phone| phone.procedure.is_none())
        })?;
        self.run_for(LOST_AFTER + 2 * LONGEST_STALL)?;
        self.audit()?;
        self.resting.clear();
        Ok(())
    }

    /// Every phone vanishes without a word, and the timers must free all that it had.
    pub fn fade_out(&mut self) -> Result<(), Failure> {
        (0..AGENTS).try_for_each(|enb| self.lose_agent(enb))?;
        self.run_for(Duration::from_secs(330))?;
        self.audit_emptiness()
    }
}
