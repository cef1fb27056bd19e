//! Listing keys: every peer is asked, and a page is ready once current holders cover every slot.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::entry::Request;
use super::{Operation, Peer};
use crate::Page;
use crate::layout::{PeerId, Profile, Slot};
use crate::message::{Attempt, Call, Range, Reply, Response};

const MAX_PAGE_KEYS: usize = 1000;

pub(super) struct Gathering {
    covered: Vec<bool>,
    keys: BTreeSet<Bytes>,
    /// The lowest key at which some peer stopped; beyond it the list may have holes.
    reached: Option<Bytes>,
    silent: BTreeSet<PeerId>,
}

impl Peer {
    pub(super) fn scatter(&mut self, attempt: Attempt, request: &mut Request) {
        let Operation::Scan(range) = &request.operation else { return };
        let gathering = request.gathering.get_or_insert_with(|| {
            let covered = vec![false; self.layout().slots() as usize];
            Box::new(Gathering { covered, keys: BTreeSet::new(), reached: None, silent: BTreeSet::new() })
        });
        std::mem::take(&mut gathering.silent).into_iter().for_each(|peer| self.watch(peer));
        let uncovered = (0..).zip(&gathering.covered).filter(|(_, covered)| !**covered);
        gathering.silent = uncovered.flat_map(|(slot, _)| self.table.up_holders(slot)).collect();
        for &peer in &gathering.silent {
            self.send(peer, Call::Scan(attempt, range.clone()));
        }
    }

    pub(super) fn on_scan(&mut self, from: &Profile, attempt: Attempt, mut range: Range) {
        range.limit = range.limit.clamp(1, MAX_PAGE_KEYS);
        let reply = self.engine.keys(&range).map_or_else(Reply::Failed, |mut keys| {
            let reached = keys.get(range.limit - 1).cloned();
            keys.retain(|name| self.is_current(self.layout().slot_of(name)));
            let held = self.table.ring().slots_of(self.me.id).iter().copied();
            Reply::Keys { keys, reached, slots: held.filter(|&slot| self.is_current(slot)).collect() }
        });
        self.reply(from, Response(attempt, reply));
    }

    pub(super) fn gather(
        &self,
        request: &mut Request,
        from: PeerId,
        keys: Vec<Bytes>,
        reached: Option<Bytes>,
        slots: &[Slot],
    ) -> Option<Page> {
        let (Operation::Scan(range), Some(gathering)) = (&request.operation, &mut request.gathering) else {
            return None;
        };
        gathering.silent.remove(&from);
        gathering.keys.extend(keys);
        gathering.reached = gathering.reached.take().into_iter().chain(reached).min();
        while gathering.keys.len() > range.limit.clamp(1, MAX_PAGE_KEYS) {
            gathering.keys.pop_last();
            gathering.reached =
                gathering.reached.take().into_iter().chain(gathering.keys.last().cloned()).min();
        }
        for &slot in slots {
            *gathering.covered.get_mut(slot as usize)? = true;
        }
        gathering.covered.iter().all(|&covered| covered).then(|| {
            let next = gathering.reached.take();
            let keys = gathering.keys.iter().filter(|&key| next.as_ref().is_none_or(|last| key <= last));
            Page { keys: keys.cloned().collect(), next }
        })
    }
}
