//! The S1AP messages of an emulated eNodeB.

use std::net::IpAddr;

use oxirush_s1ap::aper::Error;
use oxirush_s1ap::helpers::{EnbKind, eutran_cgi, global_enb_id, ue_security_capabilities};
use oxirush_s1ap::s1ap::{self as asn, CauseRadioNetwork, S1AP_PDU};
use oxirush_s1ap::{build_s1ap, build_s1ap_ie};

use crate::nas::Guti;
use crate::s1ap::{bearer_ends, plmn_identity, tai};
use crate::values::{Endpoint, Plmn};

pub type Pdu = Result<S1AP_PDU, Error>;

const TAC: u16 = 1;
const BEARER: asn::ERABID = asn::ERABID(5);

/// What names a connection.
#[derive(Clone, Copy)]
pub struct Names {
    pub enb: usize,
    pub id: u32,
    pub mme_id: u32,
    pub address: IpAddr,
}

fn global(enb: usize) -> Result<asn::GlobalENBID, Error> {
    global_enb_id(plmn_identity(Plmn::TEST), EnbKind::Macro, 0x100 + enb as u32)
}

pub fn setup(enb: usize) -> Pdu {
    let area = asn::SupportedTAsItem::new(
        asn::TAC(TAC.to_be_bytes()),
        asn::BPLMNs(vec![plmn_identity(Plmn::TEST)]),
        None,
    );
    build_s1ap!(
        InitiatingMessage,
        S1Setup,
        S1SetupRequest,
        Global_ENB_ID(global(enb)?),
        SupportedTAs(asn::SupportedTAs(vec![area])),
        DefaultPagingDRX(asn::PagingDRX::v128),
    )
}

impl Names {
    fn cell(self) -> Result<asn::EUTRANCGI, Error> {
        eutran_cgi(plmn_identity(Plmn::TEST), EnbKind::Macro, 0x100 + self.enb as u32, 1)
    }

    fn tunnel(self) -> (asn::TransportLayerAddress<'static>, asn::GTPTEID) {
        bearer_ends(Endpoint { address: self.address, teid: self.id })
    }

    pub fn initial(self, nas: Vec<u8>, guti: Option<Guti>) -> Pdu {
        let mut pdu = build_s1ap!(
            InitiatingMessage,
            initialUEMessage,
            InitialUEMessage,
            eNB_UE_S1AP_ID(self.id),
            NAS_PDU(nas),
            TAI(tai(Plmn::TEST, TAC)),
            EUTRAN_CGI(self.cell()?),
            RRC_Establishment_Cause(asn::RRCEstablishmentCause::mo_Signalling),
        )?;
        if let Some(Guti { code, m_tmsi, .. }) = guti {
            let mut fields = pdu.protocol_ies()?.into_owned();
            let s_tmsi = asn::STMSI::new(asn::MMECode([code]), asn::MTMSI(m_tmsi.to_be_bytes()), None);
            fields.0.push(build_s1ap_ie!(REJECT S_TMSI(s_tmsi))?);
            pdu.set_protocol_ies(fields)?;
        }
        Ok(pdu)
    }

    pub fn nas(self, nas: Vec<u8>) -> Pdu {
        build_s1ap!(
            InitiatingMessage,
            uplinkNASTransport,
            UplinkNASTransport,
            MME_UE_S1AP_ID(self.mme_id),
            eNB_UE_S1AP_ID(self.id),
            NAS_PDU(nas),
            EUTRAN_CGI(self.cell()?),
            TAI(tai(Plmn::TEST, TAC)),
        )
    }

    pub fn context_set_up(self) -> Pdu {
        let (address, teid) = self.tunnel();
        let item = build_s1ap_ie!(IGNORE E_RABSetupItemCtxtSURes(asn::ERABSetupItemCtxtSURes::new(BEARER, address, teid, None)))?;
        build_s1ap!(
            SuccessfulOutcome,
            InitialContextSetup,
            InitialContextSetupResponse,
            MME_UE_S1AP_ID(self.mme_id),
            eNB_UE_S1AP_ID(self.id),
            E_RABSetupListCtxtSURes(vec![item]),
        )
    }

