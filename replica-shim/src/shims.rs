//! What the daemon does for the servers that `holdline exec` runs on its host.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use holdline_datapath::catalog::{self, Fellows, Message};
use holdline_node::RoleError;
use serde::{Deserialize, Serialize};
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::{Config, socket};

/// Takes a [`ShimStatus`] or null, and gives the [`Surroundings`].
pub const REPORT_VERB: &str = "shim.report";
/// The same, after having every connection reported to the gateway, which then learns of a new member.
pub const POKE_VERB: &str = "shim.poke";
/// Takes a service's address, and gives its [`Fellows`].
pub const FELLOWS_VERB: &str = "shim.fellows";

const ANSWER_TIMEOUT: Duration = Duration::from_millis(200);
/// A shim that has not reported for this long has ended.
const REPORT_LIFETIME: Duration = Duration::from_secs(1);

/// One server under the shim.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct ShimStatus {
    /// The program.
    pub server: String,
    /// The UDP port of its group.
    pub port: u16,
    /// `starting`, `joining`, `waiting` for the other founders, or `serving`.
    pub state: String,
    /// The group, oldest first. The first decides the order.
    pub members: Vec<IpAddr>,
    /// Open connections.
    pub connections: u64,
    /// Batches of accepts and reads so far.
    pub rounds: u64,
    /// Input that came from another member, since this host's kernel lacked it.
    pub fetched_bytes: u64,
    /// Points at which the members' output was compared.
    pub compared: u64,
    /// Those at which it differed.
    pub divergences: u64,
    /// The latest of them.
    pub last_divergence: Option<String>,
}

/// What a shim needs to know of its host.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Surroundings {
    /// The addresses that this host serves.
    pub services: Vec<SocketAddr>,
    /// Whether a gateway answers its heartbeats.
    pub is_heard: bool,
}

/// The latest report from each port.
#[derive(Default)]
pub(crate) struct Reports(Mutex<BTreeMap<u16, (Instant, ShimStatus)>>);

impl Reports {
    /// Adds a report, if one is given, and lists those that are current.
    pub fn with(&self, new: Option<ShimStatus>) -> Vec<ShimStatus> {
        let mut reports = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        reports.extend(new.map(|status| (status.port, (Instant::now(), status))));
        reports.retain(|_, (at, _)| at.elapsed() < REPORT_LIFETIME);
        reports.values().map(|(_, status)| status.clone()).collect()
    }
}

pub(crate) async fn fellows(
    config: &Config,
    key: &[u8; 32],
    service: SocketAddr,
) -> Result<Fellows, RoleError> {
    let (asked, mut buffer) = (rand::random(), vec![0; catalog::MAX_BYTES]);
    for &gateway in &config.gateways {
        let socket = UdpSocket::from_std(socket::to_gateway(config, gateway)?)?;
        let question = Message::WhoServes { nonce: asked, service }.seal(key);
        if socket.send_to(&question, (gateway, config.port)).await.is_ok()
            && let Ok(Ok(length)) = timeout(ANSWER_TIMEOUT, socket.recv(&mut buffer)).await
            && let Some(Message::Fellows { nonce, fellows }) = Message::open(&buffer[..length], key)
            && nonce == asked
        {
            return Ok(fellows);
        }
    }
    Err(format!("no gateway's daemon says who the replicas of {service} are").into())
}
