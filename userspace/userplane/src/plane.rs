//! Every decision of the daemon, with no I/O.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use holdline_router::tunnel::{Tunnel, gtp};

use crate::messages::{self, Signal};
use crate::table::Table;
use crate::waiting::Waiting;
use crate::{Bearer, Need, Session, Totals};

/// How long the kernel keeps new packets behind the waiting ones, should the daemon never catch up.
const HOLD_MS: u64 = 500;
/// Packets in flight when a tunnel is removed are nobody's error.
const GRACE_MS: u64 = 2000;

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Clear a slot's counters.
    Reset(u32),
    Install(Tunnel),
    Remove(Tunnel),
    Send(Ipv4Addr, Vec<u8>),
    /// Give a frame back to the kernel.
    Release(Vec<u8>),
    Ask(Need),
}

pub struct Plane {
    address: Ipv4Addr,
    capacity: usize,
    pub table: Table,
    waiting: Waiting,
    /// The versions of sessions with no tunnel, for as many as the table holds.
    detached: HashMap<u64, u64>,
    /// When each TEID was removed, for as many as the table holds.
    retired: HashMap<u32, u64>,
    /// During a rebuild, the owners that it has yet to come to.
    unconfirmed: HashSet<u64>,
    totals: Totals,
    pub actions: VecDeque<Action>,
}

fn word(address: Ipv4Addr) -> u32 {
    u32::from_ne_bytes(address.octets())
}

fn ns_per_kib(kbps: u32) -> u64 {
    (1024 * 8 * 1_000_000_u64).checked_div(kbps.into()).unwrap_or(0)
}

impl Plane {
    pub fn new(address: Ipv4Addr, capacity: u32, pinned: Vec<Tunnel>) -> Self {
        Self {
            address,
            capacity: capacity as usize,
            table: Table::new(capacity, pinned),
            waiting: Waiting::default(),
            detached: HashMap::new(),
            retired: HashMap::new(),
            unconfirmed: HashSet::new(),
            totals: Totals::default(),
            actions: VecDeque::new(),
        }
    }

    pub fn totals(&self) -> Totals {
        Totals { waiting: self.waiting.packets, overflowed: self.waiting.overflowed, ..self.totals }
    }

    pub fn begin_rebuild(&mut self) {
        self.detached.clear();
        self.unconfirmed = self.table.all().map(|tunnel| tunnel.owner).collect();
    }

    pub fn end_rebuild(&mut self, now_ms: u64) {
        for owner in std::mem::take(&mut self.unconfirmed) {
            self.forget(owner, now_ms);
        }
    }

    /// Takes a session unless a newer one is known. What was pinned before a rebuild does not count as known,
    /// since the store may have purged the phone meanwhile, and its versions have begun again.
    pub fn update(&mut self, session: &Session, now_ms: u64) {
        let old = self.table.of_owner(session.owner);
        let known =
            old.iter().map(|tunnel| tunnel.version).max().or(self.detached.get(&session.owner).copied());
        if !self.unconfirmed.remove(&session.owner) && known > Some(session.version) {
            self.totals.stale += 1;
            return;
        }
        for gone in old.iter().filter(|old| session.bearers.iter().all(|bearer| bearer.teid != old.teid)) {
            self.remove(gone.teid, now_ms);
        }
        for bearer in &session.bearers {
            self.install(session, bearer, now_ms);
        }
        self.detached.remove(&session.owner);
        if session.bearers.is_empty() && self.detached.len() < self.capacity {
            self.detached.insert(session.owner, session.version);
        }
    }

    pub fn forget(&mut self, owner: u64, now_ms: u64) {
        self.detached.remove(&owner);
        self.table.of_owner(owner).iter().for_each(|tunnel| self.remove(tunnel.teid, now_ms));
    }

    fn remove(&mut self, teid: u32, now_ms: u64) {
        self.actions.extend(self.table.remove(teid).map(Action::Remove));
        self.totals.abandoned += self.waiting.take(teid).len() as u64;
        if self.retired.len() < self.capacity {
            self.retired.insert(teid, now_ms);
        }
    }

