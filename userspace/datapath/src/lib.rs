//! Builds, loads, pins and attaches the kernel programs, and gives typed access to their maps.
//!
//! Links and maps are pinned, so they outlive the daemon. The next daemon adopts the maps and swaps its own
//! programs into the links, one atomic step for each.

mod attach;
pub mod catalog;
mod error;
pub mod gateway;
mod interface;
mod kernel_log;
mod maps;
mod object;
mod pins;
pub mod replica;
pub mod saved;
pub mod tap;
pub mod tunnel;
mod veth;

pub use attach::Attachment;
pub use error::Error;
pub use interface::{Interface, Netlink, is_host_address, is_interface_name};
pub use maps::{Counters, Dictionary, Shelf, Slots};
pub use object::Object;
pub use pins::Pins;

/// The monotonic time that the programs read.
pub fn kernel_ms() -> u64 {
    let now = nix::time::ClockId::CLOCK_MONOTONIC.now().map(std::time::Duration::from).unwrap_or_default();
    u64::try_from(now.as_millis()).unwrap_or(u64::MAX)
}
