//! A replica's programs and maps.

use btf_rs::{Backend, Btf, Type};
use holdline_router::replica::{Connection, Settings, Transcript};
use holdline_router::wire::Endpoint;
use holdline_router::{Key, LAYOUT_VERSION};

use crate::attach::Site;
use crate::object::{Table, pinned_shelf};
use crate::{Attachment, Counters, Dictionary, Error, Interface, Object, Pins, Shelf, Slots};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/replica"));

const KERNEL_TYPES: &str = "/sys/kernel/btf/vmlinux";

/// A replica's maps.
pub struct Maps {
    /// One entry.
    pub settings: Slots<Settings>,
    /// By address and port. Until the [`crate::kernel_ms`] in its value, a service's packets are dropped.
    pub services: Dictionary<Endpoint, u64>,
    /// Established connections.
    pub live: Shelf<Connection>,
    /// Handshakes and closed connections.
    pub recent: Shelf<Connection>,
    /// The services whose output is compared. The values mean nothing.
    pub compared: Dictionary<Endpoint, u32>,
    /// The digests of those services' established connections.
    pub transcripts: Shelf<Transcript>,
    /// What happened to packets.
    pub counters: Counters,
}

impl Maps {
    /// Opens the maps of `object`.
    pub fn of(object: &Object) -> Result<Self, Error> {
        Ok(Self {
            settings: Dictionary::of(object, "SETTINGS")?,
            services: Dictionary::of(object, "SERVICES")?,
            live: Dictionary::of(object, "LIVE")?,
            recent: Dictionary::of(object, "RECENT")?,
            compared: Dictionary::of(object, "COMPARED")?,
            transcripts: Dictionary::of(object, "TRANSCRIPTS")?,
            counters: Counters::of(object)?,
        })
    }
}

/// Opens the replica's object, attaching nothing, and says how many connections its table holds.
///
/// A replica's records cannot be learned again, so a pinned table keeps its size, and one of an unknown
/// layout is refused.
pub fn open(pins: Option<&Pins>, max_connections: u32) -> Result<(Object, u32), Error> {
    let capacity = match pins.and_then(pinned_shelf) {
        None => max_connections,
        Some((LAYOUT_VERSION, capacity)) => capacity,
        Some((version, _)) => {
            return Err(Error::new(
                "adopt the pinned connections",
                format!("they have layout {version}, and this holdline knows layout {LAYOUT_VERSION}"),
                "run the holdline that made them; or drain this replica, run `holdline undo` and start again",
            ));
        }
    };
    let table = Table { layout: LAYOUT_VERSION, connections: capacity, beside: &["TRANSCRIPTS"] };
    Ok((Object::with_connections(OBJECT, pins, &["COMPARED"], &table)?, capacity))
}

/// Readies the programs, for [`Object::commit`].
pub fn prepare(object: &mut Object, interface: &Interface) -> Result<Attachment, Error> {
    let site = |program, egress| Site { program, interface: interface.clone(), egress };
    object.prepare(vec![site("replica_out", true), site("replica_in", false)])
}

/// The settings for the running kernel.
pub fn settings(key: Key) -> Settings {
    let (copied_seq_offset, rcv_nxt_offset) = socket_offsets().unwrap_or_else(|| {
        tracing::warn!(
            "{KERNEL_TYPES} is unreadable, so a replica with a small buffer may be taken for a hung one"
        );
        (0, 0)
    });
    Settings { key, copied_seq_offset, rcv_nxt_offset }
}

fn socket_offsets() -> Option<(u32, u32)> {
    let types = Btf::from_file_with_backend(KERNEL_TYPES, Backend::Mmap)
        .or_else(|_| Btf::from_file(KERNEL_TYPES))
        .ok()?;
    let socket = types.resolve_types_by_name("tcp_sock").ok()?.into_iter().find_map(|found| match found {
        Type::Struct(socket) => Some(socket),
        _ => None,
    })?;
    let offset = |name: &str| {
        let member = socket
            .members
            .iter()
            .find(|&member| types.resolve_name(member).is_ok_and(|found| found == name))?;
        Some(member.bit_offset() / 8)
    };
    offset("copied_seq").zip(offset("rcv_nxt"))
}
