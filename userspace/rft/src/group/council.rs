//! One generation's Raft, and what its leader does.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use openraft::{ChangeMembers, Raft, ServerState, SnapshotPolicy};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::peers::{Hello, Phase};
use super::rpc::{Call, Dialler};
use super::store::{Address, Store, Types};
use super::{Lease, News, Outbox, Packet};
use crate::config::ms;
use crate::directory::{Command, Generation, MemberId, Seat};
use crate::{Config, Error};

/// Log entries that are not applied yet, beyond which proposals are dropped. Their senders repeat them.
const MAX_UNAPPLIED: u64 = 256;
const MAX_CALLS: usize = 64;
/// In a gateway's term, the low bits are Raft's term and the rest the generation.
const TERM_BITS: u32 = 22;

pub type Metrics = openraft::RaftMetrics<MemberId, Address>;

pub struct Council {
    pub generation: Generation,
    pub raft: Raft<Types>,
    pub dialler: Dialler,
    store: Store,
    outbox: Outbox,
    calls: JoinSet<()>,
    /// At most one change of the directory is under way, and one of the voters.
    seating: JoinSet<()>,
    enrolling: JoinSet<()>,
}

fn is_idle(tasks: &mut JoinSet<()>) -> bool {
    while tasks.try_join_next().is_some() {}
    tasks.is_empty()
}

/// Its outcome does not matter: the next beat looks again at what is needed.
fn attempt<T>(tasks: &mut JoinSet<()>, limit: Duration, work: impl Future<Output = T> + Send + 'static) {
    tasks.spawn(async move { drop(timeout(limit, work).await) });
}

/// Whether `members` could elect a leader.
pub fn is_quorum(metrics: &Metrics, members: &BTreeSet<MemberId>) -> bool {
    let configs = metrics.membership_config.membership().get_joint_config();
    !configs.is_empty()
        && configs.iter().all(|voters| 2 * voters.intersection(members).count() > voters.len())
}

impl Council {
    pub async fn new(
        me: MemberId,
        generation: Generation,
        config: &Config,
        outbox: Outbox,
        news: mpsc::Sender<News>,
    ) -> Result<Self, Error> {
        let fail_ms = u64::from(config.fail_ms);
        let settings = openraft::Config {
            // The group starts elections itself, and only those that can be won. A member that was cut off
            // would otherwise come back with a high term, and depose a good leader.
            enable_elect: false,
            heartbeat_interval: fail_ms / 4,
            election_timeout_min: fail_ms / 2,
            election_timeout_max: fail_ms / 2 + 1,
            install_snapshot_timeout: fail_ms,
            max_payload_entries: 12,
            snapshot_max_chunk_size: 16 << 10,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(1024),
            max_in_snapshot_log_to_keep: 0,
            ..openraft::Config::default()
        };
        let (store, dialler) = (Store::new(generation, news), Dialler::new(me, generation, outbox.clone()));
        let raft =
            Raft::new(me, Arc::new(settings.validate()?), dialler.clone(), store.clone(), store.clone())
                .await?;
        let [calls, seating, enrolling] = std::array::from_fn(|_| JoinSet::new());
        Ok(Self { generation, raft, dialler, store, outbox, calls, seating, enrolling })
    }

    pub fn metrics(&self) -> Metrics {
        self.raft.metrics().borrow().clone()
    }

    pub fn on_call(&mut self, from: SocketAddr, number: u64, call: Call) {
        if is_idle(&mut self.calls) || self.calls.len() < MAX_CALLS {
            let (raft, outbox, generation) = (self.raft.clone(), self.outbox.clone(), self.generation);
            self.calls.spawn(async move {
                if let Some(answer) = call.answer(&raft).await {
                    outbox.send(from, &Packet::Answer { generation, number, answer });
                }
            });
        }
    }

    pub async fn on_proposal(&self, mut command: Command) {
        if let Command::Claim(claims) = &mut command {
            let directory = &self.store.lock().directory;
            claims.retain(|(key, _)| !directory.contexts.contains_key(key));
            if claims.is_empty() || directory.is_full() || directory.seats.is_empty() {
                return;
            }
        }
        let metrics = self.metrics();
        let unapplied =
            metrics.last_log_index.unwrap_or(0).saturating_sub(metrics.last_applied.map_or(0, |id| id.index));
        if metrics.state == ServerState::Leader && unapplied < MAX_UNAPPLIED {
            let _ = self.raft.client_write_ff(command).await;
        }
    }

