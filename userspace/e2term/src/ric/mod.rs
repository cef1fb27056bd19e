//! The termination as a deterministic machine, which both of a pair run in step.

mod courier;
mod node;
mod procedures;
#[cfg(test)]
mod tests;
mod wishes;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

pub use courier::Parcel;
use courier::{Courier, FIRST_RETRY};
use holdline_e2ap::{Cause, Message, MiscCause, PPID, ResetRequest, TransactionId};
use holdline_rft::link::{Link, Ticket};
use holdline_rft::{Reply, kind};
use holdline_sctp::{AssociationId, Event, Time};
use holdline_sctp_pair::{Application, Context};
use node::{Made, Node, Standing};
use serde::{Deserialize, Serialize};
use wishes::Wishlist;

use crate::Config;
use crate::status::{Counters, MemberStatus, NodeStatus, Status, SubscriptionStatus};

/// How often leases and unanswered procedures are looked at.
const ROUND: Time = Time::from_millis(500);
const MAX_CONTROLLERS: usize = 1024;

#[derive(Deserialize, Serialize)]
pub enum Input {
    Link(SocketAddr, Link),
    Reset(String),
}

/// The way out of the machine.
pub struct Edge<'a, 'b> {
    context: &'a mut Context<'b, Parcel>,
    counters: &'a mut Counters,
}

impl Edge<'_, '_> {
    fn send(&mut self, id: AssociationId, message: impl Into<Message>) {
        match message.into().encode() {
            Ok(pdu) => self.send_pdu(id, pdu),
            Err(_) => self.counters.unsent += 1,
        }
    }

    fn send_pdu(&mut self, id: AssociationId, payload: Vec<u8>) {
        let sent = self.context.send(id, holdline_sctp::Message { stream: 0, ppid: PPID, payload });
        self.counters.unsent += u64::from(sent.is_err());
    }
}

/// An E2AP list, which may not be empty.
fn listed<Item, List: From<Vec<Item>>>(items: impl IntoIterator<Item = Item>) -> Option<List> {
    Some(items.into_iter().collect::<Vec<_>>()).filter(|items| !items.is_empty()).map(List::from)
}

/// Part of the state, so that both of a pair act alike whatever their own files say.
#[derive(Deserialize, Serialize)]
struct Settings {
    plmn: String,
    ric_id: u32,
    give_up: Time,
    lease: Time,
}

#[derive(Deserialize, Serialize)]
struct Books {
    settings: Settings,
    addresses: BTreeMap<AssociationId, SocketAddr>,
    nodes: BTreeMap<AssociationId, Node>,
    wishlist: Wishlist,
    courier: Courier,
    next_round: Time,
    next_retry: Time,
}

#[derive(Deserialize, Serialize)]
pub struct Ric {
    books: Books,
    counters: Counters,
}

impl Books {
    fn reconcile(&mut self, edge: &mut Edge<'_, '_>) {
        self.nodes.values_mut().for_each(|node| node.reconcile(edge, &self.wishlist));
    }

    fn on_answer(&mut self, edge: &mut Edge<'_, '_>, ticket: Ticket, replies: Vec<Reply>) {
        let Some((id, pool)) = self.courier.on_answer(ticket) else { return };
        for reply in replies {
            match (Message::decode(&reply.payload), self.nodes.get_mut(&id)) {
                (Ok(Message::ControlRequest(control)), Some(node)) if reply.kind == kind::CONTROL => {
                    let controller = ((control.request.requestor, control.request.instance), pool);
                    node.controllers.retain(|each| *each != controller);
                    if node.controllers.len() == MAX_CONTROLLERS {
                        node.controllers.pop_front();
                    }
                    node.controllers.push_back(controller);
                    edge.counters.controls += 1;
                    edge.send_pdu(id, reply.payload);
                }
                (_, Some(_)) => edge.counters.refused += 1,
                (_, None) => edge.counters.unsent += 1,
            }
        }
    }

    fn reset(&mut self, edge: &mut Edge<'_, '_>, name: &str) {
        let Some((&id, node)) = self.nodes.iter_mut().find(|(_, node)| node.name == name) else { return };
        edge.counters.resets += 1;
        node.reset(Some(edge.context.now()));
        let transaction = TransactionId(edge.counters.resets as u8);
        edge.send(id, ResetRequest { transaction, cause: Some(Cause::Misc(MiscCause::Operator)) });
    }

    fn on_round(&mut self, edge: &mut Edge<'_, '_>) {
        let has_lapsed = self.wishlist.expire(edge.context.now(), self.settings.lease);
        for node in self.nodes.values_mut() {
            if node.expire(edge) || has_lapsed {
                node.reconcile(edge, &self.wishlist);
            }
        }
        let pools: BTreeSet<_> = self.wishlist.members.values().map(|(wishes, _)| wishes.pool).collect();
        for node in self.nodes.values_mut() {
            node.controllers.retain(|(_, pool)| pools.contains(&pool.address));
        }
        self.courier.prune(|id, pool| self.nodes.contains_key(&id) && pools.contains(&pool.address));
    }
}

