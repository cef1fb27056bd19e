//! What followers tell the lead of their own sockets.
//!
//! The lead's kernel may have missed a connection or some bytes, and a reset of its socket may be only its own
//! eviction. So a connection is accepted when all have it, and aborted when none has.

use std::time::Duration;

use super::Group;
use super::message::{Body, ConnectionId, MemberId, Offer, Socket};

/// Input that the lead has not ordered by then is offered.
const FIRST_WAIT: Duration = Duration::from_millis(10);
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const OFFERS_PER_MESSAGE: usize = 16;
const MAX_OFFERS_AT_ONCE: usize = 64 * OFFERS_PER_MESSAGE;

impl Group {
    /// Notes that a connection may need the lead's attention.
    pub(super) fn stir(&mut self, id: ConnectionId, is_urgent: bool) {
        let leads = self.leads();
        let Some(stream) = self.streams.get_mut(&id) else { return };
        if leads {
            self.dirty.extend((!std::mem::replace(&mut stream.local.is_dirty, true)).then_some(id));
        } else if stream.is_accepted
            && stream.bytes.is_empty()
            && stream.fin_at.is_some() == stream.has_ended
            && !stream.is_out()
        {
            stream.local.offer = None;
            self.unsettled.remove(&id);
        } else {
            let at = if is_urgent || self.now < stream.local.eager_until {
                self.now
            } else {
                self.now + FIRST_WAIT
            };
            let at = stream.local.offer.map_or(at, |(earlier, _)| at.min(earlier));
            stream.local.offer = Some((at, FIRST_WAIT));
            self.offer_at = Some(self.offer_at.map_or(at, |earlier| at.min(earlier)));
            self.unsettled.insert(id);
        }
    }

    pub(super) fn send_offers(&mut self) {
        let (Some(_), Some(&lead)) =
            (self.offer_at.take_if(|at| *at <= self.now), self.roster.members.first())
        else {
            return;
        };
        let mut offers = Vec::new();
        for id in &self.unsettled {
            let Some(stream) = self.streams.get_mut(id) else { continue };
            let Some((mut at, wait)) = stream.local.offer else { continue };
            if at <= self.now && offers.len() < MAX_OFFERS_AT_ONCE {
                let name = (!stream.is_accepted).then_some(stream.name);
                offers.push(Offer {
                    id: *id,
                    name,
                    socket: stream.local.socket,
                    have: stream.have(),
                    fin_at: stream.fin_at,
                });
                at = self.now + wait;
                stream.local.offer = Some((at, LONGEST_WAIT.min(2 * wait)));
            }
            self.offer_at =
                Some(self.offer_at.map_or(at, |earlier| at.min(earlier)).max(self.now + FIRST_WAIT));
        }
        offers
            .chunks(OFFERS_PER_MESSAGE)
            .for_each(|offers| self.send(lead.address, Body::Offers(offers.to_vec())));
    }

    pub(super) fn on_offer(&mut self, from: MemberId, offer: Offer) {
        if let Some(name) = offer.name.filter(|_| self.may_learn(offer.id)) {
            self.learn(offer.id, name);
        }
        let Some(stream) = self.streams.get_mut(&offer.id) else { return };
        stream.fin_at = stream.fin_at.or(offer.fin_at);
        let (have, local) = (stream.have(), &mut stream.local);
        if offer.socket != Socket::Absent && !local.holders.contains(&from) {
            local.holders.push(from);
            self.shunned.remove(&from);
        }
        // A socket that is missing may yet come, until the accept is committed.
        let is_done =
            offer.socket != Socket::Open && (offer.name.is_none() || offer.socket != Socket::Absent);
        if offer.have > have {
            local.source = Some((from, offer.have));
        } else if is_done && !local.done.contains(&from) {
            local.done.push(from);
        }
        self.stir(offer.id, false);
    }
}
