//! The ID space: strips, striplets, and where keys and peers fall in it.
//!
//! The space is cut into strips, and each strip into one striplet for each region. A striplet is
//! called a slot here: it is the unit in which data is placed, compared and moved.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// A striplet's number: `strip * regions + region`.
pub type Slot = u32;
/// A region's place in the configured list.
pub type Region = usize;

/// A position on the global ring: a slot in the high half, an offset within it in the low half.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeerId(pub(crate) u64);

/// What never changes while a peer runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    /// Follows from the address and the region.
    pub id: PeerId,
    /// Where other peers reach it.
    pub address: SocketAddr,
    /// Peers of one site in one region may fail together.
    pub site: String,
}

/// The settings that every peer of a ring must share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    regions: Vec<String>,
    strips: u32,
    recovery_factor: u32,
    /// Longest prefix first.
    homes: Vec<(String, Region)>,
}

impl Layout {
    /// A layout in which every key's home is chosen by its hash. No count may be zero.
    pub fn new(regions: Vec<String>, strips: u32, recovery_factor: u32) -> Self {
        assert!(!regions.is_empty() && strips > 0 && recovery_factor > 0, "an empty layout");
        Self { regions, strips, recovery_factor, homes: Vec::new() }
    }

    /// Sends the keys with a prefix to one region. The longest matching prefix wins.
    pub fn with_home(mut self, prefix: &str, region: Region) -> Self {
        self.homes.push((prefix.to_owned(), region % self.regions.len()));
        self.homes.sort_by(|a, b| (b.0.len(), a).cmp(&(a.0.len(), b)));
        self
    }

    /// The regions' names.
    pub fn regions(&self) -> &[String] {
        &self.regions
    }

    /// How many slots there are.
    pub fn slots(&self) -> u32 {
        self.strips * self.regions.len() as u32
    }

    /// The slot of a key, whatever its space.
    pub fn slot_of(&self, name: &[u8]) -> Slot {
        let (hash, tag) = (xxh3_64(name), home_tag(name));
        let rule = self.homes.iter().find(|(prefix, _)| tag.starts_with(prefix.as_bytes()));
        let region = rule.map_or((hash >> 32) as usize % self.regions.len(), |(_, region)| *region);
        self.slot(hash as u32, region)
    }

    /// The home region of a slot's keys.
    pub fn home(&self, slot: Slot) -> Region {
        slot as usize % self.regions.len()
    }

    /// The region of a peer, which its ID gives away.
    pub fn region_of(&self, peer: PeerId) -> Region {
        self.home((peer.0 >> 32) as Slot)
    }

    /// The profile of the peer at an address.
    pub fn profile(&self, address: SocketAddr, region: Region, site: &str) -> Profile {
        Profile { id: self.peer_id(address, region), address, site: site.to_owned() }
    }

    pub(crate) fn peer_id(&self, address: SocketAddr, region: Region) -> PeerId {
        PeerId(self.position(xxh3_64(address.to_string().as_bytes()), region))
    }

    /// One of a peer's virtual positions on its regional ring.
    pub(crate) fn token(&self, peer: PeerId, number: u64) -> u64 {
        self.position(xxh3_64_with_seed(&peer.0.to_le_bytes(), number), self.region_of(peer))
    }

    pub(crate) fn strip_of(&self, slot: Slot) -> u32 {
        slot / self.regions.len() as u32
    }

    /// Where on a region's ring the search for a slot's copy starts. Neighbouring strips take turns
    /// among L offsets, so the backups of one peer's range land on L peers for each copy.
    pub(crate) fn search_start(&self, slot: Slot, copy: u32, region: Region) -> u64 {
        let (strip, lanes) = (self.strip_of(slot), self.recovery_factor);
        let step = if copy == 0 { 0 } else { (copy - 1) * lanes + strip % lanes + 1 };
        u64::from(self.slot(strip + step * self.strips / (2 * lanes + 1), region)) << 32
    }

    /// How many peers a restoring peer copies from at once.
    pub(crate) fn parallel_sources(&self) -> usize {
        2 * self.recovery_factor as usize
    }

    /// The settings that decide a key's slot, which stored data depends on.
    pub(crate) fn key_rules(&self) -> String {
        let homes: Vec<_> =
            self.homes.iter().map(|(prefix, region)| (prefix, &self.regions[*region])).collect();
        format!("regions {:?}, strips {}, home {homes:?}", self.regions, self.strips)
    }

    /// Every setting, as text that is equal only for equal layouts.
    pub(crate) fn describe(&self) -> String {
        format!("{}, recovery_factor {}", self.key_rules(), self.recovery_factor)
    }

    fn slot(&self, strip: u32, region: Region) -> Slot {
        strip % self.strips * self.regions.len() as u32 + region as u32
    }

    fn position(&self, hash: u64, region: Region) -> u64 {
        u64::from(self.slot((hash >> 32) as u32, region)) << 32 | hash & u64::from(u32::MAX)
    }
}

/// The part of a key between its first `{` and the next `}`, or else all of it.
fn home_tag(name: &[u8]) -> &[u8] {
    let inner = name.iter().position(|&byte| byte == b'{').map(|open| &name[open + 1..]);
    inner.and_then(|rest| Some(&rest[..rest.iter().position(|&byte| byte == b'}')?])).unwrap_or(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout() -> Layout {
        Layout::new(["east", "west", "north"].map(String::from).into(), 64, 3)
    }

    #[test]
    fn the_longest_prefix_of_the_tag_picks_the_home() {
        let layout = layout().with_home("001", 1).with_home("00102", 2);
        let home = |key: String| layout.home(layout.slot_of(key.as_bytes()));
        for number in 0..50 {
            assert_eq!(home(format!("00101{number}")), 1);
            assert_eq!(home(format!("profile:{{00101{number}}}")), 1);
            assert_eq!(home(format!("profile:{{00102{number}}}:x")), 2);
        }
        let unmatched: std::collections::BTreeSet<_> =
            (0..50).map(|n| home(format!("x{{00101{n}"))).collect();
        assert_eq!(unmatched.len(), 3);
    }

    #[test]
    fn a_peers_id_and_tokens_tell_its_region() {
        let layout = layout();
        for port in 0..90 {
            let region = usize::from(port % 3);
            let id = layout.peer_id(([10, 0, 0, 1], port).into(), region);
            assert_eq!(layout.region_of(id), region);
            assert_eq!(layout.region_of(PeerId(layout.token(id, 7))), region);
        }
    }
}
