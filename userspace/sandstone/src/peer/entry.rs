//! A client's requests, at the peer that the client uses: routing, retries and deadlines.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::scan::Gathering;
use super::{Action, Operation, Outcome, Peer};
use crate::Error;
use crate::layout::{PeerId, Profile, Slot};
use crate::message::{Attempt, Call, Reply, Response, Write};
use crate::record::{Condition, Key, MAX_KEY_BYTES, MAX_VALUE_BYTES};
use crate::table::{Health, Life, Member};

const MAX_REQUESTS: usize = 16_384;
const MAX_REQUEST_BYTES: usize = 64 << 20;
/// A read that is not answered by then is also sent to the next holder.
const HEDGE: Duration = Duration::from_millis(120);
/// A peer that keeps an operation waiting this long is pinged.
pub(super) const SLOW: Duration = Duration::from_millis(200);
const BACKOFF: Duration = Duration::from_millis(20);
const MAX_HOPS: u8 = 32;

#[derive(Default)]
pub(super) struct Requests {
    pending: FxHashMap<u64, Request>,
    bytes: usize,
}

impl Requests {
    pub fn any(&self) -> bool {
        !self.pending.is_empty()
    }
}

pub(super) struct Request {
    pub operation: Operation,
    pub gathering: Option<Box<Gathering>>,
    slot: Slot,
    started: Duration,
    attempts: u32,
    retry_at: Duration,
    /// Who has the latest attempt, in which life, and since when.
    asked: Option<(PeerId, Life, Duration)>,
    /// An attempt at this write went unanswered, and may have taken effect.
    in_doubt: bool,
    /// The holders that a finger lookup found, used instead of those in the table.
    route: Vec<PeerId>,
    /// Why the last holder could not be read.
    failure: Option<Error>,
}

impl Operation {
    fn key(&self) -> &Key {
        match self {
            Self::Get(key) | Self::Write(key, ..) => key,
            Self::Scan(range) => &range.prefix,
        }
    }

    pub(crate) fn value_bytes(&self) -> usize {
        if let Self::Write(_, Some(value), _) = self { value.len() } else { 0 }
    }
}

impl Peer {
    pub(super) fn start_request(&mut self, number: u64, operation: Operation) {
        if let Err(error) = self.admit(&operation) {
            return self.actions.push(Action::Answer(number, Err(error)));
        }
        let slot = self.layout().slot_of(&operation.key().name);
        if let Operation::Get(key) = &operation
            && self.is_current(slot)
            && let Ok(entry) = self.engine.get(key)
        {
            return self.actions.push(Action::Answer(number, Ok(Outcome::Value(entry))));
        }
        self.requests.bytes += operation.value_bytes();
        let request = Request {
            operation,
            gathering: None,
            slot,
            started: self.now,
            attempts: 0,
            retry_at: self.now,
            asked: None,
            in_doubt: false,
            route: Vec::new(),
            failure: None,
        };
        self.attempt(number, request);
    }

    fn admit(&self, operation: &Operation) -> Result<(), Error> {
        let (key, value) = (operation.key().name.len(), operation.value_bytes());
        if key > MAX_KEY_BYTES {
            Err(Error::KeyTooLong(key))
        } else if value > MAX_VALUE_BYTES {
            Err(Error::ValueTooLong(value))
        } else if self.life.health() == Health::Gone {
            Err(Error::Stopped)
        } else if self.requests.pending.len() >= MAX_REQUESTS
            || self.requests.bytes + value > MAX_REQUEST_BYTES
        {
            Err(Error::Busy)
        } else {
            Ok(())
        }
    }

    /// How long a leader has to start on a write.
    fn write_lifetime(&self) -> Duration {
        self.settings.fail_after / 2
    }

    fn candidates(&self, request: &Request) -> Vec<PeerId> {
        let mut peers: Vec<_> =
            request.route.iter().copied().filter(|&peer| self.table.is_up(peer)).collect();
        if peers.is_empty() {
            peers.extend(self.table.up_holders(request.slot));
        }
        if matches!(request.operation, Operation::Get(_)) {
            peers.sort_by_key(|&peer| self.layout().region_of(peer) != self.region());
        }
        peers
    }

    fn attempt(&mut self, number: u64, mut request: Request) {
        let (candidates, age) = (self.candidates(&request), self.now - request.started);
        let patience = if candidates.is_empty() && self.joined { 1 } else { 4 };
        if age >= patience * self.settings.fail_after {
            let error = request.failure.take().unwrap_or(Error::Unavailable);
            return self.finish(number, request, Err(error));
        }
        let turn = request.attempts as usize;
        request.attempts += 1;
        (request.asked, request.retry_at) = (None, self.now + BACKOFF);
        let attempt = Attempt { operation: number, number: request.attempts };
        let call = match &request.operation {
            _ if candidates.is_empty() => None,
            Operation::Get(key) => {
                request.retry_at = self.now + HEDGE.max(age / 4);
                Some((candidates[turn % candidates.len()], Call::Read(attempt, key.clone())))
            }
            Operation::Write(key, value, condition) => {
                request.retry_at = self.now + 2 * self.settings.fail_after;
                let expires = self.clock().saturating_add(self.write_lifetime().as_micros() as u64);
                let write = Write { key: key.clone(), value: value.clone(), condition: *condition, expires };
                Some((candidates[0], Call::Write(attempt, write)))
            }
            Operation::Scan(_) => None,
        };
        if let Some((peer, call)) = call {
            request.asked = self.table.life(peer).map(|life| (peer, life, self.now));
            self.send(peer, call);
        } else if matches!(request.operation, Operation::Scan(_)) {
            request.retry_at = self.now + 2 * SLOW;
            self.scatter(attempt, &mut request);
        }
        self.requests.pending.insert(number, request);
    }

