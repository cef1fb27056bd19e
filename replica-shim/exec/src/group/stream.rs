//! Each connection's input, from its arrival until it is in the order.
//!
//! Only bytes that are not yet committed are kept. Those are all that another member can lack, so they are the cache.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use super::message::{Body, ConnectionId, Member, MemberId, Name, Socket};
use super::{Group, MAX_CONNECTIONS};

/// For each connection: the most input that waits for the order, and the most that the lead's server has unread.
pub const WINDOW_BYTES: usize = 256 << 10;
/// With the largest roster, a piece fits an MTU of 1,500.
pub(super) const PIECE_BYTES: usize = 1024;
pub(super) const FETCH_BYTES: u64 = 64 << 10;
pub(super) const RETRY: Duration = Duration::from_millis(4);
/// A follower that the lead has fetched from offers at once for this long.
const EAGERNESS: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Stream {
    pub name: Name,
    pub is_accepted: bool,
    /// How many bytes are in the order.
    pub ordered: u64,
    /// Those that follow.
    pub bytes: BytesMut,
    pub fin_at: Option<u64>,
    pub has_ended: bool,
    #[serde(skip)]
    pub local: Local,
}

/// What differs between members.
#[derive(Clone, Debug, Default)]
pub(super) struct Local {
    pub socket: Socket,
    pub known_since: Duration,
    /// The end of the last fetch, and when to repeat it.
    fetch: (u64, Duration),
    pub is_dirty: bool,
    /// At the lead: the members that have had a socket, and those that are done with it.
    pub holders: Vec<MemberId>,
    pub done: Vec<MemberId>,
    /// At the lead: a member that has more, and how much.
    pub source: Option<(MemberId, u64)>,
    pub blocked_since: Option<Duration>,
    /// At a follower: when to offer it, and the wait before that.
    pub offer: Option<(Duration, Duration)>,
    pub eager_until: Duration,
}

impl Stream {
    pub fn have(&self) -> u64 {
        self.ordered + self.bytes.len() as u64
    }

    pub fn is_out(&self) -> bool {
        self.local.socket != Socket::Open
    }

    /// Asks for the next bytes up to `to`, unless it just has. Gives the request, and when to try again.
    pub fn fetch(&mut self, id: ConnectionId, to: u64, now: Duration) -> (Option<Body>, Duration) {
        let (from, (until, retry_at)) = (self.have(), self.local.fetch);
        if from < until && now < retry_at {
            return (None, retry_at);
        }
        self.local.fetch = (to.min(from + FETCH_BYTES), now + RETRY);
        (Some(Body::Fetch { id, from, to: self.local.fetch.0 }), now + RETRY)
    }
}

impl Group {
    /// The record of a connection, made if it is new.
    pub(super) fn learn(&mut self, id: ConnectionId, name: Name) -> &mut Stream {
        let local = Local { known_since: self.now, ..Local::default() };
        let new = Stream {
            name,
            is_accepted: false,
            ordered: 0,
            bytes: BytesMut::new(),
            fin_at: None,
            has_ended: false,
            local,
        };
        self.streams.entry(id).or_insert(new)
    }

    pub(super) fn may_learn(&self, id: ConnectionId) -> bool {
        self.streams.contains_key(&id)
            || (self.streams.len() < MAX_CONNECTIONS && !self.finished.0.contains(&id))
    }

    /// This host's kernel has a new connection. If it is too late for it, or there is no room, reset it.
    #[must_use]
    pub fn on_opened(&mut self, id: ConnectionId, name: Name) -> bool {
        if !self.may_learn(id) || self.streams.get(&id).is_some_and(|stream| stream.is_accepted) {
            return false;
        }
        self.learn(id, name).local.socket = Socket::Open;
        self.shunned.remove(&self.settings.me.id);
        self.stir(id, true);
        true
    }

    /// How many more bytes to take from the socket.
    pub fn room(&self, id: ConnectionId) -> usize {
        self.streams.get(&id).map_or(0, |stream| WINDOW_BYTES.saturating_sub(stream.bytes.len()))
    }

    /// Takes input from `offset` on, and says how much of it was new.
    pub fn on_received(&mut self, id: ConnectionId, offset: u64, bytes: &[u8]) -> u64 {
        let Some(stream) = self.streams.get_mut(&id) else { return 0 };
        let new = stream
            .have()
            .checked_sub(offset)
            .and_then(|known| bytes.get(known as usize..))
            .unwrap_or_default();
        if !new.is_empty() {
            stream.bytes.extend_from_slice(new);
            self.stir(id, false);
        }
        new.len() as u64
    }

    /// The client has finished, after `length` bytes.
    pub fn on_finished(&mut self, id: ConnectionId, length: u64) {
        self.streams.entry(id).and_modify(|stream| stream.fin_at = Some(length));
        self.stir(id, false);
    }

    /// This host's socket has changed its state.
    pub fn on_socket(&mut self, id: ConnectionId, socket: Socket) {
        self.streams.entry(id).and_modify(|stream| stream.local.socket = socket);
        self.stir(id, false);
    }

    /// The server has read some of its backlog.
    pub fn on_consumed(&mut self, id: ConnectionId) {
        if self.leads() {
            self.stir(id, false);
        }
    }

    pub(super) fn on_fetch(&mut self, asker: Member, id: ConnectionId, range: Range<u64>) {
        let Some(stream) = self.streams.get_mut(&id).filter(|stream| range.start >= stream.ordered) else {
            return;
        };
        stream.local.eager_until = self.now + EAGERNESS;
        let end = range.end.min(stream.have()).min(range.start.saturating_add(FETCH_BYTES));
        let wanted = stream.bytes.get(
            (range.start - stream.ordered) as usize..(end.max(stream.ordered) - stream.ordered) as usize,
        );
        let wanted = Bytes::copy_from_slice(wanted.unwrap_or_default());
        self.send_pieces(asker.address, range.start, wanted, |offset, bytes| Body::Piece {
            id,
            offset,
            bytes,
        });
    }

    pub(super) fn send_pieces(
        &mut self,
        to: IpAddr,
        mut offset: u64,
        mut bytes: Bytes,
        piece: impl Fn(u64, Bytes) -> Body,
    ) {
        while !bytes.is_empty() {
            self.send(to, piece(offset, bytes.split_to(bytes.len().min(PIECE_BYTES))));
            offset += PIECE_BYTES as u64;
        }
    }
}
