//! The AVPs that Holdline reads or writes, under their names in the specifications.

use crate::Definition;
use crate::Kind::{Fixed, Group, Octets, Text, U32};

/// The vendor of the base protocol's AVPs.
pub const IETF: u32 = 0;
/// The vendor number of 3GPP.
pub const TGPP: u32 = 10415;

macro_rules! define {
    ($($name:ident = $vendor:expr, $code:expr, $mandatory:expr, $kind:expr;)*) => {
        $(
            #[doc = concat!("AVP ", $code, " of ", stringify!($vendor), ".")]
            pub const $name: Definition = Definition {
                constant: stringify!($name),
                code: $code,
                vendor: $vendor,
                mandatory: $mandatory,
                kind: $kind,
            };
        )*
        /// Every definition.
        pub const ALL: &[Definition] = &[$($name),*];
    };
}

// Name = vendor, code, M bit, format.
define! {
    USER_NAME = IETF, 1, true, Text;
    CLASS = IETF, 25, true, Octets;
    PROXY_STATE = IETF, 33, true, Octets;
    EVENT_TIMESTAMP = IETF, 55, true, U32;
    HOST_IP_ADDRESS = IETF, 257, true, Octets;
    AUTH_APPLICATION_ID = IETF, 258, true, U32;
    ACCT_APPLICATION_ID = IETF, 259, true, U32;
    VENDOR_SPECIFIC_APPLICATION_ID = IETF, 260, true, Group;
    SESSION_ID = IETF, 263, true, Text;
    ORIGIN_HOST = IETF, 264, true, Text;
    SUPPORTED_VENDOR_ID = IETF, 265, true, U32;
    VENDOR_ID = IETF, 266, true, U32;
    FIRMWARE_REVISION = IETF, 267, false, U32;
    RESULT_CODE = IETF, 268, true, U32;
    PRODUCT_NAME = IETF, 269, false, Text;
    DISCONNECT_CAUSE = IETF, 273, true, U32;
    AUTH_SESSION_STATE = IETF, 277, true, U32;
    ORIGIN_STATE_ID = IETF, 278, true, U32;
    FAILED_AVP = IETF, 279, true, Group;
    PROXY_HOST = IETF, 280, true, Text;
    ERROR_MESSAGE = IETF, 281, false, Text;
    ROUTE_RECORD = IETF, 282, true, Text;
    DESTINATION_REALM = IETF, 283, true, Text;
    PROXY_INFO = IETF, 284, true, Group;
    DESTINATION_HOST = IETF, 293, true, Text;
    ORIGIN_REALM = IETF, 296, true, Text;
    EXPERIMENTAL_RESULT = IETF, 297, true, Group;
    EXPERIMENTAL_RESULT_CODE = IETF, 298, true, U32;
    INBAND_SECURITY_ID = IETF, 299, true, U32;
    DRMP = IETF, 301, false, U32;
    SERVICE_SELECTION = IETF, 493, true, Text;
    OC_SUPPORTED_FEATURES = IETF, 621, false, Group;

    // RFC 4740, whose names 3GPP's AVPs share.
    IETF_SIP_AUTH_DATA_ITEM = IETF, 376, true, Group;
    IETF_SIP_NUMBER_AUTH_ITEMS = IETF, 382, true, U32;

    // Cx: TS 29.229 section 6.3.
    VISITED_NETWORK_IDENTIFIER = TGPP, 600, true, Octets;
    PUBLIC_IDENTITY = TGPP, 601, true, Text;
    SERVER_NAME = TGPP, 602, true, Text;
    SERVER_CAPABILITIES = TGPP, 603, true, Group;
    USER_DATA = TGPP, 606, true, Octets;
    SIP_NUMBER_AUTH_ITEMS = TGPP, 607, true, U32;
    SIP_AUTHENTICATION_SCHEME = TGPP, 608, true, Text;
    SIP_AUTHENTICATE = TGPP, 609, true, Octets;
    SIP_AUTHORIZATION = TGPP, 610, true, Octets;
    SIP_AUTH_DATA_ITEM = TGPP, 612, true, Group;
    SIP_ITEM_NUMBER = TGPP, 613, true, U32;
    SERVER_ASSIGNMENT_TYPE = TGPP, 614, true, U32;
    USER_AUTHORIZATION_TYPE = TGPP, 623, true, U32;
    USER_DATA_ALREADY_AVAILABLE = TGPP, 624, true, U32;
    CONFIDENTIALITY_KEY = TGPP, 625, true, Fixed(16);
    INTEGRITY_KEY = TGPP, 626, true, Fixed(16);
    ORIGINATING_REQUEST = TGPP, 633, true, U32;

    // S6a: TS 29.272 section 7.3.
    MAX_REQUESTED_BANDWIDTH_DL = TGPP, 515, true, U32;
    MAX_REQUESTED_BANDWIDTH_UL = TGPP, 516, true, U32;
    MSISDN = TGPP, 701, true, Octets;
    QOS_CLASS_IDENTIFIER = TGPP, 1028, true, U32;
    RAT_TYPE = TGPP, 1032, false, U32;
    ALLOCATION_RETENTION_PRIORITY = TGPP, 1034, false, Group;
    PRIORITY_LEVEL = TGPP, 1046, false, U32;
    PRE_EMPTION_CAPABILITY = TGPP, 1047, false, U32;
    PRE_EMPTION_VULNERABILITY = TGPP, 1048, false, U32;
    SUBSCRIPTION_DATA = TGPP, 1400, true, Group;
    ULR_FLAGS = TGPP, 1405, true, U32;
    ULA_FLAGS = TGPP, 1406, true, U32;
    VISITED_PLMN_ID = TGPP, 1407, true, Fixed(3);
    REQUESTED_EUTRAN_AUTHENTICATION_INFO = TGPP, 1408, true, Group;
    NUMBER_OF_REQUESTED_VECTORS = TGPP, 1410, true, U32;
    RE_SYNCHRONIZATION_INFO = TGPP, 1411, true, Fixed(30);
    AUTHENTICATION_INFO = TGPP, 1413, true, Group;
    E_UTRAN_VECTOR = TGPP, 1414, true, Group;
    NETWORK_ACCESS_MODE = TGPP, 1417, true, U32;
    ITEM_NUMBER = TGPP, 1419, true, U32;
    CANCELLATION_TYPE = TGPP, 1420, true, U32;
    CONTEXT_IDENTIFIER = TGPP, 1423, true, U32;
    SUBSCRIBER_STATUS = TGPP, 1424, true, U32;
    ALL_APN_CONFIGURATIONS_INCLUDED_INDICATOR = TGPP, 1428, true, U32;
    APN_CONFIGURATION_PROFILE = TGPP, 1429, true, Group;
    APN_CONFIGURATION = TGPP, 1430, true, Group;
    EPS_SUBSCRIBED_QOS_PROFILE = TGPP, 1431, true, Group;
    AMBR = TGPP, 1435, true, Group;
    PUA_FLAGS = TGPP, 1442, true, U32;
    RAND = TGPP, 1447, true, Fixed(16);
    XRES = TGPP, 1448, true, Octets;
    AUTN = TGPP, 1449, true, Fixed(16);
    KASME = TGPP, 1450, true, Fixed(32);
    PDN_TYPE = TGPP, 1456, true, U32;
}
