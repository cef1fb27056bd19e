//! The calling end.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use super::wire::{self, Answer, Request};
use super::{ControlError, MAX_ANSWER_BYTES, MAX_REQUEST_BYTES, short_socket_path};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

/// Calls verbs on the daemon of one `run_dir`. Each call makes its own connection.
#[derive(Clone, Debug)]
pub struct Client {
    run_dir: PathBuf,
    timeout: Duration,
}

impl Client {
    /// A client that waits up to a minute for each answer.
    pub fn new(run_dir: impl Into<PathBuf>) -> Self {
        Self { run_dir: run_dir.into(), timeout: DEFAULT_TIMEOUT }
    }

    /// The same client, with another limit on each call.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    /// Calls a verb. An error from the role comes back as [`ControlError::Refused`].
    pub async fn call(&self, verb: &str, args: Value) -> Result<Value, ControlError> {
        let request = wire::encode(Request { verb: verb.to_owned(), args }, MAX_REQUEST_BYTES)?;
        match tokio::time::timeout(self.timeout, self.exchange(&request)).await {
            Ok(Ok(Answer::Ok(value))) => Ok(value),
            Ok(Ok(Answer::Error(message))) => Err(ControlError::Refused(message)),
            Ok(Err(error)) => Err(error),
            Err(_) => Err(ControlError::Timeout(self.timeout)),
        }
    }

    /// Calls a verb and reads its answer as a `T`.
    pub async fn call_as<T: DeserializeOwned>(&self, verb: &str, args: Value) -> Result<T, ControlError> {
        serde_json::from_value(self.call(verb, args).await?).map_err(wire::malformed)
    }

    async fn exchange(&self, request: &[u8]) -> Result<Answer, ControlError> {
        let mut stream = self.send(request).await.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                ControlError::NoDaemon(self.run_dir.clone())
            }
            _ => ControlError::io(&self.run_dir, error),
        })?;
        wire::receive(&mut stream, MAX_ANSWER_BYTES).await
    }

    async fn send(&self, request: &[u8]) -> io::Result<UnixStream> {
        let directory = File::open(&self.run_dir)?;
        let mut stream = UnixStream::connect(short_socket_path(&directory)).await?;
        stream.write_all(request).await?;
        Ok(stream)
    }
}