    fn install(&mut self, session: &Session, bearer: &Bearer, now_ms: u64) {
        let (owner, teid, address) = (session.owner, bearer.teid, word(bearer.address));
        // The store gives a TEID or an address to one bearer at a time, so its last holder has lost it.
        for holder in [self.table.get(teid), self.table.of_address(address)].into_iter().flatten() {
            if (holder.owner, holder.teid, holder.address) != (owner, teid, address) {
                self.remove(holder.teid, now_ms);
            }
        }
        let old = self.table.get(teid);
        let Some(slot) = old.map(|old| old.slot).or_else(|| self.table.take_slot()) else {
            self.totals.table_full += 1;
            return;
        };
        let (enodeb, enodeb_teid) = bearer.enodeb.map_or((0, 0), |(enodeb, teid)| (word(enodeb), teid));
        let wakes = enodeb != 0 && old.is_some_and(|old| old.enodeb == 0);
        let held_until_ns = old.map_or(0, |old| old.hold_until_ns);
        self.actions.extend(old.is_none().then_some(Action::Reset(slot)));
        self.put(Tunnel {
            owner,
            version: session.version,
            hold_until_ns: if wakes { (now_ms + HOLD_MS) * 1_000_000 } else { held_until_ns },
            uplink_ns_per_kib: ns_per_kib(bearer.uplink_kbps),
            downlink_ns_per_kib: ns_per_kib(bearer.downlink_kbps),
            teid,
            address,
            enodeb,
            enodeb_teid,
            slot,
            reserved: 0,
        });
        // After an Error Indication, packets wait before the core counts the phone as idle and will page it.
        if enodeb == 0 && old.is_some_and(|old| old.version < session.version) && self.waiting.has(teid) {
            self.actions.push_back(Action::Ask(Need::Page { owner }));
        }
        if wakes {
            self.actions.extend(self.waiting.take(teid).into_iter().map(Action::Release));
        } else if let Some(old) =
            old.filter(|old| enodeb != 0 && (old.enodeb, old.enodeb_teid) != (enodeb, enodeb_teid))
        {
            self.totals.end_markers += 1;
            let marker = messages::end_marker(old.enodeb_teid);
            self.actions.push_back(Action::Send(old.enodeb.to_ne_bytes().into(), marker));
        }
    }

    fn put(&mut self, tunnel: Tunnel) {
        self.table.put(tunnel);
        self.actions.push_back(Action::Install(tunnel));
    }

    /// Takes a frame that the kernel has left to the daemon.
    pub fn on_frame(&mut self, frame: &[u8], now_ms: u64) {
        let Some(&destination) = frame.get(30..).and_then(<[u8]>::first_chunk) else { return };
        if destination == self.address.octets() {
            return self.on_signal(frame, now_ms);
        }
        match self.table.of_address(u32::from_ne_bytes(destination)) {
            Some(tunnel) if tunnel.enodeb != 0 => self.actions.push_back(Action::Release(frame.to_vec())),
            Some(Tunnel { teid, owner, .. }) => {
                if self.waiting.push(teid, owner, frame, now_ms) {
                    self.totals.pages += 1;
                    self.actions.push_back(Action::Ask(Need::Page { owner }));
                }
            }
            None => self.totals.abandoned += 1,
        }
    }

    fn on_signal(&mut self, frame: &[u8], now_ms: u64) {
        let Ok(SlicedPacket {
            net: Some(NetSlice::Ipv4(ip)), transport: Some(TransportSlice::Udp(udp)), ..
        }) = SlicedPacket::from_ethernet(frame)
        else {
            return;
        };
        let from = SocketAddrV4::new(ip.header().source_addr(), udp.source_port());
        match messages::read(udp.payload()).filter(|_| udp.destination_port() == gtp::PORT) {
            Some(Signal::Stray(teid)) if self.is_unknown(teid, now_ms) => {
                self.actions.push_back(Action::Ask(Need::Verify { teid, from }));
            }
            Some(Signal::UnknownExtension) => {
                self.actions.push_back(Action::Send(*from.ip(), messages::supported_extensions()));
            }
            // TS 23.007, clause 21.7: the eNodeB has lost the phone, which now counts as idle.
            Some(Signal::NoTunnel(teid)) => {
                if let Some(tunnel) = self.table.of_enodeb(word(*from.ip()), teid) {
                    self.put(Tunnel { enodeb: 0, enodeb_teid: 0, ..tunnel });
                }
            }
            Some(Signal::Stray(_)) | None => {}
        }
    }

    /// TS 29.281, clause 7.3.1: a TEID of zero gets no Error Indication.
    fn is_unknown(&self, teid: u32, now_ms: u64) -> bool {
        let was_just_removed = self.retired.get(&teid).is_some_and(|&at_ms| now_ms < at_ms + GRACE_MS);
        teid != 0 && self.table.get(teid).is_none() && !was_just_removed
    }

    pub fn deny(&mut self, teid: u32, to: SocketAddrV4, now_ms: u64) {
        if self.is_unknown(teid, now_ms) {
            self.totals.error_indications += 1;
            self.actions
                .push_back(Action::Send(*to.ip(), messages::error_indication(teid, self.address, to)));
        }
    }

