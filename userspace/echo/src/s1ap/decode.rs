//! Reads what an eNodeB sends, and finds the answer that section 10 gives to a faulty message.

use oxirush_s1ap::s1ap::{self as asn, CauseProtocol, Criticality, S1APPDU, encode_open_type};
use oxirush_s1ap::{Deviation, S1apPduKind as Kind, ie};
use serde::{Deserialize, Serialize};

use super::encode::refusal;
use super::{Admitted, Cause, Ids, MAX_NAS_BYTES, MAX_PDU_BYTES, Uplink, endpoint};
use crate::values::{EnbId, Endpoint, Location};

const STATUS_CONTAINER: u16 = 90;
const CONFIGURATION_TRANSFER: u16 = 129;
/// One for each EPS bearer identity.
const MAX_BEARERS: usize = 16;

/// What an eNodeB says about itself. An update may leave either part out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setup {
    pub name: Option<String>,
    /// Each tracking area, with the networks that it broadcasts.
    pub areas: Option<Vec<(u16, Vec<[u8; 3]>)>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Received {
    Setup(EnbId, Setup),
    Update(Setup),
    /// Of these connections, or else of all.
    Reset(Option<Vec<Ids>>),
    Phone(Ids, Uplink),
    Released(Ids),
    /// An Error Indication, and whether it says that the eNodeB has no such connection.
    Error {
        ids: Ids,
        unknown: bool,
    },
    /// Something for another eNodeB, by which the two find their X2 addresses.
    Transfer(EnbId, Vec<u8>),
    /// A sound message that calls for nothing.
    Nothing,
}

/// A message that is not acted on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Refusal {
    pub reason: String,
    /// The PDU to send back.
    pub answer: Option<Vec<u8>>,
}

struct Fault(CauseProtocol, String);

impl From<oxirush_s1ap::aper::Error> for Fault {
    fn from(error: oxirush_s1ap::aper::Error) -> Self {
        Self(CauseProtocol::transfer_syntax_error, error.to_string())
    }
}

fn senseless(what: &str) -> Fault {
    Fault(CauseProtocol::semantic_error, what.to_owned())
}

macro_rules! optional {
    ($pdu:expr, $name:ident) => {
        $pdu.ie::<ie::$name>().and_then(Result::ok)
    };
}

macro_rules! required {
    ($pdu:expr, $name:ident) => {
        $pdu.ie::<ie::$name>().ok_or_else(|| {
            Fault(
                CauseProtocol::abstract_syntax_error_reject,
                concat!(stringify!($name), " is missing").into(),
            )
        })??
    };
}

/// The bearers of a list whose items have an E-RAB ID and a tunnel end.
macro_rules! tunnels {
    ($pdu:expr, $name:ident) => {
        $pdu.items::<ie::$name>()
            .take(MAX_BEARERS)
            .map(|item| {
                let item = item?;
                Ok((bearer(&item.e_rab_id)?, tunnel(&item.transport_layer_address, &item.gtp_teid)?))
            })
            .collect::<Result<Vec<_>, Fault>>()?
    };
}

macro_rules! bearers {
    ($pdu:expr, $name:ident) => {
        $pdu.items::<ie::$name>()
            .take(MAX_BEARERS)
            .map(|item| bearer(&item?.e_rab_id))
            .collect::<Result<_, _>>()?
    };
}

pub fn decode(octets: &[u8]) -> Result<Received, Refusal> {
    let unreadable = |reason| Refusal {
        reason,
        answer: refusal(None, Ids::default(), CauseProtocol::transfer_syntax_error, &[]),
    };
    if octets.len() > MAX_PDU_BYTES {
        return Err(unreadable(format!(
            "a PDU of {} bytes is over the limit of {MAX_PDU_BYTES}",
            octets.len()
        )));
    }
    let pdu = S1APPDU::decode_borrowed(octets).map_err(|error| unreadable(error.to_string()))?;
    let deviations = pdu.check_structure().map_err(|error| unreadable(error.to_string()))?;
    let ids = Ids {
        mme: optional!(pdu, MME_UE_S1AP_ID).map(|id| id.0),
        enb: optional!(pdu, eNB_UE_S1AP_ID).map(|id| id.0),
    };
    // IEs out of order are harmless, and some eNodeBs send them so.
    let fatal = |deviation: &Deviation| match (deviation, deviation.cause()?) {
        (Deviation::OutOfOrder { .. }, _) | (_, CauseProtocol::abstract_syntax_error_ignore_and_notify) => {
            None
        }
        (_, cause) => Some(Fault(cause, deviation.to_string())),
    };
    deviations.iter().find_map(fatal).map_or_else(|| read(&pdu, ids), Err).map_err(|Fault(cause, reason)| {
        Refusal {
            reason: format!("{}: {reason}", pdu.procedure_name()),
            answer: refusal(Some(&pdu), ids, cause, &deviations),
        }
    })
}

