//! Repeated measurements of one thing.

use serde::Serialize;

/// Values in the order that they were measured.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Sample(pub Vec<f64>);

impl Sample {
    /// One number from each round's result.
    pub fn of<M>(rounds: &[M], figure: impl Fn(&M) -> f64) -> Self {
        rounds.iter().map(figure).collect()
    }

    /// The value at a percentile, by nearest rank. The median of an even count lies between its two values.
    pub fn at(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let rank = |rank: usize| sorted.get(rank.max(1) - 1).copied().unwrap_or(f64::NAN);
        let nearest = (sorted.len() * percent).div_ceil(100);
        if percent == 50 { rank(nearest).midpoint(rank(sorted.len() / 2 + 1)) } else { rank(nearest) }
    }

    /// The middle value.
    pub fn median(&self) -> f64 {
        self.at(50)
    }

    /// Combines the values of each round.
    pub fn paired(&self, other: &Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        self.0.iter().zip(&other.0).map(|(&ours, &theirs)| combine(ours, theirs)).collect()
    }
}

impl From<f64> for Sample {
    fn from(value: f64) -> Self {
        Self(vec![value])
    }
}

impl From<&Self> for Sample {
    fn from(sample: &Self) -> Self {
        sample.clone()
    }
}

impl FromIterator<f64> for Sample {
    fn from_iter<Values: IntoIterator<Item = f64>>(values: Values) -> Self {
        Self(values.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let hundred: Sample = (1..=100).rev().map(f64::from).collect();
        assert_eq!([0, 50, 99, 100].map(|percent| hundred.at(percent)), [1.0, 50.5, 99.0, 100.0]);
        assert_eq!([50, 99].map(|percent| Sample(vec![9.0, 1.0, 2.0]).at(percent)), [2.0, 9.0]);
        assert!(Sample::default().median().is_nan());
    }
}
