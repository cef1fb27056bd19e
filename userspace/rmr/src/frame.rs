//! One message on a TCP stream: a transport prefix, a header, optional data, and the payload.

use std::ops::Range;

/// The longest frame that is read or written.
pub const MAX_FRAME_BYTES: usize = 1 << 20;

/// The subscription id of a message that has none.
pub const NO_SUBSCRIPTION: i32 = -1;

const PREFIX_BYTES: usize = 50;
const HEADER_BYTES: usize = 280;
const MARKER: u8 = b'$';
const VERSION: i32 = 3;
/// Its first byte is the call id.
const DATA1_BYTES: usize = 4;
const HAS_TRACE: u32 = 1;
const HAS_SUBSCRIPTION: u32 = 2;
const IS_CALL: u32 = 4;

/// Offsets in the header.
mod at {
    use super::Range;

    pub const KIND: usize = 0;
    pub const PAYLOAD_LENGTH: usize = 4;
    pub const VERSION: usize = 8;
    pub const TRANSACTION: Range<usize> = 12..44;
    pub const SOURCE: Range<usize> = 76..140;
    pub const MEID: Range<usize> = 140..172;
    pub const FLAGS: usize = 192;
    pub const HEADER_LENGTH: usize = 196;
    pub const TRACE_LENGTH: usize = 200;
    pub const DATA1_LENGTH: usize = 204;
    pub const DATA2_LENGTH: usize = 208;
    pub const SUBSCRIPTION: usize = 212;
    pub const SOURCE_IP: Range<usize> = 216..280;
}

/// Why bytes are no frame, or a frame cannot be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum FrameError {
    #[error("an RMR frame of {0} bytes is shorter than its header")]
    TooShort(usize),
    #[error("an RMR frame of {0} bytes is over the limit of {MAX_FRAME_BYTES}")]
    TooLong(usize),
    #[error("the RMR header has version {0}, not {VERSION}")]
    Version(i32),
    #[error("the lengths in an RMR header do not fit its frame")]
    Lengths,
    #[error("the {0} does not fit its field of the RMR header")]
    Field(&'static str),
}

/// A message. The fixed-width fields are without their padding of zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// The message type; see [`kind`](crate::kind).
    pub kind: i32,
    /// The subscription id, or [`NO_SUBSCRIPTION`].
    pub subscription: i32,
    /// Up to 32 bytes that an answer repeats.
    pub transaction: &'a [u8],
    /// The managed element, such as an E2 node, in up to 32 bytes.
    pub meid: &'a [u8],
    /// The sender as `name:port`, in up to 64 bytes.
    pub source: &'a [u8],
    /// The sender as `ip:port`, in up to 64 bytes.
    pub source_ip: &'a [u8],
    /// Whether the sender blocks until it has an answer. The answer must not have this set.
    pub is_call: bool,
    /// Which of the caller's threads waits. An answer repeats it.
    pub call_id: u8,
    /// Tracing data, which an answer repeats.
    pub trace: &'a [u8],
    /// The message itself.
    pub payload: &'a [u8],
}

