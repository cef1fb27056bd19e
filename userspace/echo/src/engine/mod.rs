//! The algorithm that makes a component stateless, written once for the MME, the SGW and the PGW.
//!
//! Read the phone's record. Answer a duplicate from it, and refuse what is stale. Otherwise run the component's
//! pure function, commit by compare-and-swap, and only then reply. An instance may stop between any two of
//! these, or stall there for as long as it likes.

mod cache;
mod record;
mod step;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use holdline_node::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use record::Record;
pub use step::{Claim, Need, Query, Space, Step};

use crate::gtp::{self, Accepted, Answer, Call, Response, Stamp};
use crate::mme::hss;
use crate::planted::Bug;
use crate::protocol::{self, AgentId, Ballot, Prepared, Unreadable};
use crate::store::{Change, Revision, Store, Unavailable};
use crate::values::Imsi;
use cache::Cache;
use record::Standing;
use step::Fact;

/// Commits that one request may lose before it is left to the next retry.
const MAX_CONFLICTS: usize = 8;

/// An MME, an SGW or a PGW: a pure function from a session and a request to a reply.
pub trait Component: Send + Sync {
    /// Its records' keys are this and an IMSI.
    const PREFIX: &'static str;
    /// Whether agents talk to it. It then sees every request ID, where the others see gaps.
    const IS_FIRST: bool;

    type Session: Clone + Default + Serialize + DeserializeOwned + Send + Sync;
    type Request: Sync;
    type Reply: Clone + Serialize + DeserializeOwned + Send + Sync;

    /// On a [`Need`], the engine finds the answer and runs this again from the start.
    ///
    /// What it asks of a gateway must follow from the session, the request and earlier gateway answers alone.
    /// Two instances that run one request then cause the same side effects.
    fn execute(
        &self,
        session: &mut Self::Session,
        request: &Self::Request,
        step: &mut Step<'_>,
    ) -> Result<Self::Reply, Need>;

    /// The numbers that a session uses. They are taken and freed in its own commit, so none can leak.
    fn claims(session: &Self::Session) -> Vec<Claim>;

    /// Whether the next component may have heard of the phone.
    fn reaches_further(session: &Self::Session) -> bool;

    /// The agent that gets the ballot with this reply.
    fn heir(_reply: &Self::Reply) -> Option<AgentId> {
        None
    }

    /// Whether the record may go, leaving no tombstone.
    fn is_disposable(_session: &Self::Session) -> bool {
        false
    }
}

/// What a component can ask of others.
pub trait Peers: Send + Sync {
    fn gateway(&self, call: Call) -> BoxFuture<'_, Result<Answer, Abandoned>>;

    fn hss(&self, _imsi: Imsi, _request: hss::Request) -> BoxFuture<'_, Result<hss::Answer, Abandoned>> {
        Box::pin(async { Err(Abandoned::Silent("HSS")) })
    }

    fn agents(&self, _query: Query) -> BoxFuture<'_, Result<Vec<AgentId>, Abandoned>> {
        Box::pin(async { Ok(Vec::new()) })
    }
}

