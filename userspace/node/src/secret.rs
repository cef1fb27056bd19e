//! The secret that authenticates all traffic between nodes.

use std::fmt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::text::{self, TextError};

const DIGITS: usize = 64;
const MAX_FILE_BYTES: u64 = 4096;

/// 256 shared bits. They are never used or shown directly: each purpose derives its own key.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(blake3::Hash);

/// Why a secret file was refused. No message quotes the file's content.
#[derive(Debug, thiserror::Error)]
#[error("{}: {kind}", path.display())]
pub struct SecretError {
    path: PathBuf,
    kind: Kind,
}

#[derive(Debug, thiserror::Error)]
enum Kind {
    #[error(transparent)]
    Unreadable(TextError),
    #[error("other users have access to the secret (mode {0:04o})")]
    Exposed(u32),
    #[error("a secret is {DIGITS} hex digits, but this has {0}")]
    Length(usize),
    #[error("a secret is {DIGITS} hex digits, but character {0} is not one")]
    NotHex(usize),
}

impl SecretError {
    /// What the user should do about it.
    pub fn fix(&self) -> String {
        let path = self.path.display();
        match &self.kind {
            Kind::Exposed(_) => format!("run `chmod 600 {path}`"),
            Kind::Unreadable(error) if error.is_denied() => "run holdline as root".to_owned(),
            _ => format!(
                "copy the secret from another node, or make the first with \
                 `(umask 077; openssl rand -hex 32 > {path})`"
            ),
        }
    }
}

impl Secret {
    /// A secret with the given bits.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes.into())
    }

    /// Reads 64 hex digits from a file to which only its owner has access.
    pub fn load(path: &Path) -> Result<Self, SecretError> {
        Self::read(path).map_err(|kind| SecretError { path: path.to_owned(), kind })
    }

    fn read(path: &Path) -> Result<Self, Kind> {
        let content = text::read(path, MAX_FILE_BYTES).map_err(Kind::Unreadable)?;
        let mode = path.metadata().map_err(|error| Kind::Unreadable(error.into()))?.permissions().mode();
        if mode & 0o077 != 0 {
            return Err(Kind::Exposed(mode & 0o7777));
        }
        let digits = content.trim();
        if let Some(index) = digits.chars().position(|each| !each.is_ascii_hexdigit()) {
            return Err(Kind::NotHex(index + 1));
        }
        blake3::Hash::from_hex(digits).map(Self).map_err(|_| Kind::Length(digits.len()))
    }

    /// The key for one purpose. Nodes with the same secret get the same key for the same label.
    pub fn derive(&self, label: &str) -> [u8; 32] {
        blake3::derive_key(label, self.0.as_bytes())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}
