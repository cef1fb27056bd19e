//! The daemon's end.

use std::convert::Infallible;
use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::wire::{self, Answer, Request};
use super::{ControlError, MAX_ANSWER_BYTES, MAX_REQUEST_BYTES, SOCKET_NAME, short_socket_path};
use crate::{Reply, describe};

/// Further callers wait in the socket's backlog.
const MAX_CALLERS: usize = 64;
/// How long a caller may take to send its request, and to take its answer.
const CALLER_TIMEOUT: Duration = Duration::from_secs(30);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Sole use of a `run_dir`. The kernel releases it when the process ends, however that happens.
#[derive(Debug)]
pub struct Lock {
    run_dir: PathBuf,
    _file: File,
}

impl Lock {
    /// Creates `run_dir` if need be and locks it, or fails at once if a daemon runs there.
    pub fn acquire(run_dir: &Path) -> Result<Self, ControlError> {
        let failed = |error| ControlError::io(run_dir, error);
        DirBuilder::new().recursive(true).mode(0o700).create(run_dir).map_err(failed)?;
        let file = File::options().create(true).append(true).mode(0o600).open(run_dir.join("lock"));
        let file = file.map_err(failed)?;
        match file.try_lock() {
            Ok(()) => Ok(Self { run_dir: run_dir.to_owned(), _file: file }),
            Err(TryLockError::WouldBlock) => Err(ControlError::AlreadyRunning(run_dir.to_owned())),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }
}

/// The listening socket, removed when dropped.
#[derive(Debug)]
pub struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    /// Listens in the locked directory. The lock proves that a socket already there is stale.
    pub fn bind(lock: &Lock) -> Result<Self, ControlError> {
        Self::replace_socket(&lock.run_dir).map_err(|error| ControlError::io(&lock.run_dir, error))
    }

    fn replace_socket(run_dir: &Path) -> io::Result<Self> {
        let path = run_dir.join(SOCKET_NAME);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let directory = File::open(run_dir)?;
        let server = Self { listener: UnixListener::bind(short_socket_path(&directory))?, path };
        fs::set_permissions(&server.path, Permissions::from_mode(0o600))?;
        Ok(server)
    }

    /// Answers each request with `handler(verb, args)`. Dropping the future ends all calls.
    pub async fn serve<Handler, Pending>(&self, handler: Handler) -> Infallible
    where
        Handler: Fn(String, Value) -> Pending + Clone + Send + 'static,
        Pending: Future<Output = Reply> + Send + 'static,
    {
        let mut callers = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = callers.join_next() => {}
                accepted = self.listener.accept(), if callers.len() < MAX_CALLERS => match accepted {
                    Ok((stream, _)) => drop(callers.spawn(attend(stream, handler.clone()))),
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept on the control socket");
                        sleep(ACCEPT_RETRY).await;
                    }
                },
            }
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A socket left behind is harmless: the next daemon replaces it.
        let _ = fs::remove_file(&self.path);
    }
}

async fn attend<Pending: Future<Output = Reply>>(
    mut stream: UnixStream,
    handler: impl Fn(String, Value) -> Pending,
) {
    let Ok(request) = timeout(CALLER_TIMEOUT, wire::receive(&mut stream, MAX_REQUEST_BYTES)).await else {
        return;
    };
    let reply = match request {
        _ if !is_trusted(&stream) => Err("the control socket is for root alone".into()),
        Ok(Request { verb, args }) => handler(verb, args).await,
        Err(error) => Err(error.into()),
    };
    let answer = reply.map_or_else(|error| Answer::Error(describe(&*error)), Answer::Ok);
    let line = wire::encode(answer, MAX_ANSWER_BYTES)
        .or_else(|error| wire::encode(Answer::Error(error.to_string()), MAX_ANSWER_BYTES));
    if let Ok(line) = line {
        // A caller that has gone needs no answer.
        let _ = timeout(CALLER_TIMEOUT, stream.write_all(&line)).await;
    }
}

/// Root, or the user that the daemon runs as. The socket's mode says the same, but is set after `bind`.
fn is_trusted(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| peer.uid() == 0 || peer.uid() == nix::unistd::geteuid().as_raw())
}
