//! S1 connections: their IDs, and the phone that each belongs to.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::strangers::Stranger;
use super::{Agent, CellId, Due};
use crate::protocol::{Delivery, Event, LinkId};
use crate::s1ap::{Cause, Downlink, Ids, Notice, Uplink};
use crate::values::Imsi;

const MAX_LINKS: usize = 1 << 20;
/// For the eNodeB to confirm a release.
const RELEASE_WAIT: Duration = Duration::from_secs(30);
/// Marks the MME UE S1AP IDs that an agent gives, apart from those that the MME does.
const OURS: u32 = 1 << 31;

#[derive(Serialize, Deserialize)]
pub(super) enum Binding {
    Stranger(Box<Stranger>),
    Phone(Imsi),
    Releasing,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Link {
    pub cell: CellId,
    pub ids: Ids,
    pub binding: Binding,
}

impl Agent {
    /// The link that an eNodeB means, or the cause for saying that there is none.
    fn find_link(&self, cell: CellId, ids: Ids) -> Result<LinkId, Cause> {
        let cell = self.cells.get(&cell).ok_or(Cause::WrongState)?;
        let agrees = |link: &LinkId| {
            let ours = self.links.get(link).and_then(|link| link.ids.mme);
            ours.zip(ids.mme).is_none_or(|(ours, theirs)| ours == theirs)
        };
        match (ids.mme.and_then(|id| cell.expected.get(&id)), ids.enb.map(|id| cell.links.get(&id))) {
            (Some(&link), _) => Ok(link),
            (_, Some(Some(link))) => Some(*link).filter(agrees).ok_or(Cause::UnknownPair),
            (_, Some(None)) => Err(Cause::UnknownEnbId),
            (_, None) => {
                let mut links = cell.links.values().filter(|_| ids.mme.is_some());
                links.find(|link| self.links[link].ids.mme == ids.mme).copied().ok_or(Cause::UnknownMmeId)
            }
        }
    }

    /// Gives a link its eNB UE S1AP ID. One that had the same is evidently gone.
    fn index(&mut self, cell: CellId, enb_id: u32, link: LinkId) {
        if let Some(&old) = self.cells.get(&cell).and_then(|cell| cell.links.get(&enb_id)) {
            self.lose(old);
        }
        if let (Some(cell), Some(entry)) = (self.cells.get_mut(&cell), self.links.get_mut(&link)) {
            cell.links.insert(enb_id, link);
            cell.expected.retain(|_, expected| *expected != link);
            entry.ids.enb = Some(enb_id);
        }
    }

    pub(super) fn on_uplink(&mut self, cell: CellId, ids: Ids, message: Uplink) {
        let opens = matches!(message, Uplink::Initial { .. } | Uplink::PathSwitch { .. });
        if opens && let Some(enb_id) = ids.enb {
            if self.is_full() || self.links.len() >= MAX_LINKS {
                return self.shed(cell, ids);
            }
            let link = self.next_serial();
            self.links.insert(link, Link { cell, ids: Ids::default(), binding: Binding::Releasing });
            self.index(cell, enb_id, link);
            return self.recognise(link, message);
        }
        let link = match self.find_link(cell, ids) {
            Ok(link) => link,
            Err(cause) => return self.notify(cell, Notice::Error(ids, cause)),
        };
        if let Some(enb_id) = ids.enb.filter(|_| self.links[&link].ids.enb.is_none()) {
            self.index(cell, enb_id, link);
        }
        match self.links[&link].binding {
            Binding::Phone(imsi) => self.pass_on(link, imsi, message),
            Binding::Stranger(_) => self.on_stranger(link, message),
            Binding::Releasing => {}
        }
    }

    pub(super) fn shed(&mut self, cell: CellId, ids: Ids) {
        self.counters.shed += 1;
        self.notify(cell, Notice::Error(ids, Cause::Overload));
    }

    /// Queues a message for the core, or refuses it if the phone's queue is full.
    pub(super) fn pass_on(&mut self, link: LinkId, imsi: Imsi, message: Uplink) {
        let Some(&Link { cell, ids, .. }) = self.links.get(&link) else { return };
        let Some(enb) =
            self.cells.get(&cell).and_then(|cell| cell.station.as_ref()).map(|station| station.enb)
        else {
            return;
        };
        let opens = matches!(message, Uplink::Initial { .. } | Uplink::PathSwitch { .. });
        if self.has_room_for(imsi) {
            return self.enqueue(
                imsi,
                Event::Radio { link, enb, named: ids.mme.filter(|_| opens), message },
                None,
            );
        }
        self.shed(cell, ids);
        if opens {
            self.remove_link(link);
        }
    }

