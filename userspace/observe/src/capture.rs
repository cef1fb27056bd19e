//! `holdline capture`: frames from inside the programs, as pcapng.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use holdline_datapath::Pins;
use holdline_datapath::tap::{Sample, Stage, Tap};
use holdline_node::RoleError;
use holdline_router::Reason;
use nix::poll::{PollFd, PollFlags, poll};
use nix::time::ClockId;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;

/// Each role with programs, and the places that they are on.
const ROLES: [(&str, &[&str]); 3] = [
    ("gateway", &["front", "back"]),
    ("replica", &["in", "out"]),
    ("user-plane", &["access", "network", "device"]),
];
const POLL_MS: u16 = 100;

/// What to capture.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Stop after this many frames
    #[arg(long, value_name = "N")]
    pub count: Option<u64>,
    /// Stop after this long
    #[arg(long, value_name = "N")]
    pub seconds: Option<u64>,
    /// How much of each frame to keep
    #[arg(long, value_name = "BYTES", default_value_t = 256, value_parser = clap::value_parser!(u16).range(14..=16_384))]
    pub snap: u16,
    /// Also keep heartbeats, and frames that the programs leave to the host
    #[arg(long)]
    pub all: bool,
}

/// A capture that has begun.
pub struct Capture {
    options: Options,
    /// Each with the number of its first interface in the file.
    taps: Vec<(Tap, usize)>,
    interfaces: Vec<String>,
}

impl Capture {
    /// Taps every role that has programs under `run_dir`.
    pub fn start(run_dir: &Path, options: Options) -> Result<Self, RoleError> {
        let (mut taps, mut interfaces) = (Vec::new(), Vec::new());
        for (role, places) in ROLES.into_iter().filter(|(role, _)| Pins::of(run_dir, role).is_mounted()) {
            taps.push((Tap::open(&Pins::of(run_dir, role), options.snap)?, interfaces.len()));
            interfaces.extend(
                places
                    .iter()
                    .flat_map(|place| ["before", "after"].map(|stage| format!("{role}/{place}/{stage}"))),
            );
        }
        if taps.is_empty() {
            return Err(format!("no programs are pinned under {}\n  fix: run it as root, where `holdline run` has a gateway, a replica or a user plane", run_dir.display()).into());
        }
        Ok(Self { options, taps, interfaces })
    }

    /// Writes frames until a limit is reached or `is_interrupted`. Gives how many it wrote, and how many were lost.
    pub fn write_to(
        mut self,
        out: impl Write,
        is_interrupted: impl Fn() -> bool,
    ) -> Result<(u64, u64), RoleError> {
        let mut file = PcapNgWriter::new(out)?;
        for name in &self.interfaces {
            let options = vec![
                InterfaceDescriptionOption::IfName(name.into()),
                InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
            ];
            file.write_pcapng_block(InterfaceDescriptionBlock {
                linktype: DataLink::ETHERNET,
                snaplen: self.options.snap.into(),
                options,
            })?;
        }
        let boot = SystemTime::UNIX_EPOCH.elapsed()?.saturating_sub(ClockId::CLOCK_MONOTONIC.now()?.into());
        let (began, limit, mut written, mut undecided) =
            (Instant::now(), self.options.count.unwrap_or(u64::MAX), 0, HashMap::new());
        loop {
            let is_last = is_interrupted()
                || self.options.seconds.is_some_and(|seconds| began.elapsed().as_secs() >= seconds);
            let mut frames = Vec::new();
            for (tap, first) in &mut self.taps {
                tap.drain(|cpu, sample, bytes| {
                    let reason = Reason::ALL.get(usize::from(sample.reason)).copied();
                    let frame = (
                        sample,
                        *first + 2 * sample.place() + usize::from(sample.stage() == Stage::After),
                        bytes.to_vec(),
                    );
                    if sample.stage() == Stage::Before {
                        undecided.insert((*first, cpu), frame);
                        return;
                    }
                    let before = undecided.remove(&(*first, cpu));
                    if self.options.all
                        || (sample.stage() != Stage::Passed && reason != Some(Reason::Heartbeat))
                    {
                        let kept =
                            before.into_iter().chain((sample.stage() == Stage::After).then_some(frame));
                        frames.extend(kept.map(|frame| (frame, comment(sample, reason))));
                    }
                });
            }
            frames.sort_by_key(|((sample, ..), _)| sample.time_ns);
            for ((sample, interface, bytes), comment) in frames.into_iter().take((limit - written) as usize) {
                file.write_pcapng_block(EnhancedPacketBlock {
                    interface_id: interface as u32,
                    timestamp: boot + Duration::from_nanos(sample.time_ns),
                    original_len: sample.length,
                    data: bytes.into(),
                    options: vec![EnhancedPacketOption::Common(CommonOption::Comment(Cow::Owned(comment)))],
                })?;
                written += 1;
            }
            file.get_mut().flush()?;
            if is_last || written == limit {
                return Ok((written, self.taps.iter().map(|(tap, _)| tap.lost).sum()));
            }
            let mut buffers: Vec<_> = self
                .taps
                .iter()
                .flat_map(|(tap, _)| tap.descriptors())
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
                .collect();
            // An interruption only brings the next turn forward.
            let _ = poll(&mut buffers, POLL_MS);
        }
    }
}

fn comment(result: Sample, reason: Option<Reason>) -> String {
    let fate = match result.stage() {
        Stage::Dropped => "not sent on",
        Stage::Passed => "left to the host",
        Stage::Before | Stage::After => "rewritten",
    };
    reason.map_or(fate.into(), |reason| format!("{fate}: {}", reason.name()))
}
