//! S1 connections: which one a message is on, and what their coming and going does.

use super::session::{Link, MME_IDS, Radio, Registration, Serving};
use super::{Flow, Turn};
use crate::engine::Space;
use crate::nas::{self, Direction, Identity, Message, downlink, emm};
use crate::protocol::{Delivery, LinkId, Timer};
use crate::s1ap::{Cause, Downlink, Uplink};
use crate::values::{EnbId, Location};

impl Turn<'_, '_> {
    pub(super) fn on_radio(&mut self, id: LinkId, enb: EnbId, named: Option<u32>, message: &Uplink) -> Flow {
        let agent = self.step.stamp.author.agent;
        let is_here = |link: Option<Link>| link.is_some_and(|link| link.is(agent, id));
        match *message {
            Uplink::Initial { ref nas, location, .. } => {
                let space = named.map_or(MME_IDS, |named| Space { first: named, last: named, ..MME_IDS });
                let Some(mme_id) = self.step.try_pick(space)? else { return self.release_unknown(id) };
                self.on_initial(
                    Link { agent, id, enb, mme_id },
                    nas,
                    location,
                    named.is_none().then_some(message),
                )
            }
            Uplink::PathSwitch { source, ref bearers, location } => {
                self.switch_path(Link { agent, id, enb, mme_id: source }, bearers, location)
            }
            _ if is_here(self.session.serving.as_ref().map(|each| each.link)) => self.on_serving(message),
            _ if is_here(self.session.entry.as_ref().map(|each| each.link)) => self.on_entry(message),
            _ if is_here(self.session.handover.as_ref().map(|each| each.target)) => self.on_target(message),
            _ => self.release_unknown(id),
        }
    }

    /// Usually an earlier release is on its way, and the agent then drops this one.
    fn release_unknown(&mut self, link: LinkId) -> Flow {
        let release = Delivery::Send { link, mme_id: None, message: Downlink::Release(Cause::Normal) };
        self.outcome.deliveries.push((self.step.stamp.author.agent, release));
        Ok(())
    }

    /// The plain message, if it is from the phone and no replay.
    pub(super) fn verify(&mut self, pdu: &[u8]) -> Option<Vec<u8>> {
        self.session.security.as_mut()?.open(pdu, Direction::Uplink)
    }

    /// `unasked` is the whole message, unless the agent had to ask the phone who it is.
    fn on_initial(&mut self, link: Link, pdu: &[u8], location: Location, unasked: Option<&Uplink>) -> Flow {
        let is_sound = self.session.security.as_ref().is_some_and(|security| !security.is_worn());
        let verified = if unasked.is_some() && is_sound { self.verify(pdu) } else { None };
        let (is_verified, plain) = (verified.is_some(), verified.as_deref().unwrap_or(nas::unverified(pdu)));
        let hash = (!is_verified).then(|| oxirush_security::nas_eps::compute_hash_mme(plain));
        match (nas::decode(plain), unasked) {
            // The GUTI may have been another phone's before.
            (Ok(Message::Attach(attach)), Some(initial))
                if !is_verified && matches!(attach.identity, Identity::Guti(_)) =>
            {
                self.outcome
                    .deliveries
                    .push((link.agent, Delivery::Identify { link: link.id, initial: initial.clone() }));
            }
            (Ok(Message::Attach(attach)), _) => {
                if is_verified {
                    self.release(Cause::Normal)?;
                }
                self.start_attach(link, location, attach, hash)?;
            }
            (Ok(message), _) if is_verified => {
                self.serve_on(link, location)?;
                self.on_request(message, true)?;
            }
            (Ok(Message::Update(update)), _) if self.session.is_registered() => {
                self.start_update(link, location, update, hash)?;
            }
            (Ok(Message::Update(_)), _) => self.refuse_stranger(link, "update", downlink::update_reject),
            (Ok(Message::Service | Message::Fallback), _) => {
                self.refuse_stranger(link, "service request", downlink::service_reject);
            }
            (Ok(Message::Detach(detach)), _) if !detach.switch_off && !self.session.is_registered() => {
                self.turn_away(link, downlink::DETACH_ACCEPT.into(), Cause::Detach);
            }
            _ => self.send(link, Downlink::Release(Cause::Unspecified)),
        }
        Ok(())
    }

