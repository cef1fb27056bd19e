//! Carries the group's decisions out on this host.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use holdline_node::RoleError;
use holdline_router::replica::Seat;
use holdline_shim_channel::{Kind, Record};
use socket2::{Domain, Socket, Type};

use crate::daemon::Daemon;
use crate::group::{Action, ConnectionId, Event, Group, Name};
use crate::kernel::Kernel;
use crate::peers::Peers;
use crate::server::{FeedImage, Server};
use crate::sockets::Sockets;

const MAX_ACCEPTS_AT_ONCE: usize = 64;

/// This host's side of the connections.
pub struct Host {
    pub server: Server,
    pub sockets: Sockets,
    pub kernel: Kernel,
    pub daemon: Daemon,
    /// The server stands still until it is told to resume.
    pub is_saving: bool,
}

impl Host {
    /// Those of the host's services that the server listens for.
    pub fn services(&self) -> Vec<SocketAddr> {
        self.daemon
            .shared()
            .surroundings
            .services
            .iter()
            .copied()
            .filter(|&service| self.server.listener_for(service).is_some())
            .collect()
    }

    /// How many sockets this host may have. An aborted connection keeps its descriptor until the server closes it.
    fn capacity(&self) -> usize {
        let (capacity, links, feeds) = (self.server.capacity(), &self.sockets.links, &self.server.feeds);
        if links.len() + feeds.len() + MAX_ACCEPTS_AT_ONCE <= capacity {
            return capacity;
        }
        capacity.saturating_sub(feeds.keys().filter(|id| !links.contains_key(id)).count())
    }

    pub fn accept(&mut self, listener: u64, group: &mut Group) -> Result<(), RoleError> {
        let capacity = self.capacity();
        for _ in 0..MAX_ACCEPTS_AT_ONCE {
            let Some((socket, service, client)) = self.server.accept(listener) else { break };
            if client.ip() == service.ip() || !self.daemon.shared().surroundings.services.contains(&service) {
                self.server.enqueue(listener, None, Rc::new(socket));
                continue;
            }
            let name = Name { service, client };
            match self
                .kernel
                .identify(name)?
                .filter(|&id| self.sockets.links.len() < capacity && group.on_opened(id, name))
            {
                Some(id) => self.sockets.add(id, name, socket, Some(listener), 0)?,
                None => socket.set_linger(Some(Duration::ZERO))?,
            }
        }
        Ok(())
    }

    /// Gives the server a connection. Where this host has no socket for it, one that leads nowhere stands in.
    pub fn open(&mut self, id: ConnectionId, feed: FeedImage) -> io::Result<()> {
        let (socket, listener) = match self.sockets.links.get(&id) {
            Some(link) => (link.socket.clone(), link.listener),
            None => (Rc::new(Socket::new(Domain::for_address(feed.name.service), Type::STREAM, None)?), None),
        };
        self.server.open(id, feed, socket, listener);
        Ok(())
    }

    pub fn carry_out(&mut self, group: &mut Group, peers: &Peers) -> Result<(), RoleError> {
        let mut actions = std::mem::take(&mut group.actions).into_iter();
        while let Some(action) = actions.next() {
            match action {
                Action::Send(to, message) => peers.send(to, &message),
                Action::Listen => self.server.listen()?,
                Action::Deliver { event, place, bytes } => {
                    if event == Event::Resume {
                        for id in self.kernel.drop_unseated()? {
                            group.on_socket(id, crate::group::Socket::Broken);
                        }
                    }
                    self.deliver(event, place, bytes)?;
                }
                Action::EndRound => self.server.flush()?,
                Action::Pause => self.kernel.pause(self.services())?,
                Action::Unpause => self.kernel.unpause()?,
                Action::Save { attempt } => {
                    self.is_saving = true;
                    self.server.tell_hook(Record::new(Kind::Save, attempt, 0), None);
                }
                Action::Restore(cargo) => self.unpack(&cargo, group)?,
                Action::Warn(text) => tracing::warn!("{text}"),
                Action::Leave(why) => {
                    group.actions.extend(actions);
                    return Err(why.into());
                }
            }
        }
        Ok(())
    }

    fn deliver(&mut self, event: Event, place: u64, bytes: Bytes) -> Result<(), RoleError> {
        match event {
            Event::Open => tracing::info!("serving"),
            Event::Accept(id, name) => self.open(id, FeedImage::new(name, place))?,
            Event::Data(id, _) => self.server.feed(id, Kind::Data, place, bytes),
            Event::End(id) => self.server.feed(id, Kind::End, 0, bytes),
            Event::Abort(id) => {
                self.sockets.close(id);
                self.server.feed(id, Kind::Abort, 0, bytes);
            }
            Event::Welcome | Event::Pause => {}
            Event::Seat { id, slot, term } => {
                self.sockets
                    .links
                    .get(&id)
                    .map_or(Ok(()), |link| self.kernel.admit(id, link.name, Seat { slot, term }))?;
            }
            Event::Resume => {
                self.kernel.unpause()?;
                self.daemon.poke();
                if std::mem::take(&mut self.is_saving) {
                    self.server.tell_hook(Record::new(Kind::Resume, 0, 0), None);
                }
            }
        }
        Ok(())
    }
}
