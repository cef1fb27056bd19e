//! Which of one sender's recent sequence numbers have been seen.

const WORDS: u64 = 64;

/// A ring of bits, moved on a word at a time. It tolerates reordering by at least 4,032 datagrams.
pub struct Window {
    newest_word: u64,
    seen: [u64; WORDS as usize],
}

impl Window {
    pub fn new() -> Self {
        Self { newest_word: 0, seen: [0; WORDS as usize] }
    }

    /// Notes `sequence`, and says whether it is surely new.
    pub fn admit(&mut self, sequence: u64) -> bool {
        let (word, bit) = (sequence / 64, 1 << (sequence % 64));
        if word + WORDS <= self.newest_word {
            return false;
        }
        for entered in (self.newest_word + 1..=word).take(WORDS as usize) {
            self.seen[(entered % WORDS) as usize] = 0;
        }
        self.newest_word = self.newest_word.max(word);
        let slot = &mut self.seen[(word % WORDS) as usize];
        std::mem::replace(slot, *slot | bit) & bit == 0
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::{Rng, SeedableRng};

    use super::Window;

    #[test]
    fn it_agrees_with_a_set_within_its_reach_and_never_admits_twice() {
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        let (mut window, mut seen, mut newest) = (Window::new(), HashSet::new(), 0_u64);
        for _ in 0..200_000 {
            let reach = [3, 100, 10_000][random.random_range(0..3)];
            let sequence = (newest + reach / 2).saturating_sub(random.random_range(0..reach));
            let (is_admitted, is_new) = (window.admit(sequence), seen.insert(sequence));
            assert!(
                is_admitted == is_new || (is_new && sequence + 4032 < newest),
                "{sequence} after {newest}"
            );
            newest = newest.max(sequence);
        }
        assert!(window.admit(u64::MAX) && !window.admit(u64::MAX) && !window.admit(newest + 1));
    }
}
