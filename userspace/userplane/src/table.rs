//! The daemon's copy of the kernel's tunnels, with the indexes that only it needs.

use std::collections::{HashMap, HashSet, VecDeque};

use holdline_router::tunnel::Tunnel;

pub struct Table {
    by_teid: HashMap<u32, Tunnel>,
    by_address: HashMap<u32, u32>,
    by_enodeb: HashMap<(u32, u32), u32>,
    by_owner: HashMap<u64, Vec<u32>>,
    /// The longest unused first, so that a packet in flight never counts for the next bearer.
    free_slots: VecDeque<u32>,
}

impl Table {
    pub fn new(capacity: u32, tunnels: Vec<Tunnel>) -> Self {
        let taken: HashSet<_> = tunnels.iter().map(|tunnel| tunnel.slot).collect();
        let mut table = Self {
            by_teid: HashMap::new(),
            by_address: HashMap::new(),
            by_enodeb: HashMap::new(),
            by_owner: HashMap::new(),
            free_slots: (0..capacity).filter(|slot| !taken.contains(slot)).collect(),
        };
        tunnels.into_iter().for_each(|tunnel| table.put(tunnel));
        table
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = &Tunnel> {
        self.by_teid.values()
    }

    pub fn get(&self, teid: u32) -> Option<Tunnel> {
        self.by_teid.get(&teid).copied()
    }

    pub fn of_address(&self, address: u32) -> Option<Tunnel> {
        self.get(*self.by_address.get(&address)?)
    }

    pub fn of_enodeb(&self, enodeb: u32, teid: u32) -> Option<Tunnel> {
        self.get(*self.by_enodeb.get(&(enodeb, teid))?)
    }

    pub fn of_owner(&self, owner: u64) -> Vec<Tunnel> {
        self.by_owner.get(&owner).into_iter().flatten().filter_map(|&teid| self.get(teid)).collect()
    }

    pub fn take_slot(&mut self) -> Option<u32> {
        self.free_slots.pop_front()
    }

    /// Adds a tunnel, or replaces the one with the same TEID, owner and address.
    pub fn put(&mut self, tunnel: Tunnel) {
        match self.by_teid.insert(tunnel.teid, tunnel) {
            Some(old) => self.forget_enodeb(&old),
            None => self.by_owner.entry(tunnel.owner).or_default().push(tunnel.teid),
        }
        self.by_address.insert(tunnel.address, tunnel.teid);
        if tunnel.enodeb != 0 {
            self.by_enodeb.insert((tunnel.enodeb, tunnel.enodeb_teid), tunnel.teid);
        }
    }

    pub fn remove(&mut self, teid: u32) -> Option<Tunnel> {
        let old = self.by_teid.remove(&teid)?;
        self.by_address.remove(&old.address);
        self.forget_enodeb(&old);
        let mut others = self.by_owner.remove(&old.owner).unwrap_or_default();
        others.retain(|&other| other != teid);
        if !others.is_empty() {
            self.by_owner.insert(old.owner, others);
        }
        self.free_slots.push_back(old.slot);
        Some(old)
    }

    /// An eNodeB may have given the TEID to another phone already.
    fn forget_enodeb(&mut self, old: &Tunnel) {
        let key = (old.enodeb, old.enodeb_teid);
        if self.by_enodeb.get(&key) == Some(&old.teid) {
            self.by_enodeb.remove(&key);
        }
    }
}