    /// The routes, once this leader's directory is known to be the latest.
    pub fn lease(&self, metrics: &Metrics) -> Option<Lease> {
        let term = self.generation.unix_ms << TERM_BITS | metrics.current_term.min((1 << TERM_BITS) - 1);
        let contents = self.store.lock();
        let is_current = metrics.last_applied?.leader_id.term == metrics.current_term;
        let members = contents.directory.seats.iter().map(|seat| seat.address).collect();
        is_current.then(|| Lease { term, members, routes: contents.routes.clone() })
    }

    /// Brings the voters and the directory one step closer to the members that are `present`, this one included.
    pub fn govern(
        &mut self,
        config: &Config,
        metrics: &Metrics,
        present: &[(SocketAddr, &Hello)],
        may_rebalance: bool,
    ) {
        let limit = ms(config.fail_ms) * 2;
        if is_idle(&mut self.seating)
            && let Some(command) = self.next_command(config, metrics, present, may_rebalance)
        {
            let raft = self.raft.clone();
            attempt(&mut self.seating, limit, async move { raft.client_write(command).await });
        }
        if is_idle(&mut self.enrolling)
            && let Some(change) = next_change(metrics, present)
        {
            let raft = self.raft.clone();
            attempt(&mut self.enrolling, limit, async move {
                if matches!(change, ChangeMembers::AddNodes(_)) {
                    // The log before a snapshot is dropped, so a new member gets that and not the history.
                    let _ = raft.trigger().snapshot().await;
                }
                raft.change_membership(change, false).await
            });
        }
    }

    fn next_command(
        &self,
        config: &Config,
        metrics: &Metrics,
        present: &[(SocketAddr, &Hello)],
        may_rebalance: bool,
    ) -> Option<Command> {
        let voters: BTreeSet<_> = metrics.membership_config.voter_ids().collect();
        let staying = present
            .iter()
            .filter(|(_, hello)| hello.mood.phase == Phase::Staying && voters.contains(&hello.id));
        let mut seats: Vec<_> = staying.map(|&(address, hello)| Seat { address, id: hello.id }).collect();
        seats.sort_unstable();
        let directory = &self.store.lock().directory;
        if !seats.is_empty() && seats != directory.seats {
            tracing::info!(members = ?seats.iter().map(|seat| seat.address).collect::<Vec<_>>(), "the group changes");
            return Some(Command::Seat { seats, backups: config.backups, max_contexts: config.max_contexts });
        }
        may_rebalance.then(|| directory.rebalancing())?
    }
}

fn next_change(
    metrics: &Metrics,
    present: &[(SocketAddr, &Hello)],
) -> Option<ChangeMembers<MemberId, Address>> {
    let membership = metrics.membership_config.membership();
    let voters: BTreeSet<_> = membership.voter_ids().collect();
    let wanted = present.iter().filter(|(_, hello)| hello.mood.phase != Phase::Left);
    let wanted: BTreeMap<_, _> = wanted.map(|&(address, hello)| (hello.id, Some(address))).collect();
    // A learner may vote once it has the entry that made it one.
    let has_caught_up = |id: &MemberId| {
        let matched = metrics.replication.as_ref().and_then(|all| *all.get(id)?);
        membership.get_node(id).is_some() && matched >= *metrics.membership_config.log_id()
    };
    let fit: BTreeSet<_> =
        wanted.keys().copied().filter(|id| voters.contains(id) || has_caught_up(id)).collect();
    if !fit.is_empty() && (fit != voters || membership.get_joint_config().len() > 1) {
        return Some(ChangeMembers::ReplaceAllVoters(fit));
    }
    let gone: BTreeSet<_> = membership.learner_ids().filter(|id| !wanted.contains_key(id)).collect();
    if !gone.is_empty() {
        return Some(ChangeMembers::RemoveNodes(gone));
    }
    let new: BTreeMap<_, _> =
        wanted.into_iter().filter(|(id, _)| membership.get_node(id).is_none()).collect();
    (!new.is_empty()).then_some(ChangeMembers::AddNodes(new))
}
