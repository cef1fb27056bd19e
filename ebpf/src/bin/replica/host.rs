//! The replica's maps and sockets, as the router sees them. The loader sets the sizes of the tables.

use aya_ebpf::bindings::{
    __sk_buff, BPF_F_CURRENT_NETNS, BPF_F_NO_PREALLOC, BPF_TCP_LISTEN, bpf_sock, bpf_sock_tuple,
    bpf_sock_tuple__bindgen_ty_1__bindgen_ty_1 as TupleV4,
    bpf_sock_tuple__bindgen_ty_1__bindgen_ty_2 as TupleV6,
};
use aya_ebpf::helpers::bpf_probe_read_kernel;
use aya_ebpf::helpers::generated::{bpf_sk_release, bpf_skc_lookup_tcp, bpf_skc_to_tcp_sock};
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, HashMap, LruHashMap, PerCpuArray};
use holdline_ebpf::{Locks, Shelves, Single, store_on_maps};
use holdline_router::Reason;
use holdline_router::replica::{Connection, Host, MAX_SERVICES, Settings, Socket, Transcript};
use holdline_router::table::{FlowKey, Store};
use holdline_router::wire::Endpoint;

#[map]
static SETTINGS: Array<Settings> = Array::with_max_entries(1, 0);
/// Each service, and the marker for its address. The value is the end of a pause.
#[map]
static SERVICES: HashMap<Endpoint, u64> = HashMap::with_max_entries(2 * MAX_SERVICES as u32, 0);
#[map]
static LIVE: HashMap<FlowKey, Connection> = HashMap::with_max_entries(1, 0);
#[map]
static RECENT: LruHashMap<FlowKey, Connection> = LruHashMap::with_max_entries(1, 0);
/// The services whose output is compared.
#[map]
static COMPARED: HashMap<Endpoint, u32> = HashMap::with_max_entries(MAX_SERVICES as u32, 0);
#[map]
static TRANSCRIPTS: HashMap<FlowKey, Transcript> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[btf_map]
static LOCKS: Locks = Locks::new();
#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Reason::CAPACITY, 0);

/// The pointer is the program's context, which names the network namespace to look sockets up in.
pub struct Kernel(pub *mut __sk_buff);

store_on_maps!(Kernel, Connection, Shelves { live: &LIVE, recent: &RECENT, locks: &LOCKS });

struct Transcripts;

store_on_maps!(Transcripts, Transcript, Single { live: &TRANSCRIPTS, locks: &LOCKS });

impl Kernel {
    /// The socket that a segment from the client's address and `client_port` would go to. It must be released.
    #[inline(always)]
    fn lookup(&self, flow: &FlowKey, client_port: u16) -> *mut bpf_sock {
        let (saddr, daddr) = (flow.client.words, flow.service.words);
        let (sport, dport) = (client_port.to_be(), flow.service.port.to_be());
        let here = i64::from(BPF_F_CURRENT_NETNS).cast_unsigned();
        if flow.service.is_v6() {
            let mut tuple = TupleV6 { saddr, daddr, sport, dport };
            let tuple: *mut bpf_sock_tuple = (&raw mut tuple).cast();
            // SAFETY: the context is valid, and the size tells the helper which tuple this is.
            unsafe { bpf_skc_lookup_tcp(self.0.cast(), tuple, size_of::<TupleV6>() as u32, here, 0) }
        } else {
            let mut tuple = TupleV4 { saddr: saddr[3], daddr: daddr[3], sport, dport };
            let tuple: *mut bpf_sock_tuple = (&raw mut tuple).cast();
            // SAFETY: as above.
            unsafe { bpf_skc_lookup_tcp(self.0.cast(), tuple, size_of::<TupleV4>() as u32, here, 0) }
        }
    }

    /// Whether the server has read all that the socket has received.
    ///
    /// # Safety
    ///
    /// `socket` comes from [`Kernel::lookup`], and has not been released.
    #[inline(always)]
    unsafe fn is_drained(&self, socket: *mut bpf_sock) -> Option<bool> {
        let settings = self.settings()?;
        // SAFETY: the caller holds a reference to the socket.
        let tcp = unsafe { bpf_skc_to_tcp_sock(socket.cast()) }.cast::<u8>();
        if tcp.is_null() {
            return None;
        }
        // Evicting a replica that was merely slow is better than waiting for ever for one that has hung.
        if settings.copied_seq_offset == 0 {
            return Some(true);
        }
        // SAFETY: the helper fails rather than faults, and the offsets come from this kernel's own types.
        let field = |offset: u32| unsafe {
            bpf_probe_read_kernel(tcp.wrapping_add(offset as u16 as usize).cast::<u32>())
        };
        Some(field(settings.copied_seq_offset).ok()? == field(settings.rcv_nxt_offset).ok()?)
    }
}

impl Host for Kernel {
    #[inline(always)]
    fn settings(&self) -> Option<&Settings> {
        SETTINGS.get(0)
    }

    #[inline(always)]
    fn service(&self, listen: &Endpoint) -> Option<u64> {
        // SAFETY: the map is preallocated, so at worst the entry now holds another time.
        unsafe { SERVICES.get(listen) }.copied()
    }

    #[inline(never)]
    fn socket(&self, flow: &FlowKey) -> Socket {
        let socket = self.lookup(flow, flow.client.port);
        if socket.is_null() {
            return Socket::Missing;
        }
        // SAFETY: the look-up gave a reference, which is released once, after its last use.
        unsafe {
            let found = if (*socket).state == BPF_TCP_LISTEN {
                Socket::Missing
            } else {
                match self.is_drained(socket) {
                    Some(true) => Socket::Drained,
                    Some(false) => Socket::Backlogged,
                    None => Socket::Present,
                }
            };
            bpf_sk_release(socket.cast());
            found
        }
    }

    #[inline(never)]
    fn is_listening(&self, flow: &FlowKey) -> bool {
        // No connection comes from port 0, so only a listener can match.
        let socket = self.lookup(flow, 0);
        if socket.is_null() {
            return false;
        }
        // SAFETY: the look-up gave a reference.
        unsafe { bpf_sk_release(socket.cast()) };
        true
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
    fn is_compared(&self, listen: &Endpoint) -> bool {
        COMPARED.get_ptr(listen).is_some()
    }

    #[inline(always)]
    fn transcripts(&self) -> impl Store<Transcript> {
        Transcripts
    }
}
