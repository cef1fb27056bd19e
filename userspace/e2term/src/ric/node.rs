//! One E2 node that has completed E2 Setup: its RAN functions, and our subscriptions to them.

use std::collections::{BTreeMap, VecDeque};

use holdline_e2ap::{
    Action, ActionType, Cause, Function, FunctionId, FunctionRefusal, FunctionRefusals, FunctionRevisions,
    RequestId, ServiceCause, SubscriptionDeleteRequest, SubscriptionDetails, SubscriptionRequest,
};
use holdline_rft::Subscription;
use holdline_rft::link::ActionKind;
use holdline_sctp::{AssociationId, Time};
use serde::{Deserialize, Serialize};

use super::Edge;
use super::wishes::{Pool, Wishlist};

/// The requestor in all of our request ids. The instance tells subscriptions apart.
const REQUESTOR: u16 = 1;
const MAX_FUNCTIONS: usize = 256;
const MAX_SUBSCRIPTIONS: usize = 1024;
/// How long a node has to answer, and how long after a refusal it is asked again.
const PATIENCE: Time = Time::from_secs(5);

#[derive(Deserialize, Serialize)]
pub enum Standing {
    Requested,
    Active,
    Deleting,
    Refused(String),
}

#[derive(Deserialize, Serialize)]
pub struct Made {
    pub wish: Subscription,
    pub function: u16,
    pub pools: Vec<Pool>,
    pub standing: Standing,
    /// When any standing but `Active` ends.
    due: Time,
}

impl Made {
    pub fn set(&mut self, standing: Standing, now: Time) {
        (self.standing, self.due) = (standing, now + PATIENCE);
    }

    pub fn refuse(&mut self, cause: &Cause, now: Time) {
        self.set(Standing::Refused(format!("{cause:?}")), now);
    }

    pub fn delete(&mut self, edge: &mut Edge<'_, '_>, association: AssociationId, instance: u16) {
        let request = RequestId::new(REQUESTOR, instance);
        edge.send(association, SubscriptionDeleteRequest { request, function: FunctionId(self.function) });
        self.pools.clear();
        self.set(Standing::Deleting, edge.context.now());
    }
}

#[derive(Deserialize, Serialize)]
pub struct Node {
    pub name: String,
    association: AssociationId,
    /// Each function's service model.
    pub functions: BTreeMap<u16, String>,
    /// By instance.
    pub subscriptions: BTreeMap<u16, Made>,
    /// The request ids and senders of the latest control requests, oldest first, so that outcomes can find them.
    pub controllers: VecDeque<((u16, u16), Pool)>,
    last_instance: u16,
    /// While our own Reset is unanswered: when to stop waiting.
    resetting: Option<Time>,
}

impl Node {
    pub fn new(name: String, association: AssociationId) -> Self {
        let (functions, subscriptions, controllers) = <_>::default();
        Self { name, association, functions, subscriptions, controllers, last_instance: 0, resetting: None }
    }

    /// Gives the lists of accepted and of rejected functions, for the answer.
    pub fn offer(
        &mut self,
        offered: impl Iterator<Item = Function>,
    ) -> (Option<FunctionRevisions>, Option<FunctionRefusals>) {
        let (mut accepted, mut rejected) = (BTreeMap::new(), Vec::new());
        for function in offered {
            let FunctionId(id) = function.id;
            if self.functions.len() < MAX_FUNCTIONS || self.functions.contains_key(&id) {
                self.functions.insert(id, function.oid());
                accepted.insert(id, function.accepted());
            } else if rejected.len() < MAX_FUNCTIONS {
                rejected.push(FunctionRefusal::new(
                    function.id,
                    Cause::Service(ServiceCause::ExcessiveFunctions),
                ));
            }
        }
        (super::listed(accepted.into_values()), super::listed(rejected))
    }

    pub fn subscription(&mut self, request: RequestId) -> Option<&mut Made> {
        self.subscriptions.get_mut(&request.instance).filter(|_| request.requestor == REQUESTOR)
    }

    /// A Reset ends every subscription. With `wait_from`, it is ours, and the node has yet to answer.
    pub fn reset(&mut self, wait_from: Option<Time>) {
        self.subscriptions.clear();
        self.resetting = wait_from.map(|now| now + PATIENCE);
    }

    pub fn is_resetting(&self) -> bool {
        self.resetting.is_some()
    }

    /// Ends what has waited too long. Gives whether there is now something to ask again.
    pub fn expire(&mut self, edge: &mut Edge<'_, '_>) -> bool {
        let (now, before) = (edge.context.now(), self.subscriptions.len());
        self.subscriptions.retain(|&instance, made| match made.standing {
            Standing::Active => true,
            _ if made.due > now => true,
            // The specification has an unanswered request deleted, in case only the answer was lost.
            Standing::Requested => {
                made.delete(edge, self.association, instance);
                true
            }
            Standing::Deleting | Standing::Refused(_) => false,
        });
        self.resetting.take_if(|until| *until <= now).is_some() || self.subscriptions.len() < before
    }

    /// Makes and deletes subscriptions until they are those that are wished for.
    pub fn reconcile(&mut self, edge: &mut Edge<'_, '_>, wishlist: &Wishlist) {
        let mut wanted = BTreeMap::new();
        for (wish, pools) in wishlist.merged(&self.name).into_iter().filter(|_| !self.is_resetting()) {
            let offering = self.functions.iter().filter(|(_, oid)| **oid == wish.oid);
            wanted.extend(offering.map(|(&function, _)| ((function, wish.clone()), pools.clone())));
        }
        self.subscriptions.retain(|&instance, made| {
            match (wanted.remove(&(made.function, made.wish.clone())), &made.standing) {
                // If it is wanted again, it is made anew once it is gone.
                (_, Standing::Deleting) => {}
                (Some(pools), _) => made.pools = pools,
                (None, Standing::Active) => made.delete(edge, self.association, instance),
                (None, Standing::Requested) => made.pools.clear(),
                (None, Standing::Refused(_)) => return false,
            }
            true
        });
        for ((function, wish), pools) in wanted {
            if self.subscriptions.len() == MAX_SUBSCRIPTIONS {
                edge.counters.refused += 1;
                continue;
            }
            self.last_instance = self.last_instance.wrapping_add(1);
            while self.subscriptions.contains_key(&self.last_instance) {
                self.last_instance = self.last_instance.wrapping_add(1);
            }
            edge.send(self.association, request(self.last_instance, function, &wish));
            let made = Made {
                wish,
                function,
                pools,
                standing: Standing::Requested,
                due: edge.context.now() + PATIENCE,
            };
            self.subscriptions.insert(self.last_instance, made);
        }
    }
}

fn request(instance: u16, function: u16, wish: &Subscription) -> SubscriptionRequest {
    let action = |((kind, definition), id): (&(ActionKind, Vec<u8>), u8)| {
        let kind = match kind {
            ActionKind::Report => ActionType::Report,
            ActionKind::Insert => ActionType::Insert,
            ActionKind::Policy => ActionType::Policy,
        };
        Action::new(id, kind, Some(&definition[..]).filter(|definition| !definition.is_empty()))
    };
    let actions = wish.actions.iter().zip(1..).map(action).collect::<Vec<_>>().into();
    SubscriptionRequest {
        request: RequestId::new(REQUESTOR, instance),
        function: FunctionId(function),
        details: SubscriptionDetails { event_trigger: wish.event_trigger.clone(), actions },
        start_time: None,
        end_time: None,
    }
}
