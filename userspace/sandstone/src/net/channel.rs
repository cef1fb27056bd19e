//! One authenticated, encrypted connection.
//!
//! Each end sends `HLSS` and the wire version in the clear. A Noise handshake follows, keyed by the
//! node secret. Noise messages have a 16-bit length before them, and their plaintext is a stream of
//! postcard-encoded envelopes, each with a 32-bit length before it.

use std::io;

use bytes::{Buf, BytesMut};
use serde::{Deserialize, Serialize};
use snow::{HandshakeState, TransportState};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::message::WIRE_VERSION;
use crate::{Envelope, Profile};

const PREAMBLE: [u8; 5] = [b'H', b'L', b'S', b'S', WIRE_VERSION];
const PATTERN: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
const MAX_FRAME_BYTES: usize = u16::MAX as usize;
const TAG_BYTES: usize = 16;
const MAX_ENVELOPE_BYTES: usize = 8 << 20;
const READ_BYTES: usize = 16 << 10;

pub(super) struct Credentials {
    pub key: [u8; 32],
    pub me: Profile,
    pub layout: String,
}

/// Each message completes "the peer at ADDRESS ...".
#[derive(Debug, thiserror::Error)]
pub(super) enum LinkError {
    #[error("cannot be reached: {0}")]
    Io(#[from] io::Error),
    #[error("is not a store peer; check sandstone.super_peers")]
    Stranger,
    #[error("speaks version {0} of the peer protocol, and this peer version {WIRE_VERSION}")]
    Version(u8),
    #[error("has another secret; give every node the same secret_file")]
    Secret,
    #[error("has other ring settings ({0}); they must be the same on every peer")]
    Layout(String),
    #[error("sent a malformed message")]
    Malformed,
}

impl From<snow::Error> for LinkError {
    fn from(_: snow::Error) -> Self {
        Self::Secret
    }
}

#[derive(Serialize, Deserialize)]
struct Hello {
    profile: Profile,
    /// A hash, as the home rules may be longer than a frame.
    layout: [u8; 32],
    summary: String,
}

impl Credentials {
    fn handshake(&self) -> Result<snow::Builder<'_>, LinkError> {
        Ok(snow::Builder::new(PATTERN.parse()?).prologue(&PREAMBLE)?.psk(0, &self.key)?)
    }

    async fn say_hello(&self, stream: &mut TcpStream, noise: &mut HandshakeState) -> Result<(), LinkError> {
        let (layout, summary) =
            (blake3::hash(self.layout.as_bytes()).into(), self.layout.chars().take(500).collect());
        let hello = postcard::to_stdvec(&Hello { profile: self.me.clone(), layout, summary });
        let mut frame = vec![0; 4096];
        let length = noise.write_message(&hello.map_err(|_| LinkError::Malformed)?, &mut frame[2..])?;
        frame[..2].copy_from_slice(&(length as u16).to_be_bytes());
        Ok(stream.write_all(&frame[..2 + length]).await?)
    }

    fn check(&self, hello: Hello) -> Result<Profile, LinkError> {
        let same = blake3::hash(self.layout.as_bytes()) == hello.layout;
        if same { Ok(hello.profile) } else { Err(LinkError::Layout(hello.summary)) }
    }
}

async fn exchange_preambles(stream: &mut TcpStream) -> Result<(), LinkError> {
    stream.write_all(&PREAMBLE).await?;
    let mut theirs = [0; PREAMBLE.len()];
    stream.read_exact(&mut theirs).await?;
    match theirs {
        PREAMBLE => Ok(()),
        [.., version] if theirs[..4] == PREAMBLE[..4] => Err(LinkError::Version(version)),
        _ => Err(LinkError::Stranger),
    }
}

async fn hear_hello(stream: &mut TcpStream, noise: &mut HandshakeState) -> Result<Hello, LinkError> {
    let mut frame = vec![0; usize::from(stream.read_u16().await?)];
    stream.read_exact(&mut frame).await?;
    let mut plain = vec![0; frame.len()];
    let length = noise.read_message(&frame, &mut plain)?;
    postcard::from_bytes(&plain[..length]).map_err(|_| LinkError::Malformed)
}

/// Appends an envelope to a plaintext stream.
pub(super) fn encode(envelope: &Envelope, stream: &mut Vec<u8>) {
    let start = stream.len();
    stream.extend([0; 4]);
    if postcard::to_io(envelope, &mut *stream).is_ok() {
        let length = (stream.len() - start - 4) as u32;
        stream[start..start + 4].copy_from_slice(&length.to_be_bytes());
    } else {
        stream.truncate(start);
    }
}

/// Takes the whole envelopes out of a plaintext stream.
fn decode(stream: &mut BytesMut, envelopes: &mut Vec<Envelope>) -> Result<(), LinkError> {
    while let Some((length, rest)) = stream.split_first_chunk() {
        let length = u32::from_be_bytes(*length) as usize;
        if length > MAX_ENVELOPE_BYTES {
            return Err(LinkError::Malformed);
        }
        let Some(body) = rest.get(..length) else { break };
        envelopes.push(postcard::from_bytes(body).map_err(|_| LinkError::Malformed)?);
        stream.advance(4 + length);
    }
    Ok(())
}