    fn finish(&mut self, number: u64, request: Request, mut result: Result<Outcome, Error>) {
        self.requests.bytes -= request.operation.value_bytes();
        // A condition may be false just because the unanswered attempt took effect.
        if request.in_doubt && result != Ok(Outcome::Written(true)) {
            result = Err(Error::InDoubt);
        }
        self.actions.push(Action::Answer(number, result));
    }

    pub(super) fn sweep_requests(&mut self) {
        let (mut due, mut slow, lifetime) = (Vec::new(), Vec::new(), self.write_lifetime());
        for (&number, request) in &mut self.requests.pending {
            let is_write = matches!(request.operation, Operation::Write(..));
            if let Some((peer, life, since)) = request.asked {
                if self.table.life(peer) != Some(life) {
                    // A second attempt starts only when the first can no longer get a higher version.
                    let earliest = if is_write { since + lifetime + BACKOFF } else { self.now };
                    request.retry_at = request.retry_at.min(earliest);
                } else if self.now >= request.retry_at.min(since + SLOW) {
                    slow.push(peer);
                }
            }
            if self.now >= request.retry_at {
                request.in_doubt |= is_write && request.asked.is_some();
                due.push(number);
            }
        }
        slow.into_iter().for_each(|peer| self.watch(peer));
        for number in due {
            if let Some(request) = self.requests.pending.remove(&number) {
                self.attempt(number, request);
            }
        }
    }

    pub(super) fn on_reply(&mut self, from: &Arc<Profile>, attempt: Attempt, reply: Reply) {
        let number = attempt.operation;
        if let Reply::Holders(holders) = &reply {
            self.introduce(&holders.iter().filter(|holder| holder.life.is_up()).cloned().collect::<Vec<_>>());
            self.exchange_tables(from.id);
        }
        let Some(mut request) = self.requests.pending.remove(&number) else { return };
        let is_latest = attempt.number == request.attempts;
        let result = match (reply, &request.operation) {
            (Reply::Value(entry), Operation::Get(_)) => Some(Ok(Outcome::Value(entry))),
            (Reply::Holders(holders), _) => {
                request.route = holders.iter().map(|holder| holder.profile.id).collect();
                None
            }
            (Reply::Keys { keys, reached, slots }, Operation::Scan(_)) => {
                self.gather(&mut request, from.id, keys, reached, &slots).map(|page| Ok(Outcome::Keys(page)))
            }
            _ if !is_latest => None,
            (Reply::Written(done), Operation::Write(..)) => Some(Ok(Outcome::Written(done))),
            (Reply::Failed(error), Operation::Write(..)) => Some(Err(error)),
            (Reply::Failed(error), Operation::Scan(_)) => {
                request.failure = Some(error);
                None
            }
            (refusal, _) => return self.turned_away(attempt, request, refusal),
        };
        match result {
            Some(result) => self.finish(number, request, result),
            None => drop(self.requests.pending.insert(number, request)),
        }
    }

    fn turned_away(&mut self, attempt: Attempt, mut request: Request, refusal: Reply) {
        match refusal {
            Reply::Failed(error) => request.failure = Some(error),
            Reply::Misdirected => {
                request.route.clear();
                let asker = Member { profile: self.me.clone(), life: self.life };
                self.on_lookup(attempt, request.slot, self.table.ring().fingerprint(), asker, 0);
            }
            _ => {}
        }
        let holders = self.candidates(&request).len().max(1);
        if matches!(request.operation, Operation::Get(_))
            && !(request.attempts as usize).is_multiple_of(holders)
        {
            return self.attempt(attempt.operation, request);
        }
        (request.asked, request.retry_at) = (None, self.now + BACKOFF.max((self.now - request.started) / 8));
        self.requests.pending.insert(attempt.operation, request);
    }

    /// Finger routing, for an asker whose table has proved stale.
    pub(super) fn on_lookup(&mut self, attempt: Attempt, slot: Slot, ring: u64, asker: Member, hops: u8) {
        let knows_no_better = ring == self.table.ring().fingerprint();
        let next = self.table.finger_towards(self.me.id, slot).filter(|_| knows_no_better && hops < MAX_HOPS);
        if let Some(next) = next {
            self.send(next, Call::Lookup { attempt, slot, ring, asker, hops: hops + 1 });
        } else if !knows_no_better && self.joined {
            let holders = self.table.up_holders(slot).filter_map(|peer| self.table.member(peer)).collect();
            self.reply(&asker.profile, Response(attempt, Reply::Holders(holders)));
        }
    }
}

impl Write {
    /// Whether it can follow an unfinished write to its key without knowing how that one ends.
    pub(super) fn is_blind(&self) -> bool {
        self.value.is_some() && self.condition == Condition::Always
    }
}
