//! Snapshots of a context, which the member that needs one fetches a chunk at a time.

use super::log::BATCH_BYTES;
use super::state::Version;
use super::world::Note;
use crate::Time;
use crate::directory::MemberId;

const MAX_SNAPSHOT_BYTES: u64 = 64 << 20;

/// A snapshot that is kept while others fetch it, since the context changes meanwhile.
#[derive(Debug)]
pub struct Image {
    pub version: Version,
    pub bytes: Vec<u8>,
    pub expires: Time,
}

impl Image {
    /// The chunk that follows what the fetcher has, or the first if that was of another image.
    pub fn chunk(&self, progress: Option<(Version, u64)>) -> Note<'_> {
        let total = self.bytes.len() as u64;
        let offset =
            progress.filter(|&(version, _)| version == self.version).map_or(0, |(_, at)| at.min(total));
        let rest = &self.bytes[offset as usize..];
        Note::Chunk { version: self.version, total, offset, bytes: &rest[..rest.len().min(BATCH_BYTES)] }
    }
}

#[derive(Debug)]
pub struct Fetch {
    pub source: MemberId,
    pub due: Time,
    version: Option<Version>,
    bytes: Vec<u8>,
}

pub enum Progress {
    None,
    Partial,
    Complete(Vec<u8>),
    TooLarge,
}

impl Fetch {
    pub fn new(source: MemberId) -> Self {
        Self { source, due: Time::ZERO, version: None, bytes: Vec::new() }
    }

    pub fn request(&self) -> Note<'static> {
        Note::Fetch(self.version.map(|version| (version, self.bytes.len() as u64)))
    }

    pub fn add(&mut self, version: Version, total: u64, offset: u64, bytes: &[u8]) -> Progress {
        if total > MAX_SNAPSHOT_BYTES {
            return Progress::TooLarge;
        }
        if offset == 0 && Some(version) > self.version {
            (self.version, self.bytes) = (Some(version), Vec::new());
        }
        if self.version != Some(version) || offset != self.bytes.len() as u64 {
            return Progress::None;
        }
        self.bytes.extend_from_slice(bytes);
        if (self.bytes.len() as u64) < total {
            Progress::Partial
        } else {
            Progress::Complete(std::mem::take(&mut self.bytes))
        }
    }
}
