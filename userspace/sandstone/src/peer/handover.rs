//! Data in slots that this peer does not hold. It is dropped only when every holder has it on disk.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Peer;
use super::holder::Waiter;
use crate::engine::Change;
use crate::layout::{PeerId, Slot};
use crate::message::Transfer;
use crate::table::{Health, Life};

#[derive(Default)]
pub(super) struct Surplus {
    /// For each slot, who has taken it, and at which digest.
    receipts: BTreeMap<Slot, Vec<(PeerId, u64)>>,
    next_round: Duration,
}

impl Surplus {
    /// After a change of the ring, a peer that took a slot may have dropped it.
    pub fn forget_receipts(&mut self) {
        self.receipts.values_mut().for_each(Vec::clear);
    }
}

impl Peer {
    /// How many slots have data here that is waiting to be handed over.
    pub fn slots_to_hand_over(&self) -> usize {
        self.surplus.receipts.len()
    }

    pub(super) fn surplus_from_engine(&mut self) {
        self.engine.occupied().into_iter().for_each(|slot| self.note_surplus(slot));
    }

    pub(super) fn note_surplus(&mut self, slot: Slot) {
        if !self.table.ring().holds(self.me.id, slot) && self.engine.digest(slot) != 0 {
            self.surplus.receipts.entry(slot).or_default();
        }
    }

    pub(super) fn on_offer(&mut self, from: PeerId, mut slots: Vec<Slot>) {
        slots.retain(|&slot| self.table.ring().holds(self.me.id, slot));
        if self.table.is_up(from) && !self.pulls.is_pulling_from(from) {
            self.pull(from, slots, false);
        }
    }

    pub(super) fn on_taken(&mut self, from: PeerId, slots: Vec<(Slot, u64)>) {
        for (slot, digest) in slots {
            if let Some(receipts) = self.surplus.receipts.get_mut(&slot) {
                receipts.retain(|&(peer, _)| peer != from);
                receipts.push((from, digest));
            }
        }
    }

    pub(super) fn handover_heartbeat(&mut self) {
        if !self.joined
            || self.previous.is_some()
            || self.now < self.surplus.next_round
            || self.staging.is_dropping()
        {
            return;
        }
        self.surplus.next_round = self.now + self.settings.fail_after / 2;
        let (ring, me) = (self.table.ring().clone(), self.me.id);
        let (mut offers, mut drops) = (BTreeMap::<PeerId, Vec<Slot>>::new(), Vec::new());
        self.surplus.receipts.retain(|&slot, _| !ring.holds(me, slot) && self.engine.digest(slot) != 0);
        self.holdings.relinquished.retain(|slot| self.surplus.receipts.contains_key(slot));
        for (&slot, receipts) in &self.surplus.receipts {
            let digest = self.engine.digest(slot);
            let lacking: Vec<_> =
                ring.holders(slot).filter(|&peer| !receipts.contains(&(peer, digest))).collect();
            if lacking.is_empty() && ring.holders(slot).next().is_some() {
                drops.push(Change::Drop(slot, digest));
                self.holdings.relinquished.remove(&slot);
            }
            lacking.into_iter().for_each(|peer| offers.entry(peer).or_default().push(slot));
        }
        drops.into_iter().for_each(|change| self.persist(change, Waiter::Drop));
        offers.retain(|&peer, _| self.table.is_up(peer));
        offers.into_iter().for_each(|(peer, slots)| self.send(peer, Transfer::Offer(slots)));
        if self.life.health() == Health::Leaving && ring.ids().is_empty() {
            tracing::warn!("every other peer is leaving too, so this one stays");
            self.announce(Life::new(self.life.incarnation() + 1, Health::Up));
        } else if self.life.health() == Health::Leaving && self.surplus.receipts.is_empty() {
            tracing::info!("all data is handed over; this peer has left the ring");
            self.announce(self.life.with(Health::Gone));
        }
    }
}
