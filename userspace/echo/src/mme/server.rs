//! What an MME instance does with each message from an agent, apart from any socket.

use std::net::SocketAddr;
use std::sync::Arc;

use super::directory::Agents;
use super::session::{M_TMSIS, MME_IDS};
use super::{Directory, Mme, Session};
use crate::engine::{Abandoned, Component, Engine, Query, Record};
use crate::gtp::Stamp;
use crate::protocol::{self, AgentId, Alias, Order, ToAgent, ToCore};
use crate::store::Scan;
use crate::values::Imsi;

/// The orphaned phones that one sweep hands out.
const MAX_ADOPTIONS: usize = 4096;

pub struct Server {
    pub engine: Engine<Mme>,
    pub directory: Arc<Directory>,
}

impl Server {
    /// The message to send, and where.
    pub async fn serve(
        &self,
        from: SocketAddr,
        message: ToCore,
    ) -> Result<Option<(SocketAddr, ToAgent)>, Abandoned> {
        let answer = match message {
            ToCore::Request { imsi, ballot, id, author, event } => {
                let stamp = Stamp { imsi, ballot, id, step: 0, author, origin: protocol::encode(&event) };
                match self.engine.handle(&stamp, &event).await? {
                    Ok(outcome) => ToAgent::Done { imsi, ballot, id, outcome },
                    Err(round) => ToAgent::Fenced { imsi, ballot, id: Some(id), round },
                }
            }
            ToCore::Prepare { imsi, ballot } => match self.engine.prepare(imsi, ballot).await? {
                Ok(prepared) => ToAgent::Prepared { imsi, ballot, prepared },
                Err(round) => ToAgent::Fenced { imsi, ballot, id: None, round },
            },
            ToCore::Locate { link, alias } => {
                let claim = match alias {
                    Alias::MTmsi(m_tmsi) => M_TMSIS.claim(m_tmsi),
                    Alias::MmeId(id) => MME_IDS.claim(id),
                };
                let entry = self.engine.store.get(&claim.key()).await?;
                ToAgent::Located { link, imsi: entry.and_then(|entry| protocol::decode(&entry.value).ok()) }
            }
            ToCore::Hello { agent, edition, stations } => {
                if !self.directory.register(agent, from, edition, stations).await? {
                    return Ok(None);
                }
                ToAgent::Welcome { agent, edition, network: self.engine.component.network.clone() }
            }
            ToCore::Relay { from, to, post } => {
                let address = self.directory.find(|agents| Some(agents.all.get(&to)?.1.address)).await?;
                return Ok(address.map(|address| (address, ToAgent::Post { from, to, post })));
            }
            ToCore::Obeyed { .. } => return Ok(None),
        };
        Ok(Some((from, answer)))
    }

    /// Where to send an order about a phone: to the agent of its last eNodeB, or its last agent, or any.
    pub async fn custodian(&self, record: &Record<Mme>) -> Result<Option<SocketAddr>, Abandoned> {
        let choose = |agents: &Agents| {
            let near = self.directory.matching(agents, Query::Enb(record.session.enb));
            let candidates = near.into_iter().chain([record.ballot.agent]).chain(agents.all.keys().copied());
            let mut listings =
                candidates.filter_map(|agent| agents.all.get(&agent)).map(|(_, listing)| listing);
            listings.find(|listing| !self.directory.is_lost(listing)).map(|listing| listing.address)
        };
        Ok(self.directory.find(choose).await?)
    }

    /// Finds phones whose timers or connections were with an agent that is gone.
    pub async fn orphans(&self) -> Result<Vec<(Imsi, Order)>, Abandoned> {
        let agents = self.directory.read().await?;
        let lost: Vec<_> =
            agents.all.iter().filter(|(_, (_, listing))| self.directory.is_lost(listing)).collect();
        let is_lost = |agent: &AgentId| lost.iter().any(|(each, _)| *each == agent);
        let (mut orphans, mut scan) = (Vec::new(), Scan::new(Mme::PREFIX));
        while !lost.is_empty()
            && orphans.len() < MAX_ADOPTIONS
            && let Some(page) = scan.next(&*self.engine.store).await?
        {
            orphans.extend(page.iter().filter_map(|entry| {
                let record: Record<Mme> = protocol::decode(&entry.value).ok()?;
                let Session { purged: false, .. } = record.session else { return None };
                let lost = record
                    .session
                    .links()
                    .map(|link| link.agent)
                    .chain([record.ballot.agent])
                    .find(is_lost)?;
                Some((entry.key.strip_prefix(Mme::PREFIX)?.parse().ok()?, Order::Adopt { lost }))
            }));
        }
        if orphans.is_empty() {
            for (&agent, (revision, _)) in lost {
                self.directory.forget(agent, *revision).await?;
            }
        }
        Ok(orphans)
    }
}
