//! The supervisor's use of the replica programs' maps.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use holdline_datapath::replica::{self, Maps};
use holdline_datapath::{Error, Pins, kernel_ms};
use holdline_router::replica::{Connection, Seat, Transcript};
use holdline_router::table::FlowKey;

use crate::group::{ConnectionId, Name, PAUSE_LIMIT};

/// A record is changed only while the pause is sure to outlast the change.
const MARGIN_MS: u64 = 200;
/// A program that saw no pause has ended by then.
const SETTLING: Duration = Duration::from_millis(1);

pub struct Kernel {
    maps: Maps,
    paused: Vec<SocketAddr>,
    paused_until_ms: u64,
    /// Copied records whose seat the other members have not been given.
    unseated: BTreeMap<ConnectionId, Name>,
}

fn key(name: Name) -> FlowKey {
    FlowKey { service: name.service.into(), client: name.client.into() }
}

/// The top two bits stay clear, and zero is not used.
fn id_of(name: Name, record: &Connection) -> ConnectionId {
    let hash = blake3::hash(&postcard::to_stdvec(&(name, record.isn().0)).unwrap_or_default());
    (hash.as_bytes().first_chunk().copied().map_or(0, u64::from_le_bytes) >> 2).max(1)
}

impl Kernel {
    pub fn open(run_dir: &Path) -> Result<Self, Error> {
        let (object, _) = replica::open(Some(&Pins::of(run_dir, holdline_replica::ROLE)), 1)?;
        Ok(Self {
            maps: Maps::of(&object)?,
            paused: Vec::new(),
            paused_until_ms: 0,
            unseated: BTreeMap::new(),
        })
    }

    /// The id that every replica gives the connection. The same ports get another for the next one.
    pub fn identify(&self, name: Name) -> Result<Option<ConnectionId>, Error> {
        let live = self.maps.live.get(&key(name))?;
        Ok(live
            .map_or_else(|| self.maps.recent.get(&key(name)), |live| Ok(Some(live)))?
            .map(|record| id_of(name, &record)))
    }

    fn set_pause(&self, until_ms: u64) -> Result<(), Error> {
        for service in self.paused.iter().map(|&service| service.into()) {
            if self.maps.services.get(&service)?.is_some() {
                self.maps.services.set(&service, &until_ms)?;
            }
        }
        Ok(())
    }

    pub fn pause(&mut self, services: Vec<SocketAddr>) -> Result<(), Error> {
        (self.paused, self.paused_until_ms) = (services, kernel_ms() + PAUSE_LIMIT.as_millis() as u64);
        self.set_pause(self.paused_until_ms)?;
        std::thread::sleep(SETTLING);
        Ok(())
    }

    pub fn unpause(&mut self) -> Result<(), Error> {
        self.set_pause(0)?;
        (self.paused, self.paused_until_ms) = (Vec::new(), 0);
        Ok(())
    }

    fn live(&self, id: ConnectionId, name: Name) -> Result<Option<Connection>, Error> {
        let is_still = kernel_ms() + MARGIN_MS < self.paused_until_ms;
        Ok(self.maps.live.get(&key(name))?.filter(|record| is_still && id_of(name, record) == id))
    }

    /// The record of a connection that can take another member, and that member's seat.
    pub fn export(&self, id: ConnectionId, name: Name) -> Result<Option<(Vec<u8>, Seat)>, Error> {
        let seat = self.live(id, name)?.and_then(|record| record.spare_seat());
        Ok(self.maps.live.get_bytes(&key(name))?.zip(seat))
    }

    /// Stores another member's record, as `adapt` leaves it. It must come from this layout version.
    pub fn import(
        &mut self,
        name: Name,
        bytes: &[u8],
        adapt: impl FnOnce(&mut Connection),
    ) -> Result<(), Error> {
        if bytes.len() != size_of::<Connection>() {
            return Err(Error::new(
                "copy a connection",
                "its record has another size",
                "run one version of holdline on all replicas",
            ));
        }
        // SAFETY: the size is right, and the bytes are signed by a member that read them from such a map.
        let mut record = unsafe { bytes.as_ptr().cast::<Connection>().read_unaligned() };
        adapt(&mut record);
        self.unseated.insert(id_of(name, &record), name);
        self.maps.recent.remove(&key(name))?;
        self.maps.live.set(&key(name), &record)
    }

    /// The digest of a connection's output, if that is compared.
    pub fn export_transcript(&self, name: Name) -> Result<Option<Vec<u8>>, Error> {
        self.maps.transcripts.get_bytes(&key(name))
    }

    /// Stores another member's transcript. With none that it can read, this member is compared only from now on.
    pub fn import_transcript(&self, name: Name, bytes: &[u8]) -> Result<(), Error> {
        if bytes.len() != size_of::<Transcript>() {
            return self.maps.transcripts.remove(&key(name));
        }
        // SAFETY: the size is right, and the bytes are signed by a member that read them from such a map.
        let mut transcript = unsafe { bytes.as_ptr().cast::<Transcript>().read_unaligned() };
        transcript.inherit();
        self.maps.transcripts.set(&key(name), &transcript)
    }

    /// Call it before the pause ends. Such a record has the latest term, and would have the real members dismissed.
    pub fn drop_unseated(&mut self) -> Result<Vec<ConnectionId>, Error> {
        let unseated = std::mem::take(&mut self.unseated);
        unseated.into_iter().map(|(id, name)| self.maps.live.remove(&key(name)).map(|()| id)).collect()
    }

    pub fn admit(&mut self, id: ConnectionId, name: Name, seat: Seat) -> Result<(), Error> {
        self.unseated.remove(&id);
        let Some(mut record) = self.live(id, name)? else { return Ok(()) };
        record.admit(seat);
        self.maps.live.set(&key(name), &record)
    }
}

impl Drop for Kernel {
    fn drop(&mut self) {
        // Failing that, the pause runs out.
        let _ = self.drop_unseated().and_then(|_| self.unpause());
    }
}
