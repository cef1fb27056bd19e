//! What a joining replica gets from the lead: the server's state, and a copy of each connection.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::rc::Rc;

use bytes::Bytes;
use holdline_datapath::kernel_ms;
use holdline_node::RoleError;
use holdline_router::replica::Seat;
use holdline_router::{Instant, LAYOUT_VERSION, Seq};
use holdline_shim_channel::{Kind, Record};
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::{Deserialize, Serialize};

use crate::group::{self, ConnectionId, Event, Group, MAX_BUNDLE_BYTES, Name};
use crate::host::Host;
use crate::repair::{self, Image};
use crate::server::FeedImage;

#[derive(Deserialize, Serialize)]
struct Cargo {
    layout: u32,
    /// When the records were read, on the lead's clock.
    read_at: u32,
    state: Bytes,
    sockets: Vec<Moved>,
    /// In the order of their accepts.
    feeds: Vec<(ConnectionId, FeedImage)>,
}

/// Each connection's transcript. They follow the [`Cargo`], where a release that compares nothing does not look.
type Transcripts = BTreeMap<ConnectionId, Vec<u8>>;

#[derive(Deserialize, Serialize)]
struct Moved {
    id: ConnectionId,
    name: Name,
    offset: u64,
    image: Image,
    record: Vec<u8>,
    seat: (u8, u32),
}

impl Host {
    /// Gives the cargo, and the events that seat the joiner. The server and the service stand still.
    pub fn pack(&mut self, state: OwnedFd, group: &mut Group) -> Result<(Vec<u8>, Vec<Event>), RoleError> {
        let (mut file, mut state) = (File::from(state), Vec::new());
        file.rewind()?;
        if file.take(MAX_BUNDLE_BYTES as u64).read_to_end(&mut state)? == MAX_BUNDLE_BYTES {
            return Err(format!("it is over {} MiB", MAX_BUNDLE_BYTES >> 20).into());
        }
        self.sockets.read_all(group);
        let is_the_hooks = |id: &ConnectionId| {
            self.server
                .feeds
                .get(id)
                .is_none_or(|feed| feed.reader.is_none() || feed.reader == self.server.hooked)
        };
        let (read_at, mut sockets) = (Instant::from_ms(kernel_ms()).0, Vec::new());
        for (&id, link) in self.sockets.links.iter().filter(|(id, _)| is_the_hooks(id)) {
            if let Some((record, seat)) = self.kernel.export(id, link.name)?
                && let Some(image) = repair::dump(&link.socket)?
            {
                sockets.push(Moved {
                    id,
                    name: link.name,
                    offset: link.offset,
                    image,
                    record,
                    seat: (seat.slot, seat.term),
                });
            }
        }
        let mut feeds: Vec<_> = self
            .server
            .feeds
            .iter()
            .filter(|(id, _)| is_the_hooks(id))
            .map(|(&id, feed)| (id, feed.image.clone()))
            .collect();
        feeds.sort_unstable_by_key(|(_, feed)| feed.ordinal);
        let seats = sockets
            .iter()
            .map(|&Moved { id, seat: (slot, term), .. }| Event::Seat { id, slot, term })
            .collect();
        let mut transcripts = Transcripts::new();
        for moved in &sockets {
            transcripts.extend(self.kernel.export_transcript(moved.name)?.map(|bytes| (moved.id, bytes)));
        }
        let cargo = Cargo { layout: LAYOUT_VERSION, read_at, state: state.into(), sockets, feeds };
        Ok((postcard::to_stdvec(&(cargo, transcripts))?, seats))
    }

    pub fn unpack(&mut self, cargo: &[u8], group: &mut Group) -> Result<(), RoleError> {
        let read = postcard::take_from_bytes::<Cargo>(cargo)
            .ok()
            .filter(|(cargo, _)| cargo.layout == LAYOUT_VERSION);
        let (cargo, rest) =
            read.ok_or("the lead runs a version of holdline whose connections this one cannot take")?;
        let transcripts = if rest.is_empty() { Transcripts::new() } else { postcard::from_bytes(rest)? };
        for moved in &cargo.sockets {
            let transcript = transcripts.get(&moved.id).map_or(&[][..], Vec::as_slice);
            match self.copy_socket(moved, transcript, Instant(cargo.read_at)) {
                Ok(()) => group.on_socket(moved.id, group::Socket::Open),
                Err(error) => {
                    tracing::warn!("cannot take on the connection from {}: {error}", moved.name.client)
                }
            }
        }
        let (accepted, queued): (Vec<_>, Vec<_>) =
            cargo.feeds.into_iter().partition(|(_, feed)| feed.kept.is_some());
        accepted.into_iter().try_for_each(|(id, feed)| self.open(id, feed))?;
        let mut file = File::from(memfd_create(c"holdline-state", MFdFlags::MFD_CLOEXEC)?);
        file.write_all(&cargo.state).and_then(|()| file.rewind())?;
        self.server.tell_hook(Record::new(Kind::Restore, 0, 0), Some(Rc::new(file)));
        queued.into_iter().try_for_each(|(id, feed)| self.open(id, feed))?;
        Ok(self.server.flush()?)
    }

    fn copy_socket(&mut self, moved: &Moved, transcript: &[u8], read_at: Instant) -> Result<(), RoleError> {
        let (socket, timestamp) = repair::restore(moved.name, &moved.image)?;
        let (seat, now) = (Seat { slot: moved.seat.0, term: moved.seat.1 }, Instant::from_ms(kernel_ms()));
        self.sockets.add(moved.id, moved.name, socket, None, moved.offset)?;
        self.kernel.import_transcript(moved.name, transcript)?;
        Ok(self
            .kernel
            .import(moved.name, &moved.record, |record| record.inherit(seat, read_at, now, Seq(timestamp)))?)
    }
}
