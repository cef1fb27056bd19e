//! EPS-AKA and the security mode procedure (TS 24.301 sections 5.4.2 and 5.4.3).

use oxirush_security::constant_time_eq;

use super::session::{Entry, Link, Purpose, Stage, TEIDS};
use super::{Flow, Turn, hss};
use crate::nas::{self, Attach, Direction, Header, Message, NO_KEY, Security, Update, downlink, emm};
use crate::protocol::Timer;
use crate::s1ap::{Cause, Downlink, Uplink};
use crate::values::Location;

const MAX_RESYNCS: u8 = 2;

/// An [`Entry`] before it has a stage.
struct Claimant {
    link: Link,
    location: Location,
    purpose: Purpose,
    hash: Option<[u8; 8]>,
}

impl Claimant {
    fn at(self, stage: Stage) -> Entry {
        Entry { link: self.link, location: self.location, purpose: self.purpose, hash: self.hash, stage }
    }
}

impl Turn<'_, '_> {
    /// Every attach is authenticated afresh.
    pub(super) fn start_attach(
        &mut self,
        link: Link,
        location: Location,
        attach: Attach,
        hash: Option<[u8; 8]>,
    ) -> Flow {
        self.challenge(Claimant { link, location, purpose: Purpose::Attach(attach), hash }, None, 0)
    }

    pub(super) fn start_update(
        &mut self,
        link: Link,
        location: Location,
        update: Update,
        hash: Option<[u8; 8]>,
    ) -> Flow {
        self.challenge(Claimant { link, location, purpose: Purpose::Update(update), hash }, None, 0)
    }

    fn challenge(&mut self, claimant: Claimant, resync: Option<[u8; 30]>, resyncs: u8) -> Flow {
        self.abandon_entry(Cause::Normal);
        self.session.purged = false;
        self.cancel(Timer::Purge);
        let vector = match self.step.hss(hss::Request::Vector(resync))? {
            hss::Answer::Vector(vector) => vector,
            other => return self.refuse_for_hss(&claimant, other),
        };
        let (Purpose::Attach(Attach { ksi: theirs, .. }) | Purpose::Update(Update { ksi: theirs, .. })) =
            claimant.purpose;
        let ours = self.session.security.as_ref().map(|security| security.ksi);
        let ksi = (0..NO_KEY).find(|&ksi| ksi != theirs && Some(ksi) != ours).unwrap_or(0);
        let stage =
            Stage::Challenged { ksi, rand: vector.rand, xres: vector.xres, kasme: vector.kasme, resyncs };
        self.session.entry = Some(claimant.at(stage));
        self.ask(Timer::Entry, downlink::authentication_request(ksi, &vector.rand, &vector.autn));
        Ok(())
    }

    /// Sends the challenge plain, or the Security Mode Command under its new keys.
    pub(super) fn send_to_entry(&mut self, plain: &[u8]) {
        let Some(entry) = &mut self.session.entry else { return };
        let pdu = match &mut entry.stage {
            Stage::Challenged { .. } => plain.to_vec(),
            Stage::Securing(security) => security.protect(plain, Header::SignedNew, Direction::Downlink),
        };
        let link = entry.link;
        self.send(link, Downlink::Nas(pdu));
    }

    pub(super) fn abandon_entry(&mut self, cause: Cause) {
        self.cancel(Timer::Entry);
        if let Some(entry) = self.session.entry.take() {
            self.send(entry.link, Downlink::Release(cause));
        }
    }

    fn refuse(&mut self, claimant: &Claimant, cause: u8, reason: &str) -> Flow {
        let (what, reject) = match claimant.purpose {
            Purpose::Attach(_) => ("attach", downlink::attach_reject(cause, None)),
            Purpose::Update(_) => ("update", downlink::update_reject(cause)),
        };
        self.note_reject(what, cause, reason);
        self.turn_away(claimant.link, reject, Cause::Normal);
        Ok(())
    }

    fn refuse_for_hss(&mut self, claimant: &Claimant, answer: hss::Answer) -> Flow {
        match answer {
            hss::Answer::Refused(cause, reason) => self.refuse(claimant, cause, &reason),
            _ => self.refuse(claimant, emm::NETWORK_FAILURE, "the HSS answered another question"),
        }
    }

    fn fail_authentication(&mut self, claimant: &Claimant, reason: &str) -> Flow {
        // An update names no IMSI, so this may be another phone with an old GUTI. It will attach with its own.
        if matches!(claimant.purpose, Purpose::Update(_)) {
            return self.refuse(claimant, emm::IDENTITY_UNKNOWN, reason);
        }
        self.session.last_reject = Some(format!("authentication rejected: {reason}"));
        self.turn_away(claimant.link, downlink::AUTHENTICATION_REJECT.into(), Cause::AuthenticationFailed);
        Ok(())
    }

