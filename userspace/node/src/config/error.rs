//! What is wrong with a config, and where.

use std::fmt;
use std::path::{Path, PathBuf};

/// The most problems that one error shows.
pub(super) const MAX_PROBLEMS: usize = 50;

/// Something wrong with one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// The key, relative to the role's table: `service[0].replicas[1]`. Empty for the table itself.
    pub key_path: String,
    /// What is wrong.
    pub message: String,
    /// What to do about it.
    pub fix: String,
}

impl Problem {
    /// A problem with the key at `key_path`.
    pub fn new(key_path: impl Into<String>, message: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { key_path: key_path.into(), message: message.into(), fix: fix.into() }
    }

    /// The same problem, seen from the table that has this one under `key`.
    pub fn under(self, key: &str) -> Self {
        let dot = if self.key_path.is_empty() { "" } else { "." };
        Self { key_path: format!("{key}{dot}{}", self.key_path), ..self }
    }
}

/// A problem with its place in the file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    /// The key's line, from 1; for an absent key, that of its table, if the file has it.
    pub line: Option<usize>,
    /// The problem, with a key path from the top of the file.
    pub problem: Problem,
}

/// Everything found wrong with a config file, in the order of its lines.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    path: PathBuf,
    diagnostics: Vec<Diagnostic>,
}

impl ConfigError {
    pub(super) fn new(path: &Path, mut diagnostics: Vec<Diagnostic>) -> Self {
        diagnostics.sort_by_key(|each| each.line.unwrap_or(usize::MAX));
        Self { path: path.to_owned(), diagnostics }
    }

    /// The problems.
    pub fn diagnostics(&self) -> &[Diagnostic] {
        &self.diagnostics
    }

    /// The problems of two errors about one file.
    pub fn merge(mut self, other: Self) -> Self {
        self.diagnostics.extend(other.diagnostics);
        Self::new(&self.path, self.diagnostics)
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Diagnostic { line, problem }) in self.diagnostics.iter().take(MAX_PROBLEMS).enumerate() {
            if index > 0 {
                writeln!(out)?;
            }
            write!(out, "{}", self.path.display())?;
            if let Some(line) = line {
                write!(out, ":{line}")?;
            }
            if !problem.key_path.is_empty() {
                write!(out, ": {}", problem.key_path)?;
            }
            write!(out, ": {}\n  fix: {}", problem.message, problem.fix)?;
        }
        if self.diagnostics.len() > MAX_PROBLEMS {
            write!(out, "\nonly the first {MAX_PROBLEMS} problems are shown")?;
        }
        Ok(())
    }
}

impl std::error::Error for ConfigError {}
