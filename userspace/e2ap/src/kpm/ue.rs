//! How each kind of node names a phone, from E2SM's common definitions.

use crate::asn::*;
use crate::{GlobalEnb, GlobalGnb, GlobalNgEnb, Plmn};

#[derive(AsnType, Clone, Debug, Decode, Encode, PartialEq, Eq)]
#[rasn(delegate, value("0..=1099511627775"))]
pub struct NgapId(u64);

#[derive(AsnType, Clone, Debug, Decode, Encode, PartialEq, Eq)]
#[rasn(delegate, value("0..=4095"))]
pub struct X2apId(u16);

#[derive(AsnType, Clone, Debug, Decode, Encode, PartialEq, Eq)]
#[rasn(delegate, value("0..=4095", extensible))]
pub struct X2apExtension(Integer);

extensible! {
    pub struct Guami {
        plmn: Plmn,
        #[rasn(size(8))]
        region: BitString,
        #[rasn(size(10))]
        set: BitString,
        #[rasn(size(6))]
        pointer: BitString,
    }

    pub struct Gummei { plmn: Plmn, group: FixedOctetString<2>, code: FixedOctetString<1> }

    pub struct Numbered { id: u32 }

    pub struct AtGnb {
        id: NgapId,
        amf: Guami,
        #[rasn(size("1..=4"))]
        f1: Option<Vec<Numbered>>,
        #[rasn(size("1..=65535"))]
        e1: Option<Vec<Numbered>>,
        ran: Option<FixedOctetString<8>>,
        xn: Option<u32>,
        node: Option<GlobalGnb>,
    }

    pub struct AtUnit { id: u32, ran: Option<FixedOctetString<8>> }

    pub struct AtNgEnb { id: NgapId, amf: Guami, w1: Option<u32>, xn: Option<u32>, node: Option<GlobalNgEnb> }

    pub struct AtEnGnb {
        id: X2apId,
        extension: Option<X2apExtension>,
        node: GlobalEnb,
        f1: Option<u32>,
        #[rasn(size("1..=65535"))]
        e1: Option<Vec<Numbered>>,
        ran: Option<FixedOctetString<8>>,
    }

    pub struct AtEnb {
        id: u32,
        mme: Gummei,
        x2: Option<X2apId>,
        extension: Option<X2apExtension>,
        node: Option<GlobalEnb>,
    }

    #[rasn(choice)]
    pub enum UeId {
        Gnb(AtGnb),
        GnbDu(AtUnit),
        GnbCuUp(AtUnit),
        NgEnb(AtNgEnb),
        NgEnbDu(Numbered),
        EnGnb(AtEnGnb),
        Enb(AtEnb),
    }
}

impl UeId {
    pub fn number(&self) -> u64 {
        match self {
            Self::Gnb(AtGnb { id, .. }) | Self::NgEnb(AtNgEnb { id, .. }) => id.0,
            Self::GnbDu(AtUnit { id, .. })
            | Self::GnbCuUp(AtUnit { id, .. })
            | Self::NgEnbDu(Numbered { id })
            | Self::Enb(AtEnb { id, .. }) => (*id).into(),
            Self::EnGnb(AtEnGnb { id, .. }) => id.0.into(),
        }
    }
}
