//! The smallest network: an eNodeB, and one host that runs the whole core.

use holdline_lab::{Lab, Result};

use super::{ENB, GATEWAY, S1AP, provision};

/// The tables of a core in one process, on the embedded store. Lines added to them belong to `[echo.mme]`.
pub const ONE_HOST: &str = "[sandstone]\n[hss]\n[echo.agent]\nlisten = \"10.9.0.1:36412\"\n\
    [echo.sgw]\nuser_plane = \"10.1.0.1\"\n[echo.pgw]\ndns = [\"192.0.2.53\", \"192.0.2.54\"]\n[echo.mme]\n";

/// Adds the network `front`, with the hosts `enb` and `core`. The second has the address of [`S1AP`].
pub fn wire_single(lab: &Lab) -> Result<()> {
    lab.add_network("front")?;
    lab.add_host("core", "core", &[("front", GATEWAY)])?;
    lab.add_host("enb", "enb", &[("front", ENB)])?;
    lab.route_via("enb", "front", GATEWAY)?;
    lab.ip("core", &format!("address add {} dev lo", S1AP.0))
}

/// Starts the daemon on `core` with these tables, and adds subscribers.
pub fn start_single(lab: &Lab, tables: &str, subscribers: u32) -> Result<()> {
    lab.start_holdline("core", tables)?;
    provision(lab, "core", subscribers)
}
