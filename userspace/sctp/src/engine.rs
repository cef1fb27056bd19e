//! A dcsctp socket that can be copied at any instant.
//!
//! dcsctp exports its state only at quiet moments, and closes the socket to do so. But it is deterministic
//! once connected, so a copy is its last checkpoint and a journal of the calls made since.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use dcsctp::api::{DcSctpSocket, Options, PpId, SendOptions, SocketEvent, SocketTime, StreamId};
use serde::{Deserialize, Serialize, Serializer};

use crate::checkpoint::Checkpoint;
use crate::config::Config;
use crate::types::{Message, Time};
use crate::wire::Flow;

const CHECKPOINT_AFTER_BYTES: usize = 64 << 10;
/// A longer journal is dropped, and the engine cannot be copied until its next checkpoint.
const MAX_JOURNAL_BYTES: usize = 8 << 20;
/// What a queued item is charged beyond its payload, so that tiny ones are bounded too.
pub const ITEM_OVERHEAD_BYTES: usize = 64;
const ACK_DELAY: Duration = Duration::from_millis(5);
const RTO_INITIAL: Duration = Duration::from_secs(1);
const RTO_MAX: Duration = Duration::from_secs(10);
const IP_HEADER_BYTES: usize = 40;

#[derive(Serialize, Deserialize)]
pub enum Call {
    Tick,
    Input(Vec<u8>),
    Send(Vec<Message>),
    Shutdown,
    Take,
}

impl Call {
    fn cost_bytes(&self) -> usize {
        ITEM_OVERHEAD_BYTES
            + match self {
                Self::Input(packet) => packet.len(),
                Self::Send(messages) => messages.iter().map(|m| m.payload.len() + ITEM_OVERHEAD_BYTES).sum(),
                Self::Tick | Self::Shutdown | Self::Take => 0,
            }
    }
}

#[derive(Serialize, Deserialize)]
struct Record {
    config: Config,
    flow: Flow,
    checkpoint: Checkpoint,
    checkpoint_time: Time,
    rto: Duration,
    journal: Option<Vec<(Time, Call)>>,
    journal_bytes: usize,
}

impl Record {
    fn restore(&self) -> Box<dyn DcSctpSocket> {
        let options = Options {
            local_port: self.flow.local.port(),
            remote_port: self.flow.remote.port(),
            mtu: self.config.mtu - IP_HEADER_BYTES,
            // dcsctp uses nine tenths of this.
            max_receiver_window_buffer_size: self.config.receive_window_bytes * 10 / 9 + 16,
            // The association bounds its own queue.
            max_message_size: usize::MAX,
            max_send_buffer_size: usize::MAX,
            per_stream_send_queue_limit: usize::MAX,
            rto_initial: self.rto,
            rto_min: self.config.rto_min,
            rto_max: RTO_MAX,
            max_timer_backoff_duration: Some(RTO_MAX),
            max_retransmissions: Some(self.config.max_retransmissions),
            delayed_ack_max_timeout: ACK_DELAY,
            // A restored socket does not start this timer, so the association keeps its own.
            heartbeat_interval: Duration::ZERO,
            enable_partial_reliability: false,
            enable_handover_with_outstanding_data: true,
            disable_checksum_verification: true,
            ..Options::default()
        };
        let mut socket = dcsctp::new_socket("", &options);
        socket.advance_time(SocketTime::zero() + self.checkpoint_time);
        socket.restore_from_state(&self.checkpoint.to_handover()).expect("a new socket is closed");
        socket
    }
}

#[derive(Deserialize)]
#[serde(from = "Record")]
pub struct Engine {
    record: Record,
    socket: Box<dyn DcSctpSocket>,
}

impl Serialize for Engine {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if !self.is_copyable() {
            return Err(serde::ser::Error::custom("an association has no journal"));
        }
        self.record.serialize(serializer)
    }
}

