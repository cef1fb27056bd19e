//! Reads a phone's plain messages.

use oxirush_nas::nas_eps::{
    Direction, NasEmmMessage as Emm, NasEpsMessage, NasEsmMessage, NasMsNetworkCapability,
};
use serde::{Deserialize, Serialize};

use super::{Guti, esm};
use crate::values::{Imsi, from_labels, from_tbcd};

const IDENTITY_IMSI: u8 = 1;
const IDENTITY_GUTI: u8 = 6;
const EMERGENCY_ATTACH: u8 = 6;
const EMERGENCY_REQUEST: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Identity {
    Imsi(Imsi),
    Guti(Guti),
    Other,
}

/// A PDN Connectivity Request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Connect {
    pub pti: u8,
    pub pdn_type: u8,
    pub emergency: bool,
    /// The phone will give the next two only under ciphering.
    pub withheld: bool,
    pub apn: Option<String>,
    pub options: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attach {
    pub identity: Identity,
    pub ksi: u8,
    pub combined: bool,
    /// The UE security capability, as a Security Mode Command replays it. At least two octets.
    pub algorithms: Vec<u8>,
    pub drx: Option<u8>,
    pub connect: Connect,
}

/// A Tracking Area Update Request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    pub identity: Identity,
    pub ksi: u8,
    pub combined: bool,
    /// The phone wants its bearers set up.
    pub active: bool,
    pub algorithms: Option<Vec<u8>>,
    pub drx: Option<u8>,
    /// One bit for each bearer that the phone has.
    pub bearers: Option<u16>,
    pub radio_changed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Detach {
    pub identity: Identity,
    pub switch_off: bool,
    /// From the circuit-switched domain alone.
    pub imsi_only: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Esm {
    Connect(Connect),
    Information {
        pti: u8,
        apn: Option<String>,
        options: Option<Vec<u8>>,
    },
    Activated(u8),
    NotActivated(u8),
    Disconnect {
        pti: u8,
        bearer: u8,
    },
    Deactivated(u8),
    /// A request that is not served, with the type of the message that refuses it and the cause.
    Unsupported {
        pti: u8,
        answer: u8,
        cause: u8,
    },
    Status,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Attach(Attach),
    /// With whether the phone took the default bearer.
    AttachComplete(bool),
    Identity(Identity),
    Authenticated(Vec<u8>),
    AuthenticationFailed {
        cause: u8,
        auts: Option<[u8; 14]>,
    },
    Secured {
        imeisv: Option<String>,
        replayed: Option<Vec<u8>>,
    },
    SecurityRefused(u8),
    Update(Update),
    Service,
    /// An Extended Service Request for a call, which needs a circuit-switched domain.
    Fallback,
    Detach(Detach),
    Detached,
    Esm(Esm),
    /// One that calls for no answer.
    Notice,
    Unsupported,
}

/// A message that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Malformed {
    pub reason: String,
    /// The plain message that section 7 answers it with.
    pub answer: Option<Vec<u8>>,
}

fn parse(plain: &[u8]) -> Result<NasEpsMessage, Malformed> {
    let parsed = NasEpsMessage::decode_with_direction(plain, Direction::Uplink);
    let answer =
        NasEpsMessage::answer_to(plain, &parsed, Direction::Uplink).and_then(|answer| answer.encode().ok());
    match parsed {
        Ok(message) if answer.is_none() => Ok(message),
        Ok(_) => Err(Malformed { reason: "an IE that must be understood is unknown".into(), answer }),
        Err(error) => Err(Malformed { reason: error.to_string(), answer }),
    }
}

pub fn decode(plain: &[u8]) -> Result<Message, Malformed> {
    Ok(match parse(plain)? {
        NasEpsMessage::Emm(_, message) => mobility(message)?,
        NasEpsMessage::Esm(header, message) => {
            Message::Esm(session(header.eps_bearer_identity, header.procedure_transaction_identity, message))
        }
        NasEpsMessage::ServiceRequest(..) => Message::Service,
        _ => Message::Unsupported,
    })
}

