//! Finds the association of a packet, and answers those that have none.

use super::Endpoint;
use crate::cookie::Cookie;
use crate::dial::Progress;
use crate::types::{AssociationId, CloseReason, Packet};
use crate::wire::{self, Chunk, Flaw, Flow, Init, Received};

impl Endpoint {
    /// Takes a packet from the network, and returns the association that accepted it.
    ///
    /// Packets for other addresses and ports are ignored, since a raw socket sees all SCTP on its host.
    pub fn handle_packet(&mut self, packet: &Packet) -> Option<AssociationId> {
        let port = wire::u16_at(&packet.bytes, 2).unwrap_or(self.local.port());
        if !self.serves(Flow { local: (packet.to, port).into(), remote: (packet.from, 0).into() }) {
            return None;
        }
        let accepted = match Received::parse(packet) {
            Ok(packet) => self.dispatch(&packet),
            Err(flaw) => {
                match flaw {
                    Flaw::Checksum => self.io.counters.bad_checksum += 1,
                    Flaw::Malformed => self.io.counters.malformed += 1,
                }
                None
            }
        };
        self.io.counters.packets_accepted += u64::from(accepted.is_some());
        accepted
    }

    fn dispatch(&mut self, packet: &Received<'_>) -> Option<AssociationId> {
        let first = packet.chunks[0];
        if (packet.tag == 0) != (first.kind == wire::INIT) {
            self.io.counters.bad_tag += 1;
            return None;
        }
        let id = match first.kind {
            wire::INIT => {
                self.answer_init(packet.flow, first.value);
                return None;
            }
            wire::COOKIE_ECHO => self.accept_cookie(packet)?,
            _ => self.find(packet)?,
        };
        if let Some(dial) = self.dials.get_mut(&id) {
            let progress = dial.receive(&mut self.io, packet);
            self.dial_progressed(id, progress);
        }
        self.with(id, |association, io| association.receive(io, &packet.chunks));
        Some(id)
    }

    /// Our tag and the peer's, as far as they are known.
    fn tags(&self, id: AssociationId) -> (Option<u32>, Option<u32>) {
        match (self.associations.get(&id), self.dials.get(&id)) {
            (Some(association), _) => (Some(association.local_tag), Some(association.peer_tag)),
            (None, Some(dial)) => (Some(dial.ours.tag), dial.peer_tag()),
            (None, None) => (None, None),
        }
    }

    fn find(&mut self, packet: &Received<'_>) -> Option<AssociationId> {
        let id = self.by_flow.get(&packet.flow).copied().or_else(|| self.find_multi_homed(packet));
        // RFC 9260 section 8.5.1 E: this SHUTDOWN ACK belongs to an earlier association.
        let Some(id) = id.filter(|id| !(packet.has(wire::SHUTDOWN_ACK) && self.dials.contains_key(id)))
        else {
            self.answer_out_of_the_blue(packet);
            return None;
        };
        let (ours, theirs) = self.tags(id);
        let expected = if packet.is_reflected() { theirs } else { ours };
        if expected != Some(packet.tag) {
            self.io.counters.bad_tag += 1;
            return None;
        }
        Some(id)
    }

    /// A multi-homed peer may send from any address that it listed, and answer an INIT from any at all.
    fn find_multi_homed(&self, packet: &Received<'_>) -> Option<AssociationId> {
        let Flow { local, remote } = packet.flow;
        let same_ports = |flow: Flow| flow.local == local && flow.remote.port() == remote.port();
        let same_tag =
            self.by_tag.range((packet.tag, AssociationId(0))..=(packet.tag, AssociationId(u64::MAX)));
        same_tag.map(|&(_, id)| id).find(|id| match self.associations.get(id) {
            Some(known) => same_ports(known.flow()) && known.peer_addresses.contains(&remote.ip()),
            None => self.dials.get(id).is_some_and(|dial| same_ports(dial.flow)),
        })
    }

    /// RFC 9260 section 8.4.
    fn answer_out_of_the_blue(&mut self, packet: &Received<'_>) {
        self.io.counters.out_of_the_blue += 1;
        let silent = [wire::ABORT, wire::SHUTDOWN_COMPLETE, wire::COOKIE_ACK, wire::ERROR];
        if !silent.into_iter().any(|kind| packet.has(kind)) {
            let kind = if packet.has(wire::SHUTDOWN_ACK) { wire::SHUTDOWN_COMPLETE } else { wire::ABORT };
            let chunk = Chunk { kind, flags: wire::FLAG_REFLECTED, value: &[] };
            self.io.transmits.push_back(packet.flow.packet(packet.tag, chunk));
        }
    }

