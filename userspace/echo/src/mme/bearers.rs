//! PDN connections and their default bearers, at the phone, the eNodeB and the SGW.

use super::session::{Bearer, Radio, Registration};
use super::{Flow, Turn};
use crate::engine::Need;
use crate::gtp::{self, Create, Request, Response};
use crate::nas::downlink::{self, Activation};
use crate::nas::{Connect, Esm, esm};
use crate::protocol::{Dismissal, Timer};
use crate::s1ap::{Cause, Context, Downlink, Erab};
use crate::values::{Ambr, Endpoint};

const BEARER_IDS: std::ops::RangeInclusive<u8> = 5..=15;

/// The ESM cause for the phone, and the reason for the operator.
pub type Refusal = (u8, String);

fn erab(id: u8, bearer: &Bearer, nas: Option<Vec<u8>>) -> Erab {
    Erab { bearer: id, qos: bearer.apn.qos, gateway: bearer.gateway, nas }
}

impl Turn<'_, '_> {
    fn call(&mut self, request: Request) -> Result<Response, Need> {
        self.step.gateway(self.session.sgw_teid, request)
    }

    /// Gives the bearer's identity, and the message that offers it to the phone.
    pub(super) fn create_bearer(
        &mut self,
        connect: &Connect,
    ) -> Result<Result<(u8, Vec<u8>), Refusal>, Need> {
        let (session, refuse) = (&*self.session, |cause, reason: &str| Ok(Err((cause, reason.to_owned()))));
        if connect.emergency {
            return refuse(esm::NOT_SUPPORTED, "emergency bearers are not offered");
        }
        if !(1..=254).contains(&connect.pti) {
            return refuse(esm::INVALID_PTI, "the request has no transaction identity");
        }
        let Some(apn) = session.subscription.select(connect.apn.as_deref()) else {
            let asked = connect.apn.as_deref().unwrap_or_default();
            return refuse(esm::UNKNOWN_APN, &format!("the subscriber may not use the APN {asked:?}"));
        };
        if session.bearers.values().any(|bearer| bearer.apn.name == apn.name) {
            return refuse(
                esm::ALREADY_CONNECTED,
                &format!("the phone is connected to {:?} already", apn.name),
            );
        }
        let is_free =
            |id: &u8| !session.bearers.contains_key(id) && !session.timers.contains_key(&Timer::Bearer(*id));
        let Some((id, teid)) = BEARER_IDS.into_iter().find(is_free).zip(session.teid) else {
            return refuse(esm::TOO_MANY_BEARERS, "the phone has all the bearers that it can");
        };
        let create = Create {
            msisdn: session.subscription.msisdn.clone(),
            imeisv: session.imeisv.clone(),
            plmn: self.mme.network.plmn.nas(),
            location: session.location,
            control: Endpoint { address: self.mme.control, teid },
            user: None,
            apn: apn.name.clone(),
            pdn_type: connect.pdn_type,
            ambr: apn.ambr,
            options: connect.options.clone(),
            bearer: id,
            qos: apn.qos,
        };
        let created = match self.call(Request::Create(Box::new(create)))? {
            Response::Created(created) => created,
            Response::Cause(gtp::cause::PDN_TYPE_NOT_SUPPORTED) => {
                return refuse(esm::IPV4_ONLY, "only IPv4 is offered");
            }
            Response::Cause(gtp::cause::NO_ADDRESS_LEFT) => {
                return refuse(esm::NO_RESOURCES, "the address pool is full");
            }
            _ => return refuse(esm::REJECTED_BY_GATEWAY, "the gateway refused the session"),
        };
        let (pti, address, gateway) = (connect.pti, created.address, created.user);
        let cause = (created.cause == gtp::cause::NEW_PDN_TYPE).then_some(esm::IPV4_ONLY);
        let (qci, ambr, options) = (apn.qos.qci, apn.ambr, &created.options);
        let activation =
            Activation { bearer: id, pti, qci, apn: &apn.name, address, ambr, cause, options }.encode();
        self.session.sgw_teid = created.control.teid;
        self.session
            .bearers
            .insert(id, Bearer { apn, address, pti, gateway, active: false, enb: None, told: None });
        Ok(Ok((id, activation)))
    }

