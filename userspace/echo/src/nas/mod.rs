//! NAS (TS 24.301): the messages between a phone and the MME, and their protection.

pub mod downlink;
mod security;
mod uplink;

use serde::{Deserialize, Serialize};

pub use security::{Direction, Header, Security, unverified};
pub use uplink::{Attach, Connect, Detach, Esm, Identity, Malformed, Message, Update, decode};

use crate::s1ap::Network;

/// The key set identifier of a phone that has no keys.
pub const NO_KEY: u8 = 7;

/// EMM causes (section 9.9.3.9).
pub mod emm {
    pub const IMEI_NOT_ACCEPTED: u8 = 5;
    pub const NOT_ALLOWED: u8 = 8;
    pub const IDENTITY_UNKNOWN: u8 = 9;
    pub const IMPLICITLY_DETACHED: u8 = 10;
    pub const PLMN_NOT_ALLOWED: u8 = 11;
    pub const NO_SUITABLE_CELLS: u8 = 15;
    pub const NETWORK_FAILURE: u8 = 17;
    pub const NO_CS_DOMAIN: u8 = 18;
    pub const ESM_FAILURE: u8 = 19;
    pub const SYNCH_FAILURE: u8 = 21;
    pub const CAPABILITIES_MISMATCH: u8 = 23;
    pub const NO_BEARER: u8 = 40;
    pub const INVALID_MANDATORY: u8 = 96;
    pub const NOT_IMPLEMENTED: u8 = 97;
    pub const WRONG_STATE: u8 = 98;
}

/// ESM causes (section 9.9.4.4).
pub mod esm {
    pub const NO_RESOURCES: u8 = 26;
    pub const UNKNOWN_APN: u8 = 27;
    pub const REJECTED_BY_GATEWAY: u8 = 30;
    pub const NOT_SUPPORTED: u8 = 32;
    pub const REGULAR_DEACTIVATION: u8 = 36;
    pub const INVALID_BEARER: u8 = 43;
    pub const LAST_CONNECTION: u8 = 49;
    pub const IPV4_ONLY: u8 = 50;
    pub const NO_INFORMATION: u8 = 53;
    pub const ALREADY_CONNECTED: u8 = 55;
    pub const TOO_MANY_BEARERS: u8 = 65;
    pub const INVALID_PTI: u8 = 81;
    pub const NOT_IMPLEMENTED: u8 = 97;
}

/// A phone's temporary identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guti {
    pub plmn: [u8; 3],
    pub group: u16,
    pub code: u8,
    pub m_tmsi: u32,
}

impl Guti {
    pub fn new(network: &Network, m_tmsi: u32) -> Self {
        Self { plmn: network.plmn.nas(), group: network.group, code: network.code, m_tmsi }
    }

    /// As an EPS mobile identity (section 9.9.3.12).
    pub fn octets(self) -> Vec<u8> {
        [&[0xf6][..], &self.plmn, &self.group.to_be_bytes(), &[self.code], &self.m_tmsi.to_be_bytes()]
            .concat()
    }

    pub fn parse(octets: &[u8]) -> Option<Self> {
        let &[_, p1, p2, p3, g1, g2, code, t1, t2, t3, t4] = octets.first_chunk()?;
        let (group, m_tmsi) = (u16::from_be_bytes([g1, g2]), u32::from_be_bytes([t1, t2, t3, t4]));
        Some(Self { plmn: [p1, p2, p3], group, code, m_tmsi })
    }
}

/// A value after one octet of length.
pub fn lv(value: &[u8]) -> Vec<u8> {
    [&[value.len() as u8], value].concat()
}

/// A value after two octets of length.
pub fn lve(value: &[u8]) -> Vec<u8> {
    [&(value.len() as u16).to_be_bytes(), value].concat()
}
