//! Writes what the core sends to an eNodeB.

use oxirush_s1ap::aper::{Bits, Error, Octets};
use oxirush_s1ap::s1ap::Criticality::{ignore, reject};
use oxirush_s1ap::s1ap::{
    self as asn, CauseMisc, CauseNas, CauseProtocol, CauseRadioNetwork as Radio, Criticality,
    ProtocolIEField, S1APPDU, encode_open_type,
};
use oxirush_s1ap::{BitString, Deviation, S1apPduKind as Kind, build_s1ap_ie as ie};

use super::{Cause, Context, Downlink, Erab, Ids, Network, Paging, plmn_identity, tai, transport_address};
use crate::values::{Ambr, Endpoint, Qos};

type Field = Result<ProtocolIEField<'static>, Error>;
type Encoded = Result<Vec<u8>, Error>;

const CAUSE: u16 = 2;
const STATUS_CONTAINER: u16 = 90;
const CONFIGURATION_TRANSFER: u16 = 130;
const ERROR_INDICATION: u8 = 15;
const MAX_BIT_RATE: u64 = 10_000_000_000;

#[derive(Clone, Copy)]
enum Direction {
    Request,
    Success,
    Failure,
}
use Direction::{Failure, Request, Success};

fn pdu(direction: Direction, code: u8, criticality: Criticality, fields: Vec<Field>) -> Encoded {
    let (procedure_code, value) = (asn::ProcedureCode(code), Octets::owned(vec![0; 3]));
    let mut pdu = match direction {
        Request => S1APPDU::initiatingMessage(asn::InitiatingMessage { procedure_code, criticality, value }),
        Success => S1APPDU::successfulOutcome(asn::SuccessfulOutcome { procedure_code, criticality, value }),
        Failure => {
            S1APPDU::unsuccessfulOutcome(asn::UnsuccessfulOutcome { procedure_code, criticality, value })
        }
    };
    pdu.set_protocol_ies(asn::ProtocolIEContainer(fields.into_iter().collect::<Result<_, _>>()?))?;
    pdu.encode()
}

fn raw(id: u16, criticality: Criticality, value: &[u8]) -> Field {
    Ok(ProtocolIEField { id: asn::ProtocolIEID(id), criticality, value: value.to_vec().into() })
}

fn list<T>(
    items: impl IntoIterator<Item = T>,
    item: impl Fn(T) -> Field,
) -> Result<Vec<ProtocolIEField<'static>>, Error> {
    items.into_iter().map(item).collect()
}

impl Cause {
    fn field(&self) -> Field {
        use asn::Cause::{misc, nas, protocol, radioNetwork as radio};
        let cause = match self {
            Self::Relayed(octets) => return raw(CAUSE, ignore, octets),
            Self::Normal => nas(CauseNas::normal_release),
            Self::Detach => nas(CauseNas::detach),
            Self::AuthenticationFailed => nas(CauseNas::authentication_failure),
            Self::Unspecified => nas(CauseNas::unspecified),
            Self::HandedOver => radio(Radio::successful_handover),
            Self::HandoverCancelled => radio(Radio::handover_cancelled),
            Self::HandoverFailed => radio(Radio::ho_failure_in_target_EPC_eNB_or_target_system),
            Self::UnknownTarget => radio(Radio::unknown_targetID),
            Self::UnknownMmeId => radio(Radio::unknown_mme_ue_s1ap_id),
            Self::UnknownEnbId => radio(Radio::unknown_enb_ue_s1ap_id),
            Self::UnknownPair => radio(Radio::unknown_pair_ue_s1ap_id),
            Self::UnknownPlmn => misc(CauseMisc::unknown_PLMN),
            Self::Overload => misc(CauseMisc::control_processing_overload),
            Self::WrongState => protocol(CauseProtocol::message_not_compatible_with_receiver_state),
        };
        raw(CAUSE, ignore, &encode_open_type(&cause)?)
    }
}

impl Ids {
    fn fields(self, criticality: Criticality) -> Vec<Field> {
        let mme = self.mme.map(|id| ie!(IGNORE MME_UE_S1AP_ID(id)));
        let enb = self.enb.map(|id| ie!(IGNORE eNB_UE_S1AP_ID(id)));
        mme.into_iter().chain(enb).map(|field| Ok(ProtocolIEField { criticality, ..field? })).collect()
    }
}

/// A tunnel end as the two fields that every E-RAB item has.
pub fn bearer_ends(end: Endpoint) -> (asn::TransportLayerAddress<'static>, asn::GTPTEID) {
    (transport_address(end.address), asn::GTPTEID(end.teid.to_be_bytes()))
}

