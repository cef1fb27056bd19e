//! The messages and their framing.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

use super::ControlError;

/// The version of the message format. Both ends must have the same.
pub const VERSION: u32 = 1;
/// The longest request.
pub const MAX_REQUEST_BYTES: usize = 4 << 20;
/// The longest answer.
pub const MAX_ANSWER_BYTES: usize = 64 << 20;

#[derive(Deserialize, Serialize)]
pub(super) struct Request {
    pub verb: String,
    #[serde(default)]
    pub args: Value,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Answer {
    Ok(Value),
    Error(String),
}

#[derive(Deserialize, Serialize)]
struct Versioned<Body> {
    version: u32,
    #[serde(flatten)]
    body: Body,
}

#[derive(Deserialize)]
struct VersionOnly {
    version: u32,
}

pub(super) fn encode(body: impl Serialize, max_bytes: usize) -> Result<Vec<u8>, ControlError> {
    let mut line = serde_json::to_vec(&Versioned { version: VERSION, body }).map_err(malformed)?;
    line.push(b'\n');
    if line.len() > max_bytes { Err(too_long(max_bytes)) } else { Ok(line) }
}

pub(super) async fn receive<Body: DeserializeOwned>(
    stream: impl AsyncRead + Unpin,
    max_bytes: usize,
) -> Result<Body, ControlError> {
    let mut line = Vec::new();
    let read = BufReader::new(stream.take(max_bytes as u64)).read_until(b'\n', &mut line).await;
    if read.is_err() || !line.ends_with(b"\n") {
        let cut_short = || ControlError::Protocol("was cut short: the other end hung up".to_owned());
        return Err(if line.len() == max_bytes { too_long(max_bytes) } else { cut_short() });
    }
    let VersionOnly { version } = serde_json::from_slice(&line).map_err(malformed)?;
    if version != VERSION {
        return Err(ControlError::Protocol(format!(
            "has version {version}, not {VERSION}; use the same holdline binary for the daemon and the command"
        )));
    }
    serde_json::from_slice(&line).map(|Versioned { body, .. }| body).map_err(malformed)
}

pub(super) fn malformed(error: serde_json::Error) -> ControlError {
    ControlError::Protocol(format!("is malformed: {error}"))
}

fn too_long(max_bytes: usize) -> ControlError {
    ControlError::Protocol(format!("is longer than {max_bytes} bytes"))
}
