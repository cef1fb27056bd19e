//! The mobility management entity, as a pure function of a session and an event.

mod attach;
mod bearers;
mod connection;
mod directory;
mod entry;
mod handover;
pub mod hss;
mod mobility;
mod report;
mod server;
mod session;
mod timers;

use std::net::IpAddr;

pub use directory::Directory;
pub use report::{Report, Traffic};
pub use server::Server;
pub use session::Session;
pub use timers::Durations;

use crate::engine::{Claim, Component, Need, Step};
use crate::nas::{Direction, Header};
use crate::protocol::{AgentId, Armed, Custody, Delivery, Event, Outcome};
use crate::s1ap::{Cause, Downlink, Network};
use session::Link;

#[derive(Clone)]
pub struct Mme {
    pub network: Network,
    /// Our address on S11.
    pub control: IpAddr,
    /// The numbers of the algorithms on offer, best first.
    pub ciphering: Vec<u8>,
    pub integrity: Vec<u8>,
    pub durations: Durations,
}

type Flow = Result<(), Need>;

/// One event being handled.
struct Turn<'a, 'step> {
    mme: &'a Mme,
    session: &'a mut Session,
    step: &'a mut Step<'step>,
    outcome: Outcome,
}

impl Component for Mme {
    const PREFIX: &'static str = "mme/";
    const IS_FIRST: bool = true;

    type Session = Session;
    type Request = Event;
    type Reply = Outcome;

    fn execute(&self, session: &mut Session, event: &Event, step: &mut Step<'_>) -> Result<Outcome, Need> {
        let agent = step.stamp.author.agent;
        let mut turn = Turn { mme: self, session, step, outcome: Outcome::default() };
        match *event {
            Event::Radio { link, enb, named, ref message } => turn.on_radio(link, enb, named, message)?,
            Event::Lost(link) => turn.on_lost(|each| each.is(agent, link))?,
            Event::Expired(armed) => turn.on_expiry(armed)?,
            Event::Order(order) => turn.on_order(order)?,
            Event::Nothing => {}
        }
        turn.tell_the_gateway()?;
        turn.watch_idleness();
        let Turn { outcome, .. } = turn;
        let armed = |(&timer, running): (_, &session::Running)| Armed {
            timer,
            generation: running.generation,
            after_ms: self.durations.of(timer),
        };
        let custody = Custody { timers: session.timers.iter().map(armed).collect(), m_tmsi: session.m_tmsi };
        let heir = outcome.heir.filter(|&heir| heir != agent);
        Ok(Outcome { custody, heir, ..outcome })
    }

    fn claims(session: &Session) -> Vec<Claim> {
        session.claims()
    }

    fn reaches_further(session: &Session) -> bool {
        session.vouched
    }

    fn heir(outcome: &Outcome) -> Option<AgentId> {
        outcome.heir
    }

    /// So that made-up IMSIs leave nothing behind.
    fn is_disposable(session: &Session) -> bool {
        session.purged && !session.vouched
    }
}

impl Turn<'_, '_> {
    fn send(&mut self, link: Link, message: Downlink) {
        self.outcome
            .deliveries
            .push((link.agent, Delivery::Send { link: link.id, mme_id: Some(link.mme_id), message }));
    }

    fn send_serving(&mut self, message: Downlink) {
        if let Some(serving) = &self.session.serving {
            self.send(serving.link, message);
        }
    }

    fn protect(&mut self, plain: &[u8]) -> Vec<u8> {
        let protect = |security: &mut crate::nas::Security| {
            security.protect(plain, Header::Ciphered, Direction::Downlink)
        };
        self.session.security.as_mut().map_or_else(|| plain.to_vec(), protect)
    }

    /// Sends a NAS message on the serving connection.
    fn tell(&mut self, plain: &[u8]) {
        let pdu = self.protect(plain);
        self.send_serving(Downlink::Nas(pdu));
    }

    /// Ends a connection whose phone has not proved itself, with an unprotected last word.
    fn turn_away(&mut self, link: Link, plain: Vec<u8>, cause: Cause) {
        self.send(link, Downlink::Nas(plain));
        self.send(link, Downlink::Release(cause));
    }

    fn note_reject(&mut self, what: &str, cause: u8, reason: &str) {
        self.session.last_reject = Some(format!("{what} rejected with cause {cause}: {reason}"));
    }
}
