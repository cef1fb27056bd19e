//! Finds all the problems of a table. Serde stops at the first, so each one found is edited out of
//! a copy of the tree, and the copy is read again.

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeValue, ValueDeserializer};

use super::error::MAX_PROBLEMS;
use super::explain::{self, Complaint};
use super::key_path::{KeyPath, Step};
use super::{ConfigError, ConfigFile, Diagnostic, Problem, Tree};

/// A problem can take several edits: its value, a stand-in for the value, then its table.
const MAX_READS: usize = 8 * MAX_PROBLEMS;

pub(super) fn table<T: DeserializeOwned>(
    file: &ConfigFile,
    name: &str,
    validate: impl FnOnce(&T) -> Vec<Problem>,
) -> Result<T, ConfigError> {
    let base = KeyPath::default().child(name);
    let original = file.tree();
    let mut search =
        Search { file, edited: original.clone(), original, spoiled: Vec::new(), found: Vec::new() };
    for _ in 0..MAX_READS {
        let Some(tree) = base.get(&search.edited).filter(|_| search.found.len() <= MAX_PROBLEMS) else {
            break;
        };
        match serde_path_to_error::deserialize(ValueDeserializer::from(tree.clone())) {
            Ok(config) => {
                for problem in validate(&config) {
                    search.invalid(&base, problem);
                }
                if search.found.is_empty() {
                    return Ok(config);
                }
                break;
            }
            Err(error) => {
                search.unreadable(&base.join(&KeyPath::from_serde(error.path())), error.inner().message());
            }
        }
    }
    Err(ConfigError::new(file.path(), search.found))
}

struct Search<'file> {
    file: &'file ConfigFile,
    original: Tree<'file>,
    edited: Tree<'file>,
    /// Original paths whose values were removed or made up. Complaints about them are our doing.
    spoiled: Vec<KeyPath>,
    found: Vec<Diagnostic>,
}

impl<'file> Search<'file> {
    fn unreadable(&mut self, path: &KeyPath, message: &str) {
        match Complaint::parse(message) {
            Complaint::UnknownKey { key, known } => self.unknown_key(path, key, &known),
            Complaint::MissingKey(key) => self.missing_key(path, key),
            Complaint::BadValue => self.bad_value(path, message),
        }
    }

    fn unknown_key(&mut self, path: &KeyPath, key: &str, known: &[&str]) {
        // Serde names the key in the path, except inside flattened and tagged types.
        let table = match path.split_last() {
            Some((parent, Step::Key(last))) if last == key => parent,
            _ => path.clone(),
        };
        let is_free = |name: &&str| table.child(name).get(&self.edited).is_none();
        let meant = explain::closest(key, known.iter().copied().filter(is_free));
        self.report(&table.child(key), "unknown key".to_owned(), explain::unknown_key_fix(meant, known));
        match (self.remove(&table.child(key)), meant) {
            (Some(value), Some(meant)) => self.insert(&table, meant, value),
            (Some(_), None) => {}
            (None, _) => self.give_up_on(&table),
        }
    }

    fn missing_key(&mut self, table: &KeyPath, key: &str) {
        let path = table.child(key);
        let stand_in_failed = self.spoiled.iter().filter(|&each| *each == self.as_written(&path)).count() > 1;
        if stand_in_failed {
            return self.give_up_on(table);
        }
        self.report(&path, "missing key".to_owned(), format!("add `{key} = ...` to this table"));
        self.spoiled.push(self.as_written(&path));
        self.insert(table, key, Spanned::new(0..0, DeValue::String("".into())));
    }

    fn bad_value(&mut self, path: &KeyPath, message: &str) {
        let (message, fix) = explain::bad_value(message, path.get(&self.edited).map(Tree::get_ref));
        self.report(path, message, fix);
        self.give_up_on(path);
    }

    fn invalid(&mut self, base: &KeyPath, problem: Problem) {
        let path = base.join(&KeyPath::parse(&problem.key_path));
        let written = self.as_written(&path);
        if !self.spoiled.iter().any(|each| each.starts_with(&written)) {
            self.report(&path, problem.message, problem.fix);
        }
    }

    fn report(&mut self, path: &KeyPath, message: String, fix: String) {
        let written = self.as_written(path);
        if !self.spoiled.iter().any(|each| written.starts_with(each)) {
            self.found.push(self.file.locate(&self.original, &written, message, fix));
        }
    }

    fn as_written(&self, path: &KeyPath) -> KeyPath {
        path.before_edits(&self.edited, &self.original)
    }

    fn give_up_on(&mut self, path: &KeyPath) {
        self.spoiled.push(self.as_written(path));
        if self.remove(path).is_none()
            && let Some((parent, _)) = path.split_last()
        {
            self.give_up_on(&parent);
        }
    }

    fn remove(&mut self, path: &KeyPath) -> Option<Tree<'file>> {
        let (parent, last) = path.split_last()?;
        match (parent.get_mut(&mut self.edited)?.get_mut(), last) {
            (DeValue::Table(table), Step::Key(key)) => table.remove(key.as_str()),
            (DeValue::Array(array), Step::Index(index)) if *index < array.len() => {
                let mut items = array.to_vec();
                let removed = items.remove(*index);
                *array = items.into_iter().collect();
                Some(removed)
            }
            _ => None,
        }
    }

    fn insert(&mut self, table: &KeyPath, key: &str, value: Tree<'file>) {
        match table.get_mut(&mut self.edited).map(Tree::get_mut) {
            Some(DeValue::Table(entries)) => {
                entries.insert(Spanned::new(0..0, key.to_owned().into()), value);
            }
            _ => self.give_up_on(table),
        }
    }
}
