//! The handshake of the side that connects.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::association::Io;
use crate::types::{CloseReason, Time};
use crate::wire::{self, Chunk, Flow, Init, Offer, Received};

const FIRST_TIMEOUT: Duration = Duration::from_millis(500);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(4);
/// Packets sent, INIT and COOKIE ECHO together, before giving up.
const MAX_ATTEMPTS: u32 = 9;
const MAX_COOKIE_BYTES: usize = 8192;

#[derive(Serialize, Deserialize)]
pub struct Dial {
    pub flow: Flow,
    pub ours: Offer,
    pub retry_at: Time,
    /// The peer's offer and cookie, once its INIT ACK has come.
    answer: Option<(Offer, Vec<u8>)>,
    attempts: u32,
}

pub enum Progress {
    Waiting,
    Connected(Offer),
    Failed(CloseReason),
}

impl Dial {
    pub fn start(io: &mut Io, flow: Flow, ours: Offer) -> Self {
        let mut dial = Self { flow, ours, retry_at: io.now, answer: None, attempts: 0 };
        dial.transmit(io);
        dial
    }

    pub fn transmit(&mut self, io: &mut Io) -> Progress {
        if self.attempts == MAX_ATTEMPTS {
            return Progress::Failed(CloseReason::TimedOut);
        }
        io.transmits.push_back(match &self.answer {
            None => self.flow.packet(0, Chunk::new(wire::INIT, &self.ours.encode())),
            Some((theirs, cookie)) => self.flow.packet(theirs.tag, Chunk::new(wire::COOKIE_ECHO, cookie)),
        });
        self.retry_at = io.now + LONGEST_TIMEOUT.min(FIRST_TIMEOUT * (1 << self.attempts));
        self.attempts += 1;
        Progress::Waiting
    }

    pub fn peer_tag(&self) -> Option<u32> {
        self.answer.as_ref().map(|(theirs, _)| theirs.tag)
    }

    /// Takes a packet whose tag has been checked.
    pub fn receive(&mut self, io: &mut Io, packet: &Received<'_>) -> Progress {
        let chunk = packet.chunks[0];
        match (chunk.kind, &self.answer) {
            (wire::ABORT, _) => Progress::Failed(CloseReason::Refused),
            (wire::INIT_ACK, None) => match Init::parse(chunk.value) {
                Some(Init { mut offer, cookie: Some(cookie), acceptable: true, .. })
                    if cookie.len() <= MAX_COOKIE_BYTES =>
                {
                    offer.addresses.push(packet.flow.remote.ip());
                    self.answer = Some((offer, cookie.to_vec()));
                    self.transmit(io)
                }
                _ => {
                    io.counters.malformed += 1;
                    Progress::Failed(CloseReason::ProtocolViolation)
                }
            },
            (wire::COOKIE_ACK, Some((theirs, _))) => Progress::Connected(theirs.clone()),
            (wire::ERROR, Some(_)) if wire::u16_at(chunk.value, 0) == Some(wire::CAUSE_STALE_COOKIE) => {
                self.answer = None;
                self.transmit(io)
            }
            _ => Progress::Waiting,
        }
    }
}
