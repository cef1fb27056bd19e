//! The daemon's half of the user plane.
//!
//! The kernel carries the packets. This crate keeps its tunnels in step with the core's [`Session`]s, holds what
//! is sent to idle phones, and does the signalling of GTP-U that needs state. Tunnels are pinned, so connected
//! phones do not notice the daemon's death.

mod config;
mod host;
mod messages;
mod plane;
mod radio;
mod report;
mod running;
mod sockets;
mod table;
mod waiting;

use std::net::Ipv4Addr;

pub use config::Config;
pub use holdline_datapath::Error;
pub use holdline_datapath::gateway::{Hook, HookChoice};
pub use radio::Radio;
pub use report::{BearerReport, Flow, Status, Totals};
pub use running::{UserPlane, undo};

/// What the store says of one phone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Session {
    /// Names the phone.
    pub owner: u64,
    /// The request that made the session what it is.
    pub version: u64,
    /// Empty after a detach.
    pub bearers: Vec<Bearer>,
}

/// One PDN connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bearer {
    /// Ours, which the eNodeB sends to.
    pub teid: u32,
    /// The phone's.
    pub address: Ipv4Addr,
    /// The eNodeB's address and TEID, unless the phone is idle.
    pub enodeb: Option<(Ipv4Addr, u32)>,
    /// The AMBR from the phone. Zero is no limit.
    pub uplink_kbps: u32,
    /// The AMBR to the phone. Zero is no limit.
    pub downlink_kbps: u32,
}

/// What the user plane needs from the core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Packets wait for this idle phone. It is asked for again a few times while they do.
    Page {
        /// Names the phone.
        owner: u64,
    },
    /// An eNodeB uses a tunnel that is not here. Data can outrun signalling, so only the store can say that the
    /// tunnel does not exist; if it does say so, call [`UserPlane::deny`].
    Verify {
        /// What it sent to.
        teid: u32,
        /// Its address and port.
        from: std::net::SocketAddrV4,
    },
}

/// Runs the reader of GTP-U signalling on any bytes, and panics at a fault. It is no part of the interface.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    assert!(messages::read(input).is_none() || input[0] >> 4 == 3);
}