    /// Deletes bearers here and at the gateways, and tells neither the phone nor the eNodeB.
    pub(super) fn delete_bearers(&mut self, goes: impl Fn(u8, &Bearer) -> bool) -> Flow {
        let gone: Vec<_> = self.session.bearers.extract_if(.., |&id, bearer| goes(id, bearer)).collect();
        for (bearer, _) in gone {
            self.cancel(Timer::Bearer(bearer));
            self.call(Request::Delete { bearer })?;
            if self.session.bearers.is_empty() {
                self.session.registration = Registration::Detached;
            }
        }
        if self.session.bearers.is_empty() {
            self.session.sgw_teid = 0;
        }
        Ok(())
    }

    /// Brings the SGW's downlink ends in line with ours. It ends every turn.
    pub(super) fn tell_the_gateway(&mut self) -> Flow {
        if self.session.bearers.values().any(|bearer| bearer.told.is_some() && bearer.enb.is_none()) {
            self.call(Request::ReleaseAccess)?;
            self.session.bearers.values_mut().for_each(|bearer| bearer.told = None);
        }
        for (&id, bearer) in &mut self.session.bearers {
            if let Some(enb) = bearer.enb.filter(|_| bearer.active && bearer.told != bearer.enb) {
                self.step.gateway(self.session.sgw_teid, Request::Modify { bearer: id, enb })?;
                bearer.told = Some(enb);
            }
        }
        Ok(())
    }

    /// The sum of the APNs' limits, up to the subscriber's (TS 23.401 section 4.7.3).
    fn ambr(&self) -> Ambr {
        let limit = |of: fn(Ambr) -> u32| {
            let sum = self
                .session
                .bearers
                .values()
                .fold(0, |sum: u32, bearer| sum.saturating_add(of(bearer.apn.ambr)));
            sum.min(of(self.session.subscription.ambr))
        };
        Ambr { uplink_kbps: limit(|ambr| ambr.uplink_kbps), downlink_kbps: limit(|ambr| ambr.downlink_kbps) }
    }

    pub(super) fn context(&self, key: [u8; 32]) -> Context {
        let bearers = self.session.bearers.iter().map(|(&id, bearer)| erab(id, bearer, None)).collect();
        let algorithms = self.session.algorithms.first_chunk().copied().unwrap_or_default();
        Context { ambr: self.ambr(), bearers, algorithms, key }
    }

    /// Has the eNodeB set up every bearer, unless it was asked before. `offer` rides on one of them.
    pub(super) fn set_up_context(&mut self, offer: Option<(u8, &[u8])>) {
        let Some(serving) = self.session.serving.as_mut().filter(|serving| serving.radio == Radio::Absent)
        else {
            return;
        };
        serving.radio = Radio::Requested;
        let key = serving.key;
        let mut context = self.context(key);
        if let Some((id, plain)) = offer
            && let Some(erab) = context.bearers.iter_mut().find(|erab| erab.bearer == id)
        {
            erab.nas = Some(self.protect(plain));
        }
        // The first NH is never handed out (TS 33.401 section 7.2.8.1).
        self.next_hop();
        self.send_serving(Downlink::SetUpContext {
            context,
            capability: self.session.radio_capability.clone(),
        });
        self.cancel(Timer::Paging);
        self.arm(Timer::ContextSetup, Vec::new());
    }

    pub(super) fn on_context(&mut self, bearers: &[(u8, Endpoint)], failed: &[u8]) -> Flow {
        let Some(serving) = self.session.serving.as_mut().filter(|serving| serving.radio == Radio::Requested)
        else {
            return Ok(());
        };
        serving.radio = Radio::Ready;
        self.cancel(Timer::ContextSetup);
        if !bearers.iter().any(|(id, _)| self.session.bearers.contains_key(id))
            && !self.session.bearers.is_empty()
        {
            return self.release(Cause::Unspecified);
        }
        self.on_bearers(bearers, failed)
    }

