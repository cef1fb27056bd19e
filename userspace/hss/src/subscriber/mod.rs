//! What is known about a subscriber: the profile that an operator writes, and where the phone is.

mod form;
mod ims;
mod values;

use serde::{Deserialize, Serialize};

pub use form::{Field, Form};
pub use ims::{ImsIdentities, canonical_impi, canonical_impu, leading_digits};
pub use values::{parse_imsi, parse_msisdn};

use crate::aka::Keys;

/// A provisioned subscriber.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subscriber {
    pub profile: Profile,
    pub keys: Keys,
}

/// Everything provisioned that is not secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub imsi: String,
    pub name: Option<String>,
    pub msisdn: Option<String>,
    pub amf: u16,
    /// The default comes first.
    pub apns: Vec<Apn>,
    pub uplink_mbps: u32,
    pub downlink_mbps: u32,
    /// Derived from the IMSI when absent.
    pub impi: Option<String>,
    /// Derived from the IMSI and the MSISDN when there are none.
    pub impus: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Apn {
    pub name: String,
    pub qci: u32,
}

/// An identity other than the IMSI. It belongs to one subscriber at most, and has an index entry.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Alias {
    /// [`Field::Msisdn`], [`Field::Impi`] or [`Field::Impu`].
    pub field: Field,
    pub value: String,
}

impl Profile {
    pub fn aliases(&self) -> Vec<Alias> {
        let alias = |field| move |value: &String| Alias { field, value: value.clone() };
        let singles =
            self.msisdn.iter().map(alias(Field::Msisdn)).chain(self.impi.iter().map(alias(Field::Impi)));
        singles.chain(self.impus.iter().map(alias(Field::Impu))).collect()
    }
}

/// The MME that serves a subscriber.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mme {
    pub host: String,
    pub realm: String,
    /// The Diameter peer that it is reached through: itself, or a relay.
    pub via: String,
}

/// A subscriber's state in IMS. All its public identities register together.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", content = "scscf", rename_all = "snake_case")]
pub enum Registration {
    #[default]
    NotRegistered,
    /// This S-CSCF has asked for vectors.
    Authenticating(String),
    Registered(String),
    /// This S-CSCF keeps the profile of a user who is not registered.
    Unregistered(String),
}

impl Registration {
    pub fn scscf(&self) -> Option<&str> {
        match self {
            Self::NotRegistered => None,
            Self::Authenticating(scscf) | Self::Registered(scscf) | Self::Unregistered(scscf) => Some(scscf),
        }
    }
}