/// Why a request got no reply. The agent will send it again.
#[derive(Debug, thiserror::Error)]
pub enum Abandoned {
    #[error(transparent)]
    Store(#[from] Unavailable),
    #[error("the record {0} cannot be read: {1}")]
    Record(String, Unreadable),
    #[error("no {0} answers")]
    Silent(&'static str),
    #[error("a gateway has seen a newer request")]
    Overtaken,
    #[error("other writers kept winning")]
    Contended,
    #[error("every {0} is in use")]
    Exhausted(&'static str),
}

/// The reply, or else the ballot's round that the sender has lost to.
pub type Verdict<T> = Result<T, u64>;

#[derive(Debug, Default, Serialize)]
pub struct Counters {
    pub committed: AtomicU64,
    pub replayed: AtomicU64,
    pub stale: AtomicU64,
    pub conflicts: AtomicU64,
}

pub struct Engine<C> {
    pub component: C,
    pub store: Arc<dyn Store>,
    pub peers: Arc<dyn Peers>,
    pub counters: Counters,
    /// Makes picked numbers unguessable.
    key: [u8; 32],
    cache: Mutex<Cache>,
}

enum Attempt<T> {
    Settled(T),
    /// The record must be read again.
    Outdated,
}

impl<C: Component> Engine<C> {
    pub fn new(component: C, store: Arc<dyn Store>, peers: Arc<dyn Peers>, key: [u8; 32]) -> Self {
        Self { component, store, peers, key, counters: Counters::default(), cache: Mutex::default() }
    }

    pub fn key_of(imsi: Imsi) -> String {
        format!("{}{imsi}", C::PREFIX)
    }

    fn parse(imsi: Imsi, revision: Revision, octets: &[u8]) -> Result<(Revision, Record<C>), Abandoned> {
        let record =
            protocol::decode(octets).map_err(|error| Abandoned::Record(Self::key_of(imsi), error))?;
        Ok((revision, record))
    }

    /// The record as it is now. One that is absent has revision 0.
    pub async fn read(&self, imsi: Imsi) -> Result<(Revision, Record<C>), Abandoned> {
        match self.store.get(&Self::key_of(imsi)).await? {
            Some(entry) => Self::parse(imsi, entry.revision, &entry.value),
            None => Ok((0, Record::default())),
        }
    }

    /// Executes a request at most once, however many instances are given it.
    pub async fn handle(&self, stamp: &Stamp, request: &C::Request) -> Result<Verdict<C::Reply>, Abandoned> {
        let cached = crate::lock(&self.cache).take(stamp.imsi);
        if let Some((revision, octets)) = cached
            && let (revision, record) = Self::parse(stamp.imsi, revision, &octets)?
            && matches!(record.standing(stamp), Standing::Next)
            && let Attempt::Settled(reply) =
                self.execute(stamp, request, (revision, record), true, false).await?
        {
            return Ok(Ok(reply));
        }
        for conflicts in 0..MAX_CONFLICTS {
            let (revision, record) = self.read(stamp.imsi).await?;
            match record.standing(stamp) {
                Standing::Done(reply) => {
                    self.counters.replayed.fetch_add(1, Relaxed);
                    return Ok(Ok(reply.clone()));
                }
                Standing::Stale => {
                    self.counters.stale.fetch_add(1, Relaxed);
                    return Ok(Err(record.ballot.round));
                }
                Standing::Next => {}
            }
            if let Attempt::Settled(reply) =
                self.execute(stamp, request, (revision, record), false, conflicts > 0).await?
            {
                return Ok(Ok(reply));
            }
        }
        Err(Abandoned::Contended)
    }

    /// With `careful`, numbers are looked up before they are picked.
    async fn execute(
        &self,
        stamp: &Stamp,
        request: &C::Request,
        (revision, mut record): (Revision, Record<C>),
        is_cached: bool,
        careful: bool,
    ) -> Result<Attempt<C::Reply>, Abandoned> {
        let (held, mut facts, mut calls) = (C::claims(&record.session), Vec::new(), 0);
        let (session, reply) = loop {
            let mut session = record.session.clone();
            let mut step = Step::new(stamp, &self.key, &held, &facts, careful);
            let need = match self.component.execute(&mut session, request, &mut step) {
                Ok(reply) => break (session, reply),
                Err(need) => need,
            };
            facts.push(match need {
                // The commit would show that a cached record was old, but too late to take a side effect back.
                // With no gaps in the IDs, the cached record is known to be the one before this request.
                Need::Gateway(..) if is_cached && !C::IS_FIRST => return Ok(Attempt::Outdated),
                Need::Gateway(teid, request) => {
                    calls += 1;
                    let stamp = Stamp { step: stamp.step << 8 | calls, ..stamp.clone() };
                    Fact::Gateway(self.call(Call { teid, stamp, request }).await?)
                }
                Need::Hss(request) => Fact::Hss(self.peers.hss(stamp.imsi, request).await?),
                Need::Agents(query) => Fact::Agents(self.peers.agents(query).await?),
                Need::Free(space, start) => Fact::Free(space.find_free(&*self.store, start).await?),
                Need::Exhausted(what) => return Err(Abandoned::Exhausted(what)),
            });
        };
        record.advance(stamp, session, reply.clone());
        match self.commit(stamp.imsi, revision, &record, &held).await {
            Ok(true) => Ok(Attempt::Settled(reply)),
            _ if Bug::ReplyWithoutCommit.is_planted() => Ok(Attempt::Settled(reply)),
            outcome => outcome.map(|_| Attempt::Outdated),
        }
    }

    async fn call(&self, call: Call) -> Result<Response, Abandoned> {
        match self.peers.gateway(call).await?.response {
            Response::Cause(gtp::cause::STALE) => Err(Abandoned::Overtaken),
            response => Ok(response),
        }
    }

    /// Writes the record, with the claims that it has gained and lost since `held`.
    async fn commit(
        &self,
        imsi: Imsi,
        read: Revision,
        record: &Record<C>,
        held: &[Claim],
    ) -> Result<bool, Abandoned> {
        let claims = C::claims(&record.session);
        let has_no_tombstone = Bug::NoTombstones.is_planted() && claims.is_empty() && !held.is_empty();
        let is_gone = C::is_disposable(&record.session) || has_no_tombstone;
        let value: Arc<[u8]> = if is_gone { Arc::default() } else { protocol::encode(record).into() };
        let expect = Some(read).filter(|_| !Bug::BlindWrites.is_planted());
        let mut changes = vec![Change { key: Self::key_of(imsi), expect, value: value.clone() }];
        for gained in claims.iter().filter(|claim| !held.contains(claim)) {
            changes.push(Change {
                key: gained.key(),
                expect: Some(0),
                value: protocol::encode(&imsi).into(),
            });
        }
        for lost in held.iter().filter(|claim| !claims.contains(claim) && !Bug::ClaimsKept.is_planted()) {
            changes.push(Change { key: lost.key(), expect: None, value: Arc::default() });
        }
        let Some(revision) = self.store.commit(changes).await? else {
            self.counters.conflicts.fetch_add(1, Relaxed);
            return Ok(false);
        };
        self.counters.committed.fetch_add(1, Relaxed);
        if !is_gone {
            crate::lock(&self.cache).put(imsi, revision, value);
        }
        Ok(true)
    }

    /// Makes this component and all behind it refuse lower ballots. Gives its record, and the newest request
    /// that any of them has committed.
    async fn fence(
        &self,
        imsi: Imsi,
        ballot: Ballot,
    ) -> Result<Verdict<(Revision, Record<C>, Accepted)>, Abandoned> {
        for _ in 0..MAX_CONFLICTS {
            let (revision, mut record) = self.read(imsi).await?;
            if record.ballot > ballot {
                return Ok(Err(record.ballot.round));
            }
            if record.ballot < ballot {
                record.promise(ballot, revision == 0);
                if !self.commit(imsi, revision, &record, &C::claims(&record.session)).await? {
                    continue;
                }
            }
            let mut newest = record.last.clone();
            if C::reaches_further(&record.session) {
                let call = Call { teid: 0, stamp: Stamp::bare(imsi, ballot), request: gtp::Request::Promise };
                let Response::Promised(further) = self.call(call).await? else {
                    return Err(Abandoned::Overtaken);
                };
                newest = if further.id > newest.id { further } else { newest };
            }
            return Ok(Ok((revision, record, newest)));
        }
        Err(Abandoned::Contended)
    }

    /// The first phase of a resynchronisation, at a gateway.
    pub async fn promise(&self, imsi: Imsi, ballot: Ballot) -> Result<Verdict<Accepted>, Abandoned> {
        Ok(self.fence(imsi, ballot).await?.map(|(.., newest)| newest))
    }
}

impl<C: Component<Reply = protocol::Outcome>> Engine<C> {
    /// The first phase of a resynchronisation, at the MME.
    pub async fn prepare(&self, imsi: Imsi, ballot: Ballot) -> Result<Verdict<Prepared>, Abandoned> {
        let (revision, mut record, newest) = match self.fence(imsi, ballot).await? {
            Ok(fenced) => fenced,
            Err(round) => return Ok(Err(round)),
        };
        if newest.id > record.last.id + 1 {
            // The MME's store was put back from a backup. If the promise has just moved the revision on, this
            // commit fails, and the agent's retry makes it.
            record.last.id = newest.id;
            if !self.commit(imsi, revision, &record, &C::claims(&record.session)).await? {
                return Err(Abandoned::Contended);
            }
        }
        let mut orphan = None;
        if newest.id > record.last.id && !Bug::OrphansIgnored.is_planted() {
            let event = protocol::decode(&newest.origin)
                .map_err(|error| Abandoned::Record(Self::key_of(imsi), error))?;
            orphan = Some((newest.author, event));
        }
        Ok(Ok(Prepared { last: record.last.id, orphan, executed: record.executed_for(ballot.agent) }))
    }
}
