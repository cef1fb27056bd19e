//! Sets of replicas.

use core::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, Sub, SubAssign};

/// The most replicas that a service can have.
pub const MAX_MEMBERS: usize = 8;

/// A set of indexes below [`MAX_MEMBERS`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Set(pub u8);

impl Set {
    /// The empty set.
    pub const NONE: Self = Self(0);

    /// The set of one index.
    pub fn only(index: u8) -> Self {
        Self(1 << (index & 7))
    }

    /// Whether `index` is in the set.
    pub fn has(self, index: u8) -> bool {
        self.0 >> (index & 7) & 1 != 0
    }

    /// Whether the set has no element.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether the sets share an element.
    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// Whether every element of `other` is in the set.
    pub fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    /// How many elements there are.
    pub fn len(self) -> u32 {
        self.0.count_ones()
    }

    /// The lowest element, or 0 for the empty set.
    pub fn first(self) -> u8 {
        let below_lowest = (self.0 & self.0.wrapping_neg()).wrapping_sub(1);
        // Sums the bits by hand: `trailing_zeros` becomes a table look-up in eBPF.
        let pairs = below_lowest - (below_lowest >> 1 & 0x55);
        let nibbles = (pairs & 0x33) + (pairs >> 2 & 0x33);
        (nibbles + (nibbles >> 4)) & 7
    }

    /// Adds or removes `index`.
    pub fn put(&mut self, index: u8, present: bool) {
        self.0 = self.0 & !Self::only(index).0 | u8::from(present) << (index & 7);
    }

    /// The elements, lowest first.
    pub fn iter(self) -> impl Iterator<Item = u8> {
        (0..MAX_MEMBERS as u8).filter(move |&index| self.has(index))
    }
}

impl BitAnd for Set {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Set {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for Set {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitAndAssign for Set {
    fn bitand_assign(&mut self, other: Self) {
        *self = *self & other;
    }
}

impl BitOrAssign for Set {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl SubAssign for Set {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

#[cfg(test)]
mod tests {
    use super::Set;

    #[test]
    fn first_is_the_lowest_element_of_every_set() {
        for bits in 1..=u8::MAX {
            assert_eq!(u32::from(Set(bits).first()), bits.trailing_zeros());
        }
        assert_eq!(Set::NONE.first(), 0);
    }
}
