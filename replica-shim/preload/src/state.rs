//! All that the library knows, and its end of the channel.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::{Mutex, MutexGuard, PoisonError};

use holdline_shim_channel::{self as channel, Kind, MAX_MESSAGE_BYTES, Record};
use nix::errno::Errno;
use nix::sys::eventfd::EventFd;
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType, socketpair};

use crate::accept::Listener;
use crate::connection::Connection;
use crate::epoll::Epoll;
use crate::hook::{Hook, Request};
use crate::{LAUNCH, fork, tracked};

/// Progress is reported after this many bytes, each read counting for some more, or when the server rests.
const REPORT_BYTES: usize = 64 << 10;
const BYTES_FOR_A_READ: usize = 64;
const FLUSH_BYTES: usize = 32 << 10;

pub struct Batch {
    pub message: Vec<u8>,
    descriptors: VecDeque<OwnedFd>,
}

pub struct State {
    /// A child of `vfork` shares this memory, and must not change it.
    pub pid: u32,
    pub channel: Option<OwnedFd>,
    buffer: Vec<u8>,
    /// Received, and not yet applied. The supervisor bounds what is unread.
    pub inbox: VecDeque<Batch>,
    outbox: Vec<u8>,
    /// The listener or connection behind each descriptor.
    pub ids: BTreeMap<RawFd, u64>,
    pub listeners: BTreeMap<u64, Listener>,
    pub connections: BTreeMap<u64, Connection>,
    pub epolls: BTreeMap<RawFd, Epoll>,
    /// The connections that a read would not wait for, by ordinal.
    pub ready: BTreeMap<u64, u64>,
    /// Connections with progress to report.
    pub touched: BTreeSet<u64>,
    unreported: usize,
    /// One for each thread that waits.
    pub ringing: Vec<RawFd>,
    pub spare_bells: Vec<EventFd>,
    pub waits: u64,
    /// Waits that have ended since the server last took anything.
    pub unheeded: u32,
    pub hook: Option<Hook>,
}

static STATE: Mutex<State> = Mutex::new(State {
    pid: 0,
    channel: None,
    buffer: Vec::new(),
    inbox: VecDeque::new(),
    outbox: Vec::new(),
    ids: BTreeMap::new(),
    listeners: BTreeMap::new(),
    connections: BTreeMap::new(),
    epolls: BTreeMap::new(),
    ready: BTreeMap::new(),
    touched: BTreeSet::new(),
    unreported: 0,
    ringing: Vec::new(),
    spare_bells: Vec::new(),
    waits: 0,
    unheeded: 0,
    hook: None,
});

pub type Guard = MutexGuard<'static, State>;

pub fn lock() -> Guard {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A server that is cut off from the order must not answer anybody.
pub fn die(why: impl std::fmt::Display) -> ! {
    let line = format!("holdline exec: {why}\n");
    // SAFETY: the buffer has that length, and `_exit` takes no pointer.
    unsafe {
        crate::real::write(libc::STDERR_FILENO, line.as_ptr().cast(), line.len());
        libc::_exit(1)
    }
}

fn lose_channel(errno: Errno) -> ! {
    match errno {
        Errno::EMFILE => die("the server has run out of descriptors; raise its limit on open files"),
        _ => die(format_args!("the server has lost its supervisor: {errno}")),
    }
}

pub fn new_channel() -> (OwnedFd, OwnedFd) {
    socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)
        .unwrap_or_else(|errno| lose_channel(errno))
}

impl State {
    fn channel(&mut self) -> RawFd {
        let open = || {
            let ((near, far), door) = (new_channel(), LAUNCH.get().map_or(-1, |launch| launch.door));
            channel::send(door, &[0], &[far.as_raw_fd()], MsgFlags::empty())
                .unwrap_or_else(|errno| lose_channel(errno));
            self.pid = std::process::id();
            fork::watch();
            near
        };
        self.channel.get_or_insert_with(open).as_raw_fd()
    }

    /// Queues a record.
    pub fn say(&mut self, record: Record<'_>) {
        record.push_to(&mut self.outbox);
        if self.outbox.len() >= FLUSH_BYTES {
            self.flush(&[]);
        }
    }

    /// Sends a record now, with its descriptor if it has one.
    pub fn tell(&mut self, record: Record<'_>, descriptor: Option<RawFd>) {
        record.push_to(&mut self.outbox);
        self.flush(descriptor.as_slice());
    }

