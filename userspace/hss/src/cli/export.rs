//! `holdline subscriber export`.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use holdline_node::RoleError;
use holdline_node::control::Client;
use tempfile::NamedTempFile;

use crate::provisioning::{List, Listing};
use crate::sheet;

#[derive(Args)]
pub struct Export {
    /// Where to write, readable by its owner alone [default: standard output]
    file: Option<PathBuf>,
    /// Include K and OPc, without which the file cannot create subscribers elsewhere
    #[arg(long)]
    with_keys: bool,
}

impl Export {
    pub async fn run(self, client: &Client) -> Result<(), RoleError> {
        let count = match self.file.as_deref().filter(|file| file.as_os_str() != "-") {
            None => self.write(client, io::stdout()).await?,
            Some(path) => self
                .write_file(client, path)
                .await
                .map_err(|error| format!("nothing was exported to {}: {error}", path.display()))?,
        };
        let hint = if self.with_keys { "with keys" } else { "without keys (see --with-keys)" };
        eprintln!("{count} exported, {hint}");
        Ok(())
    }

    /// An earlier export stays until this one is complete.
    async fn write_file(&self, client: &Client, path: &Path) -> Result<usize, RoleError> {
        if path.metadata().is_ok_and(|target| !target.is_file()) {
            return self.write(client, File::options().write(true).open(path)?).await;
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let mut file = NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
        let count = self.write(client, &mut file).await?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(count)
    }

    async fn write(&self, client: &Client, out: impl Write) -> Result<usize, RoleError> {
        let page = async |after| -> Result<Listing, RoleError> {
            let list = serde_json::to_value(List { after, with_keys: self.with_keys })?;
            Ok(client.call_as("subscriber.list", list).await?)
        };
        let mut listing = page(None).await?;
        let (mut writer, mut count) = (sheet::Writer::new(out, self.with_keys)?, 0);
        loop {
            listing.forms.iter().try_for_each(|form| writer.write(form))?;
            count += listing.forms.len();
            if listing.next.is_none() {
                writer.finish()?;
                return Ok(count);
            }
            listing = page(listing.next).await?;
        }
    }
}
