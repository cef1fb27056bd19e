//! Paths such as `gateway.service[0].listen`, and how to follow them through a TOML tree.

use std::fmt;

use serde_path_to_error::Segment;
use toml::de::DeValue;

use super::Tree;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Key(String),
    Index(usize),
}

impl Step {
    fn follow<'tree, 'text>(&self, tree: &'tree Tree<'text>) -> Option<&'tree Tree<'text>> {
        match self {
            Self::Key(key) => tree.get_ref().get(key),
            Self::Index(index) => tree.get_ref().get(*index),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct KeyPath(Vec<Step>);

impl KeyPath {
    pub fn parse(text: &str) -> Self {
        let step = |part: &str| match part.strip_suffix(']').map(str::parse) {
            Some(Ok(index)) => Step::Index(index),
            _ => Step::Key(part.trim_end_matches(']').to_owned()),
        };
        Self(text.split(['.', '[']).filter(|part| !part.is_empty()).map(step).collect())
    }

    pub fn from_serde(path: &serde_path_to_error::Path) -> Self {
        let steps = path.iter().map_while(|segment| match segment {
            Segment::Seq { index } => Some(Step::Index(*index)),
            Segment::Map { key } | Segment::Enum { variant: key } => Some(Step::Key(key.clone())),
            Segment::Unknown => None,
        });
        Self(steps.collect())
    }

    pub fn join(&self, rest: &Self) -> Self {
        Self([self.0.as_slice(), &rest.0].concat())
    }

    pub fn child(&self, key: &str) -> Self {
        self.join(&Self(vec![Step::Key(key.to_owned())]))
    }

    pub fn split_last(&self) -> Option<(Self, &Step)> {
        self.0.split_last().map(|(last, parent)| (Self(parent.to_vec()), last))
    }

    pub fn starts_with(&self, prefix: &Self) -> bool {
        self.0.starts_with(&prefix.0)
    }

    pub fn get<'tree, 'text>(&self, root: &'tree Tree<'text>) -> Option<&'tree Tree<'text>> {
        self.0.iter().try_fold(root, |tree, step| step.follow(tree))
    }

    pub fn get_mut<'tree, 'text>(&self, root: &'tree mut Tree<'text>) -> Option<&'tree mut Tree<'text>> {
        self.0.iter().try_fold(root, |tree, step| match (tree.get_mut(), step) {
            (DeValue::Table(table), Step::Key(key)) => table.get_mut(key.as_str()),
            (DeValue::Array(array), Step::Index(index)) => array.get_mut(*index),
            _ => None,
        })
    }

    /// Where the value starts in the text, or else its nearest ancestor that is written there.
    pub fn offset_in(&self, root: &Tree<'_>) -> Option<usize> {
        let ancestors = self.0.iter().scan(root, |tree, step| {
            *tree = step.follow(tree)?;
            Some(tree.span().start)
        });
        ancestors.last()
    }

    /// Translates a path in `edited` to the path of the same value in `original`, by its span.
    pub fn before_edits(&self, edited: &Tree<'_>, original: &Tree<'_>) -> Self {
        let (mut edited, mut original) = (Some(edited), Some(original));
        let steps = self.0.iter().map(|step| {
            edited = edited.and_then(|tree| step.follow(tree));
            let same = |candidate: &Tree<'_>| edited.is_some_and(|tree| tree.span() == candidate.span());
            let found = match original.map(Tree::get_ref) {
                Some(DeValue::Array(array)) => array.iter().position(same).map(Step::Index),
                Some(DeValue::Table(table)) => {
                    table.iter().find(|(_, value)| same(value)).map(|(key, _)| Step::Key(key.to_string()))
                }
                _ => None,
            };
            let step = found.unwrap_or_else(|| step.clone());
            original = original.and_then(|tree| step.follow(tree));
            step
        });
        Self(steps.collect())
    }
}

impl fmt::Display for KeyPath {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(position, step)| match step {
            Step::Key(key) if position == 0 => write!(out, "{}", key.escape_debug()),
            Step::Key(key) => write!(out, ".{}", key.escape_debug()),
            Step::Index(index) => write!(out, "[{index}]"),
        })
    }
}
