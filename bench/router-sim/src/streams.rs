//! What the client and each server write, and how the servers differ.

use std::rc::Rc;

use fastrand::Rng;

use crate::plan::Plan;

/// How one server's replies depart from the common ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    Same,
    /// One byte is another, as in a `Date` header.
    Byte {
        round: usize,
        at: usize,
    },
    /// Two words have changed places, which no checksum shows.
    Swapped {
        round: usize,
        at: usize,
    },
    /// Some bytes are put in, as by a longer header. At the end of a reply, that leaves a common prefix.
    Longer {
        round: usize,
        at: usize,
        bytes: usize,
    },
    /// Some are left out.
    Shorter {
        round: usize,
        at: usize,
        bytes: usize,
    },
    /// From this round on, a mark comes after every so many bytes, as in a chunked reply.
    Framed {
        round: usize,
        every: usize,
    },
    /// From this round on, every byte is its own, as under TLS.
    Keyed {
        round: usize,
        key: u64,
    },
}

impl Variant {
    pub fn draw(rng: &mut Rng, rounds: &[(usize, usize)]) -> Self {
        let round = rng.usize(..rounds.len());
        let length = rounds[round].1;
        let at = [0, length, rng.usize(..=length), rng.usize(..=length)][rng.usize(..4)];
        let bytes = 1 + (rng.usize(..4000) >> rng.u8(..12));
        match rng.u8(..6) {
            0 => Self::Byte { round, at },
            1 => Self::Swapped { round, at },
            2 => Self::Longer { round, at, bytes },
            3 => Self::Shorter { round, at, bytes },
            4 => Self::Framed { round, every: rng.usize(100..20_000) },
            _ => Self::Keyed { round, key: rng.u64(..) },
        }
    }

    fn apply(self, this_round: usize, reply: &mut Vec<u8>) {
        let length = reply.len();
        match self {
            Self::Byte { round, at } if round == this_round && length != 0 => reply[at.min(length - 1)] ^= 1,
            Self::Swapped { round, at } if round == this_round && length >= 8 => {
                reply[at.min(length - 8)..][..8].rotate_left(4);
            }
            Self::Longer { round, at, bytes } if round == this_round => {
                reply.splice(at..at, vec![b'+'; bytes]);
            }
            Self::Shorter { round, at, bytes } if round == this_round => {
                reply.drain(at.saturating_sub(bytes)..at);
            }
            Self::Framed { round, every } if round <= this_round => {
                *reply = reply.chunks(every).flat_map(|chunk| [chunk, b"\r\n"]).flatten().copied().collect();
            }
            Self::Keyed { round, key } if round <= this_round => {
                Rng::with_seed(key ^ this_round as u64).fill(reply);
            }
            _ => {}
        }
    }
}

/// All that one endpoint writes.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Stream {
    pub bytes: Vec<u8>,
    /// Where each round's part ends.
    pub ends: Vec<usize>,
}

impl Stream {
    fn new(to_server: bool, lengths: impl Iterator<Item = usize>, variant: Variant) -> Rc<Self> {
        let byte = |offset: usize| {
            ((2 * offset as u64 + u64::from(to_server)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8
        };
        let mut stream = Self::default();
        let mut offset = 0;
        for (round, length) in lengths.enumerate() {
            let mut part = (offset..offset + length).map(byte).collect();
            variant.apply(round, &mut part);
            stream.bytes.append(&mut part);
            stream.ends.push(stream.bytes.len());
            offset += length;
        }
        Rc::new(stream)
    }

    pub fn of_client(plan: &Plan) -> Rc<Self> {
        Self::new(true, plan.rounds.iter().map(|&(request, _)| request), Variant::Same)
    }

    pub fn of_servers(plan: &Plan) -> Vec<Rc<Self>> {
        let replies = || plan.rounds.iter().map(|&(_, reply)| reply);
        let common = Self::new(false, replies(), Variant::Same);
        let of = |&variant| {
            if variant == Variant::Same { common.clone() } else { Self::new(false, replies(), variant) }
        };
        plan.variants.iter().map(of).collect()
    }

    /// Whether `bytes` are what it has at `offset`.
    pub fn has(&self, offset: usize, bytes: &[u8]) -> bool {
        bytes.is_empty() || self.bytes.get(offset..offset + bytes.len()) == Some(bytes)
    }
}
