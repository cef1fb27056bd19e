//! What the store holds for one phone at one component.

use serde::{Deserialize, Serialize};

use super::Component;
use crate::gtp::{Accepted, Stamp};
use crate::planted::Bug;
use crate::protocol::{AgentId, Author, Ballot};

/// The agents whose last event the MME remembers.
const MAX_AGENTS: usize = 8;
/// After this many more requests, only the fact that it was executed is kept.
const REPLY_LIFETIME: u64 = 16;

#[derive(Serialize, Deserialize)]
struct Done<Reply> {
    id: u64,
    step: u32,
    author: Author,
    reply: Option<Reply>,
}

/// It outlives its session, as the tombstone that keeps a stale request from reviving that.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Record<C: Component> {
    pub ballot: Ballot,
    pub last: Accepted,
    /// Oldest first. At a gateway, each step of the last request. At the MME, each agent's last request.
    done: Vec<Done<C::Reply>>,
    pub session: C::Session,
}

pub enum Standing<'a, Reply> {
    Done(&'a Reply),
    Stale,
    Next,
}

impl<C: Component> Default for Record<C> {
    fn default() -> Self {
        Self {
            ballot: Ballot::default(),
            last: Accepted::default(),
            done: Vec::new(),
            session: <_>::default(),
        }
    }
}

impl<C: Component> Record<C> {
    pub(super) fn standing(&self, stamp: &Stamp) -> Standing<'_, C::Reply> {
        let is_same =
            |done: &&Done<_>| (done.id, done.step, done.author) == (stamp.id, stamp.step, stamp.author);
        match self.done.iter().find(is_same).and_then(|done| done.reply.as_ref()) {
            Some(_) if Bug::DuplicatesRun.is_planted() => return Standing::Next,
            Some(reply) => return Standing::Done(reply),
            None => {}
        }
        let is_next = if C::IS_FIRST {
            stamp.ballot == self.ballot && stamp.id == self.last.id + 1
        } else {
            stamp.ballot >= self.ballot && stamp.id >= self.last.id
        };
        if is_next || Bug::StaleRequestsRun.is_planted() { Standing::Next } else { Standing::Stale }
    }

    pub(super) fn promise(&mut self, ballot: Ballot, is_new: bool) {
        self.ballot = ballot;
        // Rounds follow the clock, so IDs keep rising even where an earlier record was deleted or lost.
        if is_new && C::IS_FIRST {
            self.last.id = ballot.round;
        }
    }

    pub(super) fn advance(&mut self, stamp: &Stamp, session: C::Session, reply: C::Reply) {
        let &Stamp { id, step, author, ballot, .. } = stamp;
        self.done.retain(|done| if C::IS_FIRST { done.author.agent != author.agent } else { done.id == id });
        if C::IS_FIRST && self.done.len() >= MAX_AGENTS {
            self.done.remove(0);
        }
        self.done.iter_mut().filter(|done| done.id + REPLY_LIFETIME < id).for_each(|done| done.reply = None);
        self.ballot = C::heir(&reply).map_or(ballot, |heir| ballot.passed_to(heir));
        self.last =
            Accepted { id, author, origin: if C::IS_FIRST { Vec::new() } else { stamp.origin.clone() } };
        self.done.push(Done { id, step, author, reply: Some(reply) });
        self.session = session;
    }

    pub(super) fn executed_for(&self, agent: AgentId) -> Option<(u64, Option<C::Reply>)> {
        self.done
            .iter()
            .find(|done| done.author.agent == agent)
            .map(|done| (done.author.tag, done.reply.clone()))
    }

    /// The request ID, and then which of its side effects: it rises whenever the session changes.
    pub fn version(&self) -> u64 {
        self.last.id << 8 | self.done.len() as u64
    }
}
