//! A gateway between the two veths of one outer host, which sends into one and discards what the other brings.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use etherparse::PacketBuilder;
use holdline_lab::Lab;
use holdline_userplane::{Bearer, Config, HookChoice, Session, UserPlane};
use tokio::runtime::Runtime;

use crate::phone;
use crate::sender::Load;

const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const NOBODY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 9];
const GATEWAY: [u8; 4] = [10, 1, 0, 1];
const ENODEB: [u8; 4] = [10, 1, 0, 2];
const SERVER: [u8; 4] = [10, 2, 0, 2];
/// A phone's packets have 64 bytes.
const TEXT: [u8; 36] = [7; 36];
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    Uplink,
    Downlink,
}

impl Direction {
    /// The interface that packets come in by, and the one that they leave by.
    fn interfaces(self) -> [&'static str; 2] {
        if self == Self::Uplink { ["access", "network"] } else { ["network", "access"] }
    }
}

pub struct Rig {
    path: Path,
    _daemon: Option<(UserPlane, Runtime)>,
    lab: Lab,
}

fn teid(index: u32) -> u32 {
    (index + 1).wrapping_mul(0x9e37_79b9)
}

fn start(lab: &Lab, path: Path, bearers: u32) -> Result<(UserPlane, Runtime)> {
    let mut config = Config::new(GATEWAY.into(), "access", "10.44.0.0/15".parse()?);
    config.network = (path != Path::Host).then(|| "network".into());
    config.hook = if path == Path::Xdp { HookChoice::Xdp } else { HookChoice::Tcx };
    // Nothing runs its tasks afterwards, so the figures are the kernel's alone.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (plane, _) = runtime.block_on(UserPlane::start(&lab.run_dir("gateway"), config))?;
    for index in 0..bearers {
        let (address, enodeb) = (phone(index), Some((ENODEB.into(), index)));
        let bearer =
            Bearer { teid: teid(index), address, enodeb, uplink_kbps: AMBR_KBPS, downlink_kbps: AMBR_KBPS };
        plane.update(&Session { owner: index.into(), version: 1, bearers: vec![bearer] });
    }
    Ok((plane, runtime))
}

impl Rig {
    pub fn new(path: Path, bearers: u32) -> Result<Self> {
        let lab = Lab::new()?;
        let outer = lab.add_host("outer", "sender", &[])?.netns;
        lab.add_host("gateway", "gateway", &[])?;
        lab.forward("gateway")?;
        for (side, number) in [("access", 1), ("network", 2)] {
            let commands = format!(
                "link add {side} address 02:00:00:00:00:01 up type veth peer {side} netns {outer}
                 address add 10.{number}.0.1/24 dev {side}
                 neighbour add 10.{number}.0.2 lladdr 02:00:00:00:00:09 dev {side}"
            );
            lab.ip("gateway", &commands)?;
            lab.ip("outer", &format!("link set {side} up"))?;
            if path == Path::Xdp {
                lab.run("outer", ["ethtool", "-K", side, "gro", "on"])?;
            }
        }
        let daemon = if matches!(path, Path::Nowhere | Path::Plain) {
            lab.ip("gateway", "route add 10.44.0.0/15 via 10.1.0.2")?;
            None
        } else {
            Some(lab.enter("gateway", || start(&lab, path, bearers))??)
        };
        Ok(Self { path, _daemon: daemon, lab })
    }

    fn frame(&self, direction: Direction, index: u32) -> Result<Vec<u8>> {
        let to = if self.path == Path::Nowhere { NOBODY_MAC } else { GATEWAY_MAC };
        let (link, phone, mut frame) =
            (PacketBuilder::ethernet2(NOBODY_MAC, to), phone(index).octets(), Vec::new());
        match (direction, self.path) {
            (Direction::Downlink, _) => link.ipv4(SERVER, phone, 64).udp(7, 9).write(&mut frame, &TEXT)?,
            (_, Path::Nowhere | Path::Plain) => {
                link.ipv4(phone, SERVER, 64).udp(9, 7).write(&mut frame, &TEXT)?
            }
            _ => {
                let mut message = [[0x30, 255, 0, 64], teid(index).to_be_bytes()].concat();
                PacketBuilder::ipv4(phone, SERVER, 64).udp(9, 7).write(&mut message, &TEXT)?;
                link.ipv4(ENODEB, GATEWAY, 64).udp(2152, 2152).write(&mut frame, &message)?;
            }
        }
        Ok(frame)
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
