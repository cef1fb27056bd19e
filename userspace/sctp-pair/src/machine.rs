//! The state that is replicated, and the steps that change it.

use holdline_sctp::{AssociationId, Endpoint, Packet, Time};
use serde::{Deserialize, Serialize};

use crate::application::{Application, Context};
use crate::config::PairConfig;

/// Covers the endpoint's layout and behaviour, and the log's records.
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub enum Step<Input> {
    Packet(Packet),
    Input(Input),
    Tick,
    /// Ends a burst of packets and inputs, whose messages were left queued.
    Flush,
    BecameActive,
    PrepareSnapshot,
}

/// What a step lets out.
pub struct Effects<Output> {
    pub packets: Vec<Packet>,
    pub outputs: Vec<Output>,
}

impl<Output> Effects<Output> {
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty() && self.outputs.is_empty()
    }

    /// Made from the packets' checksums, to notice when the members have drifted apart.
    pub fn digest(&self) -> u32 {
        let checksums = self.packets.iter().flat_map(|packet| packet.bytes.iter().take(12).skip(8));
        checksums.fold(self.outputs.len() as u32, |digest, &byte| digest.wrapping_mul(257) ^ u32::from(byte))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ReplicaError {
    #[error("the partner's state has version {theirs:?} and ours {ours:?}: run the same release on both")]
    Version { theirs: (u32, u32), ours: (u32, u32) },
    #[error("the partner's state or log cannot be read: {0}")]
    Unreadable(#[from] postcard::Error),
    #[error("the log does not begin with a snapshot")]
    NoSnapshot,
    #[error(
        "the same input made different packets here and on the partner: the application is not deterministic"
    )]
    Diverged,
}

pub struct Machine<A> {
    pub endpoint: Endpoint,
    pub application: A,
    /// The replicated clock read `.0` when this host's read `.1`.
    clock: (Time, Time),
}

impl<A: Application> Machine<A> {
    pub fn new(config: &PairConfig, secret: [u8; 32], application: A, now: Time) -> Self {
        let mut endpoint =
            Endpoint::new(config.listen, config.sctp, secret).expect("the settings were validated");
        endpoint.set_listening(true);
        if config.link.is_some() {
            endpoint.set_copyable();
        }
        Self { endpoint, application, clock: (now, now) }
    }

    pub fn snapshot(&self) -> postcard::Result<Vec<u8>> {
        postcard::to_stdvec(&((VERSION, A::VERSION), &self.endpoint, &self.application))
    }

    pub fn restore(snapshot: &[u8], now: Time) -> Result<Self, ReplicaError> {
        let ours = (VERSION, A::VERSION);
        let (theirs, state) = postcard::take_from_bytes::<(u32, u32)>(snapshot)?;
        if theirs != ours {
            return Err(ReplicaError::Version { theirs, ours });
        }
        let (endpoint, application): (Endpoint, A) = postcard::from_bytes(state)?;
        Ok(Self { clock: (endpoint.now(), now), endpoint, application })
    }

    pub fn set_clock(&mut self, replicated: Time, now: Time) {
        self.clock = (replicated, now);
    }

    pub fn replicated_time(&self, now: Time) -> Time {
        self.clock.0 + now.saturating_sub(self.clock.1)
    }

    /// When a [`Step::Tick`] is due, on this host's clock.
    pub fn deadline(&self) -> Option<Time> {
        let deadline = self.endpoint.deadline().into_iter().chain(self.application.deadline()).min()?;
        Some(self.clock.1.saturating_add(deadline.saturating_sub(self.clock.0)))
    }

    /// Also returns the association that accepted the step's packet.
    pub fn apply(&mut self, time: Time, step: Step<A::Input>) -> (Effects<A::Output>, Option<AssociationId>) {
        let Self { endpoint, application, .. } = self;
        let (mut outputs, mut accepted) = (Vec::new(), None);
        endpoint.set_corked(matches!(step, Step::Packet(_) | Step::Input(_)));
        endpoint.advance(time);
        match step {
            Step::Packet(packet) => accepted = endpoint.handle_packet(&packet),
            Step::Input(input) => application.on_input(&mut Context::new(endpoint, &mut outputs), input),
            Step::Tick => {
                if application.deadline().is_some_and(|deadline| deadline <= endpoint.now()) {
                    application.on_deadline(&mut Context::new(endpoint, &mut outputs));
                }
            }
            Step::Flush => {}
            Step::BecameActive => {
                endpoint.resend();
                application.on_active(&mut Context::new(endpoint, &mut outputs));
            }
            Step::PrepareSnapshot => endpoint.prepare_copy(),
        }
        while let Some(event) = endpoint.poll_event() {
            application.on_event(&mut Context::new(endpoint, &mut outputs), event);
        }
        let packets = std::iter::from_fn(|| endpoint.poll_transmit()).collect();
        (Effects { packets, outputs }, accepted)
    }
}
