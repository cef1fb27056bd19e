//! Sequence numbers that stay fresh without a linearizable store (TS 33.102 annex C).
//!
//! An SQN is a 43-bit SEQ and a 5-bit index, and a SIM wants SEQ to rise for each index. SEQ is at
//! least one more than the stored one, and also follows the clock, so it rises when the store has
//! lost a write to a partition. Each HSS uses its own indexes, and remembers what it has issued.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How many HSS instances can have indexes of their own.
pub const INSTANCES: u8 = 16;
/// The highest SQN.
pub const MAX_SQN: u64 = (1 << 48) - 1;

const INDEX_BITS: u32 = 5;
const MAX_SEQ: u64 = MAX_SQN >> INDEX_BITS;
const TICK: Duration = Duration::from_millis(100);
/// The longest step that a SIM accepts, as annex C.3 recommends it.
const MAX_STEP: u64 = 1 << 28;
/// An issuer remembers at least this many subscribers, and at most twice as many.
const REMEMBERED: usize = 1 << 16;

/// Where a vector will be used. Each has its own index, so that a vector which an S-CSCF keeps for
/// later is not made stale by an attach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Domain {
    Eps,
    Ims,
}

/// One subscriber's stored state. `now` is always the time since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counter {
    /// Rises whenever SEQ starts afresh, which is the only time that it may fall.
    epoch: u64,
    /// SEQ is at least the clock's ticks plus this.
    offset: i64,
    /// The highest SEQ issued.
    last: u64,
}

impl Counter {
    /// For a SIM that has seen nothing above `sqn`.
    pub fn new(sqn: u64, now: Duration) -> Self {
        let last = sqn >> INDEX_BITS;
        Self { epoch: ticks(now), offset: last as i64 - ticks(now) as i64, last }
    }

    /// The highest SQN issued, without its index.
    pub fn sqn(self) -> u64 {
        self.last << INDEX_BITS
    }

    /// Makes sure that every later SQN is above `sqn`.
    pub fn raised_to(self, sqn: u64, now: Duration) -> Self {
        self.merged(Self { epoch: self.epoch, ..Self::new(sqn, now) })
    }

    /// Follows a SIM that has refused a vector. A replayed AUTS changes nothing, because SEQ falls
    /// only when the SIM could not accept the next one (TS 33.102 section 6.3.5).
    fn resynchronised(self, sim_sqn: u64, now: Duration) -> Self {
        if self.next(now).saturating_sub(sim_sqn >> INDEX_BITS) <= MAX_STEP {
            return self.raised_to(sim_sqn, now);
        }
        Self { epoch: ticks(now).max(self.epoch + 1), ..Self::new(sim_sqn, now) }
    }

    fn next(self, now: Duration) -> u64 {
        ticks(now).saturating_add_signed(self.offset).max(self.last + 1)
    }

    fn merged(self, other: Self) -> Self {
        if self.epoch != other.epoch {
            return std::cmp::max_by_key(self, other, |counter| counter.epoch);
        }
        Self { offset: self.offset.max(other.offset), last: self.last.max(other.last), ..self }
    }
}

fn ticks(now: Duration) -> u64 {
    (now.as_millis() / TICK.as_millis()) as u64
}

/// What a request asks of an [`Issuer`].
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    pub domain: Domain,
    /// At least one.
    pub count: u64,
    /// From a verified AUTS.
    pub sim_sqn: Option<u64>,
}

/// One HSS instance's source of sequence numbers.
#[derive(Debug, Default)]
pub struct Issuer {
    instance: u8,
    recent: HashMap<String, Counter>,
    older: HashMap<String, Counter>,
}

impl Issuer {
    pub fn new(instance: u8) -> Self {
        Self { instance, ..Self::default() }
    }

    /// Advances `stored` and returns the numbers, which may be used once it is stored again.
    /// `None` means that all 48 bits are used up.
    pub fn issue(
        &mut self,
        imsi: &str,
        stored: &mut Counter,
        demand: Demand,
        now: Duration,
    ) -> Option<Vec<u64>> {
        let remembered = self.recent.get(imsi).or_else(|| self.older.get(imsi));
        let mut counter = remembered.map_or(*stored, |remembered| remembered.merged(*stored));
        if let Some(sim_sqn) = demand.sim_sqn {
            counter = counter.resynchronised(sim_sqn, now);
        }
        let first = counter.next(now);
        counter.last = Some(first + demand.count - 1).filter(|last| *last <= MAX_SEQ)?;
        if self.recent.len() >= REMEMBERED {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(imsi.to_owned(), counter);
        *stored = counter;
        let index = u64::from(self.instance) * 2 + demand.domain as u64;
        Some((first..=counter.last).map(|seq| seq << INDEX_BITS | index).collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    const START: Duration = Duration::from_secs(1_800_000_000);
    const ONE: Demand = Demand { domain: Domain::Eps, count: 1, sim_sqn: None };

    fn issue(counter: &mut Counter, sim_sqn: Option<u64>, now: Duration) -> u64 {
        Issuer::new(0).issue("a", counter, Demand { sim_sqn, ..ONE }, now).unwrap()[0]
    }

    #[test]
    fn an_instance_with_no_memory_of_a_lost_write_still_rises() {
        let stored = Counter::new(0x4000, START);
        let lost = issue(&mut stored.clone(), None, START + TICK * 50);
        assert!(issue(&mut stored.clone(), None, START + TICK * 51) > lost);
    }

    #[test]
    fn resynchronisation_follows_the_sim_but_not_a_replay() {
        let mut counter = Counter::new(0, START);
        assert_eq!(issue(&mut counter, Some(0x8000), START), 0x8020);
        assert_eq!(issue(&mut counter, Some(0x40), START), 0x8040);
        // After a year in a drawer, the clock has run further than the SIM will step.
        let later = START + Duration::from_secs(365 * 86_400);
        assert_eq!(issue(&mut counter, Some(0x8040), later), 0x8060);
    }

    #[test]
    fn the_last_number_is_not_followed_by_the_first() {
        assert_eq!(Issuer::new(0).issue("a", &mut Counter::new(MAX_SQN, START), ONE, START), None);
    }

    proptest! {
        /// Three instances with skewed clocks use two copies, which overwrite each other at random.
        #[test]
        fn a_sim_accepts_every_number_whatever_the_store_loses(
            skews_ms in any::<[u16; 3]>(),
            steps in vec((0..3usize, 0..2usize, 1..6u64, 0..150u64, any::<[bool; 3]>()), 1..200),
        ) {
            let mut issuers = [0, 1, 2].map(Issuer::new);
            let mut copies = [Counter::new(0, START); 2];
            let (mut now, mut accepted) = (START, [0; 32]);
            for (instance, copy, count, pause_ms, [ims, overwrite, resync]) in steps {
                now += Duration::from_millis(pause_ms);
                let domain = if ims { Domain::Ims } else { Domain::Eps };
                let demand = Demand { domain, count, sim_sqn: accepted.into_iter().max().filter(|_| resync) };
                let clock = now + Duration::from_millis(skews_ms[instance].into());
                let before = copies[copy].sqn();
                for sqn in issuers[instance].issue("a", &mut copies[copy], demand, clock).unwrap() {
                    prop_assert!(sqn > before && sqn > accepted[sqn as usize % 32]);
                    accepted[sqn as usize % 32] = sqn;
                }
                if overwrite {
                    copies[copy] = copies[1 - copy];
                }
            }
        }
    }
}
