//! The heartbeat exchange with one gateway, with no socket and no clock.

use std::time::Duration;

use holdline_router::heartbeat::{Beat, Signs};
use holdline_router::wire::Mac;

/// Until the gateway says otherwise.
const FIRST_INTERVAL: Duration = Duration::from_millis(10);

/// An answer to a beat older than this many is ignored, so a recording cannot pass for a live gateway.
const ANSWERABLE_BEATS: u64 = 64;

/// A gateway that misses this many beats counts as silent.
const SILENT_AFTER_BEATS: u64 = 5;

/// One version of one gateway's service list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Edition {
    /// The gateway's name for its record of this sender.
    pub session: u64,
    /// Rises when the list changes.
    pub generation: u32,
}

#[derive(Debug)]
pub struct Pulse {
    /// The newest list that the gateway has.
    newest: Edition,
    number: u64,
    nonce: u64,
    /// Beats since the last that was answered.
    unanswered: u64,
    interval: Duration,
}

impl Pulse {
    /// `nonce` is random.
    pub fn new(nonce: u64) -> Self {
        Self { newest: Edition::default(), number: 0, nonce, unanswered: u64::MAX, interval: FIRST_INTERVAL }
    }

    pub fn interval(&self) -> Duration {
        self.interval
    }

    pub fn newest(&self) -> Edition {
        self.newest
    }

    pub fn is_answering(&self) -> bool {
        self.unanswered <= SILENT_AFTER_BEATS
    }

    /// The next beat of a host that has set itself up for the list `applied`.
    pub fn beat(&mut self, mac: Mac, applied: Edition, signs: Signs) -> Beat {
        self.number = self.number.saturating_add(1);
        self.nonce = self.nonce.wrapping_add(1);
        self.unanswered = self.unanswered.saturating_add(1);
        let session = self.newest.session;
        let generation = if applied.session == session { applied.generation } else { 0 };
        Beat {
            session,
            number: self.number,
            nonce: self.nonce,
            mac,
            generation,
            interval_ms: 0,
            signs,
            port: 0,
        }
    }

    /// Takes in a signed datagram, and gives its signs if it answers a recent beat.
    pub fn hear(&mut self, answer: &Beat) -> Option<Signs> {
        let age = self.nonce.wrapping_sub(answer.nonce);
        if !answer.signs.contains(Signs::ANSWER) || age >= ANSWERABLE_BEATS || age >= self.unanswered {
            return None;
        }
        self.unanswered = age;
        self.number = if answer.session == self.newest.session {
            self.number.max(answer.number)
        } else {
            answer.number
        };
        self.newest = Edition { session: answer.session, generation: answer.generation };
        self.interval = Duration::from_millis(answer.interval_ms.clamp(1, 1000).into());
        Some(answer.signs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(beat: &Beat, session: u64, number: u64) -> Beat {
        Beat { session, number, generation: 3, interval_ms: 20, signs: Signs::ANSWER, ..*beat }
    }

    fn next(pulse: &mut Pulse, applied: Edition) -> Beat {
        pulse.beat(Mac::default(), applied, Signs::empty())
    }

    #[test]
    fn a_restarted_daemon_carries_on_from_the_gateways_count() {
        let (mut pulse, applied) = (Pulse::new(u64::MAX), Edition { session: 9, generation: 2 });
        let first = next(&mut pulse, applied);
        assert!(!pulse.is_answering());
        assert!(pulse.hear(&answer(&first, 9, 500)).is_some());
        let second = next(&mut pulse, applied);
        assert_eq!((second.session, second.number, second.generation), (9, 501, 2));
        assert_eq!((pulse.interval(), pulse.is_answering()), (Duration::from_millis(20), true));
    }

    #[test]
    fn a_list_from_another_session_does_not_count_as_applied() {
        let (mut pulse, applied) = (Pulse::new(0), Edition { session: 9, generation: 2 });
        let first = next(&mut pulse, applied);
        pulse.hear(&answer(&first, 10, 0));
        assert_eq!(next(&mut pulse, applied).generation, 0);
    }

    #[test]
    fn replayed_answers_and_echoed_beats_are_ignored() {
        let mut pulse = Pulse::new(0);
        let first = next(&mut pulse, Edition::default());
        assert_eq!(pulse.hear(&first), None);
        assert!(pulse.hear(&answer(&first, 9, 1)).is_some());
        for _ in 0..=SILENT_AFTER_BEATS {
            assert_eq!(pulse.hear(&answer(&first, 9, 1)), None);
            next(&mut pulse, Edition::default());
        }
        assert!(!pulse.is_answering());
    }
}