fn contained(container: &[u8]) -> Option<Esm> {
    match parse(container).ok()? {
        NasEpsMessage::Esm(header, message) => {
            Some(session(header.eps_bearer_identity, header.procedure_transaction_identity, message))
        }
        _ => None,
    }
}

fn mobility(message: Emm) -> Result<Message, Malformed> {
    Ok(match message {
        Emm::AttachRequest(request) => {
            let Some(Esm::Connect(mut connect)) = contained(&request.esm_message_container.value) else {
                let answer = super::downlink::attach_reject(super::emm::INVALID_MANDATORY, None);
                return Err(Malformed {
                    reason: "the attach asks for no connection".into(),
                    answer: Some(answer),
                });
            };
            let kind = request.eps_attach_type.value & 7;
            connect.emergency |= kind == EMERGENCY_ATTACH;
            Message::Attach(Attach {
                identity: identity(&request.eps_mobile_identity.value),
                ksi: request.nas_key_set_identifier.value & 7,
                combined: kind == 2,
                algorithms: algorithms(
                    &request.ue_network_capability.value,
                    request.ms_network_capability.as_ref(),
                ),
                drx: request.drx_parameter.as_ref().and_then(|drx| cycle(&drx.value[..])),
                connect,
            })
        }
        Emm::AttachComplete(complete) => Message::AttachComplete(matches!(
            contained(&complete.esm_message_container.value),
            Some(Esm::Activated(_))
        )),
        Emm::IdentityResponse(response) => Message::Identity(identity(&response.mobile_identity.value)),
        Emm::AuthenticationResponse(response) => {
            Message::Authenticated(response.authentication_response_parameter.value.to_vec())
        }
        Emm::AuthenticationFailure(failure) => Message::AuthenticationFailed {
            cause: failure.emm_cause.value,
            auts: failure
                .authentication_failure_parameter
                .as_ref()
                .and_then(|auts| auts.value.first_chunk().copied()),
        },
        Emm::SecurityModeComplete(complete) => Message::Secured {
            imeisv: complete
                .imeisv
                .as_ref()
                .map(|imeisv| from_tbcd(&imeisv.value, 1))
                .filter(|id| id.len() == 16),
            replayed: complete
                .replayed_nas_message_container
                .as_ref()
                .map(|replayed| replayed.value.to_vec()),
        },
        Emm::SecurityModeReject(reject) => Message::SecurityRefused(reject.emm_cause.value),
        Emm::TrackingAreaUpdateRequest(request) => Message::Update(Update {
            identity: identity(&request.old_guti.value),
            ksi: request.nas_key_set_identifier.value & 7,
            combined: matches!(request.eps_update_type.value & 7, 1 | 2),
            active: request.eps_update_type.value & 8 != 0,
            algorithms: (request.ue_network_capability.as_ref())
                .map(|capability| algorithms(&capability.value, request.ms_network_capability.as_ref())),
            drx: request.drx_parameter.as_ref().and_then(|drx| cycle(&drx.value[..])),
            bearers: (request.eps_bearer_context_status.as_ref())
                .and_then(|status| status.value.first_chunk().copied().map(u16::from_le_bytes)),
            radio_changed: (request.ue_radio_capability_information_update_needed.as_ref())
                .is_some_and(|needed| needed.value & 1 == 1),
        }),
        Emm::ExtendedServiceRequest(request) if request.service_type.value & 0xc == 8 => Message::Service,
        Emm::ExtendedServiceRequest(_) => Message::Fallback,
        Emm::DetachRequestUeOriginating(request) => Message::Detach(Detach {
            identity: identity(&request.eps_mobile_identity.value),
            switch_off: request.detach_type.value & 8 != 0,
            imsi_only: request.detach_type.value & 7 == 2,
        }),
        Emm::DetachAccept(_) => Message::Detached,
        Emm::EmmStatus(_) | Emm::TrackingAreaUpdateComplete(_) | Emm::GutiReallocationComplete(_) => {
            Message::Notice
        }
        _ => Message::Unsupported,
    })
}

