//! What a phone that has proved itself asks for, and what the network asks of it.

use super::session::{Radio, Registration};
use super::{Flow, Turn};
use crate::engine::Query;
use crate::nas::{Message, Update, downlink, emm};
use crate::protocol::{Delivery, Order, Timer};
use crate::s1ap::{Cause, Paging};

impl Turn<'_, '_> {
    /// `is_initial` says that the message opened the connection.
    pub(super) fn on_request(&mut self, message: Message, is_initial: bool) -> Flow {
        match message {
            Message::Service | Message::Fallback if !self.session.is_registered() => {
                return self.refuse_detached("service request", downlink::service_reject);
            }
            Message::Service => self.set_up_context(None),
            Message::Update(update) => return self.update(update, is_initial),
            Message::Detach(detach) => return self.on_detach(detach, is_initial),
            Message::Fallback => {
                self.note_reject("circuit-switched fallback", emm::NO_CS_DOMAIN, "there is no such domain");
                self.tell(&downlink::service_reject(emm::NO_CS_DOMAIN));
                if is_initial {
                    return self.release(Cause::Normal);
                }
            }
            _ if is_initial => return self.release(Cause::Unspecified),
            Message::AttachComplete(accepted) if self.session.registration == Registration::Accepted => {
                if !accepted {
                    return self.release(Cause::Unspecified);
                }
                self.complete_attach();
            }
            Message::Detached if self.session.timers.contains_key(&Timer::Detach) => {
                return self.release(Cause::Detach);
            }
            Message::Esm(message) => return self.on_esm(message),
            // On a connection that is released, the phone tries again from idle.
            Message::Attach(_)
                if !matches!(
                    self.session.registration,
                    Registration::Asking { .. } | Registration::Accepted
                ) =>
            {
                self.deregister()?;
                return self.release(Cause::Normal);
            }
            Message::Unsupported => self.tell(&downlink::status(emm::NOT_IMPLEMENTED)),
            Message::Identity(_) | Message::AuthenticationFailed { .. } | Message::SecurityRefused(_) => {
                self.tell(&downlink::status(emm::WRONG_STATE));
            }
            // Repeats, and second answers to something that we sent twice.
            _ => {}
        }
        Ok(())
    }

    fn refuse_detached(&mut self, what: &str, reject: fn(u8) -> Vec<u8>) -> Flow {
        self.note_reject(what, emm::IMPLICITLY_DETACHED, "the phone is not attached");
        self.cancel(Timer::Paging);
        self.tell(&reject(emm::IMPLICITLY_DETACHED));
        self.release(Cause::Normal)
    }

    /// A tracking area update of any type (TS 24.301 section 5.5.3).
    pub(super) fn update(&mut self, update: Update, is_initial: bool) -> Flow {
        if !self.session.is_registered() {
            return self.refuse_detached("update", downlink::update_reject);
        }
        if let Some(theirs) = update.bearers {
            self.delete_bearers(|id, bearer| bearer.active && theirs & 1 << id == 0)?;
        }
        if self.session.bearers.is_empty() {
            self.note_reject("update", emm::NO_BEARER, "the phone has none of its bearers left");
            self.tell(&downlink::update_reject(emm::NO_BEARER));
            return self.release(Cause::Normal);
        }
        let session = &mut *self.session;
        if let Some(algorithms) = update.algorithms {
            session.algorithms = algorithms;
        }
        session.drx = update.drx.or(session.drx);
        session.radio_capability.take_if(|_| update.radio_changed);
        let bearers = session.bearers.keys().fold(0, |all, id| all | 1 << id);
        let has_data = session.timers.contains_key(&Timer::Paging);
        self.tell(&self.grant(update.combined).update_accept(bearers));
        if update.active || has_data {
            self.set_up_context(None);
        } else if is_initial {
            self.release(Cause::Normal)?;
        }
        Ok(())
    }

    pub(super) fn on_order(&mut self, order: Order) -> Flow {
        match order {
            Order::Page
                if !self.session.is_registered() || self.session.timers.contains_key(&Timer::Paging) =>
            {
                Ok(())
            }
            Order::Page => match &self.session.serving {
                None => self.page(),
                Some(serving) => {
                    if serving.radio == Radio::Absent {
                        self.set_up_context(None);
                    }
                    Ok(())
                }
            },
            Order::Detach { as_of, .. } if self.session.located_at > as_of => Ok(()),
            Order::Detach { why, .. } => self.dismiss(why),
            Order::Adopt { lost } => self.on_lost(|link| link.agent == lost),
        }
    }

    pub(super) fn page(&mut self) -> Flow {
        self.arm(Timer::Paging, Vec::new());
        self.send_paging()
    }

    pub(super) fn send_paging(&mut self) -> Flow {
        let (tac, index) = (self.session.location.tac, (self.step.stamp.imsi.number() % 1024) as u16);
        let Some(m_tmsi) = self.session.m_tmsi else { return Ok(()) };
        let paging = Paging { index, m_tmsi, tac, drx: self.session.drx };
        let agents = self.step.agents(Query::Area(tac))?;
        self.outcome.deliveries.extend(agents.iter().map(|&agent| (agent, Delivery::Page(paging))));
        Ok(())
    }
}
