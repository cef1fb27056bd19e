//! One connection's state machine: capabilities exchange, watchdog (RFC 3539), disconnect, and the
//! pairing of answers with requests. Bytes and the time go in, and [`Action`]s come out.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

use crate::dictionary::{DISCONNECT_CAUSE, ERROR_MESSAGE};
use crate::{Fault, Header, Local, MAX_MESSAGE_BYTES, Message, Outcome, Remote};

/// How many requests of ours may wait for an answer on one connection.
pub const MAX_PENDING_REQUESTS: usize = 1024;

const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// For the rest of a message to follow its first byte.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(5);

const CAPABILITIES_EXCHANGE: u32 = 257;
const DEVICE_WATCHDOG: u32 = 280;
const DISCONNECT_PEER: u32 = 282;
const CAUSE_REBOOTING: u32 = 0;

/// Which end of the TCP connection this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// It connected, and sends the capabilities request.
    Initiator,
    /// It accepted.
    Responder,
}

/// What the owner of a [`Peer`] has to do or know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Write these bytes.
    Send(Bytes),
    /// The capabilities exchange succeeded.
    Opened(Remote),
    /// A request of an application in common arrived. Give its answer to [`Peer::answer`].
    Request(Message),
    /// A request of ours ended. Each does exactly once.
    Answered {
        /// What [`Peer::request`] returned.
        id: u32,
        /// The answer, or why there is none.
        answer: Result<Message, RequestError>,
    },
    /// Close the connection once everything is written. This is the last action.
    Closed(Closed),
}

/// Why a connection ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Closed {
    /// Either end asked to disconnect.
    #[error("disconnected in good order")]
    Disconnected,
    /// The peer sent something after which the connection cannot go on.
    #[error("{0}")]
    Fault(Fault),
    /// The peer turned down our capabilities request.
    #[error("the peer refused the capabilities exchange with {0}: {1:?}")]
    Refused(Outcome, String),
    /// Something did not arrive in time.
    #[error("timed out waiting for {0}")]
    TimedOut(&'static str),
    /// TCP failed or ended.
    #[error("{0}")]
    Transport(String),
}

/// Why a request has no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// The connection is not open, or ended first. The peer may have served the request.
    #[error("the connection is closed")]
    Closed,
    /// [`MAX_PENDING_REQUESTS`] are waiting already.
    #[error("{MAX_PENDING_REQUESTS} requests are waiting for an answer already")]
    Busy,
    /// The request is longer than [`MAX_MESSAGE_BYTES`].
    #[error("the request is longer than {MAX_MESSAGE_BYTES} bytes")]
    TooLong,
    /// [`Local::answer_timeout`] passed.
    #[error("no answer came in time")]
    TimedOut,
    /// The answer could not be decoded.
    #[error("the answer is malformed: {0}")]
    Malformed(Fault),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Exchanging(Side),
    Open { probing: bool },
    Disconnecting,
    Closed,
}

/// One connection. After each call, take every action from [`Peer::poll`], and call [`Peer::tick`]
/// at [`Peer::deadline`].
#[derive(Debug)]
pub struct Peer {
    local: Arc<Local>,
    address: IpAddr,
    state: State,
    state_deadline: Instant,
    applications: Vec<u32>,
    /// Between calls, less than one message.
    input: BytesMut,
    input_deadline: Option<Instant>,
    /// Requests sent so far. The low half of a request's number is its hop-by-hop identifier.
    sent: u64,
    /// Deadlines by request number, which puts the earliest first.
    pending: BTreeMap<u64, Instant>,
    actions: VecDeque<Action>,
}

impl Peer {
    /// The state machine for a TCP connection that has just been made, from our `address`.
    pub fn new(local: Arc<Local>, side: Side, address: IpAddr, now: Instant) -> Self {
        let mut peer = Self {
            sent: u64::from(local.next_id() as u32),
            local,
            address,
            state: State::Exchanging(side),
            state_deadline: now + EXCHANGE_TIMEOUT,
            applications: Vec::new(),
            input: BytesMut::new(),
            input_deadline: None,
            pending: BTreeMap::new(),
            actions: VecDeque::new(),
        };
        if side == Side::Initiator {
            peer.send_base(peer.local.base_request(CAPABILITIES_EXCHANGE, peer.local.capabilities(address)));
        }
        peer
    }

    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When [`Peer::tick`] is due; `None` once closed.
    pub fn deadline(&self) -> Option<Instant> {
        let others = self.input_deadline.into_iter().chain(self.pending.values().next().copied());
        (self.state != State::Closed).then(|| others.fold(self.state_deadline, Instant::min))
    }

