//! What an emulated eNodeB does with each message from the core.

use oxirush_s1ap::s1ap::{self as asn, S1APPDU};
use oxirush_s1ap::{S1apPduKind as Kind, ie};

use super::requests::Names;
use super::{Due, Failure, Procedure, Progress, Radio, State, require};
use crate::s1ap::endpoint;

macro_rules! element {
    ($pdu:expr, $name:ident) => {
        $pdu.ie::<ie::$name>().ok_or_else(|| Failure(concat!("no ", stringify!($name)).into()))??
    };
}

fn ids(pdu: &S1APPDU<'_>) -> Result<(Option<u32>, u32), Failure> {
    Ok(match pdu.kind() {
        Kind::Initiating_UEContextRelease => match element!(pdu, UE_S1AP_IDs) {
            asn::UES1APIDs::uE_S1AP_ID_pair(pair) => (Some(pair.enb_ue_s1ap_id.0), pair.mme_ue_s1ap_id.0),
            asn::UES1APIDs::mME_UE_S1AP_ID(id) => (None, id.0),
            _ => return Err(Failure("a release names no connection".into())),
        },
        Kind::Initiating_HandoverResourceAllocation => {
            let container = element!(pdu, Source_ToTarget_TransparentContainer).0;
            (container.first_chunk().copied().map(u32::from_be_bytes), element!(pdu, MME_UE_S1AP_ID).0)
        }
        _ => (Some(element!(pdu, eNB_UE_S1AP_ID).0), element!(pdu, MME_UE_S1AP_ID).0),
    })
}

impl Radio {
    pub fn receive(&mut self, enb: usize, octets: &[u8]) -> Result<Option<Progress>, Failure> {
        let pdu = S1APPDU::decode_borrowed(octets)?;
        match pdu.kind() {
            Kind::Successful_S1Setup => return Ok(Some(Progress::SetUp)),
            kind @ (Kind::Initiating_OverloadStart | Kind::Initiating_OverloadStop) => {
                self.is_overloaded = kind == Kind::Initiating_OverloadStart;
                return Ok(None);
            }
            Kind::Initiating_Paging => return self.on_paging(enb, &pdu),
            // An abandoned connection may be one that the core has dropped already.
            Kind::Initiating_ErrorIndication
                if ids(&pdu).is_ok_and(|(id, _)| {
                    id.and_then(|id| self.connections.get(&id)).is_some_and(|each| each.abandoned)
                }) =>
            {
                return Ok(None);
            }
            Kind::Initiating_ErrorIndication | Kind::Unsuccessful_S1Setup => {
                return Err(Failure(format!("{pdu}: {:?}", element!(pdu, Cause))));
            }
            _ => {}
        }
        let (id, mme_id) = ids(&pdu)?;
        let by_mme_id =
            || self.connections.iter().find(|(_, each)| each.mme_id == Some(mme_id)).map(|(&id, _)| id);
        let found = id.or_else(by_mme_id).and_then(|id| Some((id, self.connections.get_mut(&id)?)));
        let Some((id, connection)) = found.filter(|(_, connection)| connection.enb == enb) else {
            // The phone of a handover may have gone while the core prepared it.
            let is_handover = id.is_none() || pdu.kind() == Kind::Initiating_HandoverResourceAllocation;
            return require(is_handover, &format!("{pdu} is for no connection")).map(|()| None);
        };
        let (index, is_abandoned) = (connection.phone, connection.abandoned);
        let is_right = *connection.mme_id.get_or_insert(mme_id) == mme_id;
        let handled = match pdu.kind() {
            Kind::Initiating_UEContextRelease if is_abandoned => self.close(id),
            _ if is_abandoned => self.send(id, Names::release_request),
            _ => require(is_right, "the MME UE S1AP ID has changed")
                .and_then(|()| self.on_connection(id, index, &pdu)),
        };
        let phone = &mut self.phones[index];
        handled.map_err(|failure| {
            Failure(format!("{} in {:?}: {pdu}: {failure}", phone.imsi, phone.procedure))
        })?;
        Ok(phone.procedure.take_if(|_| phone.awaited == 0).map(|_| Progress::Finished(index)))
    }

    fn on_paging(&self, enb: usize, pdu: &S1APPDU<'_>) -> Result<Option<Progress>, Failure> {
        let asn::UEPagingID::s_TMSI(who) = element!(pdu, UEPagingID) else { return Ok(None) };
        let hears = |phone: &super::Phone| {
            let is_named = phone.guti.is_some_and(|guti| guti.m_tmsi.to_be_bytes() == who.m_tmsi.0);
            is_named && phone.enb == enb && phone.state() == State::Idle && phone.procedure.is_none()
        };
        Ok(self.phones.iter().position(hears).map(Progress::Paged))
    }

