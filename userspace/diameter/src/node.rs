//! The two ends of a connection, and the AVPs with which a node signs its messages.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::dictionary::*;
use crate::{Avp, Avps, Fault, Header, Message, Outcome};

/// What a relay advertises in place of every application.
const RELAY_APPLICATION: u32 = u32::MAX;
const NO_STATE_MAINTAINED: u32 = 1;
const NO_INBAND_SECURITY: u32 = 0;

/// A node's name. Names that were received are in lower case, so that they compare as DNS names do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Origin-Host.
    pub host: String,
    /// Origin-Realm.
    pub realm: String,
}

impl Identity {
    /// The node that sent a message.
    pub fn origin_of(message: &Message) -> Result<Self, Fault> {
        let name = |definition| Ok(message.avps.one(definition)?.name_text()?.to_ascii_lowercase());
        Ok(Self { host: name(ORIGIN_HOST)?, realm: name(ORIGIN_REALM)? })
    }
}

/// This node. All its connections share one.
#[derive(Debug)]
pub struct Local {
    /// Its name.
    pub identity: Identity,
    /// The 3GPP applications that it speaks.
    pub applications: Vec<u32>,
    /// The silence after which a watchdog is sent, and then the wait for any sign of life.
    pub watchdog: Duration,
    /// The wait for the answer to a request.
    pub answer_timeout: Duration,
    next_id: AtomicU64,
}

impl Local {
    /// A node with a watchdog of 30 s that waits 10 s for answers. Its session and end-to-end
    /// identifiers count up from `first_id`, which should be random.
    pub fn new(identity: Identity, applications: Vec<u32>, first_id: u64) -> Self {
        let (watchdog, answer_timeout) = (Duration::from_secs(30), Duration::from_secs(10));
        Self { identity, applications, watchdog, answer_timeout, next_id: AtomicU64::new(first_id) }
    }

    /// A request of a 3GPP application, in a session of its own, for any server in `realm`.
    pub fn request(&self, application: u32, command: u32, realm: &str, body: Vec<Avp>) -> Message {
        let mut request = self.base_request(command, body);
        request.header = Header { application, proxiable: true, ..request.header };
        let id = self.next_id();
        let session = SESSION_ID.bytes(format!("{};{};{}", self.identity.host, id >> 32, id as u32));
        let envelope = [session].into_iter().chain(stateless_session(application));
        request.avps.0.splice(..0, envelope.chain([DESTINATION_REALM.bytes(realm)]));
        request
    }

    /// The answer to `request`.
    pub fn answer(&self, request: &Message, outcome: Outcome, body: Vec<Avp>) -> Message {
        let error = outcome.is_protocol_error();
        let header = Header { request: false, error, retransmitted: false, ..request.header };
        let mut avps: Vec<Avp> = request.avps.all(SESSION_ID).take(1).cloned().collect();
        if !error && self.applications.contains(&header.application) {
            avps.extend(stateless_session(header.application));
        }
        avps.push(outcome.to_avp());
        avps.extend(self.origin());
        avps.extend(body);
        avps.extend(request.avps.all(PROXY_INFO).cloned());
        Message { header, avps: Avps(avps) }
    }

    /// The answer that refuses `request`.
    pub fn refuse(&self, request: &Message, fault: &Fault) -> Message {
        let mut body = vec![ERROR_MESSAGE.bytes(&fault.reason)];
        body.extend(fault.avp.clone().map(|avp| FAILED_AVP.group([avp])));
        self.answer(request, fault.outcome, body)
    }

    pub(crate) fn base_request(&self, command: u32, body: Vec<Avp>) -> Message {
        let end_to_end = self.next_id() as u32;
        let header = Header { request: true, command, end_to_end, ..Header::default() };
        Message { header, avps: Avps(self.origin().into_iter().chain(body).collect()) }
    }

    /// The body of a capabilities request or answer.
    pub(crate) fn capabilities(&self, address: IpAddr) -> Vec<Avp> {
        let mut avps = vec![
            HOST_IP_ADDRESS.address(address),
            VENDOR_ID.u32(IETF),
            PRODUCT_NAME.bytes("Holdline"),
            SUPPORTED_VENDOR_ID.u32(TGPP),
        ];
        avps.extend(self.applications.iter().map(|application| vendor_application(*application)));
        avps
    }

    pub(crate) fn next_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    fn origin(&self) -> [Avp; 2] {
        [ORIGIN_HOST.bytes(&self.identity.host), ORIGIN_REALM.bytes(&self.identity.realm)]
    }
}

fn vendor_application(application: u32) -> Avp {
    VENDOR_SPECIFIC_APPLICATION_ID.group([VENDOR_ID.u32(TGPP), AUTH_APPLICATION_ID.u32(application)])
}

fn stateless_session(application: u32) -> [Avp; 2] {
    [vendor_application(application), AUTH_SESSION_STATE.u32(NO_STATE_MAINTAINED)]
}

/// The other end of a connection, as the capabilities exchange showed it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remote {
    /// Its name.
    pub identity: Identity,
    /// The applications that both ends speak; at least one.
    pub applications: Vec<u32>,
}

impl Remote {
    /// Reads a capabilities request or answer (RFC 6733 section 5.3).
    pub(crate) fn negotiate(local: &Local, message: &Message) -> Result<Self, Fault> {
        let identity = Identity::origin_of(message)?;
        let numbers = |avps: &Avps, definition| -> Result<Vec<u32>, Fault> {
            avps.all(definition).map(Avp::u32).collect()
        };
        let security = numbers(&message.avps, INBAND_SECURITY_ID)?;
        if !security.is_empty() && !security.contains(&NO_INBAND_SECURITY) {
            return Err(Fault::new(Outcome::NO_COMMON_SECURITY, "in-band TLS is not supported"));
        }
        let mut offered = numbers(&message.avps, AUTH_APPLICATION_ID)?;
        offered.extend(numbers(&message.avps, ACCT_APPLICATION_ID)?);
        for application in message.avps.all(VENDOR_SPECIFIC_APPLICATION_ID) {
            offered.extend(numbers(&application.group()?, AUTH_APPLICATION_ID)?);
        }
        let mut applications = local.applications.clone();
        applications.retain(|ours| offered.contains(ours) || offered.contains(&RELAY_APPLICATION));
        if applications.is_empty() {
            let reason =
                format!("{} offers none of the applications {:?}", identity.host, local.applications);
            return Err(Fault::new(Outcome::NO_COMMON_APPLICATION, reason));
        }
        Ok(Self { identity, applications })
    }
}
