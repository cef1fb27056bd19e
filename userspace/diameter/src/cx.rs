//! The requests of Cx, from the call session control functions of IMS to the HSS (TS 29.229).

use crate::dictionary::*;
use crate::{Avp, Avps, Definition, Fault, Message, Outcome};

/// The application identifier.
pub const APPLICATION: u32 = 16_777_216;

const USER_AUTHORIZATION: u32 = 300;
const SERVER_ASSIGNMENT: u32 = 301;
const LOCATION_INFO: u32 = 302;
const MULTIMEDIA_AUTH: u32 = 303;

/// The most public identities that one request may name.
const MAX_IDENTITIES: usize = 32;

/// User-Authorization-Type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authorization {
    /// Which S-CSCF should take this registration?
    Registration,
    /// Which S-CSCF holds the registration that is ending?
    Deregistration,
    /// The assigned S-CSCF does not answer: what must another be able to do?
    Capabilities,
}

/// Server-Assignment-Type, with the values that the HSS treats alike folded together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Assignment {
    /// Only the profile is wanted.
    None,
    /// A registration or its renewal.
    Register,
    /// A call for a user who is not registered.
    UnregisteredUser,
    /// The registration has ended.
    Deregister,
    /// The registration has ended, and the S-CSCF keeps the profile.
    DeregisterKeepingServer,
    /// Authentication failed or timed out.
    AuthenticationFailed,
}

/// The AVPs that count and hold vectors in a MAR, which its answer uses too. Cx has its own, but
/// python-diameter sends those of RFC 4740.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VectorAvps {
    /// SIP-Number-Auth-Items.
    pub count: Definition,
    /// SIP-Auth-Data-Item.
    pub item: Definition,
}

impl VectorAvps {
    fn of(request: &Avps) -> Self {
        match request.all(IETF_SIP_AUTH_DATA_ITEM).next() {
            None => Self { count: SIP_NUMBER_AUTH_ITEMS, item: SIP_AUTH_DATA_ITEM },
            Some(_) => Self { count: IETF_SIP_NUMBER_AUTH_ITEMS, item: IETF_SIP_AUTH_DATA_ITEM },
        }
    }
}

/// A request. An IMPI is a private identity, and an IMPU a public one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// UAR: an I-CSCF asks where to send a REGISTER.
    UserAuthorization {
        /// User-Name.
        impi: String,
        /// Public-Identity.
        impu: String,
        /// Why it asks.
        kind: Authorization,
    },
    /// SAR: an S-CSCF takes or releases a user.
    ServerAssignment {
        /// User-Name, which is there whenever `impus` is empty.
        impi: Option<String>,
        /// Each Public-Identity. Only a deregistration has other than one.
        impus: Vec<String>,
        /// The S-CSCF's SIP URI.
        server: String,
        /// What has happened.
        kind: Assignment,
        /// Whether the S-CSCF has the profile already.
        has_profile: bool,
    },
    /// LIR: an I-CSCF asks where to send a call.
    LocationInfo {
        /// Public-Identity.
        impu: String,
        /// Whether the call is made on behalf of this user.
        originating: bool,
    },
    /// MAR: an S-CSCF asks for authentication vectors.
    MultimediaAuth {
        /// User-Name.
        impi: String,
        /// Public-Identity.
        impu: String,
        /// The S-CSCF's SIP URI.
        server: String,
        /// SIP-Authentication-Scheme, unless the choice is left to the HSS.
        scheme: Option<String>,
        /// How many.
        vectors: u32,
        /// RAND and AUTS, when the ISIM has refused a sequence number.
        resync: Option<[u8; 30]>,
        /// What to answer with.
        carriers: VectorAvps,
    },
}

impl Request {
    /// Reads a request of this application. Session-Id may be absent: python-diameter's UAR has none.
    pub fn parse(message: &Message) -> Result<Self, Fault> {
        let avps = &message.avps;
        let name = |definition| avps.one(definition)?.name_text();
        Ok(match message.header.command {
            USER_AUTHORIZATION => Self::UserAuthorization {
                impi: name(USER_NAME)?,
                impu: name(PUBLIC_IDENTITY)?,
                kind: match avps.u32_or(USER_AUTHORIZATION_TYPE, 0)? {
                    0 => Authorization::Registration,
                    1 => Authorization::Deregistration,
                    2 => Authorization::Capabilities,
                    _ => return Err(avps.one(USER_AUTHORIZATION_TYPE)?.invalid("must be 0, 1 or 2")),
                },
            },
            SERVER_ASSIGNMENT => Self::server_assignment(avps)?,
            LOCATION_INFO => Self::LocationInfo {
                impu: name(PUBLIC_IDENTITY)?,
                originating: avps.optional(ORIGINATING_REQUEST)?.is_some(),
            },
            MULTIMEDIA_AUTH => {
                let carriers = VectorAvps::of(avps);
                let item = avps.one(carriers.item)?.group()?;
                let scheme = item.optional(SIP_AUTHENTICATION_SCHEME)?.map(Avp::text).transpose()?;
                Self::MultimediaAuth {
                    impi: name(USER_NAME)?,
                    impu: name(PUBLIC_IDENTITY)?,
                    server: name(SERVER_NAME)?,
                    scheme: scheme.filter(|name| !name.eq_ignore_ascii_case("unknown")).map(str::to_owned),
                    vectors: avps.u32_or(carriers.count, 1)?,
                    resync: item.optional(SIP_AUTHORIZATION)?.map(Avp::array).transpose()?,
                    carriers,
                }
            }
            _ => return Err(message.unsupported_command()),
        })
    }

    fn server_assignment(avps: &Avps) -> Result<Self, Fault> {
        let assignment = avps.one(SERVER_ASSIGNMENT_TYPE)?;
        let kind = match assignment.u32()? {
            0 => Assignment::None,
            1 | 2 => Assignment::Register,
            3 => Assignment::UnregisteredUser,
            4 | 5 | 8 | 11 => Assignment::Deregister,
            6 | 7 => Assignment::DeregisterKeepingServer,
            9 | 10 => Assignment::AuthenticationFailed,
            _ => return Err(assignment.invalid("must be from 0 to 11")),
        };
        if !matches!(kind, Assignment::Deregister | Assignment::DeregisterKeepingServer) {
            avps.one(PUBLIC_IDENTITY)?;
        }
        if let Some(excess) = avps.all(PUBLIC_IDENTITY).nth(MAX_IDENTITIES) {
            let complaint = format!("occurs more than {MAX_IDENTITIES} times");
            return Err(excess.fault(Outcome::AVP_OCCURS_TOO_MANY_TIMES, &complaint));
        }
        let impus: Vec<_> = avps.all(PUBLIC_IDENTITY).map(Avp::name_text).collect::<Result<_, _>>()?;
        // An S-CSCF that does not know the private identity may send it empty.
        let impi = avps.optional(USER_NAME)?.filter(|user| !user.data.is_empty());
        if impi.is_none() && impus.is_empty() {
            return Err(USER_NAME.missing());
        }
        Ok(Self::ServerAssignment {
            impi: impi.map(Avp::name_text).transpose()?,
            impus,
            server: avps.one(SERVER_NAME)?.name_text()?,
            kind,
            has_profile: avps.u32_or(USER_DATA_ALREADY_AVAILABLE, 0)? == 1,
        })
    }
}
