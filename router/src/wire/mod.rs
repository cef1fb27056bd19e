//! Packets: reading them into plain values, and writing those values back.

mod address;
mod checksum;
mod evidence;
mod frame;
mod icmp;
mod note;
mod options;
mod packet;
mod payload;
mod segment;
mod verify;
mod write;

pub use address::{Endpoint, Mac};
pub(crate) use checksum::{adjust, difference, sum};
pub use evidence::{Checkpoint, Claims, Evidence};
pub use frame::{Frame, NO_VLAN};
pub use note::{Facts, NO_SCALE, Note, NoteKind, Tag};
pub use packet::{Packet, Transport};
pub(crate) use payload::Reader;
pub use payload::{CHUNK_BYTES, Chunk};
pub use segment::{Block, Flags, MAX_BLOCKS, Sack, Segment};
pub use write::{Body, address_copy, poke};
