//! RMR over TCP: takes frames from any connection, answers on the same one, and dials the route table's endpoints.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use holdline_rmr::{Frame, NO_SUBSCRIPTION, RouteTable, kind};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::replica::{Replica, RmrReply};
use crate::wire::{Caller, Origin};
use crate::{Message, Reply, XApp};

const MAX_CONNECTIONS: usize = 1024;
const READ_BYTES: usize = 64 << 10;
/// What one connection may have waiting to be written. Further frames are dropped and counted.
const MAX_UNSENT_BYTES: usize = 4 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The wait after a failed `accept`, and for the last replies to a peer that has finished sending.
const PAUSE: Duration = Duration::from_secs(1);

pub enum Event {
    Accepted(TcpStream),
    /// Whole frames from one connection.
    Frames(u64, Vec<u8>),
    /// Frames are left from an earlier event.
    Backlog,
    /// A connection can be given more to write.
    Drained,
    /// `is_broken` if it sent a length that makes no sense, or half a frame.
    Closed {
        id: u64,
        is_broken: bool,
        unwritten: u64,
    },
}

struct Connection {
    writer: mpsc::Sender<Vec<u8>>,
    unsent: Vec<u8>,
    unsent_frames: u64,
}

pub struct Rmr {
    listener: Option<TcpListener>,
    /// `ip:port`, for the header's two sources.
    source: String,
    new_routes: watch::Receiver<RouteTable>,
    routes: RouteTable,
    connections: BTreeMap<u64, Connection>,
    dialled: BTreeMap<String, u64>,
    last_id: u64,
    tasks: JoinSet<()>,
    events: (mpsc::Sender<Event>, mpsc::Receiver<Event>),
    /// Frames that the replica had no room for, and how far they have been read.
    backlog: Option<(u64, Vec<u8>, usize)>,
    /// The connections that have unsent frames.
    dirty: Vec<u64>,
}