    pub fn release_request(self) -> Pdu {
        build_s1ap!(
            InitiatingMessage,
            UEContextReleaseRequest,
            UEContextReleaseRequest,
            MME_UE_S1AP_ID(self.mme_id),
            eNB_UE_S1AP_ID(self.id),
            Cause(asn::Cause::radioNetwork(CauseRadioNetwork::user_inactivity)),
        )
    }

    pub fn released(self) -> Pdu {
        build_s1ap!(
            SuccessfulOutcome,
            UEContextRelease,
            UEContextReleaseComplete,
            MME_UE_S1AP_ID(self.mme_id),
            eNB_UE_S1AP_ID(self.id),
        )
    }

    /// The container, which the core does not read, names the connection that waits at the target.
    pub fn handover_required(self, enb: usize, waiting: u32) -> Pdu {
        let target = asn::TargeteNBID::new(global(enb)?, tai(Plmn::TEST, TAC), None);
        build_s1ap!(
            InitiatingMessage,
            HandoverPreparation,
            HandoverRequired,
            MME_UE_S1AP_ID(self.mme_id),
            eNB_UE_S1AP_ID(self.id),
            HandoverType(asn::HandoverType::intralte),
            Cause(asn::Cause::radioNetwork(CauseRadioNetwork::handover_desirable_for_radio_reason)),
            TargetID(asn::TargetID::targeteNB_ID(target)),
            Source_ToTarget_TransparentContainer(waiting.to_be_bytes().to_vec()),
        )
    }

    pub fn handover_accepted(self) -> Pdu {
        let (address, teid) = self.tunnel();
        let item = asn::ERABAdmittedItem::new(BEARER, address, teid, None, None, None, None, None);
        build_s1ap!(
            SuccessfulOutcome,
            HandoverResourceAllocation,
            HandoverRequestAcknowledge,
            MME_UE_S1AP_ID(self.mme_id),
            eNB_UE_S1AP_ID(self.id),
            E_RABAdmittedList(vec![build_s1ap_ie!(IGNORE E_RABAdmittedItem(item))?]),
            Target_ToSource_TransparentContainer(vec![0]),
        )
    }

    pub fn status(self) -> Pdu {
        let count = || asn::COUNTvalue::new(asn::PDCPSN(1), asn::HFN(0), None);
        let item = asn::BearersSubjectToStatusTransferItem::new(BEARER, count(), count(), None, None);
        let list = vec![build_s1ap_ie!(IGNORE Bearers_SubjectToStatusTransfer_Item(item))?];
        let status = asn::ENBStatusTransferTransparentContainer::new(
            asn::BearersSubjectToStatusTransferList(list),
            None,
        );
        build_s1ap!(
            InitiatingMessage,
            eNBStatusTransfer,
            ENBStatusTransfer,
            MME_UE_S1AP_ID(self.mme_id),
            eNB_UE_S1AP_ID(self.id),
            eNB_StatusTransfer_TransparentContainer(status),
        )
    }

    pub fn handover_notify(self) -> Pdu {
        build_s1ap!(
            InitiatingMessage,
            HandoverNotification,
            HandoverNotify,
            MME_UE_S1AP_ID(self.mme_id),
            eNB_UE_S1AP_ID(self.id),
            EUTRAN_CGI(self.cell()?),
            TAI(tai(Plmn::TEST, TAC)),
        )
    }

    pub fn path_switch(self, source: u32) -> Pdu {
        let (address, teid) = self.tunnel();
        let item = build_s1ap_ie!(REJECT E_RABToBeSwitchedDLItem(asn::ERABToBeSwitchedDLItem::new(BEARER, address, teid, None)))?;
        build_s1ap!(
            InitiatingMessage,
            PathSwitchRequest,
            PathSwitchRequest,
            eNB_UE_S1AP_ID(self.id),
            E_RABToBeSwitchedDLList(vec![item]),
            SourceMME_UE_S1AP_ID(source),
            EUTRAN_CGI(self.cell()?),
            TAI(tai(Plmn::TEST, TAC)),
            UESecurityCapabilities(ue_security_capabilities(0xc0, 0xc0)),
        )
    }
}
