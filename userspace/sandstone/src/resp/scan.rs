//! `SCAN` and `KEYS`: cursors and patterns.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use bytes::Bytes;

use super::frame::Frame;
use crate::{MAX_KEY_BYTES, Store};

const MAX_CURSORS: usize = 4096;
const DEFAULT_COUNT: usize = 100;
const MAX_LISTED_KEYS: usize = 100_000;

/// Clients take a cursor for a number, so each stands for the key at which its scan goes on.
#[derive(Default)]
pub(super) struct Cursors(Mutex<BTreeMap<u64, Bytes>>);

impl Cursors {
    fn remember(&self, key: Bytes) -> u64 {
        let mut cursors = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // The first comes from the clock, so that one from before a restart is not taken for a new one.
        let first = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let number = cursors.last_key_value().map_or_else(first, |(&last, _)| last) + 1;
        cursors.insert(number, key);
        if cursors.len() > MAX_CURSORS {
            cursors.pop_first();
        }
        number
    }

    fn recall(&self, word: &[u8]) -> Result<Option<Bytes>, Frame> {
        match number(word).ok_or_else(|| Frame::error("invalid cursor"))? {
            0 => Ok(None),
            cursor => match self.0.lock().unwrap_or_else(PoisonError::into_inner).get(&cursor) {
                Some(key) => Ok(Some(key.clone())),
                None => Err(Frame::error(
                    "invalid cursor: it has expired or is another peer's; start again from 0",
                )),
            },
        }
    }
}

fn number(word: &[u8]) -> Option<u64> {
    str::from_utf8(word).ok()?.parse().ok()
}

/// What follows the cursor of a `SCAN`.
pub(super) struct Options<'a> {
    pattern: &'a [u8],
    count: usize,
    wants_strings: bool,
}

impl<'a> Options<'a> {
    pub fn parse(options: &'a [Bytes]) -> Result<Self, Frame> {
        let (mut pattern, mut count, mut wants_strings) = (&b"*"[..], DEFAULT_COUNT, true);
        for option in options.chunks(2) {
            match (option[0].to_ascii_uppercase().as_slice(), option.get(1)) {
                (b"MATCH", Some(word)) => pattern = word,
                (b"TYPE", Some(word)) => wants_strings = word.eq_ignore_ascii_case(b"string"),
                (b"COUNT", Some(word)) => {
                    let positive = number(word).filter(|&count| count > 0);
                    count =
                        positive.ok_or_else(|| Frame::error("COUNT must be a positive integer"))? as usize;
                }
                _ => return Err(Frame::error("syntax error")),
            }
        }
        Ok(Self { pattern, count, wants_strings })
    }
}

pub(super) async fn scan(
    store: &Store,
    cursors: &Cursors,
    cursor: &[u8],
    options: &[Bytes],
) -> Result<Frame, Frame> {
    let Options { pattern, count, wants_strings } = Options::parse(options)?;
    let (keys, next) = page(store, pattern, cursors.recall(cursor)?, count).await?;
    let (keys, next) = if wants_strings { (keys, next) } else { Default::default() };
    let cursor = next.map_or(0, |key| cursors.remember(key));
    Ok(Frame::Array(vec![Frame::text(cursor.to_string()), Frame::Array(keys)]))
}

pub(super) async fn keys(store: &Store, pattern: &[u8]) -> Result<Frame, Frame> {
    let (mut all, mut after) = (Vec::new(), None);
    loop {
        let (keys, next) = page(store, pattern, after, usize::MAX).await?;
        all.extend(keys);
        after = match next {
            _ if all.len() > MAX_LISTED_KEYS => {
                return Err(Frame::error(format!("more than {MAX_LISTED_KEYS} keys match; use SCAN")));
            }
            None => return Ok(Frame::Array(all)),
            next => next,
        };
    }
}

async fn page(
    store: &Store,
    pattern: &[u8],
    after: Option<Bytes>,
    count: usize,
) -> Result<(Vec<Frame>, Option<Bytes>), Frame> {
    if pattern.len() > MAX_KEY_BYTES {
        return Err(Frame::error(format!("a pattern has at most {MAX_KEY_BYTES} bytes")));
    }
    let literal = pattern.iter().take_while(|byte| !b"*?[\\".contains(byte)).count();
    let page = store.scan(&pattern[..literal], after, count).await?;
    let mut keys = Vec::new();
    for key in page.keys {
        // A long pattern on long keys is slow, and the peer shares this thread.
        tokio::task::coop::consume_budget().await;
        keys.extend(matches(pattern, &key).then_some(Frame::Bulk(key)));
    }
    Ok((keys, page.next))
}

/// Takes a pattern, a space and a key. Panics if a match is lost by widening the pattern, or a key misses itself.
pub(super) fn fuzz(input: &[u8]) {
    let mut words = input[..input.len().min(128)].splitn(2, |&byte| byte == b' ');
    let (pattern, key) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    assert!(!matches(pattern, key) || matches(&[b"*", pattern].concat(), &[b"any", key].concat()));
    assert!(matches(&key.iter().flat_map(|&byte| [b'\\', byte]).collect::<Vec<_>>(), key));
}

/// Redis's glob: `*`, `?`, `[a-z]`, `[^a]` and `\`. Only the latest `*` is ever retried.
fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            (pattern, retry) = (rest, Some((rest, text)));
        } else if let Some(rest) = text.first().and_then(|&byte| match_one(pattern, byte)) {
            (pattern, text) = (rest, &text[1..]);
        } else if pattern.is_empty() && text.is_empty() {
            return true;
        } else if let Some((rest, [_, shorter @ ..])) = retry {
            (pattern, text, retry) = (rest, shorter, Some((rest, shorter)));
        } else {
            return false;
        }
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (negated, mut class) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => return Some(rest),
        [b'[', b'^', rest @ ..] => (true, rest),
        [b'[', rest @ ..] => (false, rest),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => return (*literal == byte).then_some(rest),
    };
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [b']', rest @ ..] | rest @ [] => return (found != negated).then_some(rest),
            [b'\\', one, rest @ ..] => (one, one, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [one, rest @ ..] => (one, one, rest),
        };
        found |= (*low..=*high).contains(&byte);
        class = rest;
    }
}
