//! The routes of one pool.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::ops::Bound;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// What a route is for.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub enum Key {
    /// The key in a steered datagram.
    Number(u64),
    /// The address and port of an SCTP peer.
    Peer(SocketAddr),
}

/// Text that is no key.
#[derive(Debug, thiserror::Error)]
#[error("a key is a number below 2^64, such as 7 or 0x1f, or an SCTP peer, such as 192.0.2.7:36412")]
pub struct KeyError;

impl FromStr for Key {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let text = text.trim();
        let hex = text.strip_prefix("0x").or(text.strip_prefix("0X"));
        let number = hex.map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16));
        number.map(Self::Number).or_else(|_| text.parse().map(Self::Peer)).map_err(|_| KeyError)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(formatter),
            Self::Peer(peer) => peer.fmt(formatter),
        }
    }
}

/// A key with its primary and then its backups. With no member, the key has no route.
pub type Change = (Key, Vec<SocketAddr>);

/// The routes of one pool, with a digest that shows cheaply whether two tables are equal.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routes {
    routes: BTreeMap<Key, Vec<SocketAddr>>,
    digest: u64,
}

fn digest_of(key: Key, members: &[SocketAddr]) -> u64 {
    let hash = blake3::hash(&postcard::to_stdvec(&(key, members)).unwrap_or_default());
    u64::from_le_bytes(hash.as_bytes().as_chunks().0[0])
}

impl Routes {
    /// Gives `key` a primary and backups, or with no member takes its route away.
    pub fn set(&mut self, key: Key, members: Vec<SocketAddr>) {
        if let Some(old) = self.routes.remove(&key) {
            self.digest ^= digest_of(key, &old);
        }
        if !members.is_empty() {
            self.digest ^= digest_of(key, &members);
            self.routes.insert(key, members);
        }
    }

    /// The members for `key`: none if it has no route.
    pub fn get(&self, key: Key) -> &[SocketAddr] {
        self.routes.get(&key).map_or(&[], Vec::as_slice)
    }

    /// How many routes there are.
    pub fn len(&self) -> usize {
        self.routes.len()
    }

    /// Whether there is no route.
    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    /// Equal for equal tables, however each came about.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// The routes in the order of their keys: all, or those after `key`.
    pub fn after(&self, key: Option<Key>) -> impl Iterator<Item = Change> {
        let start = key.map_or(Bound::Unbounded, Bound::Excluded);
        self.routes.range((start, Bound::Unbounded)).map(|(&key, members)| (key, members.clone()))
    }

    /// What turns this table into `wanted`. Removals come first, to make room.
    pub fn changes_to(&self, wanted: &Self) -> Vec<Change> {
        let removed = self.routes.keys().filter(|&&key| wanted.get(key).is_empty());
        let written = wanted.routes.iter().filter(|&(&key, members)| self.get(key) != members);
        removed
            .map(|&key| (key, Vec::new()))
            .chain(written.map(|(&key, members)| (key, members.clone())))
            .collect()
    }
}

impl Extend<Change> for Routes {
    fn extend<Changes: IntoIterator<Item = Change>>(&mut self, changes: Changes) {
        changes.into_iter().for_each(|(key, members)| self.set(key, members));
    }
}

impl FromIterator<Change> for Routes {
    fn from_iter<Changes: IntoIterator<Item = Change>>(changes: Changes) -> Self {
        let mut routes = Self::default();
        routes.extend(changes);
        routes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(routes: &[(u64, &[u16])]) -> Routes {
        let member = |&port: &u16| SocketAddr::from(([10, 0, 0, 1], port));
        routes.iter().map(|&(key, ports)| (Key::Number(key), ports.iter().map(member).collect())).collect()
    }

    #[test]
    fn the_changes_between_two_tables_make_them_equal_in_digest_too() {
        let mut old = table(&[(1, &[1, 2]), (2, &[1]), (3, &[3])]);
        let new = table(&[(4, &[1]), (3, &[3]), (1, &[2, 1])]);
        assert_ne!(old.digest(), new.digest());
        let changes = old.changes_to(&new);
        assert_eq!(changes.iter().map(|(key, _)| key.to_string()).collect::<Vec<_>>(), ["2", "1", "4"]);
        old.extend(changes);
        assert_eq!(old, new);
    }

    #[test]
    fn keys_are_read_as_people_write_them() {
        for (text, shown) in [("007", "7"), (" 0X1f ", "31"), ("[2001:DB8::1]:9", "[2001:db8::1]:9")] {
            assert_eq!(text.parse::<Key>().unwrap().to_string(), shown);
        }
        for text in ["", "-1", "0x", "18446744073709551616", "10.0.0.1", "cell"] {
            assert!(text.parse::<Key>().is_err(), "{text:?}");
        }
    }
}
