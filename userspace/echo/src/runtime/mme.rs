//! An MME instance on its sockets.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use holdline_heartbeat::{Condition, Presence};
use holdline_node::{BoxFuture, Node, RoleError};
use holdline_steered::{Receiver, Sender};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::gtp::Service;
use super::hss;
use super::work::{Tasks, Workload};
use crate::config::MmeConfig;
use crate::engine::{Abandoned, Engine, Peers, Query};
use crate::gtp::{Answer, Call, Request, cause};
use crate::lock;
use crate::mme::{self, Directory, Durations, Mme, Server};
use crate::protocol::{self, AgentId, Order, ToAgent, ToCore};
use crate::s1ap::Network;
use crate::store::Store;
use crate::values::Imsi;

/// The wait after each send of an order.
const ORDER_WAITS_MS: [u64; 5] = [100, 200, 400, 800, 1000];

struct Neighbours {
    sgw: Arc<dyn Service>,
    hss: Arc<hss::Client>,
    directory: Arc<Directory>,
}

impl Peers for Neighbours {
    fn gateway(&self, call: Call) -> BoxFuture<'_, Result<Answer, Abandoned>> {
        self.sgw.serve(call)
    }

    fn hss(
        &self,
        imsi: Imsi,
        request: mme::hss::Request,
    ) -> BoxFuture<'_, Result<mme::hss::Answer, Abandoned>> {
        Box::pin(self.hss.ask(imsi, request))
    }

    fn agents(&self, query: Query) -> BoxFuture<'_, Result<Vec<AgentId>, Abandoned>> {
        Box::pin(async move { Ok(self.directory.agents(query).await?) })
    }
}

pub struct MmeRole {
    pub server: Server,
    pub hss: Arc<hss::Client>,
    pub workload: Arc<Workload>,
    pub address: SocketAddr,
    sender: Sender,
    /// One for each order under way, which the workload bounds.
    tickets: Mutex<HashMap<u64, oneshot::Sender<()>>>,
}

struct Ticket<'a>(&'a MmeRole, u64);

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        lock(&self.0.tickets).remove(&self.1);
    }
}

impl MmeConfig {
    /// The component that a validated table describes.
    pub fn component(&self) -> Result<Mme, RoleError> {
        Ok(Mme {
            network: Network {
                plmn: self.plmn.parse()?,
                group: self.group,
                code: self.code,
                name: self.name.clone(),
            },
            control: self.s11.map_or(Ipv4Addr::LOCALHOST.into(), |s11| s11.ip()),
            ciphering: self.ciphering().unwrap_or_default(),
            integrity: self.integrity().unwrap_or_default(),
            durations: Durations {
                guard_ms: self.guard_ms,
                paging_ms: self.paging_ms,
                paging_tries: self.paging_tries,
                update_ms: self.update_seconds * 1000,
                grace_ms: self.grace_seconds * 1000,
                purge_ms: self.purge_seconds * 1000,
            },
        })
    }
}

impl MmeRole {
    pub async fn start(
        node: &Node,
        config: &MmeConfig,
        store: Arc<dyn Store>,
        sgw: Arc<dyn Service>,
        tasks: &Tasks,
    ) -> Result<Arc<Self>, RoleError> {
        let bound = holdline_steered::bind(config.listen, protocol::CHANNEL, &node.secret).await;
        let (sender, receiver) =
            bound.map_err(|error| format!("cannot listen for agents on {}: {error}", config.listen))?;
        let presence = match &config.gateways[..] {
            [] => None,
            gateways => Some(Presence::start(config.listen, gateways, &node.secret)?),
        };
        let (component, lost_after) =
            (config.component()?, Duration::from_secs(config.agent_lost_seconds.into()));
        let clock = Arc::new(|| SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64);
        let directory = Arc::new(Directory::new(store.clone(), clock, lost_after.as_millis() as u64));
        let hss = Arc::new(hss::Client::new(&component.network, &config.hss));
        let peers = Arc::new(Neighbours { sgw, hss: hss.clone(), directory: directory.clone() });
        let server =
            Server { engine: Engine::new(component, store, peers, super::dice_key(node)), directory };
        let (workload, tickets) = Default::default();
        let role = Arc::new(Self { server, hss, workload, address: sender.local()?, sender, tickets });
        role.hss.start(&role, tasks);
        tasks.spawn(role.clone().read(receiver));
        tasks.spawn(role.clone().sweep(lost_after));
        if let Some(presence) = presence {
            let workload = role.workload.clone();
            tasks.spawn(async move {
                loop {
                    presence.set(if workload.is_heavy() { Condition::Overloaded } else { Condition::Ready });
                    sleep(Duration::from_millis(50)).await;
                }
            });
        }
        Ok(role)
    }

