//! Small versioned JSON files, replaced whole or not at all.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Error;

#[derive(Deserialize, Serialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// Reads a file of format `version`, or gives the default if there is none.
pub fn load<T: DeserializeOwned + Default>(path: &Path, version: u32) -> Result<T, Error> {
    let action = format!("read {}", path.display());
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(T::default()),
        other => other.map_err(|error| Error::kernel(&action, error, "make it readable"))?,
    };
    let damaged =
        |error| Error::kernel(&action, error, "restore the file, or delete it to forget what it held");
    let found: Versioned<serde_json::Value> = serde_json::from_slice(&bytes).map_err(damaged)?;
    if found.version != version {
        let reason = format!("it has format {}, and this holdline knows format {version}", found.version);
        return Err(Error::new(action, reason, "run the holdline that wrote it"));
    }
    serde_json::from_value(found.content).map_err(damaged)
}

/// Writes a file of format `version`, durably.
pub fn store<T: Serialize>(path: &Path, version: u32, content: &T) -> Result<(), Error> {
    let write = || -> io::Result<()> {
        let draft = path.with_extension("new");
        let mut file = File::create(&draft)?;
        file.write_all(&serde_json::to_vec_pretty(&Versioned { version, content })?)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(path.parent().unwrap_or(path))?.sync_all()
    };
    write().map_err(|error| {
        Error::kernel(format!("write {}", path.display()), error, "free some space, or make it writable")
    })
}
