//! The user plane's programs and maps.

use holdline_router::tunnel::{Fate, LAYOUT_VERSION, Settings, Tunnel, Usage};

use crate::attach::Site;
use crate::gateway::Hook;
use crate::object::Pinned;
use crate::{Attachment, Counters, Dictionary, Error, Interface, Object, Pins, Slots};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/tunnel"));

/// The user plane's maps.
pub struct Maps {
    /// One entry.
    pub settings: Slots<Settings>,
    /// By our TEID.
    pub by_teid: Dictionary<u32, Tunnel>,
    /// The same tunnels, by the phone's address in network order.
    pub by_address: Dictionary<u32, Tunnel>,
    /// By a tunnel's slot.
    pub usage: Slots<Usage>,
    /// What happened to packets.
    pub counters: Counters<Fate>,
}

impl Maps {
    /// Opens the maps of `object`.
    pub fn of(object: &Object) -> Result<Self, Error> {
        Ok(Self {
            settings: Dictionary::of(object, "SETTINGS")?,
            by_teid: Dictionary::of(object, "BY_TEID")?,
            by_address: Dictionary::of(object, "BY_ADDRESS")?,
            usage: Dictionary::of(object, "USAGE")?,
            counters: Counters::of(object)?,
        })
    }
}

/// Opens the user plane's object, attaching nothing. Pinned maps of another layout or size are left behind.
pub fn open(pins: Option<&Pins>, max_bearers: u32) -> Result<Object, Error> {
    let sized = ["BY_TEID", "BY_ADDRESS", "USAGE"].map(|name| (name, max_bearers));
    Object::open(
        OBJECT,
        pins,
        &Pinned { layout: LAYOUT_VERSION, sized_layout: LAYOUT_VERSION, fixed: &[], sized: &sized },
    )
}

/// Readies the programs, for [`Object::commit`]. `device` is the end of the veth that the host does not route to.
pub fn prepare(
    object: &mut Object,
    hook: Hook,
    access: &Interface,
    network: Option<&Interface>,
    device: &Interface,
) -> Result<Attachment, Error> {
    let mut programs = vec![("tcx_device", device), ("tcx_access", access)];
    programs.extend(network.map(|network| ("tcx_network", network)));
    if let (Hook::Xdp, Some(network)) = (hook, network) {
        programs.extend([("xdp_access", access), ("xdp_network", network)]);
    }
    object.prepare(programs.into_iter().map(Site::ingress).collect())
}
