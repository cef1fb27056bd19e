//! The MME's timers. The session says which run, and the agent keeps the time.

use super::session::{Registration, Running, Session};
use super::{Flow, Turn, hss};
use crate::protocol::{Armed, Timer};
use crate::s1ap::Cause;

/// A guarded NAS message is sent again four times (TS 24.301 section 10.2), or an ESM Information Request twice.
const REPEATS: u8 = 4;
const INFORMATION_REPEATS: u8 = 2;

#[derive(Clone, Copy, Debug)]
pub struct Durations {
    pub guard_ms: u32,
    pub paging_ms: u32,
    pub paging_tries: u8,
    /// T3412, which the phone runs.
    pub update_ms: u32,
    pub grace_ms: u32,
    pub purge_ms: u32,
}

impl Durations {
    pub(super) fn of(&self, timer: Timer) -> u32 {
        match timer {
            Timer::Entry | Timer::Information | Timer::Attach | Timer::Detach | Timer::Bearer(_) => {
                self.guard_ms
            }
            Timer::ContextSetup | Timer::Handover => self.guard_ms * u32::from(REPEATS + 1),
            Timer::Paging => self.paging_ms,
            Timer::Reachable => self.update_ms + self.grace_ms,
            Timer::ImplicitDetach => self.grace_ms,
            Timer::Purge => self.purge_ms,
        }
    }
}

impl Turn<'_, '_> {
    /// Starts a timer. `message` is sent again when it expires.
    pub(super) fn arm(&mut self, timer: Timer, message: Vec<u8>) {
        self.session.timers.insert(timer, Running { generation: self.step.stamp.id, expiries: 0, message });
    }

    pub(super) fn cancel(&mut self, timer: Timer) {
        self.session.timers.remove(&timer);
    }

    /// Sends a NAS message, and guards it.
    pub(super) fn ask(&mut self, timer: Timer, plain: Vec<u8>) {
        self.send_guarded(timer, &plain);
        self.arm(timer, plain);
    }

    fn send_guarded(&mut self, timer: Timer, plain: &[u8]) {
        if timer == Timer::Entry { self.send_to_entry(plain) } else { self.tell(plain) }
    }

    pub(super) fn on_expiry(&mut self, Armed { timer, generation, .. }: Armed) -> Flow {
        let Some(running) = self.session.timers.get_mut(&timer).filter(|each| each.generation == generation)
        else {
            return Ok(());
        };
        let repeats = match timer {
            Timer::Entry | Timer::Attach | Timer::Detach | Timer::Bearer(_) => REPEATS,
            Timer::Information => INFORMATION_REPEATS,
            Timer::Paging => self.mme.durations.paging_tries - 1,
            _ => 0,
        };
        if running.expiries >= repeats {
            self.cancel(timer);
            return self.give_up(timer);
        }
        (running.generation, running.expiries) = (self.step.stamp.id, running.expiries + 1);
        let message = running.message.clone();
        match timer {
            Timer::Paging => self.send_paging()?,
            _ => self.send_guarded(timer, &message),
        }
        Ok(())
    }

    fn give_up(&mut self, timer: Timer) -> Flow {
        match timer {
            Timer::Entry => self.abandon_entry(Cause::Unspecified),
            Timer::Information => self.give_up_information()?,
            Timer::Attach | Timer::ContextSetup => self.release(Cause::Unspecified)?,
            Timer::Detach => self.release(Cause::Detach)?,
            Timer::Bearer(id) => self.withdraw(id)?,
            Timer::Handover => self.fail_handover(Cause::HandoverFailed),
            Timer::Paging => {}
            Timer::Reachable => self.arm(Timer::ImplicitDetach, Vec::new()),
            Timer::ImplicitDetach => {
                self.session.last_reject = Some("detached: the phone missed its periodic update".into());
                self.deregister()?;
            }
            Timer::Purge => {
                let vouched = self.session.vouched;
                if vouched {
                    self.step.hss(hss::Request::Purge)?;
                }
                let last_reject = self.session.last_reject.take();
                *self.session = Session { vouched, purged: true, last_reject, ..Session::default() };
            }
        }
        Ok(())
    }

    /// Runs the one of the reachability, implicit detach and purge timers that fits. It ends every turn.
    pub(super) fn watch_idleness(&mut self) {
        let session = &*self.session;
        let wanted = match session.registration {
            _ if session.serving.is_some() || session.purged => None,
            Registration::Registered if session.timers.contains_key(&Timer::ImplicitDetach) => {
                Some(Timer::ImplicitDetach)
            }
            Registration::Registered => Some(Timer::Reachable),
            _ => session.entry.is_none().then_some(Timer::Purge),
        };
        for timer in [Timer::Reachable, Timer::ImplicitDetach, Timer::Purge] {
            if wanted != Some(timer) {
                self.cancel(timer);
            } else if !self.session.timers.contains_key(&timer) {
                self.arm(timer, Vec::new());
            }
        }
    }
}
