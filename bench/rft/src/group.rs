//! The Cell Selector on RFT. Each member is a thread with sockets of its own.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, ensure};
use holdline_lab::wait_for;
use holdline_node::Secret;
use holdline_rft::status::Status;
use holdline_rft::{Config, Member};
use holdline_xapps::cell_selector::{CellSelector, NAME};
use tokio::runtime::Runtime;

use crate::load::{self, Target};

pub struct Group {
    members: Vec<Member<CellSelector>>,
    /// Each for UDP, and for RMR on TCP.
    addresses: Vec<SocketAddr>,
    runtime: Runtime,
}

impl Group {
    pub fn start(members: u16, backups: u8, first_port: u16) -> Result<Self> {
        let addresses: Vec<SocketAddr> =
            (first_port..first_port + members).map(|port| (Ipv4Addr::LOCALHOST, port).into()).collect();
        let start = |&listen| {
            let config = Config {
                members: addresses.clone(),
                rmr: Some(listen),
                backups,
                ..Config::new(NAME, listen)
            };
            Member::start(config, &Secret::from_bytes([0; 32]), CellSelector)
        };
        let members = addresses.iter().map(start).collect::<Result<_, _>>()?;
        let group =
            Self { members, addresses, runtime: tokio::runtime::Builder::new_current_thread().build()? };
        group.wait("the group to form", |status| status.members.len() == group.members.len())?;
        Ok(group)
    }

    fn wait(&self, what: &str, holds: impl Fn(Status) -> bool) -> Result<()> {
        Ok(wait_for(what, || {
            self.members.iter().all(|member| holds(self.runtime.block_on(member.status())))
        })?)
    }

    /// Makes the contexts, and gives each member's own, as a routing manager would.
    pub fn targets(&self, sites_each: usize) -> Result<Vec<Target>> {
        let count = sites_each * self.members.len();
        let _open = load::introduce(self.addresses[0], (0..count).map(load::site_name))?;
        self.wait("a primary for each site", |status| status.contexts == count && status.unsettled == 0)?;
        let contexts = self.runtime.block_on(self.members[0].contexts(None))?;
        let target = |&address| {
            let own = contexts.iter().filter(|context| context.holders.first() == Some(&address));
            Target { address, sites: own.map(|context| context.name.clone()).collect() }
        };
        Ok(self.addresses.iter().map(target).collect())
    }

    pub fn updates_on_every_copy(&self) -> Result<u64> {
        self.wait("replication to finish", |status| status.unsettled == 0)?;
        let mut copies = BTreeMap::<_, Vec<_>>::new();
        for member in &self.members {
            for context in self.runtime.block_on(member.contexts(None))? {
                let copy = self.runtime.block_on(member.contexts(Some(&context.name)))?.remove(0);
                copies.entry(context.name).or_default().extend(copy.sequence.zip(copy.state));
            }
        }
        for (name, copies) in &copies {
            let are_equal =
                copies.len() == self.members.len().min(2) && copies.iter().all(|copy| *copy == copies[0]);
            ensure!(are_equal, "the copies of {name} are {copies:?}");
        }
        Ok(copies.values().map(|copies| copies[0].0).sum())
    }
}
