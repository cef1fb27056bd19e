//! One datagram: a clear header, a piece of a message under AES-256-GCM, and the tag.

use std::fmt;

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use holdline_node::Secret;
use holdline_router::steer::header::{BACKUP, KEY_AT, MAGIC, PRIMARY, ROLE_AT};

use crate::Role;

/// The longest message.
pub const MAX_MESSAGE_BYTES: usize = 64 << 10;

/// The longest datagram, which fits an MTU of 1,400 bytes on IPv6.
pub const MAX_DATAGRAM_BYTES: usize = 1352;

/// The longest message that needs only one datagram.
pub const PIECE_BYTES: usize = MAX_DATAGRAM_BYTES - HEADER_BYTES - TAG_BYTES;

const INDEX_AT: usize = 6;
const COUNT_AT: usize = 7;
const SENDER_AT: usize = 16;
const SEQUENCE_AT: usize = 32;
const TIME_AT: usize = 40;
const HEADER_BYTES: usize = 48;
const TAG_BYTES: usize = 16;

/// Random for each socket. Each has a key of its own, so its sequence numbers can serve as nonces.
pub type SenderId = [u8; 16];

/// The key of one channel. Sockets understand each other if they share the node secret and the channel's name.
#[derive(Clone)]
pub struct ChannelKey([u8; 32]);

impl ChannelKey {
    /// The key for the channel called `name`.
    pub fn new(name: &str, secret: &Secret) -> Self {
        Self(blake3::keyed_hash(&secret.derive("steered datagrams"), name.as_bytes()).into())
    }

    pub(crate) fn cipher(&self, sender: &SenderId) -> Aes256Gcm {
        Aes256Gcm::new(blake3::keyed_hash(&self.0, sender).as_bytes().into())
    }
}

impl fmt::Debug for ChannelKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("ChannelKey(..)")
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub role: Role,
    pub index: u8,
    pub count: u8,
    pub key: u64,
    pub sender: SenderId,
    /// A message's pieces have consecutive numbers.
    pub sequence: u64,
    /// The sender's Unix time.
    pub time_ms: u64,
}

/// A datagram whose shape is right, and whose seal is yet to be checked.
pub struct Sealed<'datagram> {
    pub header: Header,
    clear: &'datagram [u8; HEADER_BYTES],
    piece: &'datagram [u8],
    tag: &'datagram [u8; TAG_BYTES],
}

impl Header {
    fn nonce(&self) -> [u8; 12] {
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(&self.sequence.to_be_bytes());
        nonce
    }

    /// Appends the datagram for `piece`, which has at most [`PIECE_BYTES`], to `out`.
    pub fn seal(&self, cipher: &Aes256Gcm, piece: &[u8], out: &mut Vec<u8>) {
        let mut clear = [0; HEADER_BYTES];
        let mut put = |at: usize, field: &[u8]| clear[at..at + field.len()].copy_from_slice(field);
        put(0, &MAGIC);
        put(INDEX_AT, &[self.index, self.count]);
        put(KEY_AT, &self.key.to_be_bytes());
        put(SENDER_AT, &self.sender);
        put(SEQUENCE_AT, &self.sequence.to_be_bytes());
        put(TIME_AT, &self.time_ms.to_be_bytes());

        let start = out.len();
        out.extend_from_slice(&clear);
        out.extend_from_slice(piece);
        let tag = cipher.encrypt_inout_detached(
            &self.nonce().into(),
            &clear,
            (&mut out[start + HEADER_BYTES..]).into(),
        );
        out.extend_from_slice(&tag.expect("a piece is far below the limit of GCM"));
        out[start + ROLE_AT] = if self.role == Role::Backup { BACKUP } else { PRIMARY };
    }
}

impl<'datagram> Sealed<'datagram> {
    pub fn parse(datagram: &'datagram [u8]) -> Option<Self> {
        let (clear, rest) = datagram.split_first_chunk::<HEADER_BYTES>()?;
        let (piece, tag) = rest.split_last_chunk()?;
        let number = |at: usize| clear[at..].first_chunk().copied().map(u64::from_be_bytes);
        let header = Header {
            role: match clear[ROLE_AT] {
                PRIMARY => Role::Primary,
                BACKUP => Role::Backup,
                _ => return None,
            },
            index: clear[INDEX_AT],
            count: clear[COUNT_AT],
            key: number(KEY_AT)?,
            sender: *clear[SENDER_AT..].first_chunk()?,
            sequence: number(SEQUENCE_AT)?,
            time_ms: number(TIME_AT)?,
        };
        let (index, count) = (usize::from(header.index), usize::from(header.count));
        let has_its_size = if index + 1 == count {
            piece.len() <= PIECE_BYTES && index * PIECE_BYTES + piece.len() <= MAX_MESSAGE_BYTES
        } else {
            piece.len() == PIECE_BYTES && index < count && count <= MAX_MESSAGE_BYTES.div_ceil(PIECE_BYTES)
        };
        (clear.starts_with(&MAGIC) && has_its_size).then_some(Self { header, clear, piece, tag })
    }

    /// The piece, if the seal is right.
    pub fn open(&self, cipher: &Aes256Gcm) -> Option<Vec<u8>> {
        let (mut clear, mut piece) = (*self.clear, self.piece.to_vec());
        clear[ROLE_AT] = 0;
        let nonce = self.header.nonce().into();
        cipher.decrypt_inout_detached(&nonce, &clear, piece.as_mut_slice().into(), self.tag.into()).ok()?;
        Some(piece)
    }
}
