//! Emulated eNodeBs and phones, for the demo, the benchmark and the simulation.
//!
//! They are strict. A phone never sends anything twice, and knows exactly which messages one reliable core would
//! answer each procedure with. Anything else is a [`Failure`].

mod cell;
mod driver;
mod phone;
mod requests;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

pub use driver::{Driver, Totals};
pub use phone::{Sims, State};

use phone::Phone;
use requests::Pdu;

/// The core fell short, or could not be reached.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Failure(pub(crate) String);

impl From<oxirush_s1ap::aper::Error> for Failure {
    fn from(error: oxirush_s1ap::aper::Error) -> Self {
        Self(format!("faulty S1AP: {error}"))
    }
}

fn require(holds: bool, otherwise: &str) -> Result<(), Failure> {
    if holds { Ok(()) } else { Err(Failure(otherwise.into())) }
}

/// What a phone can do. The number is that of an eNodeB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Procedure {
    /// From [`State::Detached`].
    Attach,
    /// From [`State::Connected`] to idle.
    Release,
    /// From [`State::Idle`] to connected.
    Service,
    /// A tracking area update, which leaves the state as it is.
    Update,
    /// From idle or connected.
    Detach,
    /// Switch off while connected, and attach again without waiting.
    Restart,
    /// An S1 handover, while connected.
    Handover(usize),
    /// An X2 handover, while connected.
    PathSwitch(usize),
}

/// A message that a connection is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Due {
    Challenge,
    SecurityMode,
    Context,
    AttachAccept,
    UpdateAccept,
    DetachAccept,
    ServiceReject,
    Release,
    HandoverRequest,
    HandoverCommand,
    Status,
    PathSwitched,
}

struct Connection {
    phone: usize,
    enb: usize,
    mme_id: Option<u32>,
    due: VecDeque<Due>,
    /// Its phone has left, so whatever comes on it is heard by nobody.
    abandoned: bool,
}

/// What a message from the core has brought about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    SetUp,
    Finished(usize),
    Paged(usize),
}

/// The eNodeBs and their phones, with no socket and no clock.
pub(crate) struct Radio {
    address: IpAddr,
    pub phones: Vec<Phone>,
    /// By eNB UE S1AP ID, which is also the downlink TEID.
    connections: BTreeMap<u32, Connection>,
    last_id: u32,
    /// Whether the core has signalled overload.
    pub is_overloaded: bool,
    /// Each PDU with its eNodeB, and the connection if it has one.
    pub outgoing: Vec<(usize, Option<u32>, Vec<u8>)>,
}

impl Radio {
    pub fn new(sims: Sims, address: IpAddr) -> Self {
        let phones = (0..sims.count).map(|index| Phone::new(sims, index)).collect();
        Self {
            address,
            phones,
            connections: BTreeMap::new(),
            last_id: 0,
            is_overloaded: false,
            outgoing: Vec::new(),
        }
    }

    pub fn set_up(&mut self, enb: usize) -> Result<(), Failure> {
        self.outgoing.push((enb, None, requests::setup(enb)?.encode()?));
        Ok(())
    }

    fn open(&mut self, phone: usize, enb: usize, due: &[Due]) -> u32 {
        self.last_id = (self.last_id + 1) % (1 << 24);
        let connection =
            Connection { phone, enb, mme_id: None, due: due.iter().copied().collect(), abandoned: false };
        self.connections.insert(self.last_id, connection);
        self.phones[phone].awaited += due.len();
        self.last_id
    }

