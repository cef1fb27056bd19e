//! The home subscriber server: S6a and Cx over Diameter, with every subscriber in SandStone.
//!
//! Subscribers are in the store's private space. [`Provisioning`] answers the `subscriber` verbs on any
//! node that runs the store, and [`start`] serves Diameter on those with an `[hss]` table.

mod aka;
pub mod cli;
mod config;
mod directory;
mod mailbox;
mod provisioning;
mod records;
mod server;
mod service;
mod sheet;
mod sqn;
mod subscriber;

pub use config::Config;
pub use provisioning::Provisioning;
pub use server::{Hss, StartError, start};

/// As [`fuzz`], for the identities in a Cx request.
#[doc(hidden)]
pub fn fuzz_identity(text: &str) {
    for identity in [subscriber::canonical_impi(text), subscriber::canonical_impu(text)] {
        assert!(subscriber::leading_digits(&identity).is_none_or(|digits| digits.parse::<u64>().is_ok()));
    }
}

/// Runs the reader of sheets on any bytes, and panics at a fault. It is no part of the interface.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    for row in sheet::decode(input, None)
        .and_then(|text| sheet::read(&text))
        .into_iter()
        .flat_map(|sheet| sheet.rows)
    {
        assert!(row.form.parse().is_ok());
    }
}
