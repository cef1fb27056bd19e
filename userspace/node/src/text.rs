//! Reads text files as editors on any system save them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Why a file could not be read as text.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    /// The file could not be opened or read.
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    /// The file is longer than the given number of bytes.
    #[error("is larger than {0} bytes")]
    TooLarge(u64),
    /// The bytes are in no encoding that can be recognised.
    #[error("is not UTF-8 or UTF-16 text")]
    Encoding {
        /// Where the first bad byte is, from 1.
        line: usize,
    },
}

impl TextError {
    pub(crate) fn is_denied(&self) -> bool {
        matches!(self, Self::Io(error) if error.kind() == io::ErrorKind::PermissionDenied)
    }
}

/// Reads and [`decode`]s a file of at most `max_bytes`.
pub fn read(path: &Path, max_bytes: u64) -> Result<String, TextError> {
    let mut bytes = Vec::new();
    File::open(path)?.take(max_bytes.saturating_add(1)).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > max_bytes {
        return Err(TextError::TooLarge(max_bytes));
    }
    decode(&bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Every line ending becomes `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        // Without a mark, UTF-16 shows by the zero half of its first, ASCII, character.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_err(|error| bad_after(&bytes[..error.valid_up_to()]))?.to_owned(),
    };
    if let Some(index) = text.find('\0') {
        return Err(bad_after(&text.as_bytes()[..index]));
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| bad_after(text.as_bytes()))?);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(bad_after(text.as_bytes())) }
}

fn bad_after(good: &[u8]) -> TextError {
    TextError::Encoding { line: line_after(good) }
}

/// The number, from 1, of the line on which the text after `before` starts.
pub(crate) fn line_after(before: &[u8]) -> usize {
    before.iter().filter(|&&byte| byte == b'\n').count() + 1
}
