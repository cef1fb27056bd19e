//! Breaking things, and mending them.

use std::fs;
use std::path::PathBuf;

use nix::sys::signal::{Signal, kill};

use crate::error::Context;
use crate::namespace::is_stopped;
use crate::{Error, Lab, Result, SWITCH};

/// Loss is drawn in parts per million.
const LOSS_SCALE: f64 = 1e6;

impl Lab {
    /// Ends every process on a host with SIGKILL. Its kernel lives on, and closes their sockets.
    pub fn kill(&self, host: &str) -> Result<()> {
        self.namespace(host)?.kill_all()
    }

    /// Stops every process on a host with SIGSTOP. Its kernel still acknowledges TCP segments.
    pub fn freeze(&self, host: &str) -> Result<()> {
        self.namespace(host)?.signal_until(Signal::SIGSTOP, is_stopped)
    }

    /// Undoes [`Lab::freeze`].
    pub fn thaw(&self, host: &str) -> Result<()> {
        for pid in self.namespace(host)?.processes() {
            // It fails only for a process that has just ended.
            let _ = kill(pid, Signal::SIGCONT);
        }
        Ok(())
    }

    /// Cuts a host off from all its networks, silently: its interfaces keep their carrier.
    pub fn cut(&self, host: &str) -> Result<()> {
        self.set_ports(host, |_| "nomaster".to_owned())?;
        self.write(self.cut_marker(host), "").map(drop)
    }

    /// Undoes [`Lab::cut`].
    pub fn heal(&self, host: &str) -> Result<()> {
        self.set_ports(host, |network| format!("master {network}"))?;
        if self.is_cut(host) {
            fs::remove_file(self.cut_marker(host)).doing(format_args!("note that {host} is healed"))?;
        }
        Ok(())
    }

    /// Drops this percentage of the frames on a host's link to a network, each way. Zero ends it.
    pub fn lose(&self, host: &str, network: &str, percent: f64) -> Result<()> {
        if !(0.0..=100.0).contains(&percent) {
            return Err(Error::Invalid(format!("a loss of {percent}% is not between 0 and 100")));
        }
        let port = self.port(host, network)?;
        let table = format!("table bridge loss_{port}");
        let mut script = format!("{table}\ndelete {table}\n");
        if let Some(highest_lost) = ((percent / 100.0 * LOSS_SCALE).round() as u32).checked_sub(1) {
            let chance = format!("numgen random mod {LOSS_SCALE} <= {highest_lost} drop");
            script += &format!(
                "{table} {{\n chain forward {{\n type filter hook forward priority 0\n \
                 iifname {port} {chance}\n oifname {port} {chance}\n }}\n}}\n"
            );
        }
        self.feed(SWITCH, ["nft", "-f", "-"], &script).map(drop)
    }

    /// Limits what a network delivers to a host. `rate` is as `tc` writes it, such as `1gbit`.
    pub fn shape(&self, host: &str, network: &str, rate: &str) -> Result<()> {
        let port = self.port(host, network)?;
        let bucket = ["tbf", "rate", rate, "burst", "256k", "latency", "20ms"];
        self.run(SWITCH, ["tc", "qdisc", "replace", "dev", &port, "root"].into_iter().chain(bucket)).map(drop)
    }

    /// Undoes [`Lab::shape`].
    pub fn unshape(&self, host: &str, network: &str) -> Result<()> {
        self.run(SWITCH, ["tc", "qdisc", "delete", "dev", &self.port(host, network)?, "root"]).map(drop)
    }

    pub(crate) fn is_cut(&self, host: &str) -> bool {
        self.cut_marker(host).exists()
    }

    fn cut_marker(&self, host: &str) -> PathBuf {
        self.host_dir(host).join("cut")
    }

    fn set_ports(&self, host: &str, setting: fn(&str) -> String) -> Result<()> {
        let mut commands = String::new();
        for network in self.host(host)?.networks {
            commands += &format!("link set dev {} {}\n", self.port(host, &network)?, setting(&network));
        }
        self.ip(SWITCH, &commands)
    }
}