fn read(pdu: &S1APPDU<'_>, ids: Ids) -> Result<Received, Fault> {
    Ok(match pdu.kind() {
        Kind::Initiating_S1Setup => Received::Setup(enb_id(&required!(pdu, Global_ENB_ID)), setup(pdu)?),
        Kind::Initiating_ENBConfigurationUpdate => Received::Update(setup(pdu)?),
        Kind::Initiating_Reset => Received::Reset(match required!(pdu, ResetType) {
            asn::ResetType::s1_Interface(_) => None,
            asn::ResetType::partOfS1_Interface(list) => {
                let read = |field: &asn::ProtocolIEField<'_>| {
                    let item: asn::UEAssociatedLogicalS1ConnectionItem = asn::decode_open_type(&field.value)?;
                    Ok(Ids {
                        mme: item.mme_ue_s1ap_id.map(|id| id.0),
                        enb: item.enb_ue_s1ap_id.map(|id| id.0),
                    })
                };
                Some(list.0.iter().map(read).collect::<Result<_, Fault>>()?)
            }
            _ => return Err(senseless("the type of reset is unknown")),
        }),
        Kind::Successful_UEContextRelease => Received::Released(ids),
        Kind::Initiating_ErrorIndication => {
            use asn::CauseRadioNetwork::{
                unknown_enb_ue_s1ap_id, unknown_mme_ue_s1ap_id, unknown_pair_ue_s1ap_id,
            };
            let unknown = matches!(
                optional!(pdu, Cause),
                Some(asn::Cause::radioNetwork(
                    unknown_enb_ue_s1ap_id | unknown_mme_ue_s1ap_id | unknown_pair_ue_s1ap_id
                ))
            );
            Received::Error { ids, unknown }
        }
        Kind::Initiating_eNBConfigurationTransfer => match optional!(pdu, SONConfigurationTransferECT) {
            Some(son) => Received::Transfer(
                enb_id(&son.target_enb_id.global_enb_id),
                raw(pdu, CONFIGURATION_TRANSFER)?,
            ),
            None => Received::Nothing,
        },
        _ => match about_a_phone(pdu)? {
            Some(message) => Received::Phone(ids, message),
            None if matches!(pdu, S1APPDU::initiatingMessage(_))
                && pdu.criticality() != Criticality::ignore =>
            {
                let cause = match pdu.criticality() {
                    Criticality::reject => CauseProtocol::abstract_syntax_error_reject,
                    _ => CauseProtocol::abstract_syntax_error_ignore_and_notify,
                };
                return Err(Fault(cause, "the procedure is not supported".into()));
            }
            None => Received::Nothing,
        },
    })
}

fn about_a_phone(pdu: &S1APPDU<'_>) -> Result<Option<Uplink>, Fault> {
    Ok(Some(match pdu.kind() {
        Kind::Initiating_initialUEMessage => Uplink::Initial {
            nas: nas(pdu)?,
            location: location(pdu)?,
            s_tmsi: optional!(pdu, S_TMSI).map(|id| (id.mmec.0[0], u32::from_be_bytes(id.m_tmsi.0))),
        },
        Kind::Initiating_uplinkNASTransport => Uplink::Nas { nas: nas(pdu)?, location: location(pdu)? },
        Kind::Successful_InitialContextSetup => Uplink::ContextSetUp {
            bearers: tunnels!(pdu, E_RABSetupListCtxtSURes),
            failed: bearers!(pdu, E_RABFailedToSetupListCtxtSURes),
        },
        Kind::Unsuccessful_InitialContextSetup => Uplink::ContextFailed,
        Kind::Successful_E_RABSetup => Uplink::BearersSetUp {
            bearers: tunnels!(pdu, E_RABSetupListBearerSURes),
            failed: bearers!(pdu, E_RABFailedToSetupListBearerSURes),
        },
        Kind::Initiating_E_RABReleaseIndication => Uplink::BearersReleased(bearers!(pdu, E_RABReleasedList)),
        Kind::Initiating_UECapabilityInfoIndication => {
            Uplink::Capability(required!(pdu, UERadioCapability).0.to_vec())
        }
        Kind::Initiating_UEContextReleaseRequest => Uplink::ReleaseRequest(cause(pdu)),
        Kind::Initiating_HandoverPreparation => Uplink::HandoverRequired {
            target: match (required!(pdu, HandoverType), required!(pdu, TargetID)) {
                (asn::HandoverType::intralte, asn::TargetID::targeteNB_ID(id)) => {
                    Some(enb_id(&id.global_enb_id))
                }
                _ => None,
            },
            cause: cause(pdu),
            direct_path: optional!(pdu, Direct_Forwarding_Path_Availability).is_some(),
            container: required!(pdu, Source_ToTarget_TransparentContainer).0.to_vec(),
        },
        Kind::Successful_HandoverResourceAllocation => Uplink::HandoverAccepted {
            bearers: admitted(pdu)?,
            container: required!(pdu, Target_ToSource_TransparentContainer).0.to_vec(),
        },
        Kind::Unsuccessful_HandoverResourceAllocation => Uplink::HandoverRefused(cause(pdu)),
        Kind::Initiating_HandoverCancel => Uplink::HandoverCancel,
        Kind::Initiating_eNBStatusTransfer => {
            required!(pdu, eNB_StatusTransfer_TransparentContainer);
            Uplink::Status(raw(pdu, STATUS_CONTAINER)?)
        }
        Kind::Initiating_HandoverNotification => Uplink::HandoverNotify(location(pdu)?),
        Kind::Initiating_PathSwitchRequest => Uplink::PathSwitch {
            source: required!(pdu, SourceMME_UE_S1AP_ID).0,
            bearers: tunnels!(pdu, E_RABToBeSwitchedDLList),
            location: location(pdu)?,
        },
        _ => return Ok(None),
    }))
}

