//! The lead's checkpoints that a follower has yet to reach.

use crate::Seq;
use crate::wire::Checkpoint;

const CAPACITY: u32 = 32;

/// Checkpoints are kept this many to the follower's lag, so that the ring has room while the lag grows.
const PER_LAG: u32 = 24;

/// A ring, oldest first. It thins them out evenly, since a follower can run only so far past the client's ACK, and
/// may repair a loss only up to a checkpoint that it has reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Pending {
    pub digests: [u64; CAPACITY as usize],
    pub positions: [Seq; CAPACITY as usize],
    /// How many have been taken, and how many added.
    pub taken: u32,
    pub added: u32,
}

fn index(count: u32) -> usize {
    (count % CAPACITY) as usize
}

impl Pending {
    pub fn clear(&mut self) {
        self.taken = self.added;
    }

    /// Keeps `checkpoint` if there is room, and it is far enough from the last for a follower that is at `reached`.
    #[inline(never)]
    pub fn add(&mut self, checkpoint: &Checkpoint, reached: Seq) {
        let count = self.added.wrapping_sub(self.taken);
        let gap = checkpoint.position.beyond(self.positions[index(self.added.wrapping_sub(1))]);
        if count == 0 || (count < CAPACITY && gap >= checkpoint.position.beyond(reached) / PER_LAG) {
            self.digests[index(self.added)] = checkpoint.digest;
            self.positions[index(self.added)] = checkpoint.position;
            self.added = self.added.wrapping_add(1);
        }
    }

    /// Takes all that lie at or before `end`, and leaves the last of them in `last`.
    #[inline(never)]
    pub fn take_up_to(&mut self, end: Seq, last: &mut Checkpoint) {
        for _ in 0..CAPACITY {
            if !self.take_one(end, last) {
                break;
            }
        }
    }

    #[inline(never)]
    fn take_one(&mut self, end: Seq, last: &mut Checkpoint) -> bool {
        let oldest = index(self.taken);
        if self.taken == self.added || self.positions[oldest].after(end) {
            return false;
        }
        last.digest = self.digests[oldest];
        last.position = self.positions[oldest];
        self.taken = self.taken.wrapping_add(1);
        true
    }
}
