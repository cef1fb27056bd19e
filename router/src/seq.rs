//! Numbers that wrap, compared as RFC 9293 section 3.4 says.

use core::ops::{Add, Sub};

/// A TCP sequence number or timestamp. It has no `Ord`, since the order holds only within 2^31.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Seq(pub u32);

impl Seq {
    /// Whether `self` comes later than `other`.
    pub fn after(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0).cast_signed() > 0
    }

    /// Whether `self` comes earlier than `other`.
    pub fn before(self, other: Self) -> bool {
        other.after(self)
    }

    /// Whether `self` lies between `first` and `last`, both included.
    pub fn within(self, first: Self, last: Self) -> bool {
        self.0.wrapping_sub(first.0) <= last.0.wrapping_sub(first.0)
    }

    /// The later of the two.
    #[must_use]
    pub fn later(self, other: Self) -> Self {
        if other.after(self) { other } else { self }
    }

    /// The earlier of the two.
    #[must_use]
    pub fn earlier(self, other: Self) -> Self {
        if other.before(self) { other } else { self }
    }

    /// How far `self` lies beyond `other`; zero if it does not.
    pub fn beyond(self, other: Self) -> u32 {
        if self.after(other) { self.0.wrapping_sub(other.0) } else { 0 }
    }

    /// Moves forward to `other` if that is later, and says whether it moved.
    pub fn advance(&mut self, other: Self) -> bool {
        let moves = other.after(*self);
        if moves {
            *self = other;
        }
        moves
    }
}

impl Add<u32> for Seq {
    type Output = Self;

    fn add(self, count: u32) -> Self {
        Self(self.0.wrapping_add(count))
    }
}

impl Sub<u32> for Seq {
    type Output = Self;

    fn sub(self, count: u32) -> Self {
        Self(self.0.wrapping_sub(count))
    }
}

#[cfg(test)]
mod tests {
    use super::Seq;

    #[test]
    fn order_holds_across_the_wrap() {
        let (last, first) = (Seq(u32::MAX), Seq(1));
        assert!(first.after(last) && last.before(first) && !first.after(first));
        assert_eq!((last.later(first), last.earlier(first)), (first, last));
        assert_eq!((first.beyond(last), last.beyond(first)), (2, 0));
        assert!(Seq(0).within(last, first) && !Seq(2).within(last, first));
    }

    #[test]
    fn advance_never_moves_back() {
        let mut seq = Seq(u32::MAX);
        assert!(seq.advance(Seq(5)));
        assert!(!seq.advance(Seq(u32::MAX)));
        assert_eq!(seq, Seq(5));
    }
}
