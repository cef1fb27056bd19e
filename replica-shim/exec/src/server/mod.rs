//! The server's processes, and which of them gets each connection and its input.

mod feeds;
mod listeners;
mod process;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;

use holdline_shim_channel::{self as channel, Kind, MAX_MESSAGE_BYTES, Record};
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};

pub use feeds::{Feed, FeedImage};
use listeners::Listener;
use process::Process;

use crate::group::{ConnectionId, Mark};

/// In the epoll set these are added to a listener's id and to a process's number.
pub const LISTENER: u64 = 1 << 62;
pub const PROCESS: u64 = 2 << 62;
/// Descriptors that a process is left for its other uses.
const SPARE_DESCRIPTORS: u64 = 64;

/// What the supervisor must hear of.
pub enum News {
    /// It waits for connections.
    Ready,
    Consumed(ConnectionId),
    Mark(Mark),
    Closed(ConnectionId),
    /// The state for an attempt, unless the hook failed.
    Saved(u64, Option<OwnedFd>),
    Restored(bool),
    Violation(String),
}

pub struct Server {
    epoll: Rc<Epoll>,
    processes: HashMap<u64, Process>,
    last_number: u64,
    /// Those with something to send.
    owed: BTreeSet<u64>,
    listeners: BTreeMap<u64, Listener>,
    is_listening: bool,
    pub feeds: HashMap<ConnectionId, Feed>,
    unread: usize,
    /// The process that can save and restore.
    pub hooked: Option<u64>,
    /// The last process has ended, and the supervisor may be about to learn that it crashed.
    departed: Vec<u64>,
    is_departure_noted: bool,
    buffer: Vec<u8>,
    pub news: Vec<News>,
}

impl Server {
    pub fn new(epoll: Rc<Epoll>) -> Self {
        let (processes, owed, listeners, feeds, departed, news) = Default::default();
        let buffer = vec![0; MAX_MESSAGE_BYTES];
        Self {
            epoll,
            processes,
            last_number: 0,
            owed,
            listeners,
            is_listening: false,
            feeds,
            unread: 0,
            hooked: None,
            departed,
            is_departure_noted: false,
            buffer,
            news,
        }
    }

    pub fn add_process(&mut self, channel: OwnedFd, holds: HashSet<u64>) -> io::Result<()> {
        self.last_number += 1;
        self.epoll.add(&channel, EpollEvent::new(EpollFlags::EPOLLIN, PROCESS | self.last_number))?;
        for id in &holds {
            self.listeners.entry(*id).and_modify(|listener| listener.holders += 1);
            self.feeds.entry(*id).and_modify(|feed| feed.holders += 1);
        }
        self.processes.insert(self.last_number, Process::new(channel, holds));
        Ok(())
    }

    /// How many connections the processes that accept have descriptors for.
    pub fn capacity(&self) -> usize {
        let acceptors: BTreeSet<_> =
            self.listeners.values().flat_map(|listener| &listener.acceptors).collect();
        let limits = acceptors.into_iter().filter_map(|number| self.processes.get(number)?.limit);
        limits
            .map(|limit| limit.saturating_sub(SPARE_DESCRIPTORS).min(u32::MAX.into()) as usize)
            .sum::<usize>()
            .max(SPARE_DESCRIPTORS as usize)
    }

    fn process(&mut self, number: u64) -> Option<&mut Process> {
        self.owed.insert(number);
        self.processes.get_mut(&number)
    }

    /// Sends a record, as a batch of its own, to the process with the hook.
    pub fn tell_hook(&mut self, record: Record<'_>, descriptor: Option<Rc<dyn AsRawFd>>) {
        if let Some(process) = self.hooked.and_then(|number| self.process(number)) {
            process.put(record, descriptor);
            process.seal();
        }
    }

    /// Ends a batch, and sends what there is room for.
    pub fn flush(&mut self) -> io::Result<()> {
        for number in std::mem::take(&mut self.owed) {
            let Some(process) = self.processes.get_mut(&number) else { continue };
            process.seal();
            let is_blocked = process.send();
            if std::mem::replace(&mut process.is_blocked, is_blocked) != is_blocked {
                let flags =
                    if is_blocked { EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT } else { EpollFlags::EPOLLIN };
                self.epoll.modify(&process.channel, &mut EpollEvent::new(flags, PROCESS | number))?;
            }
        }
        Ok(())
    }

    pub fn on_ready(&mut self, number: u64) -> io::Result<()> {
        let Some(fd) = self.process(number).map(|process| process.channel.as_raw_fd()) else { return Ok(()) };
        let mut buffer = std::mem::take(&mut self.buffer);
        let outcome = match channel::receive(fd, &mut buffer) {
            Ok(Some((length, mut descriptors))) => Record::all_in(&buffer[..length])
                .try_for_each(|record| self.on_record(number, record, || descriptors.pop_front())),
            Ok(None) => Ok(()),
            Err(_) => self.on_exit(number),
        };
        self.buffer = buffer;
        outcome
    }

    fn on_record(
        &mut self,
        from: u64,
        record: Record<'_>,
        mut descriptor: impl FnMut() -> Option<OwnedFd>,
    ) -> io::Result<()> {
        let (Record { id, number, payload, .. }, Some(process)) = (record, self.processes.get_mut(&from))
        else {
            return Ok(());
        };
        match record.kind {
            Kind::Listen if process.holds.insert(id) => {
                descriptor().map_or(Ok(()), |socket| self.add_listener(id, socket, number as i32))?
            }
            Kind::Idle => {
                process.limit = Some(number);
                self.on_idle(from, id);
            }
            Kind::Claim => self.on_claim(from, id, number),
            Kind::Consumed | Kind::Kept => self.on_consumed(from, record),
            Kind::Mark => self.news.extend(
                payload
                    .first_chunk()
                    .map(|&crc| News::Mark(Mark { id, length: number, crc: u32::from_ne_bytes(crc) })),
            ),
            Kind::Close if process.holds.remove(&id) => self.release(from, id),
            Kind::Inherit => _ = process.bequest.insert(id),
            Kind::Fork => {
                let holds = std::mem::take(&mut process.bequest);
                descriptor().map_or(Ok(()), |channel| self.add_process(channel, holds))?;
            }
            Kind::Hook => self.hooked = Some(from),
            Kind::Saved => self.news.push(News::Saved(id, descriptor().filter(|_| number == 0))),
            Kind::Restored => self.news.push(News::Restored(number == 0)),
            Kind::Violation => self.news.push(News::Violation(String::from_utf8_lossy(payload).into())),
            _ => {}
        }
        Ok(())
    }

    fn on_exit(&mut self, number: u64) -> io::Result<()> {
        let Some(process) = self.processes.remove(&number) else { return Ok(()) };
        self.hooked.take_if(|hooked| *hooked == number);
        if self.processes.is_empty() {
            self.departed.extend(process.holds);
        } else {
            process.holds.into_iter().for_each(|id| self.release(number, id));
        }
        Ok(self.epoll.delete(&process.channel)?)
    }

    /// Whether the last process had ended at the previous call, and its sockets are still open.
    pub fn has_departed(&mut self) -> bool {
        std::mem::replace(&mut self.is_departure_noted, !self.departed.is_empty())
    }

    /// Closes what the last process had, now that the server is known not to have crashed.
    pub fn release_departed(&mut self) {
        std::mem::take(&mut self.departed).into_iter().for_each(|id| self.release(0, id));
    }

    fn release(&mut self, process: u64, id: u64) {
        self.release_listener(process, id);
        self.release_feed(process, id);
    }
}
