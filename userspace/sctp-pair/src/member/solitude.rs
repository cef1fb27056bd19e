//! How far a member that has lost its partner may trust that it is the only one serving.

use std::time::Duration;

use crate::config::PairConfig;
#[cfg(test)]
use crate::simulation::{Bug, is_planted};

/// A member announces that it carries on alone for this many beats before it acts on it. If both decided so at
/// once, as when one was frozen between deciding and announcing, each hears the other in time.
const SETTLE_BEATS: u64 = 2;
/// Outlasts the second between two tries at finding a neighbour's MAC address.
const LONGEST_DOUBT: Duration = Duration::from_millis(1500);
/// Silent peers are probed every beat for this many, which outlasts a gateway's failover, then less and less.
const EAGER_PROBES: u64 = 16;
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Solitude {
    beats: u64,
    trusted_at: Option<u64>,
}

impl Solitude {
    /// For a member that never had a partner.
    pub fn certain() -> Self {
        Self { beats: SETTLE_BEATS, trusted_at: Some(0) }
    }

    pub fn is_settled(&self) -> bool {
        self.beats >= SETTLE_BEATS
    }

    pub fn is_trusted(&self) -> bool {
        self.is_settled() && self.trusted_at.is_some_and(|at| at <= self.beats)
    }

    /// The partner has ended, or says itself that it does not serve.
    pub fn on_evidence(&mut self) {
        self.trusted_at = Some(self.trusted_at.map_or(self.beats, |at| at.min(self.beats)));
    }

    /// If it was we who were cut off, the first packet means that the network is back, and a partner that has
    /// served meanwhile is about to say so. The longer we heard nothing, the longer it gets.
    pub fn on_packet(&mut self, config: &PairConfig) {
        #[cfg(test)]
        if is_planted(Bug::TrustAtOnce) {
            return self.on_evidence();
        }
        let doubt_beats = self.beats.min(config.beats(LONGEST_DOUBT)).max(SETTLE_BEATS);
        self.trusted_at.get_or_insert(self.beats + doubt_beats);
    }

    /// Returns whether silent peers are due a probe.
    pub fn on_beat(&mut self, config: &PairConfig) -> bool {
        self.beats += 1;
        let waited = self.beats - self.trusted_at.filter(|&at| at <= self.beats).unwrap_or(0);
        waited < EAGER_PROBES
            || waited.is_power_of_two()
            || waited.is_multiple_of(config.beats(PROBE_INTERVAL))
    }
}
