//! Frames from inside a role's pinned programs. It needs no daemon.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};

use aya::maps::perf::{PerfEvent, PerfEventArrayBuffer};
use aya::maps::{Array, Map, MapData, PerfEventArray};
pub use holdline_router::tap::{Sample, Stage};

use crate::error::Cause;
use crate::{Error, Pins};

const PAGES_PER_CPU: usize = 1024;
const REMEDY: &str = "run it as root, on a host where `holdline run` has attached its programs";

/// The programs hand frames over until this is dropped.
pub struct Tap {
    switch: Array<MapData, u32>,
    buffers: Vec<PerfEventArrayBuffer<MapData>>,
    _only_one: File,
    /// Frames that found a buffer full.
    pub lost: u64,
}

impl Tap {
    /// Asks for the first `bytes` of every frame.
    pub fn open(pins: &Pins, bytes: u16) -> Result<Self, Error> {
        let pinned = |map: &str| -> Result<MapData, Cause> {
            let name =
                pins.names().into_iter().find(|name| name.ends_with(map)).ok_or("no program is pinned")?;
            Ok(MapData::from_pin(pins.path(&name))?)
        };
        let open = || -> Result<Self, Cause> {
            let only_one = File::open(pins.path(""))?;
            only_one.try_lock().map_err(|_| "another capture is running")?;
            let mut samples = PerfEventArray::try_from(Map::PerfEventArray(pinned("-samples")?))?;
            let cpus = aya::util::online_cpus().map_err(|(_, error)| error)?;
            let buffers = cpus
                .into_iter()
                .map(|cpu| samples.open(cpu, Some(PAGES_PER_CPU)))
                .collect::<Result<_, _>>()?;
            let mut switch = Array::try_from(Map::Array(pinned("-tap")?))?;
            switch.set(0, u32::from(bytes), 0)?;
            Ok(Self { switch, buffers, _only_one: only_one, lost: 0 })
        };
        open().map_err(|error| Error::kernel("start the capture", error, REMEDY))
    }

    /// One for each CPU. It is readable when frames wait.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.buffers.iter().map(AsFd::as_fd)
    }

    /// Visits what waits, with the index of its CPU.
    pub fn drain(&mut self, mut visit: impl FnMut(usize, Sample, &[u8])) {
        for (cpu, buffer) in self.buffers.iter_mut().enumerate() {
            buffer.for_each(|event| match event {
                PerfEvent::Sample { head, tail } => {
                    if let Some((sample, frame)) = Sample::read(&[head, tail].concat()) {
                        visit(cpu, sample, frame);
                    }
                }
                PerfEvent::Lost { count } => self.lost += count,
            });
        }
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        // If it stays on, the programs only find that nobody listens.
        let _ = self.switch.set(0, 0, 0);
    }
}