fn qos(Qos { qci, priority }: Qos) -> asn::ERABLevelQoSParameters {
    let retention = asn::AllocationAndRetentionPriority::new(
        asn::PriorityLevel(priority),
        asn::PreEmptionCapability::shall_not_trigger_pre_emption,
        asn::PreEmptionVulnerability::pre_emptable,
        None,
    );
    asn::ERABLevelQoSParameters::new(asn::QCI(qci), retention, None, None)
}

fn rates(ambr: Ambr) -> Field {
    let rate = |kbps| asn::BitRate(MAX_BIT_RATE.min(u64::from(kbps) * 1000));
    let rates = asn::UEAggregateMaximumBitrate::new(rate(ambr.downlink_kbps), rate(ambr.uplink_kbps), None);
    ie!(REJECT uEaggregateMaximumBitrate(rates))
}

/// S1AP has no bit for the null algorithms, and knows only the next three.
fn capabilities(algorithms: [u8; 2]) -> asn::UESecurityCapabilities<'static> {
    let [ciphers, integrity] = algorithms.map(|octet| octet << 1 & 0xe0);
    oxirush_s1ap::helpers::ue_security_capabilities(ciphers, integrity)
}

fn algorithms(context: &Context) -> Field {
    ie!(REJECT UESecurityCapabilities(capabilities(context.algorithms)))
}

fn next_hop(ncc: u8, nh: [u8; 32]) -> Field {
    ie!(REJECT SecurityContext(asn::SecurityContext::new(ncc, asn::SecurityKey(BitString::from(nh)), None)))
}

fn context_item(erab: &Erab) -> Field {
    let ((address, teid), nas) = (bearer_ends(erab.gateway), erab.nas.clone().map(asn::NASPDU::from));
    let id = asn::ERABID(erab.bearer.into());
    ie!(REJECT E_RABToBeSetupItemCtxtSUReq(asn::ERABToBeSetupItemCtxtSUReq::new(id, qos(erab.qos), address, teid, nas, None)))
}

fn setup_item(erab: &Erab) -> Field {
    let ((address, teid), nas) = (bearer_ends(erab.gateway), erab.nas.clone().unwrap_or_default().into());
    let id = asn::ERABID(erab.bearer.into());
    let item = asn::ERABToBeSetupItemBearerSUReq::new(id, qos(erab.qos), address, teid, nas, None);
    ie!(REJECT E_RABToBeSetupItemBearerSUReq(item))
}

fn handover_item(erab: &Erab) -> Field {
    let ((address, teid), id) = (bearer_ends(erab.gateway), asn::ERABID(erab.bearer.into()));
    ie!(REJECT E_RABToBeSetupItemHOReq(asn::ERABToBeSetupItemHOReq::new(id, address, teid, qos(erab.qos), None)))
}

fn forwarding_item(&(bearer, end): &(u8, Endpoint)) -> Field {
    let ((address, teid), id) = (bearer_ends(end), asn::ERABID(bearer.into()));
    let item = asn::ERABDataForwardingItem::new(id, Some(address), Some(teid), None, None, None);
    ie!(IGNORE E_RABDataForwardingItem(item))
}

