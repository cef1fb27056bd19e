//! An agent on its sockets, alone or as one of a pair.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use holdline_heartbeat::{Condition, Presence};
use holdline_node::{Node, RoleError};
use holdline_sctp_pair::{Pair, PairConfig, Role};
use holdline_steered::{Outgoing, Receiver, Sender};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::work::{Tasks, Workload};
use crate::agent::{Action, Agent, Input, Settings};
use crate::config::AgentConfig;
use crate::protocol;

const SEND_BATCH: usize = 64;
/// For each eNodeB. One that leaves this much unread is aborted.
const SEND_BUFFER_BYTES: usize = 8 << 20;

pub struct AgentRole {
    pair: Pair<Agent>,
    partner: Option<SocketAddr>,
    log: Workload,
}

impl AgentConfig {
    pub fn settings(&self, sites: Vec<SocketAddr>) -> Settings {
        let [retry, hello] = [self.retry_ms, self.hello_ms].map(|ms| Duration::from_millis(ms.into()));
        Settings { sites, retry, hello, max_queued: self.max_queued as usize }
    }

    fn pair(&self) -> PairConfig {
        let mut pair = match self.link.zip(self.partner) {
            Some((link, partner)) => PairConfig::new(self.listen, link, partner),
            None => PairConfig::lone(self.listen),
        };
        pair.takeover_after = Duration::from_millis(self.takeover_ms.into());
        pair.alone_after = 5 * pair.takeover_after;
        pair.start_after = pair.start_after.max(pair.takeover_after);
        (pair.sctp.max_associations, pair.sctp.send_buffer_bytes) = (Agent::MAX_ENBS, SEND_BUFFER_BYTES);
        pair
    }
}

impl AgentRole {
    /// `sites` has at least one address.
    pub async fn start(
        node: &Node,
        config: &AgentConfig,
        sites: Vec<SocketAddr>,
        tasks: &Tasks,
    ) -> Result<Arc<Self>, RoleError> {
        let any: IpAddr =
            if sites[0].is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let (sender, receiver) =
            holdline_steered::bind((any, 0).into(), protocol::CHANNEL, &node.secret).await?;
        let presence = match config.link.filter(|_| !config.gateways.is_empty()) {
            Some(link) => Some(Presence::start(
                (link.ip(), config.listen.port()).into(),
                &config.gateways,
                &node.secret,
            )?),
            None => None,
        };
        let settings = config.settings(sites);
        let first_settings = settings.clone();
        let new_agent = move || Agent::new(rand::random(), first_settings.clone());
        let (pair, outputs) = Pair::start(config.pair(), node.secret.derive("echo agent pair"), new_agent)?;
        let role = Arc::new(Self { pair, partner: config.partner, log: Workload::default() });
        tasks.spawn(role.clone().write(outputs, sender));
        tasks.spawn(role.clone().read(receiver));
        tasks.spawn(role.clone().follow_role(presence, settings));
        Ok(role)
    }

    async fn write(self: Arc<Self>, mut outputs: mpsc::Receiver<Action>, sender: Sender) {
        let mut actions = Vec::new();
        while outputs.recv_many(&mut actions, SEND_BATCH).await > 0 {
            let mut messages = Vec::new();
            for action in actions.drain(..) {
                match action {
                    Action::ToCore(to, message) => {
                        messages.push((to, message.key(), protocol::encode(&message)))
                    }
                    Action::Complaint(complaint) => self.log.complain(complaint),
                    Action::ToEnb { .. } | Action::Abort(_) => {}
                }
            }
            let outgoing = messages.iter().map(|(to, key, body)| Outgoing {
                to: *to,
                key: *key,
                role: <_>::default(),
                body,
            });
            if let Err(error) = sender.send_all(&outgoing.collect::<Vec<_>>()).await {
                self.log.complain(error);
            }
        }
    }

    async fn read(self: Arc<Self>, mut receiver: Receiver) {
        loop {
            let Ok(datagram) = receiver.recv().await else { continue };
            match protocol::decode(&datagram.body) {
                Ok(message) => {
                    if self.pair.input(Input::Core(datagram.from, message)).await.is_err() {
                        return;
                    }
                }
                Err(error) => {
                    self.log.complain(format_args!("dropped a message from {}: {error}", datagram.from))
                }
            }
        }
    }

    async fn follow_role(self: Arc<Self>, presence: Option<Presence>, settings: Settings) {
        let mut roles = self.pair.role();
        loop {
            let role = *roles.borrow_and_update();
            if let Some(presence) = &presence {
                presence.set(if role.is_available() { Condition::Ready } else { Condition::Unavailable });
            }
            let is_leading = matches!(role, Role::Active | Role::Alone);
            if is_leading && self.pair.input(Input::Configure(settings.clone())).await.is_err()
                || roles.changed().await.is_err()
            {
                return;
            }
        }
    }

    pub async fn status(&self) -> Value {
        let role = *self.pair.role().borrow();
        let mut status = match self.pair.inspect(Agent::status).await {
            Ok(Some(status)) => json!(status),
            _ => json!({}),
        };
        status["listen"] = json!(self.pair.local());
        status["role"] = json!(role.to_string());
        status["partner"] = json!(self.partner);
        status["paired"] = json!(matches!(role, Role::Active | Role::Standby));
        status["last_trouble"] = self.log.status()["last_trouble"].take();
        status
    }
}
