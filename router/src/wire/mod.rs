//! Packets: reading them into plain values, and writing those values back.

mod address;
mod checksum;
mod frame;
mod icmp;
mod note;
mod options;
mod packet;
mod segment;
mod write;

pub use address::{Endpoint, Mac};
pub(crate) use checksum::{adjust, difference, sum};
pub use frame::{Frame, NO_VLAN};
pub use note::{Facts, NO_SCALE, Note, NoteKind, Tag};
pub use packet::{Packet, Transport};
pub use segment::{Block, Flags, MAX_BLOCKS, Sack, Segment};
pub use write::{Body, address_copy, poke};
