//! eNodeBs: S1 setup, reset, configuration and overload, and telling the core which ones we have.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{Action, Agent, CellId, Due, Tries};
use crate::protocol::{LinkId, Station, ToCore};
use crate::s1ap::{self, Cause, Ids, Network, Notice, Paging, Received, Setup};
use crate::values::EnbId;

const MAX_AREAS: usize = 64;

#[derive(Serialize, Deserialize)]
enum Phase {
    Connected,
    /// It has asked for S1 setup before the core has said which network this is.
    Asked(EnbId, Setup),
    /// It is answered once the core has this edition of the roster, so that it can be paged and handed to.
    Listed(u64),
    Ready,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Cell {
    remote: SocketAddr,
    pub streams: u16,
    phase: Phase,
    name: Option<String>,
    pub station: Option<Station>,
    /// By eNB UE S1AP ID.
    pub links: BTreeMap<u32, LinkId>,
    /// Handovers that it has not answered yet, by MME UE S1AP ID.
    pub expected: BTreeMap<u32, LinkId>,
}

#[derive(Debug, Serialize)]
pub struct CellStatus {
    id: String,
    name: Option<String>,
    address: SocketAddr,
    tacs: Vec<u16>,
    connections: usize,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Roster {
    edition: u64,
    tries: Tries,
}

impl Roster {
    pub fn is_heard(&self) -> bool {
        self.tries.count <= super::TRIES_PER_SITE
    }
}

impl Cell {
    pub fn is_ready(&self) -> bool {
        matches!(self.phase, Phase::Ready)
    }

    pub fn status(&self) -> Option<CellStatus> {
        let Station { enb, tacs, .. } = self.station.clone().filter(|_| self.is_ready())?;
        let (name, connections) = (self.name.clone(), self.links.len());
        Some(CellStatus { id: enb.to_string(), name, address: self.remote, tacs, connections })
    }
}

/// The areas that broadcast our network, if there are any.
fn served(areas: &[(u16, Vec<[u8; 3]>)], network: &Network) -> Option<Vec<u16>> {
    let ours = areas.iter().filter(|(_, plmns)| plmns.contains(&network.plmn.s1ap()));
    Some(ours.map(|&(tac, _)| tac).take(MAX_AREAS).collect::<Vec<_>>()).filter(|tacs| !tacs.is_empty())
}

impl Agent {
    /// With their areas, they fit one steered message.
    pub const MAX_ENBS: usize = 256;

    pub fn on_connected(&mut self, id: CellId, remote: SocketAddr, streams: u16) {
        let (links, expected) = Default::default();
        let cell =
            Cell { remote, streams, phase: Phase::Connected, name: None, station: None, links, expected };
        self.cells.insert(id, cell);
    }

    pub fn on_closed(&mut self, id: CellId) {
        self.reset(id, None);
        if self.cells.remove(&id).is_some_and(|cell| cell.station.is_some()) {
            self.revise_roster();
        }
    }

    pub fn on_pdu(&mut self, id: CellId, pdu: &[u8]) {
        let Some(cell) = self.cells.get(&id) else { return };
        self.counters.received += 1;
        match s1ap::decode(pdu) {
            Err(refusal) => {
                self.counters.bad_pdus += 1;
                self.actions
                    .push(Action::Complaint(format!("refused a message from {}: {refusal}", cell.remote)));
                self.actions.extend(refusal.answer.map(|pdu| Action::ToEnb { cell: id, stream: 0, pdu }));
            }
            Ok(Received::Setup(enb, setup)) => self.on_setup(id, enb, setup),
            Ok(Received::Error { ids, unknown: true } | Received::Released(ids)) => {
                self.reset(id, Some(&[ids]))
            }
            Ok(Received::Error { .. } | Received::Nothing) => {}
            Ok(_) if !cell.is_ready() => self.notify(id, Notice::Error(Ids::default(), Cause::WrongState)),
            Ok(Received::Phone(ids, message)) => self.on_uplink(id, ids, message),
            Ok(Received::Update(setup)) => self.on_update(id, setup),
            Ok(Received::Reset(connections)) => {
                self.reset(id, connections.as_deref());
                self.notify(id, Notice::ResetDone(connections.as_deref()));
            }
            Ok(Received::Transfer(target, son)) => {
                if let Some(target) = self.cell_of(target) {
                    self.notify(target, Notice::Transfer(&son));
                }
            }
        }
    }

    pub(super) fn cell_of(&self, enb: EnbId) -> Option<CellId> {
        let has_it = |cell: &Cell| cell.station.as_ref().is_some_and(|station| station.enb == enb);
        self.cells.iter().find(|(_, cell)| has_it(cell)).map(|(&id, _)| id)
    }

