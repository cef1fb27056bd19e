//! E2AP v2 and v3 in aligned PER, and the part of E2SM-KPM that an xApp needs to get measurements.
//!
//! The two versions share their encoding, and the later one only adds optional parts, so one set of types reads
//! both. There is no I/O here.
//!
//! ```
//! use holdline_e2ap::{FunctionId, Message, RequestId, SubscriptionDeleteRequest};
//!
//! let request = RequestId::new(1021, 0);
//! let message = Message::from(SubscriptionDeleteRequest { request, function: FunctionId(2) });
//! assert_eq!(Message::decode(&message.encode()?)?, message);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cause;
mod container;
mod elements;
mod identity;
pub mod kpm;
mod messages;

pub use cause::*;
pub use container::{Criticality, DecodeError, EncodeError, Envelope, Fault, Trigger};
pub use elements::*;
pub use identity::*;
pub use messages::*;
pub use rasn::types::OctetString;

/// The SCTP payload protocol identifier.
pub const PPID: u32 = 70;

/// What the modules that declare ASN.1 types share.
mod asn {
    pub use rasn::prelude::*;

    /// Declares SEQUENCE and CHOICE types. Each has an extension marker, as all of E2AP's do.
    macro_rules! extensible {
        ($($item:item)*) => {$(
            #[derive(AsnType, Clone, Debug, Decode, Encode, PartialEq, Eq)]
            #[rasn(automatic_tags)]
            #[non_exhaustive]
            #[allow(missing_docs, reason = "the specification names and describes each part")]
            $item
        )*};
    }

    /// Declares ENUMERATED types with an extension marker.
    macro_rules! enumerated {
        ($($item:item)*) => {$(
            #[derive(AsnType, Clone, Copy, Debug, Decode, Encode, PartialEq, Eq)]
            #[rasn(enumerated)]
            #[non_exhaustive]
            #[allow(missing_docs, reason = "the specification names and describes each value")]
            $item
        )*};
    }
    pub(crate) use {enumerated, extensible};
}
