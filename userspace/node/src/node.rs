//! The `[node]` table, and what is loaded from it.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::{ConfigError, ConfigFile, Problem, Secret};

/// The `[node]` table.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields, default)]
pub struct NodeConfig {
    /// Holds the control socket and the pins.
    pub run_dir: PathBuf,
    /// Holds what must survive a reboot.
    pub data_dir: PathBuf,
    /// Holds the 64 hex digits that authenticate all traffic between nodes.
    pub secret_file: PathBuf,
}

impl Default for NodeConfig {
    fn default() -> Self {
        Self {
            run_dir: "/run/holdline".into(),
            data_dir: "/var/lib/holdline".into(),
            secret_file: "/etc/holdline/secret".into(),
        }
    }
}

impl NodeConfig {
    /// The name of the table.
    pub const TABLE: &str = "node";

    /// Reads `[node]`, which may be absent. Relative paths start at the file's directory.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
        let written = match file.table(Self::TABLE) {
            Some(table) => table.parse(Self::validate)?,
            None => Self::default(),
        };
        Ok(Self {
            run_dir: file.resolve(&written.run_dir),
            data_dir: file.resolve(&written.data_dir),
            secret_file: file.resolve(&written.secret_file),
        })
    }

    fn validate(&self) -> Vec<Problem> {
        let unusable = |path: &Path| path.as_os_str().is_empty() || path.to_string_lossy().contains('\0');
        [("run_dir", &self.run_dir), ("data_dir", &self.data_dir), ("secret_file", &self.secret_file)]
            .into_iter()
            .filter(|(_, path)| unusable(path))
            .map(|(key, _)| {
                Problem::new(key, "is not a path", "write a path, or remove the key for its default")
            })
            .collect()
    }
}

/// What a role is given when it starts.
#[derive(Clone, Debug)]
pub struct Node {
    /// Where this node keeps its files.
    pub config: NodeConfig,
    /// The secret that all nodes share.
    pub secret: Secret,
}

impl Node {
    /// Reads `[node]` and the secret that it names, changing nothing.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
        let config = NodeConfig::load(file)?;
        let mut problems: Vec<_> = [("run_dir", &config.run_dir), ("data_dir", &config.data_dir)]
            .into_iter()
            .filter_map(|(key, path)| {
                let blocker = path.ancestors().find(|each| each.exists()).filter(|each| !each.is_dir())?;
                let message = format!("{} is not a directory", blocker.display());
                Some(Problem::new(key, message, "name a directory; it is created if missing"))
            })
            .collect();
        match Secret::load(&config.secret_file) {
            Ok(secret) if problems.is_empty() => return Ok(Self { config, secret }),
            Ok(_) => {}
            Err(error) => problems.push(Problem::new("secret_file", error.to_string(), error.fix())),
        }
        Err(file.error(NodeConfig::TABLE, problems))
    }
}
