//! Keeps a member that has lost touch with its partner quiet until peers show that they reach it.
//!
//! Two members cannot tell a partition from a death, so both may carry on. Whichever of them the network
//! does not deliver to must say nothing, or the peer would get two different messages under one TSN.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use holdline_sctp::{AssociationId, Endpoint, Packet, Time};

use crate::machine::Effects;
use crate::member::Action;

/// For each association. SCTP sends again what is dropped beyond it.
const MAX_HELD_PACKETS: usize = 256;
const MAX_HELD_OUTPUTS: usize = 65_536;
/// How long the last words of an association that has closed wait for its peer to answer a probe.
const LINGER: Duration = Duration::from_secs(3);

/// The destination, ports and tag, which every packet of an association shares.
type Key = (IpAddr, [u8; 8]);

fn key(packet: &Packet) -> Key {
    (packet.to, packet.bytes.first_chunk().copied().unwrap_or_default())
}

pub struct Gate<Output> {
    /// Each with the HEARTBEAT that probes it.
    unconfirmed: BTreeMap<AssociationId, Packet>,
    /// The unconfirmed ones that have closed, and when, by the peer's address and the ports.
    closed: BTreeMap<(IpAddr, [u8; 4]), (AssociationId, Time)>,
    packets: BTreeMap<Key, Vec<Packet>>,
    /// The packets of no unconfirmed association, such as the ABORT of one that only the partner knows.
    others: Option<Vec<Packet>>,
    /// `Some` until any peer has reached us.
    outputs: Option<VecDeque<Output>>,
    pub dropped_outputs: u64,
}

impl<Output> Gate<Output> {
    pub fn open() -> Self {
        Self {
            unconfirmed: BTreeMap::new(),
            closed: BTreeMap::new(),
            packets: BTreeMap::new(),
            others: None,
            outputs: None,
            dropped_outputs: 0,
        }
    }

    /// Holds back every association that exists now until it is confirmed, and the rest until [`Self::trust`].
    pub fn close(&mut self, endpoint: &Endpoint) {
        self.others.get_or_insert_default();
        for (id, _) in endpoint.associations() {
            if let Some(heartbeat) = endpoint.heartbeat(id) {
                self.packets.entry(key(&heartbeat)).or_default();
                self.unconfirmed.insert(id, heartbeat);
                self.outputs.get_or_insert_default();
            }
        }
    }

    pub fn unconfirmed(&self) -> usize {
        self.unconfirmed.len()
    }

    pub fn holds_outputs(&self) -> bool {
        self.outputs.is_some()
    }

    pub fn trust(&mut self, actions: &mut VecDeque<Action<Output>>) {
        actions.extend(self.others.take().into_iter().flatten().map(Action::Packet));
    }

    pub fn pass(&mut self, effects: Effects<Output>, actions: &mut VecDeque<Action<Output>>) {
        for packet in effects.packets {
            let key @ (_, [.., a, b, c, d]) = key(&packet);
            // Only an INIT has no tag. It may be all that makes a peer send us anything.
            let others = self.others.as_mut().filter(|_| [a, b, c, d] != [0; 4]);
            match self.packets.get_mut(&key).or(others) {
                None => actions.push_back(Action::Packet(packet)),
                Some(held) if held.len() < MAX_HELD_PACKETS => held.push(packet),
                Some(_) => {}
            }
        }
        for output in effects.outputs {
            match &mut self.outputs {
                None => actions.push_back(Action::Output(output)),
                Some(held) if held.len() < MAX_HELD_OUTPUTS => held.push_back(output),
                Some(_) => self.dropped_outputs += 1,
            }
        }
    }

    /// A packet of this association has come straight to us.
    pub fn confirm(&mut self, id: AssociationId, actions: &mut VecDeque<Action<Output>>) {
        let held = self.unconfirmed.remove(&id).and_then(|probe| self.packets.remove(&key(&probe)));
        actions.extend(held.into_iter().flatten().map(Action::Packet));
        actions.extend(self.outputs.take().into_iter().flatten().map(Action::Output));
    }

    /// The partner follows us, so nobody else speaks for the associations.
    pub fn confirm_all(&mut self, actions: &mut VecDeque<Action<Output>>) {
        while let Some((&id, _)) = self.unconfirmed.first_key_value() {
            self.confirm(id, actions);
        }
    }

    /// The association that has closed on our side and whose peer sent this packet.
    pub fn closed_association_of(&self, packet: &Packet) -> Option<AssociationId> {
        let &[a, b, c, d] = packet.bytes.first_chunk()?;
        self.closed.get(&(packet.from, [c, d, a, b])).map(|&(id, _)| id)
    }

    /// Prompts each silent peer to send something, and gives up on those whose association closed a while ago.
    pub fn probe(&mut self, endpoint: &Endpoint, now: Time, actions: &mut VecDeque<Action<Output>>) {
        self.closed.retain(|_, (id, _)| self.unconfirmed.contains_key(id));
        self.unconfirmed.retain(|&id, probe| {
            let key @ (address, [a, b, c, d, ..]) = key(probe);
            if endpoint.heartbeat(id).is_none() {
                let (_, since) = *self.closed.entry((address, [a, b, c, d])).or_insert((id, now));
                if now > since + LINGER {
                    self.packets.remove(&key);
                    return false;
                }
            }
            actions.push_back(Action::Packet(probe.clone()));
            true
        });
        if self.unconfirmed.is_empty() {
            self.dropped_outputs += self.outputs.take().map_or(0, |held| held.len() as u64);
        }
    }
}