    /// Takes what a connection waits for next, which must be `arrived`.
    fn admit(&mut self, id: u32, arrived: Due) -> Result<(), Failure> {
        let Some(connection) = self.connections.get_mut(&id) else { return Ok(()) };
        // An update finds out about a page that the phone missed.
        let is_paged =
            arrived == Due::Context && self.phones[connection.phone].procedure == Some(Procedure::Update);
        match connection.due.pop_front() {
            Some(due) if due == arrived || is_paged && due == Due::Release => {
                let phone = &mut self.phones[connection.phone];
                phone.awaited -= usize::from(!phone.intruders.contains(&id));
                Ok(())
            }
            due => Err(Failure(format!("{arrived:?} came where {due:?} was due"))),
        }
    }

    fn close(&mut self, id: u32) -> Result<(), Failure> {
        self.send(id, Names::released)?;
        if let Some(connection) = self.connections.remove(&id) {
            let phone = &mut self.phones[connection.phone];
            phone.connection.take_if(|current| *current == id);
            phone.intruders.retain(|&intruder| intruder != id);
        }
        Ok(())
    }

    fn on_connection(&mut self, id: u32, index: usize, pdu: &S1APPDU<'_>) -> Result<(), Failure> {
        let arrived = match pdu.kind() {
            Kind::Initiating_downlinkNASTransport => {
                return self.on_nas(id, index, &element!(pdu, NAS_PDU).0);
            }
            Kind::Initiating_InitialContextSetup => Due::Context,
            Kind::Initiating_UEContextRelease => Due::Release,
            Kind::Initiating_HandoverResourceAllocation => Due::HandoverRequest,
            Kind::Successful_HandoverPreparation => Due::HandoverCommand,
            Kind::Initiating_MMEStatusTransfer => Due::Status,
            Kind::Successful_PathSwitchRequest => Due::PathSwitched,
            _ => return Err(Failure(format!("unexpected, with {:?}", pdu.ie::<ie::Cause>()))),
        };
        self.admit(id, arrived)?;
        let phone = &mut self.phones[index];
        if matches!(arrived, Due::HandoverRequest | Due::PathSwitched) {
            let hop = element!(pdu, SecurityContext);
            phone.check_next_hop(hop.next_hop_chaining_count, hop.next_hop_parameter.0.as_octets())?;
        }
        match arrived {
            Due::Context => self.on_context(id, index, pdu),
            Due::HandoverRequest => self.send(id, Names::handover_accepted),
            Due::HandoverCommand => self.send(id, Names::status),
            Due::Status => {
                (phone.connection, phone.other, phone.enb) = (Some(id), None, self.connections[&id].enb);
                self.send(id, Names::handover_notify)
            }
            Due::PathSwitched => {
                phone.is_confirmed = true;
                phone.other.take().and_then(|source| self.connections.remove(&source));
                Ok(())
            }
            _ => {
                // A release answers all that the phone sent before it, unless it has a newer connection.
                phone.is_confirmed |= !phone.intruders.contains(&id) && phone.awaited == 0;
                self.close(id)
            }
        }
    }

    fn on_context(&mut self, id: u32, index: usize, pdu: &S1APPDU<'_>) -> Result<(), Failure> {
        let phone = &mut self.phones[index];
        require(element!(pdu, SecurityKey).0.as_octets() == phone.key, "the KeNB is wrong")?;
        let bearer = pdu
            .items::<ie::E_RABToBeSetupListCtxtSUReq>()
            .next()
            .ok_or_else(|| Failure("no bearer".into()))??;
        let uplink = endpoint(&bearer.transport_layer_address, &bearer.gtp_teid);
        require(!phone.is_registered || phone.uplink == uplink, "the bearer has a second uplink TEID")?;
        (phone.uplink, phone.is_confirmed) = (uplink, false);
        self.send(id, Names::context_set_up)?;
        bearer.nas_pdu.map_or(Ok(()), |nas| self.on_nas(id, index, &nas.0))
    }

    fn on_nas(&mut self, id: u32, index: usize, pdu: &[u8]) -> Result<(), Failure> {
        let (arrived, answer) = self.phones[index].hear(pdu)?;
        match arrived {
            Some(arrived) => self.admit(id, arrived)?,
            None => require(
                self.connections[&id].due.front() == Some(&Due::Challenge),
                "a late identity request",
            )?,
        }
        answer.map_or(Ok(()), |nas| self.send(id, |names| names.nas(nas)))
    }
}