/// Gives whether the stream had a length that makes no sense.
async fn read_frames(id: u64, mut stream: OwnedReadHalf, events: &mpsc::Sender<Event>) -> io::Result<bool> {
    let mut buffer = Vec::new();
    loop {
        buffer.reserve(READ_BYTES);
        if stream.read_buf(&mut buffer).await? == 0 {
            return Ok(!buffer.is_empty());
        }
        let mut whole = 0;
        let is_broken = loop {
            match Frame::length(&buffer[whole..]) {
                Ok(Some(length)) if whole + length <= buffer.len() => whole += length,
                length => {
                    break length
                        .inspect_err(|error| tracing::debug!(%error, "closing an RMR connection"))
                        .is_err();
                }
            }
        };
        if whole > 0 {
            let frames = buffer[..whole].to_vec();
            buffer.drain(..whole);
            events.send(Event::Frames(id, frames)).await.map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
        if is_broken {
            return Ok(true);
        }
    }
}

async fn write_frames(
    mut stream: OwnedWriteHalf,
    chunks: &mut mpsc::Receiver<Vec<u8>>,
    events: &mpsc::Sender<Event>,
) {
    while let Some(chunk) = chunks.recv().await {
        // If the events' channel is full, the engine is about to wake anyway.
        let _ = events.try_send(Event::Drained);
        if stream.write_all(&chunk).await.is_err() {
            return;
        }
    }
}

fn count_frames(mut chunk: &[u8]) -> u64 {
    std::iter::from_fn(|| chunk.split_off(..Frame::length(chunk).ok()??)).count() as u64
}

async fn attend(
    id: u64,
    stream: io::Result<TcpStream>,
    mut chunks: mpsc::Receiver<Vec<u8>>,
    events: mpsc::Sender<Event>,
) {
    let mut is_broken = false;
    if let Ok((reader, writer)) =
        stream.and_then(|stream| stream.set_nodelay(true).map(|()| stream.into_split()))
    {
        let read = async {
            is_broken = read_frames(id, reader, &events).await.unwrap_or(false);
            if !is_broken {
                sleep(PAUSE).await;
            }
        };
        tokio::select! {
            () = read => {}
            () = write_frames(writer, &mut chunks, &events) => {}
        }
    }
    chunks.close();
    let unwritten = chunks.try_recv().map_or(0, |chunk| count_frames(&chunk));
    let _ = events.send(Event::Closed { id, is_broken, unwritten }).await;
}

impl Rmr {
    pub fn new(
        listener: Option<TcpListener>,
        source: String,
        mut new_routes: watch::Receiver<RouteTable>,
    ) -> Self {
        let routes = new_routes.borrow_and_update().clone();
        Self {
            listener,
            source,
            new_routes,
            routes,
            connections: BTreeMap::new(),
            dialled: BTreeMap::new(),
            // So that a late answer for an earlier run of this member finds no connection.
            last_id: rand::random::<u64>() >> 1,
            tasks: JoinSet::new(),
            events: mpsc::channel(16),
            backlog: None,
            dirty: Vec::new(),
        }
    }

    pub async fn next(&mut self) -> Event {
        if self.backlog.is_some() {
            return Event::Backlog;
        }
        let accept = async {
            loop {
                let Some(listener) =
                    self.listener.as_ref().filter(|_| self.connections.len() < MAX_CONNECTIONS)
                else {
                    return std::future::pending().await;
                };
                match listener.accept().await {
                    Ok((stream, _)) => return stream,
                    Err(_) => sleep(PAUSE).await,
                }
            }
        };
        tokio::select! {
            Some(event) = self.events.1.recv() => event,
            stream = accept => Event::Accepted(stream),
        }
    }

    fn open(&mut self, stream: impl Future<Output = io::Result<TcpStream>> + Send + 'static) -> u64 {
        self.last_id += 1;
        let (id, events, (writer, chunks)) = (self.last_id, self.events.0.clone(), mpsc::channel(1));
        self.connections.insert(id, Connection { writer, unsent: Vec::new(), unsent_frames: 0 });
        self.tasks.spawn(async move { attend(id, stream.await, chunks, events).await });
        id
    }

    pub fn unpack<X: XApp>(&mut self, event: Event, replica: &mut Replica<X>) {
        match event {
            Event::Accepted(stream) => drop(self.open(std::future::ready(Ok(stream)))),
            Event::Frames(id, frames) => self.backlog = Some((id, frames, 0)),
            Event::Backlog | Event::Drained => {}
            Event::Closed { id, is_broken, unwritten } => {
                let counters = &mut replica.world.counters;
                counters.rmr_malformed += u64::from(is_broken);
                counters.unsent +=
                    unwritten + self.connections.remove(&id).map_or(0, |connection| connection.unsent_frames);
                self.dialled.retain(|_, dialled| *dialled != id);
                while self.tasks.try_join_next().is_some() {}
            }
        }
        let Some((id, frames, at)) = &mut self.backlog else { return };
        while replica.has_room()
            && let Ok(Some(length)) = Frame::length(&frames[*at..])
        {
            match Frame::decode(&frames[*at..*at + length]) {
                Ok(frame) => take(*id, &frame, replica),
                Err(_) => replica.world.counters.rmr_malformed += 1,
            }
            *at += length;
        }
        self.backlog.take_if(|(_, frames, at)| *at == frames.len());
    }

    fn dial(&mut self, endpoint: String) -> Option<u64> {
        if !self.dialled.contains_key(&endpoint) && self.connections.len() < MAX_CONNECTIONS {
            let target = endpoint.clone();
            let id = self.open(async move { timeout(CONNECT_TIMEOUT, TcpStream::connect(target)).await? });
            self.dialled.insert(endpoint.clone(), id);
        }
        self.dialled.get(&endpoint).copied()
    }

    /// Takes the replies, and gives how many frames it had to drop.
    pub fn send(&mut self, replies: &mut Vec<RmrReply>) -> u64 {
        let mut dropped = 0;
        for RmrReply { caller, node, reply } in replies.drain(..) {
            // A node's name can be longer than a MEID.
            let meid = &node.as_bytes()[..node.len().min(32)];
            let frame = Frame { meid, ..Frame::new(reply.kind, &reply.payload) };
            if let Some(Caller { connection, subscription, ref transaction, call_id, ref trace }) = caller {
                let frame = Frame { subscription, transaction, call_id, trace, ..frame };
                dropped += u64::from(self.queue(connection, frame).is_none());
                continue;
            }
            if self.new_routes.has_changed().unwrap_or(false) {
                self.routes = self.new_routes.borrow_and_update().clone();
            }
            let endpoints = self.routes.next_endpoints(reply.kind, NO_SUBSCRIPTION, &node);
            dropped += u64::from(endpoints.is_empty());
            for endpoint in endpoints.into_iter().map(str::to_owned).collect::<Vec<_>>() {
                dropped += u64::from(self.dial(endpoint).and_then(|id| self.queue(id, frame)).is_none());
            }
        }
        self.dirty.retain(|id| {
            let Some(connection) = self.connections.get_mut(id) else { return false };
            match connection.writer.try_reserve() {
                Ok(permit) => permit.send(std::mem::take(&mut connection.unsent)),
                Err(error) => return matches!(error, TrySendError::Full(())),
            }
            connection.unsent_frames = 0;
            false
        });
        dropped
    }

    fn queue(&mut self, id: u64, frame: Frame<'_>) -> Option<()> {
        let connection = self.connections.get_mut(&id).filter(|each| each.unsent.len() < MAX_UNSENT_BYTES)?;
        let source = self.source.as_bytes();
        Frame { source, source_ip: source, ..frame }.encode(&mut connection.unsent).ok()?;
        connection.unsent_frames += 1;
        if connection.unsent_frames == 1 {
            self.dirty.push(id);
        }
        Some(())
    }
}

fn take<X: XApp>(connection: u64, frame: &Frame<'_>, replica: &mut Replica<X>) {
    let mut transaction = [0; 32];
    transaction[..frame.transaction.len()].copy_from_slice(frame.transaction);
    let (subscription, call_id) = (frame.subscription, frame.call_id);
    let caller = Caller { connection, subscription, transaction, call_id, trace: frame.trace.to_vec() };
    let node = String::from_utf8_lossy(frame.meid).into_owned();
    if frame.kind == kind::HEALTH_CHECK {
        replica.rmr.push(RmrReply {
            caller: Some(caller),
            node,
            reply: Reply::new(kind::HEALTH_ANSWER, "OK\n"),
        });
    } else {
        let message = Message { kind: frame.kind, node, payload: frame.payload.to_vec() };
        replica.enqueue(message, Origin::Rmr(replica.world.me.address, caller), 0);
    }
}
