//! The lead's part in admitting a server. Nothing else is ordered meanwhile.

use std::time::Duration;

use bytes::Bytes;
use holdline_router::MAX_MEMBERS;
use serde::{Deserialize, Serialize};

use super::message::{Ability, Body, ConnectionId, Event, Member, Refusal};
use super::rounds::MAX_EVENTS;
use super::stream::{FETCH_BYTES, Stream};
use super::{Action, Group, Log};

/// The kernel ends a pause by itself after this long.
pub const PAUSE_LIMIT: Duration = Duration::from_secs(6);
/// A join that has not got this far by then is given up, which leaves time to seat one that has.
pub(super) const JOIN_LIMIT: Duration = Duration::from_secs(4);
/// The server's state, with its connections' unread input and unacknowledged output.
pub const MAX_BUNDLE_BYTES: usize = 256 << 20;

/// All that a new member needs.
#[derive(Deserialize, Serialize)]
pub(super) struct Bundle {
    pub log: Log,
    pub streams: Vec<(ConnectionId, Stream)>,
    /// The caller's part. It is empty if the server needs no state.
    pub cargo: Bytes,
}

pub(super) struct Joining {
    seeker: Member,
    ability: Ability,
    ticket: u64,
    deadline: Duration,
    stage: Stage,
    seats: Vec<Event>,
}

enum Stage {
    Asked,
    Pausing,
    Saving,
    Offering(Bytes),
    Seating,
}

impl Group {
    pub(super) fn on_seeker(&mut self, seeker: Member, body: Body) {
        let is_wanted = self.roster.members.len() < MAX_MEMBERS
            && self.roster.members.iter().all(|each| each.address != seeker.address);
        let ours = self.joining.as_ref().filter(|joining| joining.seeker == seeker);
        match (body, ours.map(|joining| (joining.ticket, &joining.stage))) {
            // A late ticket may have replaced the one that it began with.
            (Body::Hello { ticket, .. }, Some((current, _))) if ticket != current => {
                self.send(seeker.address, Body::Ticket(current))
            }
            (Body::Hello { .. }, Some((ticket, Stage::Offering(_)))) => {
                self.on_seeker(seeker, Body::FetchBundle { ticket, from: 0 })
            }
            (Body::FetchBundle { ticket, from }, Some((current, Stage::Offering(bundle))))
                if ticket == current =>
            {
                let length = bundle.len() as u64;
                let wanted = bundle
                    .slice(from.min(length) as usize..from.saturating_add(FETCH_BYTES).min(length) as usize);
                self.send_pieces(seeker.address, from, wanted, |offset, bytes| Body::BundlePiece {
                    ticket,
                    length,
                    offset,
                    bytes,
                });
            }
            (Body::Restored { ticket }, Some((current, Stage::Offering(_)))) if ticket == current => {
                self.admit(seeker)
            }
            (Body::Hello { ticket, ability }, _) if self.leads() && self.joining.is_none() && is_wanted => {
                if ticket != self.ticket {
                    return self.send(seeker.address, Body::Ticket(self.ticket));
                }
                self.ticket = ticket.wrapping_add(1);
                self.joining = Some(Joining {
                    seeker,
                    ability,
                    ticket,
                    deadline: self.now + JOIN_LIMIT,
                    stage: Stage::Asked,
                    seats: Vec::new(),
                });
            }
            _ => self.send(seeker.address, Body::Beat),
        }
    }

    fn admit(&mut self, seeker: Member) {
        if let Some(joining) = self.joining.as_mut().filter(|joining| self.now <= joining.deadline) {
            joining.stage = Stage::Seating;
            joining.seats.push(Event::Welcome);
            self.roster.epoch += 1;
            self.roster.members.push(Member { since: self.roster.epoch, ..seeker });
            self.actions.push(Action::Warn(format!("{} has joined", seeker.address)));
            self.broadcast(&Body::Beat);
        }
    }

    fn refuse(&mut self, refusal: Refusal) {
        if let Some(Joining { seeker, .. }) = self.joining.take() {
            self.actions.push(Action::Warn(format!("{} cannot join: {refusal}", seeker.address)));
            self.send(seeker.address, Body::Refused(seeker.id, refusal));
        }
    }

    /// While a join is under way, the next round, which may be none.
    pub(super) fn next_for_joining(&mut self) -> Option<Vec<Event>> {
        let Some(joining) = self
            .joining
            .as_mut()
            .filter(|joining| !(self.log.is_paused && matches!(joining.stage, Stage::Asked)))
        else {
            return self.log.is_paused.then(|| vec![Event::Resume]);
        };
        match joining.stage {
            Stage::Seating if joining.seats.is_empty() => self.joining = None,
            Stage::Seating => {
                return Some(joining.seats.split_off(joining.seats.len().saturating_sub(MAX_EVENTS)));
            }
            _ if self.now > joining.deadline => self.refuse(Refusal::TooSlow),
            Stage::Asked if self.log.accepted == 0 || joining.ability == Ability::Stateless => {
                self.offer_bundle(Bytes::new())
            }
            Stage::Asked if joining.ability == Ability::Hook && self.settings.ability == Ability::Hook => {
                joining.stage = Stage::Pausing;
                return Some(vec![Event::Pause]);
            }
            Stage::Asked => self.refuse(Refusal::NoHook),
            Stage::Pausing => {
                joining.stage = Stage::Saving;
                self.actions.push(Action::Save { attempt: joining.ticket });
            }
            Stage::Saving | Stage::Offering(_) => {}
        }
        if self.joining.is_some() { Some(Vec::new()) } else { self.next_for_joining() }
    }

    /// Whether an [`Action::Save`] is still of use.
    pub fn awaits_save(&self, attempt: u64) -> bool {
        self.joining
            .as_ref()
            .is_some_and(|joining| joining.ticket == attempt && matches!(joining.stage, Stage::Saving))
    }

    /// Takes what a new member needs, with its seat in each connection that it is to join; or the lack of it.
    pub fn on_saved(&mut self, saved: Option<(Vec<u8>, Vec<Event>)>) {
        match (saved, &mut self.joining) {
            (Some((cargo, seats)), Some(joining)) => {
                joining.seats = seats;
                self.offer_bundle(cargo.into());
            }
            _ => self.refuse(Refusal::NotSaved),
        }
    }

    fn offer_bundle(&mut self, cargo: Bytes) {
        let streams = self.streams.iter().map(|(&id, stream)| (id, stream.clone())).collect();
        let bundle = postcard::to_stdvec(&Bundle { log: self.log, streams, cargo })
            .ok()
            .filter(|bundle| bundle.len() <= MAX_BUNDLE_BYTES);
        match bundle.zip(self.joining.as_mut()) {
            Some((bundle, joining)) => {
                joining.stage = Stage::Offering(bundle.into());
                let (seeker, ticket) = (joining.seeker, joining.ticket);
                self.on_seeker(seeker, Body::FetchBundle { ticket, from: 0 });
            }
            None => self.refuse(Refusal::NotSaved),
        }
    }
}
