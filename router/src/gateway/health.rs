//! Which replicas are alive, judged in the packet path.

use super::{Duty, Seat, Settings};
use crate::heartbeat::Signs;
use crate::wire::Mac;
use crate::word::Word;
use crate::{MAX_MEMBERS, Set};

/// How long a replica's daemon may take to restart without the replica being evicted.
pub(super) const RESTART_GRACE_MS: u64 = 3000;

/// Time as the gateway has witnessed it.
///
/// It runs only while packets arrive from replicas, and skips any gap between them. So a gateway that was
/// paused, or cut off, does not take its own deafness for their silence.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Clock {
    pub(super) word: Word,
    /// When packets last came again after an outage.
    pub(super) resumed_at: Word,
}

impl Clock {
    /// One word holds the time and the low bits of the kernel's at the last tick, so racing CPUs agree.
    const KERNEL_BITS: u32 = 20;
    const KERNEL_MASK: u64 = (1 << Self::KERNEL_BITS) - 1;

    /// The witnessed time.
    pub fn now_ms(&self) -> u64 {
        self.word.get() >> Self::KERNEL_BITS
    }

    #[inline(always)]
    pub(super) fn tick(&self, kernel_ms: u64, settings: &Settings) {
        let word = self.word.get();
        let gap = kernel_ms.wrapping_sub(word) & Self::KERNEL_MASK;
        // A reading just behind the stored one was taken before another CPU's.
        if gap != 0 && gap < Self::KERNEL_MASK - 16 {
            let now = (word >> Self::KERNEL_BITS) + gap.min(2 * u64::from(settings.heartbeat_ms));
            self.word.set(now << Self::KERNEL_BITS | kernel_ms & Self::KERNEL_MASK);
            if word != 0 && gap > u64::from(settings.evict_ms) {
                self.resumed_at.set(now);
            }
        }
    }
}

/// What the gateway has seen of one replica host or pool member. Times are the [`Clock`]'s unless named otherwise.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Peer {
    pub(super) mac: Word,
    pub(super) beat_at: Word,
    /// Any packet counts, so a starved daemon alone does not get a working host evicted.
    pub(super) seen_at: Word,
    pub(super) excused_until: Word,
    pub(super) beat_at_kernel_ms: Word,
    pub(super) number: Word,
    pub(super) generation: Word,
    /// It let a handshake time out, so handshakes do not wait for it until it answers one.
    pub(super) shunned: Word,
    pub(super) evictions: Word,
    pub(super) signs: Word,
}

impl Peer {
    /// A host that has not been heard from, and is waited for from `now_ms`.
    pub fn expected(now_ms: u64) -> Self {
        Self { beat_at: now_ms.into(), seen_at: now_ms.into(), ..Self::default() }
    }

    /// Its link address, known from its first valid heartbeat.
    pub fn mac(&self) -> Mac {
        Mac(self.mac.get())
    }

    /// The kernel's monotonic time at its last valid heartbeat.
    pub fn beat_at_kernel_ms(&self) -> u64 {
        self.beat_at_kernel_ms.get()
    }

    /// Whether it has set itself up for the service in which it has `seat`.
    pub fn is_ready_for(&self, seat: &Seat) -> bool {
        self.generation.get() >= u64::from(seat.since)
    }

    /// How many connections it has been evicted from. Racing CPUs may lose a count.
    pub fn evictions(&self) -> u64 {
        self.evictions.get()
    }

    /// What its last valid heartbeat said.
    pub(crate) fn signs(&self) -> Signs {
        Signs::from_bits_retain(self.signs.get() as u32)
    }

    pub(crate) fn unheard_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.beat_at.get())
    }

    /// The time since any packet came from it, given the [`Clock`]'s.
    pub fn unseen_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.seen_at.get())
    }

    pub(super) fn see(&self, now_ms: u64) {
        // Most packets then leave the cache line shared.
        if self.seen_at.get() < now_ms {
            self.seen_at.set(now_ms);
        }
    }
}

/// The replicas of one service at one moment. Each set holds seats.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Health {
    pub(super) macs: [Mac; MAX_MEMBERS],
    pub(super) now_ms: u64,
    resumed_at: u64,
    /// Is in the service.
    pub(super) listed: Set,
    /// Has a link address.
    pub(super) known: Set,
    /// Its heartbeats are on time.
    pub(super) fresh: Set,
    /// Not silent for long enough to be evicted.
    pub(super) alive: Set,
    /// Not silent for so long that a connection which only it may hold is given up.
    pub(super) awaited: Set,
    /// Takes new connections.
    pub(super) admitting: Set,
    pub(super) leaving: Set,
    pub(super) shunned: Set,
}

impl Health {
    pub(super) fn start(&mut self, clock: &Clock) {
        *self = Self { now_ms: clock.now_ms(), resumed_at: clock.resumed_at.get(), ..Self::default() };
    }

    #[inline(never)]
    pub(super) fn add(&mut self, index: u8, seat: &Seat, peer: &Peer, settings: &Settings) {
        let (known, this) = (peer.mac().is_known(), Set::only(index));
        let excused = self.now_ms < peer.excused_until.get();
        let (unheard, unseen) = (peer.unheard_ms(self.now_ms), peer.unseen_ms(self.now_ms));
        (self.macs[usize::from(index & 7)], self.listed) = (peer.mac(), self.listed | this);
        // After an outage of the whole segment, switch ports and ARP bring the hosts back one by one.
        let may_return = self.resumed_at != 0
            && self.now_ms < self.resumed_at + u64::from(settings.stall_ms)
            && peer.unseen_ms(self.resumed_at) <= u64::from(settings.evict_ms);
        if unseen <= u64::from(settings.evict_ms) || excused || may_return {
            self.alive |= this;
        }
        if unseen <= u64::from(settings.stall_ms) || excused {
            self.awaited |= this;
        }
        if !known {
            return;
        }
        self.known |= this;
        if unheard <= u64::from(settings.suspect_ms) {
            self.fresh |= this;
        }
        if seat.duty == Duty::Serving
            && (unheard <= u64::from(settings.evict_ms) || excused)
            && peer.is_ready_for(seat)
        {
            self.admitting |= this;
        }
        self.leaving.put(index, seat.duty == Duty::Leaving);
        self.shunned.put(index, peer.shunned.get() != 0);
    }

    /// The seat of the replica with this link address.
    #[inline(always)]
    pub(super) fn seat_of(&self, mac: Mac) -> Option<u8> {
        (0..MAX_MEMBERS as u8).find(|&seat| mac.is_known() && self.macs[usize::from(seat)] == mac)
    }
}
