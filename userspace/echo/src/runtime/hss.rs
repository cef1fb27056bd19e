//! S6a: connections to every HSS, and each request to whichever answers.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use holdline_diameter::s6a::{self, Command};
use holdline_diameter::{Connection, Identity, Local, Message, Outcome, Requests, Side};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::mme::MmeRole;
use super::work::Tasks;
use crate::engine::Abandoned;
use crate::lock;
use crate::mme::hss::{Answer, Apn, Request, Subscription};
use crate::nas::emm;
use crate::protocol::{Dismissal, Order};
use crate::s1ap::Network;
use crate::values::{Ambr, Imsi, Qos};

const RECONNECT: Duration = Duration::from_millis(250);
const CONNECT_WAIT: Duration = Duration::from_secs(2);
/// Before the next HSS is asked.
const ANSWER_WAIT: Duration = Duration::from_millis(1500);
const MAX_APNS: usize = 16;
/// Experimental results of TS 29.272 section 7.4.3.
const ROAMING_NOT_ALLOWED: Outcome = Outcome::Experimental(5004);
const UNKNOWN_EPS_SUBSCRIPTION: Outcome = Outcome::Experimental(5420);
const RAT_NOT_ALLOWED: Outcome = Outcome::Experimental(5421);

pub struct Client {
    local: Arc<Local>,
    plmn: [u8; 3],
    peers: Vec<(SocketAddr, Mutex<Option<Connection>>)>,
}

impl Client {
    /// Every instance of the MME has the same name, so the HSS takes them for one.
    pub fn new(network: &Network, peers: &[SocketAddr]) -> Self {
        let realm = network.plmn.realm();
        let host = format!("mmec{:02x}.mmegi{:04x}.mme.{realm}", network.code, network.group);
        let mut local = Local::new(Identity { host, realm }, vec![s6a::APPLICATION], rand::random());
        local.watchdog = Duration::from_secs(6);
        let peers = peers.iter().map(|&address| (address, Mutex::default())).collect();
        Self { local: Arc::new(local), plmn: network.plmn.nas(), peers }
    }

    pub fn peers(&self) -> Vec<(SocketAddr, bool)> {
        self.peers.iter().map(|(address, connection)| (*address, lock(connection).is_some())).collect()
    }

    pub fn start(self: &Arc<Self>, mme: &Arc<MmeRole>, tasks: &Tasks) {
        for index in 0..self.peers.len() {
            tasks.spawn(self.clone().keep_connected(index, mme.clone()));
        }
    }

    async fn connect(
        &self,
        address: SocketAddr,
    ) -> Result<(Connection, Requests), holdline_diameter::Closed> {
        Connection::open(TcpStream::connect(address).await?, self.local.clone(), Side::Initiator).await
    }

    async fn keep_connected(self: Arc<Self>, index: usize, mme: Arc<MmeRole>) {
        let (address, slot) = &self.peers[index];
        loop {
            match timeout(CONNECT_WAIT, self.connect(*address)).await {
                Ok(Ok((connection, mut requests))) => {
                    tracing::info!(%address, "connected to an HSS");
                    *lock(slot) = Some(connection.clone());
                    while let Some(request) = requests.recv().await {
                        let (client, role, connection) = (self.clone(), mme.clone(), connection.clone());
                        mme.workload.start((index, request.header.hop_by_hop), async move {
                            connection.answer(client.serve(&role, &request).await).await;
                            Ok(())
                        });
                    }
                    *lock(slot) = None;
                    tracing::warn!(%address, "lost an HSS");
                }
                Ok(Err(error)) => tracing::debug!(%address, %error, "cannot connect to an HSS"),
                Err(_) => tracing::debug!(%address, "an HSS does not answer"),
            }
            sleep(RECONNECT).await;
        }
    }