    pub(super) fn on_entry(&mut self, message: &Uplink) -> Flow {
        let pdu = match message {
            Uplink::Nas { nas, .. } => nas,
            Uplink::ReleaseRequest(cause) => {
                self.abandon_entry(cause.clone());
                return Ok(());
            }
            _ => return Ok(()),
        };
        let under_new_keys = match self.session.entry.as_mut().map(|entry| &mut entry.stage) {
            Some(Stage::Securing(security)) => security.open(pdu, Direction::Uplink),
            _ => None,
        };
        let is_secured = under_new_keys.is_some();
        // Until the new keys are agreed, the phone's answers count even unprotected (section 4.4.4.3).
        let plain =
            under_new_keys.or_else(|| self.verify(pdu)).unwrap_or_else(|| nas::unverified(pdu).to_vec());
        let Ok(message) = nas::decode(&plain) else { return Ok(()) };
        let Some(entry) = self.session.entry.take() else { return Ok(()) };
        let Entry { link, location, purpose, hash, stage } = entry;
        let (claimant, guard) =
            (Claimant { link, location, purpose, hash }, self.session.timers.remove(&Timer::Entry));
        match (stage, message) {
            (Stage::Challenged { ksi, xres, kasme, .. }, Message::Authenticated(res))
                if constant_time_eq(&xres, &res) =>
            {
                self.command_security(claimant, ksi, kasme)
            }
            (Stage::Challenged { .. }, Message::Authenticated(_)) => {
                self.fail_authentication(&claimant, "the SIM's response is wrong")
            }
            (
                Stage::Challenged { rand, resyncs: resyncs @ ..MAX_RESYNCS, .. },
                Message::AuthenticationFailed { cause: emm::SYNCH_FAILURE, auts: Some(auts) },
            ) => self.challenge(claimant, [&rand[..], &auts].concat().try_into().ok(), resyncs + 1),
            (Stage::Challenged { .. }, Message::AuthenticationFailed { cause, .. }) => {
                let hint = if cause == emm::SYNCH_FAILURE { "its sequence number" } else { "its K and OPc" };
                self.fail_authentication(
                    &claimant,
                    &format!("the SIM refused the challenge with cause {cause}; check {hint}"),
                )
            }
            (Stage::Securing(security), Message::Secured { imeisv, replayed }) if is_secured => {
                self.session.imeisv = imeisv;
                self.admit(claimant, security, replayed)
            }
            (Stage::Securing(_), Message::SecurityRefused(cause)) => {
                self.note_reject("security mode", cause, "the phone refused it");
                self.send(link, Downlink::Release(Cause::Unspecified));
                Ok(())
            }
            (_, Message::Detach(detach)) => {
                if !detach.switch_off {
                    self.send(link, Downlink::Nas(downlink::DETACH_ACCEPT.into()));
                }
                self.send(link, Downlink::Release(Cause::Detach));
                Ok(())
            }
            (stage, _) => {
                self.session.entry = Some(claimant.at(stage));
                self.session.timers.extend(guard.map(|guard| (Timer::Entry, guard)));
                Ok(())
            }
        }
    }

    fn command_security(&mut self, claimant: Claimant, ksi: u8, kasme: [u8; 32]) -> Flow {
        let offered = match &claimant.purpose {
            Purpose::Attach(attach) => attach.algorithms.clone(),
            Purpose::Update(update) => {
                update.algorithms.clone().unwrap_or_else(|| self.session.algorithms.clone())
            }
        };
        let best = |ours: &[u8], index: usize| {
            ours.iter()
                .copied()
                .find(|number| offered.get(index).is_some_and(|octet| octet & 0x80 >> number != 0))
        };
        let Some((eea, eia)) = best(&self.mme.ciphering, 0).zip(best(&self.mme.integrity, 1)) else {
            return self.refuse(
                &claimant,
                emm::CAPABILITIES_MISMATCH,
                "the phone has none of the configured algorithms",
            );
        };
        // All that the HSS decides is committed here, a request before the gateways are asked anything.
        if matches!(claimant.purpose, Purpose::Attach(_)) {
            match self.step.hss(hss::Request::UpdateLocation)? {
                hss::Answer::Subscription(subscription) => self.session.subscription = subscription,
                other => return self.refuse_for_hss(&claimant, other),
            }
            (self.session.vouched, self.session.located_at) = (true, self.step.stamp.id);
            if self.session.teid.is_none() {
                self.session.teid = Some(self.step.pick(TEIDS)?);
            }
        }
        let command = downlink::security_mode_command(eea, eia, ksi, &offered, claimant.hash);
        self.session.entry = Some(claimant.at(Stage::Securing(Security::new(ksi, kasme, eea, eia))));
        self.ask(Timer::Entry, command);
        Ok(())
    }

    /// The claimant is the phone. `replayed` is its request, if that was altered on the way.
    fn admit(&mut self, claimant: Claimant, security: Security, replayed: Option<Vec<u8>>) -> Flow {
        let Claimant { link, location, purpose, .. } = claimant;
        let purpose = match (replayed.map(|plain| nas::decode(&plain)), purpose) {
            (Some(Ok(Message::Attach(attach))), Purpose::Attach(_)) => Purpose::Attach(attach),
            (Some(Ok(Message::Update(update))), Purpose::Update(_)) => Purpose::Update(update),
            (_, purpose) => purpose,
        };
        if matches!(purpose, Purpose::Attach(_)) {
            self.deregister()?;
        }
        self.session.security = Some(security);
        self.serve_on(link, location)?;
        match purpose {
            Purpose::Attach(attach) => self.continue_attach(attach),
            Purpose::Update(update) => self.update(update, true),
        }
    }
}
