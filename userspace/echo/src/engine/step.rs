//! How a pure function learns things: it stops with a need, and is run again with the answer at hand.

use crate::gtp::{self, Stamp};
use crate::mme::hss;
use crate::protocol::AgentId;
use crate::store::{Store, Unavailable};
use crate::values::EnbId;

const SCAN_PAGE: usize = 256;

/// Numbers of one kind, each of which at most one session holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub name: &'static str,
    pub first: u32,
    pub last: u32,
}

/// A number in use. Its key in the store holds the IMSI, so it also serves to find the phone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim(pub &'static str, pub u32);

/// Which agents are wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Query {
    Enb(EnbId),
    Area(u16),
}

#[derive(Debug)]
pub enum Need {
    /// With the TEID for the header.
    Gateway(u32, gtp::Request),
    Hss(hss::Request),
    Agents(Query),
    /// The first free number from this one on.
    Free(Space, u32),
    Exhausted(&'static str),
}

pub(super) enum Fact {
    Gateway(gtp::Response),
    Hss(hss::Answer),
    Agents(Vec<AgentId>),
    Free(Option<u32>),
}

/// One run of a component's function.
pub struct Step<'a> {
    pub stamp: &'a Stamp,
    key: &'a [u8; 32],
    held: &'a [Claim],
    facts: std::slice::Iter<'a, Fact>,
    careful: bool,
}

impl Claim {
    pub const PREFIX: &str = "claim/";

    pub fn key(self) -> String {
        format!("{}{}/{:08x}", Self::PREFIX, self.0, self.1)
    }
}

impl Space {
    pub fn claim(self, number: u32) -> Claim {
        Claim(self.name, number)
    }

    pub(super) async fn find_free(self, store: &dyn Store, start: u32) -> Result<Option<u32>, Unavailable> {
        let until = self.claim(self.last).key() + "\0";
        for from in [start, self.first] {
            let mut candidates = (from..=self.last).peekable();
            while let Some(&next) = candidates.peek() {
                let taken = store.list(&self.claim(next).key(), &until, SCAN_PAGE).await?;
                let mut keys = taken.iter().map(|entry| &entry.key);
                let is_free = |&number: &u32| keys.next() != Some(&self.claim(number).key());
                if let Some(free) = candidates.by_ref().take(SCAN_PAGE).find(is_free) {
                    return Ok(Some(free));
                }
            }
        }
        Ok(None)
    }
}

impl<'a> Step<'a> {
    pub(super) fn new(
        stamp: &'a Stamp,
        key: &'a [u8; 32],
        held: &'a [Claim],
        facts: &'a [Fact],
        careful: bool,
    ) -> Self {
        Self { stamp, key, held, facts: facts.iter(), careful }
    }

    pub fn gateway(&mut self, teid: u32, request: gtp::Request) -> Result<gtp::Response, Need> {
        match self.facts.next() {
            Some(Fact::Gateway(response)) => Ok(response.clone()),
            _ => Err(Need::Gateway(teid, request)),
        }
    }

    pub fn hss(&mut self, request: hss::Request) -> Result<hss::Answer, Need> {
        match self.facts.next() {
            Some(Fact::Hss(answer)) => Ok(answer.clone()),
            _ => Err(Need::Hss(request)),
        }
    }

    pub fn agents(&mut self, query: Query) -> Result<&'a [AgentId], Need> {
        match self.facts.next() {
            Some(Fact::Agents(agents)) => Ok(agents),
            _ => Err(Need::Agents(query)),
        }
    }

    /// A number that is free if the commit succeeds, or none if all are taken. Once for each space.
    ///
    /// Two instances may pick differently, so the number must not go into a side effect of this request.
    pub fn try_pick(&mut self, space: Space) -> Result<Option<u32>, Need> {
        let mut hasher = blake3::Hasher::new_keyed(self.key);
        let inputs = [self.stamp.imsi.to_bits(), self.stamp.id, self.stamp.step.into()].map(u64::to_be_bytes);
        let mut dice = [0; 8];
        hasher.update(inputs.as_flattened()).update(space.name.as_bytes()).finalize_xof().fill(&mut dice);
        let guess =
            space.first + (u64::from_be_bytes(dice) % (u64::from(space.last - space.first) + 1)) as u32;
        if !self.careful && !self.held.contains(&space.claim(guess)) {
            return Ok(Some(guess));
        }
        match self.facts.next() {
            Some(Fact::Free(number)) => Ok(*number),
            _ => Err(Need::Free(space, guess)),
        }
    }

    /// For a space so large that it never fills.
    pub fn pick(&mut self, space: Space) -> Result<u32, Need> {
        self.try_pick(space)?.ok_or(Need::Exhausted(space.name))
    }
}
