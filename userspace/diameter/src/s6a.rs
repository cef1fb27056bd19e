//! S6a, between an MME and the HSS (TS 29.272).

use std::fmt;

use crate::dictionary::*;
use crate::{Avp, Avps, Fault, Local, Message};

/// The application identifier.
pub const APPLICATION: u32 = 16_777_251;

const UPDATE_LOCATION: u32 = 316;
const CANCEL_LOCATION: u32 = 317;
const AUTHENTICATION_INFORMATION: u32 = 318;
const PURGE_UE: u32 = 321;

/// ULR-Flags: the sender is an MME.
pub const ULR_FROM_MME: u32 = 1 << 1;
/// ULR-Flags: the phone is attaching.
pub const ULR_INITIAL_ATTACH: u32 = 1 << 5;
/// PUA-Flags: the MME should not reuse the phone's M-TMSI yet.
pub const PUA_FREEZE_M_TMSI: u32 = 1;
/// Cancellation-Type: the phone has moved to another MME.
pub const CANCEL_MME_UPDATE: u32 = 0;
/// Cancellation-Type: the subscriber was deleted.
pub const CANCEL_SUBSCRIPTION_WITHDRAWN: u32 = 2;

const RAT_EUTRAN: u32 = 1004;
const SERVICE_GRANTED: u32 = 0;
const ONLY_PACKET: u32 = 2;
const ALL_APNS_INCLUDED: u32 = 0;
const PDN_IPV4V6: u32 = 2;
const PRE_EMPTION_CAPABILITY_DISABLED: u32 = 1;
const PRE_EMPTION_VULNERABILITY_ENABLED: u32 = 0;
const LOWEST_PRIORITY: u32 = 15;

/// A request about one subscriber.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// The subscriber: up to 15 digits.
    pub imsi: String,
    /// What is asked.
    pub command: Command,
}

/// The commands of S6a.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// AIR: the MME asks for [`Vector`]s.
    AuthenticationInformation {
        /// The serving network, in the three octets of NAS.
        plmn: [u8; 3],
        /// How many.
        vectors: u32,
        /// RAND and AUTS, when the USIM has refused a sequence number.
        resync: Option<[u8; 30]>,
    },
    /// ULR: the MME now serves the subscriber, and asks for the [`Subscription`].
    UpdateLocation {
        /// The serving network, in the three octets of NAS.
        plmn: [u8; 3],
        /// ULR-Flags.
        flags: u32,
    },
    /// PUR: the MME has forgotten the subscriber.
    PurgeUe,
    /// CLR: the HSS tells an MME to forget the subscriber.
    CancelLocation {
        /// The MME's host name.
        mme: String,
        /// Cancellation-Type.
        reason: u32,
    },
}

impl Request {
    /// Reads a request of this application.
    pub fn parse(message: &Message) -> Result<Self, Fault> {
        let avps = &message.avps;
        let command = match message.header.command {
            AUTHENTICATION_INFORMATION => {
                let wanted = avps.one(REQUESTED_EUTRAN_AUTHENTICATION_INFO)?.group()?;
                Command::AuthenticationInformation {
                    plmn: avps.one(VISITED_PLMN_ID)?.array()?,
                    vectors: wanted.u32_or(NUMBER_OF_REQUESTED_VECTORS, 1)?,
                    resync: wanted.optional(RE_SYNCHRONIZATION_INFO)?.map(Avp::array).transpose()?,
                }
            }
            UPDATE_LOCATION => Command::UpdateLocation {
                plmn: avps.one(VISITED_PLMN_ID)?.array()?,
                flags: avps.one(ULR_FLAGS)?.u32()?,
            },
            PURGE_UE => Command::PurgeUe,
            CANCEL_LOCATION => Command::CancelLocation {
                mme: avps.one(DESTINATION_HOST)?.name_text()?,
                reason: avps.one(CANCELLATION_TYPE)?.u32()?,
            },
            _ => return Err(message.unsupported_command()),
        };
        let user = avps.one(USER_NAME)?;
        if !(6..=15).contains(&user.data.len()) || !user.data.iter().all(u8::is_ascii_digit) {
            return Err(user.invalid("must be an IMSI of 6 to 15 digits"));
        }
        Ok(Self { imsi: user.text()?.to_owned(), command })
    }

