//! Starts clients' writes in waves.
//!
//! A packet or a sync costs far more than one more write in it. Writes that start one by one reach
//! each holder one by one, so a peer with many writers gathers them, and starts them together.

use std::mem;
use std::time::Duration;

/// With fewer writers than this, no write waits.
const MIN_CROWD: usize = 8;
const MAX_WAIT: Duration = Duration::from_millis(8);
/// How long the writers of a finished wave have to come back with their next writes.
const RETURN_WAIT: Duration = Duration::from_millis(1);
const MAX_WAVE_WRITES: usize = 128;
const MAX_WAVE_BYTES: usize = 128 << 10;

/// The writes that wait for the next wave.
pub(crate) struct Waves<T> {
    waiting: Vec<T>,
    bytes: usize,
    waiting_since: Duration,
    under_way: usize,
    last_finished: Duration,
    /// The most writes that were waiting or under way at once, since the last wave started.
    crowd: usize,
}

impl<T> Waves<T> {
    pub fn new() -> Self {
        let (waiting, bytes, waiting_since, under_way, last_finished, crowd) = Default::default();
        Self { waiting, bytes, waiting_since, under_way, last_finished, crowd }
    }

    pub fn add(&mut self, write: T, bytes: usize, now: Duration) {
        if self.waiting.is_empty() {
            self.waiting_since = now;
        }
        self.waiting.push(write);
        self.bytes += bytes;
        self.crowd = self.crowd.max(self.waiting.len() + self.under_way);
    }

    /// A write that [`Self::take`] gave has been answered.
    pub fn finished(&mut self, now: Duration) {
        self.under_way -= 1;
        self.last_finished = now;
    }

    /// When the waiting writes start at the latest.
    pub fn deadline(&self) -> Option<Duration> {
        let idle = if self.under_way == 0 { self.last_finished + RETURN_WAIT } else { Duration::MAX };
        (!self.waiting.is_empty()).then(|| idle.min(self.waiting_since + MAX_WAIT))
    }

    /// The writes to start now, if there are any.
    pub fn take(&mut self, now: Duration) -> Option<Vec<T>> {
        let enough = self.crowd.min(MAX_WAVE_WRITES);
        let is_due = now >= self.deadline()?
            || self.crowd < MIN_CROWD
            || self.waiting.len() >= enough
            || self.bytes >= MAX_WAVE_BYTES;
        is_due.then(|| {
            self.under_way += self.waiting.len();
            (self.crowd, self.bytes) = (self.under_way, 0);
            mem::take(&mut self.waiting)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Duration = Duration::from_secs(1);

    /// Adds writes one by one, and gives the size of each wave that starts.
    fn arrive(waves: &mut Waves<()>, count: usize, now: Duration) -> Vec<usize> {
        let add = |_| {
            waves.add((), 100, now);
            Some(waves.take(now)?.len())
        };
        (0..count).filter_map(add).collect()
    }

    #[test]
    fn a_few_writers_never_wait_and_a_crowd_starts_together() {
        let mut waves = Waves::new();
        assert_eq!(arrive(&mut waves, 48, START), [1; 7]);
        (0..7).for_each(|_| waves.finished(START));
        assert_eq!(arrive(&mut waves, 7, START), [48]);
        (0..48).for_each(|_| waves.finished(START));
        assert_eq!(arrive(&mut waves, 48, START), [48]);
    }

    #[test]
    fn no_write_waits_long_for_a_stuck_wave_or_for_writers_that_have_gone() {
        let mut waves = Waves::new();
        arrive(&mut waves, 20, START);
        assert_eq!(waves.deadline(), Some(START + MAX_WAIT));
        let later = START + MAX_WAIT;
        assert_eq!(waves.take(later).map(|wave| wave.len()), Some(13));
        (0..20).for_each(|_| waves.finished(later));
        assert_eq!(arrive(&mut waves, 1, later + RETURN_WAIT), [1]);
    }

    #[test]
    fn a_large_write_does_not_wait() {
        let mut waves = Waves::new();
        arrive(&mut waves, 20, START);
        waves.add((), MAX_WAVE_BYTES, START);
        assert!(waves.take(START).is_some());
    }
}
