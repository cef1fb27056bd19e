//! S1AP (TS 36.413), between the wire and the few values that the core acts on.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

use oxirush_s1ap::BitString;
use oxirush_s1ap::s1ap::{GTPTEID, PLMNidentity, TAC, TAI, TBCDSTRING, TransportLayerAddress};
use serde::{Deserialize, Serialize};

pub use decode::{Received, Setup, decode};
pub use encode::{Notice, bearer_ends};

use crate::values::{Ambr, EnbId, Endpoint, Location, Plmn, Qos};

/// The SCTP payload protocol identifier.
pub const PPID: u32 = 18;
/// The largest PDU taken. It leaves room for the agent's own fields in one steered message.
pub const MAX_PDU_BYTES: usize = 48 << 10;
/// The largest NAS message taken.
pub const MAX_NAS_BYTES: usize = 4 << 10;

/// The names of an S1 connection, as far as a message gives them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ids {
    pub mme: Option<u32>,
    pub enb: Option<u32>,
}

/// What eNodeBs are told about the core.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Network {
    pub plmn: Plmn,
    pub group: u16,
    pub code: u8,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    /// As an eNodeB encoded it.
    Relayed(Vec<u8>),
    Normal,
    Detach,
    AuthenticationFailed,
    Unspecified,
    HandedOver,
    HandoverCancelled,
    HandoverFailed,
    UnknownTarget,
    UnknownMmeId,
    UnknownEnbId,
    UnknownPair,
    UnknownPlmn,
    Overload,
    WrongState,
}

/// A bearer that a handover's target has taken, and where it wants forwarded downlink packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admitted {
    pub bearer: u8,
    pub enb: Endpoint,
    pub forward_to: Option<Endpoint>,
}

/// What an eNodeB says about one phone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Uplink {
    Initial {
        nas: Vec<u8>,
        location: Location,
        s_tmsi: Option<(u8, u32)>,
    },
    Nas {
        nas: Vec<u8>,
        location: Location,
    },
    ContextSetUp {
        bearers: Vec<(u8, Endpoint)>,
        failed: Vec<u8>,
    },
    ContextFailed,
    BearersSetUp {
        bearers: Vec<(u8, Endpoint)>,
        failed: Vec<u8>,
    },
    BearersReleased(Vec<u8>),
    Capability(Vec<u8>),
    ReleaseRequest(Cause),
    /// There is no target if it is not an eNodeB.
    HandoverRequired {
        target: Option<EnbId>,
        cause: Cause,
        direct_path: bool,
        container: Vec<u8>,
    },
    HandoverAccepted {
        bearers: Vec<Admitted>,
        container: Vec<u8>,
    },
    HandoverRefused(Cause),
    HandoverCancel,
    Status(Vec<u8>),
    HandoverNotify(Location),
    PathSwitch {
        source: u32,
        bearers: Vec<(u8, Endpoint)>,
        location: Location,
    },
}

/// A bearer for an eNodeB to set up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Erab {
    pub bearer: u8,
    pub qos: Qos,
    pub gateway: Endpoint,
    pub nas: Option<Vec<u8>>,
}

/// What an eNodeB needs to serve a phone. `key` is KeNB, or at a handover NH.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Context {
    pub ambr: Ambr,
    pub bearers: Vec<Erab>,
    /// The phone's EEA and EIA octets, as NAS has them.
    pub algorithms: [u8; 2],
    pub key: [u8; 32],
}

/// What the MME says about one phone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Downlink {
    Nas(Vec<u8>),
    SetUpContext { context: Context, capability: Option<Vec<u8>> },
    SetUpBearer { ambr: Ambr, bearer: Erab },
    ReleaseBearer { ambr: Ambr, bearer: u8, nas: Vec<u8> },
    Release(Cause),
    HandoverRequest { context: Context, ncc: u8, cause: Cause, container: Vec<u8> },
    HandoverCommand { forwarding: Vec<(u8, Endpoint)>, container: Vec<u8> },
    HandoverFailed(Cause),
    HandoverCancelled,
    Status(Vec<u8>),
    PathSwitched { ncc: u8, nh: [u8; 32], algorithms: [u8; 2] },
    PathSwitchFailed(Cause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Paging {
    /// The IMSI modulo 1024.
    pub index: u16,
    pub m_tmsi: u32,
    pub tac: u16,
    /// The phone's own cycle, as 32 frames doubled this often.
    pub drx: Option<u8>,
}

pub fn plmn_identity(plmn: Plmn) -> PLMNidentity {
    PLMNidentity(TBCDSTRING(plmn.s1ap()))
}

pub fn tai(plmn: Plmn, tac: u16) -> TAI {
    TAI::new(plmn_identity(plmn), TAC(tac.to_be_bytes()), None)
}

/// Of an address of both families, this takes the IPv4 one.
pub fn endpoint(address: &TransportLayerAddress<'_>, teid: &GTPTEID) -> Option<Endpoint> {
    let octets = address.0.as_octets();
    let address = match address.0.len() {
        32 | 160 => IpAddr::from(*octets.first_chunk::<4>()?),
        128 => IpAddr::from(*octets.first_chunk::<16>()?),
        _ => return None,
    };
    Some(Endpoint { address, teid: u32::from_be_bytes(teid.0) })
}

fn transport_address(address: IpAddr) -> TransportLayerAddress<'static> {
    TransportLayerAddress(match address {
        IpAddr::V4(v4) => BitString::from(v4.octets()),
        IpAddr::V6(v6) => BitString::from(v6.octets()),
    })
}