    /// A Cancel-Location is confirmed once the detach is committed. If that fails, the HSS asks again.
    async fn serve(&self, mme: &MmeRole, message: &Message) -> Message {
        let (imsi, reason) = match s6a::Request::parse(message) {
            Ok(s6a::Request { imsi, command: Command::CancelLocation { reason, .. } }) => (imsi, reason),
            Ok(_) => return self.local.answer(message, Outcome::COMMAND_UNSUPPORTED, Vec::new()),
            Err(fault) => return self.local.refuse(message, &fault),
        };
        let why = if reason == s6a::CANCEL_SUBSCRIPTION_WITHDRAWN {
            Dismissal::Withdrawn
        } else {
            Dismissal::Moved
        };
        let outcome = match imsi.parse() {
            Ok(imsi) if mme.order(imsi, |as_of| Order::Detach { why, as_of }).await.is_err() => {
                Outcome::TOO_BUSY
            }
            _ => Outcome::SUCCESS,
        };
        self.local.answer(message, outcome, Vec::new())
    }

    pub async fn ask(&self, imsi: Imsi, request: Request) -> Result<Answer, Abandoned> {
        let (plmn, flags) = (self.plmn, s6a::ULR_FROM_MME | s6a::ULR_INITIAL_ATTACH);
        let command = match request {
            Request::Vector(resync) => Command::AuthenticationInformation { plmn, vectors: 1, resync },
            Request::UpdateLocation => Command::UpdateLocation { plmn, flags },
            Request::Purge => Command::PurgeUe,
        };
        let question = s6a::Request { imsi: imsi.to_string(), command };
        let first = imsi.number() as usize % self.peers.len();
        for (_, slot) in self.peers.iter().cycle().skip(first).take(self.peers.len()) {
            let Some(connection) = lock(slot).clone() else { continue };
            let message = question.to_message(&self.local, &connection.remote().identity.realm);
            if let Ok(Ok(answer)) = timeout(ANSWER_WAIT, connection.request(message)).await
                && !answer.outcome().is_ok_and(Outcome::is_protocol_error)
            {
                let read = read(&request, &answer);
                return Ok(read.unwrap_or_else(|fault| {
                    Answer::Refused(emm::NETWORK_FAILURE, format!("the HSS's answer is faulty: {fault}"))
                }));
            }
        }
        Err(Abandoned::Silent("HSS"))
    }
}

/// The causes are those of TS 29.272 annex A.
fn read(request: &Request, answer: &Message) -> Result<Answer, holdline_diameter::Fault> {
    let refused = |cause, reason: &str| Answer::Refused(cause, reason.to_owned());
    Ok(match (request, answer.outcome()?) {
        (Request::Purge, _) => Answer::Purged,
        (Request::Vector(_), outcome) if outcome.is_success() => {
            let first = s6a::Vector::from_answer(answer)?.into_iter().next();
            first.map_or_else(|| refused(emm::NETWORK_FAILURE, "the HSS gave no vector"), Answer::Vector)
        }
        (_, outcome) if outcome.is_success() => {
            Answer::Subscription(subscription(s6a::Subscription::from_answer(answer)?))
        }
        (_, Outcome::USER_UNKNOWN) => refused(emm::NOT_ALLOWED, "the HSS has no such subscriber"),
        (_, ROAMING_NOT_ALLOWED) => refused(emm::PLMN_NOT_ALLOWED, "the subscriber may not roam here"),
        (_, UNKNOWN_EPS_SUBSCRIPTION | RAT_NOT_ALLOWED) => {
            refused(emm::NO_SUITABLE_CELLS, "the subscriber may not use LTE")
        }
        (_, outcome) => refused(emm::NETWORK_FAILURE, &format!("the HSS answered with {outcome}")),
    })
}

fn subscription(given: s6a::Subscription) -> Subscription {
    let ambr = |ambr: s6a::Ambr| Ambr {
        uplink_kbps: ambr.uplink_bps / 1000,
        downlink_kbps: ambr.downlink_bps / 1000,
    };
    let apns = given.apns.into_iter().take(MAX_APNS).map(|apn| Apn {
        name: apn.name.to_ascii_lowercase(),
        qos: Qos { qci: apn.qci.min(255) as u8, priority: apn.priority.min(15) as u8 },
        ambr: ambr(apn.ambr),
    });
    Subscription {
        msisdn: given.msisdn.filter(|digits| digits.len() <= 15),
        ambr: ambr(given.ambr),
        apns: apns.collect(),
    }
}
