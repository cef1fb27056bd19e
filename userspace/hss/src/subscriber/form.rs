//! A subscriber as text: a row of a sheet, or the options of a command.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::values::{self, default_qci};
use super::{Apn, Profile, Subscriber};
use crate::aka::Keys;

const DEFAULT_AMF: u16 = 0x8000;
const DEFAULT_APN: &str = "internet";
const DEFAULT_MBPS: u32 = 1000;

/// A column of a sheet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Field {
    Imsi,
    Name,
    Msisdn,
    K,
    Opc,
    Op,
    Amf,
    Sqn,
    Apn,
    UplinkMbps,
    DownlinkMbps,
    Impi,
    Impu,
}

impl Field {
    /// Each field's heading, then others that mean the same.
    const HEADINGS: [(Self, &[&str]); 13] = [
        (Self::Imsi, &["imsi"]),
        (Self::Name, &["name"]),
        (Self::Msisdn, &["msisdn"]),
        (Self::K, &["k", "ki", "key"]),
        (Self::Opc, &["opc"]),
        (Self::Op, &["op"]),
        (Self::Amf, &["amf"]),
        (Self::Sqn, &["sqn"]),
        (Self::Apn, &["apn", "apns"]),
        (Self::UplinkMbps, &["uplink_mbps"]),
        (Self::DownlinkMbps, &["downlink_mbps"]),
        (Self::Impi, &["impi"]),
        (Self::Impu, &["impu", "impus"]),
    ];

    pub fn all() -> impl Iterator<Item = Self> {
        Self::HEADINGS.into_iter().map(|(field, _)| field)
    }

    pub fn heading(self) -> &'static str {
        Self::HEADINGS[self as usize].1[0]
    }

    /// Ignores case, spaces and punctuation.
    pub fn from_heading(text: &str) -> Option<Self> {
        let letters = |text: &str| text.to_lowercase().replace(|each: char| !each.is_alphanumeric(), "");
        let wanted = letters(text);
        let mut headings = Self::HEADINGS.into_iter();
        headings.find(|(_, names)| names.iter().any(|name| letters(name) == wanted)).map(|(field, _)| field)
    }

    pub fn is_secret(self) -> bool {
        matches!(self, Self::K | Self::Opc | Self::Op)
    }
}

/// The text of each field that was given. An empty one asks for the default.
/// It has no `Debug`, because it may hold keys.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Form(pub BTreeMap<Field, String>);

/// What a [`Form`] says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parsed {
    pub profile: Profile,
    pub keys: Option<Keys>,
    pub sqn: Option<u64>,
}

impl Form {
    /// The form that describes this profile, without keys.
    pub fn of(profile: &Profile) -> Self {
        let apn = |Apn { name, qci }: &Apn| {
            if *qci == default_qci(name) { name.clone() } else { format!("{name}:{qci}") }
        };
        Self(BTreeMap::from([
            (Field::Imsi, profile.imsi.clone()),
            (Field::Name, profile.name.clone().unwrap_or_default()),
            (Field::Msisdn, profile.msisdn.clone().unwrap_or_default()),
            (Field::Amf, format!("0x{:04x}", profile.amf)),
            (Field::Apn, profile.apns.iter().map(apn).collect::<Vec<_>>().join(" ")),
            (Field::UplinkMbps, profile.uplink_mbps.to_string()),
            (Field::DownlinkMbps, profile.downlink_mbps.to_string()),
            (Field::Impi, profile.impi.clone().unwrap_or_default()),
            (Field::Impu, profile.impus.join(" ")),
        ]))
    }

    pub fn get(&self, field: Field) -> &str {
        self.0.get(&field).map_or("", |text| text.trim())
    }

    /// Reads every field. The error has a sentence for each that is wrong.
    pub fn parse(&self) -> Result<Parsed, String> {
        let mut reader = Reader { form: self, errors: Vec::new() };
        let profile = Profile {
            imsi: reader.read(Field::Imsi, values::parse_imsi).unwrap_or_default(),
            name: reader.read(Field::Name, values::parse_name),
            msisdn: reader.read(Field::Msisdn, values::parse_msisdn),
            amf: reader.read(Field::Amf, values::parse_hex).map_or(DEFAULT_AMF, u16::from_be_bytes),
            apns: (reader.read(Field::Apn, values::parse_apns))
                .unwrap_or_else(|| vec![Apn { name: DEFAULT_APN.into(), qci: default_qci(DEFAULT_APN) }]),
            uplink_mbps: reader.read(Field::UplinkMbps, values::parse_mbps).unwrap_or(DEFAULT_MBPS),
            downlink_mbps: reader.read(Field::DownlinkMbps, values::parse_mbps).unwrap_or(DEFAULT_MBPS),
            impi: reader.read(Field::Impi, values::parse_impi),
            impus: reader.read(Field::Impu, values::parse_impus).unwrap_or_default(),
        };
        let parsed = Parsed { profile, keys: reader.keys(), sqn: reader.read(Field::Sqn, values::parse_sqn) };
        if self.get(Field::Imsi).is_empty() {
            reader.errors.insert(0, "imsi is empty".into());
        }
        if reader.errors.is_empty() { Ok(parsed) } else { Err(reader.errors.join(". ")) }
    }

    /// The subscriber that results when the given fields replace those of `existing`.
    pub fn apply_to(&self, existing: Option<&Subscriber>) -> Result<Subscriber, String> {
        let mut whole = existing.map(|existing| Self::of(&existing.profile)).unwrap_or_default();
        whole.0.extend(self.0.clone());
        let Parsed { profile, keys, .. } = whole.parse()?;
        let keys = keys.or_else(|| existing.map(|existing| existing.keys.clone()));
        Ok(Subscriber { profile, keys: keys.ok_or("a new subscriber needs k, and opc or op")? })
    }
}

struct Reader<'a> {
    form: &'a Form,
    errors: Vec<String>,
}

impl Reader<'_> {
    fn read<T>(&mut self, field: Field, parse: impl Fn(&str) -> Result<T, String>) -> Option<T> {
        let text = Some(self.form.get(field)).filter(|text| !text.is_empty())?;
        parse(text).map_err(|error| self.errors.push(format!("{} {error}", field.heading()))).ok()
    }

    fn keys(&mut self) -> Option<Keys> {
        let errors_before = self.errors.len();
        let keys = [Field::K, Field::Opc, Field::Op].map(|field| self.read(field, values::parse_hex));
        let complaint = match keys {
            _ if self.errors.len() > errors_before => return None,
            [None, None, None] => return None,
            [Some(k), Some(opc), None] => return Some(Keys { k, opc }),
            [Some(k), opc, Some(op)] => match Keys::from_op(k, op) {
                keys if opc.is_none_or(|opc| opc == keys.opc) => return Some(keys),
                _ => "opc is not what k and op give; give only one of opc and op",
            },
            [Some(_), None, None] => "k needs opc or op beside it",
            [None, ..] => "k is missing",
        };
        self.errors.push(complaint.into());
        None
    }
}