    /// The message that `local` sends to `realm`.
    pub fn to_message(&self, local: &Local, realm: &str) -> Message {
        let (command, mut body) = match &self.command {
            Command::AuthenticationInformation { plmn, vectors, resync } => {
                let resync = resync.map(|info| RE_SYNCHRONIZATION_INFO.bytes(info));
                let wanted = [NUMBER_OF_REQUESTED_VECTORS.u32(*vectors)].into_iter().chain(resync);
                let wanted = REQUESTED_EUTRAN_AUTHENTICATION_INFO.group(wanted);
                (AUTHENTICATION_INFORMATION, vec![wanted, VISITED_PLMN_ID.bytes(plmn)])
            }
            Command::UpdateLocation { plmn, flags } => (
                UPDATE_LOCATION,
                vec![RAT_TYPE.u32(RAT_EUTRAN), ULR_FLAGS.u32(*flags), VISITED_PLMN_ID.bytes(plmn)],
            ),
            Command::PurgeUe => (PURGE_UE, Vec::new()),
            Command::CancelLocation { mme, reason } => {
                (CANCEL_LOCATION, vec![DESTINATION_HOST.bytes(mme), CANCELLATION_TYPE.u32(*reason)])
            }
        };
        body.insert(0, USER_NAME.bytes(&self.imsi));
        local.request(APPLICATION, command, realm, body)
    }
}

/// An EPS authentication vector.
#[derive(Clone, PartialEq, Eq)]
pub struct Vector {
    /// The challenge.
    pub rand: [u8; 16],
    /// The response to expect.
    pub xres: Vec<u8>,
    /// The network's proof.
    pub autn: [u8; 16],
    /// The root of the session's keys.
    pub kasme: [u8; 32],
}

/// Leaves out the secrets.
impl fmt::Debug for Vector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Vector").finish_non_exhaustive()
    }
}

impl Vector {
    /// The Authentication-Info AVP of an answer.
    pub fn to_avp(vectors: &[Self]) -> Avp {
        AUTHENTICATION_INFO.group(vectors.iter().zip(1..).map(|(vector, number)| {
            E_UTRAN_VECTOR.group([
                ITEM_NUMBER.u32(number),
                RAND.bytes(vector.rand),
                XRES.bytes(&vector.xres),
                AUTN.bytes(vector.autn),
                KASME.bytes(vector.kasme),
            ])
        }))
    }

    /// The vectors in a successful answer.
    pub fn from_answer(answer: &Message) -> Result<Vec<Self>, Fault> {
        let parse = |vector: &Avp| {
            let vector = vector.group()?;
            Ok(Self {
                rand: vector.one(RAND)?.array()?,
                xres: vector.one(XRES)?.data.to_vec(),
                autn: vector.one(AUTN)?.array()?,
                kasme: vector.one(KASME)?.array()?,
            })
        };
        answer.avps.one(AUTHENTICATION_INFO)?.group()?.all(E_UTRAN_VECTOR).map(parse).collect()
    }
}

/// An aggregate maximum bit rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ambr {
    /// From the phone, in bits a second.
    pub uplink_bps: u32,
    /// To the phone, in bits a second.
    pub downlink_bps: u32,
}

impl Ambr {
    fn to_avp(self) -> Avp {
        let uplink = MAX_REQUESTED_BANDWIDTH_UL.u32(self.uplink_bps);
        AMBR.group([uplink, MAX_REQUESTED_BANDWIDTH_DL.u32(self.downlink_bps)])
    }

    fn within(parent: &Avps) -> Result<Self, Fault> {
        let rates = parent.one(AMBR)?.group()?;
        Ok(Self {
            uplink_bps: rates.one(MAX_REQUESTED_BANDWIDTH_UL)?.u32()?,
            downlink_bps: rates.one(MAX_REQUESTED_BANDWIDTH_DL)?.u32()?,
        })
    }
}

/// A network that the subscriber may connect to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Apn {
    /// Its name, or `*` for any.
    pub name: String,
    /// The default bearer's QoS class.
    pub qci: u32,
    /// The default bearer's allocation and retention priority, from 1 (highest) to 15.
    pub priority: u32,
    /// The limit for this network.
    pub ambr: Ambr,
}

