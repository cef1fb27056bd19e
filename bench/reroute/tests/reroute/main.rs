//! Fast re-route: packets through the kernel's programs, and a real gateway with real members.

mod failover;
mod packets;
mod routes;

use holdline_bench_reroute::site::Site;

/// Its members are suspected so late that a busy machine re-routes nothing.
fn site(hook: &str, ipv6: bool) -> Site {
    Site::new(holdline_lab::Lab::new().unwrap(), hook, ipv6, "suspect_ms = 500\nevict_ms = 1000\n").unwrap()
}
