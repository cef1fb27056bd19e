//! The server's listening sockets. The supervisor does the accepting.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;

use holdline_shim_channel::{Kind, Record};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use socket2::Socket;

use super::{LISTENER, News, Server};
use crate::group::ConnectionId;

/// Connections that are not replicated are closed while this many wait for a process.
const MAX_WAITING_STRAYS: usize = 1024;

pub struct Listener {
    socket: Socket,
    pub address: SocketAddr,
    backlog: i32,
    pub holders: usize,
    /// The processes that have ever waited on it, and those that do now.
    pub acceptors: Vec<u64>,
    idle: VecDeque<u64>,
    /// Connections that no process has room for. A stray has no id.
    waiting: VecDeque<(Option<ConnectionId>, Rc<Socket>)>,
}

impl Listener {
    fn open(&self, id: u64, epoll: &Epoll) -> io::Result<()> {
        self.socket
            .listen(self.backlog)
            .map_err(|error| io::Error::other(format!("cannot listen on {}: {error}", self.address)))?;
        Ok(epoll.add(&self.socket, EpollEvent::new(EpollFlags::EPOLLIN, LISTENER | id))?)
    }

    fn takes(&self, service: SocketAddr) -> bool {
        let own = self.address.ip().to_canonical();
        let is_dual = own.is_ipv6() && !self.socket.only_v6().unwrap_or(true);
        self.address.port() == service.port()
            && (own == service.ip()
                || (own.is_unspecified() && (is_dual || own.is_ipv4() == service.is_ipv4())))
    }
}

fn canonical(address: SocketAddr) -> SocketAddr {
    (address.ip().to_canonical(), address.port()).into()
}

impl Server {
    pub(super) fn add_listener(&mut self, id: u64, socket: OwnedFd, backlog: i32) -> io::Result<()> {
        if let Some(known) = self.listeners.get_mut(&id) {
            known.holders += 1;
            return Ok(());
        }
        let socket = Socket::from(socket);
        let address = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::InvalidInput)?;
        let (acceptors, idle, waiting) = Default::default();
        let listener = Listener { socket, address, backlog, holders: 1, acceptors, idle, waiting };
        if self.is_listening {
            listener.open(id, &self.epoll)?;
        }
        self.listeners.insert(id, listener);
        Ok(())
    }

    /// Until now the kernel has refused connections, so that the gateway left this replica out.
    pub fn listen(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.is_listening, true) {
            return Ok(());
        }
        self.listeners.iter().try_for_each(|(&id, listener)| listener.open(id, &self.epoll))
    }

    /// The listener that a service's connections come to.
    pub fn listener_for(&self, service: SocketAddr) -> Option<u64> {
        let takers = self.listeners.iter().filter(|(_, listener)| listener.takes(service));
        takers.min_by_key(|(_, listener)| listener.address.ip().is_unspecified()).map(|(&id, _)| id)
    }

    /// The next connection, with its local and remote addresses.
    pub fn accept(&self, id: u64) -> Option<(Socket, SocketAddr, SocketAddr)> {
        let listener = &self.listeners.get(&id)?.socket;
        // Whether it blocks is the server's choice.
        poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO)
            .ok()
            .filter(|&ready| ready != 0)?;
        let (socket, peer) = listener.accept().ok()?;
        let local = socket.local_addr().ok()?.as_socket()?;
        Some((socket, canonical(local), canonical(peer.as_socket()?)))
    }

    pub(super) fn on_idle(&mut self, process: u64, id: u64) {
        let Some(listener) = self.listeners.get_mut(&id) else { return };
        if !listener.acceptors.contains(&process) {
            listener.acceptors.push(process);
            self.news.push(News::Ready);
        }
        listener.idle.extend((!listener.idle.contains(&process)).then_some(process));
        self.dispatch(id);
    }

    /// Queues a connection for the listener's processes.
    pub fn enqueue(&mut self, listener: u64, id: Option<ConnectionId>, socket: Rc<Socket>) {
        if let Some(found) = self
            .listeners
            .get_mut(&listener)
            .filter(|found| id.is_some() || found.waiting.len() < MAX_WAITING_STRAYS)
        {
            found.waiting.push_back((id, socket));
            self.dispatch(listener);
        }
    }

    /// A lone process gets each at once, in its place in the order. Several take turns as they fall idle.
    fn dispatch(&mut self, id: u64) {
        while let Some(listener) = self.listeners.get_mut(&id).filter(|listener| !listener.waiting.is_empty())
        {
            let lone = listener.acceptors.first().copied().filter(|_| listener.acceptors.len() == 1);
            let Some(process) = listener.idle.pop_front().or(lone) else { return };
            match listener.waiting.pop_front() {
                Some((Some(connection), socket)) => self.hand_over(process, id, connection, socket),
                Some((None, socket)) => self
                    .process(process)
                    .into_iter()
                    .for_each(|to| to.put(Record::new(Kind::Stray, id, 0), Some(socket.clone()))),
                None => {}
            }
        }
    }

    pub(super) fn release_listener(&mut self, process: u64, id: u64) {
        let Some(listener) = self.listeners.get_mut(&id) else { return };
        listener.acceptors.retain(|&each| each != process);
        listener.idle.retain(|&each| each != process);
        listener.holders -= 1;
        if listener.holders != 0 {
            return self.dispatch(id);
        }
        // It is not in the set unless it listens.
        let _ = self.epoll.delete(&listener.socket);
        let orphans = self.listeners.remove(&id).into_iter().flat_map(|listener| listener.waiting);
        orphans.filter_map(|(id, _)| id).for_each(|id| self.release_feed(0, id));
    }
}
