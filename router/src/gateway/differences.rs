//! Remembers which replica has differed, beyond the life of the connection on which it did.

use super::{Host, Service, Work};
use crate::wire::{Endpoint, Facts, Flags};
use crate::{Reason, Set};

/// The most records that a gateway keeps. The least recently used goes first.
pub const MAX_DIFFERENCES: usize = 8192;

/// Names a replica of a service, and one client's host or all of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct DifferenceKey {
    /// The address that clients connect to.
    pub service: Endpoint,
    /// A client's address with port 0, or all zeros for any client.
    pub client: Endpoint,
    /// The replica's host.
    pub peer: u32,
}

/// The last time that a replica's output was not the lead's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Difference {
    /// On how many connections it has happened. Racing CPUs may lose a count.
    pub count: u64,
    /// The kernel's monotonic time.
    pub at_kernel_ms: u64,
    /// How many bytes were known to be equal. The difference lies at or after that offset.
    pub equal_bytes: u64,
    /// The connection's client.
    pub client: Endpoint,
    /// Why the replica was evicted.
    pub cause: Reason,
}

/// Room for one record.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct Scratch {
    key: DifferenceKey,
    record: Difference,
}

/// Records that the member in `slot`, on the host `peer`, was evicted for its output.
#[inline(never)]
pub(super) fn record(host: &impl Host, work: &mut Work, slot: u8, peer: u32) {
    let Scratch { key, record } = &mut work.differences;
    *key = DifferenceKey { service: work.key.service, client: Endpoint::default(), peer };
    *record = Difference {
        count: host.difference(key).map_or(0, |last| last.count).wrapping_add(1),
        at_kernel_ms: host.kernel_ms(),
        equal_bytes: work.decision.equal_bytes[usize::from(slot & 7)],
        client: work.key.client,
        cause: work.decision.causes.of(slot),
    };
    host.store_difference(key, record);
    key.client = work.key.client.host();
    host.store_difference(key, record);
}

/// Whether a replica that closes or runs ahead has just differed on another connection of the same client's.
///
/// Losing that one may have made its server give up a session of several, as iperf3 does. That is no sign that the
/// lead has hung.
#[inline(never)]
pub(super) fn is_recent(host: &impl Host, service: &Service, work: &mut Work) -> bool {
    let event = &work.event;
    let may_depart =
        event.segment.has(Flags::FIN) || event.segment.note.says(Facts::ASKING | Facts::FINISHED);
    if !event.compares || !may_depart {
        return false;
    }
    let peer = u32::from(service.seats[usize::from(event.seat & 7)].peer);
    work.differences.key = DifferenceKey { service: work.key.service, client: work.key.client.host(), peer };
    let Some(last) = host.difference(&work.differences.key) else { return false };
    host.kernel_ms().saturating_sub(last.at_kernel_ms) <= u64::from(event.stall_ms)
}

/// Those of the evicted whose output was the cause.
#[inline(always)]
pub(super) fn culprits(evicted: Set, cause: Reason) -> Set {
    if matches!(cause, Reason::EvictedDiffered | Reason::EvictedShort) { evicted } else { Set::NONE }
}
