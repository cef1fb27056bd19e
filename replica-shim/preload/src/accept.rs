//! Listeners, and the addresses of connections.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::c_int;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd, OwnedFd, RawFd};

use holdline_shim_channel::{Kind, LISTEN_MARK, Record};
use libc::{sockaddr, socklen_t};
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::socket::{SockaddrLike, SockaddrStorage};

use crate::connection::Connection;
use crate::state::{State, lock};
use crate::wait::block;
use crate::{finish, is_on_service_port, real, tracked};

/// A connection that is not replicated is closed unless it leaves this many for a batch of those that are.
const RESERVED_DESCRIPTORS: u64 = 32;

fn descriptor_limit() -> u64 {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft)
}

#[derive(Default)]
pub struct Listener {
    pub fds: Vec<RawFd>,
    /// Replicated connections, each with its id.
    pub queue: VecDeque<(u64, OwnedFd)>,
    pub strays: VecDeque<OwnedFd>,
    /// The supervisor knows that this process waits for the next.
    pub is_idle: bool,
    pub edge: u64,
    refused_at: Option<u64>,
}

impl Listener {
    /// The ordinal of its next connection. Its own id is an inode number, whose order differs between hosts.
    pub fn rank(&self, connections: &BTreeMap<u64, Connection>) -> u64 {
        self.queue.front().and_then(|(id, _)| connections.get(id)).map_or(u64::MAX, |next| next.ordinal)
    }

    pub fn events(&self) -> u32 {
        if self.queue.is_empty() && self.strays.is_empty() {
            0
        } else {
            (libc::EPOLLIN | libc::EPOLLRDNORM) as u32
        }
    }
}

impl State {
    pub fn arrive(&mut self, record: Record<'_>, socket: OwnedFd) {
        let (id, addresses) = record.arrival();
        match (id.and_then(|id| self.listeners.get_mut(&id)), addresses) {
            (Some(listener), addresses) => {
                (listener.is_idle, listener.edge) = (false, listener.edge + 1);
                let Some((local, peer)) = addresses else {
                    let has_room = socket.as_raw_fd() as u64 + RESERVED_DESCRIPTORS < descriptor_limit();
                    return listener.strays.extend(has_room.then_some(socket));
                };
                listener.queue.push_back((record.id, socket));
                self.connections.insert(record.id, Connection::new(record.number, local, peer));
            }
            (None, Some(_)) => self.say(Record::new(Kind::Close, record.id, 0)),
            (None, None) => {}
        }
    }

    /// Tells the supervisor, unless it knows, that this process would take a connection from a listener.
    pub fn await_connection(&mut self, id: u64) {
        if let Some(listener) =
            self.listeners.get_mut(&id).filter(|listener| !listener.is_idle && listener.events() == 0)
        {
            listener.is_idle = true;
            self.say(Record::new(Kind::Idle, id, descriptor_limit()));
        }
    }

    fn take_connection(&mut self, fd: RawFd) -> Option<Result<RawFd, Errno>> {
        let Some((id, listener)) = self.ids.get(&fd).and_then(|&id| Some((id, self.listeners.get_mut(&id)?)))
        else {
            return Some(Err(Errno::EINVAL));
        };
        let socket = match listener.queue.pop_front() {
            Some((id, socket)) => {
                self.track(socket.as_raw_fd(), id);
                socket
            }
            None if listener.strays.is_empty() => {
                self.await_connection(id);
                return None;
            }
            None => listener.strays.pop_front()?,
        };
        self.unheeded = 0;
        Some(Ok(socket.into_raw_fd()))
    }
}

#[unsafe(no_mangle)]
extern "C-unwind" fn listen(fd: c_int, backlog: c_int) -> c_int {
    if tracked::has(fd) {
        return 0;
    }
    if !is_on_service_port(fd) {
        // SAFETY: the call takes no pointer.
        return unsafe { libc::syscall(libc::SYS_listen, fd, backlog, LISTEN_MARK) } as c_int;
    }
    // SAFETY: it has just been seen to be an open socket.
    let found = nix::sys::stat::fstat(unsafe { BorrowedFd::borrow_raw(fd) });
    finish(found.map(|found| {
        let mut state = lock();
        state.listeners.entry(found.st_ino).or_default();
        state.track(fd, found.st_ino);
        state.tell(Record::new(Kind::Listen, found.st_ino, backlog.cast_unsigned().into()), Some(fd));
        0
    }))
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn accept(fd: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int {
    // SAFETY: the same contract.
    unsafe { accept4(fd, address, length, 0) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn accept4(
    fd: c_int,
    address: *mut sockaddr,
    length: *mut socklen_t,
    flags: c_int,
) -> c_int {
    if !tracked::has(fd) {
        if is_on_service_port(fd) {
            lock().violate("accepts on a socket that it did not call listen on");
        }
        // SAFETY: the same contract.
        return unsafe { real::accept4(fd, address, length, flags) };
    }
    let accepted = block(
        fd,
        true,
        |state| Some(&mut state.listeners.get_mut(state.ids.get(&fd)?)?.refused_at),
        |state| state.take_connection(fd),
    );
    finish(accepted.inspect(|&socket| {
        real::set_flags(socket, flags);
        if !address.is_null() {
            // SAFETY: the same contract.
            unsafe { getpeername(socket, address, length) };
        }
    }))
}

/// The agreed address holds even where this replica's own socket is broken.
unsafe fn name(
    fd: RawFd,
    which: fn(&Connection) -> SocketAddr,
    address: *mut sockaddr,
    length: *mut socklen_t,
) -> Option<c_int> {
    let known = SockaddrStorage::from(
        tracked::has(fd).then(|| lock().connection(fd).map(|(_, found)| which(found)))??,
    );
    // SAFETY: the caller gives a buffer of `length` bytes.
    unsafe {
        let length = length.as_mut()?;
        std::ptr::copy_nonoverlapping(
            known.as_ptr().cast::<u8>(),
            address.cast(),
            known.len().min(*length) as usize,
        );
        *length = known.len();
    }
    Some(0)
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn getpeername(fd: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int {
    // SAFETY: the same contract.
    unsafe {
        name(fd, |found| found.peer, address, length)
            .unwrap_or_else(|| real::getpeername(fd, address, length))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn getsockname(fd: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int {
    // SAFETY: the same contract.
    unsafe {
        name(fd, |found| found.local, address, length)
            .unwrap_or_else(|| real::getsockname(fd, address, length))
    }
}
