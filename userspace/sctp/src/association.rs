//! An established association: queues, liveness and orderly shutdown around the engine.

use std::collections::VecDeque;
use std::net::IpAddr;

use dcsctp::api::{ErrorKind, SocketEvent};
use serde::{Deserialize, Serialize};

use crate::checkpoint::Checkpoint;
use crate::config::Config;
use crate::engine::{Call, Engine, ITEM_OVERHEAD_BYTES};
use crate::types::{CloseReason, Counters, Event, Info, Message, Packet, SendError, Time};
use crate::wire::{self, Chunk, Flow, Offer};

/// How much of the send queue the engine is given at once, to bundle into packets.
const BATCH_BYTES: usize = 16 << 10;

/// What the parts of an endpoint share.
#[derive(Default, Serialize, Deserialize)]
pub struct Io {
    pub now: Time,
    pub transmits: VecDeque<Packet>,
    pub events: VecDeque<Event>,
    pub counters: Counters,
    /// Queued messages wait, to be bundled with those that follow.
    pub corked: bool,
}

/// dcsctp would shut down with messages still queued, so it hears of a shutdown only once all are acknowledged.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Phase {
    Open,
    UserAskedToClose,
    PeerAskedToClose,
    ShuttingDown,
}

#[derive(Serialize, Deserialize)]
pub struct Association {
    pub info: Info,
    pub local_tag: u32,
    pub peer_tag: u32,
    /// Other addresses that the peer may send from.
    pub peer_addresses: Vec<IpAddr>,
    pub reading: bool,
    pub closed: Option<CloseReason>,
    engine: Engine,
    phase: Phase,
    inbox: VecDeque<Message>,
    outbox: VecDeque<Message>,
    outbox_bytes: usize,
    user_is_blocked: bool,
    unsent_in_engine: usize,
    sent_tsn: u32,
    peer_acked_tsn: u32,
    peer_window: u32,
    received_tsn: u32,
    /// The first TSN that we hold beyond a gap.
    after_gap_tsn: Option<u32>,
    advertised_window: u32,
    heartbeat_at: Time,
    unanswered_heartbeats: u32,
}

fn cost_bytes(message: &Message) -> usize {
    message.payload.len() + ITEM_OVERHEAD_BYTES
}

impl Association {
    pub fn new(config: Config, flow: Flow, ours: &Offer, theirs: Offer, now: Time) -> Self {
        Self {
            info: Info {
                local: flow.local,
                remote: flow.remote,
                inbound_streams: ours.inbound_streams.min(theirs.outbound_streams),
                outbound_streams: ours.outbound_streams.min(theirs.inbound_streams),
            },
            local_tag: ours.tag,
            peer_tag: theirs.tag,
            reading: true,
            closed: None,
            engine: Engine::new(config, flow, Checkpoint::first(ours, &theirs, config.mtu), now),
            phase: Phase::Open,
            inbox: VecDeque::new(),
            outbox: VecDeque::new(),
            outbox_bytes: 0,
            user_is_blocked: false,
            unsent_in_engine: 0,
            sent_tsn: ours.tsn.wrapping_sub(1),
            peer_acked_tsn: ours.tsn.wrapping_sub(1),
            peer_window: theirs.window,
            received_tsn: theirs.tsn.wrapping_sub(1),
            after_gap_tsn: None,
            advertised_window: ours.window,
            heartbeat_at: now + config.heartbeat_interval,
            unanswered_heartbeats: 0,
            peer_addresses: theirs.addresses,
        }
    }

    pub fn flow(&self) -> Flow {
        Flow { local: self.info.local, remote: self.info.remote }
    }

    pub fn deadline(&self) -> Time {
        self.engine.deadline().min(self.heartbeat_at)
    }

    pub fn heartbeat(&self) -> Packet {
        // Four zero bytes are what the engine expects back, and they reset its error count.
        let info = wire::parameter(wire::PARAMETER_HEARTBEAT_INFO, &[0; 4]);
        self.flow().packet(self.peer_tag, Chunk::new(wire::HEARTBEAT, &info))
    }

