//! Keeps a member that has lost touch with its partner quiet until peers show that they reach it.
//!
//! Two members cannot tell a partition from a death, so both may carry on. Whichever of them the network
//! does not deliver to must say nothing, or the peer would get two different messages under one TSN.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use holdline_sctp::{AssociationId, Endpoint, Packet};

use crate::machine::Effects;
use crate::member::Action;

/// For each association. SCTP sends again what is dropped beyond it.
const MAX_HELD_PACKETS: usize = 256;
const MAX_HELD_OUTPUTS: usize = 65_536;

/// The destination, ports and tag, which every packet of an association shares.
type Key = (IpAddr, [u8; 8]);

fn key(packet: &Packet) -> Key {
    (packet.to, packet.bytes.first_chunk().copied().unwrap_or_default())
}

pub struct Gate<Output> {
    unconfirmed: BTreeMap<AssociationId, Key>,
    packets: BTreeMap<Key, Vec<Packet>>,
    /// `Some` until any peer has reached us.
    outputs: Option<VecDeque<Output>>,
    pub dropped_outputs: u64,
}

impl<Output> Gate<Output> {
    pub fn open() -> Self {
        Self { unconfirmed: BTreeMap::new(), packets: BTreeMap::new(), outputs: None, dropped_outputs: 0 }
    }

    /// Holds back every association that exists now.
    pub fn close(&mut self, endpoint: &Endpoint) {
        for (id, _) in endpoint.associations() {
            if let Some(heartbeat) = endpoint.heartbeat(id) {
                self.unconfirmed.insert(id, key(&heartbeat));
                self.packets.entry(key(&heartbeat)).or_default();
                self.outputs.get_or_insert_default();
            }
        }
    }

    pub fn unconfirmed(&self) -> usize {
        self.unconfirmed.len()
    }

    pub fn pass(&mut self, effects: Effects<Output>, actions: &mut VecDeque<Action<Output>>) {
        for packet in effects.packets {
            match self.packets.get_mut(&key(&packet)) {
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
        let held = self.unconfirmed.remove(&id).and_then(|key| self.packets.remove(&key));
        actions.extend(held.into_iter().flatten().map(Action::Packet));
        actions.extend(self.outputs.take().into_iter().flatten().map(Action::Output));
    }

    /// The partner follows us, so nobody else speaks for the associations.
    pub fn confirm_all(&mut self, actions: &mut VecDeque<Action<Output>>) {
        while let Some((&id, _)) = self.unconfirmed.first_key_value() {
            self.confirm(id, actions);
        }
    }

    /// Prompts each silent peer to send something, and forgets associations that timed out meanwhile.
    pub fn probe(&mut self, endpoint: &Endpoint, actions: &mut VecDeque<Action<Output>>) {
        self.unconfirmed.retain(|&id, key| match endpoint.heartbeat(id) {
            Some(heartbeat) => {
                actions.push_back(Action::Packet(heartbeat));
                true
            }
            None => {
                self.packets.remove(key);
                false
            }
        });
        if self.unconfirmed.is_empty() {
            self.dropped_outputs += self.outputs.take().map_or(0, |held| held.len() as u64);
        }
    }
}