    /// The session stays as it is (TS 24.301 section 4.4.4.3).
    fn refuse_stranger(&mut self, link: Link, what: &str, reject: fn(u8) -> Vec<u8>) {
        self.note_reject(what, emm::IDENTITY_UNKNOWN, "its MAC is wrong, or its count was used before");
        self.turn_away(link, reject(emm::IDENTITY_UNKNOWN), Cause::Normal);
    }

    /// Makes `link` the serving connection. The latest uplink message gives its key.
    pub(super) fn serve_on(&mut self, link: Link, location: Location) -> Flow {
        // A phone that missed the end of its attach but uses its new keys has evidently got the Accept.
        if self.session.registration == Registration::Accepted {
            self.complete_attach();
        }
        self.release(Cause::Normal)?;
        self.abandon_entry(Cause::Normal);
        // An update from idle comes and goes within one turn, and must still start these again.
        self.cancel(Timer::Reachable);
        self.cancel(Timer::ImplicitDetach);
        let key = self.session.security.as_ref().map(nas::Security::kenb).unwrap_or_default();
        self.session.serving = Some(Serving { link, radio: Radio::Absent, key, ncc: 0 });
        (self.session.location, self.session.enb) = (location, link.enb);
        Ok(())
    }

    fn on_serving(&mut self, message: &Uplink) -> Flow {
        match message {
            Uplink::Nas { nas, location } => {
                // Security is established on this connection, so anything else is discarded.
                let Some(plain) = self.verify(nas) else { return Ok(()) };
                self.session.location = *location;
                match nas::decode(&plain) {
                    Ok(message) => self.on_request(message, false)?,
                    Err(malformed) => malformed.answer.into_iter().for_each(|answer| self.tell(&answer)),
                }
            }
            Uplink::ContextSetUp { bearers, failed } => self.on_context(bearers, failed)?,
            Uplink::BearersSetUp { bearers, failed } => self.on_bearers(bearers, failed)?,
            Uplink::BearersReleased(bearers) => self.on_bearers(&[], bearers)?,
            Uplink::ContextFailed => self.release(Cause::Unspecified)?,
            Uplink::Capability(capability) => self.session.radio_capability = Some(capability.clone()),
            Uplink::ReleaseRequest(cause) => self.release(cause.clone())?,
            _ => self.on_source(message)?,
        }
        Ok(())
    }

    /// Ends the serving connection, if there is one.
    pub(super) fn release(&mut self, cause: Cause) -> Flow {
        self.send_serving(Downlink::Release(cause));
        self.fall_idle()
    }

    fn fall_idle(&mut self) -> Flow {
        self.abandon_handover(Cause::HandoverCancelled);
        self.session.serving = None;
        let outlives = |timer: &Timer| {
            matches!(
                timer,
                Timer::Entry | Timer::Paging | Timer::Reachable | Timer::ImplicitDetach | Timer::Purge
            )
        };
        self.session.timers.retain(|timer, _| outlives(timer));
        self.session.bearers.values_mut().for_each(|bearer| bearer.enb = None);
        if self.session.is_registered() {
            self.delete_bearers(|_, bearer| !bearer.active)
        } else {
            self.deregister()
        }
    }

    pub(super) fn on_lost(&mut self, is_lost: impl Fn(Link) -> bool) -> Flow {
        if self.session.entry.take_if(|entry| is_lost(entry.link)).is_some() {
            self.cancel(Timer::Entry);
        }
        if self.session.handover.as_ref().is_some_and(|handover| is_lost(handover.target)) {
            self.fail_handover(Cause::HandoverFailed);
        }
        match &self.session.serving {
            Some(serving) if is_lost(serving.link) => self.fall_idle(),
            _ => Ok(()),
        }
    }
}