    fn reply_with_cause(&mut self, flow: Flow, tag: u32, kind: u8, cause: u16, value: &[u8]) {
        self.io.transmits.push_back(flow.packet(tag, Chunk::new(kind, &wire::parameter(cause, value))));
    }

    /// Turns away a new peer if there is no place for it.
    fn refuses(&mut self, flow: Flow, peer_tag: u32) -> bool {
        let refused = !self.by_flow.contains_key(&flow) && (!self.listening || self.is_full());
        if refused {
            self.io.counters.refused += 1;
            self.reply_with_cause(flow, peer_tag, wire::ABORT, wire::CAUSE_OUT_OF_RESOURCE, &[]);
        }
        refused
    }

    fn answer_init(&mut self, flow: Flow, value: &[u8]) {
        let Some(init) = Init::parse(value) else {
            self.io.counters.malformed += 1;
            return;
        };
        let peer_tag = init.offer.tag;
        if !init.acceptable {
            self.io.counters.malformed += 1;
            return self.reply_with_cause(flow, peer_tag, wire::ABORT, wire::CAUSE_INVALID_PARAMETER, &[]);
        } else if self.refuses(flow, peer_tag) {
            return;
        }
        let existing = self.by_flow.get(&flow);
        // Section 5.2.1: when both sides connect at once, we repeat what our own INIT said.
        let ours = match existing.and_then(|id| self.dials.get(id)) {
            Some(dial) => dial.ours.clone(),
            None => self.secret.offer(&self.config, flow, self.io.now, peer_tag.into()),
        };
        let tie = existing
            .and_then(|id| self.associations.get(id))
            .map(|association| self.secret.tie((association.local_tag, association.peer_tag)));
        let mut reply = ours.encode();
        let cookie =
            Cookie { expires: self.io.now + self.config.cookie_lifetime, ours, theirs: init.offer, tie };
        wire::append(&mut reply, wire::PARAMETER_COOKIE, &self.secret.seal(flow, &cookie));
        for parameter in init.unrecognized {
            wire::append(&mut reply, wire::PARAMETER_UNRECOGNIZED, parameter);
        }
        self.io.counters.inits += 1;
        self.io.transmits.push_back(flow.packet(peer_tag, Chunk::new(wire::INIT_ACK, &reply)));
    }

    /// RFC 9260 sections 5.1.5 and 5.2.4.
    fn accept_cookie(&mut self, packet: &Received<'_>) -> Option<AssociationId> {
        let flow = packet.flow;
        let cookie = self.secret.open(flow, packet.chunks[0].value);
        let Some(cookie) = cookie.filter(|cookie| cookie.ours.tag == packet.tag) else {
            self.io.counters.bad_cookie += 1;
            return None;
        };
        let peer_tag = cookie.theirs.tag;
        let existing = self.by_flow.get(&flow).copied();
        let repeated = existing.filter(|id| {
            self.associations.contains_key(id) && self.tags(*id) == (Some(packet.tag), Some(peer_tag))
        });
        let id = match repeated {
            Some(id) => id,
            None => self.open_from_cookie(flow, cookie, existing)?,
        };
        self.io.transmits.push_back(flow.packet(peer_tag, Chunk::new(wire::COOKIE_ACK, &[])));
        Some(id)
    }

    fn open_from_cookie(
        &mut self,
        flow: Flow,
        cookie: Cookie,
        existing: Option<AssociationId>,
    ) -> Option<AssociationId> {
        let Cookie { expires, ours, theirs, tie } = cookie;
        if let Some(late) = self.io.now.checked_sub(expires) {
            self.io.counters.stale_cookie += 1;
            let late_us = u32::try_from(late.as_micros()).unwrap_or(u32::MAX).to_be_bytes();
            self.reply_with_cause(flow, theirs.tag, wire::ERROR, wire::CAUSE_STALE_COOKIE, &late_us);
            return None;
        } else if self.refuses(flow, theirs.tag) {
            return None;
        }
        if let Some(id) = existing {
            if self.dials.get(&id).is_some_and(|dial| dial.ours.tag == ours.tag) {
                self.dial_progressed(id, Progress::Connected(theirs));
                return Some(id);
            }
            let restarted = self.associations.get(&id).is_some_and(|old| {
                old.peer_tag != theirs.tag && tie == Some(self.secret.tie((old.local_tag, old.peer_tag)))
            });
            if !restarted {
                self.io.counters.bad_cookie += 1;
                return None;
            }
            self.io.counters.restarts += 1;
            self.with(id, |old, io| old.close(io, CloseReason::PeerRestarted));
        }
        let id = self.allocate_id();
        self.establish(id, flow, &ours, theirs);
        Some(id)
    }
}