    fn expect(&mut self, id: u32, due: &[Due]) {
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.due.extend(due);
            self.phones[connection.phone].awaited += due.len();
        }
    }

    fn send(&mut self, id: u32, build: impl FnOnce(requests::Names) -> Pdu) -> Result<(), Failure> {
        let connection =
            self.connections.get(&id).ok_or_else(|| Failure("the phone has no connection".into()))?;
        let (enb, mme_id) = (connection.enb, connection.mme_id.unwrap_or(0));
        let pdu = build(requests::Names { enb, id, mme_id, address: self.address })?;
        self.outgoing.push((enb, Some(id), pdu.encode()?));
        Ok(())
    }

    /// Sends a NAS message on the phone's connection, or on a new one, where it then waits for `due`.
    fn request(&mut self, index: usize, nas: Vec<u8>, due: &[Due]) -> Result<(), Failure> {
        if let Some(id) = self.phones[index].connection {
            self.expect(id, due);
            return self.send(id, |names| names.nas(nas));
        }
        let id = self.open(index, self.phones[index].enb, due);
        let phone = &mut self.phones[index];
        phone.connection = Some(id);
        phone.derive_key();
        let guti = phone.guti.filter(|_| phone.is_registered);
        self.send(id, |names| names.initial(nas, guti))
    }

    pub fn begin(&mut self, index: usize, procedure: Procedure) -> Result<(), Failure> {
        let phone = &mut self.phones[index];
        (phone.procedure, phone.is_confirmed) = (Some(procedure), false);
        match (procedure, phone.connection) {
            (Procedure::Attach, None) => {
                let nas = phone.attach_request();
                self.request(
                    index,
                    nas,
                    &[Due::Challenge, Due::SecurityMode, Due::Context, Due::AttachAccept],
                )
            }
            (Procedure::Service, None) => {
                let nas = phone.service_request()?;
                self.request(index, nas, &[Due::Context])
            }
            (Procedure::Update, connection) => {
                let nas = phone.update_request();
                self.request(
                    index,
                    nas,
                    &[Due::UpdateAccept, Due::Release][..1 + usize::from(connection.is_none())],
                )
            }
            (Procedure::Detach, _) => {
                let nas = phone.detach_request(false);
                self.request(index, nas, &[Due::DetachAccept, Due::Release])
            }
            (Procedure::Restart, Some(_)) => {
                let nas = phone.detach_request(true);
                self.request(index, nas, &[Due::Release])?;
                (self.phones[index].connection, self.phones[index].is_registered) = (None, false);
                self.begin(index, Procedure::Attach)
            }
            (Procedure::Release, Some(id)) => {
                self.expect(id, &[Due::Release]);
                self.send(id, requests::Names::release_request)
            }
            (Procedure::Handover(enb), Some(source)) => {
                let target = self.open(index, enb, &[Due::HandoverRequest, Due::Status]);
                self.phones[index].other = Some(target);
                self.expect(source, &[Due::HandoverCommand, Due::Release]);
                self.send(source, |names| names.handover_required(enb, target))
            }
            (Procedure::PathSwitch(enb), Some(source)) => {
                let target = self.open(index, enb, &[Due::PathSwitched]);
                let phone = &mut self.phones[index];
                (phone.connection, phone.other, phone.enb) = (Some(target), Some(source), enb);
                let source = self.connections.get(&source).and_then(|source| source.mme_id).unwrap_or(0);
                self.send(target, |names| names.path_switch(source))
            }
            _ => Err(Failure(format!("a phone that is {:?} cannot do {procedure:?}", phone.state()))),
        }
    }
}

#[cfg(test)]
impl Radio {
    /// Somebody at `enb` uses a phone's S-TMSI without its keys.
    pub fn intrude(&mut self, index: usize, enb: usize) -> Result<(), Failure> {
        let (id, guti) = (self.open(index, enb, &[]), self.phones[index].guti);
        self.connections
            .entry(id)
            .and_modify(|connection| connection.due = [Due::ServiceReject, Due::Release].into());
        self.phones[index].intruders.push(id);
        self.send(id, |names| names.initial(vec![0xc7, 0xe0, 0, 0], guti))
    }

    /// An eNodeB loses its association. Gives the phones that lose their connection with it.
    pub fn lose(&mut self, enb: usize) -> Vec<usize> {
        let lost = self.connections.extract_if(.., |_, connection| connection.enb == enb).collect::<Vec<_>>();
        let is_used = |(id, lost): &&(u32, Connection)| {
            !lost.abandoned && !self.phones[lost.phone].intruders.contains(id)
        };
        let cut_off: std::collections::BTreeSet<_> =
            lost.iter().filter(is_used).map(|(_, lost)| lost.phone).collect();
        for (id, connection) in self.connections.iter_mut().filter(|(_, each)| cut_off.contains(&each.phone))
        {
            connection.abandoned |= !self.phones[connection.phone].intruders.contains(id);
        }
        let is_stranded =
            |each: &Connection| each.abandoned && each.mme_id.is_some() && cut_off.contains(&each.phone);
        let stranded: Vec<_> =
            self.connections.iter().filter(|(_, each)| is_stranded(each)).map(|(&id, _)| id).collect();
        stranded.into_iter().for_each(|id| self.send(id, requests::Names::release_request).unwrap());
        cut_off.iter().for_each(|&index| self.phones[index].cut_off());
        cut_off.into_iter().collect()
    }
}