impl Ric {
    pub fn new(config: &Config) -> Self {
        let (give_up, lease) =
            (Time::from_millis(config.give_up_ms.into()), Time::from_secs(config.lease_s.into()));
        let settings = Settings { plmn: config.plmn.clone(), ric_id: config.ric_id, give_up, lease };
        let (addresses, nodes, wishlist, courier, next_round, next_retry) = <_>::default();
        let books = Books { settings, addresses, nodes, wishlist, courier, next_round, next_retry };
        Self { books, counters: Counters::default() }
    }

    pub fn status(&self) -> Status {
        let Books { addresses, nodes, wishlist, courier, .. } = &self.books;
        let subscription = |made: &Made| SubscriptionStatus {
            function: made.function,
            oid: made.wish.oid.clone(),
            state: match &made.standing {
                Standing::Requested => "requested".into(),
                Standing::Active => "active".into(),
                Standing::Deleting => "deleting".into(),
                Standing::Refused(cause) => format!("refused: {cause}"),
            },
            xapps: Vec::from_iter(
                wishlist.wanting(&made.wish).map(|each| each.xapp.clone()).collect::<BTreeSet<_>>(),
            ),
            members: wishlist.wanting(&made.wish).count(),
        };
        let node = |(id, node): (&AssociationId, &Node)| {
            let subscriptions = node.subscriptions.values().map(subscription).collect();
            Some(NodeStatus {
                name: node.name.clone(),
                address: *addresses.get(id)?,
                functions: node.functions.len(),
                subscriptions,
            })
        };
        let members = wishlist.members.iter().map(|(&address, (wishes, _))| MemberStatus {
            xapp: wishes.xapp.clone(),
            address,
            subscriptions: wishes.subscriptions.len(),
        });
        Status {
            nodes: nodes.iter().filter_map(node).collect(),
            members: members.collect(),
            unanswered: courier.unanswered(),
            counters: self.counters,
            ..Status::default()
        }
    }
}

impl Application for Ric {
    const VERSION: u32 = 1;
    type Input = Input;
    type Output = Parcel;

    fn on_event(&mut self, context: &mut Context<'_, Parcel>, event: Event) {
        let (books, edge) = (&mut self.books, &mut Edge { context, counters: &mut self.counters });
        match event {
            Event::Connected(id, info) => drop(books.addresses.insert(id, info.remote)),
            // The payload protocol id is not checked: FlexRIC sends 0.
            Event::Message(id, message) => books.on_pdu(edge, id, message.payload),
            Event::Writable(_) => {}
            Event::Closed(id, _) => drop((books.addresses.remove(&id), books.nodes.remove(&id))),
        }
    }

    fn on_input(&mut self, context: &mut Context<'_, Parcel>, input: Input) {
        let (books, edge) = (&mut self.books, &mut Edge { context, counters: &mut self.counters });
        match input {
            Input::Link(_, Link::Answer(ticket, replies)) => books.on_answer(edge, ticket, replies),
            Input::Link(member, Link::Wish(wishes)) => {
                let (has_changed, refused) = books.wishlist.renew(member, wishes, edge.context.now());
                edge.counters.refused += refused as u64;
                if has_changed {
                    books.reconcile(edge);
                }
            }
            Input::Link(_, Link::Deliver(..)) => edge.counters.refused += 1,
            Input::Reset(name) => books.reset(edge, &name),
        }
    }

    fn deadline(&self) -> Option<Time> {
        let Books { next_round, next_retry, courier, .. } = &self.books;
        Some(if courier.is_idle() { *next_round } else { *next_round.min(next_retry) })
    }

    fn on_deadline(&mut self, context: &mut Context<'_, Parcel>) {
        let now = context.now();
        let (books, edge) = (&mut self.books, &mut Edge { context, counters: &mut self.counters });
        books.next_retry = now + FIRST_RETRY / 5;
        books.courier.retry(edge, books.settings.give_up, false);
        if books.next_round <= now {
            books.next_round = now + ROUND;
            books.on_round(edge);
        }
    }

    fn on_active(&mut self, context: &mut Context<'_, Parcel>) {
        let now = context.now();
        // Members are not to blame for what was not heard during the takeover.
        self.books.wishlist.members.values_mut().for_each(|(_, heard)| *heard = now);
        self.books.courier.retry(
            &mut Edge { context, counters: &mut self.counters },
            self.books.settings.give_up,
            true,
        );
    }
}