/// The first Noise message, if it is whole.
fn first_frame(sealed: &[u8]) -> Option<&[u8]> {
    let (length, rest) = sealed.split_first_chunk()?;
    rest.get(..usize::from(u16::from_be_bytes(*length)))
}

/// Panics if the pieces in which `input` comes change the envelopes that are read.
pub(crate) fn fuzz(input: &[u8]) {
    assert!(first_frame(input).is_none_or(|frame| input[2..].starts_with(frame)));
    drop(postcard::from_bytes::<Hello>(input));
    let read = |input: &[u8], piece| {
        let (mut stream, mut envelopes, mut again) = (BytesMut::new(), Vec::new(), Vec::new());
        let outcome = input.chunks(piece).try_for_each(|piece| {
            stream.extend_from_slice(piece);
            decode(&mut stream, &mut envelopes)
        });
        envelopes.iter().for_each(|envelope| encode(envelope, &mut again));
        (again, outcome.is_ok())
    };
    let whole = read(input, usize::MAX);
    assert_eq!(read(input, 7), whole);
    assert_eq!(read(&whole.0, usize::MAX), (whole.0, true));
}

pub(super) struct Sender {
    stream: TcpStream,
    noise: TransportState,
    frame: Vec<u8>,
}

impl Sender {
    pub async fn open(mut stream: TcpStream, credentials: &Credentials) -> Result<Self, LinkError> {
        exchange_preambles(&mut stream).await?;
        let mut noise = credentials.handshake()?.build_initiator()?;
        credentials.say_hello(&mut stream, &mut noise).await?;
        credentials.check(hear_hello(&mut stream, &mut noise).await?)?;
        Ok(Self { stream, noise: noise.into_transport_mode()?, frame: Vec::new() })
    }

    pub async fn send(&mut self, plaintext: &[u8]) -> Result<(), LinkError> {
        for piece in plaintext.chunks(MAX_FRAME_BYTES - TAG_BYTES) {
            self.frame.resize(2 + piece.len() + TAG_BYTES, 0);
            let length = self.noise.write_message(piece, &mut self.frame[2..])?;
            self.frame[..2].copy_from_slice(&(length as u16).to_be_bytes());
            self.stream.write_all(&self.frame).await?;
        }
        Ok(())
    }

    /// The other end never sends, so anything readable is the end of the connection.
    pub async fn closed(&mut self) -> io::Error {
        self.stream.read_u8().await.err().unwrap_or_else(|| io::ErrorKind::InvalidData.into())
    }
}

pub(super) struct Receiver {
    stream: TcpStream,
    noise: TransportState,
    sealed: BytesMut,
    plain: BytesMut,
}

impl Receiver {
    /// Gives who the other end says it is. A replayed handshake gets this far, and no message further.
    pub async fn open(
        mut stream: TcpStream,
        credentials: &Credentials,
    ) -> Result<(Self, Profile), LinkError> {
        exchange_preambles(&mut stream).await?;
        let mut noise = credentials.handshake()?.build_responder()?;
        let hello = hear_hello(&mut stream, &mut noise).await;
        if matches!(hello, Err(LinkError::Secret)) {
            // An empty frame fails the same way at the other end, which can then name the cause.
            stream.write_u16(0).await?;
        }
        let hello = hello?;
        credentials.say_hello(&mut stream, &mut noise).await?;
        let (sealed, plain) = Default::default();
        Ok((Self { stream, noise: noise.into_transport_mode()?, sealed, plain }, credentials.check(hello)?))
    }

    /// At least one envelope.
    pub async fn receive(&mut self) -> Result<Vec<Envelope>, LinkError> {
        let mut envelopes = Vec::new();
        while envelopes.is_empty() {
            self.sealed.reserve(READ_BYTES.max(self.plain.len().min(4 * MAX_FRAME_BYTES)));
            // Nothing goes back that could carry an ACK, so Linux would send one for every message.
            self.stream.set_quickack(false)?;
            if self.stream.read_buf(&mut self.sealed).await? == 0 {
                return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
            }
            while let Some(frame) = first_frame(&self.sealed) {
                let start = self.plain.len();
                self.plain.resize(start + frame.len(), 0);
                let length = self.noise.read_message(frame, &mut self.plain[start..])?;
                self.plain.truncate(start + length);
                self.sealed.advance(2 + frame.len());
            }
            decode(&mut self.plain, &mut envelopes)?;
        }
        if self.plain.is_empty() && self.plain.try_reclaim(2 * MAX_FRAME_BYTES) {
            // One large message must not leave a large buffer on each of thousands of connections.
            self.plain = BytesMut::new();
        }
        Ok(envelopes)
    }
}
