//! This host's own sockets for the replicated connections. The supervisor reads them, and the server writes.

use std::collections::{HashMap, HashSet};
use std::io;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::sys::socket::{MsgFlags, recv};
use socket2::Socket;

use crate::group::{self, ConnectionId, Group, Name, WINDOW_BYTES};
use crate::repair::Info;

pub struct Link {
    pub socket: Rc<Socket>,
    pub name: Name,
    /// The listener that it came from, unless it is a copy.
    pub listener: Option<u64>,
    /// The position in the stream of the first byte that this socket got, and of the next to read.
    start: u64,
    pub offset: u64,
    is_ending: bool,
}

pub struct Sockets {
    epoll: Rc<Epoll>,
    pub links: HashMap<ConnectionId, Link>,
    /// Those with input that there was no room for.
    throttled: HashSet<ConnectionId>,
    buffer: Vec<u8>,
}

impl Sockets {
    pub fn new(epoll: Rc<Epoll>) -> Self {
        Self { epoll, links: HashMap::new(), throttled: HashSet::new(), buffer: vec![0; WINDOW_BYTES] }
    }

    /// Its token in the epoll set is its id.
    pub fn add(
        &mut self,
        id: ConnectionId,
        name: Name,
        socket: Socket,
        listener: Option<u64>,
        offset: u64,
    ) -> io::Result<()> {
        // If this replica dies, a RST gets it evicted at once, where a FIN would leave the gateway in doubt.
        socket.set_linger(Some(Duration::ZERO))?;
        self.epoll.add(
            &socket,
            EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLRDHUP | EpollFlags::EPOLLET, id),
        )?;
        self.links.insert(
            id,
            Link { socket: Rc::new(socket), name, listener, start: offset, offset, is_ending: false },
        );
        Ok(())
    }

    pub fn on_ready(&mut self, id: ConnectionId, flags: EpollFlags, group: &mut Group) {
        self.links.entry(id).and_modify(|link| link.is_ending |= flags != EpollFlags::EPOLLIN);
        self.read(id, group, Group::room);
    }

    pub fn read_throttled(&mut self, group: &mut Group) {
        std::mem::take(&mut self.throttled).into_iter().for_each(|id| self.read(id, group, Group::room));
    }

    /// Empties every socket, which the kernel's own buffers bound.
    pub fn read_all(&mut self, group: &mut Group) {
        self.links
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.read(id, group, |_, _| WINDOW_BYTES));
    }

    fn read(&mut self, id: ConnectionId, group: &mut Group, room: fn(&Group, ConnectionId) -> usize) {
        let Some(link) = self.links.get_mut(&id) else { return };
        loop {
            let room = room(group, id);
            if room == 0 {
                self.throttled.insert(id);
                return;
            }
            match recv(link.socket.as_raw_fd(), &mut self.buffer[..room], MsgFlags::MSG_DONTWAIT) {
                Err(Errno::EAGAIN) => return,
                Err(Errno::EINTR) => {}
                Ok(0) | Err(_) => break,
                Ok(count) => {
                    group.on_received(id, link.offset, &self.buffer[..count]);
                    link.offset += count as u64;
                    if count < room && !link.is_ending {
                        return;
                    }
                }
            }
        }
        // A write of the server's may have taken the error, and then a reset reads as an end.
        let info = Info::of(&link.socket).ok();
        if info.as_ref().is_some_and(|info| info.bytes_received() == link.offset - link.start + 1) {
            group.on_finished(id, link.offset);
        }
        if info.is_none_or(|info| info.is_closed()) {
            group.on_socket(id, group::Socket::Broken);
        }
    }

    /// Closes it in good order, as the server has.
    pub fn close(&mut self, id: ConnectionId) {
        let Some(Link { socket, .. }) = self.links.remove(&id) else { return };
        // Unread input would make a RST of it. None of this can fail but on a socket that is broken anyway.
        let _ = recv(socket.as_raw_fd(), &mut self.buffer, MsgFlags::MSG_DONTWAIT);
        let _ = (self.epoll.delete(&socket), socket.set_linger(None));
    }
}
