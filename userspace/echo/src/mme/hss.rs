//! What the MME asks of the HSS, apart from how Diameter carries it.

use serde::{Deserialize, Serialize};

use crate::values::{Ambr, Qos};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// With RAND and AUTS, if the SIM refused the last one.
    Vector(Option<[u8; 30]>),
    UpdateLocation,
    Purge,
}

#[derive(Clone)]
pub enum Answer {
    Vector(holdline_diameter::s6a::Vector),
    Subscription(Subscription),
    Purged,
    /// With the EMM cause for the phone, and the reason for the operator.
    Refused(u8, String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Apn {
    /// In lower case, or `*` for any.
    pub name: String,
    pub qos: Qos,
    pub ambr: Ambr,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subscription {
    pub msisdn: Option<String>,
    pub ambr: Ambr,
    /// The default comes first.
    pub apns: Vec<Apn>,
}

impl Subscription {
    /// What a phone gets when it names no APN and may have any.
    const FALLBACK: &str = "internet";
    const MAX_NAME_BYTES: usize = 62;

    /// The APN that a request for `asked` gets.
    pub fn select(&self, asked: Option<&str>) -> Option<Apn> {
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        let name = asked.or_else(|| self.apns.iter().map(|apn| apn.name.as_str()).find(|&name| name != "*"));
        let name = Some(name.unwrap_or(Self::FALLBACK))
            .filter(|name| name.len() <= Self::MAX_NAME_BYTES && name.split('.').all(is_label))?;
        let find = |wanted| self.apns.iter().find(|apn| apn.name == wanted);
        find(name).or_else(|| find("*")).map(|apn| Apn { name: name.to_owned(), ..apn.clone() })
    }
}
