//! The recorded layouts of the user plane's pinned types.

use super::{LAYOUT_VERSION, Lane, Limiter, Settings, Tunnel, Usage};
use crate::layout::assert_layout;

#[test]
fn tunnels_and_usage() {
    assert_eq!(LAYOUT_VERSION, 1);
    assert_layout!(Settings, 48:
        access_mac 0..8, network_mac 8..16, device_mac 16..24, access_ifindex 24..28,
        network_ifindex 28..32, device_ifindex 32..36, address 36..40, mtu 40..44, reserved 44..48
    );
    assert_layout!(Tunnel, 64:
        owner 0..8, version 8..16, hold_until_ns 16..24, uplink_ns_per_kib 24..32,
        downlink_ns_per_kib 32..40, teid 40..44, address 44..48, enodeb 48..52, enodeb_teid 52..56,
        slot 56..60, reserved 60..64
    );
    assert_layout!(Limiter, 8: due_ns 0..8);
    assert_layout!(Lane, 32: limiter 0..8, packets 8..16, bytes 16..24, policed 24..32);
    assert_layout!(Usage, 88:
        uplink 0..32, downlink 32..64, detour_until_ns 64..72, held 72..80, released 80..88
    );
}
