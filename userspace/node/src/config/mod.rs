//! Loads the config file. Every error names the file, the line, the key and the fix.

mod error;
mod explain;
mod key_path;
mod parse;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

pub use error::{ConfigError, Diagnostic, Problem};
use key_path::KeyPath;

use crate::text::{self, TextError};

/// Where the config is when `-c` does not say.
pub const DEFAULT_PATH: &str = "/etc/holdline/holdline.toml";

const MAX_FILE_BYTES: u64 = 4 << 20;

type Tree<'text> = Spanned<DeValue<'text>>;

/// A config file that is well-formed TOML. Cheap to clone.
#[derive(Clone, Debug)]
pub struct ConfigFile(Arc<Source>);

#[derive(Debug)]
struct Source {
    path: PathBuf,
    text: String,
}

impl ConfigFile {
    /// Reads a file in UTF-8 or UTF-16, with any line ending.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let text = text::read(path, MAX_FILE_BYTES).map_err(|error| {
            let (line, fix) = match error {
                TextError::Encoding { line } => (Some(line), "save the file as UTF-8"),
                _ if error.is_denied() => (None, "run holdline as root"),
                _ => (None, "name your config file with -c FILE"),
            };
            ConfigError::new(
                path,
                vec![Diagnostic { line, problem: Problem::new("", error.to_string(), fix) }],
            )
        })?;
        Self::from_text(path, &text)
    }

    /// Reads one table of a file, if that much is well-formed.
    pub fn load_table(path: &Path, name: &str) -> Option<Self> {
        Self::table_from_text(path, &text::read(path, MAX_FILE_BYTES).ok()?, name)
    }

    /// As [`load_table`](Self::load_table), as if `text` had been read from `path`.
    pub fn table_from_text(path: &Path, text: &str, name: &str) -> Option<Self> {
        let header = format!("[{name}]");
        let mut lines =
            text.lines().skip_while(|line| line.split('#').next().map(str::trim) != Some(&header));
        let table: Vec<_> = [lines.next()?]
            .into_iter()
            .chain(lines.take_while(|line| !line.trim_start().starts_with('[')))
            .collect();
        Self::from_text(path, &table.join("\n")).ok()
    }

    /// Parses `text` as if it had been read from `path`.
    pub fn from_text(path: impl AsRef<Path>, text: &str) -> Result<Self, ConfigError> {
        let (_, errors) = DeTable::parse_recoverable(text);
        if !errors.is_empty() {
            let mut found: Vec<_> = errors.iter().map(|error| explain::syntax(text, error)).collect();
            // Further errors on a line are echoes of its first.
            found.sort_by_key(|each| each.line);
            found.dedup_by_key(|each| each.line);
            return Err(ConfigError::new(path.as_ref(), found));
        }
        Ok(Self(Arc::new(Source { path: path.as_ref().to_owned(), text: text.to_owned() })))
    }

    /// The path as the user gave it.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// Makes a path written in the file absolute, starting at the file's directory.
    pub fn resolve(&self, written: &Path) -> PathBuf {
        let path = self.path().parent().unwrap_or(Path::new("")).join(written);
        std::path::absolute(&path).unwrap_or(path)
    }

    /// The top-level table with this name, if the file has one.
    pub fn table(&self, name: &str) -> Option<Table> {
        self.tree().get_ref().get(name).map(|_| Table { file: self.clone(), name: name.to_owned() })
    }

    /// Refuses every top-level name that is not in `known`.
    pub fn expect_only(&self, known: &[&str]) -> Result<(), ConfigError> {
        let tree = self.tree();
        let entries = tree.get_ref().as_table().into_iter().flatten();
        let problems: Vec<_> = entries
            .filter(|(name, _)| !known.contains(&name.get_ref().as_ref()))
            .map(|(name, value)| explain::stray(name.get_ref(), value.get_ref(), known))
            .collect();
        if problems.is_empty() { Ok(()) } else { Err(self.error("", problems)) }
    }

    /// Gives problems, with paths relative to `table`, their place in the file.
    pub fn error(&self, table: &str, problems: Vec<Problem>) -> ConfigError {
        let base = KeyPath::parse(table);
        let tree = self.tree();
        let located = problems.into_iter().map(|each| {
            self.locate(&tree, &base.join(&KeyPath::parse(&each.key_path)), each.message, each.fix)
        });
        ConfigError::new(self.path(), located.collect())
    }

    /// The tree borrows from the text, so it is parsed anew for each use.
    fn tree(&self) -> Tree<'_> {
        let (table, _) = DeTable::parse_recoverable(&self.0.text);
        Spanned::new(table.span(), DeValue::Table(table.into_inner()))
    }

    fn locate(&self, tree: &Tree<'_>, path: &KeyPath, message: String, fix: String) -> Diagnostic {
        let line = path.offset_in(tree).map(|offset| line_at(&self.0.text, offset));
        Diagnostic { line, problem: Problem::new(path.to_string(), message, fix) }
    }
}

/// One top-level table of a config file, such as `[gateway]`, not yet given a type.
#[derive(Clone, Debug)]
pub struct Table {
    file: ConfigFile,
    name: String,
}

impl Table {
    /// Reads the table as a `T` and validates it, reporting all the problems that it can find.
    ///
    /// ```
    /// # use holdline_node::{ConfigFile, Problem};
    /// #[derive(Debug, serde::Deserialize)]
    /// #[serde(deny_unknown_fields)]
    /// struct Config {
    ///     port: u16,
    /// }
    ///
    /// let file = ConfigFile::from_text("a.toml", "[web]\nprot = 80")?;
    /// let error = file.table("web").unwrap().parse(|_: &Config| Vec::<Problem>::new()).unwrap_err();
    /// assert_eq!(error.to_string(), "a.toml:2: web.prot: unknown key\n  fix: did you mean `port`?");
    /// # Ok::<(), holdline_node::ConfigError>(())
    /// ```
    pub fn parse<T: DeserializeOwned>(
        &self,
        validate: impl FnOnce(&T) -> Vec<Problem>,
    ) -> Result<T, ConfigError> {
        parse::table(&self.file, &self.name, validate)
    }

    /// Places problems found after parsing, such as a key that cannot change in a reload.
    pub fn error(&self, problems: Vec<Problem>) -> ConfigError {
        self.file.error(&self.name, problems)
    }

    /// The file that the table is in.
    pub fn file(&self) -> &ConfigFile {
        &self.file
    }
}

fn line_at(text: &str, offset: usize) -> usize {
    text::line_after(&text.as_bytes()[..offset.min(text.trim_end().len())])
}
