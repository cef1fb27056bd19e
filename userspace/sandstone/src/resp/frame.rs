//! Replies, in RESP2 and RESP3.

use std::io::Write;

use bytes::Bytes;

use crate::Error;

pub(super) enum Frame {
    Status(&'static str),
    /// Starts with a code such as `ERR`.
    Error(String),
    Integer(u64),
    Bulk(Bytes),
    Null,
    Array(Vec<Frame>),
    Map(Vec<(&'static str, Frame)>),
}

pub(super) const OK: Frame = Frame::Status("OK");

impl Frame {
    pub fn error(message: impl std::fmt::Display) -> Self {
        Self::Error(format!("ERR {message}"))
    }

    pub fn text(text: impl Into<String>) -> Self {
        Self::Bulk(text.into().into())
    }

    pub fn encode(&self, resp3: bool, out: &mut Vec<u8>) {
        // Writing to a vector cannot fail.
        let mut line = |mark: char, text: &dyn std::fmt::Display| drop(write!(out, "{mark}{text}\r\n"));
        match self {
            Self::Status(text) => line('+', text),
            // An error may quote a client's words, which must not end the line.
            Self::Error(text) => line('-', &text.replace(['\r', '\n'], " ")),
            Self::Integer(number) => line(':', number),
            Self::Null if resp3 => line('_', &""),
            Self::Null => line('$', &-1),
            Self::Bulk(bytes) => {
                line('$', &bytes.len());
                out.extend_from_slice(bytes);
                out.extend_from_slice(b"\r\n");
            }
            Self::Array(frames) => {
                line('*', &frames.len());
                frames.iter().for_each(|frame| frame.encode(resp3, out));
            }
            Self::Map(pairs) => {
                if resp3 {
                    line('%', &pairs.len())
                } else {
                    line('*', &(2 * pairs.len()))
                }
                for (name, frame) in pairs {
                    Self::text(*name).encode(resp3, out);
                    frame.encode(resp3, out);
                }
            }
        }
    }
}

impl From<Error> for Frame {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::TooFewCopies { .. } => "NOREPLICAS",
            Error::Unavailable | Error::Busy | Error::Stopped => "TRYAGAIN",
            Error::InDoubt => "INDOUBT",
            Error::KeyTooLong(_) | Error::ValueTooLong(_) | Error::Storage(_) => "ERR",
        };
        Self::Error(format!("{code} {error}"))
    }
}
