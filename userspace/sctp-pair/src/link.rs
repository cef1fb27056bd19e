//! Seals the datagrams between the members, and rejects replays.
//!
//! A datagram is a version byte, the sending process's random id and its counter, then the
//! XChaCha20-Poly1305 ciphertext. A process is believed only once it has returned our current challenge,
//! and after that only while its counter rises.

use std::net::SocketAddr;

use chacha20poly1305::aead::Aead;
use chacha20poly1305::{KeyInit, XChaCha20Poly1305, XNonce};

use crate::protocol::Beat;

const VERSION: u8 = 1;
const HEADER_BYTES: usize = 17;

pub enum Opened {
    /// From the partner that we know.
    Fresh(Beat),
    /// The first from a new process, which means that the one before it has ended.
    NewPartner(Beat),
    /// Made with our key, but not known to be recent. `true` if its sender awaits an answer.
    Unproven(bool),
    Forged,
}

pub struct Link {
    cipher: XChaCha20Poly1305,
    seed: [u8; 32],
    pub process: u64,
    counter: u64,
    challenge: u64,
    their_challenge: u64,
    /// The partner's process and its highest counter.
    partner: Option<(u64, u64)>,
}

fn nonce(header: &[u8]) -> XNonce {
    let mut nonce = XNonce::default();
    nonce[..HEADER_BYTES].copy_from_slice(header);
    nonce
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().take(8).fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

impl Link {
    /// `service` keeps apart the pairs that share a key.
    pub fn new(key: &[u8; 32], service: SocketAddr, seed: &[u8; 32]) -> Self {
        let material = [&key[..], service.to_string().as_bytes()].concat();
        let key = blake3::derive_key("holdline sctp pair link key", &material);
        let seed = blake3::derive_key("holdline sctp pair link seed", seed);
        let cipher = XChaCha20Poly1305::new(&key.into());
        let process = number(blake3::hash(&seed).as_bytes());
        let mut link =
            Self { cipher, seed, process, counter: 0, challenge: 0, their_challenge: 0, partner: None };
        link.renew_challenge();
        link
    }

    fn renew_challenge(&mut self) {
        self.challenge = number(blake3::keyed_hash(&self.seed, &self.challenge.to_be_bytes()).as_bytes());
    }

    pub fn partner_process(&self) -> Option<u64> {
        self.partner.map(|(process, _)| process)
    }

    pub fn seal(&mut self, beat: &Beat) -> Vec<u8> {
        self.encrypt(&postcard::to_stdvec(&(self.challenge, self.their_challenge, beat)).expect("plain data"))
    }

    pub fn encrypt(&mut self, plain: &[u8]) -> Vec<u8> {
        self.counter += 1;
        let header = [&[VERSION][..], &self.process.to_be_bytes(), &self.counter.to_be_bytes()].concat();
        let sealed = self.cipher.encrypt(&nonce(&header), plain).expect("a datagram is short enough");
        [header, sealed].concat()
    }

    pub fn open(&mut self, datagram: &[u8]) -> Opened {
        let decoded = datagram.split_at_checked(HEADER_BYTES).and_then(|(header, sealed)| {
            let plain = self.cipher.decrypt(&nonce(header), sealed).ok().filter(|_| header[0] == VERSION)?;
            postcard::from_bytes::<(u64, u64, Beat)>(&plain).ok()
        });
        let Some((their_challenge, answer, beat)) = decoded else { return Opened::Forged };
        let (process, counter) = (number(&datagram[1..]), number(&datagram[9..]));
        let known = self.partner.filter(|&(partner, _)| partner == process);
        if process == self.process || known.is_some_and(|(_, highest)| counter <= highest) {
            return Opened::Unproven(false);
        }
        let is_new_challenge =
            std::mem::replace(&mut self.their_challenge, their_challenge) != their_challenge;
        if known.is_none() && answer != self.challenge {
            return Opened::Unproven(is_new_challenge);
        }
        self.partner = Some((process, counter));
        if known.is_some() {
            return Opened::Fresh(beat);
        }
        self.renew_challenge();
        Opened::NewPartner(beat)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Claim, Segment};

    fn link(key: u8, seed: u8) -> Link {
        Link::new(&[key; 32], "192.0.2.10:36412".parse().unwrap(), &[seed; 32])
    }

    fn beat() -> Beat {
        let segment = Segment { bytes: b"001010000000001".to_vec(), ..Segment::default() };
        Beat { claim: Claim::Joining, channel: None, segment, released: 0 }
    }

    /// Returns the first datagram of `sender` that `receiver` believed.
    fn introduce(sender: &mut Link, receiver: &mut Link) -> Vec<u8> {
        sender.open(&receiver.seal(&beat()));
        let datagram = sender.seal(&beat());
        assert!(matches!(receiver.open(&datagram), Opened::NewPartner(_)));
        datagram
    }

    #[test]
    fn a_datagram_is_secret_and_cannot_be_altered() {
        let (mut a, mut b) = (link(1, 1), link(1, 2));
        introduce(&mut a, &mut b);
        let datagram = a.seal(&beat());
        assert!(!datagram.windows(5).any(|window| window == b"00101"));
        for at in 0..datagram.len() {
            let mut altered = datagram.clone();
            altered[at] ^= 1;
            assert!(matches!(b.open(&altered), Opened::Forged));
            assert!(matches!(b.open(&datagram[..at]), Opened::Forged));
        }
        assert!(matches!(link(2, 3).open(&datagram), Opened::Forged));
        assert!(matches!(b.open(&datagram), Opened::Fresh(_)));
    }

    #[test]
    fn a_replay_is_not_believed_even_across_restarts() {
        let (mut a, mut b) = (link(1, 1), link(1, 2));
        let old = introduce(&mut a, &mut b);
        assert!(matches!(b.open(&old), Opened::Unproven(_)));
        assert!(matches!(a.open(&old), Opened::Unproven(_)));
        assert!(matches!(link(1, 3).open(&old), Opened::Unproven(_)));
        introduce(&mut link(1, 4), &mut b);
        assert!(matches!(b.open(&old), Opened::Unproven(_)));
    }
}
