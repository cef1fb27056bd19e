//! Short-lived points in time.

/// A time in milliseconds that wraps every 49 days. Only for state that is refreshed or expired far sooner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Instant(pub u32);

impl Instant {
    /// Keeps the low bits of a full clock reading.
    pub fn from_ms(ms: u64) -> Self {
        Self(ms as u32)
    }

    /// Milliseconds since `earlier`; zero if another CPU stamped that a moment after `self` was read.
    pub fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0).cast_signed().max(0).cast_unsigned()
    }

    /// The time `ms` milliseconds earlier.
    #[must_use]
    pub fn minus(self, ms: u32) -> Self {
        Self(self.0.wrapping_sub(ms))
    }
}
