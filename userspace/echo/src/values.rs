//! The small values that every layer shares.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A subscriber's permanent identity: 6 to 15 digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Imsi(u64);

/// Text that is not the identity that it should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {wanted}")]
pub struct BadIdentity {
    text: String,
    wanted: &'static str,
}

/// The top octet counts the digits, so that leading zeros survive.
const LENGTH_SHIFT: u32 = 56;

impl Imsi {
    /// The digits as a number.
    pub fn number(self) -> u64 {
        self.0 & ((1 << LENGTH_SHIFT) - 1)
    }

    /// The IMSI that lies `count` after this one.
    pub fn plus(self, count: u32) -> Self {
        Self(self.0 + u64::from(count))
    }

    pub(crate) fn to_bits(self) -> u64 {
        self.0
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }
}

fn is_digits(text: &str, lengths: std::ops::RangeInclusive<usize>) -> bool {
    lengths.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}

impl FromStr for Imsi {
    type Err = BadIdentity;

    fn from_str(text: &str) -> Result<Self, BadIdentity> {
        match text.parse::<u64>() {
            Ok(number) if is_digits(text, 6..=15) => Ok(Self((text.len() as u64) << LENGTH_SHIFT | number)),
            _ => Err(BadIdentity { text: text.into(), wanted: "an IMSI, which has 6 to 15 digits" }),
        }
    }
}

impl fmt::Display for Imsi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:01$}", self.number(), (self.0 >> LENGTH_SHIFT) as usize)
    }
}

/// A network: three digits of country code, and two or three of network code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plmn([u8; 6]);

const FILLER: u8 = 0xf;

impl Plmn {
    /// 001/01, which is set aside for tests.
    pub(crate) const TEST: Self = Self([0, 0, 1, 0, 1, FILLER]);

    /// As NAS, GTP and Diameter write it (TS 24.008 section 10.5.1.3).
    pub(crate) fn nas(self) -> [u8; 3] {
        let [c1, c2, c3, n1, n2, n3] = self.0;
        [c2 << 4 | c1, n3 << 4 | c3, n2 << 4 | n1]
    }

    /// As S1AP writes it, where a three-digit network code keeps its order (TS 36.413 section 9.2.3.8).
    pub(crate) fn s1ap(self) -> [u8; 3] {
        let [c1, c2, c3, n1, n2, n3] = self.0;
        if n3 == FILLER { self.nas() } else { [c2 << 4 | c1, n1 << 4 | c3, n3 << 4 | n2] }
    }

    /// The home network's Diameter realm (TS 23.003 section 19.2).
    pub(crate) fn realm(self) -> String {
        let digits = from_tbcd(&to_tbcd(self.0), 0);
        let (country, network) = digits.split_at(3.min(digits.len()));
        format!("epc.mnc{network:0>3}.mcc{country}.3gppnetwork.org")
    }
}

impl FromStr for Plmn {
    type Err = BadIdentity;

    fn from_str(text: &str) -> Result<Self, BadIdentity> {
        if !is_digits(text, 5..=6) {
            return Err(BadIdentity { text: text.into(), wanted: "a PLMN, which has 5 or 6 digits" });
        }
        Ok(Self(std::array::from_fn(|index| text.as_bytes().get(index).map_or(FILLER, |digit| digit - b'0'))))
    }
}

/// An eNodeB within the network: the kind of its identity in the top four bits, then the identity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EnbId(pub u32);

impl fmt::Display for EnbId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0 & 0x0fff_ffff)
    }
}

/// Where a phone is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub tac: u16,
    pub cell: u32,
}

/// One end of a GTP tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    /// Where its packets go.
    pub address: IpAddr,
    /// What they are labelled with.
    pub teid: u32,
}

/// An aggregate maximum bit rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ambr {
    /// From the phone, in kilobits a second.
    pub uplink_kbps: u32,
    /// To the phone, in kilobits a second.
    pub downlink_kbps: u32,
}

/// The class of a default bearer, and its allocation and retention priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Qos {
    pub qci: u8,
    pub priority: u8,
}

/// Two digits an octet, the first in the low half, padded with ones.
pub fn to_tbcd(digits: impl IntoIterator<Item = u8>) -> Vec<u8> {
    let digits: Vec<u8> = digits.into_iter().map(|digit| digit & 0xf).collect();
    digits.chunks(2).map(|pair| pair.get(1).unwrap_or(&FILLER) << 4 | pair[0]).collect()
}

/// The digits up to the first half octet that is none, leaving out the first `skip` halves.
pub fn from_tbcd(octets: &[u8], skip: usize) -> String {
    let halves = octets.iter().flat_map(|octet| [octet & 0xf, octet >> 4]).skip(skip);
    halves.map_while(|half| char::from_digit(half.into(), 10)).collect()
}

/// An access point name as labels, each after its length (TS 23.003 section 9.1).
pub fn to_labels(name: &str) -> Vec<u8> {
    name.split('.').flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes())).collect()
}

/// The network identifier of an access point name, in lower case. What is not printable becomes `?`.
pub fn from_labels(mut octets: &[u8]) -> String {
    let mut labels = Vec::new();
    while let Some((&length, rest)) = octets.split_first() {
        let (label, rest) = rest.split_at(rest.len().min(length.into()));
        let shown = |byte: &u8| if byte.is_ascii_graphic() { byte.to_ascii_lowercase().into() } else { '?' };
        labels.push(label.iter().map(shown).collect::<String>());
        octets = rest;
    }
    if let [.., mnc, mcc, gprs] = &labels[..]
        && mnc.starts_with("mnc")
        && mcc.starts_with("mcc")
        && gprs == "gprs"
    {
        labels.truncate(labels.len() - 3);
    }
    labels.join(".")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_three_digit_network_code_is_ordered_differently_in_s1ap() {
        let (short, long): (Plmn, Plmn) = ("00101".parse().unwrap(), "310410".parse().unwrap());
        assert_eq!([short.nas(), short.s1ap()], [[0x00, 0xf1, 0x10]; 2]);
        assert_eq!([long.nas(), long.s1ap()], [[0x13, 0x00, 0x14], [0x13, 0x40, 0x01]]);
    }

    #[test]
    fn an_access_point_name_loses_its_case_and_its_operator() {
        assert_eq!(from_labels(&to_labels("My.APN.mnc001.MCC001.gprs")), "my.apn");
    }

    proptest! {
        #[test]
        fn an_imsi_keeps_its_digits(digits in "[0-9]{6,15}") {
            prop_assert_eq!(&digits.parse::<Imsi>().unwrap().to_string(), &digits);
            prop_assert_eq!(from_tbcd(&to_tbcd(digits.bytes()), 0), digits);
        }

        #[test]
        fn any_octets_give_a_printable_name(octets: Vec<u8>) {
            prop_assert!(from_labels(&octets).bytes().all(|byte| byte.is_ascii_graphic()));
        }
    }
}
