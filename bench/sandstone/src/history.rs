//! Clients, and a check of everything that they read against everything that they were told.

use std::time::Duration;

use bytes::Bytes;
use holdline_sandstone::peer::{Operation, Outcome};
use holdline_sandstone::{Condition, Error, Key, Record, Ring, Space, Version};
use rustc_hash::FxHashMap;

use crate::World;

/// A write in doubt cannot override one that starts this long after its answer.
const DOUBT: Duration = Duration::from_millis(1500);

/// What a client does to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Reads it.
    Get,
    /// Gives it a value that no other write has.
    Put(Condition),
    /// Deletes it.
    Delete,
}

/// A read that no order of the writes explains.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    /// It missed a write that was acknowledged before it began.
    Stale,
    /// It gave a value whose write had failed.
    Phantom,
}

/// An answered operation.
#[derive(Debug)]
pub struct Finished {
    /// The machine that the client used.
    pub machine: usize,
    /// The key's number.
    pub key: usize,
    /// What was asked.
    pub kind: Kind,
    /// When.
    pub started: Duration,
    /// How long the answer took.
    pub latency: Duration,
    /// The answer.
    pub result: Result<Outcome, Error>,
    /// What is wrong with it.
    pub violation: Option<Violation>,
}

struct Write {
    /// The number of its request, which is also its value; zero for what the key began with.
    number: u64,
    deletes: bool,
    started: Duration,
    fate: Fate,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Open,
    Acknowledged(Duration),
    InDoubt(Duration),
    Refused,
}

/// The keys, and every write to each.
pub struct History {
    keys: Vec<(Key, Vec<Write>)>,
    open: FxHashMap<u64, (usize, usize, Kind, Duration)>,
    issued: u64,
}

impl History {
    /// Keys that have no value yet.
    pub fn new(count: usize) -> Self {
        let key = |number| {
            let origin = Write {
                number: 0,
                deletes: true,
                started: Duration::ZERO,
                fate: Fate::Acknowledged(Duration::ZERO),
            };
            (Key { space: Space::Public, name: format!("imsi:{number}").into() }, vec![origin])
        };
        Self { keys: (0..count).map(key).collect(), open: FxHashMap::default(), issued: 0 }
    }

    /// Gives every key a value, straight on its holders' disks.
    pub fn preload(&mut self, world: &World, ring: &Ring) {
        for (key, writes) in &mut self.keys {
            writes[0].deletes = false;
            let value = Some(Bytes::from_static(&[0; 8]));
            world.preload(ring, Record { key: key.clone(), version: Version::new(1, 0), value }, |_| true);
        }
    }

    /// The key with this number.
    pub fn key(&self, number: usize) -> &Key {
        &self.keys[number].0
    }

    /// Starts an operation through a machine.
    pub fn issue(&mut self, world: &mut World, machine: usize, key: usize, kind: Kind) {
        self.issued += 1;
        let (number, started, (name, writes)) = (self.issued, world.now(), &mut self.keys[key]);
        let operation = match kind {
            Kind::Get => Operation::Get(name.clone()),
            Kind::Put(condition) => {
                Operation::Write(name.clone(), Some(number.to_be_bytes().to_vec().into()), condition)
            }
            Kind::Delete => Operation::Write(name.clone(), None, Condition::Always),
        };
        if kind != Kind::Get {
            writes.push(Write { number, deletes: kind == Kind::Delete, started, fate: Fate::Open });
        }
        self.open.insert(number, (machine, key, kind, started));
        world.request(machine, number, operation);
    }

    /// Notes that the clients of a crashed machine will get no answers.
    pub fn abandon(&mut self, world: &World, machine: usize) {
        for (number, (_, key, ..)) in self.open.extract_if(|_, open| open.0 == machine) {
            set_fate(&mut self.keys[key].1, number, Fate::InDoubt(world.now()));
        }
    }

    /// How many operations have no answer yet.
    pub fn unanswered(&self) -> usize {
        self.open.len()
    }

    /// Takes the world's answers, and checks each read.
    pub fn collect(&mut self, world: &mut World, mut report: impl FnMut(Finished)) {
        for (number, now, result) in world.answers() {
            let Some((machine, key, kind, started)) = self.open.remove(&number) else { continue };
            let (writes, mut violation) = (&mut self.keys[key].1, None);
            match &result {
                Ok(Outcome::Value(entry)) => {
                    let value = entry.as_ref().and_then(|entry| entry.value.first_chunk().copied());
                    violation = check(writes, started, value.map(u64::from_be_bytes));
                }
                Ok(Outcome::Written(true)) => set_fate(writes, number, Fate::Acknowledged(now)),
                Err(Error::InDoubt) => set_fate(writes, number, Fate::InDoubt(now)),
                _ => set_fate(writes, number, Fate::Refused),
            }
            report(Finished { machine, key, kind, started, latency: now - started, result, violation });
        }
    }
}

fn set_fate(writes: &mut [Write], number: u64, fate: Fate) {
    if let Some(write) = writes.iter_mut().rfind(|write| write.number == number) {
        write.fate = fate;
    }
}

/// A read may give any write that was not refused, unless a write that began after that one had
/// ended was acknowledged before the read began.
fn check(writes: &[Write], read_started: Duration, value: Option<u64>) -> Option<Violation> {
    let settled =
        writes.iter().filter(|write| matches!(write.fate, Fate::Acknowledged(at) if at < read_started));
    let horizon = settled.map(|write| write.started).max().unwrap_or_default();
    let gives_value =
        |write: &&Write| if write.deletes { value.is_none() } else { value == Some(write.number) };
    let mut ends = writes.iter().filter(gives_value).filter_map(|write| match write.fate {
        Fate::Open => Some(Duration::MAX),
        Fate::Acknowledged(at) => Some(at),
        Fate::InDoubt(at) => Some(at + DOUBT),
        Fate::Refused => None,
    });
    match ends.clone().next() {
        None => Some(Violation::Phantom),
        Some(_) if ends.any(|end| end >= horizon) => None,
        Some(_) => Some(Violation::Stale),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_check_tells_stale_and_failed_values_from_allowed_ones() {
        let at = Duration::from_secs;
        let write = |number, fate| Write { number, deletes: false, started: at(10 * number), fate };
        let writes = [
            write(1, Fate::Acknowledged(at(11))),
            write(2, Fate::Acknowledged(at(22))),
            write(3, Fate::Refused),
            write(4, Fate::InDoubt(at(41))),
        ];
        assert_eq!(check(&writes, at(21), Some(1)), None);
        assert_eq!(check(&writes, at(23), Some(1)), Some(Violation::Stale));
        assert_eq!(check(&writes, at(50), Some(3)), Some(Violation::Phantom));
        assert_eq!(check(&writes, at(50), None), Some(Violation::Phantom));
        assert_eq!([2, 4].map(|value| check(&writes, at(50), Some(value))), [None, None]);
    }
}
