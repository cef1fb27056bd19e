//! The gateway's programs and maps.

use aya::maps::{DevMap, Map};
use holdline_router::MAX_MEMBERS;
use holdline_router::gateway::{
    Clock, Difference, DifferenceKey, Enrolment, FLOW_LAYOUT_VERSION, Flow, Peer, Service, Settings,
};
use holdline_router::steer::{Pool, Route, RouteKey};
use holdline_router::wire::Endpoint;
use serde::{Deserialize, Serialize};

use crate::attach::Site;
use crate::object::{KERNEL_REMEDY, Table};
use crate::{Attachment, Counters, Dictionary, Error, Interface, Object, Pins, Shelf, Slots};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/gateway"));

/// Where in the kernel the programs run.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Hook {
    /// In the driver, before the kernel allocates anything.
    Xdp,
    /// At traffic control, with merged packets.
    Tcx,
}

impl std::fmt::Display for Hook {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(if *self == Self::Xdp { "XDP" } else { "TCX" })
    }
}

/// The `hook` key.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum HookChoice {
    /// XDP if both interfaces are cards whose drivers run it, and otherwise TCX.
    #[default]
    Auto,
    /// XDP in the driver, or an error.
    Xdp,
    /// TCX.
    Tcx,
}

impl HookChoice {
    /// Has `prepare` ready the programs for the hook that this choice means on `interfaces`.
    pub fn settle(
        self,
        interfaces: [&Interface; 2],
        mut prepare: impl FnMut(Hook) -> Result<Attachment, Error>,
    ) -> Result<(Hook, Attachment), Error> {
        let mut on = |hook| prepare(hook).map(|attachment| (hook, attachment));
        match self {
            Self::Xdp => on(Hook::Xdp),
            // On a veth, XDP turns segmentation offload off, which costs far more than it saves.
            Self::Auto if interfaces.iter().all(|each| !each.is_virtual) => on(Hook::Xdp).or_else(|error| {
                tracing::info!("using TCX, since XDP failed: {error}");
                on(Hook::Tcx)
            }),
            Self::Auto | Self::Tcx => on(Hook::Tcx),
        }
    }
}

/// The gateway's maps.
pub struct Maps {
    /// One entry.
    pub settings: Slots<Settings>,
    /// By address and port.
    pub services: Dictionary<Endpoint, Service>,
    /// By address and port.
    pub pools: Dictionary<Endpoint, Pool>,
    /// By pool and key.
    pub routes: Dictionary<RouteKey, Route>,
    /// By address, with a pool member's port or else port 0.
    pub enrolments: Dictionary<Endpoint, Enrolment>,
    /// By the index in an enrolment.
    pub peers: Slots<Peer>,
    /// One entry.
    pub clock: Slots<Clock>,
    /// Established connections.
    pub live: Shelf<Flow>,
    /// Handshakes and closed connections.
    pub recent: Shelf<Flow>,
    /// When each replica's output last differed.
    pub differences: Dictionary<DifferenceKey, Difference>,
    /// What happened to packets.
    pub counters: Counters,
}

impl Maps {
    /// Opens the maps of `object`.
    pub fn of(object: &Object) -> Result<Self, Error> {
        Ok(Self {
            settings: Dictionary::of(object, "SETTINGS")?,
            services: Dictionary::of(object, "SERVICES")?,
            pools: Dictionary::of(object, "POOLS")?,
            routes: Dictionary::of(object, "ROUTES")?,
            enrolments: Dictionary::of(object, "ENROLMENTS")?,
            peers: Dictionary::of(object, "PEERS")?,
            clock: Dictionary::of(object, "CLOCK")?,
            live: Dictionary::of(object, "LIVE")?,
            recent: Dictionary::of(object, "RECENT")?,
            differences: Dictionary::of(object, "DIFFERENCES")?,
            counters: Counters::of(object)?,
        })
    }

    /// The time on the gateway's own clock.
    pub fn now_ms(&self) -> Result<u64, Error> {
        Ok(self.clock.get(&0)?.unwrap_or_default().now_ms())
    }
}

/// Opens the gateway's object, attaching nothing.
///
/// Pinned maps of another layout or size are left behind. Nothing is lost by that, because the new programs
/// learn each connection from its replicas.
pub fn open(pins: Option<&Pins>, max_connections: u32) -> Result<Object, Error> {
    Object::with_connections(
        OBJECT,
        pins,
        &["ENROLMENTS", "PEERS", "CLOCK", "POOLS", "ROUTES", "DIFFERENCES"],
        &Table { layout: FLOW_LAYOUT_VERSION, connections: max_connections, beside: &[] },
    )
}

/// Readies the programs for `hook`, for [`Object::commit`].
pub fn prepare(
    object: &mut Object,
    hook: Hook,
    front: &Interface,
    back: &Interface,
) -> Result<Attachment, Error> {
    let programs = match hook {
        Hook::Tcx => vec![("tcx_front", front), ("tcx_back", back)],
        Hook::Xdp => {
            fill_broadcast_maps(object, back.index)?;
            vec![("tcx_route", back), ("xdp_front", front), ("xdp_back", back)]
        }
    };
    object.prepare(programs.into_iter().map(Site::ingress).collect())
}

/// Points every entry of the maps that copy frames on XDP at the interface `back`.
pub fn fill_broadcast_maps(object: &mut Object, back: u32) -> Result<(), Error> {
    const ACTION: &str = "set up copying on XDP";
    let program =
        object.load("xdp_copy")?.fd().map_err(|error| Error::kernel(ACTION, error, KERNEL_REMEDY))?;
    let program = program.try_clone().map_err(|error| Error::kernel(ACTION, error, KERNEL_REMEDY))?;
    for copies in 1..=MAX_MEMBERS as u32 {
        let map = DevMap::try_from(Map::DevMap(object.map_data(&format!("COPIES_{copies}"))?));
        let mut map = map.map_err(|error| Error::kernel(ACTION, error, KERNEL_REMEDY))?;
        for index in 0..copies {
            map.set(index, back, Some(&program), 0)
                .map_err(|error| Error::kernel(ACTION, error, KERNEL_REMEDY))?;
        }
    }
    Ok(())
}
