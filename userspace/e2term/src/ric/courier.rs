//! Messages on their way to xApps. Each is sent again until a member answers, and only the first answer counts.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use holdline_rft::Message;
use holdline_rft::link::{Link, Ticket, WINDOW, key_of};
use holdline_sctp::{AssociationId, Time};
use serde::{Deserialize, Serialize};

use super::Edge;
use super::wishes::Pool;

/// Longer than a gateway takes to suspect a member, so that the second try goes to a backup.
pub const FIRST_RETRY: Time = Time::from_millis(50);
const SLOWEST_RETRY: Time = Time::from_millis(400);
const MAX_BYTES: usize = 64 << 20;
/// What a message costs beside its payload.
const OVERHEAD_BYTES: usize = 256;

/// A datagram for a pool.
pub struct Parcel {
    pub to: SocketAddr,
    pub key: u64,
    pub link: Link,
}

#[derive(Deserialize, Serialize)]
struct Unanswered {
    message: Message,
    since: Time,
    due: Time,
}

/// The messages of one node for one pool, numbered in one series.
#[derive(Deserialize, Serialize)]
struct Lane {
    association: AssociationId,
    pool: Pool,
    next: u64,
    unanswered: BTreeMap<u64, Unanswered>,
}

#[derive(Default, Deserialize, Serialize)]
pub struct Courier {
    series: BTreeMap<(AssociationId, Pool), u64>,
    lanes: BTreeMap<u64, Lane>,
    last_series: u64,
    bytes: usize,
}

fn parcel(pool: Pool, ticket: Ticket, message: &Message) -> Parcel {
    let key =
        if pool.is_stateless { ticket.series.wrapping_add(ticket.number) } else { key_of(&message.node) };
    Parcel { to: pool.address, key, link: Link::Deliver(ticket, message.clone()) }
}

fn cost(message: &Message) -> usize {
    message.payload.len() + OVERHEAD_BYTES
}

impl Courier {
    pub fn is_idle(&self) -> bool {
        self.bytes == 0
    }

    pub fn unanswered(&self) -> usize {
        self.lanes.values().map(|lane| lane.unanswered.len()).sum()
    }

    pub fn deliver(
        &mut self,
        edge: &mut Edge<'_, '_>,
        association: AssociationId,
        pool: Pool,
        message: Message,
    ) {
        let now = edge.context.now();
        let series = *self.series.entry((association, pool)).or_insert_with(|| {
            // From the clock, so that it is none of those of a termination that has lost its state.
            self.last_series = (now.as_micros() as u64).max(self.last_series + 1);
            self.last_series
        });
        let lane = self.lanes.entry(series).or_insert(Lane {
            association,
            pool,
            next: 0,
            unanswered: BTreeMap::new(),
        });
        let oldest = lane.unanswered.keys().next().copied().unwrap_or(lane.next);
        if lane.next - oldest >= WINDOW || self.bytes + cost(&message) > MAX_BYTES {
            edge.counters.shed += 1;
            return;
        }
        self.bytes += cost(&message);
        edge.context.emit(parcel(pool, Ticket { series, number: lane.next }, &message));
        lane.unanswered.insert(lane.next, Unanswered { message, since: now, due: now + FIRST_RETRY });
        lane.next += 1;
    }

    /// Gives whom the message was between, unless it has been answered already.
    pub fn on_answer(&mut self, ticket: Ticket) -> Option<(AssociationId, Pool)> {
        let lane = self.lanes.get_mut(&ticket.series)?;
        self.bytes -= cost(&lane.unanswered.remove(&ticket.number)?.message);
        Some((lane.association, lane.pool))
    }

    /// Repeats what is due, or with `all` everything.
    pub fn retry(&mut self, edge: &mut Edge<'_, '_>, give_up: Time, all: bool) {
        let now = edge.context.now();
        for (&series, lane) in &mut self.lanes {
            lane.unanswered.retain(|&number, Unanswered { message, since, due }| {
                if *since + give_up <= now {
                    self.bytes -= cost(message);
                    edge.counters.expired += 1;
                    return false;
                }
                if all || *due <= now {
                    *due = now + (now - *since).clamp(FIRST_RETRY, SLOWEST_RETRY);
                    edge.counters.retries += 1;
                    edge.context.emit(parcel(lane.pool, Ticket { series, number }, message));
                }
                true
            });
        }
    }

    /// Drops the lanes that are done with, and no longer `is_used`.
    pub fn prune(&mut self, is_used: impl Fn(AssociationId, Pool) -> bool) {
        self.lanes.retain(|_, lane| !lane.unanswered.is_empty() || is_used(lane.association, lane.pool));
        self.series.retain(|_, series| self.lanes.contains_key(series));
    }
}
