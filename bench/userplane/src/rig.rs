//! A gateway between the two veths of one outer host, which sends into one and discards what the other brings.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use holdline_lab::Lab;
use holdline_userplane::{Bearer, Config, HookChoice, Session, UserPlane};
use tokio::runtime::Runtime;

use crate::frames::{self, Direction, ENODEB, GATEWAY, GATEWAY_MAC, NOBODY_MAC, phone, teid};
use crate::sender::Load;

const PHONES: &str = "10.32.0.0/11";
/// High enough to drop nothing, so that the cost of policing is in the figures.
const AMBR_KBPS: u32 = 10_000_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    /// The frames are for another link address, so the gateway discards them as the outer host does.
    Nowhere,
    Plain,
    Tcx,
    Xdp,
    Host,
}

pub struct Rig {
    path: Path,
    /// With the time that its bearers took to install.
    pub daemon: Option<(UserPlane, Runtime, Duration)>,
    pub lab: Lab,
}

fn start(lab: &Lab, path: Path, bearers: u32) -> Result<(UserPlane, Runtime, Duration)> {
    let mut config = Config::new(GATEWAY.into(), "access", PHONES.parse()?);
    config.max_bearers = config.max_bearers.max(bearers);
    config.network = (path != Path::Host).then(|| "network".into());
    config.hook = if path == Path::Xdp { HookChoice::Xdp } else { HookChoice::Tcx };
    // Nothing runs its tasks afterwards, so the figures are the kernel's alone.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (plane, _) = runtime.block_on(UserPlane::start(&lab.run_dir("gateway"), config))?;
    let started = Instant::now();
    for index in 0..bearers {
        let (address, enodeb) = (phone(index), Some((ENODEB.into(), index)));
        let bearer =
            Bearer { teid: teid(index), address, enodeb, uplink_kbps: AMBR_KBPS, downlink_kbps: AMBR_KBPS };
        plane.update(&Session { owner: index.into(), version: 1, bearers: vec![bearer] });
    }
    Ok((plane, runtime, started.elapsed()))
}

impl Rig {
    pub fn new(lab: Lab, path: Path, bearers: u32) -> Result<Self> {
        let outer = lab.add_host("outer", "sender", &[])?.netns;
        lab.add_host("gateway", "gateway", &[])?;
        lab.forward("gateway")?;
        for (side, number) in frames::SIDES {
            let link =
                format!("link add {side} address 02:00:00:00:00:01 up type veth peer {side} netns {outer}");
            lab.ip("gateway", &format!("{link}\n{}", frames::addressing(side, number)))?;
            lab.ip("outer", &format!("link set {side} up"))?;
            if path == Path::Xdp {
                lab.run("outer", ["ethtool", "-K", side, "gro", "on"])?;
            }
        }
        let daemon = if matches!(path, Path::Nowhere | Path::Plain) {
            lab.ip("gateway", &format!("route add {PHONES} via 10.1.0.2"))?;
            None
        } else {
            Some(lab.enter("gateway", || start(&lab, path, bearers))??)
        };
        Ok(Self { path, daemon, lab })
    }

    fn frame(&self, direction: Direction, index: u32) -> Result<Vec<u8>> {
        match self.path {
            Path::Nowhere => frames::plain(NOBODY_MAC, direction, index),
            Path::Plain => frames::plain(GATEWAY_MAC, direction, index),
            Path::Tcx | Path::Xdp | Path::Host => frames::tunnelled(direction, index),
        }
    }

    /// One frame for each bearer in `order`.
    pub fn load(&self, direction: Direction, order: &[u32]) -> Result<Load> {
        let frames = order.iter().map(|&index| self.frame(direction, index)).collect::<Result<Vec<_>>>()?;
        self.lab.enter("outer", || Load::new(direction.interfaces()[0], &frames))?
    }

    fn arrived(&self, direction: Direction) -> Result<usize> {
        let table = self.lab.enter("outer", || std::fs::read_to_string("/proc/thread-self/net/dev"))??;
        let name = format!("{}:", direction.interfaces()[1]);
        let row = table.lines().find_map(|line| line.trim_start().strip_prefix(&name));
        Ok(row.and_then(|row| row.split_whitespace().nth(1)).context("no counter")?.parse()?)
    }

    /// How long the load takes. It is an error if any of it does not come out.
    pub fn time(&self, direction: Direction, load: &mut Load) -> Result<Duration> {
        let (before, started) = (self.arrived(direction)?, Instant::now());
        load.send()?;
        let (elapsed, arrived) = (started.elapsed(), self.arrived(direction)? - before);
        ensure!(self.path == Path::Nowhere || arrived >= load.count, "only {arrived} packets came out");
        Ok(elapsed)
    }
}