impl Downlink {
    pub fn encode(&self, ids: Ids) -> Encoded {
        let intra_lte = || ie!(REJECT HandoverType(asn::HandoverType::intralte));
        // The direction, the procedure and its criticality, the criticality of the IDs, and the other IEs.
        let (direction, code, criticality, id_criticality, rest) = match self {
            Self::Nas(nas) => (Request, 11, ignore, reject, vec![ie!(REJECT NAS_PDU(nas.clone()))]),
            Self::SetUpContext { context, capability } => {
                let mut rest = vec![
                    rates(context.ambr),
                    ie!(REJECT E_RABToBeSetupListCtxtSUReq(list(&context.bearers, context_item)?)),
                    algorithms(context),
                    ie!(REJECT SecurityKey(context.key)),
                ];
                rest.extend(capability.clone().map(|octets| ie!(IGNORE UERadioCapability(octets))));
                (Request, 9, reject, reject, rest)
            }
            Self::SetUpBearer { ambr, bearer } => {
                let bearers = ie!(REJECT E_RABToBeSetupListBearerSUReq(list([bearer], setup_item)?));
                (Request, 5, reject, reject, vec![rates(*ambr), bearers])
            }
            Self::ReleaseBearer { ambr, bearer, nas } => {
                let cause = asn::Cause::nas(CauseNas::normal_release);
                let item =
                    ie!(IGNORE E_RABItem(asn::ERABItem::new(asn::ERABID((*bearer).into()), cause, None)))?;
                let bearers = ie!(IGNORE E_RABToBeReleasedList(vec![item]));
                let mut rest = vec![rates(*ambr), bearers];
                if !nas.is_empty() {
                    rest.push(ie!(IGNORE NAS_PDU(nas.clone())));
                }
                (Request, 7, reject, reject, rest)
            }
            Self::Release(cause) => {
                let mme = asn::MMEUES1APID(ids.mme.unwrap_or_default());
                let names = match ids.enb.map(asn::ENBUES1APID) {
                    Some(enb) => asn::UES1APIDs::uE_S1AP_ID_pair(asn::UES1APIDPair::new(mme, enb, None)),
                    None => asn::UES1APIDs::mME_UE_S1AP_ID(mme),
                };
                return pdu(Request, 23, reject, vec![ie!(REJECT UE_S1AP_IDs(names)), cause.field()]);
            }
            Self::HandoverRequest { context, ncc, cause, container } => {
                let rest = vec![
                    intra_lte(),
                    cause.field(),
                    rates(context.ambr),
                    ie!(REJECT E_RABToBeSetupListHOReq(list(&context.bearers, handover_item)?)),
                    ie!(REJECT Source_ToTarget_TransparentContainer(container.clone())),
                    algorithms(context),
                    next_hop(*ncc, context.key),
                ];
                (Request, 1, reject, reject, rest)
            }
            Self::HandoverCommand { forwarding, container } => {
                let mut rest = vec![intra_lte()];
                if !forwarding.is_empty() {
                    rest.push(
                        ie!(IGNORE E_RABSubjecttoDataForwardingList(list(forwarding, forwarding_item)?)),
                    );
                }
                rest.push(ie!(REJECT Target_ToSource_TransparentContainer(container.clone())));
                (Success, 0, reject, reject, rest)
            }
            Self::HandoverFailed(cause) => (Failure, 0, reject, ignore, vec![cause.field()]),
            Self::HandoverCancelled => (Success, 4, reject, ignore, Vec::new()),
            Self::Status(status) => {
                (Request, 25, ignore, reject, vec![raw(STATUS_CONTAINER, reject, status)])
            }
            // The source eNodeB may have lied about the phone's algorithms (TS 33.401, clause 7.2.4.2.2).
            Self::PathSwitched { ncc, nh, algorithms } => (
                Success,
                3,
                reject,
                ignore,
                vec![next_hop(*ncc, *nh), ie!(IGNORE UESecurityCapabilities(capabilities(*algorithms)))],
            ),
            Self::PathSwitchFailed(cause) => (Failure, 3, reject, ignore, vec![cause.field()]),
        };
        pdu(direction, code, criticality, ids.fields(id_criticality).into_iter().chain(rest).collect())
    }
}

