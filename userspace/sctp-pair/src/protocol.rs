//! What the members say to each other.

use holdline_sctp::Time;
use serde::{Deserialize, Serialize};

/// Of two active members that meet, the one with the lower rank gives up its state.
///
/// A rank only rises while its member has a rival, so a late datagram can never make both give up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank {
    /// Packets and inputs that it served with no standby: whoever the peers talk to has the live state.
    pub served: u64,
    /// Rises each time a member carries on without the other.
    pub epoch: u64,
    /// Whether it has begun to let out effects in this epoch.
    pub settled: bool,
    pub process: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Claim {
    Joining,
    Standby,
    Active(Rank),
}

/// A piece of one direction of a [`Channel`](crate::channel::Channel), and the acknowledgement of the other.
#[derive(Default, Serialize, Deserialize)]
pub struct Segment {
    pub offset: u64,
    pub bytes: Vec<u8>,
    pub received: u64,
    /// Something later than `received` has come, so resend from there.
    pub gap: bool,
}

/// Every datagram on the link.
#[derive(Serialize, Deserialize)]
pub struct Beat {
    pub claim: Claim,
    /// Names the channel that `segment` belongs to. Each snapshot starts a new one.
    pub channel: Option<u64>,
    pub segment: Segment,
    /// The active one has let out the effects of its log up to this offset.
    pub released: u64,
}

/// What the active member logs. In the other direction, the channel carries bare steps for it to apply.
#[derive(Serialize, Deserialize)]
pub enum Record<'a> {
    Snapshot(&'a [u8]),
    Step {
        time: Time,
        step: &'a [u8],
        /// It is the oldest of the steps that the follower has relayed.
        relayed: bool,
        digest: u32,
    },
    /// From here on effects wait for the follower's acknowledgement, so it may take over.
    Paired,
}
