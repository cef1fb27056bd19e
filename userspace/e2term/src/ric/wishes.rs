//! What the members of xApps want. Equal wishes merge, and each lasts only while it is repeated.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use holdline_rft::Subscription;
use holdline_rft::link::Wishes;
use holdline_sctp::Time;
use serde::{Deserialize, Serialize};

const MAX_MEMBERS: usize = 1024;
const MAX_PER_MEMBER: usize = 32;
const MAX_ACTIONS: usize = 16;

/// An xApp, as messages are sent to it.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Pool {
    pub address: SocketAddr,
    pub is_stateless: bool,
}

#[derive(Default, Deserialize, Serialize)]
pub struct Wishlist {
    /// With when each was last heard.
    pub members: BTreeMap<SocketAddr, (Wishes, Time)>,
}

impl Wishlist {
    /// Gives whether anything has changed, and how many subscriptions were refused.
    pub fn renew(&mut self, member: SocketAddr, mut wishes: Wishes, now: Time) -> (bool, usize) {
        let asked = wishes.subscriptions.len();
        let has_room = self.members.len() < MAX_MEMBERS || self.members.contains_key(&member);
        wishes.subscriptions.retain(|each| has_room && (1..=MAX_ACTIONS).contains(&each.actions.len()));
        wishes.subscriptions.truncate(MAX_PER_MEMBER);
        let refused = asked - wishes.subscriptions.len();
        let old = self.members.remove(&member).map(|(old, _)| old);
        let new = Some(wishes).filter(|wishes| !wishes.subscriptions.is_empty());
        let has_changed = old != new;
        self.members.extend(new.map(|wishes| (member, (wishes, now))));
        (has_changed, refused)
    }

    /// Gives whether any has expired.
    pub fn expire(&mut self, now: Time, lease: Time) -> bool {
        let before = self.members.len();
        self.members.retain(|_, (_, heard)| *heard + lease > now);
        self.members.len() < before
    }

    pub fn wanting(&self, subscription: &Subscription) -> impl Iterator<Item = &Wishes> {
        self.members
            .values()
            .map(|(wishes, _)| wishes)
            .filter(|wishes| wishes.subscriptions.iter().any(|each| is_same(each, subscription)))
    }

    /// What to ask of the node called `node`, and for whom.
    pub fn merged(&self, node: &str) -> BTreeMap<Subscription, Vec<Pool>> {
        let mut merged = BTreeMap::<_, Vec<_>>::new();
        for (wishes, _) in self.members.values() {
            let pool = Pool { address: wishes.pool, is_stateless: wishes.is_stateless };
            for wish in
                wishes.subscriptions.iter().filter(|wish| wish.node.as_ref().is_none_or(|only| only == node))
            {
                let pools =
                    merged.entry(Subscription { node: Some(node.to_owned()), ..wish.clone() }).or_default();
                pools.extend((!pools.contains(&pool)).then_some(pool));
            }
        }
        merged
    }
}

/// Whether `wish` covers a subscription that was made at one node.
fn is_same(wish: &Subscription, made: &Subscription) -> bool {
    (&wish.oid, &wish.event_trigger, &wish.actions) == (&made.oid, &made.event_trigger, &made.actions)
        && (wish.node.is_none() || wish.node == made.node)
}