fn session(bearer: u8, pti: u8, message: NasEsmMessage) -> Esm {
    let apn = |labels: &[u8]| Some(from_labels(labels)).filter(|name| !name.is_empty());
    match message {
        NasEsmMessage::PdnConnectivityRequest(request) => Esm::Connect(Connect {
            pti,
            pdn_type: request.pdn_type.value & 7,
            emergency: request.request_type.value & 7 == EMERGENCY_REQUEST,
            withheld: request.esm_information_transfer_flag.as_ref().is_some_and(|flag| flag.value & 1 == 1),
            apn: request.access_point_name.as_ref().and_then(|name| apn(&name.value)),
            options: request
                .protocol_configuration_options
                .as_ref()
                .map_or(Vec::new(), |pco| pco.value.to_vec()),
        }),
        NasEsmMessage::EsmInformationResponse(response) => Esm::Information {
            pti,
            apn: response.access_point_name.as_ref().and_then(|name| apn(&name.value)),
            options: response.protocol_configuration_options.as_ref().map(|pco| pco.value.to_vec()),
        },
        NasEsmMessage::ActivateDefaultEpsBearerContextAccept(_) => Esm::Activated(bearer),
        NasEsmMessage::ActivateDefaultEpsBearerContextReject(_) => Esm::NotActivated(bearer),
        NasEsmMessage::PdnDisconnectRequest(request) => {
            Esm::Disconnect { pti, bearer: request.linked_eps_bearer_identity.value & 0xf }
        }
        NasEsmMessage::DeactivateEpsBearerContextAccept(_) => Esm::Deactivated(bearer),
        NasEsmMessage::BearerResourceAllocationRequest(_) => {
            Esm::Unsupported { pti, answer: 0xd5, cause: esm::NOT_SUPPORTED }
        }
        NasEsmMessage::BearerResourceModificationRequest(_) => {
            Esm::Unsupported { pti, answer: 0xd7, cause: esm::NOT_SUPPORTED }
        }
        NasEsmMessage::EsmStatus(_) => Esm::Status,
        _ => Esm::Unsupported { pti, answer: 0xe8, cause: esm::NOT_IMPLEMENTED },
    }
}

fn identity(octets: &[u8]) -> Identity {
    match octets.first().map(|first| first & 7) {
        Some(IDENTITY_IMSI) => from_tbcd(octets, 1).parse().map_or(Identity::Other, Identity::Imsi),
        Some(IDENTITY_GUTI) => Guti::parse(octets).map_or(Identity::Other, Identity::Guti),
        _ => Identity::Other,
    }
}

/// Section 9.9.3.36: the EPS algorithms, then those of UMTS and GPRS if the phone named any.
fn algorithms(network: &[u8], gprs: Option<&NasMsNetworkCapability>) -> Vec<u8> {
    let at = |octets: &[u8], index: usize| octets.get(index).copied().unwrap_or(0);
    let gea = gprs.map_or(0, |gprs| (at(&gprs.value, 0) & 0x80) >> 1 | (at(&gprs.value, 1) & 0x7e) >> 1);
    let all = [at(network, 0), at(network, 1), at(network, 2), at(network, 3) & 0x7f, gea];
    let length = match all {
        [_, _, 0, 0, 0] => 2,
        [.., 0] => 4,
        _ => 5,
    };
    all[..length].to_vec()
}

/// TS 24.008 section 10.5.5.6: 6 to 9 stand for 32 to 256 frames.
fn cycle(drx: &[u8]) -> Option<u8> {
    (drx.get(1)? >> 4).checked_sub(6).filter(|&doublings| doublings < 4)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn no_message_panics(first in prop_oneof![Just(7u8), Just(2), Just(0xc7), any::<u8>()], kind in 0x41..0xeau8, rest: Vec<u8>) {
            for octets in [[&[first, kind][..], &rest].concat(), [&[first, 1, kind][..], &rest].concat()] {
                if let Err(malformed) = decode(&octets) {
                    prop_assert!(!malformed.reason.is_empty());
                }
            }
        }
    }
}