    async fn send(&self, to: SocketAddr, message: &ToAgent) {
        if let Err(error) = self.sender.send(to, 0, &protocol::encode(message)).await {
            self.workload.complain(error);
        }
    }

    async fn read(self: Arc<Self>, mut receiver: Receiver) {
        loop {
            let Ok(datagram) = receiver.recv().await else { continue };
            match protocol::decode(&datagram.body) {
                Ok(ToCore::Obeyed { ticket }) => {
                    _ = lock(&self.tickets).remove(&ticket).map(|waiter| waiter.send(()))
                }
                Ok(message) => {
                    let (role, from) = (self.clone(), datagram.from);
                    // A retry has the same octets, so it does not run beside the request that it repeats.
                    self.workload.start((from, &datagram.body), async move {
                        if let Some((to, answer)) = role.server.serve(from, message).await? {
                            role.send(to, &answer).await;
                        }
                        Ok(())
                    });
                }
                Err(error) => {
                    self.workload.complain(format_args!("dropped a message from {}: {error}", datagram.from))
                }
            }
        }
    }

    /// Has an agent put work in a phone's order of requests, and waits until that is committed.
    ///
    /// `order` is given the phone's latest request ID. Says whether there is such a phone.
    pub async fn order(&self, imsi: Imsi, order: impl FnOnce(u64) -> Order) -> Result<bool, Abandoned> {
        let (revision, record) = self.server.engine.read(imsi).await?;
        if revision == 0 {
            return Ok(false);
        }
        let (ticket, (waiter, mut obeyed)) = (Ticket(self, rand::random()), oneshot::channel());
        lock(&self.tickets).insert(ticket.1, waiter);
        let message = ToAgent::Order { imsi, order: order(record.last.id), ticket: ticket.1 };
        for wait_ms in ORDER_WAITS_MS {
            let Some(agent) = self.server.custodian(&record).await? else { break };
            self.send(agent, &message).await;
            if timeout(Duration::from_millis(wait_ms), &mut obeyed).await.is_ok() {
                return Ok(true);
            }
        }
        Err(Abandoned::Silent("agent"))
    }

    /// Gives the phones of lost agents to others, so that their timers run again.
    async fn sweep(self: Arc<Self>, lost_after: Duration) {
        // Agents get this long to be heard after the store, or this instance, was away.
        let mut pause = lost_after;
        loop {
            let began = Instant::now();
            sleep(pause).await;
            if began.elapsed() > pause + lost_after / 2 {
                continue;
            }
            let orphans = self.server.orphans().await;
            pause = if orphans.is_ok() { lost_after / 6 } else { lost_after };
            for batch in orphans.unwrap_or_default().chunks(64) {
                futures_util::future::join_all(
                    batch.iter().map(|&(imsi, order)| self.order(imsi, move |_| order)),
                )
                .await;
            }
        }
    }
}

/// The MME's side of S11.
impl Service for MmeRole {
    fn serve(&self, call: Call) -> BoxFuture<'_, Result<Answer, Abandoned>> {
        Box::pin(async move {
            let cause = match call.request {
                Request::DownlinkData { .. } if self.order(call.stamp.imsi, |_| Order::Page).await? => {
                    cause::ACCEPTED
                }
                Request::DownlinkData { .. } => cause::CONTEXT_NOT_FOUND,
                _ => cause::NOT_SUPPORTED,
            };
            Ok(Answer::cause(0, cause))
        })
    }
}
