//! The rest of an attach, once the phone is authenticated, and detaching (TS 24.301 section 5.5).

use super::bearers::Refusal;
use super::session::{M_TMSIS, Registration};
use super::{Flow, Turn};
use crate::nas::{Attach, Connect, Detach, Guti, downlink, emm, esm};
use crate::protocol::{Dismissal, Timer};
use crate::s1ap::Cause;

impl Turn<'_, '_> {
    pub(super) fn continue_attach(&mut self, attach: Attach) -> Flow {
        let Attach { algorithms, drx, connect, combined, .. } = attach;
        (self.session.algorithms, self.session.drx, self.session.radio_capability) = (algorithms, drx, None);
        self.cancel(Timer::Paging);
        if !connect.withheld {
            return self.accept_attach(&connect, combined);
        }
        self.ask(Timer::Information, downlink::information_request(connect.pti));
        self.session.registration = Registration::Asking { connect, combined };
        Ok(())
    }

    pub(super) fn on_information(&mut self, pti: u8, apn: Option<String>, options: Option<Vec<u8>>) -> Flow {
        match self.session.registration.clone() {
            Registration::Asking { connect, combined } if connect.pti == pti => {
                self.cancel(Timer::Information);
                let (apn, options) = (apn.or(connect.apn), options.unwrap_or(connect.options));
                self.accept_attach(&Connect { apn, options, ..connect }, combined)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn give_up_information(&mut self) -> Flow {
        match self.session.registration {
            Registration::Asking { connect: Connect { pti, .. }, .. } => {
                self.reject_attach(pti, (esm::NO_INFORMATION, "the phone never named its APN".into()))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn grant(&self, combined: bool) -> downlink::Registration {
        let (plmn, update_seconds) = (self.mme.network.plmn, self.mme.durations.update_ms / 1000);
        downlink::Registration { plmn, tac: self.session.location.tac, update_seconds, combined }
    }

    fn accept_attach(&mut self, connect: &Connect, combined: bool) -> Flow {
        let (bearer, activation) = match self.create_bearer(connect)? {
            Ok(created) => created,
            Err(refusal) => return self.reject_attach(connect.pti, refusal),
        };
        let m_tmsi = self.step.pick(M_TMSIS)?;
        // If the last attach never completed, the phone may still have the one before.
        self.session.old_m_tmsi = self.session.old_m_tmsi.or(self.session.m_tmsi);
        (self.session.m_tmsi, self.session.registration) = (Some(m_tmsi), Registration::Accepted);
        let accept = self.grant(combined).attach_accept(Guti::new(&self.mme.network, m_tmsi), &activation);
        self.set_up_context(Some((bearer, &accept)));
        self.arm(Timer::Attach, accept);
        Ok(())
    }

    fn reject_attach(&mut self, pti: u8, (cause, reason): Refusal) -> Flow {
        self.note_reject("attach", emm::ESM_FAILURE, &format!("{reason} (ESM cause {cause})"));
        self.tell(&downlink::attach_reject(emm::ESM_FAILURE, Some(&downlink::connect_reject(pti, cause))));
        self.release(Cause::Normal)
    }

    pub(super) fn complete_attach(&mut self) {
        self.cancel(Timer::Attach);
        (self.session.registration, self.session.old_m_tmsi) = (Registration::Registered, None);
        self.session.bearers.values_mut().for_each(|bearer| bearer.active = true);
    }

    /// Deletes every bearer. The keys and the GUTI stay until the purge.
    pub(super) fn deregister(&mut self) -> Flow {
        self.abandon_handover(Cause::Detach);
        self.session.registration = Registration::Detached;
        self.session
            .timers
            .retain(|timer, _| !matches!(timer, Timer::Attach | Timer::Information | Timer::Bearer(_)));
        self.delete_bearers(|_, _| true)
    }

    pub(super) fn on_detach(&mut self, detach: Detach, is_initial: bool) -> Flow {
        if !detach.switch_off {
            self.tell(&downlink::DETACH_ACCEPT);
        }
        if detach.imsi_only && !detach.switch_off {
            return if is_initial { self.release(Cause::Normal) } else { Ok(()) };
        }
        self.cancel(Timer::Paging);
        self.deregister()?;
        self.release(Cause::Detach)
    }

    /// A detach that the network starts.
    pub(super) fn dismiss(&mut self, why: Dismissal) -> Flow {
        let was_registered = self.session.registration != Registration::Detached;
        self.abandon_entry(Cause::Detach);
        if why == Dismissal::Withdrawn {
            self.session.last_reject = Some("detached: the subscription was withdrawn".into());
        }
        self.deregister()?;
        match (why, &self.session.serving) {
            _ if !was_registered => Ok(()),
            (Dismissal::Moved, _) => self.release(Cause::Detach),
            // The phone's answer is refused as implicitly detached, and it attaches again if it may.
            (_, None) => self.page(),
            (_, Some(_)) => {
                let cause = (why == Dismissal::Withdrawn).then_some(emm::NOT_ALLOWED);
                self.ask(Timer::Detach, downlink::detach_request(cause));
                Ok(())
            }
        }
    }
}