/// A message that belongs to no S1 connection that we know.
#[derive(Clone, Debug)]
pub enum Notice<'a> {
    SetUp(&'a Network),
    SetupRefused(Cause),
    Updated,
    UpdateRefused(Cause),
    NetworkChanged(&'a Network),
    ResetDone(Option<&'a [Ids]>),
    Page(&'a Network, Paging),
    Overloaded(bool),
    Error(Ids, Cause),
    Transfer(&'a [u8]),
}

fn introduction(network: &Network, capacity_criticality: Criticality) -> Vec<Field> {
    let served = asn::ServedGUMMEIsItem::new(
        asn::ServedPLMNs(vec![plmn_identity(network.plmn)]),
        asn::ServedGroupIDs(vec![asn::MMEGroupID(network.group.to_be_bytes())]),
        asn::ServedMMECs(vec![asn::MMECode([network.code])]),
        None,
    );
    let capacity = ie!(IGNORE RelativeMMECapacity(asn::RelativeMMECapacity(255)));
    vec![
        ie!(IGNORE MMEname(asn::MMEname(network.name.clone().into()))),
        ie!(REJECT ServedGUMMEIs(asn::ServedGUMMEIs(vec![served]))),
        capacity.map(|field| ProtocolIEField { criticality: capacity_criticality, ..field }),
    ]
}

fn page(network: &Network, paging: Paging) -> Encoded {
    use asn::PagingDRX::{v32, v64, v128, v256};
    let who = asn::STMSI::new(asn::MMECode([network.code]), asn::MTMSI(paging.m_tmsi.to_be_bytes()), None);
    let area = ie!(IGNORE TAIItem(asn::TAIItem::new(tai(network.plmn, paging.tac), None)))?;
    let mut fields = vec![
        ie!(IGNORE UEIdentityIndexValue(asn::UEIdentityIndexValue(Bits::low(paging.index.into(), 10)))),
        ie!(IGNORE UEPagingID(asn::UEPagingID::s_TMSI(who))),
    ];
    fields.extend(paging.drx.map(|drx| ie!(IGNORE pagingDRX([v32, v64, v128, v256][usize::from(drx & 3)]))));
    fields.extend([ie!(IGNORE CNDomain(asn::CNDomain::ps)), ie!(IGNORE TAIList(vec![area]))]);
    pdu(Request, 10, ignore, fields)
}

impl Notice<'_> {
    pub fn encode(&self) -> Encoded {
        match self {
            Self::SetUp(network) => pdu(Success, 17, reject, introduction(network, ignore)),
            Self::SetupRefused(cause) => {
                pdu(Failure, 17, reject, vec![cause.field(), ie!(IGNORE TimeToWait(asn::TimeToWait::v10s))])
            }
            Self::Updated => pdu(Success, 29, reject, Vec::new()),
            Self::UpdateRefused(cause) => pdu(Failure, 29, reject, vec![cause.field()]),
            Self::NetworkChanged(network) => pdu(Request, 30, reject, introduction(network, reject)),
            Self::ResetDone(None) => pdu(Success, 14, reject, Vec::new()),
            Self::ResetDone(Some(connections)) => {
                let item = |ids: &Ids| {
                    let (mme, enb) = (ids.mme.map(asn::MMEUES1APID), ids.enb.map(asn::ENBUES1APID));
                    let item = asn::UEAssociatedLogicalS1ConnectionItem::new(mme, enb, None);
                    ie!(IGNORE UE_associatedLogicalS1_ConnectionItem(item))
                };
                let items =
                    ie!(IGNORE UE_associatedLogicalS1_ConnectionListResAck(list(*connections, item)?));
                pdu(Success, 14, reject, vec![items])
            }
            Self::Page(network, paging) => page(network, *paging),
            Self::Overloaded(true) => {
                let action =
                    asn::OverloadResponse::overloadAction(asn::OverloadAction::reject_rrc_cr_signalling);
                pdu(Request, 34, ignore, vec![ie!(REJECT OverloadResponse(action))])
            }
            Self::Overloaded(false) => pdu(Request, 35, reject, Vec::new()),
            Self::Error(ids, cause) => {
                let fields = ids.fields(ignore).into_iter().chain([cause.field()]);
                pdu(Request, ERROR_INDICATION, ignore, fields.collect())
            }
            Self::Transfer(son) => pdu(Request, 41, ignore, vec![raw(CONFIGURATION_TRANSFER, ignore, son)]),
        }
    }
}

/// The procedure's own failure message if it has one that can be filled in, and else an Error Indication.
pub(super) fn refusal(
    faulty: Option<&S1APPDU<'_>>,
    ids: Ids,
    cause: CauseProtocol,
    deviations: &[Deviation],
) -> Option<Vec<u8>> {
    let (kind, is_abstract) = (faulty.map(S1APPDU::kind), cause != CauseProtocol::transfer_syntax_error);
    let has_failure = is_abstract
        && match kind {
            Some(Kind::Initiating_S1Setup | Kind::Initiating_ENBConfigurationUpdate) => true,
            Some(Kind::Initiating_HandoverPreparation) => ids.mme.is_some() && ids.enb.is_some(),
            _ => false,
        };
    // The other failure messages have no place for the IDs.
    let names_phone = !has_failure || kind == Some(Kind::Initiating_HandoverPreparation);
    let mut fields = if names_phone { ids.fields(ignore) } else { Vec::new() };
    fields.push(ie!(IGNORE Cause(asn::Cause::protocol(cause))));
    match faulty {
        // Answering this could start an endless exchange.
        Some(faulty) if faulty.procedure_code() == ERROR_INDICATION => None,
        Some(faulty) if has_failure => {
            fields.push(
                ie!(IGNORE CriticalityDiagnostics(faulty.criticality_diagnostics_for_response(deviations))),
            );
            pdu(Failure, faulty.procedure_code(), reject, fields).ok()
        }
        _ => {
            let diagnostics =
                faulty.filter(|_| is_abstract).map(|faulty| faulty.criticality_diagnostics(deviations));
            fields.extend(diagnostics.map(|diagnostics| ie!(IGNORE CriticalityDiagnostics(diagnostics))));
            pdu(Request, ERROR_INDICATION, ignore, fields).ok()
        }
    }
}
