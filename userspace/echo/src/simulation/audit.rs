//! What must hold once the world is calm.

use std::collections::BTreeMap;

use super::world::World;
use crate::engine::{Claim, Component, Engine, Record};
use crate::gateways::{Pgw, Sgw, Tunnel};
use crate::mme::{Mme, Report};
use crate::radio::{Failure, State};
use crate::values::Imsi;
use crate::{lock, protocol};

fn agree<T: PartialEq + std::fmt::Debug>(what: &str, ours: T, theirs: T) -> Result<(), Failure> {
    if ours == theirs { Ok(()) } else { Err(Failure(format!("{what}: {ours:?} against {theirs:?}"))) }
}

impl World {
    fn record<C: Component>(&self, imsi: Imsi) -> Record<C> {
        let entry = lock(&self.shared).memory.get(&Engine::<C>::key_of(imsi));
        entry.map(|entry| protocol::decode(&entry.value).unwrap()).unwrap_or_default()
    }

    pub fn tunnels(&self, phone: usize) -> Vec<Tunnel> {
        self.record::<Sgw>(self.radio.phones[phone].imsi).session.tunnels().cloned().collect()
    }

    /// The keys of a kind, each with the IMSI that it holds.
    fn claims(&self) -> BTreeMap<String, Imsi> {
        let entries =
            lock(&self.shared).memory.list(Claim::PREFIX, &format!("{}~", Claim::PREFIX), usize::MAX);
        entries.into_iter().map(|entry| (entry.key, protocol::decode(&entry.value).unwrap())).collect()
    }

    pub fn audit(&self) -> Result<(), Failure> {
        let mut held = BTreeMap::new();
        for (index, phone) in self.radio.phones.iter().enumerate() {
            let imsi = phone.imsi;
            let (mme, sgw, pgw) =
                (self.record::<Mme>(imsi), self.record::<Sgw>(imsi), self.record::<Pgw>(imsi));
            let bearers = Report::new(imsi, &mme).bearers;
            let at_mme: Vec<_> =
                bearers.iter().map(|each| (each.address, each.uplink, each.downlink)).collect();
            let at_sgw: Vec<_> =
                self.tunnels(index).iter().map(|each| (each.address, each.uplink, each.downlink)).collect();
            agree(&format!("{imsi} at the MME and the SGW"), &at_mme, &at_sgw)?;
            let at_pgw: Vec<_> = pgw.session.connections.values().map(|each| each.address).collect();
            agree(
                &format!("{imsi} at the SGW and the PGW"),
                at_sgw.iter().map(|each| each.0).collect(),
                at_pgw,
            )?;
            // A phone that was cut off while it attached or detached cannot know which way that went.
            if phone.state() != State::Detached || phone.is_confirmed {
                let own = phone.address.zip(phone.uplink).filter(|_| phone.is_registered);
                let stored = at_sgw
                    .iter()
                    .map(|&(address, uplink, downlink)| (address, uplink, downlink.map(|end| end.teid)));
                let own = own.map(|(address, uplink)| (address, uplink, phone.connection));
                agree(&format!("{imsi} at the phone and the SGW"), Vec::from_iter(own), stored.collect())?;
            }
            for claim in
                [Mme::claims(&mme.session), Sgw::claims(&sgw.session), Pgw::claims(&pgw.session)].concat()
            {
                agree(&format!("the other holder of {claim:?}"), held.insert(claim.key(), imsi), None)?;
            }
        }
        agree("the numbers in use and those claimed", held, self.claims())?;
        agree("events queued at agents", self.agent_statuses().map(|status| status.queued).sum(), 0)
    }

    pub fn audit_emptiness(&self) -> Result<(), Failure> {
        agree("the claims left", self.claims(), BTreeMap::new())?;
        agree(
            "what agents still keep",
            self.agent_statuses().map(|status| status.phones + status.connections).sum(),
            0,
        )?;
        agree(
            "the agents listed",
            lock(&self.shared).memory.list("agent/", "agent/~", usize::MAX).len(),
            super::AGENTS,
        )
    }
}
