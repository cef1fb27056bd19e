//! S1 handover and the X2 path switch (TS 23.401 section 5.5.1).
//!
//! The right to number requests goes with each message that another agent must answer.

use super::session::{Handover, Link, MME_IDS, Radio};
use super::{Flow, Turn};
use crate::engine::Query;
use crate::protocol::{Delivery, Timer};
use crate::s1ap::{Cause, Downlink, Uplink};
use crate::values::{EnbId, Endpoint, Location};

/// Marks the links that the MME names, apart from those that agents do.
const OURS: u64 = 1 << 63;

impl Turn<'_, '_> {
    /// Moves the key chain on, and gives NCC and NH.
    pub(super) fn next_hop(&mut self) -> (u8, [u8; 32]) {
        let (Some(serving), Some(security)) = (&mut self.session.serving, &self.session.security) else {
            return Default::default();
        };
        (serving.ncc, serving.key) = ((serving.ncc + 1) % 8, security.next_hop(&serving.key));
        (serving.ncc, serving.key)
    }

    fn can_move(&self) -> bool {
        let is_ready = self.session.serving.as_ref().is_some_and(|serving| serving.radio == Radio::Ready);
        is_ready && !self.session.bearers.is_empty()
    }

    pub(super) fn on_source(&mut self, message: &Uplink) -> Flow {
        match message {
            Uplink::HandoverRequired { target, cause, direct_path, container } => {
                self.prepare_handover(*target, cause, *direct_path, container)?;
            }
            Uplink::HandoverCancel => {
                self.abandon_handover(Cause::HandoverCancelled);
                self.send_serving(Downlink::HandoverCancelled);
            }
            Uplink::Status(status) => {
                if let Some(&Handover { target, admitted: Some(_), .. }) = self.session.handover.as_ref() {
                    self.send(target, Downlink::Status(status.clone()));
                    self.outcome.heir = Some(target.agent);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn prepare_handover(
        &mut self,
        enb: Option<EnbId>,
        cause: &Cause,
        direct_path: bool,
        container: &[u8],
    ) -> Flow {
        if !self.can_move() || self.session.handover.is_some() {
            self.send_serving(Downlink::HandoverFailed(Cause::WrongState));
            return Ok(());
        }
        let agents = match enb {
            Some(enb) => self.step.agents(Query::Enb(enb))?,
            None => &[],
        };
        let Some((enb, &agent)) = enb.zip(agents.first()) else {
            self.send_serving(Downlink::HandoverFailed(Cause::UnknownTarget));
            return Ok(());
        };
        let mme_id = self.step.pick(MME_IDS)?;
        let target = Link { agent, id: OURS | self.step.stamp.id << 32 | u64::from(mme_id), enb, mme_id };
        let (ncc, nh) = self.next_hop();
        let (context, cause, container) = (self.context(nh), cause.clone(), container.to_vec());
        self.outcome.deliveries.push((agent, Delivery::Open { link: target.id, enb }));
        self.send(target, Downlink::HandoverRequest { context, ncc, cause, container });
        self.session.handover = Some(Handover { target, direct_path, admitted: None });
        self.arm(Timer::Handover, Vec::new());
        self.outcome.heir = Some(agent);
        Ok(())
    }

    pub(super) fn on_target(&mut self, message: &Uplink) -> Flow {
        let Some(handover) = &mut self.session.handover else { return Ok(()) };
        let target = handover.target;
        match (message, &handover.admitted) {
            (Uplink::HandoverAccepted { bearers, container }, None)
                if bearers.iter().any(|each| self.session.bearers.contains_key(&each.bearer)) =>
            {
                // There is no forwarding through the SGW, so only a direct path carries what is in flight.
                let direct = bearers.iter().filter(|_| handover.direct_path);
                let forwarding = direct.filter_map(|each| Some((each.bearer, each.forward_to?))).collect();
                handover.admitted = Some(bearers.clone());
                self.send_serving(Downlink::HandoverCommand { forwarding, container: container.clone() });
                self.outcome.heir = self.session.serving.as_ref().map(|serving| serving.link.agent);
            }
            (Uplink::HandoverAccepted { .. }, None) => self.fail_handover(Cause::HandoverFailed),
            (Uplink::HandoverRefused(cause), _) => {
                // The target has no context to release.
                self.outcome.deliveries.push((target.agent, Delivery::Forget(target.id)));
                self.fail_handover(cause.clone());
            }
            (Uplink::ReleaseRequest(cause), _) => self.fail_handover(cause.clone()),
            (&Uplink::HandoverNotify(location), Some(admitted)) => {
                let bearers: Vec<_> = admitted.iter().map(|each| (each.bearer, each.enb)).collect();
                self.session.handover = None;
                self.cancel(Timer::Handover);
                self.send_serving(Downlink::Release(Cause::HandedOver));
                self.arrive(target, &bearers, location)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn arrive(&mut self, link: Link, bearers: &[(u8, Endpoint)], location: Location) -> Flow {
        if let Some(serving) = &mut self.session.serving {
            serving.link = link;
        }
        (self.session.location, self.session.enb) = (location, link.enb);
        let is_left_behind = |id: &u8| bearers.iter().all(|(moved, _)| moved != id);
        let lost: Vec<_> = self.session.bearers.keys().copied().filter(is_left_behind).collect();
        self.on_bearers(bearers, &lost)
    }

    /// Releases the target of a handover under way.
    pub(super) fn abandon_handover(&mut self, cause: Cause) {
        self.cancel(Timer::Handover);
        if let Some(handover) = self.session.handover.take() {
            self.send(handover.target, Downlink::Release(cause));
        }
    }

    /// Also tells the source, if that still waits for its command.
    pub(super) fn fail_handover(&mut self, cause: Cause) {
        if self.session.handover.as_ref().is_some_and(|handover| handover.admitted.is_none()) {
            self.send_serving(Downlink::HandoverFailed(cause));
        }
        self.abandon_handover(Cause::HandoverCancelled);
    }

    /// The new connection keeps the MME UE S1AP ID of the old one.
    pub(super) fn switch_path(&mut self, link: Link, bearers: &[(u8, Endpoint)], location: Location) -> Flow {
        let source =
            self.session.serving.as_ref().map(|serving| serving.link).filter(|old| old.mme_id == link.mme_id);
        let keeps_some = bearers.iter().any(|(id, _)| self.session.bearers.contains_key(id));
        let Some(source) = source.filter(|_| self.can_move() && keeps_some) else {
            let cause = if source.is_some() { Cause::HandoverFailed } else { Cause::UnknownMmeId };
            self.send(link, Downlink::PathSwitchFailed(cause));
            return Ok(());
        };
        self.abandon_handover(Cause::HandoverCancelled);
        self.outcome.deliveries.push((source.agent, Delivery::Forget(source.id)));
        let (ncc, nh) = self.next_hop();
        let algorithms = self.session.algorithms.first_chunk().copied().unwrap_or_default();
        self.send(link, Downlink::PathSwitched { ncc, nh, algorithms });
        self.arrive(link, bearers, location)
    }
}
