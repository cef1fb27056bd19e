//! The header, the information elements, and the seal that ends every message.

use oxirush_security::constant_time_eq;

const PRIVATE_EXTENSION: u8 = 255;
/// The enterprise number that RFC 5612 sets aside, since the project has none of its own.
const ENTERPRISE: [u8; 2] = 32_473u16.to_be_bytes();
const SEAL_BYTES: usize = 16;
const VERSION_2: u8 = 0x40;
const HAS_TEID: u8 = 0x08;

/// Seals messages. GTP itself has no authentication.
#[derive(Clone)]
pub struct Key(pub [u8; 32]);

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it is not GTPv2-C, or its length is wrong")]
    Header,
    #[error("its seal is missing or wrong: the sender has another secret")]
    Seal,
    #[error("its private extension is from another release")]
    Extension,
    #[error("the message type {0} is not served")]
    Type(u8),
    #[error("the element of type {0} is missing or cut short")]
    Element(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: u8,
    pub teid: Option<u32>,
    /// 24 bits.
    pub sequence: u32,
}

/// Elements being written.
#[derive(Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn put(&mut self, kind: u8, instance: u8, value: &[u8]) -> &mut Self {
        let [high, low] = (value.len() as u16).to_be_bytes();
        self.0.extend([kind, high, low, instance]);
        self.0.extend(value);
        self
    }

    /// The whole message, ending in a private extension with `extension` and the seal.
    pub fn finish(mut self, header: Header, extension: &[u8], key: &Key) -> Vec<u8> {
        self.put(PRIVATE_EXTENSION, 0, &[&ENTERPRISE, extension, &[0; SEAL_BYTES]].concat());
        let mut message = vec![VERSION_2 | header.teid.map_or(0, |_| HAS_TEID), header.kind, 0, 0];
        message.extend(header.teid.into_iter().flat_map(u32::to_be_bytes));
        message.extend((header.sequence << 8).to_be_bytes());
        message.extend(self.0);
        let length = (message.len() as u16).wrapping_sub(4);
        message[2..4].copy_from_slice(&length.to_be_bytes());
        let end = message.len() - SEAL_BYTES;
        let seal = blake3::keyed_hash(&key.0, &message[..end]);
        message[end..].copy_from_slice(&seal.as_bytes()[..SEAL_BYTES]);
        message
    }
}

/// Elements being read. Unknown ones are passed over.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn find(self, kind: u8, instance: u8) -> Option<&'a [u8]> {
        let mut rest = self.0;
        loop {
            let (&[this, high, low, flags], after) = rest.split_first_chunk()?;
            let (value, after) = after.split_at_checked(u16::from_be_bytes([high, low]).into())?;
            if (this, flags & 0xf) == (kind, instance) {
                return Some(value);
            }
            rest = after;
        }
    }

    pub fn get(self, kind: u8, instance: u8) -> Result<&'a [u8], Malformed> {
        self.find(kind, instance).ok_or(Malformed::Element(kind))
    }

    /// The first `N` octets of an element, which a later release may have made longer.
    pub fn fixed<const N: usize>(self, kind: u8) -> Result<[u8; N], Malformed> {
        self.get(kind, 0)?.first_chunk().copied().ok_or(Malformed::Element(kind))
    }
}

/// The header, the elements and our extension of a message whose seal is right.
pub fn open<'a>(message: &'a [u8], key: &Key) -> Result<(Header, Reader<'a>, &'a [u8]), Malformed> {
    let (&[flags, kind, high, low], rest) = message.split_first_chunk().ok_or(Malformed::Header)?;
    if flags & 0xe0 != VERSION_2 || rest.len() != usize::from(u16::from_be_bytes([high, low])) {
        return Err(Malformed::Header);
    }
    let word = |octets: &'a [u8]| {
        octets
            .split_first_chunk()
            .map(|(word, rest)| (u32::from_be_bytes(*word), rest))
            .ok_or(Malformed::Header)
    };
    let (teid, rest) = match flags & HAS_TEID {
        0 => (None, rest),
        _ => word(rest).map(|(teid, rest)| (Some(teid), rest))?,
    };
    let (sequence, elements) = word(rest)?;
    let (covered, seal) = message.split_last_chunk::<SEAL_BYTES>().ok_or(Malformed::Seal)?;
    if !constant_time_eq(&blake3::keyed_hash(&key.0, covered).as_bytes()[..SEAL_BYTES], seal) {
        return Err(Malformed::Seal);
    }
    let extension = Reader(elements).get(PRIVATE_EXTENSION, 0)?.strip_prefix(&ENTERPRISE);
    let extension = extension.and_then(|value| value.strip_suffix(seal)).ok_or(Malformed::Extension)?;
    Ok((Header { kind, teid, sequence: sequence >> 8 }, Reader(elements), extension))
}
