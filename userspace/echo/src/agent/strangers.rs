//! Finding out which phone has opened a connection, since only an attach by IMSI says so.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::links::{Binding, Link};
use super::{Agent, Due, Tries};
use crate::nas::{self, Guti, Identity, Message, downlink, emm};
use crate::protocol::{Alias, LinkId, ToCore};
use crate::s1ap::{Cause, Downlink, Uplink};
use crate::values::Imsi;

/// T3470, and how often the request is sent in all.
const IDENTITY_WAIT: Duration = Duration::from_secs(6);
const IDENTITY_TRIES: u32 = 5;
/// Messages that may follow the first while the core is asked.
const MAX_HELD: usize = 4;

#[derive(Serialize, Deserialize)]
pub(super) struct Stranger {
    first: Uplink,
    held: Vec<Uplink>,
    /// What the core is asked about. With none, the phone is asked.
    alias: Option<Alias>,
    tries: Tries,
}

fn nas_of(message: &Uplink) -> Option<Result<Message, nas::Malformed>> {
    match message {
        Uplink::Initial { nas, .. } | Uplink::Nas { nas, .. } => Some(nas::decode(nas::unverified(nas))),
        _ => None,
    }
}

impl Agent {
    pub(super) fn recognise(&mut self, link: LinkId, first: Uplink) {
        let Some(network) = &self.network else { return self.remove_link(link) };
        let identity = match nas_of(&first) {
            Some(Ok(Message::Attach(attach))) => Some(attach.identity),
            Some(Ok(Message::Update(update))) => Some(update.identity),
            Some(Ok(Message::Detach(detach))) => Some(detach.identity),
            _ => None,
        };
        let alias = match (identity, &first) {
            (Some(Identity::Imsi(imsi)), _) => return self.introduce(link, imsi, first, Vec::new()),
            (Some(Identity::Guti(guti)), _) => {
                (guti == Guti::new(network, guti.m_tmsi)).then_some(Alias::MTmsi(guti.m_tmsi))
            }
            (None, &Uplink::Initial { s_tmsi: Some((code, m_tmsi)), .. }) if code == network.code => {
                Some(Alias::MTmsi(m_tmsi))
            }
            (None, &Uplink::PathSwitch { source, .. }) => Some(Alias::MmeId(source)),
            _ => None,
        };
        if let Some(Alias::MTmsi(m_tmsi)) = alias
            && let Some(&imsi) = self.m_tmsis.get(&m_tmsi)
        {
            return self.introduce(link, imsi, first, Vec::new());
        }
        let stranger = Stranger { first: first.clone(), held: Vec::new(), alias, tries: Tries::default() };
        self.bind(link, Binding::Stranger(Box::new(stranger)));
        if alias.is_some() { self.ask_about(link) } else { self.on_unknown(link, first) }
    }

    fn introduce(&mut self, link: LinkId, imsi: Imsi, first: Uplink, held: Vec<Uplink>) {
        self.bind(link, Binding::Phone(imsi));
        [first].into_iter().chain(held).for_each(|message| self.pass_on(link, imsi, message));
    }

    fn stranger(&mut self, link: LinkId) -> Option<&mut Stranger> {
        match self.links.get_mut(&link)? {
            Link { binding: Binding::Stranger(stranger), .. } => Some(stranger),
            _ => None,
        }
    }

    pub(super) fn identify(&mut self, link: LinkId, first: Uplink) {
        if self.links.get(&link).is_some_and(|link| !matches!(link.binding, Binding::Releasing)) {
            let stranger = Stranger { first, held: Vec::new(), alias: None, tries: Tries::default() };
            self.bind(link, Binding::Stranger(Box::new(stranger)));
            self.ask_about(link);
        }
    }

    /// Asks the core or the phone, for the first time or again.
    pub(super) fn ask_about(&mut self, link: LinkId) {
        let Some(&mut Stranger { alias, mut tries, .. }) = self.stranger(link) else { return };
        match alias {
            Some(alias) => tries = self.try_send(tries, Due::Link(link), ToCore::Locate { link, alias }),
            None if tries.count >= IDENTITY_TRIES => {
                return self.send(link, None, &Downlink::Release(Cause::Unspecified));
            }
            None => {
                tries.count += 1;
                self.send(link, None, &Downlink::Nas(downlink::IDENTITY_REQUEST.into()));
                self.schedule.set(Due::Link(link), self.now + IDENTITY_WAIT);
            }
        }
        if let Some(stranger) = self.stranger(link) {
            stranger.tries = tries;
        }
    }

    pub(super) fn on_located(&mut self, link: LinkId, imsi: Option<Imsi>) {
        let Some(stranger) = self.stranger(link).filter(|stranger| stranger.alias.is_some()) else { return };
        let (first, held, tries) =
            (stranger.first.clone(), std::mem::take(&mut stranger.held), stranger.tries);
        self.note_answer(tries);
        match imsi {
            Some(imsi) => self.introduce(link, imsi, first, held),
            None => self.on_unknown(link, first),
        }
    }

    /// Answers for a phone that has no session to change.
    fn on_unknown(&mut self, link: LinkId, first: Uplink) {
        let last_word = match nas_of(&first) {
            None => {
                let Uplink::PathSwitch { source, .. } = first else { return };
                return self.send(link, Some(source), &Downlink::PathSwitchFailed(Cause::UnknownMmeId));
            }
            Some(Ok(Message::Attach(attach))) if attach.identity == Identity::Other => {
                Some(downlink::attach_reject(emm::IMEI_NOT_ACCEPTED, None))
            }
            Some(Ok(Message::Attach(_))) => return self.identify(link, first),
            Some(Ok(Message::Update(_))) => Some(downlink::update_reject(emm::IDENTITY_UNKNOWN)),
            Some(Ok(Message::Service | Message::Fallback)) => {
                Some(downlink::service_reject(emm::IDENTITY_UNKNOWN))
            }
            Some(Ok(Message::Detach(detach))) => (!detach.switch_off).then(|| downlink::DETACH_ACCEPT.into()),
            Some(Ok(_)) => None,
            Some(Err(malformed)) => malformed.answer,
        };
        if let Some(plain) = last_word {
            self.send(link, None, &Downlink::Nas(plain));
        }
        self.send(link, None, &Downlink::Release(Cause::Normal));
    }

    pub(super) fn on_stranger(&mut self, link: LinkId, message: Uplink) {
        let Some(stranger) = self.stranger(link) else { return };
        match (stranger.alias, nas_of(&message), message) {
            (Some(_), _, message) if stranger.held.len() < MAX_HELD => stranger.held.push(message),
            (None, Some(Ok(Message::Identity(Identity::Imsi(imsi)))), _) => {
                let first = stranger.first.clone();
                self.introduce(link, imsi, first, Vec::new());
            }
            (None, _, Uplink::ReleaseRequest(cause)) => self.send(link, None, &Downlink::Release(cause)),
            (None, Some(Ok(Message::Detach(_))), detach) => self.on_unknown(link, detach),
            _ => {}
        }
    }
}
