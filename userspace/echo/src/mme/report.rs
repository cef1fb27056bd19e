//! A session as the operator sees it. It holds no keys.

use std::net::Ipv4Addr;

use holdline_userplane::Flow;
use serde::{Deserialize, Serialize};

use super::Mme;
use super::session::Registration;
use crate::engine::Record;
use crate::protocol::Timer;
use crate::values::{Endpoint, Imsi};

#[derive(Debug, Serialize, Deserialize)]
pub struct BearerReport {
    pub id: u8,
    pub apn: String,
    pub address: Ipv4Addr,
    pub qci: u8,
    pub uplink: Endpoint,
    pub downlink: Option<Endpoint>,
    /// Only from a node with a user plane.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traffic: Option<Traffic>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Traffic {
    pub uplink: Flow,
    pub downlink: Flow,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub imsi: String,
    pub state: String,
    pub msisdn: Option<String>,
    pub imeisv: Option<String>,
    pub m_tmsi: Option<u32>,
    pub enb: Option<String>,
    pub tac: Option<u16>,
    pub cell: Option<u32>,
    pub security: Option<String>,
    pub bearers: Vec<BearerReport>,
    pub request_id: u64,
    pub agent: String,
    pub last_reject: Option<String>,
}

impl Report {
    pub fn new(imsi: Imsi, record: &Record<Mme>) -> Self {
        let session = &record.session;
        let state = match session.registration {
            Registration::Registered if session.serving.is_some() => "connected",
            Registration::Registered if session.timers.contains_key(&Timer::Paging) => "paging",
            Registration::Registered if session.timers.contains_key(&Timer::ImplicitDetach) => "unreachable",
            Registration::Registered => "idle",
            Registration::Detached if session.entry.is_none() => "detached",
            _ => "attaching",
        };
        let was_here = session.security.is_some();
        let bearers = session.bearers.iter().map(|(&id, bearer)| BearerReport {
            id,
            apn: bearer.apn.name.clone(),
            address: bearer.address,
            qci: bearer.apn.qos.qci,
            uplink: bearer.gateway,
            downlink: bearer.told,
            traffic: None,
        });
        Self {
            imsi: imsi.to_string(),
            state: state.into(),
            msisdn: session.subscription.msisdn.clone(),
            imeisv: session.imeisv.clone(),
            m_tmsi: session.m_tmsi,
            enb: was_here.then(|| session.enb.to_string()),
            tac: was_here.then_some(session.location.tac),
            cell: was_here.then_some(session.location.cell),
            security: session
                .security
                .as_ref()
                .map(|security| format!("EEA{} EIA{}", security.eea, security.eia)),
            bearers: bearers.collect(),
            request_id: record.last.id,
            agent: format!("{:016x}", record.ballot.agent),
            last_reject: session.last_reject.clone(),
        }
    }
}
