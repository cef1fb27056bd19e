//! Backup files.
//!
//! After a line with the format version come records: a space number, the lengths of key and value
//! (32 bits each, big-endian), the key and the value. The byte 255 and a BLAKE3 hash end the file.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;

use holdline_node::RoleError;
use holdline_node::control::Client;
use serde_json::json;

use crate::verbs::{Blob, Item};
use crate::{Condition, MAX_KEY_BYTES, MAX_VALUE_BYTES, Space};

const HEADER: &[u8] = b"holdline-sandstone-backup 1\n";
const END: u8 = 255;
/// With one more value and base64, a batch still fits a control request.
const BATCH_BYTES: usize = 1 << 20;
const BATCH_ITEMS: usize = 512;

#[derive(Debug, thiserror::Error)]
enum FileError {
    #[error("is not a backup made by `holdline store backup`")]
    Foreign,
    #[error("is a backup in a format version that this holdline does not read")]
    Version,
    #[error("is cut short")]
    Truncated,
    #[error("is damaged")]
    Damaged,
    #[error("cannot be read: {0}")]
    Io(io::Error),
}

impl From<io::Error> for FileError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Truncated } else { Self::Io(error) }
    }
}

/// The file appears only when it is complete, so a failed backup does not replace a good one.
pub(super) async fn save(client: &Client, path: &Path) -> Result<String, RoleError> {
    let failed = |error: io::Error| format!("cannot write {}: {error}", path.display());
    if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        return Err(format!("{} is not a regular file; name a file for the backup", path.display()).into());
    }
    let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let draft = tempfile::NamedTempFile::new_in(directory).map_err(failed)?;
    let (mut file, mut hash, mut count) = (BufWriter::new(draft.as_file()), blake3::Hasher::new(), 0);
    file.write_all(HEADER).map_err(failed)?;
    for space in Space::ALL {
        let mut after: Option<Blob> = None;
        loop {
            let items: Vec<Item>;
            (items, after) = client.call_as("store.export", json!((space, after))).await?;
            count += items.len();
            for Item { key: Blob(key), value: Blob(value), .. } in items {
                let [key_length, value_length] = [&key, &value].map(|part| (part.len() as u32).to_be_bytes());
                let record = [&[space as u8][..], &key_length, &value_length, &key, &value].concat();
                hash.update(&record);
                file.write_all(&record).map_err(failed)?;
            }
            if after.is_none() {
                break;
            }
        }
    }
    let trailer = [&[END][..], hash.finalize().as_bytes()].concat();
    file.write_all(&trailer)
        .and_then(|()| file.flush())
        .and_then(|()| draft.as_file().sync_all())
        .map_err(failed)?;
    drop(file);
    draft.persist(path).map_err(|error| failed(error.error))?;
    File::open(directory).and_then(|directory| directory.sync_all()).map_err(failed)?;
    Ok(format!("saved {count} keys in {}\n", path.display()))
}

pub(super) async fn restore(client: &Client, path: &Path, condition: Condition) -> Result<String, RoleError> {
    let refused = |error: FileError| format!("{} {error}; nothing was restored", path.display());
    let file = File::open(path).map_err(|error| refused(error.into()))?;
    let (mut reader, mut total) = (Reader::new(&file).map_err(refused)?, 0);
    while reader.next().map_err(refused)?.is_some() {
        total += 1;
    }

    let (mut reader, mut written) = (Reader::new(&file).map_err(refused)?, 0);
    loop {
        let stopped =
            |cause: String| format!("stopped after about {written} of {total} keys: {cause}; run it again");
        let batch = reader.batch().map_err(|error| stopped(format!("the file {error}")))?;
        if batch.is_empty() {
            return Ok(format!("restored {written} of {total} keys from {}\n", path.display()));
        }
        let answer = client.call_as::<u64>("store.import", json!((batch, condition))).await;
        written += answer.map_err(|error| stopped(error.to_string()))?;
    }
}

/// Panics if more is read from `input` than it holds.
pub fn fuzz(input: &[u8]) {
    let Ok(mut reader) = Reader::new(io::Cursor::new(input)) else { return };
    assert!(
        std::iter::from_fn(|| reader.next().ok()?).map(|item| item.value.0.len()).sum::<usize>()
            < input.len()
    );
}

struct Reader<Source> {
    file: BufReader<Source>,
    hash: blake3::Hasher,
    ended: bool,
}

impl<Source: Read + Seek> Reader<Source> {
    fn new(mut file: Source) -> Result<Self, FileError> {
        file.rewind()?;
        let mut header = Vec::new();
        file.by_ref().take(HEADER.len() as u64).read_to_end(&mut header)?;
        match header {
            _ if header == HEADER => {
                Ok(Self { file: BufReader::new(file), hash: blake3::Hasher::new(), ended: false })
            }
            _ if header.starts_with(&HEADER[..HEADER.len() - 2]) => Err(FileError::Version),
            _ => Err(FileError::Foreign),
        }
    }

    fn take(&mut self, length: usize) -> Result<Vec<u8>, FileError> {
        let mut bytes = vec![0; length];
        self.file.read_exact(&mut bytes)?;
        self.hash.update(&bytes);
        Ok(bytes)
    }

    fn length(&mut self, limit: usize) -> Result<usize, FileError> {
        let length = self.take(4)?.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
        if length <= limit { Ok(length) } else { Err(FileError::Damaged) }
    }

    fn next(&mut self) -> Result<Option<Item>, FileError> {
        if self.ended {
            return Ok(None);
        }
        let expected = self.hash.finalize();
        let tag = self.take(1)?[0];
        if tag == END {
            self.ended = true;
            let intact = self.take(blake3::OUT_LEN)? == expected.as_bytes() && self.file.read(&mut [0])? == 0;
            return if intact { Ok(None) } else { Err(FileError::Damaged) };
        }
        let space = *Space::ALL.get(usize::from(tag)).ok_or(FileError::Damaged)?;
        let (key, value) = (self.length(MAX_KEY_BYTES)?, self.length(MAX_VALUE_BYTES)?);
        Ok(Some(Item { space, key: Blob(self.take(key)?.into()), value: Blob(self.take(value)?.into()) }))
    }

    fn batch(&mut self) -> Result<Vec<Item>, FileError> {
        let (mut items, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && items.len() < BATCH_ITEMS
            && let Some(item) = self.next()?
        {
            bytes += item.key.0.len() + item.value.0.len();
            items.push(item);
        }
        Ok(items)
    }
}
