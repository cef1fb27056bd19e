//! The network's plain messages, laid out as in TS 24.301 section 8.

use std::net::Ipv4Addr;

use super::{Guti, emm, lv, lve};
use crate::values::{Ambr, Plmn, to_labels};

pub const IDENTITY_REQUEST: [u8; 3] = [0x07, 0x55, 1];
pub const AUTHENTICATION_REJECT: [u8; 2] = [0x07, 0x54];
pub const DETACH_ACCEPT: [u8; 2] = [0x07, 0x46];

const EMM_CAUSE: u8 = 0x53;

pub fn authentication_request(ksi: u8, rand: &[u8; 16], autn: &[u8; 16]) -> Vec<u8> {
    [&[0x07, 0x52, ksi][..], rand, &lv(autn)].concat()
}

/// It also asks for the IMEISV. `hash` covers a request that came unprotected.
pub fn security_mode_command(eea: u8, eia: u8, ksi: u8, algorithms: &[u8], hash: Option<[u8; 8]>) -> Vec<u8> {
    let hash = hash.map_or(Vec::new(), |hash| [&[0x4f][..], &lv(&hash)].concat());
    [&[0x07, 0x5d, eea << 4 | eia, ksi][..], &lv(algorithms), &[0xc1], &hash].concat()
}

/// What an attach and a tracking area update both grant.
pub struct Registration {
    pub plmn: Plmn,
    pub tac: u16,
    pub update_seconds: u32,
    /// The phone also asked for the circuit-switched domain, which there is none of.
    pub combined: bool,
}

impl Registration {
    fn areas(&self) -> Vec<u8> {
        lv(&[&[0][..], &self.plmn.nas(), &self.tac.to_be_bytes()].concat())
    }

    fn cause(&self) -> &'static [u8] {
        if self.combined { &[EMM_CAUSE, emm::NO_CS_DOMAIN] } else { &[] }
    }

    pub fn attach_accept(&self, guti: Guti, activation: &[u8]) -> Vec<u8> {
        let start = [0x07, 0x42, 1, gprs_timer(self.update_seconds)];
        [&start[..], &self.areas(), &lve(activation), &[0x50], &lv(&guti.octets()), self.cause()].concat()
    }

    pub fn update_accept(&self, bearers: u16) -> Vec<u8> {
        let start = [0x07, 0x49, 0, 0x5a, gprs_timer(self.update_seconds), 0x54];
        [&start[..], &self.areas(), &[0x57], &lv(&bearers.to_le_bytes()), self.cause()].concat()
    }
}

/// TS 24.008 section 10.5.7.3: up to 31 units of 2 seconds, a minute or 6 minutes, rounded down.
fn gprs_timer(seconds: u32) -> u8 {
    match seconds {
        0..64 => (seconds / 2) as u8,
        64..1920 => 0x20 | (seconds / 60) as u8,
        _ => 0x40 | (seconds / 360).min(31) as u8,
    }
}

pub fn attach_reject(cause: u8, refusal: Option<&[u8]>) -> Vec<u8> {
    let container = refusal.map_or(Vec::new(), |refusal| [&[0x78][..], &lve(refusal)].concat());
    [&[0x07, 0x44, cause][..], &container].concat()
}

pub fn update_reject(cause: u8) -> Vec<u8> {
    vec![0x07, 0x4b, cause]
}

pub fn service_reject(cause: u8) -> Vec<u8> {
    vec![0x07, 0x4e, cause]
}

pub fn status(cause: u8) -> Vec<u8> {
    vec![0x07, 0x60, cause]
}

/// With a cause the phone stays detached, and without one it attaches again.
pub fn detach_request(cause: Option<u8>) -> Vec<u8> {
    cause.map_or(vec![0x07, 0x45, 1], |cause| vec![0x07, 0x45, 2, EMM_CAUSE, cause])
}

pub fn information_request(pti: u8) -> Vec<u8> {
    vec![0x02, pti, 0xd9]
}

/// Any ESM message of type `kind` that has a cause and no bearer.
pub fn session_reject(kind: u8, pti: u8, cause: u8) -> Vec<u8> {
    vec![0x02, pti, kind, cause]
}

pub fn connect_reject(pti: u8, cause: u8) -> Vec<u8> {
    session_reject(0xd1, pti, cause)
}

pub fn disconnect_reject(pti: u8, cause: u8) -> Vec<u8> {
    session_reject(0xd3, pti, cause)
}

pub fn deactivate(bearer: u8, pti: u8, cause: u8) -> Vec<u8> {
    vec![bearer << 4 | 2, pti, 0xcd, cause]
}

/// An Activate Default EPS Bearer Context Request.
pub struct Activation<'a> {
    pub bearer: u8,
    pub pti: u8,
    pub qci: u8,
    pub apn: &'a str,
    pub address: Ipv4Addr,
    pub ambr: Ambr,
    pub cause: Option<u8>,
    pub options: &'a [u8],
}

impl Activation<'_> {
    pub fn encode(&self) -> Vec<u8> {
        let mut message = vec![self.bearer << 4 | 2, self.pti, 0xc1, 1, self.qci];
        message.extend(lv(&to_labels(self.apn)));
        message.extend([5, 1].into_iter().chain(self.address.octets()));
        let (down, up) = (bit_rate(self.ambr.downlink_kbps), bit_rate(self.ambr.uplink_kbps));
        message.extend([0x5e, 6, down[0], up[0], down[1], up[1], down[2], up[2]]);
        message.extend(self.cause.into_iter().flat_map(|cause| [0x58, cause]));
        if !self.options.is_empty() {
            message.extend([0x27].into_iter().chain(lv(self.options)));
        }
        message
    }
}

/// The three octets that one direction of an APN-AMBR has (section 9.9.4.2), rounded down.
fn bit_rate(kbps: u32) -> [u8; 3] {
    const STEP_KBPS: u32 = 256_000;
    let steps = (kbps.saturating_sub(1) / STEP_KBPS).min(254);
    let rest = (kbps - steps * STEP_KBPS).min(STEP_KBPS);
    let (base, extended) = match rest {
        0 => (0xff, 0),
        1..64 => (rest, 0),
        64..576 => (64 + (rest - 64) / 8, 0),
        576..8700 => (128 + (rest.min(8640) - 576) / 64, 0),
        8700..17_000 => (0xfe, (rest.min(16_000) - 8600) / 100),
        17_000..130_000 => (0xfe, 74 + (rest.min(128_000) - 16_000) / 1000),
        _ => (0xfe, 186 + (rest - 128_000) / 2000),
    };
    [base as u8, extended as u8, steps as u8]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bit_rates_are_those_of_the_table() {
        let rates = [63, 568, 8640, 8700, 16_000, 17_000, 128_000, 256_000, 1_000_000].map(bit_rate);
        let expected = [
            [0x3f, 0, 0],
            [0x7f, 0, 0],
            [0xfe, 0, 0],
            [0xfe, 1, 0],
            [0xfe, 0x4a, 0],
            [0xfe, 0x4b, 0],
            [0xfe, 0xba, 0],
            [0xfe, 0xfa, 0],
            [0xfe, 0xee, 3],
        ];
        assert_eq!(rates, expected);
    }

    #[test]
    fn timers_never_exceed_what_was_asked() {
        assert_eq!([2, 63, 64, 1919, 3240, 11_160].map(gprs_timer), [0x01, 0x1f, 0x21, 0x3f, 0x49, 0x5f]);
    }
}
