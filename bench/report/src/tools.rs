//! Readings that several suites take.

use std::fs;
use std::io::{Error, Result};
use std::path::Path;
use std::time::Instant;

use holdline_lab::{Lab, PATIENCE};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::unistd::Pid;

/// Requests a second, by `redis-benchmark` with these arguments.
pub fn redis_rate(lab: &Lab, host: &str, arguments: &str) -> Result<f64> {
    let running = lab.spawn(host, ["redis-benchmark", "--csv"].into_iter().chain(arguments.split(' ')));
    let table =
        running.and_then(|running| running.wait_up_to(10 * PATIENCE)?.success()).map_err(Error::other)?;
    let rate = table.lines().last().and_then(|row| row.split('"').nth(3)?.parse().ok());
    rate.ok_or_else(|| Error::other(format!("redis-benchmark printed no rate: {table}")))
}

/// The most memory that a host's daemon has had.
pub fn peak_memory_mib(lab: &Lab, host: &str) -> Result<f64> {
    let pid = lab.status(host).map_err(Error::other)?["node"]["pid"].take();
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
    kib.map(|kib: f64| kib / 1024.0).ok_or_else(|| Error::other("the kernel gives no VmHWM"))
}

/// Whether a directory is on a file system where a sync costs nothing.
pub fn is_in_memory(dir: &Path) -> bool {
    statfs(dir).is_ok_and(|found| found.filesystem_type() == TMPFS_MAGIC)
}

/// How many seconds `work` takes.
pub fn seconds<T, E>(work: impl FnOnce() -> std::result::Result<T, E>) -> std::result::Result<f64, E> {
    let started = Instant::now();
    work().map(|_| started.elapsed().as_secs_f64())
}

/// Keeps this thread, and all that it starts, on the core where it is.
pub fn stay_on_one_core() -> Result<()> {
    let mut core = CpuSet::new();
    core.set(sched_getcpu()?)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &core)?)
}
