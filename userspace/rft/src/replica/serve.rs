//! The path of a message: the queue, the choice of member, the handler and the replies.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::slot::{Duty, Slot};
use super::{Replica, WARM_SLOTS};
use crate::config::ms;
use crate::directory::Key;
use crate::link::{Link, MAX_PAYLOAD_BYTES, key_of};
use crate::wire::{self, Caller, Family, Origin, Relay};
use crate::{Context, Error, Handle, Message, Reply, Role, Time, XApp};

/// Enough for the primary, and then for the one before it while the context is on its way.
const MAX_HOPS: u8 = 2;
const MAX_QUEUE_BYTES: usize = 64 << 20;
const MAX_NAME_BYTES: usize = 48;
/// The most that a reply takes in a datagram beside its payload.
const REPLY_BYTES: usize = 16;
/// How long messages are handled before heartbeats and replication get their turn.
const SLICE: Time = Time::from_millis(1);

pub struct Request {
    pub message: Message,
    /// The key of its context, unless the xApp names another.
    pub node_key: Key,
    pub origin: Origin,
    pub hops: u8,
    pub arrived: Time,
}

impl Request {
    /// An RMR frame's trace can be as long as its payload.
    fn bytes(&self) -> usize {
        self.message.payload.len() + self.origin.trace_bytes()
    }
}

/// A message that leaves as an RMR frame: back to a caller, or with none by the route table.
pub struct RmrReply {
    pub caller: Option<Caller>,
    pub node: String,
    pub reply: Reply,
}

type Outcome = Result<Vec<Reply>, Error>;

impl<X: XApp> Replica<X> {
    pub fn enqueue(&mut self, message: Message, origin: Origin, hops: u8) {
        if self.queue.len() >= self.world.config.queue as usize || self.queue_bytes >= MAX_QUEUE_BYTES {
            self.world.counters.shed_queue += 1;
        } else {
            let node_key = if X::Context::IS_STATELESS { 0 } else { key_of(&message.node) };
            let request = Request { message, node_key, origin, hops, arrived: self.world.now };
            self.queue_bytes += request.bytes();
            self.queue.push_back(request);
        }
    }

