//! A socket buffer as a [`Frame`].

use aya_ebpf::bindings::{__sk_buff, BPF_CSUM_LEVEL_QUERY, BPF_F_PSEUDO_HDR};
use aya_ebpf::helpers::generated::{
    bpf_clone_redirect, bpf_csum_level, bpf_l4_csum_replace, bpf_redirect, bpf_skb_change_tail,
    bpf_skb_load_bytes, bpf_skb_store_bytes, bpf_skb_vlan_pop, bpf_skb_vlan_push,
};
use aya_ebpf::programs::TcContext;
use holdline_router::wire::{Chunk, Frame, NO_VLAN};

use crate::direct::{Field, is_fixed};
use crate::{bounded, payload, succeeded};

/// `TCX_NEXT`: leaves the packet to the interface's other programs, and then to the kernel.
pub const NEXT: i32 = -1;

/// The type of a packet that is addressed to this host.
pub const PACKET_HOST: u32 = 0;

const ETHERNET_BYTES: u32 = 14;
const VLAN_PROTOCOL: u16 = 0x8100;

/// The packet of a TCX program. The pointer is the program's context, valid for as long as the program runs,
/// and the kernel checks every offset that a helper is given.
pub struct Skb(*mut __sk_buff);

impl Skb {
    /// The packet of `context`.
    pub fn new(context: &TcContext) -> Self {
        Self(context.skb.skb)
    }

    /// The context, for helpers that take it.
    pub fn raw(&self) -> *mut __sk_buff {
        self.0
    }

    /// Headers are nearly always in the buffer's own part. The helpers reach the rest.
    #[inline(always)]
    fn field<const N: usize>(&self, at: u32, bytes: u32) -> Option<Field> {
        is_fixed::<N>(bytes).then_some(())?;
        // SAFETY: see `Skb`. Each caller uses the field at once. The kernel gives a program that writes in place
        // a header of its own.
        unsafe { Field::within(&raw const (*self.0).data, &raw const (*self.0).data_end, at, bytes) }
    }

    /// Sends a copy out of an interface, or with `BPF_F_INGRESS` into it.
    #[inline(always)]
    pub fn send_copy(&mut self, ifindex: u32, flags: u32) -> Option<()> {
        // SAFETY: see `Skb`.
        succeeded(unsafe { bpf_clone_redirect(self.0, ifindex, u64::from(flags)) })
    }

    /// The verdict that sends the packet out of an interface.
    #[inline(always)]
    pub fn redirect(ifindex: u32) -> i32 {
        // SAFETY: the helper takes no pointer.
        unsafe { bpf_redirect(ifindex, 0) as i32 }
    }
}

impl Frame for Skb {
    #[inline(always)]
    fn size(&self) -> u32 {
        // SAFETY: see `Skb`.
        unsafe { (*self.0).len }
    }

    #[inline(always)]
    fn load<const N: usize>(&self, at: u32, into: &mut [u32; N], bytes: u32) -> Option<()> {
        // Single words are read in loops, where a second way to each would multiply the verifier's work.
        if N > 1
            && let Some(field) = self.field::<N>(at, bytes)
        {
            field.read(into);
            return Some(());
        }
        let bytes = bounded::<N>(bytes)? as u32;
        // SAFETY: see `Skb`; `into` holds at least `bytes` bytes, and any bytes make valid words.
        succeeded(unsafe { bpf_skb_load_bytes(self.0.cast(), at, into.as_mut_ptr().cast(), bytes) })
    }

    #[inline(always)]
    fn store<const N: usize>(&mut self, at: u32, from: &[u32; N], bytes: u32) -> Option<()> {
        if let Some(field) = self.field::<N>(at, bytes) {
            field.write(from);
            return Some(());
        }
        let bytes = bounded::<N>(bytes)? as u32;
        // SAFETY: see `Skb`; `from` holds at least `bytes` bytes.
        succeeded(unsafe { bpf_skb_store_bytes(self.0, at, from.as_ptr().cast(), bytes, 0) })
    }

    #[inline(always)]
    fn resize(&mut self, size: u32) -> Option<()> {
        // SAFETY: see `Skb`.
        succeeded(unsafe { bpf_skb_change_tail(self.0, size, 0) })
    }

    #[inline(always)]
    fn load_chunk(&self, at: u32, into: &mut Chunk, offset: u32, bytes: u32) -> Option<()> {
        let (start, bytes) = payload::room(into, offset, bytes)?;
        // SAFETY: see `Skb`; the chunk has room for that many bytes from there.
        succeeded(unsafe { bpf_skb_load_bytes(self.0.cast(), at, start, bytes) })
    }

    #[inline(always)]
    fn repeat(times: u32, step: &mut impl FnMut() -> bool) {
        payload::repeat(times, step);
    }

    /// The kernel merges only segments whose checksums are right, and leaves the merged one with none.
    #[inline(always)]
    fn is_checksum_verified(&self) -> bool {
        // SAFETY: see `Skb`. The query fails unless the buffer is marked as verified.
        unsafe { (*self.0).gso_size != 0 || bpf_csum_level(self.0, u64::from(BPF_CSUM_LEVEL_QUERY)) >= 0 }
    }

    #[inline(always)]
    fn may_defer_checksum(&self) -> bool {
        true
    }

    #[inline(always)]
    fn lifted_vlan(&self) -> Option<(u16, u16)> {
        // SAFETY: see `Skb`.
        let (present, protocol, control) =
            unsafe { ((*self.0).vlan_present, (*self.0).vlan_proto, (*self.0).vlan_tci) };
        (present != 0).then_some((u16::from_be(protocol as u16), control as u16))
    }

    #[inline(always)]
    fn retag(&mut self, tagged: bool, vlan: u16) -> Option<u32> {
        if tagged {
            // SAFETY: see `Skb`.
            succeeded(unsafe { bpf_skb_vlan_pop(self.0) })?;
        }
        if vlan != NO_VLAN {
            // SAFETY: see `Skb`.
            succeeded(unsafe { bpf_skb_vlan_push(self.0, VLAN_PROTOCOL.to_be(), vlan) })?;
        }
        // The kernel keeps the outer tag beside the frame.
        Some(ETHERNET_BYTES)
    }

    #[inline(always)]
    fn add_to_checksum(&mut self, at: u32, delta: u32, pseudo: bool) -> Option<()> {
        let flags = if pseudo { u64::from(BPF_F_PSEUDO_HDR) } else { 0 };
        // SAFETY: see `Skb`.
        succeeded(unsafe { bpf_l4_csum_replace(self.0, at, 0, u64::from(delta), flags) })
    }
}
