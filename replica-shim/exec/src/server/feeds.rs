//! Each connection's committed input, until the server has read it.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use bytes::Bytes;
use holdline_shim_channel::{Kind, Record};
use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::{News, Server};
use crate::group::{Backlog, ConnectionId, Name};

/// What a chunk takes in memory besides its bytes.
const CHUNK_OVERHEAD_BYTES: usize = 64;
/// An accept and what adopts it.
const ACCEPT_BYTES: usize = 512;

#[derive(Clone, Deserialize, Serialize)]
pub struct FeedImage {
    pub name: Name,
    pub ordinal: u64,
    /// Each with its offset. They are kept for a forked process, or a joiner, that goes on from here.
    chunks: VecDeque<(u64, Bytes)>,
    has_ended: bool,
    is_aborted: bool,
    /// At the last save: how far the server had read, and the library's own state. None if it had not accepted.
    pub kept: Option<(u64, Vec<u8>)>,
}

pub struct Feed {
    pub image: FeedImage,
    unread: usize,
    /// The process that gets the input.
    pub reader: Option<u64>,
    pub(super) holders: usize,
}

impl FeedImage {
    pub fn new(name: Name, ordinal: u64) -> Self {
        Self { name, ordinal, chunks: VecDeque::new(), has_ended: false, is_aborted: false, kept: None }
    }
}

impl Backlog for Server {
    fn of(&self, id: ConnectionId) -> usize {
        self.feeds.get(&id).map_or(0, |feed| feed.unread)
    }

    fn total(&self) -> usize {
        self.unread
    }
}

impl Server {
    /// Gives the server a connection. `listener` is None if this host's kernel did not accept it.
    pub fn open(&mut self, id: ConnectionId, image: FeedImage, socket: Rc<Socket>, listener: Option<u64>) {
        let listener = listener
            .filter(|id| self.listeners.contains_key(id))
            .or_else(|| self.listener_for(image.name.service));
        let Some(listener) = listener else { return self.news.push(News::Closed(id)) };
        let unread = image.chunks.iter().map(|(_, bytes)| bytes.len() + CHUNK_OVERHEAD_BYTES).sum();
        let adopter = self.hooked.filter(|_| image.kept.is_some());
        self.unread += unread;
        self.feeds.insert(id, Feed { image, unread, reader: None, holders: 1 });
        match adopter {
            Some(process) => self.hand_over(process, listener, id, socket),
            None => self.enqueue(listener, Some(id), socket),
        }
    }

    pub(super) fn hand_over(&mut self, to: u64, listener: u64, id: ConnectionId, socket: Rc<Socket>) {
        let is_v6 = self.listeners.get(&listener).is_some_and(|listener| listener.address.is_ipv6());
        let (Some(feed), Some(process)) = (self.feeds.get_mut(&id), self.processes.get_mut(&to)) else {
            return;
        };
        let [local, peer] =
            [feed.image.name.service, feed.image.name.client].map(|address| match address.ip() {
                IpAddr::V4(v4) if is_v6 => SocketAddr::from((v4.to_ipv6_mapped(), address.port())),
                _ => address,
            });
        process.holds.insert(id);
        process.reserve(ACCEPT_BYTES, 1);
        process.put(
            Record::new(Kind::Accept, id, feed.image.ordinal)
                .with(format!("{listener} {local} {peer}").as_bytes()),
            Some(socket),
        );
        if let Some((consumed, state)) = feed.image.kept.take() {
            process.put(Record::new(Kind::Adopt, id, consumed).with(&state), None);
        }
        self.on_claim(to, id, 0);
    }

    /// Takes an entry of the order: data, an end or an abort.
    pub fn feed(&mut self, id: ConnectionId, kind: Kind, offset: u64, bytes: Bytes) {
        let Some(feed) = self.feeds.get_mut(&id) else { return };
        let reader = feed.reader;
        match kind {
            Kind::End => feed.image.has_ended = true,
            Kind::Abort => feed.image.is_aborted = true,
            _ => {
                feed.unread += bytes.len() + CHUNK_OVERHEAD_BYTES;
                self.unread += bytes.len() + CHUNK_OVERHEAD_BYTES;
                feed.image.chunks.push_back((offset, bytes.clone()));
            }
        }
        if let Some(process) = reader.and_then(|number| self.process(number)) {
            process.put(Record::new(kind, id, offset).with(&bytes), None);
        }
    }

    pub(super) fn on_claim(&mut self, claimant: u64, id: ConnectionId, from: u64) {
        self.trim(id, from);
        let Some(feed) = self.feeds.get_mut(&id) else { return };
        let (loser, image) =
            (feed.reader.replace(claimant).filter(|&old| old != claimant), feed.image.clone());
        loser
            .and_then(|number| self.process(number))
            .into_iter()
            .for_each(|loser| loser.put(Record::new(Kind::Lost, id, 0), None));
        let Some(process) = self.process(claimant) else { return };
        image
            .chunks
            .iter()
            .for_each(|(offset, bytes)| process.put(Record::new(Kind::Data, id, *offset).with(bytes), None));
        let endings = [(image.has_ended, Kind::End), (image.is_aborted, Kind::Abort)]
            .into_iter()
            .filter(|&(is_due, _)| is_due);
        endings.for_each(|(_, kind)| process.put(Record::new(kind, id, 0), None));
    }

    pub(super) fn on_consumed(&mut self, from: u64, record: Record<'_>) {
        let Some(feed) = self.feeds.get_mut(&record.id).filter(|feed| feed.reader == Some(from)) else {
            return;
        };
        if record.kind == Kind::Kept {
            feed.image.kept = Some((record.number, record.payload.to_vec()));
        }
        self.trim(record.id, record.number);
    }

    fn trim(&mut self, id: ConnectionId, up_to: u64) {
        let Some(feed) = self.feeds.get_mut(&id) else { return };
        let before = feed.unread;
        while let Some((offset, bytes)) = feed.image.chunks.pop_front_if(|(offset, _)| *offset < up_to) {
            let read = bytes.len().min((up_to - offset) as usize);
            feed.unread -= read;
            if read == bytes.len() {
                feed.unread -= CHUNK_OVERHEAD_BYTES;
            } else {
                feed.image.chunks.push_front((up_to, bytes.slice(read..)));
            }
        }
        self.unread -= before - feed.unread;
        self.news.extend((before != feed.unread).then_some(News::Consumed(id)));
    }

    pub(super) fn release_feed(&mut self, process: u64, id: ConnectionId) {
        let Some(feed) = self.feeds.get_mut(&id) else { return };
        feed.reader.take_if(|reader| *reader == process);
        feed.holders -= 1;
        if feed.holders == 0 {
            self.unread -= feed.unread;
            self.feeds.remove(&id);
            self.news.push(News::Closed(id));
        }
    }
}
