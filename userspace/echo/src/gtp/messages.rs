//! Whole messages (TS 29.274 section 7).

use super::elements::*;
use super::wire::{self, Header, Key, Malformed, Reader, Writer};
use super::{Accepted, Answer, Call, Create, Created, PDN_IPV4, Request, Response, Stamp, cause};
use crate::protocol;
use crate::values::{from_labels, from_tbcd, to_labels, to_tbcd};

const ECHO: u8 = 1;
const CREATE_SESSION: u8 = 32;
const MODIFY_BEARER: u8 = 34;
const DELETE_SESSION: u8 = 36;
const CHANGE_NOTIFICATION: u8 = 38;
const RELEASE_ACCESS_BEARERS: u8 = 170;
const DOWNLINK_DATA: u8 = 176;
const EUTRAN: u8 = 6;

/// The instance of the F-TEID that S5 has in a bearer context.
const S5_USER: u8 = 2;
/// Interface types of an F-TEID (section 8.22).
const S1U_ENB: u8 = 0;
const S1U_SGW: u8 = 1;
const S5U_SGW: u8 = 4;
const S5U_PGW: u8 = 5;
const S5C_SGW: u8 = 6;
const S5C_PGW: u8 = 7;
const S11_MME: u8 = 10;
const S11_SGW: u8 = 11;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interface {
    S11,
    S5,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Packet {
    Call(Call),
    /// With the type of the request that it answers.
    Answer(u8, Answer),
    Echo,
    EchoAnswer,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    /// 24 bits.
    pub sequence: u32,
    pub packet: Packet,
}

impl Request {
    /// Its message type. That of its response is the next.
    pub fn kind(&self) -> u8 {
        match self {
            Self::Create(_) => CREATE_SESSION,
            Self::Modify { .. } => MODIFY_BEARER,
            Self::Delete { .. } => DELETE_SESSION,
            Self::Promise => CHANGE_NOTIFICATION,
            Self::ReleaseAccess => RELEASE_ACCESS_BEARERS,
            Self::DownlinkData { .. } => DOWNLINK_DATA,
        }
    }
}

impl Datagram {
    pub fn encode(&self, interface: Interface, key: &Key) -> Vec<u8> {
        let mut out = Writer::default();
        let (kind, teid, extension) = match &self.packet {
            Packet::Call(call) => {
                write_request(&mut out, call, interface);
                (call.request.kind(), Some(call.teid), protocol::encode(&call.stamp))
            }
            Packet::Answer(kind, Answer { teid, response }) => {
                (kind + 1, Some(*teid), protocol::encode(&write_response(&mut out, response, interface)))
            }
            Packet::Echo | Packet::EchoAnswer => {
                // A restart loses nothing, so the restart counter never changes.
                out.put(RECOVERY, 0, &[0]);
                (ECHO + u8::from(self.packet == Packet::EchoAnswer), None, protocol::encode(&()))
            }
        };
        out.finish(Header { kind, teid, sequence: self.sequence }, &extension, key)
    }

    pub fn decode(message: &[u8], key: &Key) -> Result<Self, Malformed> {
        let (Header { kind, teid, sequence }, elements, extension) = wire::open(message, key)?;
        let teid = teid.unwrap_or(0);
        let packet = match kind {
            ECHO => Packet::Echo,
            2 => Packet::EchoAnswer,
            _ if kind % 2 == 0 => {
                let stamp: Stamp = protocol::decode(extension).map_err(|_| Malformed::Extension)?;
                Packet::Call(Call { teid, stamp, request: read_request(kind, elements)? })
            }
            _ => {
                let accepted = protocol::decode(extension).map_err(|_| Malformed::Extension)?;
                Packet::Answer(
                    kind - 1,
                    Answer { teid, response: read_response(kind - 1, elements, accepted)? },
                )
            }
        };
        Ok(Self { sequence, packet })
    }
}

fn write_request(out: &mut Writer, call: &Call, interface: Interface) {
    let imsi = || to_tbcd(call.stamp.imsi.to_string().bytes());
    let digits = |text: &Option<String>| to_tbcd(text.as_deref().unwrap_or_default().bytes());
    match &call.request {
        Request::Create(create) => out
            .put(IMSI, 0, &imsi())
            .unless_empty(MSISDN, &digits(&create.msisdn))
            .unless_empty(MEI, &digits(&create.imeisv))
            .location(create.plmn, create.location)
            .put(SERVING_NETWORK, 0, &create.plmn)
            .put(RAT_TYPE, 0, &[EUTRAN])
            .endpoint(0, if interface == Interface::S11 { S11_MME } else { S5C_SGW }, create.control)
            .put(APN, 0, &to_labels(&create.apn))
            .put(SELECTION_MODE, 0, &[0])
            .put(PDN_TYPE, 0, &[create.pdn_type])
            .put(PAA, 0, &unassigned(create.pdn_type))
            .put(APN_RESTRICTION, 0, &[0])
            .ambr(create.ambr)
            .unless_empty(PCO, &create.options)
            .bearer(create.bearer, |context| {
                if let Some(user) = create.user {
                    context.endpoint(S5_USER, S5U_SGW, user);
                }
                context.qos(create.qos);
            }),
        Request::Modify { bearer, enb } => {
            out.bearer(*bearer, |context| _ = context.endpoint(0, S1U_ENB, *enb))
        }
        Request::Delete { bearer } | Request::DownlinkData { bearer } => out.put(EBI, 0, &[*bearer]),
        Request::Promise => out.put(IMSI, 0, &imsi()).put(RAT_TYPE, 0, &[EUTRAN]),
        Request::ReleaseAccess => out,
    };
}

/// A PDN address allocation of zeros, which leaves the choice to the PGW.
fn unassigned(pdn_type: u8) -> Vec<u8> {
    let zeros = [0, 4, 17, 21].get(usize::from(pdn_type)).copied().unwrap_or(0);
    [vec![pdn_type], vec![0; zeros]].concat()
}

fn read_request(kind: u8, elements: Reader<'_>) -> Result<Request, Malformed> {
    let digits = |kind| elements.find(kind, 0).map(|octets| from_tbcd(octets, 0));
    Ok(match kind {
        CREATE_SESSION => {
            let (bearer, context) = elements.bearer()?;
            Request::Create(Box::new(Create {
                msisdn: digits(MSISDN),
                imeisv: digits(MEI),
                plmn: elements.fixed(SERVING_NETWORK)?,
                location: elements.location()?,
                control: elements.endpoint(0)?,
                user: context.endpoint(S5_USER).ok(),
                apn: from_labels(elements.get(APN, 0)?),
                pdn_type: elements.octet(PDN_TYPE)? & 7,
                ambr: elements.ambr()?,
                options: elements.find(PCO, 0).unwrap_or_default().to_vec(),
                bearer,
                qos: context.qos()?,
            }))
        }
        MODIFY_BEARER => {
            let (bearer, context) = elements.bearer()?;
            Request::Modify { bearer, enb: context.endpoint(0)? }
        }
        DELETE_SESSION => Request::Delete { bearer: elements.octet(EBI)? & 0xf },
        DOWNLINK_DATA => Request::DownlinkData { bearer: elements.octet(EBI)? & 0xf },
        CHANGE_NOTIFICATION => Request::Promise,
        RELEASE_ACCESS_BEARERS => Request::ReleaseAccess,
        _ => return Err(Malformed::Type(kind)),
    })
}

/// Returns what goes into the private extension.
fn write_response<'a>(
    out: &mut Writer,
    response: &'a Response,
    interface: Interface,
) -> Option<&'a Accepted> {
    let (control, instance, user) = match interface {
        Interface::S11 => (S11_SGW, 0, S1U_SGW),
        Interface::S5 => (S5C_PGW, S5_USER, S5U_PGW),
    };
    match response {
        Response::Created(created) => out
            .cause(created.cause)
            .endpoint(0, control, created.control)
            .put(PAA, 0, &[&[PDN_IPV4][..], &created.address.octets()].concat())
            .put(APN_RESTRICTION, 0, &[0])
            .unless_empty(PCO, &created.options)
            .bearer(created.bearer, |context| {
                _ = context.cause(cause::ACCEPTED).endpoint(instance, user, created.user)
            }),
        Response::Modified { bearer, user: end } => out
            .cause(cause::ACCEPTED)
            .bearer(*bearer, |context| _ = context.cause(cause::ACCEPTED).endpoint(instance, user, *end)),
        Response::Cause(cause) => out.cause(*cause),
        Response::Promised(accepted) => {
            out.cause(cause::ACCEPTED);
            return Some(accepted);
        }
    };
    None
}

fn read_response(kind: u8, elements: Reader<'_>, accepted: Option<Accepted>) -> Result<Response, Malformed> {
    let cause = elements.octet(CAUSE)?;
    let user = |context: Reader<'_>| context.endpoint(0).or(context.endpoint(S5_USER));
    Ok(match (kind, accepted) {
        (_, Some(accepted)) => Response::Promised(accepted),
        (CREATE_SESSION, _) if cause < cause::CONTEXT_NOT_FOUND => {
            let ((bearer, context), [_, address @ ..]) = (elements.bearer()?, elements.fixed::<5>(PAA)?);
            let options = elements.find(PCO, 0).unwrap_or_default().to_vec();
            let (control, address) = (elements.endpoint(0)?, address.into());
            Response::Created(Created { cause, control, user: user(context)?, address, options, bearer })
        }
        (MODIFY_BEARER, _) if cause == cause::ACCEPTED => {
            let (bearer, context) = elements.bearer()?;
            Response::Modified { bearer, user: user(context)? }
        }
        _ => Response::Cause(cause),
    })
}
