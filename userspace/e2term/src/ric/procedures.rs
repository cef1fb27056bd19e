//! What is done with each PDU from a node.

use holdline_e2ap::*;
use holdline_rft::kind;
use holdline_rft::link::MAX_PAYLOAD_BYTES;
use holdline_sctp::AssociationId;

use super::node::{Node, Standing};
use super::wishes::Pool;
use super::{Books, Edge, listed};

/// An E2 Setup with many service models is the largest.
const MAX_PDU_BYTES: usize = 256 << 10;

fn acks<T: From<Vec<ComponentAck>>>(components: impl IntoIterator<Item = Component>) -> Option<T> {
    listed(components.into_iter().map(|each| ComponentAck::success(each.interface, each.id)))
}

fn fault(cause: Cause) -> Fault {
    Fault { cause, diagnostics: None }
}

/// Why a PDU that was read is refused.
enum Refusal {
    Oversized,
    Unexpected(Cause),
}

const WRONG_STATE: Refusal = Refusal::Unexpected(Cause::Protocol(ProtocolCause::WrongState));
const UNKNOWN_REQUEST: Refusal = Refusal::Unexpected(Cause::Request(RequestCause::RequestUnknown));
const TOO_LARGE: Cause = Cause::Service(ServiceCause::ResourceLimit);

impl Books {
    pub fn on_pdu(&mut self, edge: &mut Edge<'_, '_>, id: AssociationId, pdu: Vec<u8>) {
        if pdu.len() > MAX_PDU_BYTES {
            edge.counters.oversized += 1;
            return edge.send(id, ErrorIndication::from(fault(TOO_LARGE)));
        }
        let Ok(envelope) = Envelope::decode(&pdu) else {
            edge.counters.malformed += 1;
            return edge
                .send(id, ErrorIndication::from(fault(Cause::Protocol(ProtocolCause::TransferSyntax))));
        };
        let fault = match envelope.open().map(|message| self.on_message(edge, id, message, pdu)) {
            Ok(Ok(())) => {
                return envelope
                    .notice()
                    .into_iter()
                    .for_each(|notice| edge.send(id, envelope.complaint(notice)));
            }
            Ok(Err(Refusal::Oversized)) => {
                edge.counters.oversized += 1;
                Some(fault(TOO_LARGE))
            }
            Ok(Err(Refusal::Unexpected(cause))) => {
                edge.counters.unexpected += 1;
                // An answer that makes no sense ends its procedure, with no word to the peer.
                (envelope.trigger == Trigger::Initiating).then(|| fault(cause))
            }
            Err(error) => {
                edge.counters.malformed += 1;
                envelope.fault(&error)
            }
        };
        fault.into_iter().for_each(|fault| edge.send(id, envelope.refusal(fault)));
    }

    fn on_message(
        &mut self,
        edge: &mut Edge<'_, '_>,
        id: AssociationId,
        message: Message,
        pdu: Vec<u8>,
    ) -> Result<(), Refusal> {
        match (message, self.nodes.get_mut(&id)) {
            (Message::SetupRequest(request), _) => self.on_setup(edge, id, request).ok_or(WRONG_STATE)?,
            (Message::ErrorIndication(error), node) => {
                edge.counters.node_errors += 1;
                let pools = node.zip(error.request).map(|(node, request)| {
                    let subscribers = node.subscription(request).map(|made| made.pools.clone());
                    subscribers.unwrap_or_else(|| controller(node, request))
                });
                // Errors about errors would never end.
                return self.forward(edge, id, kind::NODE_ERROR, pools.unwrap_or_default(), pdu).or(Ok(()));
            }
            (_, None) => return Err(WRONG_STATE),
            // It crossed our Reset.
            (Message::Indication(_), Some(node)) if node.is_resetting() => return Ok(()),
            (Message::Indication(indication), Some(node)) => {
                let made = node
                    .subscription(indication.request)
                    .filter(|made| FunctionId(made.function) == indication.function);
                let pools = made.ok_or(UNKNOWN_REQUEST)?.pools.clone();
                edge.counters.indications += 1;
                return self.forward(edge, id, kind::INDICATION, pools, pdu);
            }
            (Message::ControlAck(ack), Some(node)) => {
                let pools = controller(node, ack.request);
                return self.forward(edge, id, kind::CONTROL_ACK, pools, pdu);
            }
            (Message::ControlFailure(failure), Some(node)) => {
                let pools = controller(node, failure.request);
                return self.forward(edge, id, kind::CONTROL_FAILURE, pools, pdu);
            }
            (Message::RemovalRequest(RemovalRequest { transaction }), Some(_)) => {
                edge.send(id, RemovalResponse { transaction });
                self.nodes.remove(&id);
                return Ok(());
            }
            (message, Some(node)) => on_housekeeping(edge, id, node, message)?,
        }
        if let Some(node) = self.nodes.get_mut(&id) {
            node.reconcile(edge, &self.wishlist);
        }
        Ok(())
    }

