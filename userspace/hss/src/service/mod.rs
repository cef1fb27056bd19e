//! Answers the requests of S6a and Cx.

mod cancel;
mod cx;
mod s6a;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use holdline_diameter::{self as diameter, Avp, Connection, Fault, Local, Message, Outcome};
use holdline_node::lock;
use holdline_sandstone::Store;
use oxirush_security::milenage::AuthenticationVector;
use tokio::sync::Semaphore;

use crate::Config;
use crate::records::{self, RecordError, Records};
use crate::sqn::{Demand, Domain, Issuer};
use crate::subscriber::Subscriber;

/// The most vectors in one answer.
const MAX_VECTORS: u32 = 5;
/// How long a request may wait for the store.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);
/// Set in the AMF of vectors for EPS, and of no others (TS 33.102 annex H).
const SEPARATION_BIT: u16 = 0x8000;

/// The outcome of a request, and the AVPs that go with it.
type Served = Result<(Outcome, Vec<Avp>), Fault>;

/// One HSS instance. All that it must not lose is in the store.
pub struct Service {
    pub local: Arc<Local>,
    pub answered: AtomicU64,
    pub refused: AtomicU64,
    config: Mutex<Config>,
    peers: Mutex<BTreeMap<SocketAddr, Connection>>,
    records: Records,
    issuer: Mutex<Issuer>,
    cancellations: Arc<Semaphore>,
}

impl From<RecordError> for Fault {
    fn from(error: RecordError) -> Self {
        // "Too busy" makes a client try another HSS, which may still reach the data.
        let lasting = matches!(error, RecordError::Unreadable(_));
        Self::new(if lasting { Outcome::UNABLE_TO_COMPLY } else { Outcome::TOO_BUSY }, error.to_string())
    }
}

fn unknown(identity: &str) -> Fault {
    Fault::new(Outcome::USER_UNKNOWN, format!("no subscriber has the identity {identity}"))
}

impl Service {
    pub fn new(config: Config, store: &Store) -> Self {
        let applications = vec![diameter::s6a::APPLICATION, diameter::cx::APPLICATION];
        let mut local = Local::new(config.identity(), applications, rand::random());
        local.watchdog = Duration::from_secs(config.watchdog_seconds);
        Self {
            local: Arc::new(local),
            answered: AtomicU64::new(0),
            refused: AtomicU64::new(0),
            issuer: Mutex::new(Issuer::new(config.instance())),
            config: Mutex::new(config),
            peers: Mutex::default(),
            records: Records::new(store),
            cancellations: Arc::new(Semaphore::new(cancel::MAX_IN_FLIGHT)),
        }
    }

    pub fn config(&self) -> MutexGuard<'_, Config> {
        lock(&self.config)
    }

    /// The open connections, by the peer's address.
    pub fn peers(&self) -> MutexGuard<'_, BTreeMap<SocketAddr, Connection>> {
        lock(&self.peers)
    }

    /// The answer to a request that came from the peer named `via`.
    pub async fn answer(self: &Arc<Self>, request: &Message, via: &str) -> Message {
        let serve = async {
            match request.header.application {
                diameter::s6a::APPLICATION => self.serve_s6a(request, via).await,
                _ => self.serve_cx(request).await,
            }
        };
        let served = tokio::time::timeout(STORE_TIMEOUT, serve).await;
        self.answered.fetch_add(1, Ordering::Relaxed);
        match served
            .unwrap_or_else(|_| Err(Fault::new(Outcome::TOO_BUSY, "the store did not answer in time")))
        {
            Ok((outcome, body)) => self.local.answer(request, outcome, body),
            Err(fault) => {
                self.refused.fetch_add(1, Ordering::Relaxed);
                tracing::debug!(peer = via, command = request.header.command, %fault, "refused a request");
                self.local.refuse(request, &fault)
            }
        }
    }

    /// Fresh vectors. Their sequence numbers are in the store before any leaves.
    async fn vectors(
        &self,
        subscriber: &Subscriber,
        domain: Domain,
        count: u32,
        resync: Option<[u8; 30]>,
    ) -> Result<Vec<AuthenticationVector>, Fault> {
        let Subscriber { profile, keys } = subscriber;
        let (amf, refusal) = match domain {
            Domain::Eps => (profile.amf | SEPARATION_BIT, Outcome::AUTHENTICATION_DATA_UNAVAILABLE),
            Domain::Ims => (profile.amf & !SEPARATION_BIT, Outcome::AUTHENTICATION_REJECTED),
        };
        let forged = || Fault::new(refusal, "AUTS was not made with this subscriber's keys");
        let sim_sqn = resync.map(|resync| keys.sim_sqn(&resync).ok_or_else(forged)).transpose()?;
        let demand = Demand { domain, count: count.clamp(1, MAX_VECTORS).into(), sim_sqn };
        let issue =
            |counter: &mut _| lock(&self.issuer).issue(&profile.imsi, counter, demand, records::now());
        let sqns = self.records.update(&records::sqn(&profile.imsi), issue).await?;
        let sqns =
            sqns.ok_or_else(|| Fault::new(refusal, "the subscriber's sequence numbers are used up"))?;
        Ok(sqns.into_iter().map(|sqn| keys.vector(rand::random(), sqn, amf)).collect())
    }
}
