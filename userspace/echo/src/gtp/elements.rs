//! The information elements that have a structure (TS 29.274 section 8).

use std::net::IpAddr;

use super::wire::{Malformed, Reader, Writer};
use crate::values::{Ambr, Endpoint, Location, Qos};

pub const IMSI: u8 = 1;
pub const CAUSE: u8 = 2;
pub const RECOVERY: u8 = 3;
pub const APN: u8 = 71;
pub const AMBR: u8 = 72;
pub const EBI: u8 = 73;
pub const MEI: u8 = 75;
pub const MSISDN: u8 = 76;
pub const PCO: u8 = 78;
pub const PAA: u8 = 79;
pub const BEARER_QOS: u8 = 80;
pub const RAT_TYPE: u8 = 82;
pub const SERVING_NETWORK: u8 = 83;
pub const ULI: u8 = 86;
pub const F_TEID: u8 = 87;
pub const BEARER_CONTEXT: u8 = 93;
pub const PDN_TYPE: u8 = 99;
pub const APN_RESTRICTION: u8 = 127;
pub const SELECTION_MODE: u8 = 128;

const HAS_V4: u8 = 0x80;
const HAS_V6: u8 = 0x40;
const TAI_AND_ECGI: u8 = 0x18;
const CANNOT_PRE_EMPT: u8 = 0x40;

impl Writer {
    pub fn endpoint(&mut self, instance: u8, interface: u8, end: Endpoint) -> &mut Self {
        let (family, address) = match end.address {
            IpAddr::V4(v4) => (HAS_V4, v4.octets().to_vec()),
            IpAddr::V6(v6) => (HAS_V6, v6.octets().to_vec()),
        };
        self.put(F_TEID, instance, &[&[family | interface][..], &end.teid.to_be_bytes(), &address].concat())
    }

    pub fn cause(&mut self, cause: u8) -> &mut Self {
        self.put(CAUSE, 0, &[cause, 0])
    }

    pub fn ambr(&mut self, ambr: Ambr) -> &mut Self {
        self.put(AMBR, 0, [ambr.uplink_kbps, ambr.downlink_kbps].map(u32::to_be_bytes).as_flattened())
    }

    pub fn location(&mut self, plmn: [u8; 3], at: Location) -> &mut Self {
        self.put(
            ULI,
            0,
            &[&[TAI_AND_ECGI][..], &plmn, &at.tac.to_be_bytes(), &plmn, &at.cell.to_be_bytes()].concat(),
        )
    }

    /// A default bearer has no bit rates of its own.
    pub fn qos(&mut self, qos: Qos) -> &mut Self {
        self.put(
            BEARER_QOS,
            0,
            &[&[CANNOT_PRE_EMPT | (qos.priority & 0xf) << 2, qos.qci][..], &[0; 20]].concat(),
        )
    }

    pub fn unless_empty(&mut self, kind: u8, value: &[u8]) -> &mut Self {
        if value.is_empty() { self } else { self.put(kind, 0, value) }
    }

    pub fn bearer(&mut self, id: u8, fill: impl FnOnce(&mut Self)) -> &mut Self {
        let mut context = Self::default();
        fill(context.put(EBI, 0, &[id]));
        self.put(BEARER_CONTEXT, 0, &context.0)
    }
}

impl Reader<'_> {
    pub fn octet(self, kind: u8) -> Result<u8, Malformed> {
        self.fixed(kind).map(|[octet]| octet)
    }

    pub fn endpoint(self, instance: u8) -> Result<Endpoint, Malformed> {
        let read = |value: &[u8]| {
            let (&[flags, teid @ ..], address) = value.split_first_chunk::<5>()?;
            let address = match flags & HAS_V4 {
                0 => IpAddr::from(*address.first_chunk::<16>()?),
                _ => IpAddr::from(*address.first_chunk::<4>()?),
            };
            Some(Endpoint { address, teid: u32::from_be_bytes(teid) })
        };
        read(self.get(F_TEID, instance)?).ok_or(Malformed::Element(F_TEID))
    }

    pub fn ambr(self) -> Result<Ambr, Malformed> {
        let both = u64::from_be_bytes(self.fixed(AMBR)?);
        Ok(Ambr { uplink_kbps: (both >> 32) as u32, downlink_kbps: both as u32 })
    }

    pub fn location(self) -> Result<Location, Malformed> {
        match self.fixed::<13>(ULI)? {
            [TAI_AND_ECGI, _, _, _, high, low, _, _, _, cell @ ..] => {
                Ok(Location { tac: u16::from_be_bytes([high, low]), cell: u32::from_be_bytes(cell) })
            }
            _ => Err(Malformed::Element(ULI)),
        }
    }

    pub fn qos(self) -> Result<Qos, Malformed> {
        self.fixed(BEARER_QOS).map(|[retention, qci]| Qos { qci, priority: retention >> 2 & 0xf })
    }

    /// The bearer context's identity, and its elements.
    pub fn bearer(self) -> Result<(u8, Self), Malformed> {
        let context = Self(self.get(BEARER_CONTEXT, 0)?);
        Ok((context.octet(EBI)? & 0xf, context))
    }
}
