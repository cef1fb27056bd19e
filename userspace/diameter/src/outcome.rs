//! Result codes, and the faults that turn into error answers.

use std::fmt;

use crate::dictionary::{EXPERIMENTAL_RESULT, EXPERIMENTAL_RESULT_CODE, RESULT_CODE, TGPP, VENDOR_ID};
use crate::{Avp, Avps};

/// The result that an answer carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// A Result-Code of the base protocol (RFC 6733 section 7.1).
    Base(u32),
    /// An Experimental-Result-Code of 3GPP.
    Experimental(u32),
}

#[expect(missing_docs, reason = "the specifications' own names")]
impl Outcome {
    pub const SUCCESS: Self = Self::Base(2001);
    pub const COMMAND_UNSUPPORTED: Self = Self::Base(3001);
    pub const TOO_BUSY: Self = Self::Base(3004);
    pub const APPLICATION_UNSUPPORTED: Self = Self::Base(3007);
    pub const INVALID_HDR_BITS: Self = Self::Base(3008);
    pub const AUTHENTICATION_REJECTED: Self = Self::Base(4001);
    pub const AVP_UNSUPPORTED: Self = Self::Base(5001);
    pub const INVALID_AVP_VALUE: Self = Self::Base(5004);
    pub const MISSING_AVP: Self = Self::Base(5005);
    pub const AVP_OCCURS_TOO_MANY_TIMES: Self = Self::Base(5009);
    pub const NO_COMMON_APPLICATION: Self = Self::Base(5010);
    pub const UNSUPPORTED_VERSION: Self = Self::Base(5011);
    pub const UNABLE_TO_COMPLY: Self = Self::Base(5012);
    pub const INVALID_AVP_LENGTH: Self = Self::Base(5014);
    pub const INVALID_MESSAGE_LENGTH: Self = Self::Base(5015);
    pub const NO_COMMON_SECURITY: Self = Self::Base(5017);

    pub const FIRST_REGISTRATION: Self = Self::Experimental(2001);
    pub const SUBSEQUENT_REGISTRATION: Self = Self::Experimental(2002);
    pub const UNREGISTERED_SERVICE: Self = Self::Experimental(2003);
    pub const AUTHENTICATION_DATA_UNAVAILABLE: Self = Self::Experimental(4181);
    pub const USER_UNKNOWN: Self = Self::Experimental(5001);
    pub const IDENTITIES_DONT_MATCH: Self = Self::Experimental(5002);
    pub const IDENTITY_NOT_REGISTERED: Self = Self::Experimental(5003);
    pub const IDENTITY_ALREADY_REGISTERED: Self = Self::Experimental(5005);
    pub const AUTH_SCHEME_NOT_SUPPORTED: Self = Self::Experimental(5006);
}

impl Outcome {
    /// The outcome in an answer's AVPs.
    pub fn of(answer: &Avps) -> Result<Self, Fault> {
        match answer.optional(EXPERIMENTAL_RESULT)? {
            Some(result) => Ok(Self::Experimental(result.group()?.one(EXPERIMENTAL_RESULT_CODE)?.u32()?)),
            None => Ok(Self::Base(answer.one(RESULT_CODE)?.u32()?)),
        }
    }

    /// Whether the code is of the 2xxx class.
    pub fn is_success(self) -> bool {
        matches!(self, Self::Base(2000..3000) | Self::Experimental(2000..3000))
    }

    /// Whether the answer has the E bit. Another peer may well serve such a request.
    pub fn is_protocol_error(self) -> bool {
        matches!(self, Self::Base(3000..4000))
    }

    pub(crate) fn to_avp(self) -> Avp {
        match self {
            Self::Base(code) => RESULT_CODE.u32(code),
            Self::Experimental(code) => {
                EXPERIMENTAL_RESULT.group([VENDOR_ID.u32(TGPP), EXPERIMENTAL_RESULT_CODE.u32(code)])
            }
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Base(code) => write!(f, "result {code}"),
            Self::Experimental(code) => write!(f, "experimental result {code}"),
        }
    }
}

/// Why a message is refused, in the form that an error answer needs.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} ({outcome})")]
pub struct Fault {
    /// The code to answer with.
    pub outcome: Outcome,
    /// For Error-Message.
    pub reason: String,
    /// For Failed-AVP.
    pub avp: Option<Avp>,
}

impl Fault {
    /// A fault that blames no AVP.
    pub fn new(outcome: Outcome, reason: impl Into<String>) -> Self {
        Self { outcome, reason: reason.into(), avp: None }
    }

    /// The same fault, blaming `avp`.
    pub fn blaming(self, avp: Avp) -> Self {
        Self { avp: Some(avp), ..self }
    }
}
