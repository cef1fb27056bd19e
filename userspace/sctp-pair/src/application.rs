//! What runs on top of the associations, and survives with them.

use std::net::{IpAddr, SocketAddr};

use holdline_sctp::{AssociationId, ConnectError, Endpoint, Event, Message, SendError, Time};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A state machine that both members run in step.
///
/// It must be deterministic: no I/O, no clock but [`Context::now`], no randomness beyond a seed kept in its
/// state, and no iterating over a `HashMap`. A standby that makes different packets than the active did
/// logs an error and copies the state anew. State travels as postcard, so avoid serde's `flatten`,
/// `untagged` and `skip_serializing_if`.
pub trait Application: Serialize + DeserializeOwned {
    /// Members pair only if this is equal. Raise it when the state's layout or the behaviour changes.
    const VERSION: u32;

    /// What the rest of the process hands in, such as a datagram from the core.
    type Input: Serialize + DeserializeOwned;
    /// What it hands out. Only the active member delivers these.
    type Output;

    /// Something happened on an association. Each event is seen exactly once, takeovers or not.
    fn on_event(&mut self, context: &mut Context<'_, Self::Output>, event: Event);

    /// An input given to either member. It is seen at most once: one given to a member that dies may be lost.
    fn on_input(&mut self, context: &mut Context<'_, Self::Output>, input: Self::Input);

    /// When [`on_deadline`](Self::on_deadline) is next due. That call must move or clear it.
    fn deadline(&self) -> Option<Time> {
        None
    }

    /// The time given by [`deadline`](Self::deadline) has come.
    fn on_deadline(&mut self, _context: &mut Context<'_, Self::Output>) {}

    /// This member has become the active one, with new state or its partner's.
    ///
    /// The partner's last outputs may have been lost or may be repeated, so retry unanswered requests here.
    fn on_active(&mut self, _context: &mut Context<'_, Self::Output>) {}
}

/// What an [`Application`] can do while it handles something.
pub struct Context<'a, Output> {
    endpoint: &'a mut Endpoint,
    outputs: &'a mut Vec<Output>,
}

impl<'a, Output> Context<'a, Output> {
    /// For running an application on a bare endpoint, as in its own tests.
    pub fn new(endpoint: &'a mut Endpoint, outputs: &'a mut Vec<Output>) -> Self {
        Self { endpoint, outputs }
    }

    /// About the time since the Unix epoch. It is the same on both members, and never goes back.
    pub fn now(&self) -> Time {
        self.endpoint.now()
    }

    /// Hands `output` out once the standby could do the same.
    pub fn emit(&mut self, output: Output) {
        self.outputs.push(output);
    }

    /// See [`Endpoint::send`]. A message that was queued reaches the peer exactly once.
    pub fn send(&mut self, id: AssociationId, message: Message) -> Result<(), SendError> {
        self.endpoint.send(id, message)
    }

    /// See [`Endpoint::connect`].
    pub fn connect(&mut self, local: IpAddr, remote: SocketAddr) -> Result<AssociationId, ConnectError> {
        self.endpoint.connect(local, remote)
    }

    /// See [`Endpoint::set_reading`].
    pub fn set_reading(&mut self, id: AssociationId, reading: bool) {
        self.endpoint.set_reading(id, reading);
    }

    /// See [`Endpoint::shutdown`].
    pub fn shutdown(&mut self, id: AssociationId) {
        self.endpoint.shutdown(id);
    }

    /// See [`Endpoint::abort`].
    pub fn abort(&mut self, id: AssociationId) {
        self.endpoint.abort(id);
    }
}
