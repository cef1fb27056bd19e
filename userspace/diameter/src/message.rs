//! Messages and their framing (RFC 6733 section 3).

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::dictionary::TGPP;
use crate::{Avps, Fault, Outcome};

/// The length of a header.
pub const HEADER_BYTES: usize = 20;
/// The longest message that is accepted.
pub const MAX_MESSAGE_BYTES: usize = 64 * 1024;

const VERSION: u8 = 1;

/// A message's header, without its version and length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// The R bit.
    pub request: bool,
    /// The P bit.
    pub proxiable: bool,
    /// The E bit.
    pub error: bool,
    /// The T bit: the request may have been sent before.
    pub retransmitted: bool,
    /// The command code, of 24 bits.
    pub command: u32,
    /// The application, or 0 for the base protocol.
    pub application: u32,
    /// Pairs an answer with its request on one connection.
    pub hop_by_hop: u32,
    /// Identifies a request across retransmissions.
    pub end_to_end: u32,
}

impl Header {
    /// Reads the header at the start of `input`, whatever its version and length say.
    pub fn peek(input: &[u8]) -> Option<Self> {
        let mut fields = input.get(4..HEADER_BYTES)?;
        let flags = fields.get_u8();
        Some(Self {
            request: flags & 0x80 != 0,
            proxiable: flags & 0x40 != 0,
            error: flags & 0x20 != 0,
            retransmitted: flags & 0x10 != 0,
            command: fields.get_uint(3) as u32,
            application: fields.get_u32(),
            hop_by_hop: fields.get_u32(),
            end_to_end: fields.get_u32(),
        })
    }

    fn flags(&self) -> u8 {
        let bits = [self.request, self.proxiable, self.error, self.retransmitted];
        bits.into_iter().fold(0, |flags, bit| flags << 1 | u8::from(bit)) << 4
    }
}

/// A request or an answer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    /// The header.
    pub header: Header,
    /// The AVPs.
    pub avps: Avps,
}

impl Message {
    /// The length of the message that `stream` starts with, once enough has arrived to tell.
    /// After a fault, the stream's message boundaries are lost.
    pub fn length(stream: &[u8]) -> Result<Option<usize>, Fault> {
        if let Some(version) = stream.first().filter(|version| **version != VERSION) {
            let reason = format!("the message has version {version}; Diameter has version {VERSION}");
            return Err(Fault::new(Outcome::UNSUPPORTED_VERSION, reason));
        }
        let Some(length) = stream.get(1..4).map(|mut field| field.get_uint(3) as usize) else {
            return Ok(None);
        };
        if !(HEADER_BYTES..=MAX_MESSAGE_BYTES).contains(&length) || length % 4 != 0 {
            let reason = format!(
                "the message length {length} is not a multiple of 4 from {HEADER_BYTES} to {MAX_MESSAGE_BYTES}"
            );
            return Err(Fault::new(Outcome::INVALID_MESSAGE_LENGTH, reason));
        }
        Ok(Some(length))
    }

    /// Decodes exactly one message.
    pub fn decode(frame: Bytes) -> Result<Self, Fault> {
        let mut message = Self::default();
        message.decode_from(frame)?;
        Ok(message)
    }

    /// Like [`Self::decode`], but keeps what came before a fault, so that it can be answered.
    pub(crate) fn decode_from(&mut self, frame: Bytes) -> Result<(), Fault> {
        let whole = Self::length(&frame)? == Some(frame.len());
        self.header = Header::peek(&frame).filter(|_| whole).ok_or_else(|| {
            let reason = format!("the message has {} bytes, unlike what its header says", frame.len());
            Fault::new(Outcome::INVALID_MESSAGE_LENGTH, reason)
        })?;
        self.avps.decode(frame.slice(HEADER_BYTES..))
    }

    /// The bytes to send.
    pub fn encode(&self) -> Bytes {
        let mut out = BytesMut::with_capacity(512);
        out.put_u32(0);
        out.put_u8(self.header.flags());
        out.put_uint(self.header.command.into(), 3);
        out.put_u32(self.header.application);
        out.put_u32(self.header.hop_by_hop);
        out.put_u32(self.header.end_to_end);
        self.avps.0.iter().for_each(|avp| avp.encode(&mut out));
        let length = out.len() as u32;
        out[..4].copy_from_slice(&length.to_be_bytes());
        out[0] = VERSION;
        out.freeze()
    }

    /// The result in an answer.
    pub fn outcome(&self) -> Result<Outcome, Fault> {
        Outcome::of(&self.avps)
    }

    /// Refuses an unknown AVP that has the M bit. 3GPP's own pass: each release adds some, and
    /// equipment sets the bit on many that are only informative.
    pub(crate) fn check_mandatory_avps(&self) -> Result<(), Fault> {
        let mut avps = self.avps.0.iter();
        match avps.find(|avp| avp.mandatory && avp.vendor != TGPP && avp.definition().is_none()) {
            Some(avp) => Err(avp.fault(Outcome::AVP_UNSUPPORTED, "is unknown, and marked as mandatory")),
            None => Ok(()),
        }
    }

    pub(crate) fn unsupported_command(&self) -> Fault {
        let Header { command, application, .. } = self.header;
        let reason = format!("command {command} of application {application} is not supported");
        Fault::new(Outcome::COMMAND_UNSUPPORTED, reason)
    }
}