    pub fn flush(&mut self, descriptors: &[RawFd]) {
        if !self.outbox.is_empty() {
            let sent = channel::send(self.channel(), &self.outbox, descriptors, MsgFlags::empty());
            sent.unwrap_or_else(|errno| lose_channel(errno));
            self.outbox.clear();
        }
    }

    pub fn violate(&mut self, deed: &str) -> ! {
        self.tell(Record::new(Kind::Violation, 0, 0).with(deed.as_bytes()), None);
        die(format_args!("the server {deed}"))
    }

    /// Moves one message to the inbox, and says whether there was one.
    pub fn receive(&mut self) -> bool {
        self.buffer.resize(MAX_MESSAGE_BYTES, 0);
        let received =
            channel::receive(self.channel(), &mut self.buffer).unwrap_or_else(|errno| lose_channel(errno));
        let Some((length, descriptors)) = received else { return false };
        self.inbox.push_back(Batch { message: self.buffer[..length].to_vec(), descriptors });
        self.ring();
        true
    }

    /// Has every waiting thread look again.
    pub fn ring(&mut self) {
        for bell in self.ringing.drain(..) {
            // SAFETY: its thread keeps it open until it has the lock again.
            unsafe { libc::eventfd_write(bell, 1) };
        }
    }

    /// Applies a batch, and gives what it asks of the hook.
    pub fn apply(&mut self, Batch { message, mut descriptors }: Batch) -> Option<Request> {
        let mut request = None;
        for record in Record::all_in(&message) {
            match record.kind {
                Kind::Accept | Kind::Stray => self.arrive(record, descriptors.pop_front()?),
                Kind::Adopt => self.adopt(record),
                Kind::Save => request = Some(Request::Save(record.id)),
                Kind::Restore => request = Some(Request::Restore(descriptors.pop_front()?)),
                _ => self.feed(record),
            }
        }
        self.ring();
        request
    }

    fn feed(&mut self, record: Record<'_>) {
        let Some(connection) = self.connections.get_mut(&record.id) else { return };
        match record.kind {
            Kind::Data => connection.chunks.push_back((record.number, record.payload.to_vec())),
            Kind::End => connection.has_ended = true,
            Kind::Abort => connection.is_aborted = true,
            Kind::Lost => connection.disclaim(),
            _ => return,
        }
        connection.edge += 1;
        self.review(record.id);
    }

    /// Keeps a connection's place in `ready` true.
    pub fn review(&mut self, id: u64) {
        match self.connections.get(&id) {
            Some(connection) if connection.events() != 0 => self.ready.insert(connection.ordinal, id),
            Some(connection) => self.ready.remove(&connection.ordinal),
            None => None,
        };
    }

    pub fn track(&mut self, fd: RawFd, id: u64) {
        if !tracked::add(fd) {
            self.violate("has over a million descriptors");
        }
        self.ids.insert(fd, id);
        self.fds_of(id).into_iter().for_each(|fds| fds.push(fd));
    }

    pub fn fds_of(&mut self, id: u64) -> Option<&mut Vec<RawFd>> {
        let listener = self.listeners.get_mut(&id).map(|listener| &mut listener.fds);
        listener.or(self.connections.get_mut(&id).map(|connection| &mut connection.fds))
    }

    pub fn connection(&mut self, fd: RawFd) -> Option<(u64, &mut Connection)> {
        let id = *self.ids.get(&fd)?;
        Some((id, self.connections.get_mut(&id)?))
    }

    /// Makes sure that the input of `fd` comes to this process.
    pub fn claim(&mut self, fd: RawFd) {
        if let Some((id, connection)) = self.connection(fd).filter(|(_, connection)| !connection.is_claimed) {
            connection.is_claimed = true;
            let consumed = connection.consumed;
            self.tell(Record::new(Kind::Claim, id, consumed), None);
        }
    }

    pub fn note_read(&mut self, id: u64, bytes: usize) {
        self.review(id);
        self.touched.insert(id);
        (self.unheeded, self.unreported) = (0, self.unreported + bytes + BYTES_FOR_A_READ);
        if self.unreported >= REPORT_BYTES {
            self.report();
        }
    }

    pub fn report(&mut self) {
        self.unreported = 0;
        std::mem::take(&mut self.touched).into_iter().for_each(|id| self.report_on(id));
        self.flush(&[]);
    }

    pub fn report_on(&mut self, id: u64) {
        let Some(&Connection { consumed, output, .. }) = self.connections.get(&id) else { return };
        self.say(Record::new(Kind::Consumed, id, consumed));
        if output.written != 0 && !output.is_blind {
            self.say(Record::new(Kind::Mark, id, output.written).with(&output.crc.to_ne_bytes()));
        }
    }
}