    /// Takes bytes from the connection, cut anywhere.
    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        if self.state != State::Closed {
            self.input.extend_from_slice(bytes);
        }
        while self.state != State::Closed && !self.input.is_empty() {
            match Message::length(&self.input) {
                Ok(Some(length)) if length <= self.input.len() => {
                    let frame = self.input.split_to(length).freeze();
                    self.input_deadline = None;
                    self.on_frame(frame, now);
                }
                Ok(_) => {
                    self.input_deadline.get_or_insert(now + MESSAGE_TIMEOUT);
                    break;
                }
                Err(fault) => {
                    let header = Header::peek(&self.input).unwrap_or_default();
                    self.fail(&Message { header, ..Message::default() }, fault);
                }
            }
        }
    }

    /// Sends a request, and returns the identifier that its [`Action::Answered`] will have.
    pub fn request(&mut self, request: Message, now: Instant) -> Result<u32, RequestError> {
        if !matches!(self.state, State::Open { .. }) {
            return Err(RequestError::Closed);
        }
        if self.pending.len() >= MAX_PENDING_REQUESTS {
            return Err(RequestError::Busy);
        }
        let bytes = self.number(request);
        if bytes.len() > MAX_MESSAGE_BYTES {
            return Err(RequestError::TooLong);
        }
        self.actions.push_back(Action::Send(bytes));
        self.pending.insert(self.sent, now + self.local.answer_timeout);
        Ok(self.sent as u32)
    }

    /// Sends the answer to an [`Action::Request`], unless the connection has closed since.
    pub fn answer(&mut self, answer: &Message) {
        if self.state != State::Closed {
            self.actions.push_back(Action::Send(answer.encode()));
        }
    }

    /// Asks the peer to disconnect, with a cause that lets it connect again.
    pub fn disconnect(&mut self, now: Instant) {
        match self.state {
            State::Open { .. } => {
                let cause = vec![DISCONNECT_CAUSE.u32(CAUSE_REBOOTING)];
                self.send_base(self.local.base_request(DISCONNECT_PEER, cause));
                (self.state, self.state_deadline) = (State::Disconnecting, now + DISCONNECT_TIMEOUT);
            }
            State::Exchanging(_) => self.close(Closed::Disconnected),
            State::Disconnecting | State::Closed => {}
        }
    }

    /// Ends the connection at once, as when TCP has failed.
    pub fn close(&mut self, reason: Closed) {
        if std::mem::replace(&mut self.state, State::Closed) == State::Closed {
            return;
        }
        while let Some((number, _)) = self.pending.pop_first() {
            self.actions.push_back(Action::Answered { id: number as u32, answer: Err(RequestError::Closed) });
        }
        self.actions.push_back(Action::Closed(reason));
    }

    /// Acts on every deadline that has passed.
    pub fn tick(&mut self, now: Instant) {
        while let Some(expired) = self.pending.first_entry().filter(|entry| *entry.get() <= now) {
            let id = expired.remove_entry().0 as u32;
            self.actions.push_back(Action::Answered { id, answer: Err(RequestError::TimedOut) });
        }
        if self.input_deadline.is_some_and(|deadline| deadline <= now) {
            let header = Header::peek(&self.input).unwrap_or_default();
            let reason = format!("the message stopped after {} bytes", self.input.len());
            let fault = Fault::new(Outcome::INVALID_MESSAGE_LENGTH, reason);
            self.fail(&Message { header, ..Message::default() }, fault);
        }
        if now < self.state_deadline {
            return;
        }
        match self.state {
            State::Exchanging(_) => self.close(Closed::TimedOut("the capabilities exchange")),
            State::Open { probing: false } => {
                self.send_base(self.local.base_request(DEVICE_WATCHDOG, Vec::new()));
                self.watch(true, now);
            }
            State::Open { probing: true } => self.close(Closed::TimedOut("the answer to a watchdog")),
            State::Disconnecting => self.close(Closed::Disconnected),
            State::Closed => {}
        }
    }

    fn on_frame(&mut self, frame: Bytes, now: Instant) {
        let mut message = Message::default();
        let decoded = message.decode_from(frame);
        if let State::Exchanging(side) = self.state {
            if let Err(fault) = decoded.and_then(|()| self.on_exchange(side, &message, now)) {
                self.fail(&message, fault);
            }
            return;
        }
        if matches!(self.state, State::Open { .. }) {
            self.watch(false, now);
        }
        if !message.header.request {
            return self.on_answer(message.header, decoded.map(|()| message));
        }
        match decoded.and_then(|()| self.check_request(&message)) {
            Ok(()) if message.header.application == 0 => self.on_base_request(&message),
            Ok(()) => self.actions.push_back(Action::Request(message)),
            Err(fault) => self.refuse(&message, &fault),
        }
    }

    fn on_exchange(&mut self, side: Side, message: &Message, now: Instant) -> Result<(), Fault> {
        let header = message.header;
        if header.command != CAPABILITIES_EXCHANGE || header.request != (side == Side::Responder) {
            let reason = format!("command {} came before the capabilities exchange", header.command);
            return Err(Fault::new(Outcome::UNABLE_TO_COMPLY, reason));
        }
        if side == Side::Initiator && !message.outcome()?.is_success() {
            let reason = message.avps.all(ERROR_MESSAGE).find_map(|avp| avp.text().ok()).unwrap_or_default();
            self.close(Closed::Refused(message.outcome()?, reason.to_owned()));
            return Ok(());
        }
        let remote = Remote::negotiate(&self.local, message)?;
        if side == Side::Responder {
            self.accept(message);
        }
        self.applications.clone_from(&remote.applications);
        self.actions.push_back(Action::Opened(remote));
        self.watch(false, now);
        Ok(())
    }

    fn check_request(&self, request: &Message) -> Result<(), Fault> {
        let Header { application, error, .. } = request.header;
        if error {
            return Err(Fault::new(Outcome::INVALID_HDR_BITS, "a request must not have the E bit"));
        }
        if application != 0 && !self.applications.contains(&application) {
            let reason = format!("application {application} was not agreed in the capabilities exchange");
            return Err(Fault::new(Outcome::APPLICATION_UNSUPPORTED, reason));
        }
        request.check_mandatory_avps()
    }

    fn on_base_request(&mut self, request: &Message) {
        match request.header.command {
            CAPABILITIES_EXCHANGE | DEVICE_WATCHDOG => self.accept(request),
            DISCONNECT_PEER => {
                self.accept(request);
                self.close(Closed::Disconnected);
            }
            _ => self.refuse(request, &request.unsupported_command()),
        }
    }

    fn on_answer(&mut self, header: Header, answer: Result<Message, Fault>) {
        if header.command == DISCONNECT_PEER && self.state == State::Disconnecting {
            return self.close(Closed::Disconnected);
        }
        let age = (self.sent as u32).wrapping_sub(header.hop_by_hop);
        // An answer to nothing that is pending is dropped (RFC 6733 section 3).
        if self.pending.remove(&self.sent.wrapping_sub(age.into())).is_some() {
            let answer = answer.map_err(RequestError::Malformed);
            self.actions.push_back(Action::Answered { id: header.hop_by_hop, answer });
        }
    }

    /// Restarts the watchdog timer. Jitter of up to a sixteenth keeps connections out of step.
    fn watch(&mut self, probing: bool, now: Instant) {
        let jitter = self.local.watchdog / 256 * (self.sent % 17) as u32;
        (self.state, self.state_deadline) = (State::Open { probing }, now + self.local.watchdog + jitter);
    }

    fn accept(&mut self, request: &Message) {
        self.reply(self.local.answer(request, Outcome::SUCCESS, Vec::new()));
    }

    fn refuse(&mut self, request: &Message, fault: &Fault) {
        self.reply(self.local.refuse(request, fault));
    }

    fn reply(&mut self, mut answer: Message) {
        if answer.header.command == CAPABILITIES_EXCHANGE {
            answer.avps.0.extend(self.local.capabilities(self.address));
        }
        self.answer(&answer);
    }

    fn fail(&mut self, message: &Message, fault: Fault) {
        if message.header.request {
            self.refuse(message, &fault);
        }
        self.close(Closed::Fault(fault));
    }

    fn send_base(&mut self, request: Message) {
        let bytes = self.number(request);
        self.actions.push_back(Action::Send(bytes));
    }

    fn number(&mut self, mut request: Message) -> Bytes {
        self.sent += 1;
        request.header.hop_by_hop = self.sent as u32;
        request.encode()
    }
}