    /// A default bearer that the radio has dropped takes its connection along (TS 23.401 section 5.4.4.2).
    pub(super) fn on_bearers(&mut self, set_up: &[(u8, Endpoint)], lost: &[u8]) -> Flow {
        for (id, enb) in set_up {
            self.session.bearers.entry(*id).and_modify(|bearer| bearer.enb = Some(*enb));
        }
        if !self.session.bearers.is_empty() && self.session.bearers.keys().all(|id| lost.contains(id)) {
            return self.dismiss(Dismissal::Operator);
        }
        self.delete_bearers(|id, _| lost.contains(&id))
    }

    pub(super) fn on_esm(&mut self, message: Esm) -> Flow {
        match message {
            Esm::Information { pti, apn, options } => return self.on_information(pti, apn, options),
            _ if !self.session.is_registered() => {}
            Esm::Connect(connect) => return self.connect(&connect),
            Esm::Disconnect { pti, bearer } => return self.disconnect(pti, bearer),
            Esm::Activated(id) => {
                if let Some(bearer) = self.session.bearers.get_mut(&id) {
                    bearer.active = true;
                    self.cancel(Timer::Bearer(id));
                }
            }
            Esm::NotActivated(id) => return self.withdraw(id),
            Esm::Deactivated(id) if !self.session.bearers.contains_key(&id) => self.cancel(Timer::Bearer(id)),
            Esm::Unsupported { pti, answer, cause } => {
                self.tell(&downlink::session_reject(answer, pti, cause))
            }
            Esm::Deactivated(_) | Esm::Status => {}
        }
        Ok(())
    }

    /// Takes back a bearer that the phone has not accepted. The eNodeB would refuse its identity the next time.
    pub(super) fn withdraw(&mut self, id: u8) -> Flow {
        if self.session.bearers.get(&id).is_none_or(|bearer| bearer.active) {
            return Ok(());
        }
        self.delete_bearers(|each, _| each == id)?;
        if self.session.bearers.is_empty() {
            return self.release(Cause::Normal);
        }
        self.send_serving(Downlink::ReleaseBearer { ambr: self.ambr(), bearer: id, nas: Vec::new() });
        Ok(())
    }

    fn radio(&self) -> Option<Radio> {
        self.session.serving.as_ref().map(|serving| serving.radio)
    }

    fn connect(&mut self, connect: &Connect) -> Flow {
        if self.session.bearers.values().any(|bearer| !bearer.active && bearer.pti == connect.pti) {
            return Ok(());
        }
        let (id, activation) = match self.create_bearer(connect)? {
            Ok(created) => created,
            Err((cause, reason)) => {
                self.note_reject("PDN connection", cause, &reason);
                self.tell(&downlink::connect_reject(connect.pti, cause));
                return Ok(());
            }
        };
        if self.radio() == Some(Radio::Absent) {
            self.set_up_context(Some((id, &activation)));
        } else {
            let nas = Some(self.protect(&activation));
            self.send_serving(Downlink::SetUpBearer {
                ambr: self.ambr(),
                bearer: erab(id, &self.session.bearers[&id], nas),
            });
        }
        self.arm(Timer::Bearer(id), activation);
        Ok(())
    }

    fn disconnect(&mut self, pti: u8, id: u8) -> Flow {
        let others_stay = self.session.bearers.iter().any(|(&each, bearer)| each != id && bearer.active);
        match (self.session.bearers.contains_key(&id), others_stay) {
            (false, _) => self.tell(&downlink::disconnect_reject(pti, esm::INVALID_BEARER)),
            (true, false) => self.tell(&downlink::disconnect_reject(pti, esm::LAST_CONNECTION)),
            (true, true) => {
                self.delete_bearers(|each, _| each == id)?;
                let deactivation = downlink::deactivate(id, pti, esm::REGULAR_DEACTIVATION);
                let nas = self.protect(&deactivation);
                self.send_serving(match self.radio() {
                    Some(Radio::Absent) => Downlink::Nas(nas),
                    _ => Downlink::ReleaseBearer { ambr: self.ambr(), bearer: id, nas },
                });
                self.arm(Timer::Bearer(id), deactivation);
            }
        }
        Ok(())
    }
}
