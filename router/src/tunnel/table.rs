//! What the maps of the user plane hold. Addresses are in network order, and TEIDs in host order.

use crate::wire::Mac;
use crate::word::Word;

/// A bearer may run this far ahead of its rate.
const BURST_NS: u64 = 100_000_000;

/// What the daemon tells the programs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Settings {
    /// Of the interface that faces eNodeBs.
    pub access_mac: Mac,
    /// Of the interface that plain packets may take directly.
    pub network_mac: Mac,
    /// Of the device.
    pub device_mac: Mac,
    /// The interface that faces eNodeBs.
    pub access_ifindex: u32,
    /// Zero sends everything through the host.
    pub network_ifindex: u32,
    /// The device.
    pub device_ifindex: u32,
    /// Our end of every tunnel.
    pub address: u32,
    /// The longest packet that fits in a tunnel.
    pub mtu: u32,
    /// Zero.
    pub reserved: u32,
}

/// One bearer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Tunnel {
    /// The session that it belongs to. Only the daemon reads it.
    pub owner: u64,
    /// The request that made it what it is. Only the daemon reads it.
    pub version: u64,
    /// Until then, downlink packets queue behind those that the daemon has yet to give back.
    pub hold_until_ns: u64,
    /// The time that 1,024 bytes take at the uplink AMBR. Zero is no limit.
    pub uplink_ns_per_kib: u64,
    /// The same for the downlink.
    pub downlink_ns_per_kib: u64,
    /// Ours, which the eNodeB sends to.
    pub teid: u32,
    /// The phone's.
    pub address: u32,
    /// Zero while the phone is idle.
    pub enodeb: u32,
    /// The eNodeB's, which we send to.
    pub enodeb_teid: u32,
    /// The index of its [`Usage`].
    pub slot: u32,
    /// Zero.
    pub reserved: u32,
}

/// A rate limit: the generic cell rate algorithm. CPUs share it with no lock.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Limiter {
    /// When everything admitted so far would have been sent at the rate.
    pub(super) due_ns: Word,
}

impl Limiter {
    #[inline(always)]
    pub(super) fn admit(&self, now_ns: u64, cost_ns: u64) -> bool {
        let due_ns = self.due_ns.get();
        if due_ns > now_ns + BURST_NS {
            return false;
        }
        if due_ns < now_ns {
            self.due_ns.set(now_ns + cost_ns);
        } else {
            self.due_ns.add(cost_ns);
        }
        true
    }
}

/// One direction of a bearer.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Lane {
    pub(super) limiter: Limiter,
    pub(super) packets: Word,
    pub(super) bytes: Word,
    pub(super) policed: Word,
}

impl Lane {
    /// Packets carried.
    pub fn packets(&self) -> u64 {
        self.packets.get()
    }

    /// Their bytes, from the phone's IP header on.
    pub fn bytes(&self) -> u64 {
        self.bytes.get()
    }

    /// Packets dropped for being over the AMBR.
    pub fn policed(&self) -> u64 {
        self.policed.get()
    }

    #[inline(always)]
    pub(super) fn admit(&self, now_ns: u64, ns_per_kib: u64, bytes: u32) -> bool {
        let fits = ns_per_kib == 0 || self.limiter.admit(now_ns, (u64::from(bytes) * ns_per_kib) >> 10);
        if !fits {
            self.policed.add(1);
        }
        fits
    }

    #[inline(always)]
    pub(super) fn carry(&self, bytes: u32) {
        self.packets.add(1);
        self.bytes.add(bytes.into());
    }
}

/// What the programs keep for a bearer. It stands apart from the [`Tunnel`], which the daemon replaces whole.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Usage {
    /// From the phone.
    pub uplink: Lane,
    /// To the phone.
    pub downlink: Lane,
    /// Until then, downlink packets go through the host, behind one that had to.
    pub(super) detour_until_ns: Word,
    /// The number of the last packet given to the daemon.
    pub(super) held: Word,
    /// The number of the last that it gave back.
    pub(super) released: Word,
}

impl Usage {
    /// Whether a downlink packet must go to the daemon.
    #[inline(always)]
    pub(super) fn must_hold(&self, tunnel: &Tunnel, now_ns: u64) -> bool {
        tunnel.enodeb == 0 || (now_ns < tunnel.hold_until_ns && self.held.get() != self.released.get())
    }
}
