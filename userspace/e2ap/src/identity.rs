//! The names of E2 nodes, of their interfaces, and of a RIC.

use std::fmt;

use crate::asn::*;

/// A mobile network's country and network codes.
#[derive(AsnType, Clone, Debug, Decode, Encode, PartialEq, Eq)]
#[rasn(delegate)]
pub struct Plmn(FixedOctetString<3>);

/// Tells apart the CU-UPs or the DUs of one base station.
#[derive(AsnType, Clone, Copy, Debug, Decode, Encode, PartialEq, Eq)]
#[rasn(delegate, value("0..=68719476735"))]
pub struct UnitId(pub u64);

extensible! {
    #[rasn(choice)]
    pub enum GnbId {
        #[rasn(size("22..=32"))]
        Bits(BitString),
    }

    #[rasn(choice)]
    pub enum EnbId {
        #[rasn(size(20))]
        Macro(BitString),
        #[rasn(size(28))]
        Home(BitString),
        #[rasn(extension_addition, size(18))]
        ShortMacro(BitString),
        #[rasn(extension_addition, size(21))]
        LongMacro(BitString),
    }

    #[rasn(choice)]
    pub enum NgEnbId {
        #[rasn(size(20))]
        Macro(BitString),
        #[rasn(size(18))]
        ShortMacro(BitString),
        #[rasn(size(21))]
        LongMacro(BitString),
    }

    pub struct GlobalGnb { pub plmn: Plmn, pub id: GnbId }

    pub struct GlobalEnb { pub plmn: Plmn, pub id: EnbId }

    pub struct GlobalNgEnb { pub plmn: Plmn, pub id: NgEnbId }

    pub struct GnbNode {
        pub gnb: GlobalGnb,
        pub en_gnb: Option<GlobalGnb>,
        pub cu_up: Option<UnitId>,
        pub du: Option<UnitId>,
    }

    pub struct EnGnbNode { pub en_gnb: GlobalGnb, pub cu_up: Option<UnitId>, pub du: Option<UnitId> }

    pub struct NgEnbNode { pub ng_enb: GlobalNgEnb, pub enb: Option<GlobalEnb>, pub du: Option<UnitId> }

    pub struct EnbNode { pub enb: GlobalEnb }

    /// Shown as a name such as `gnb_001_01_00000e05`, or `gnb_001_01_00000e05_du2` for a part of one.
    #[rasn(choice)]
    pub enum NodeId { Gnb(GnbNode), EnGnb(EnGnbNode), NgEnb(NgEnbNode), Enb(EnbNode) }

    pub struct RicId {
        pub plmn: Plmn,
        #[rasn(size(20))]
        pub id: BitString,
    }

    #[rasn(choice)]
    pub enum NgRanNode { Gnb(GlobalGnb), NgEnb(GlobalNgEnb) }

    pub struct CoreInterface {
        #[rasn(size("1..=150", extensible))]
        pub name: PrintableString,
    }

    pub struct XnInterface { pub node: NgRanNode }

    pub struct UnitInterface { pub unit: UnitId }

    pub struct X2Interface { pub enb: Option<GlobalEnb>, pub en_gnb: Option<GlobalGnb> }

    #[rasn(choice)]
    pub enum ComponentId {
        Ng(CoreInterface),
        Xn(XnInterface),
        E1(UnitInterface),
        F1(UnitInterface),
        W1(UnitInterface),
        S1(CoreInterface),
        X2(X2Interface),
    }
}

fn bits_of(number: u32, width: usize) -> BitString {
    (0..width).rev().map(|bit| number >> bit & 1 == 1).collect()
}

fn number_of(bits: &BitString) -> u64 {
    bits.iter().fold(0, |number, bit| number << 1 | u64::from(*bit))
}

impl Plmn {
    /// From the MCC and MNC as five or six digits, such as `00101`.
    pub fn from_digits(digits: &str) -> Option<Self> {
        let digits: Vec<_> =
            digits.chars().map(|each| Some(each.to_digit(10)? as u8)).collect::<Option<_>>()?;
        let [a, b, c, d, e, f] = match digits[..] {
            [a, b, c, d, e] => [a, b, c, 0xf, d, e],
            ref six => six.try_into().ok()?,
        };
        Some(Self([b << 4 | a, d << 4 | c, f << 4 | e].into()))
    }
}

impl fmt::Display for Plmn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c] = self.0.map(|byte| format!("{:02x}", byte.rotate_left(4)));
        write!(f, "{a}{}_{}{c}", &b[..1], b[1..].trim_start_matches('f'))
    }
}

impl RicId {
    /// Uses the low 20 bits of `id`.
    pub fn new(plmn: Plmn, id: u32) -> Self {
        Self { plmn, id: bits_of(id, 20) }
    }
}

impl NodeId {
    /// A whole gNB with a 32-bit id.
    pub fn gnb(plmn: Plmn, id: u32) -> Self {
        let gnb = GlobalGnb { plmn, id: GnbId::Bits(bits_of(id, 32)) };
        Self::Gnb(GnbNode { gnb, en_gnb: None, cu_up: None, du: None })
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, plmn, bits, cu_up, du) = match self {
            Self::Gnb(GnbNode { gnb: GlobalGnb { plmn, id: GnbId::Bits(bits) }, cu_up, du, .. }) => {
                ("gnb", plmn, bits, *cu_up, *du)
            }
            Self::EnGnb(EnGnbNode { en_gnb: GlobalGnb { plmn, id: GnbId::Bits(bits) }, cu_up, du }) => {
                ("engnb", plmn, bits, *cu_up, *du)
            }
            Self::NgEnb(NgEnbNode { ng_enb: GlobalNgEnb { plmn, id }, du, .. }) => match id {
                NgEnbId::Macro(bits) => ("ngenb", plmn, bits, None, *du),
                NgEnbId::ShortMacro(bits) => ("ngenbs", plmn, bits, None, *du),
                NgEnbId::LongMacro(bits) => ("ngenbl", plmn, bits, None, *du),
            },
            Self::Enb(EnbNode { enb: GlobalEnb { plmn, id } }) => match id {
                EnbId::Macro(bits) => ("enb", plmn, bits, None, None),
                EnbId::Home(bits) => ("enbh", plmn, bits, None, None),
                EnbId::ShortMacro(bits) => ("enbs", plmn, bits, None, None),
                EnbId::LongMacro(bits) => ("enbl", plmn, bits, None, None),
            },
        };
        write!(f, "{kind}_{plmn}_{:08x}", number_of(bits))?;
        cu_up.map_or(Ok(()), |UnitId(unit)| write!(f, "_up{unit:x}"))?;
        du.map_or(Ok(()), |UnitId(unit)| write!(f, "_du{unit:x}"))
    }
}