    fn forward(
        &mut self,
        edge: &mut Edge<'_, '_>,
        id: AssociationId,
        kind: i32,
        pools: Vec<Pool>,
        payload: Vec<u8>,
    ) -> Result<(), Refusal> {
        if payload.len() > MAX_PAYLOAD_BYTES {
            return Err(Refusal::Oversized);
        }
        let message = holdline_rft::Message {
            kind,
            node: self.nodes.get(&id).ok_or(WRONG_STATE)?.name.clone(),
            payload,
        };
        pools.into_iter().for_each(|pool| self.courier.deliver(edge, id, pool, message.clone()));
        Ok(())
    }

    fn on_setup(&mut self, edge: &mut Edge<'_, '_>, id: AssociationId, request: SetupRequest) -> Option<()> {
        let SetupRequest { transaction, node, functions, components } = request;
        let ric = RicId::new(Plmn::from_digits(&self.settings.plmn)?, self.settings.ric_id);
        let mut node = Node::new(node.to_string(), id);
        // A node that has restarted is back before its old association has timed out.
        for (stale, _) in self.nodes.extract_if(.., |&other, old| other != id && old.name == node.name) {
            edge.context.abort(stale);
        }
        let (accepted, rejected) = node.offer(functions.items.into_iter());
        edge.send(
            id,
            SetupResponse { transaction, ric, accepted, rejected, components: acks(components.items)? },
        );
        edge.counters.setups += 1;
        self.nodes.insert(id, node);
        Some(())
    }
}

fn controller(node: &Node, request: RequestId) -> Vec<Pool> {
    let id = (request.requestor, request.instance);
    node.controllers.iter().filter(|(each, _)| *each == id).map(|&(_, pool)| pool).collect()
}

/// The procedures after which the node's subscriptions may need to change.
fn on_housekeeping(
    edge: &mut Edge<'_, '_>,
    id: AssociationId,
    node: &mut Node,
    message: Message,
) -> Result<(), Refusal> {
    let now = edge.context.now();
    match message {
        Message::ResetRequest(ResetRequest { transaction, .. }) => {
            edge.counters.resets += 1;
            node.reset(None);
            edge.send(id, ResetResponse { transaction, diagnostics: None });
        }
        Message::ResetResponse(_) if node.is_resetting() => node.reset(None),
        Message::SubscriptionResponse(SubscriptionResponse { request, .. }) => {
            let made = node.subscription(request).filter(|made| matches!(made.standing, Standing::Requested));
            made.ok_or(UNKNOWN_REQUEST)?.set(Standing::Active, now);
        }
        Message::SubscriptionFailure(SubscriptionFailure { request, cause, .. }) => {
            node.subscription(request).ok_or(UNKNOWN_REQUEST)?.refuse(&cause, now);
        }
        Message::SubscriptionDeleteResponse(SubscriptionDeleteResponse { request, .. })
        | Message::SubscriptionDeleteFailure(SubscriptionDeleteFailure { request, .. }) => {
            node.subscription(request)
                .filter(|made| matches!(made.standing, Standing::Deleting))
                .ok_or(UNKNOWN_REQUEST)?;
            node.subscriptions.remove(&request.instance);
        }
        Message::SubscriptionDeleteRequired(SubscriptionDeleteRequired { subscriptions }) => {
            for Withdrawn { request, .. } in subscriptions.into_iter().flat_map(|list| list.items) {
                node.subscription(request)
                    .into_iter()
                    .for_each(|made| made.delete(edge, id, request.instance));
            }
        }
        Message::ServiceUpdate(ServiceUpdate { transaction, added, modified, deleted }) => {
            for FunctionRevision { id: FunctionId(gone), .. } in
                deleted.into_iter().flat_map(|list| list.items)
            {
                node.functions.remove(&gone);
                node.subscriptions.retain(|_, made| made.function != gone);
            }
            let (accepted, rejected) =
                node.offer(added.into_iter().chain(modified).flat_map(|list| list.items));
            edge.send(id, ServiceUpdateAck { transaction, accepted, rejected });
        }
        Message::ConfigurationUpdate(ConfigurationUpdate {
            transaction, added, updated, removed, ..
        }) => {
            let removed = removed.into_iter().flat_map(|list| list.items);
            let removed = listed(removed.map(|each| ComponentAck::success(each.interface, each.id)));
            let (added, updated) =
                (added.and_then(|list| acks(list.items)), updated.and_then(|list| acks(list.items)));
            edge.send(id, ConfigurationUpdateAck { transaction, added, updated, removed });
        }
        _ => return Err(WRONG_STATE),
    }
    Ok(())
}