    pub fn has_work(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Whether a sender that can be made to wait should be read from. Half the queue is kept for the others.
    pub fn has_room(&self) -> bool {
        self.queue.len() < self.world.config.queue as usize / 2 && self.queue_bytes < MAX_QUEUE_BYTES / 2
    }

    pub fn is_overloaded(&self) -> bool {
        self.queue
            .front()
            .is_some_and(|oldest| self.world.now - oldest.arrived >= ms(self.world.config.overload_ms))
    }

    /// Handles messages for one slice of time. An error is the message of a handler's panic.
    pub fn work(&mut self, clock: impl Fn() -> Time) -> Result<(), String> {
        let (end, mut count) = (self.world.now + SLICE, 0);
        while self.world.now < end
            && let Some(request) = self.queue.pop_front()
        {
            self.queue_bytes -= request.bytes();
            if count % WARM_SLOTS == 0 {
                self.warm(self.queue.iter().take(WARM_SLOTS).map(|next| &next.node_key));
            }
            count += 1;
            match catch_unwind(AssertUnwindSafe(|| self.serve(&request))) {
                Ok(None) => {}
                Ok(Some(Ok(replies))) => self.answer(request, replies),
                Ok(Some(Err(error))) => {
                    tracing::debug!(node = request.message.node, %error, "the handler refused a message");
                    self.world.counters.refused += 1;
                    self.answer(request, Vec::new());
                }
                Err(panic) => {
                    // Unanswered, the message would be sent to each other member in turn.
                    self.answer(request, Vec::new());
                    let text =
                        panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
                    return Err(format!("the handler panicked: {}", text.unwrap_or("with no message")));
                }
            }
            self.world.now = clock();
        }
        Ok(())
    }

    /// Gives `None` if the message was relayed or shed.
    fn serve(&mut self, request: &Request) -> Option<Outcome> {
        let message = &request.message;
        if X::Context::IS_STATELESS {
            return Some(self.serve_blank(message, Role::Primary));
        }
        let name = self.app.context_of(message);
        let key = if name == message.node { request.node_key } else { key_of(&name) };
        let is_leading = self.slots.get(&key).is_some_and(|slot| slot.role() == Role::Primary);
        if !is_leading {
            let is_steered = matches!(request.origin, Origin::Termination(..)) && name == message.node;
            if let Some(to) = self.next_hop(key, request, is_steered) {
                let (hops, origin, message) = (request.hops + 1, request.origin.clone(), message.clone());
                self.world
                    .datagrams
                    .push((to, wire::encode(Family::Relay, &Relay::Onward { hops, origin, message })));
                self.world.counters.relayed += 1;
                return None;
            }
            if !self.admit(key, &name[..name.floor_char_boundary(MAX_NAME_BYTES)]) {
                return Some(self.serve_blank(message, Role::None));
            }
        }
        let (slot, world) = (self.slots.get_mut(&key)?, &mut self.world);
        if matches!(&slot.duty, Duty::Lead(lead) if lead.is_stalled(world)) {
            world.counters.shed_lag += 1;
            return None;
        }
        let role = slot.role();
        world.counters.count(role);
        let ticket = if let Origin::Termination(_, ticket) = request.origin { Some(ticket) } else { None };
        let outcome =
            slot.handle(world, ticket, &mut self.scratch, |context| self.app.handle(message, context, role));
        self.busy.add(slot);
        Some(outcome)
    }

    /// With a context that is not kept.
    fn serve_blank(&mut self, message: &Message, role: Role) -> Outcome {
        let mut context = X::Context::default();
        let mut handle = Handle::new(&mut context);
        let outcome = self.app.handle(message, &mut handle, role);
        self.world.counters.count(role);
        self.world.counters.updates_dropped += u64::from(handle.count > 0 && role == Role::None);
        outcome
    }

    /// Makes sure of a slot, and has a new context claimed, unless there are too many.
    fn admit(&mut self, key: Key, name: &str) -> bool {
        let world = &mut self.world;
        let is_new = !world.directory.contexts.contains_key(&key);
        let is_full = world.directory.is_full() || self.slots.len() >= world.config.max_contexts as usize;
        if is_new && is_full && !self.slots.contains_key(&key) {
            return false;
        }
        let slot = self.slots.entry(key).or_insert_with(|| Slot::new(key, world));
        if is_new && !slot.is_wanted {
            (slot.name, slot.is_wanted) = (name.to_owned(), true);
            slot.tend(world);
        }
        true
    }

    /// A member that is better placed to answer. The gateway has already made that choice for what it steered.
    fn next_hop(&self, key: Key, request: &Request, is_steered: bool) -> Option<SocketAddr> {
        let (world, me) = (&self.world, self.world.me.id);
        let context = world.directory.contexts.get(&key)?;
        let copy = self.slots.get(&key).filter(|slot| slot.copy.is_some());
        let is_placed = copy.is_some_and(|slot| request.hops > 0 || (is_steered && slot.is_holder(world)));
        if is_placed || request.hops >= MAX_HOPS || request.bytes() > MAX_PAYLOAD_BYTES {
            return None;
        }
        if context.primary == me && context.previous.is_none() {
            return None;
        }
        let previous = context.previous.filter(|_| context.primary == me && copy.is_none());
        let candidates =
            previous.into_iter().chain(world.directory.holders(context.primary).map(|seat| seat.id));
        let others = candidates.take_while(|&id| id != me || copy.is_none()).filter_map(|id| world.heard(id));
        let timely: Vec<_> = others.filter(|each| !each.is_late).collect();
        let relaxed = timely.iter().find(|each| !each.is_overloaded);
        relaxed.or(timely.first().filter(|_| copy.is_none())).map(|each| each.seat.address)
    }

    fn answer(
        &mut self,
        Request { message: Message { node, .. }, origin, .. }: Request,
        mut replies: Vec<Reply>,
    ) {
        let routed = replies.extract_if(.., |reply| reply.is_routed);
        self.rmr.extend(routed.map(|reply| RmrReply { caller: None, node: node.clone(), reply }));
        if !matches!(origin, Origin::Rmr(member, _) if member == self.world.me.address) {
            // An answer that is too long to send would leave its message to be repeated, holding up later ones.
            let mut room = (MAX_PAYLOAD_BYTES + REPLY_BYTES).saturating_sub(origin.trace_bytes());
            let count = replies.len();
            replies.retain(|reply| {
                let left = room.checked_sub(reply.payload.len() + REPLY_BYTES);
                room = left.unwrap_or(room);
                left.is_some()
            });
            self.world.counters.unsent += (count - replies.len()) as u64;
        }
        match origin {
            Origin::Termination(address, ticket) => {
                self.world.datagrams.push((address, Link::Answer(ticket, replies).encode()));
            }
            Origin::Rmr(member, caller) if member == self.world.me.address => {
                self.call_back(caller, node, replies)
            }
            Origin::Rmr(_, _) if replies.is_empty() => {}
            Origin::Rmr(member, caller) => {
                self.world
                    .datagrams
                    .push((member, wire::encode(Family::Relay, &Relay::Back { caller, node, replies })));
            }
        }
    }

    pub(super) fn call_back(&mut self, caller: Caller, node: String, mut replies: Vec<Reply>) {
        let Some(last) = replies.pop() else { return };
        self.rmr.extend(replies.into_iter().map(|reply| RmrReply {
            caller: Some(caller.clone()),
            node: node.clone(),
            reply,
        }));
        self.rmr.push(RmrReply { caller: Some(caller), node, reply: last });
    }
}

impl crate::status::Counters {
    fn count(&mut self, role: Role) {
        *match role {
            Role::Primary => &mut self.as_primary,
            Role::Backup => &mut self.as_backup,
            Role::None => &mut self.as_none,
        } += 1;
    }
}
