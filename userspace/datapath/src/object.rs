//! One eBPF object file, loaded.

use std::os::fd::AsFd;

use aya::maps::{Map, MapData};
use aya::programs::{Program, ProgramError, TestRun, TestRunOptions};
use aya::{Ebpf, EbpfLoader};
use holdline_router::LAYOUT_VERSION;

use crate::error::Cause;
use crate::{Error, Pins};

pub(crate) const KERNEL_REMEDY: &str = "use Linux 6.9 or later, built with BPF, BTF and TCX";

/// The recent shelf holds half as many entries as the live one, and at least this many.
const MIN_RECENT: u32 = 4096;

/// An object's maps, and those of its programs that have been loaded.
#[derive(Debug)]
pub struct Object {
    pub(crate) ebpf: Ebpf,
    pub(crate) pins: Option<Pins>,
    /// The pins of this object's maps.
    pub(crate) map_pins: Vec<String>,
    /// The pins that were there before.
    inherited: Vec<String>,
}

/// The maps of an object that outlive the daemon, besides its settings, counters and tap.
pub(crate) struct Pinned<'a> {
    pub layout: u32,
    /// The layout of those whose size the config gives.
    pub sized_layout: u32,
    pub fixed: &'a [&'static str],
    /// Those whose size the config gives.
    pub sized: &'a [(&'static str, u32)],
}

/// A connection table.
pub(crate) struct Table<'a> {
    pub layout: u32,
    pub connections: u32,
    /// Further maps with an entry for each established connection.
    pub beside: &'a [&'static str],
}

impl Pinned<'_> {
    /// The pin of a map. A map is adopted only under the same name, so with the same layout and size.
    fn name(&self, map: &str, entries: Option<u32>) -> String {
        let size = entries.map(|entries| format!("-{entries}")).unwrap_or_default();
        let layout = if entries.is_some() { self.sized_layout } else { self.layout };
        format!("v{layout}-{}{size}", map.to_lowercase())
    }
}

/// The layout version and the size of a pinned live shelf.
pub(crate) fn pinned_shelf(pins: &Pins) -> Option<(u32, u32)> {
    pins.names().iter().find_map(|name| {
        let (version, entries) = name.strip_prefix('v')?.split_once("-live-")?;
        Some((version.parse().ok()?, entries.parse().ok()?))
    })
}

