//! All that the MME knows about a phone.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::hss::{Apn, Subscription};
use crate::engine::{Claim, Space};
use crate::nas::{Attach, Connect, Security, Update};
use crate::protocol::{AgentId, LinkId, Timer};
use crate::s1ap::Admitted;
use crate::values::{EnbId, Endpoint, Location};

/// The top bits are set so that it maps to a P-TMSI (TS 23.003 section 2.8.2.1).
pub const M_TMSIS: Space = Space { name: "m-tmsi", first: 0xc000_0000, last: 0xffff_fffe };
/// The upper half is the agents' own.
pub const MME_IDS: Space = Space { name: "s1ap-id", first: 1, last: 0x7fff_ffff };
/// It leaves the SGW room for a bearer identity, below its uplink TEIDs.
pub const TEIDS: Space = Space { name: "mme-teid", first: 1, last: 0x07ff_ffff };

/// An S1 connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub agent: AgentId,
    pub id: LinkId,
    pub enb: EnbId,
    pub mme_id: u32,
}

/// How far the eNodeB's context for the phone is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Radio {
    Absent,
    Requested,
    Ready,
}

/// The connection on which the phone has proved itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Serving {
    pub link: Link,
    pub radio: Radio,
    /// KeNB until the context is set up, and then the latest NH.
    pub key: [u8; 32],
    pub ncc: u8,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Purpose {
    Attach(Attach),
    Update(Update),
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Stage {
    Challenged { ksi: u8, rand: [u8; 16], xres: Vec<u8>, kasme: [u8; 32], resyncs: u8 },
    Securing(Security),
}

/// A connection on which somebody claims to be the phone. Until that is proved, it disturbs nothing.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub link: Link,
    pub location: Location,
    pub purpose: Purpose,
    /// Of the request, if it came unprotected.
    pub hash: Option<[u8; 8]>,
    pub stage: Stage,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Registration {
    #[default]
    Detached,
    /// The attach waits for the ESM information.
    Asking {
        connect: Connect,
        combined: bool,
    },
    /// The attach waits for its Complete.
    Accepted,
    Registered,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bearer {
    pub apn: Apn,
    pub address: Ipv4Addr,
    /// Of the request that made it.
    pub pti: u8,
    pub gateway: Endpoint,
    /// Whether the phone has accepted it.
    pub active: bool,
    pub enb: Option<Endpoint>,
    /// What the SGW has for `enb`.
    pub told: Option<Endpoint>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Handover {
    pub target: Link,
    /// The source can forward packets straight to the target.
    pub direct_path: bool,
    /// Once the target has answered.
    pub admitted: Option<Vec<Admitted>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Running {
    /// The ID of the request that set it.
    pub generation: u64,
    pub expiries: u8,
    /// The plain NAS message to send again.
    pub message: Vec<u8>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Session {
    /// The phone has passed authentication at least once. Only then do the gateways hear of it.
    pub vouched: bool,
    /// The purge timer has run out, and nothing has happened since.
    pub purged: bool,
    pub registration: Registration,
    pub m_tmsi: Option<u32>,
    /// Valid until the phone confirms the new one.
    pub old_m_tmsi: Option<u32>,
    /// Ours and the SGW's, on S11.
    pub teid: Option<u32>,
    pub sgw_teid: u32,
    pub security: Option<Security>,
    pub algorithms: Vec<u8>,
    pub imeisv: Option<String>,
    pub drx: Option<u8>,
    pub radio_capability: Option<Vec<u8>>,
    pub subscription: Subscription,
    /// The request ID at which the HSS last registered the phone here.
    pub located_at: u64,
    pub location: Location,
    pub enb: EnbId,
    pub serving: Option<Serving>,
    pub entry: Option<Entry>,
    pub handover: Option<Handover>,
    pub bearers: BTreeMap<u8, Bearer>,
    pub timers: BTreeMap<Timer, Running>,
    pub last_reject: Option<String>,
}

impl Link {
    pub fn is(&self, agent: AgentId, id: LinkId) -> bool {
        (self.agent, self.id) == (agent, id)
    }
}

impl Session {
    pub fn is_registered(&self) -> bool {
        self.registration == Registration::Registered
    }

    pub fn links(&self) -> impl Iterator<Item = Link> {
        let (serving, entry) =
            (self.serving.as_ref().map(|each| each.link), self.entry.as_ref().map(|each| each.link));
        [serving, entry, self.handover.as_ref().map(|each| each.target)].into_iter().flatten()
    }

    pub fn claims(&self) -> Vec<Claim> {
        let tmsis = [self.m_tmsi, self.old_m_tmsi].into_iter().flatten().map(|tmsi| M_TMSIS.claim(tmsi));
        let links = self.links().map(|link| MME_IDS.claim(link.mme_id));
        let mut claims: Vec<_> = links.chain(tmsis).chain(self.teid.map(|teid| TEIDS.claim(teid))).collect();
        claims.dedup();
        claims
    }
}
