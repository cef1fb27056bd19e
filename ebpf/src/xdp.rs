//! An XDP buffer as a [`Frame`].

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::{
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::programs::XdpContext;
use holdline_router::wire::{Frame, NO_VLAN};

use crate::{bounded, succeeded};

const ADDRESS_BYTES: u32 = 12;
const TAG_BYTES: i32 = 4;

/// The packet of an XDP program. The pointer is the program's context, valid for as long as the program runs,
/// and the kernel checks every offset that a helper is given.
pub struct XdpFrame(*mut xdp_md);

impl XdpFrame {
    /// The packet of `context`.
    pub fn new(context: &XdpContext) -> Self {
        Self(context.ctx)
    }
}

impl Frame for XdpFrame {
    #[inline(always)]
    fn size(&self) -> u32 {
        // SAFETY: see `XdpFrame`.
        unsafe { bpf_xdp_get_buff_len(self.0) as u32 }
    }

    #[inline(always)]
    fn load<const N: usize>(&self, at: u32, into: &mut [u32; N], bytes: u32) -> Option<()> {
        let bytes = bounded::<N>(bytes)? as u32;
        // SAFETY: see `XdpFrame`; `into` holds at least `bytes` bytes, and any bytes make valid words.
        succeeded(unsafe { bpf_xdp_load_bytes(self.0, at, into.as_mut_ptr().cast(), bytes) })
    }

    #[inline(always)]
    fn store<const N: usize>(&mut self, at: u32, from: &[u32; N], bytes: u32) -> Option<()> {
        let bytes = bounded::<N>(bytes)? as u32;
        // SAFETY: see `XdpFrame`; `from` holds at least `bytes` bytes, and the helper only reads them.
        succeeded(unsafe { bpf_xdp_store_bytes(self.0, at, from.as_ptr().cast_mut().cast(), bytes) })
    }

    #[inline(always)]
    fn resize(&mut self, size: u32) -> Option<()> {
        let delta = size.wrapping_sub(self.size()).cast_signed();
        // SAFETY: see `XdpFrame`.
        succeeded(unsafe { bpf_xdp_adjust_tail(self.0, delta) })
    }

    #[inline(always)]
    fn retag(&mut self, tagged: bool, vlan: u16) -> Option<u32> {
        let wanted = vlan != NO_VLAN;
        if tagged != wanted {
            // SAFETY: see `XdpFrame`.
            succeeded(unsafe { bpf_xdp_adjust_head(self.0, if tagged { TAG_BYTES } else { -TAG_BYTES }) })?;
        }
        if wanted {
            self.store(ADDRESS_BYTES, &[(0x8100 << 16 | u32::from(vlan)).to_be()], 4)?;
        }
        Some(ADDRESS_BYTES + 2 + if wanted { 4 } else { 0 })
    }
}
