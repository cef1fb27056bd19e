//! The channel to one of the server's processes.

use std::collections::{HashSet, VecDeque};
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;

use holdline_shim_channel::{self as channel, HEADER_BYTES, MAX_DESCRIPTORS, MAX_MESSAGE_BYTES, Record};
use nix::errno::Errno;
use nix::sys::socket::MsgFlags;

#[derive(Default)]
struct Parcel {
    bytes: Vec<u8>,
    descriptors: Vec<Rc<dyn AsRawFd>>,
}

pub struct Process {
    pub channel: OwnedFd,
    /// The last is still being filled. The group bounds the input among them.
    parcels: VecDeque<Parcel>,
    /// The listeners and connections that it has a descriptor for.
    pub holds: HashSet<u64>,
    /// Those that its next child will have.
    pub bequest: HashSet<u64>,
    /// How many descriptors it may have, once it has waited for a connection.
    pub limit: Option<u64>,
    /// The epoll set also waits for room in the channel.
    pub is_blocked: bool,
}

impl Process {
    pub fn new(channel: OwnedFd, holds: HashSet<u64>) -> Self {
        Self {
            channel,
            parcels: [Parcel::default()].into(),
            holds,
            bequest: HashSet::new(),
            limit: None,
            is_blocked: false,
        }
    }

    /// Makes sure that records of this many bytes and descriptors go into one message.
    pub fn reserve(&mut self, bytes: usize, descriptors: usize) {
        if self.parcels.back().is_some_and(|last| {
            last.bytes.len() + bytes > MAX_MESSAGE_BYTES
                || last.descriptors.len() + descriptors > MAX_DESCRIPTORS
        }) {
            self.seal();
        }
    }

    pub fn put(&mut self, record: Record<'_>, descriptor: Option<Rc<dyn AsRawFd>>) {
        self.reserve(HEADER_BYTES + record.payload.len(), descriptor.iter().count());
        if let Some(last) = self.parcels.back_mut() {
            record.push_to(&mut last.bytes);
            last.descriptors.extend(descriptor);
        }
    }

    /// Ends a batch.
    pub fn seal(&mut self) {
        if self.parcels.back().is_some_and(|last| !last.bytes.is_empty()) {
            self.parcels.push_back(Parcel::default());
        }
    }

    /// Sends the batches that there is room for, and says whether any is left.
    pub fn send(&mut self) -> bool {
        while let Some(parcel) = self.parcels.front().filter(|_| self.parcels.len() > 1) {
            let descriptors: Vec<_> = parcel.descriptors.iter().map(|each| each.as_raw_fd()).collect();
            // Any other error means that it has gone, which the next read shows.
            let sent =
                channel::send(self.channel.as_raw_fd(), &parcel.bytes, &descriptors, MsgFlags::MSG_DONTWAIT);
            if matches!(sent, Err(Errno::EAGAIN | Errno::ENOBUFS | Errno::ETOOMANYREFS)) {
                return true;
            }
            self.parcels.pop_front();
        }
        false
    }
}