    pub fn on_tick(&mut self, now_ms: u64) {
        self.totals.abandoned += self.waiting.expire(now_ms) as u64;
        // A page can be lost with the store, or end in a connection that never gets its bearers.
        for owner in self.waiting.remind(now_ms) {
            self.actions.push_back(Action::Ask(Need::Page { owner }));
        }
        self.retired.retain(|_, &mut at_ms| now_ms < at_ms + GRACE_MS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waiting::PATIENCE_MS;

    /// Each bearer is a TEID, the last byte of an address, and an eNodeB's TEID or else zero.
    fn session(owner: u64, version: u64, bearers: &[(u32, u8, u32)]) -> Session {
        let bearer = |&(teid, host, far): &(u32, u8, u32)| Bearer {
            teid,
            address: [10, 45, 0, host].into(),
            enodeb: (far != 0).then_some(([10, 1, 0, 2].into(), far)),
            uplink_kbps: 0,
            downlink_kbps: 0,
        };
        Session { owner, version, bearers: bearers.iter().map(bearer).collect() }
    }

    fn plane(capacity: u32) -> Plane {
        Plane::new([10, 1, 0, 1].into(), capacity, Vec::new())
    }

    fn tunnels(plane: &Plane) -> Vec<(u64, u32, u32)> {
        let mut all: Vec<_> =
            plane.table.all().map(|each| (each.owner, each.teid, each.enodeb_teid)).collect();
        all.sort_unstable();
        all
    }

    fn frame(host: u8, bytes: usize) -> Vec<u8> {
        [&[0; 30][..], &[10, 45, 0, host], &vec![0; bytes - 34]].concat()
    }

    #[test]
    fn an_older_version_changes_no_tunnel_and_revives_none() {
        let mut plane = plane(4);
        plane.update(&session(1, 7, &[(10, 2, 70)]), 0);
        plane.update(&session(1, 6, &[(10, 2, 60)]), 0);
        assert_eq!(tunnels(&plane), [(1, 10, 70)]);
        plane.update(&session(1, 8, &[]), 0);
        plane.update(&session(1, 7, &[(10, 2, 70)]), 0);
        assert_eq!((tunnels(&plane), plane.totals().stale), (vec![], 2));
        plane.forget(1, 0);
        plane.update(&session(1, 1, &[(11, 2, 5)]), 0);
        assert_eq!(tunnels(&plane), [(1, 11, 5)]);
    }

    #[test]
    fn a_rebuild_makes_the_table_what_the_store_holds() {
        let mut old = plane(3);
        (1..=3).for_each(|owner| old.update(&session(owner, 9, &[(owner as u32, owner as u8, 50)]), 0));
        let mut plane = Plane::new(old.address, 3, old.table.all().copied().collect());
        plane.begin_rebuild();
        plane.update(&session(1, 2, &[(1, 1, 51)]), 0);
        plane.update(&session(4, 1, &[(4, 2, 54)]), 0);
        plane.end_rebuild(0);
        assert_eq!(tunnels(&plane), [(1, 1, 51), (4, 4, 54)]);
        assert_eq!(plane.table.get(1).unwrap().slot, old.table.get(1).unwrap().slot);
    }

    #[test]
    fn a_full_table_refuses_a_bearer_and_keeps_the_others() {
        let mut plane = plane(1);
        plane.update(&session(1, 1, &[(10, 2, 70), (11, 3, 71)]), 0);
        assert_eq!((tunnels(&plane), plane.totals().table_full), (vec![(1, 10, 70)], 1));
    }

    #[test]
    fn a_phone_is_paged_once_for_all_its_bearers_and_again_after_giving_up() {
        let mut plane = plane(4);
        plane.update(&session(1, 1, &[(10, 2, 0), (11, 3, 0)]), 0);
        (0..300).for_each(|_| plane.on_frame(&frame(2, 100), 0));
        plane.on_frame(&frame(3, 100), 0);
        plane.on_tick(PATIENCE_MS - 1);
        let Totals { pages, waiting, overflowed, .. } = plane.totals();
        assert_eq!((pages, waiting, overflowed), (1, 257, 44));
        plane.on_tick(PATIENCE_MS);
        plane.on_frame(&frame(2, 100), PATIENCE_MS);
        let Totals { pages, waiting, abandoned, .. } = plane.totals();
        assert_eq!((pages, waiting, abandoned), (2, 1, 257));
    }

    fn asked(plane: &mut Plane) -> usize {
        plane.actions.drain(..).filter(|action| *action == Action::Ask(Need::Page { owner: 1 })).count()
    }

    #[test]
    fn a_page_that_brings_nothing_is_asked_for_again_a_few_times() {
        let mut plane = plane(4);
        plane.update(&session(1, 1, &[(10, 2, 0)]), 0);
        plane.on_frame(&frame(2, 100), 0);
        plane.on_tick(1000);
        assert_eq!(asked(&mut plane), 1);
        (2..30).for_each(|second| plane.on_tick(second * 1000));
        assert_eq!(asked(&mut plane), 3);
    }

    #[test]
    fn a_release_pages_for_the_packets_that_waited_before_it() {
        let mut plane = plane(4);
        plane.update(&session(1, 1, &[(10, 2, 70)]), 0);
        // As an Error Indication leaves it.
        let tunnel = plane.table.get(10).unwrap();
        plane.put(Tunnel { enodeb: 0, enodeb_teid: 0, ..tunnel });
        plane.on_frame(&frame(2, 100), 0);
        assert_eq!(asked(&mut plane), 1);
        (0..2).for_each(|_| plane.update(&session(1, 2, &[(10, 2, 0)]), 0));
        assert_eq!(asked(&mut plane), 1);
    }

    #[test]
    fn all_phones_together_hold_at_most_64_mib() {
        let mut plane = plane(8);
        for host in 1..=8 {
            plane.update(&session(host.into(), 1, &[(host.into(), host, 0)]), 0);
            (0..256).for_each(|_| plane.on_frame(&frame(host, 64 << 10), 0));
        }
        assert_eq!((plane.totals().waiting, plane.totals().pages), (1024, 8));
    }
}
