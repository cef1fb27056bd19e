//! What the benchmark and the tests of fast re-route share.

pub mod member;
pub mod rig;
pub mod site;

use std::net::SocketAddr;

/// The address of the pool under test.
pub fn listen(ipv6: bool) -> SocketAddr {
    if ipv6 { ([0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x10], 7000).into() } else { ([192, 0, 2, 10], 7000).into() }
}
