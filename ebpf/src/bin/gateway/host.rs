//! The gateway's maps, as the router sees them. The loader sets the sizes of the two shelves.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, HashMap, LruHashMap, PerCpuArray};
use aya_log_ebpf::warn;
use holdline_ebpf::{Locks, Shelves, store_on_maps};
use holdline_router::Reason;
use holdline_router::gateway::{
    Clock, Difference, DifferenceKey, Enrolment, Eviction, Flow, Host, MAX_DIFFERENCES, MAX_PEERS,
    MAX_SERVICES, Peer, Service, Settings,
};
use holdline_router::steer::{self, MAX_POOL_PEERS, MAX_POOLS, MAX_ROUTES, Pool, Route, RouteKey};
use holdline_router::table::FlowKey;
use holdline_router::wire::Endpoint;

/// One eviction in this long is logged on each CPU, since a dying host is evicted from every connection.
const LOG_GAP_MS: u64 = 100;

const ALL_PEERS: u32 = (MAX_PEERS + MAX_POOL_PEERS) as u32;

#[map]
static SETTINGS: Array<Settings> = Array::with_max_entries(1, 0);
/// Each service, and the marker for its address.
#[map]
static SERVICES: HashMap<Endpoint, Service> = HashMap::with_max_entries(2 * MAX_SERVICES as u32, 0);
#[map]
static ENROLMENTS: HashMap<Endpoint, Enrolment> = HashMap::with_max_entries(ALL_PEERS, 0);
#[map]
static PEERS: Array<Peer> = Array::with_max_entries(ALL_PEERS, 0);
#[map]
static POOLS: HashMap<Endpoint, Pool> = HashMap::with_max_entries(MAX_POOLS as u32, 0);
#[map]
static ROUTES: HashMap<RouteKey, Route> = HashMap::with_max_entries(MAX_ROUTES as u32, BPF_F_NO_PREALLOC);
#[map]
static CLOCK: Array<Clock> = Array::with_max_entries(1, 0);
#[map]
static LIVE: HashMap<FlowKey, Flow> = HashMap::with_max_entries(1, 0);
#[map]
static RECENT: LruHashMap<FlowKey, Flow> = LruHashMap::with_max_entries(1, 0);
#[btf_map]
static LOCKS: Locks = Locks::new();
#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Reason::CAPACITY, 0);
#[map]
static DIFFERENCES: LruHashMap<DifferenceKey, Difference> =
    LruHashMap::with_max_entries(MAX_DIFFERENCES as u32, 0);
#[map]
static LOGGED_AT: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

pub struct Kernel;

store_on_maps!(Kernel, Flow, Shelves { live: &LIVE, recent: &RECENT, locks: &LOCKS });

impl steer::Host for Kernel {
    #[inline(always)]
    fn pool(&self, listen: &Endpoint) -> Option<&Pool> {
        // SAFETY: the map is preallocated, so at worst the daemon puts another valid pool there.
        unsafe { POOLS.get(listen) }
    }

    #[inline(always)]
    fn route(&self, key: &RouteKey) -> Option<&Route> {
        // SAFETY: until this program ends, the kernel reuses a removed entry only for another route.
        unsafe { ROUTES.get(key) }
    }
}

impl Host for Kernel {
    #[inline(always)]
    fn settings(&self) -> Option<&Settings> {
        SETTINGS.get(0)
    }

    #[inline(always)]
    fn service(&self, listen: &Endpoint) -> Option<&Service> {
        // SAFETY: the map is preallocated, so at worst the daemon puts another valid service there.
        unsafe { SERVICES.get(listen) }
    }

    #[inline(always)]
    fn enrolment(&self, address: &Endpoint) -> Option<&Enrolment> {
        // SAFETY: as for a service.
        unsafe { ENROLMENTS.get(address) }
    }

    #[inline(always)]
    fn peer(&self, index: u32) -> Option<&Peer> {
        PEERS.get(index)
    }

    #[inline(always)]
    fn clock(&self) -> Option<&Clock> {
        CLOCK.get(0)
    }

    #[inline(always)]
    fn kernel_ms(&self) -> u64 {
        holdline_ebpf::kernel_ms()
    }

    #[inline(always)]
    fn count(&self, reason: Reason) {
        holdline_ebpf::count(&COUNTERS, reason as u32);
    }

    #[inline(always)]
    fn difference(&self, key: &DifferenceKey) -> Option<&Difference> {
        // SAFETY: the map is preallocated, so at worst the entry now holds another valid record.
        unsafe { DIFFERENCES.get(key) }
    }

    #[inline(always)]
    fn store_difference(&self, key: &DifferenceKey, difference: &Difference) {
        // The eviction has been counted all the same.
        let _ = DIFFERENCES.insert(key, difference, 0);
    }

    #[inline(always)]
    fn evicted(&self, _: &Eviction) {}

    #[inline(never)]
    fn log_eviction(&self, eviction: &Eviction) {
        // A reset from each member in turn is how an ordinary abort looks, and the others were asked for.
        if matches!(eviction.cause, Reason::EvictedReset | Reason::EvictedRemoved | Reason::EvictedElsewhere)
        {
            return;
        }
        let Some(logged_at) = LOGGED_AT.get_ptr_mut(0) else { return };
        // SAFETY: the slot is this CPU's, and network programs run with preemption off.
        let logged_at = unsafe { &mut *logged_at };
        let now_ms = self.kernel_ms();
        if now_ms.wrapping_sub(*logged_at) < LOG_GAP_MS {
            return;
        }
        *logged_at = now_ms;
        let (replica, service, client) =
            (eviction.replica.octets(), eviction.flow.service.port, eviction.flow.client.port);
        // The daemon puts the cause into words. A line for each would cost the verifier a quarter of its work.
        let cause = eviction.cause as u8;
        warn!(
            &(),
            "evicted {:mac} (client port {}, service port {}): cause {}", replica, client, service, cause
        );
    }
}