    /// Changes what a link belongs to, and gives what it belonged to.
    pub(super) fn bind(&mut self, link: LinkId, binding: Binding) -> Option<Binding> {
        let entry = self.links.get_mut(&link)?;
        match binding {
            Binding::Phone(imsi) => self.phones.entry(imsi).or_default().links += 1,
            Binding::Stranger(_) => self.queued += 1,
            Binding::Releasing => {}
        }
        let old = std::mem::replace(&mut entry.binding, binding);
        self.schedule.cancel(Due::Link(link));
        match old {
            Binding::Phone(imsi) => {
                self.phones.entry(imsi).and_modify(|phone| phone.links -= 1);
                self.tidy(imsi);
            }
            Binding::Stranger(_) => self.queued -= 1,
            Binding::Releasing => {}
        }
        Some(old)
    }

    pub(super) fn remove_link(&mut self, link: LinkId) {
        self.bind(link, Binding::Releasing);
        let Some(Link { cell, ids, .. }) = self.links.remove(&link) else { return };
        let Some(cell) = self.cells.get_mut(&cell) else { return };
        match ids.enb {
            Some(enb_id) => _ = cell.links.remove(&enb_id),
            None => cell.expected.retain(|_, expected| *expected != link),
        }
    }

    /// Removes a link that the eNodeB no longer has, and tells the core if that still counts on it.
    fn lose(&mut self, link: LinkId) {
        if let Some(&Link { binding: Binding::Phone(imsi), .. }) = self.links.get(&link) {
            self.enqueue(imsi, Event::Lost(link), None);
        }
        self.remove_link(link);
    }

    /// Loses these connections of an eNodeB, or all.
    pub(super) fn reset(&mut self, id: CellId, connections: Option<&[Ids]>) {
        let Some(cell) = self.cells.get(&id) else { return };
        let links: Vec<_> = match connections {
            Some(connections) => connections.iter().filter_map(|&ids| self.find_link(id, ids).ok()).collect(),
            None => cell.links.values().chain(cell.expected.values()).copied().collect(),
        };
        links.into_iter().for_each(|link| self.lose(link));
    }

    pub(super) fn on_link_timeout(&mut self, link: LinkId) {
        match self.links.get(&link).map(|link| &link.binding) {
            Some(Binding::Stranger(_)) => self.ask_about(link),
            _ => self.remove_link(link),
        }
    }

    /// Sends on a link, unless it is gone or going.
    pub(super) fn send(&mut self, link: LinkId, mme_id: Option<u32>, message: &Downlink) {
        let spare = OURS | self.next_serial() as u32;
        let Some(entry) =
            self.links.get_mut(&link).filter(|entry| !matches!(entry.binding, Binding::Releasing))
        else {
            return;
        };
        let mme_id = *entry.ids.mme.get_or_insert(mme_id.unwrap_or(spare));
        let (id, ids) = (entry.cell, entry.ids);
        let Some(cell) = self.cells.get_mut(&id) else { return };
        if ids.enb.is_none() {
            cell.expected.insert(mme_id, link);
        }
        // Stream 0 is for what concerns no phone, unless the eNodeB has no other.
        let stream =
            link.checked_rem(u64::from(cell.streams.saturating_sub(1))).map_or(0, |index| 1 + index as u16);
        self.emit(id, stream, message.encode(ids));
        match message {
            Downlink::Release(_) => {
                self.bind(link, Binding::Releasing);
                self.schedule.set(Due::Link(link), self.now + RELEASE_WAIT);
            }
            Downlink::PathSwitchFailed(_) => self.remove_link(link),
            _ => {}
        }
    }

    pub(super) fn deliver(&mut self, imsi: Imsi, delivery: Delivery) {
        match delivery {
            Delivery::Send { link, mme_id, message } => self.send(link, mme_id, &message),
            Delivery::Open { link, enb } => {
                match self.cell_of(enb).filter(|cell| self.cells[cell].is_ready()) {
                    Some(cell) if self.links.len() < MAX_LINKS => {
                        self.links
                            .insert(link, Link { cell, ids: Ids::default(), binding: Binding::Releasing });
                        self.bind(link, Binding::Phone(imsi));
                    }
                    _ => self.enqueue(imsi, Event::Lost(link), None),
                }
            }
            Delivery::Forget(link) => self.remove_link(link),
            Delivery::Identify { link, initial } => self.identify(link, initial),
            Delivery::Page(paging) => self.page(paging),
        }
    }
}
