//! Why an operation on the store failed.

use serde::{Deserialize, Serialize};

use crate::record::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

/// Why an operation failed. A failed write changed nothing, unless the error is [`Error::InDoubt`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The key is longer than [`MAX_KEY_BYTES`].
    #[error("the key has {0} bytes; the limit is {MAX_KEY_BYTES}")]
    KeyTooLong(usize),
    /// The value is longer than [`MAX_VALUE_BYTES`].
    #[error("the value has {0} bytes; the limit is {MAX_VALUE_BYTES} (1 MiB)")]
    ValueTooLong(usize),
    /// Too few of the key's holders are up for this kind of write.
    #[error("this write needs {needed} copies, and {available} can be written now")]
    TooFewCopies {
        /// The minimum for a delete, an add or a modify.
        needed: u8,
        /// Holders that are up.
        available: u8,
    },
    /// No peer with a current copy answered.
    #[error("no peer with a current copy of the data answered; they are down, cut off or restoring")]
    Unavailable,
    /// The write was sent, and contact was lost before its outcome was known.
    #[error("contact was lost during the write, so it may or may not have happened; read the key to see")]
    InDoubt,
    /// A holder could not read or write its disk.
    #[error("storage failed: {0}")]
    Storage(String),
    /// A queue is full.
    #[error("the store has too many operations waiting; try again")]
    Busy,
    /// The local peer has shut down.
    #[error("the store has shut down")]
    Stopped,
}