impl Apn {
    fn to_avp(&self, context: u32) -> Avp {
        let retention = ALLOCATION_RETENTION_PRIORITY.group([
            PRIORITY_LEVEL.u32(self.priority),
            PRE_EMPTION_CAPABILITY.u32(PRE_EMPTION_CAPABILITY_DISABLED),
            PRE_EMPTION_VULNERABILITY.u32(PRE_EMPTION_VULNERABILITY_ENABLED),
        ]);
        APN_CONFIGURATION.group([
            CONTEXT_IDENTIFIER.u32(context),
            PDN_TYPE.u32(PDN_IPV4V6),
            SERVICE_SELECTION.bytes(&self.name),
            EPS_SUBSCRIBED_QOS_PROFILE.group([QOS_CLASS_IDENTIFIER.u32(self.qci), retention]),
            self.ambr.to_avp(),
        ])
    }

    fn parse(configuration: &Avps) -> Result<Self, Fault> {
        let qos = configuration.one(EPS_SUBSCRIBED_QOS_PROFILE)?.group()?;
        let retention = qos.one(ALLOCATION_RETENTION_PRIORITY)?.group()?;
        Ok(Self {
            name: configuration.one(SERVICE_SELECTION)?.name_text()?,
            qci: qos.one(QOS_CLASS_IDENTIFIER)?.u32()?,
            priority: retention.u32_or(PRIORITY_LEVEL, LOWEST_PRIORITY)?,
            ambr: Ambr::within(configuration)?,
        })
    }
}

/// What an MME learns about a subscriber.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subscription {
    /// The phone number's digits.
    pub msisdn: Option<String>,
    /// The limit for all networks together.
    pub ambr: Ambr,
    /// The default comes first.
    pub apns: Vec<Apn>,
}

impl Subscription {
    /// The Subscription-Data AVP of an answer.
    pub fn to_avp(&self) -> Avp {
        let mut profile =
            vec![CONTEXT_IDENTIFIER.u32(1), ALL_APN_CONFIGURATIONS_INCLUDED_INDICATOR.u32(ALL_APNS_INCLUDED)];
        profile.extend(self.apns.iter().zip(1..).map(|(apn, context)| apn.to_avp(context)));
        let mut data = vec![SUBSCRIBER_STATUS.u32(SERVICE_GRANTED)];
        data.extend(self.msisdn.as_deref().map(|digits| MSISDN.bytes(to_tbcd(digits))));
        data.extend([NETWORK_ACCESS_MODE.u32(ONLY_PACKET), self.ambr.to_avp()]);
        data.push(APN_CONFIGURATION_PROFILE.group(profile));
        SUBSCRIPTION_DATA.group(data)
    }

    /// The subscription in a successful answer.
    pub fn from_answer(answer: &Message) -> Result<Self, Fault> {
        let data = answer.avps.one(SUBSCRIPTION_DATA)?.group()?;
        let profile = data.one(APN_CONFIGURATION_PROFILE)?.group()?;
        let default = profile.one(CONTEXT_IDENTIFIER)?.u32()?;
        let mut apns = Vec::new();
        for configuration in profile.all(APN_CONFIGURATION) {
            let configuration = configuration.group()?;
            let is_default = configuration.one(CONTEXT_IDENTIFIER)?.u32()? == default;
            apns.insert(if is_default { 0 } else { apns.len() }, Apn::parse(&configuration)?);
        }
        let msisdn = data.optional(MSISDN)?.map(|number| from_tbcd(&number.data));
        Ok(Self { msisdn, ambr: Ambr::within(&data)?, apns })
    }
}

/// Two digits an octet, the first in the low half, padded with ones (TS 29.002).
fn to_tbcd(digits: &str) -> Vec<u8> {
    let pack = |pair: &[u8]| pair.get(1).map_or(0xf0, |second| second << 4) | (pair[0] & 0x0f);
    digits.as_bytes().chunks(2).map(pack).collect()
}

fn from_tbcd(octets: &[u8]) -> String {
    let halves = octets.iter().flat_map(|octet| [octet & 0x0f, octet >> 4]);
    halves.map_while(|half| char::from_digit(half.into(), 10)).collect()
}
