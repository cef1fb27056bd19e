//! Whether each slot held here is current, and what it takes to make it so.
//!
//! A slot stops being current when this peer may have missed a write to it: after a start, a pause
//! or a majority's verdict, or on becoming its holder. It is current again after pulling from every
//! holder that is up, if one of them was current, or if that was all of them and the slot has not
//! moved. Otherwise the data could be anywhere, and every peer is asked.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::Peer;
use crate::layout::{PeerId, Slot};
use crate::message::Standing;
use crate::ring::Ring;
use crate::table::Health;

#[derive(Default)]
pub(super) struct Holdings {
    /// Every slot held, with the progress of those that are not current.
    slots: FxHashMap<Slot, Option<Box<Restoring>>>,
    restoring: usize,
    /// Slots that have been current since this peer last became their holder.
    pub established: BTreeSet<Slot>,
    /// Established slots that have gone to other holders, until the handover is over.
    pub relinquished: BTreeSet<Slot>,
    pub unsaved: bool,
    next_retry: Duration,
}

struct Restoring {
    since: Duration,
    awaited: Vec<PeerId>,
    pulled: Vec<PeerId>,
    /// The best copy pulled from.
    best: Standing,
    /// Some peer pulled from never had the whole slot.
    any_partial: bool,
    /// After a failed write here: when that write is over everywhere, and pulling can find it.
    start_over_at: Option<Duration>,
    asked_everyone: bool,
}

/// Slots to pull, by source.
type Plan = BTreeMap<PeerId, Vec<Slot>>;

impl Peer {
    /// How many slots this peer holds and answers no reads for.
    pub fn slots_restoring(&self) -> usize {
        self.holdings.restoring
    }

    pub(super) fn is_current(&self, slot: Slot) -> bool {
        matches!(self.holdings.slots.get(&slot), Some(None))
    }

    pub(super) fn standing(&self, slot: Slot) -> Standing {
        if self.is_current(slot) {
            Standing::Current
        } else if self.holdings.established.contains(&slot) || self.holdings.relinquished.contains(&slot) {
            Standing::Dated
        } else {
            Standing::Partial
        }
    }

    pub(super) fn held_slots(&self) -> Vec<Slot> {
        self.table.ring().slots_of(self.me.id).to_vec()
    }

    pub(super) fn hold_everything(&mut self) {
        self.holdings.slots = self.held_slots().into_iter().map(|slot| (slot, None)).collect();
        self.holdings.established = self.held_slots().into_iter().collect();
        self.save();
    }

    /// Follows a change of the ring from `old`, or a start.
    pub(super) fn adopt_ring(&mut self, old: Option<&Ring>) {
        let (ring, me) = (self.table.ring().clone(), self.me.id);
        let lost: Vec<_> =
            self.holdings.slots.keys().copied().filter(|&slot| !ring.holds(me, slot)).collect();
        for slot in lost {
            self.holdings.restoring -= usize::from(self.holdings.slots.remove(&slot).flatten().is_some());
            self.note_surplus(slot);
        }
        self.holdings
            .relinquished
            .extend(self.holdings.established.extract_if(.., |&slot| !ring.holds(me, slot)));
        self.surplus.forget_receipts();
        let mut plan = Plan::new();
        for &slot in ring.slots_of(me) {
            match old.filter(|_| self.holdings.slots.contains_key(&slot)) {
                Some(old) => {
                    let newcomers = self.table.up_holders(slot).filter(|&peer| !old.holds(peer, slot));
                    newcomers.for_each(|peer| plan.entry(peer).or_default().push(slot));
                }
                None => self.block(slot, &mut plan),
            }
        }
        self.carry_out(plan);
        self.judge_all();
    }

    /// Compares every slot with its other holders; with `block`, answers no reads meanwhile.
    pub(super) fn resynchronise(&mut self, block: bool) {
        let mut plan = Plan::new();
        for slot in self.held_slots() {
            if block { self.block(slot, &mut plan) } else { self.plan_pulls(slot, &mut plan) }
        }
        self.carry_out(plan);
        self.judge_all();
    }

    /// A write to the slot has failed here, and may yet succeed on the other holders.
    pub(super) fn distrust(&mut self, slot: Slot) {
        if self.holdings.slots.contains_key(&slot) && self.table.ring().ids().len() > 1 {
            self.block(slot, &mut Plan::new());
            if let Some(Some(restoring)) = self.holdings.slots.get_mut(&slot) {
                restoring.start_over_at = Some(self.now + self.settings.commit_timeout());
            }
        }
    }

    /// A peer that returns may have writes that we lack. One that is lost is no longer waited for.
    pub(super) fn peers_changed(&mut self, peers: &[PeerId]) {
        let (returned, lost): (BTreeSet<_>, BTreeSet<_>) =
            peers.iter().partition(|&&peer| self.table.is_up(peer));
        let mut plan = Plan::new();
        if !returned.is_empty() {
            for slot in self.held_slots() {
                let sources = self.involved(slot).into_iter().filter(|peer| returned.contains(peer));
                sources.for_each(|peer| plan.entry(peer).or_default().push(slot));
            }
        }
        lost.iter().for_each(|&peer| self.abandon_pull(peer));
        self.carry_out(plan);
        if !lost.is_empty() {
            self.judge_all();
            self.start_transfers();
        }
    }