    /// Takes the chunks of a packet whose tag has been checked.
    pub fn receive(&mut self, io: &mut Io, chunks: &[Chunk<'_>]) {
        self.heartbeat_at = io.now + self.engine.config().heartbeat_interval;
        self.unanswered_heartbeats = 0;
        let abort_at = chunks.iter().position(|chunk| chunk.kind == wire::ABORT);
        let (mut for_engine, mut shutdown_acks, mut is_refused) = (Vec::new(), None, false);
        for chunk in &chunks[..abort_at.unwrap_or(chunks.len())] {
            let tsn = wire::u32_at(chunk.value, 0).unwrap_or(0);
            match chunk.kind {
                wire::SACK | wire::SHUTDOWN if wire::is_after(tsn, self.sent_tsn) => {
                    return self.abort(io, CloseReason::AckedUnsent);
                }
                wire::SHUTDOWN => shutdown_acks = Some(tsn),
                wire::DATA if self.would_crowd_out_the_gap(tsn) => is_refused = true,
                // The engine knows these, but we do the handshake and did not offer stream resets.
                wire::INIT_ACK | wire::COOKIE_ECHO | wire::COOKIE_ACK | wire::RE_CONFIG => {}
                kind => {
                    if kind == wire::SACK && !wire::is_after(self.peer_acked_tsn, tsn) {
                        self.peer_acked_tsn = tsn;
                        self.peer_window = wire::u32_at(chunk.value, 4).unwrap_or(0);
                    }
                    // The engine discards messages not yet taken when it closes.
                    if matches!(kind, wire::SHUTDOWN_ACK | wire::SHUTDOWN_COMPLETE)
                        && self.phase == Phase::ShuttingDown
                    {
                        self.feed(io, &std::mem::take(&mut for_engine));
                        self.take(io);
                    }
                    for_engine.push(*chunk);
                }
            }
        }
        self.feed(io, &for_engine);
        if is_refused {
            self.force_sack(io);
        }
        if let Some(tsn) = shutdown_acks {
            self.peer_shuts_down(io, tsn);
        }
        if abort_at.is_some() {
            self.close(io, CloseReason::PeerAborted);
        }
    }

    fn is_window_low(&self) -> bool {
        (self.advertised_window as usize) < self.engine.config().receive_window_bytes / 4
    }

    /// With a full window the engine drops even the chunk that all the others wait for, and never recovers. So the
    /// last quarter of the window is kept for the first gap.
    fn would_crowd_out_the_gap(&self, tsn: u32) -> bool {
        self.is_window_low() && self.after_gap_tsn.is_some_and(|held| wire::is_after(tsn, held))
    }

    fn peer_shuts_down(&mut self, io: &mut Io, acked_tsn: u32) {
        // RFC 9260 section 9.2: a SHUTDOWN acknowledges like a SACK. The engine ignores that.
        if wire::is_after(acked_tsn, self.peer_acked_tsn) {
            self.peer_acked_tsn = acked_tsn;
            let sack = [acked_tsn, self.peer_window, 0].map(u32::to_be_bytes).concat();
            self.feed(io, &[Chunk::new(wire::SACK, &sack)]);
        }
        self.phase = Phase::PeerAskedToClose;
    }

    pub fn handle_timeout(&mut self, io: &mut Io) {
        self.call(io, Call::Tick);
        if self.heartbeat_at <= io.now {
            if self.unanswered_heartbeats >= self.engine.config().max_retransmissions {
                return self.abort(io, CloseReason::TimedOut);
            }
            self.unanswered_heartbeats += 1;
            self.heartbeat_at = io.now + self.engine.config().heartbeat_interval;
            io.transmits.push_back(self.heartbeat());
        }
    }

    pub fn send(&mut self, message: Message) -> Result<(), SendError> {
        let (bytes, limit) = (message.payload.len(), self.engine.config().send_buffer_bytes);
        if self.phase != Phase::Open {
            Err(SendError::NotOpen)
        } else if bytes == 0 {
            Err(SendError::Empty)
        } else if message.stream >= self.info.outbound_streams {
            Err(SendError::NoSuchStream { stream: message.stream, streams: self.info.outbound_streams })
        } else if bytes > limit {
            Err(SendError::TooLarge { bytes, limit })
        } else if self.outbox_bytes >= limit {
            self.user_is_blocked = true;
            Err(SendError::Full(message))
        } else {
            self.outbox_bytes += cost_bytes(&message);
            self.outbox.push_back(message);
            Ok(())
        }
    }

    pub fn shutdown(&mut self) {
        if self.phase == Phase::Open {
            self.phase = Phase::UserAskedToClose;
        }
    }

    pub fn abort(&mut self, io: &mut Io, reason: CloseReason) {
        if self.closed.is_none() {
            tracing::debug!(peer = %self.info.remote, "aborting an association: {reason}");
            let code = match reason {
                CloseReason::AckedUnsent | CloseReason::ProtocolViolation => wire::CAUSE_PROTOCOL_VIOLATION,
                _ => wire::CAUSE_USER_ABORT,
            };
            let cause = wire::parameter(code, reason.to_string().as_bytes());
            io.transmits.push_back(self.flow().packet(self.peer_tag, Chunk::new(wire::ABORT, &cause)));
            self.close(io, reason);
        }
    }

    /// Ends the association without telling the peer. What was received can still be read.
    pub fn close(&mut self, io: &mut Io, reason: CloseReason) {
        if self.closed.is_none() {
            self.closed = Some(reason);
            self.inbox.extend(self.engine.call(io.now, Call::Take).unwrap_or_default());
        }
    }

    pub fn next_message(&mut self, io: &mut Io) -> Option<Message> {
        while self.reading || self.closed.is_some() {
            if self.inbox.is_empty() {
                self.take(io);
            }
            let message = self.inbox.pop_front()?;
            if message.stream < self.info.inbound_streams {
                io.counters.messages_received += 1;
                return Some(message);
            }
            io.counters.bad_stream += 1;
            let cause =
                wire::parameter(wire::CAUSE_INVALID_STREAM, &(u32::from(message.stream) << 16).to_be_bytes());
            io.transmits.push_back(self.flow().packet(self.peer_tag, Chunk::new(wire::ERROR, &cause)));
        }
        None
    }

    /// Does what the calls before it made possible. Returns whether a blocked user may send again.
    pub fn flush(&mut self, io: &mut Io, checkpoints: bool) -> bool {
        if self.advertised_window == 0 && !self.engine.has_messages() {
            self.abort(io, CloseReason::ReassemblyFull);
        }
        self.pump(io);
        if checkpoints && self.closed.is_none() && self.engine.is_checkpoint_due(io.now) {
            self.checkpoint(io, false);
        }
        if self.outbox.is_empty() && self.unsent_in_engine == 0 && self.peer_acked_tsn == self.sent_tsn {
            match self.phase {
                Phase::Open | Phase::ShuttingDown => {}
                Phase::UserAskedToClose => {
                    self.phase = Phase::ShuttingDown;
                    self.call(io, Call::Shutdown);
                }
                Phase::PeerAskedToClose => {
                    self.phase = Phase::ShuttingDown;
                    self.feed(io, &[Chunk::new(wire::SHUTDOWN, &self.sent_tsn.to_be_bytes())]);
                }
            }
        }
        let writable =
            self.user_is_blocked && self.outbox_bytes <= self.engine.config().send_buffer_bytes / 2;
        self.user_is_blocked &= !writable;
        writable
    }

    /// Sends again, without waiting for a timer, whatever a break in the path may have lost.
    pub fn resend(&mut self, io: &mut Io) {
        self.handle_timeout(io);
        if self.closed.is_none() {
            self.checkpoint(io, true);
            self.force_sack(io);
        }
    }

    pub fn prepare_copy(&mut self, io: &mut Io) {
        if self.engine.may_checkpoint(io.now) {
            self.checkpoint(io, false);
        }
        if !self.engine.is_copyable() {
            self.abort(io, CloseReason::NoCheckpoint);
        }
    }

    fn checkpoint(&mut self, io: &mut Io, resend_all: bool) {
        for message in self.engine.checkpoint(io.now, resend_all).into_iter().rev() {
            self.unsent_in_engine -= 1;
            self.outbox_bytes += cost_bytes(&message);
            self.outbox.push_front(message);
        }
        self.absorb_events(io);
        self.pump(io);
    }

    /// Whether the engine could be given more to send.
    pub fn can_pump(&self) -> bool {
        self.unsent_in_engine == 0 && !self.outbox.is_empty() && self.closed.is_none()
    }

    fn pump(&mut self, io: &mut Io) {
        while self.can_pump() && !io.corked {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while bytes < BATCH_BYTES
                && let Some(message) = self.outbox.pop_front()
            {
                bytes += cost_bytes(&message);
                batch.push(message);
            }
            self.outbox_bytes -= bytes;
            self.unsent_in_engine = batch.len();
            self.call(io, Call::Send(batch));
        }
    }

    fn take(&mut self, io: &mut Io) {
        if self.engine.has_messages() {
            self.call(io, Call::Take);
            if self.is_window_low() {
                self.force_sack(io);
            }
        }
    }

    /// The engine has no call to announce its window, but answers a duplicate with a SACK at once.
    fn force_sack(&mut self, io: &mut Io) {
        let mut value = [0; 13];
        value[..4].copy_from_slice(&self.received_tsn.to_be_bytes());
        self.feed(io, &[Chunk { kind: wire::DATA, flags: wire::FLAG_BEGIN | wire::FLAG_END, value: &value }]);
    }

    fn feed(&mut self, io: &mut Io, chunks: &[Chunk<'_>]) {
        let Some(first) = chunks.first() else { return };
        let reflected = first.kind == wire::SHUTDOWN_COMPLETE && first.flags & wire::FLAG_REFLECTED != 0;
        let tag = if reflected { self.peer_tag } else { self.local_tag };
        self.call(io, Call::Input(wire::frame(self.info.remote.port(), self.info.local.port(), tag, chunks)));
    }

    fn call(&mut self, io: &mut Io, call: Call) {
        if self.closed.is_some() {
            return;
        }
        match self.engine.call(io.now, call) {
            Some(messages) => self.inbox.extend(messages),
            None => return self.abort(io, CloseReason::ProtocolViolation),
        }
        self.absorb_events(io);
    }

    fn absorb_events(&mut self, io: &mut Io) {
        while let Some(event) = self.engine.poll_event() {
            match event {
                SocketEvent::SendPacket(bytes) => {
                    self.observe_sent(&bytes);
                    io.transmits.push_back(self.flow().carry(bytes));
                }
                SocketEvent::OnClosed() => self.close(io, CloseReason::Shutdown),
                SocketEvent::OnAborted(ErrorKind::TooManyRetries, _) => self.close(io, CloseReason::TimedOut),
                SocketEvent::OnAborted(..) => self.close(io, CloseReason::ProtocolViolation),
                SocketEvent::OnError(ErrorKind::ParseFailed | ErrorKind::ProtocolViolation, _) => {
                    io.counters.malformed += 1;
                }
                _ => {}
            }
        }
    }

    fn observe_sent(&mut self, packet: &[u8]) {
        for chunk in wire::chunks(packet).unwrap_or_default() {
            let tsn = wire::u32_at(chunk.value, 0).unwrap_or(0);
            if chunk.kind == wire::SACK {
                self.received_tsn = tsn;
                let first_block =
                    wire::u16_at(chunk.value, 12).filter(|_| wire::u16_at(chunk.value, 8) != Some(0));
                self.after_gap_tsn = first_block.map(|start| tsn.wrapping_add(start.into()));
                self.advertised_window = wire::u32_at(chunk.value, 4).unwrap_or(0);
            } else if chunk.kind == wire::DATA && wire::is_after(tsn, self.sent_tsn) {
                self.sent_tsn = tsn;
                self.unsent_in_engine -= usize::from(chunk.flags & wire::FLAG_END != 0);
            }
        }
    }
}