impl From<Record> for Engine {
    fn from(record: Record) -> Self {
        let mut socket = record.restore();
        for (time, call) in record.journal.iter().flatten() {
            perform(socket.as_mut(), *time, call);
        }
        while socket.poll_event().is_some() {}
        Self { record, socket }
    }
}

fn perform(socket: &mut dyn DcSctpSocket, now: Time, call: &Call) -> Vec<Message> {
    if !matches!(call, Call::Take) {
        socket.advance_time(SocketTime::zero() + now);
    }
    match call {
        Call::Tick => {}
        Call::Input(packet) => socket.handle_input(packet),
        Call::Shutdown => socket.shutdown(),
        Call::Send(messages) => {
            let convert =
                |m: &Message| dcsctp::api::Message::new(StreamId(m.stream), PpId(m.ppid), m.payload.clone());
            // Fails only if a timer has just closed the socket, which an event reports.
            let _ = socket.send_many(messages.iter().map(convert).collect(), &SendOptions::default());
        }
        Call::Take => {
            let messages = std::iter::from_fn(|| socket.get_next_message());
            return messages
                .map(|m| Message { stream: m.stream_id.0, ppid: m.ppid.0, payload: m.payload })
                .collect();
        }
    }
    Vec::new()
}

impl Engine {
    pub fn new(config: Config, flow: Flow, checkpoint: Checkpoint, now: Time) -> Self {
        let journal = Some(Vec::new());
        Record { config, flow, checkpoint, checkpoint_time: now, rto: RTO_INITIAL, journal, journal_bytes: 0 }
            .into()
    }

    pub fn config(&self) -> &Config {
        &self.record.config
    }

    /// Returns the messages taken, or `None` if dcsctp panicked, which must cost only this association.
    pub fn call(&mut self, now: Time, call: Call) -> Option<Vec<Message>> {
        let taken = catch_unwind(AssertUnwindSafe(|| perform(self.socket.as_mut(), now, &call))).ok()?;
        let record = &mut self.record;
        record.journal_bytes = record.journal_bytes.saturating_add(call.cost_bytes());
        match &mut record.journal {
            Some(journal) if record.journal_bytes <= MAX_JOURNAL_BYTES => journal.push((now, call)),
            journal => *journal = None,
        }
        Some(taken)
    }

    pub fn poll_event(&mut self) -> Option<SocketEvent> {
        self.socket.poll_event()
    }

    pub fn has_messages(&self) -> bool {
        self.socket.messages_ready_count() > 0
    }

    pub fn deadline(&self) -> Time {
        self.socket.poll_timeout() - SocketTime::zero()
    }

    pub fn is_copyable(&self) -> bool {
        self.record.journal.is_some()
    }

    /// A checkpoint forgets a delayed SACK, so none is taken while a timer is about to fire.
    pub fn may_checkpoint(&self, now: Time) -> bool {
        self.deadline() > now + ACK_DELAY
    }

    pub fn is_checkpoint_due(&self, now: Time) -> bool {
        self.record.journal_bytes >= CHECKPOINT_AFTER_BYTES && self.may_checkpoint(now)
    }

    /// Empties the journal if dcsctp can export now, and gives back the messages that it had not begun.
    pub fn checkpoint(&mut self, now: Time, resend_all: bool) -> Vec<Message> {
        // An export leaves out messages that were complete but not yet taken.
        let Some(metrics) = self.socket.get_metrics().filter(|_| !self.has_messages()) else {
            return Vec::new();
        };
        let Ok(state) = self.socket.get_handover_state_and_close() else { return Vec::new() };
        let rto = (metrics.srtt * 2).clamp(self.record.config.rto_min, RTO_INITIAL);
        let (checkpoint, unsent) =
            Checkpoint::from_handover(state, if resend_all { Duration::ZERO } else { rto });
        let journal = Some(Vec::new());
        self.record =
            Record { checkpoint, checkpoint_time: now, rto, journal, journal_bytes: 0, ..self.record };
        self.socket = self.record.restore();
        unsent
    }
}
