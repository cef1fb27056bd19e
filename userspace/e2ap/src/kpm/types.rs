//! The ASN.1 of E2SM-KPM. A NULL stands for a part that is never written here, and refused if read.

use super::ue::UeId;
use crate::Plmn;
use crate::asn::*;

enumerated! {
    pub enum True { True }

    pub enum Edge { Start, End }

    pub enum Comparison { Equal, Greater, Less, Contains, Present }
}

#[derive(AsnType, Clone, Debug, Decode, Encode, PartialEq, Eq)]
#[rasn(delegate, value("1..=65535", extensible))]
pub struct Index(Integer);

#[derive(AsnType, Clone, Debug, Decode, Encode, PartialEq, Eq)]
#[rasn(delegate, value("1..=15", extensible))]
pub struct Priority(Integer);

extensible! {
    pub struct Periodic {
        #[rasn(value("1..=4294967295"))]
        pub period_ms: u32,
    }

    #[rasn(choice)]
    pub enum TriggerFormat { Periodic(Periodic) }

    pub struct EventTrigger { pub format: TriggerFormat }

    #[rasn(choice)]
    pub enum Kind {
        #[rasn(size("1..=150", extensible))]
        Name(PrintableString),
        #[rasn(value("1..=65536", extensible))]
        Id(Integer),
    }

    pub struct Slice { pub service: FixedOctetString<1>, pub differentiator: Option<FixedOctetString<3>> }

    #[derive(Default)]
    pub struct Label {
        pub no_label: Option<True>,
        pub plmn: Option<Plmn>,
        pub slice: Option<Slice>,
        #[rasn(value("0..=255", extensible))]
        pub five_qi: Option<Integer>,
        #[rasn(value("0..=63", extensible))]
        pub qfi: Option<Integer>,
        pub qci: Option<u8>,
        pub qci_max: Option<u8>,
        pub qci_min: Option<u8>,
        pub arp_max: Option<Priority>,
        pub arp_min: Option<Priority>,
        pub bitrate_range: Option<Index>,
        pub layer: Option<Index>,
        pub sum: Option<True>,
        pub bin_x: Option<Index>,
        pub bin_y: Option<Index>,
        pub bin_z: Option<Index>,
        pub overrides: Option<True>,
        pub edge: Option<Edge>,
        pub min: Option<True>,
        pub max: Option<True>,
        pub average: Option<True>,
    }

    pub struct LabelItem { pub label: Label }

    pub struct Info {
        pub kind: Kind,
        // The upper bound is over 64K, so PER encodes the length as unconstrained.
        pub labels: Vec<LabelItem>,
    }

    pub struct NodeAction {
        #[rasn(size("1..=65535"))]
        pub info: Vec<Info>,
        #[rasn(value("1..=4294967295"))]
        pub period_ms: u32,
        pub cell: Option<()>,
    }

    #[rasn(choice)]
    pub enum TestKind {
        Gbr(True),
        Ambr(True),
        Stationary(True),
        CatM(True),
        Rsrp(True),
        Rsrq(True),
        #[rasn(extension_addition)]
        UplinkRsrp(True),
        #[rasn(extension_addition)]
        Cqi(True),
        #[rasn(extension_addition)]
        FiveQi(True),
        #[rasn(extension_addition)]
        Qci(True),
        #[rasn(extension_addition)]
        Slice(True),
    }

    #[rasn(choice)]
    pub enum TestValue { Integer(()), Enumerated(()), Boolean(()), Bits(()), Octets(OctetString), Text(()) }

    pub struct Test { pub kind: TestKind, pub comparison: Option<Comparison>, pub value: Option<TestValue> }

    pub struct Condition { pub test: Test }

    pub struct MatchingAction {
        #[rasn(size("1..=32768"))]
        pub conditions: Vec<Condition>,
        pub wanted: NodeAction,
    }

    #[rasn(choice)]
    pub enum ActionFormat {
        Node(NodeAction),
        OneUe(()),
        Conditional(()),
        #[rasn(extension_addition)]
        Matching(MatchingAction),
    }

    pub struct ActionDefinition {
        pub style: Integer,
        pub format: ActionFormat,
    }

    pub struct Header {
        pub start: FixedOctetString<8>,
        pub version: Option<()>,
        pub sender: Option<()>,
        pub kind: Option<()>,
        pub vendor: Option<()>,
    }

    #[rasn(choice)]
    pub enum HeaderFormat { Plain(Header) }

    pub struct IndicationHeader { pub format: HeaderFormat }

    #[rasn(choice)]
    pub enum Item { Integer(u32), Real(OctetString), Missing(()) }

    pub struct Data { pub values: Vec<Item>, pub incomplete: Option<True> }

    pub struct Report {
        #[rasn(size("1..=65535"))]
        pub data: Vec<Data>,
        #[rasn(size("1..=65535"))]
        pub info: Option<Vec<Info>>,
        #[rasn(value("1..=4294967295"))]
        pub period_ms: Option<u32>,
    }

    pub struct UeReport { pub ue: UeId, pub report: Report }

    pub struct UeReports {
        #[rasn(size("1..=65535"))]
        pub reports: Vec<UeReport>,
    }

    #[rasn(choice)]
    pub enum MessageFormat {
        Node(Report),
        Conditional(()),
        #[rasn(extension_addition)]
        PerUe(UeReports),
    }

    pub struct IndicationMessage { pub format: MessageFormat }

    /// FlexRIC and OpenAirInterface put format 3 before the extension marker.
    #[rasn(choice)]
    pub enum FlexricFormat { Node(()), Conditional(()), PerUe(UeReports) }

    pub struct FlexricMessage { pub format: FlexricFormat }
}