impl Object {
    /// Opens an object that has services and a connection table, and the further maps `kept`.
    pub(crate) fn with_connections(
        bytes: &[u8],
        pins: Option<&Pins>,
        kept: &[&'static str],
        table: &Table<'_>,
    ) -> Result<Self, Error> {
        let recent = (table.connections / 2).max(MIN_RECENT);
        let mut sized = vec![("LIVE", table.connections), ("RECENT", recent)];
        // The extra room is for entries that have outlived their connection, until the daemon sweeps them away.
        sized.extend(table.beside.iter().map(|&name| (name, table.connections + recent)));
        let fixed = [&["SERVICES", "LOCKS"], kept].concat();
        Self::open(
            bytes,
            pins,
            &Pinned { layout: LAYOUT_VERSION, sized_layout: table.layout, fixed: &fixed, sized: &sized },
        )
    }

    /// Creates the maps, or with `pins` adopts those that are there and pins the rest.
    pub(crate) fn open(bytes: &[u8], pins: Option<&Pins>, pinned: &Pinned<'_>) -> Result<Self, Error> {
        let mut loader = EbpfLoader::new();
        // The programs need no relocation, and parsing the kernel's types is slow.
        loader.btf(None);
        for &(name, entries) in pinned.sized {
            loader.map_max_entries(name, entries);
        }
        let mut map_pins = Vec::new();
        let mut inherited = Vec::new();
        if let Some(pins) = pins {
            pins.mount()?;
            inherited = pins.names();
            let sized = pinned.sized.iter().map(|&(name, entries)| (name, Some(entries)));
            let fixed = ["SETTINGS", "COUNTERS", "TAP", "SAMPLES"]
                .iter()
                .chain(pinned.fixed)
                .map(|&name| (name, None));
            for (name, entries) in sized.chain(fixed) {
                let pin = pinned.name(name, entries);
                loader.map_pin_path(name, pins.path(&pin));
                map_pins.push(pin);
            }
        }
        match loader.load(bytes) {
            Ok(ebpf) => Ok(Self { ebpf, pins: pins.cloned(), map_pins, inherited }),
            Err(error) => {
                pins.inspect(|pins| restore(pins, &inherited));
                Err(Error::kernel("create the eBPF maps", error, KERNEL_REMEDY))
            }
        }
    }

    /// Leaves the pins as they were before this object was opened. For a start that has failed.
    pub fn abandon(self) {
        self.pins.inspect(|pins| restore(pins, &self.inherited));
    }

    /// Has the kernel verify a program, unless it has.
    pub(crate) fn load(&mut self, name: &str) -> Result<&mut Program, Error> {
        let action = format!("load the eBPF program {name}");
        let program = self.ebpf.program_mut(name).ok_or_else(|| missing(&action))?;
        let loaded = match program {
            Program::Xdp(program) => program.load(),
            Program::SchedClassifier(program) => program.load(),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        match loaded {
            Ok(()) | Err(ProgramError::AlreadyLoaded) => Ok(program),
            Err(error) => Err(Error::kernel(action, error, KERNEL_REMEDY)),
        }
    }

    /// A map, as a second handle that leaves the object whole.
    pub(crate) fn map_data(&self, name: &str) -> Result<MapData, Error> {
        let action = format!("open the map {name}");
        let Some(
            Map::Array(data)
            | Map::PerCpuArray(data)
            | Map::HashMap(data)
            | Map::LruHashMap(data)
            | Map::DevMap(data),
        ) = self.ebpf.map(name)
        else {
            return Err(missing(&action));
        };
        let failed = |error: Cause| Error::kernel(&action, error, KERNEL_REMEDY);
        let fd = data.fd().as_fd().try_clone_to_owned().map_err(|error| failed(error.into()))?;
        MapData::from_fd(fd).map_err(|error| failed(error.into()))
    }

    /// Feeds a frame to a program through the kernel's test-run call, `repeat` times.
    ///
    /// Gives the verdict, the frame as the program left it, and the mean time of a run.
    pub fn test_run(
        &mut self,
        name: &str,
        frame: &[u8],
        repeat: u32,
    ) -> Result<(i32, Vec<u8>, std::time::Duration), Error> {
        let mut output = vec![0; frame.len() + 256];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            repeat,
            ..TestRunOptions::new()
        };
        let ran = match self.load(name)? {
            Program::Xdp(program) => program.test_run(options),
            Program::SchedClassifier(program) => program.test_run(options),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        let ran = ran.map_err(|error| Error::kernel(format!("test-run {name}"), error, KERNEL_REMEDY))?;
        output.truncate(ran.data_size_out as usize);
        Ok((ran.return_value.cast_signed(), output, ran.duration))
    }

    /// How many instructions the verifier walked for a program. Its limit is a million.
    pub fn verified_instructions(&mut self, name: &str) -> Result<Option<u32>, Error> {
        let info = self
            .load(name)?
            .info()
            .map_err(|error| Error::kernel(format!("query {name}"), error, KERNEL_REMEDY))?;
        Ok(info.verified_instruction_count())
    }
}

fn missing(action: &str) -> Error {
    Error::new(action, "the embedded object has no such thing", "rebuild holdline from a clean checkout")
}

fn restore(pins: &Pins, inherited: &[String]) {
    let restored = if inherited.is_empty() {
        pins.remove()
    } else {
        pins.keep_only(|name| inherited.iter().any(|old| old == name))
    };
    if let Err(error) = restored {
        tracing::warn!("{error}");
    }
}