    pub(super) fn emit(
        &mut self,
        cell: CellId,
        stream: u16,
        pdu: Result<Vec<u8>, oxirush_s1ap::aper::Error>,
    ) {
        self.counters.sent += 1;
        self.actions.push(match pdu {
            Ok(pdu) => Action::ToEnb { cell, stream, pdu },
            Err(error) => Action::Complaint(format!("cannot encode a message: {error}")),
        });
    }

    pub(super) fn notify(&mut self, cell: CellId, notice: Notice<'_>) {
        self.emit(cell, 0, notice.encode());
    }

    fn broadcast(&mut self, notice: &Notice<'_>, wants: impl Fn(&Station) -> bool) {
        let is_wanted = |cell: &Cell| cell.is_ready() && cell.station.as_ref().is_some_and(&wants);
        let cells: Vec<_> =
            self.cells.iter().filter(|(_, cell)| is_wanted(cell)).map(|(&id, _)| id).collect();
        cells.into_iter().for_each(|cell| self.notify(cell, notice.clone()));
    }

    pub(super) fn page(&mut self, paging: Paging) {
        if let Some(network) = self.network.clone() {
            self.broadcast(&Notice::Page(&network, paging), |station| station.tacs.contains(&paging.tac));
        }
    }

    /// eNodeBs hold new connections back from half the limit until an eighth.
    pub(super) fn signal_overload(&mut self) {
        let overloaded = self.queued > self.settings.max_queued / if self.overloaded { 8 } else { 2 };
        if std::mem::replace(&mut self.overloaded, overloaded) != overloaded {
            self.broadcast(&Notice::Overloaded(overloaded), |_| true);
        }
    }

    fn on_setup(&mut self, id: CellId, enb: EnbId, setup: Setup) {
        // An eNodeB that has restarted may come from another port, before its old association times out.
        if let Some(old) = self.cell_of(enb).filter(|&old| old != id) {
            self.actions
                .push(Action::Complaint(format!("the eNodeB {enb} has connected again, or two have its ID")));
            self.actions.push(Action::Abort(old));
            self.on_closed(old);
        }
        self.reset(id, None);
        let Some(cell) = self.cells.get_mut(&id) else { return };
        let Some(network) = &self.network else {
            cell.phase = Phase::Asked(enb, setup);
            return;
        };
        let since_ms = self.now.as_millis() as u64;
        cell.station =
            served(&setup.areas.unwrap_or_default(), network).map(|tacs| Station { enb, tacs, since_ms });
        cell.name = setup.name;
        if cell.station.is_some() {
            cell.phase = Phase::Listed(self.roster.edition + 1);
        } else {
            cell.phase = Phase::Connected;
            self.actions
                .push(Action::Complaint(format!("refused the eNodeB {enb}: it does not broadcast our PLMN")));
            self.notify(id, Notice::SetupRefused(Cause::UnknownPlmn));
        }
        self.revise_roster();
    }

    fn on_update(&mut self, id: CellId, setup: Setup) {
        let (Some(cell), Some(network)) = (self.cells.get_mut(&id), &self.network) else { return };
        if let Some((areas, station)) = setup.areas.zip(cell.station.as_mut()) {
            match served(&areas, network) {
                Some(tacs) => station.tacs = tacs,
                None => return self.notify(id, Notice::UpdateRefused(Cause::UnknownPlmn)),
            }
        }
        cell.name = setup.name.or(cell.name.take());
        self.revise_roster();
        self.notify(id, Notice::Updated);
    }

    fn revise_roster(&mut self) {
        self.roster.edition += 1;
        self.say_hello();
    }

    pub(super) fn say_hello(&mut self) {
        let stations = self.cells.values().filter_map(|cell| cell.station.clone()).collect();
        let hello = ToCore::Hello { agent: self.id, edition: self.roster.edition, stations };
        self.roster.tries = self.try_send(self.roster.tries, Due::Hello, hello);
    }

    pub(super) fn on_welcome(&mut self, edition: u64, network: Network) {
        if edition == self.roster.edition {
            let tries = std::mem::take(&mut self.roster.tries);
            self.note_answer(tries);
            self.schedule.set(Due::Hello, self.now + self.settings.hello);
        }
        if self.network.replace(network.clone()).is_some_and(|old| old != network) {
            self.broadcast(&Notice::NetworkChanged(&network), |_| true);
        }
        for id in self.cells.keys().copied().collect::<Vec<_>>() {
            let Some(cell) = self.cells.get_mut(&id) else { continue };
            match std::mem::replace(&mut cell.phase, Phase::Ready) {
                Phase::Asked(enb, setup) => self.on_setup(id, enb, setup),
                Phase::Listed(awaited) if awaited <= edition => {
                    self.notify(id, Notice::SetUp(&network));
                    if self.overloaded {
                        self.notify(id, Notice::Overloaded(true));
                    }
                }
                unchanged => cell.phase = unchanged,
            }
        }
    }
}
