//! What the figures were measured on.

use std::{fmt, fs};

use serde::Serialize;

/// The machine, and the build of Holdline.
#[derive(Clone, Debug, Serialize)]
pub struct Machine {
    holdline: &'static str,
    build: &'static str,
    kernel: String,
    cpu: String,
    cores: usize,
    congestion_control: String,
    /// Where the kernel guards its returns, each call in a kernel program costs several times more.
    return_guard: String,
}

impl Machine {
    /// The machine that this runs on.
    pub fn this() -> Self {
        let read =
            |path: &str| fs::read_to_string(path).map_or("unknown".into(), |text| text.trim().to_owned());
        let cpus = read("/proc/cpuinfo");
        let cpu = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        Self {
            holdline: env!("CARGO_PKG_VERSION"),
            build: if cfg!(debug_assertions) { "debug" } else { "release" },
            kernel: read("/proc/sys/kernel/osrelease"),
            cpu: cpu.map_or("an unknown CPU", |(_, name)| name).to_owned(),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            congestion_control: read("/proc/sys/net/ipv4/tcp_congestion_control"),
            return_guard: read("/sys/devices/system/cpu/vulnerabilities/spec_rstack_overflow"),
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { holdline, build, kernel, cpu, cores, congestion_control, return_guard } = self;
        write!(
            formatter,
            "Holdline {holdline}, {build} build, on Linux {kernel} and {cores} cores of {cpu}. "
        )?;
        write!(formatter, "Congestion control: {congestion_control}. Return speculation: {return_guard}.")
    }
}