fn setup(pdu: &S1APPDU<'_>) -> Result<Setup, Fault> {
    let area = |item: &asn::SupportedTAsItem| {
        (u16::from_be_bytes(item.tac.0), item.broadcast_plmns.0.iter().map(|plmn| plmn.0.0).collect())
    };
    Ok(Setup {
        name: optional!(pdu, eNBname).map(|name| name.0.into_owned()),
        areas: pdu.ie::<ie::SupportedTAs>().transpose()?.map(|areas| areas.0.iter().map(area).collect()),
    })
}

fn enb_id(global: &asn::GlobalENBID) -> EnbId {
    let (kind, bits) = match &global.enb_id {
        asn::ENBID::macroENB_ID(bits) => (0, bits),
        asn::ENBID::homeENB_ID(bits) => (1, bits),
        asn::ENBID::short_macroENB_ID(bits) => (2, bits),
        asn::ENBID::long_macroENB_ID(bits) => (3, bits),
        _ => return EnbId(u32::MAX),
    };
    EnbId(kind << 28 | bits.value() as u32)
}

fn nas(pdu: &S1APPDU<'_>) -> Result<Vec<u8>, Fault> {
    let nas = required!(pdu, NAS_PDU).0;
    if nas.len() > MAX_NAS_BYTES { Err(senseless("the NAS message is over 4 KiB")) } else { Ok(nas.to_vec()) }
}

fn location(pdu: &S1APPDU<'_>) -> Result<Location, Fault> {
    let cell = optional!(pdu, EUTRAN_CGI).map_or(0, |cgi| cgi.cell_id.0.value() as u32);
    Ok(Location { tac: u16::from_be_bytes(required!(pdu, TAI).tac.0), cell })
}

fn cause(pdu: &S1APPDU<'_>) -> Cause {
    let encoded = optional!(pdu, Cause).and_then(|cause| encode_open_type(&cause).ok());
    encoded.map_or(Cause::Unspecified, |octets| Cause::Relayed(octets.into_vec()))
}

fn bearer(id: &asn::ERABID) -> Result<u8, Fault> {
    u8::try_from(id.0).ok().filter(|&id| id < 16).ok_or_else(|| senseless("an E-RAB ID is over 15"))
}

fn tunnel(address: &asn::TransportLayerAddress<'_>, teid: &asn::GTPTEID) -> Result<Endpoint, Fault> {
    endpoint(address, teid).ok_or_else(|| senseless("a transport layer address is neither IPv4 nor IPv6"))
}

fn admitted(pdu: &S1APPDU<'_>) -> Result<Vec<Admitted>, Fault> {
    let mut bearers = Vec::new();
    for item in pdu.items::<ie::E_RABAdmittedList>().take(MAX_BEARERS) {
        let item = item?;
        let forward_to = item.dl_transport_layer_address.as_ref().zip(item.dl_gtp_teid.as_ref());
        bearers.push(Admitted {
            bearer: bearer(&item.e_rab_id)?,
            enb: tunnel(&item.transport_layer_address, &item.gtp_teid)?,
            forward_to: forward_to.and_then(|(address, teid)| endpoint(address, teid)),
        });
    }
    Ok(bearers)
}

/// An IE as it was encoded, so that what a later release added to it is passed on.
fn raw(pdu: &S1APPDU<'_>, id: u16) -> Result<Vec<u8>, Fault> {
    let fields = pdu.protocol_ies()?;
    let field = fields.0.iter().find(|field| field.id.0 == id);
    field.map(|field| field.value.to_vec()).ok_or_else(|| senseless("the container is missing"))
}
