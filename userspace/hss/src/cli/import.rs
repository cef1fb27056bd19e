//! `holdline subscriber import`.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use clap::Args;
use holdline_node::RoleError;
use holdline_node::control::Client;

use super::save;
use crate::directory::SaveOptions;
use crate::sheet;

const MAX_FILE_BYTES: u64 = 128 << 20;

#[derive(Args)]
pub struct Import {
    /// A CSV file with a header row, or - for standard input
    file: PathBuf,
    /// Change subscribers that exist, in the columns that the file has
    #[arg(long)]
    replace: bool,
    /// Check the file against the store, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// The encoding of a file that is not UTF-8 or UTF-16, such as windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
}

impl Import {
    pub async fn run(self, client: &Client) -> Result<String, RoleError> {
        let name = self.file.display();
        let bytes = self.read().map_err(|error| format!("cannot read {name}: {error}"))?;
        let sheet = sheet::decode(&bytes, self.encoding.as_deref()).and_then(|text| sheet::read(&text));
        let sheet = sheet.map_err(|problem| format!("nothing was imported from {name}: {problem}"))?;
        if !sheet.ignored.is_empty() {
            eprintln!("note: these columns are not used: {:?}", sheet.ignored);
        }
        let options = SaveOptions { replace: self.replace, dry_run: self.dry_run };
        let verdict = match sheet.problems.is_empty() {
            true => save::save(client, &sheet.rows, options).await?,
            false => Err(sheet.problems),
        };
        let changes = verdict.map_err(|problems| {
            let lines = problems.iter().map(|(line, problem)| format!("  row {line}: {problem}"));
            format!("nothing was imported from {name}:\n{}", save::list(lines))
        })?;
        Ok(save::summary(&changes) + if self.dry_run { " (dry run: nothing was written)" } else { "" })
    }

    fn read(&self) -> io::Result<Vec<u8>> {
        let source: Box<dyn Read> = if self.file.as_os_str() == "-" {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(&self.file)?)
        };
        let mut bytes = Vec::new();
        if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
            return Err(io::Error::other(format!(
                "it is larger than {} MiB; split it",
                MAX_FILE_BYTES >> 20
            )));
        }
        Ok(bytes)
    }
}
