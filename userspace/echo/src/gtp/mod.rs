//! GTPv2-C (TS 29.274) on S11 and S5, with the request ID in a private extension.

mod elements;
mod messages;
#[cfg(test)]
mod tests;
mod wire;

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

pub use messages::{Datagram, Interface, Packet};
pub use wire::Key;

use crate::protocol::{Author, Ballot};
use crate::values::{Ambr, Endpoint, Imsi, Location, Qos};

/// Cause values (section 8.4).
pub mod cause {
    pub const ACCEPTED: u8 = 16;
    pub const NEW_PDN_TYPE: u8 = 18;
    pub const CONTEXT_NOT_FOUND: u8 = 64;
    pub const NOT_SUPPORTED: u8 = 68;
    pub const PDN_TYPE_NOT_SUPPORTED: u8 = 83;
    pub const NO_ADDRESS_LEFT: u8 = 84;
    /// The general refusal. Here it means that the request is stale, and that nothing was done.
    pub const STALE: u8 = 94;
}

pub const PDN_IPV4: u8 = 1;
pub const PDN_IPV4V6: u8 = 3;

/// Where a request stands in the order of its phone's requests.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub imsi: Imsi,
    pub ballot: Ballot,
    /// The request ID.
    pub id: u64,
    /// Tells apart the side effects of one request.
    pub step: u32,
    pub author: Author,
    /// The encoded event, from which another agent can finish the request.
    pub origin: Vec<u8>,
}

impl Stamp {
    /// For a message that is no side effect of a request.
    pub fn bare(imsi: Imsi, ballot: Ballot) -> Self {
        Self { imsi, ballot, id: 0, step: 0, author: Author::default(), origin: Vec::new() }
    }
}

/// The newest request that a gateway has committed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accepted {
    pub id: u64,
    pub author: Author,
    pub origin: Vec<u8>,
}

/// A Create Session Request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Create {
    pub msisdn: Option<String>,
    pub imeisv: Option<String>,
    pub plmn: [u8; 3],
    pub location: Location,
    /// The sender's.
    pub control: Endpoint,
    /// The SGW's, on S5.
    pub user: Option<Endpoint>,
    pub apn: String,
    pub pdn_type: u8,
    pub ambr: Ambr,
    pub options: Vec<u8>,
    pub bearer: u8,
    pub qos: Qos,
}

/// A Create Session Response that accepts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Created {
    pub cause: u8,
    pub control: Endpoint,
    pub user: Endpoint,
    pub address: Ipv4Addr,
    pub options: Vec<u8>,
    pub bearer: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Create(Box<Create>),
    Modify {
        bearer: u8,
        enb: Endpoint,
    },
    ReleaseAccess,
    Delete {
        bearer: u8,
    },
    DownlinkData {
        bearer: u8,
    },
    /// Refuse lower ballots from now on. It travels as a Change Notification.
    Promise,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    Created(Created),
    Modified { bearer: u8, user: Endpoint },
    Promised(Accepted),
    Cause(u8),
}

/// A request on its way, with the TEID of its receiver.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub teid: u32,
    pub stamp: Stamp,
    pub request: Request,
}

/// A response, with the TEID of its receiver.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    pub teid: u32,
    pub response: Response,
}

impl Answer {
    pub fn cause(teid: u32, cause: u8) -> Self {
        Self { teid, response: Response::Cause(cause) }
    }
}
