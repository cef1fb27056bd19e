//! What `holdline status` and `holdline ue show` say of the user plane.

use std::collections::BTreeMap;
use std::fmt;
use std::net::Ipv4Addr;

use holdline_datapath::Counters;
use holdline_datapath::gateway::Hook;
use holdline_router::tunnel::Lane;
use serde::{Deserialize, Serialize};

/// The state of the user plane.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Status {
    /// Our end of the tunnels.
    pub address: Ipv4Addr,
    /// Where the programs run.
    pub hook: Hook,
    /// Whether the tunnels follow the store just now.
    pub in_step: bool,
    /// All bearers.
    pub bearers: usize,
    /// Those with no eNodeB.
    pub idle: usize,
    /// The size of the table.
    pub max_bearers: u32,
    /// The kernel's counts, under `handled` and `dropped`.
    pub counters: BTreeMap<String, BTreeMap<String, u64>>,
    /// The daemon's counts.
    pub daemon: Totals,
    /// The state of each of its interfaces, by name: `up`, `no-carrier`, `down` or `missing`.
    #[serde(default)]
    pub interfaces: BTreeMap<String, String>,
}

/// What the daemon has done since it started.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Totals {
    /// Packets that wait for an idle phone now.
    pub waiting: u64,
    /// Packets for idle phones that found no room.
    pub overflowed: u64,
    /// Packets whose phone never answered, or detached.
    pub abandoned: u64,
    /// Times that a phone was to be paged.
    pub pages: u64,
    /// End Markers sent.
    pub end_markers: u64,
    /// Error Indications sent.
    pub error_indications: u64,
    /// Sessions refused for being older than their tunnels.
    pub stale: u64,
    /// Bearers that found no room.
    pub table_full: u64,
}

/// One bearer, as the kernel has it.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct BearerReport {
    /// Names the phone.
    pub owner: u64,
    /// The request that made it what it is.
    pub version: u64,
    /// Ours.
    pub teid: u32,
    /// The phone's.
    pub address: Ipv4Addr,
    /// The eNodeB's address and TEID, unless the phone is idle.
    pub enodeb: Option<(Ipv4Addr, u32)>,
    /// From the phone.
    pub uplink: Flow,
    /// To the phone.
    pub downlink: Flow,
}

/// One direction of a bearer, on this gateway.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Flow {
    /// Packets carried.
    pub packets: u64,
    /// Their bytes, from the phone's IP header on.
    pub bytes: u64,
    /// Packets dropped for being over the AMBR.
    pub policed: u64,
}

impl From<&Lane> for Flow {
    fn from(lane: &Lane) -> Self {
        Self { packets: lane.packets(), bytes: lane.bytes(), policed: lane.policed() }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, hook, bearers, idle, max_bearers, daemon, .. } = self;
        writeln!(
            formatter,
            "user plane: {address} on {hook}, {bearers} of {max_bearers} bearers, {idle} idle"
        )?;
        if !self.in_step {
            writeln!(formatter, "the session store does not answer: tunnels stay as they are until it does")?;
        }
        if daemon.table_full > 0 {
            writeln!(formatter, "{} bearers found no room: raise max_bearers", daemon.table_full)?;
        }
        formatter.write_str(&Counters::summary(&self.counters))
    }
}