    /// Notes that all that `source` had in a slot is now on disk here.
    pub(super) fn slot_pulled(&mut self, slot: Slot, source: PeerId, standing: Standing) {
        if let Some(Some(restoring)) = self.holdings.slots.get_mut(&slot)
            && let Some(place) = restoring.awaited.iter().position(|&peer| peer == source)
        {
            restoring.awaited.swap_remove(place);
            restoring.best = restoring.best.max(standing);
            restoring.any_partial |= standing == Standing::Partial;
            if !restoring.pulled.contains(&source) {
                restoring.pulled.push(source);
            }
            self.judge(slot);
        }
    }

    pub(super) fn restore_heartbeat(&mut self) {
        self.judge_all();
        if self.holdings.restoring > 0 && self.now >= self.holdings.next_retry {
            // A holder that was not current when we asked may have become so.
            self.holdings.next_retry = self.now + self.settings.fail_after;
            let mut plan = Plan::new();
            for slot in self.held_slots() {
                let Some(Some(restoring)) = self.holdings.slots.get(&slot) else { continue };
                match restoring.start_over_at {
                    Some(due) if due <= self.now => self.block(slot, &mut plan),
                    None if restoring.awaited.is_empty() && restoring.best != Standing::Current => {
                        self.plan_pulls(slot, &mut plan)
                    }
                    _ => {}
                }
            }
            self.carry_out(plan);
        }
        if self.holdings.unsaved {
            self.save();
        }
    }

    fn block(&mut self, slot: Slot, plan: &mut Plan) {
        let earlier = self.holdings.slots.get(&slot).and_then(|restoring| restoring.as_ref()?.start_over_at);
        let restoring = Restoring {
            since: self.now,
            awaited: Vec::new(),
            pulled: Vec::new(),
            best: Standing::Partial,
            any_partial: false,
            start_over_at: earlier.filter(|&due| due > self.now),
            asked_everyone: false,
        };
        let before = self.holdings.slots.insert(slot, Some(Box::new(restoring)));
        self.holdings.restoring += usize::from(before.flatten().is_none());
        self.plan_pulls(slot, plan);
    }

    fn plan_pulls(&self, slot: Slot, plan: &mut Plan) {
        self.involved(slot).into_iter().for_each(|peer| plan.entry(peer).or_default().push(slot));
    }

    fn carry_out(&mut self, mut plan: Plan) {
        plan.remove(&self.me.id);
        for (&source, slots) in &plan {
            for slot in slots {
                if let Some(Some(restoring)) = self.holdings.slots.get_mut(slot)
                    && !restoring.awaited.contains(&source)
                {
                    restoring.awaited.push(source);
                }
            }
        }
        plan.into_iter().for_each(|(source, slots)| self.pull(source, slots, true));
    }

    fn judge_all(&mut self) {
        if self.holdings.restoring > 0 {
            self.held_slots().into_iter().for_each(|slot| self.judge(slot));
        }
    }

    /// Makes a slot current if enough has been pulled.
    fn judge(&mut self, slot: Slot) {
        let Some(Some(restoring)) = self.holdings.slots.get_mut(&slot) else { return };
        restoring.awaited.retain(|&peer| self.table.is_up(peer));
        if !restoring.awaited.is_empty() || restoring.start_over_at.is_some() {
            return;
        }
        let others: Vec<_> = self.table.ring().holders(slot).filter(|&peer| peer != self.me.id).collect();
        let waited = self.now - restoring.since;
        let pulled_all = others.iter().all(|peer| restoring.pulled.contains(peer));
        let out_of_patience = waited >= self.settings.wait_for_holders;
        let established = self.holdings.established.contains(&slot);
        let moving = self.previous.is_some() || self.table.leaving().next().is_some();
        let current = if restoring.best == Standing::Current {
            // Just after a partition, the holders from the other side are about to reappear.
            let in_doubt =
                |peer| self.table.life(peer).is_some_and(|life| life.health() == Health::Unreachable);
            waited >= self.settings.fail_after || !others.into_iter().any(in_doubt)
        } else if established && !restoring.any_partial && !moving {
            pulled_all || out_of_patience
        } else if restoring.asked_everyone {
            let all_up = self.table.up() == self.table.ring().ids().len();
            pulled_all && all_up
                || out_of_patience && (pulled_all || established || restoring.best == Standing::Dated)
        } else {
            // No holder is current, so the data may be with any peer that held the slot before.
            restoring.asked_everyone = true;
            let everyone = self.table.members().filter(|member| member.life.is_up());
            self.carry_out(everyone.map(|member| (member.profile.id, vec![slot])).collect());
            return self.judge(slot);
        };
        if current {
            self.holdings.slots.insert(slot, None);
            self.holdings.restoring -= 1;
            self.holdings.unsaved |= self.holdings.established.insert(slot);
            if self.holdings.restoring == 0 {
                tracing::info!(slots = self.holdings.slots.len(), "every slot is restored");
                if self.holdings.unsaved {
                    self.save();
                }
            }
        }
    }
}