fn unpadded(field: &[u8]) -> &[u8] {
    &field[..field.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

/// librmr leaves old bytes behind the end of a name.
fn name(field: &[u8]) -> &[u8] {
    &field[..field.iter().position(|&byte| byte == 0).unwrap_or(field.len())]
}

impl<'a> Frame<'a> {
    /// A message with no other field set.
    pub fn new(kind: i32, payload: &'a [u8]) -> Self {
        Self {
            kind,
            subscription: NO_SUBSCRIPTION,
            transaction: &[],
            meid: &[],
            source: &[],
            source_ip: &[],
            is_call: false,
            call_id: 0,
            trace: &[],
            payload,
        }
    }

    /// The length of the frame that `stream` starts with, once enough has arrived to tell.
    /// After an error, the next frame cannot be found.
    pub fn length(stream: &[u8]) -> Result<Option<usize>, FrameError> {
        // A big-endian copy follows, but librmr trusts this one: old releases answer without updating the copy.
        match stream.first_chunk().map(|&length| u32::from_ne_bytes(length) as usize) {
            Some(length) if length < PREFIX_BYTES + HEADER_BYTES => Err(FrameError::TooShort(length)),
            Some(length) if length > MAX_FRAME_BYTES => Err(FrameError::TooLong(length)),
            length => Ok(length),
        }
    }

    /// Reads one whole frame.
    pub fn decode(frame: &'a [u8]) -> Result<Self, FrameError> {
        let body = frame.get(PREFIX_BYTES..).unwrap_or_default();
        let header = body.first_chunk::<HEADER_BYTES>().ok_or(FrameError::TooShort(frame.len()))?;
        let word = |at: usize| [header[at], header[at + 1], header[at + 2], header[at + 3]];
        let number = |at| i32::from_be_bytes(word(at));
        if number(at::VERSION) != VERSION {
            return Err(FrameError::Version(number(at::VERSION)));
        }
        let mut rest = body;
        let mut take = |at| {
            let length = usize::try_from(number(at)).ok();
            length.and_then(|length| rest.split_off(..length)).ok_or(FrameError::Lengths)
        };
        if take(at::HEADER_LENGTH)?.len() < HEADER_BYTES {
            return Err(FrameError::Lengths);
        }
        let (trace, data1, _) = (take(at::TRACE_LENGTH)?, take(at::DATA1_LENGTH)?, take(at::DATA2_LENGTH)?);
        Ok(Self {
            kind: number(at::KIND),
            subscription: number(at::SUBSCRIPTION),
            transaction: unpadded(&header[at::TRANSACTION]),
            meid: name(&header[at::MEID]),
            source: name(&header[at::SOURCE]),
            source_ip: name(&header[at::SOURCE_IP]),
            is_call: u32::from_ne_bytes(word(at::FLAGS)) & IS_CALL != 0,
            call_id: data1.first().copied().unwrap_or(0),
            trace,
            payload: take(at::PAYLOAD_LENGTH)?,
        })
    }

    /// Appends the frame to `stream`, or on an error nothing.
    pub fn encode(&self, stream: &mut Vec<u8>) -> Result<(), FrameError> {
        let length = PREFIX_BYTES + HEADER_BYTES + self.trace.len() + DATA1_BYTES + self.payload.len();
        if length > MAX_FRAME_BYTES {
            return Err(FrameError::TooLong(length));
        }
        let mut head = [0; PREFIX_BYTES + HEADER_BYTES];
        let (prefix, header) = head.split_at_mut(PREFIX_BYTES);
        prefix[..4].copy_from_slice(&(length as u32).to_ne_bytes());
        prefix[4..8].copy_from_slice(&(length as u32).to_be_bytes());
        prefix[8] = MARKER;
        let mut put = |at: usize, number: i32| header[at..at + 4].copy_from_slice(&number.to_be_bytes());
        put(at::KIND, self.kind);
        put(at::PAYLOAD_LENGTH, self.payload.len() as i32);
        put(at::VERSION, VERSION);
        put(at::HEADER_LENGTH, HEADER_BYTES as i32);
        put(at::TRACE_LENGTH, self.trace.len() as i32);
        put(at::DATA1_LENGTH, DATA1_BYTES as i32);
        put(at::SUBSCRIPTION, self.subscription);
        let flags = (u32::from(!self.trace.is_empty()) * HAS_TRACE)
            | (u32::from(self.subscription != NO_SUBSCRIPTION) * HAS_SUBSCRIPTION)
            | (u32::from(self.is_call) * IS_CALL);
        header[at::FLAGS..at::FLAGS + 4].copy_from_slice(&flags.to_ne_bytes());
        let mut fill = |field: Range<usize>, value: &[u8], what| {
            let place = header[field].get_mut(..value.len()).ok_or(FrameError::Field(what));
            place.map(|place| place.copy_from_slice(value))
        };
        fill(at::TRANSACTION, self.transaction, "transaction id")?;
        fill(at::SOURCE, self.source, "source")?;
        fill(at::MEID, self.meid, "MEID")?;
        fill(at::SOURCE_IP, self.source_ip, "source address")?;
        stream.extend_from_slice(&head);
        stream.extend_from_slice(self.trace);
        stream.extend_from_slice(&[self.call_id, 0, 0, 0]);
        stream.extend_from_slice(self.payload);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn sample() -> Vec<u8> {
        let mut stream = Vec::new();
        let frame =
            Frame { trace: b"tr", call_id: 9, is_call: true, meid: b"gnb", ..Frame::new(7, b"hello") };
        frame.encode(&mut stream).unwrap();
        stream
    }

    #[test]
    fn fields_are_where_librmr_has_them() {
        let stream = sample();
        assert_eq!(stream.len(), 341);
        assert_eq!(stream[4..9], [0, 0, 1, 85, b'$']);
        assert_eq!(stream[50..62], [0, 0, 0, 7, 0, 0, 0, 5, 0, 0, 0, 3]);
        assert_eq!(&stream[190..194], b"gnb\0");
        assert_eq!(stream[242..246], 5u32.to_ne_bytes());
        assert_eq!(stream[246..266], [0, 0, 1, 24, 0, 0, 0, 2, 0, 0, 0, 4, 0, 0, 0, 0, 255, 255, 255, 255]);
        assert_eq!(&stream[330..], b"tr\x09\0\0\0hello");
    }

    #[test]
    fn each_fault_is_named() {
        let damaged = |at: usize, byte| {
            let mut stream = sample();
            stream[at] = byte;
            Frame::decode(&stream).unwrap_err()
        };
        assert_eq!(damaged(61, 2), FrameError::Version(2));
        for (at, byte) in [(57, 6), (54, 0x80), (248, 0), (253, 200)] {
            assert_eq!(damaged(at, byte), FrameError::Lengths);
        }
        assert_eq!(Frame::length(&[1, 2, 3]), Ok(None));
        assert_eq!(Frame::length(&329u32.to_ne_bytes()), Err(FrameError::TooShort(329)));
        assert_eq!(Frame::length(&[0xff; 4]), Err(FrameError::TooLong(u32::MAX as usize)));
        let wide = Frame { meid: &[b'x'; 33], ..Frame::new(1, b"") };
        assert_eq!(wide.encode(&mut Vec::new()), Err(FrameError::Field("MEID")));
    }

    proptest! {
        #[test]
        fn frames_survive_the_wire(
            (kind, subscription, is_call, call_id) in any::<(i32, i32, bool, u8)>(),
            name in vec(1..=255u8, 0..=32),
            payload in vec(any::<u8>(), 0..200),
        ) {
            let (name, payload) = (&name[..], &payload[..]);
            let (transaction, meid, source, source_ip, trace) = (name, name, name, name, payload);
            let frame =
                Frame { kind, subscription, transaction, meid, source, source_ip, is_call, call_id, trace, payload };
            let mut stream = Vec::new();
            frame.encode(&mut stream).unwrap();
            prop_assert_eq!(Frame::length(&stream), Ok(Some(stream.len())));
            prop_assert_eq!(Frame::decode(&stream), Ok(frame));
        }

        #[test]
        fn damage_never_yields_more_than_the_frame(edits in vec((0..341usize, any::<u8>()), 0..40), cut in 300..=341usize) {
            let mut stream = sample();
            edits.into_iter().for_each(|(at, byte)| stream[at] = byte);
            if let Ok(frame) = Frame::decode(&stream[..cut]) {
                prop_assert!(330 + frame.trace.len() + frame.payload.len() <= cut);
            }
        }
    }
}
