//! An EPS security context, and what it does to messages (TS 24.301 section 4.4, TS 33.401).

use oxirush_security::nas_eps::{self as eps, KAsme, KEnb, KNasEnc, KNasInt};
use oxirush_security::{CipheringAlgorithm, IntegrityAlgorithm, NasCount, constant_time_eq};
use serde::{Deserialize, Serialize};

pub use oxirush_security::Direction;

const EMM: u8 = 7;
const SERVICE_REQUEST: u8 = 0xc7;
const HEADER_BYTES: usize = 6;
const COUNT_LIMIT: u32 = 1 << 24;
/// Room for what is under way, before a count would repeat under one key.
const COUNT_RESERVE: u32 = 1 << 16;

/// The security header types of a protected message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    Signed = 1,
    Ciphered = 2,
    SignedNew = 3,
    CipheredNew = 4,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Security {
    pub ksi: u8,
    pub eea: u8,
    pub eia: u8,
    kasme: [u8; 32],
    cipher_key: [u8; 16],
    integrity_key: [u8; 16],
    /// The lowest unused NAS COUNT of each direction.
    counts: [u32; 2],
}

/// Leaves out the keys.
impl std::fmt::Debug for Security {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Security")
            .field("ksi", &self.ksi)
            .field("counts", &self.counts)
            .finish_non_exhaustive()
    }
}

fn count(value: u32) -> NasCount {
    NasCount::from_parts((value >> 8) as u16, value as u8)
}

fn ciphering(eea: u8) -> CipheringAlgorithm {
    eea.try_into().unwrap_or(CipheringAlgorithm::Aes)
}

fn integrity(eia: u8) -> IntegrityAlgorithm {
    eia.try_into().unwrap_or(IntegrityAlgorithm::Aes)
}

/// What is inside a message, unchecked. It makes sense only if the message was not ciphered.
pub fn unverified(pdu: &[u8]) -> &[u8] {
    match pdu {
        [first, ..] if first & 0xf == EMM && (1..=4).contains(&(first >> 4)) => {
            pdu.get(HEADER_BYTES..).unwrap_or_default()
        }
        _ => pdu,
    }
}

impl Security {
    pub fn new(ksi: u8, kasme: [u8; 32], eea: u8, eia: u8) -> Self {
        let root = KAsme::new(&kasme);
        let cipher_key = *eps::derive_knas_enc(&root, ciphering(eea)).as_octets();
        let integrity_key = *eps::derive_knas_int(&root, integrity(eia)).as_octets();
        Self { ksi, eea, eia, kasme, cipher_key, integrity_key, counts: [0; 2] }
    }

    /// Whether the phone must be authenticated again, before a count runs out.
    pub fn is_worn(&self) -> bool {
        self.counts.iter().any(|&count| count >= COUNT_LIMIT - COUNT_RESERVE)
    }

    fn mac(&self, at: u32, direction: Direction, octets: &[u8]) -> [u8; 4] {
        let key = KNasInt::new(&self.integrity_key);
        eps::nas_mac(&key, count(at), direction, octets, integrity(self.eia)).to_be_bytes()
    }

    fn cipher(&self, at: u32, direction: Direction, header: u8, octets: &mut [u8]) {
        if header == Header::Ciphered as u8 || header == Header::CipheredNew as u8 {
            eps::nas_cipher(
                &KNasEnc::new(&self.cipher_key),
                count(at),
                direction,
                octets,
                ciphering(self.eea),
            );
        }
    }

    fn take_count(&mut self, direction: Direction) -> u32 {
        self.counts[direction as usize] += 1;
        self.counts[direction as usize] - 1
    }

    pub fn protect(&mut self, plain: &[u8], header: Header, direction: Direction) -> Vec<u8> {
        let at = self.take_count(direction);
        let mut pdu = [&[(header as u8) << 4 | EMM, 0, 0, 0, 0, at as u8], plain].concat();
        self.cipher(at, direction, header as u8, &mut pdu[HEADER_BYTES..]);
        let mac = self.mac(at, direction, &pdu[HEADER_BYTES - 1..]);
        pdu[1..5].copy_from_slice(&mac);
        pdu
    }

    /// A Service Request, which has a header of its own.
    pub fn service_request(&mut self) -> Vec<u8> {
        let at = self.take_count(Direction::Uplink);
        let start = [SERVICE_REQUEST, self.ksi << 5 | (at % 32) as u8];
        [&start, &self.mac(at, Direction::Uplink, &start)[2..]].concat()
    }

    /// The plain message, if the MAC is right for a count that was not used yet. That count is then used.
    pub fn open(&mut self, pdu: &[u8], direction: Direction) -> Option<Vec<u8>> {
        let next = self.counts[direction as usize];
        // A replay is taken for a later count, under which its MAC is wrong.
        let estimate = |low: u8, modulus: u32| next + u32::from(low).wrapping_sub(next) % modulus;
        let (at, plain) = match *pdu {
            [SERVICE_REQUEST, numbers, m1, m2, ..] => {
                let at = estimate(numbers, 32);
                let is_right = constant_time_eq(&self.mac(at, direction, &pdu[..2])[2..], &[m1, m2]);
                (is_right && numbers >> 5 == self.ksi).then(|| (at, pdu.to_vec()))?
            }
            [first, _, _, _, _, number, ..] if unverified(pdu).len() < pdu.len() => {
                let (at, mut plain) = (estimate(number, 256), unverified(pdu).to_vec());
                constant_time_eq(&self.mac(at, direction, &pdu[HEADER_BYTES - 1..]), &pdu[1..5])
                    .then_some(())?;
                self.cipher(at, direction, first >> 4, &mut plain);
                (at, plain)
            }
            _ => return None,
        };
        (at < COUNT_LIMIT).then(|| self.counts[direction as usize] = at + 1)?;
        Some(plain)
    }

    /// KeNB, from the count of the latest uplink message.
    pub fn kenb(&self) -> [u8; 32] {
        let latest = self.counts[Direction::Uplink as usize].saturating_sub(1);
        *eps::derive_kenb(&KAsme::new(&self.kasme), count(latest)).as_octets()
    }

    /// The NH that follows `key`, which is KeNB or an earlier NH.
    pub fn next_hop(&self, key: &[u8; 32]) -> [u8; 32] {
        *eps::derive_nh(&KAsme::new(&self.kasme), &KEnb::new(key)).as_octets()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_message_opens_once_and_only_unaltered(
            plain: Vec<u8>, eea in 0..3u8, eia in 1..3u8, lost in 0..200, bit in 8..48usize,
        ) {
            let mut phone = Security::new(1, [7; 32], eea, eia);
            let mut core = phone.clone();
            let pdus: Vec<_> = (0..=lost).map(|_| phone.protect(&plain, Header::Ciphered, Direction::Uplink)).collect();
            let pdu = pdus.last().unwrap();
            let mut altered = pdu.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            prop_assert_eq!(core.open(&altered, Direction::Uplink), None);
            prop_assert_eq!(core.open(pdu, Direction::Uplink), Some(plain));
            prop_assert_eq!(core.open(pdu, Direction::Uplink), None);
            prop_assert_eq!(core.open(&pdus[0], Direction::Uplink), None);
        }
    }
}
