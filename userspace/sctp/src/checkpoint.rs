//! The part of dcsctp's handover state that a reliable, ordered association uses, in a form that serializes.

use std::time::Duration;

use dcsctp::api::handover::{
    HandoverCapabilities, HandoverOrderedStream, HandoverOutgoingStream, HandoverOutstandingData,
    HandoverReceive, HandoverSocketState, HandoverStreamMessage, HandoverTransmission, SocketHandoverState,
};
use serde::{Deserialize, Serialize};

use crate::types::Message;
use crate::wire::Offer;

#[derive(Serialize, Deserialize)]
struct SentChunk {
    fragment: Message,
    ssn: u16,
    is_beginning: bool,
    is_end: bool,
    age_ms: i32,
    retransmissions: u16,
    acked: bool,
    resend: bool,
}

#[derive(Serialize, Deserialize)]
struct PartlySent {
    message: Message,
    ssn: u16,
    sent_bytes: usize,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Checkpoint {
    local_tag: u32,
    peer_tag: u32,
    next_tsn: u32,
    peer_acked_tsn: u32,
    received_tsn: u32,
    cwnd: u32,
    peer_window: u32,
    ssthresh: u32,
    partial_bytes_acked: u32,
    next_outbound_ssns: Vec<(u16, u16)>,
    next_inbound_ssns: Vec<(u16, u32)>,
    outstanding: Vec<SentChunk>,
    partly_sent: Option<PartlySent>,
}

impl Checkpoint {
    /// An association that has just finished its handshake.
    pub fn first(ours: &Offer, theirs: &Offer, mtu: usize) -> Self {
        Self {
            local_tag: ours.tag,
            peer_tag: theirs.tag,
            next_tsn: ours.tsn,
            peer_acked_tsn: ours.tsn.wrapping_sub(1),
            received_tsn: theirs.tsn.wrapping_sub(1),
            cwnd: 10 * mtu as u32,
            peer_window: theirs.window,
            ssthresh: theirs.window,
            ..Self::default()
        }
    }

    /// Marks chunks that have been unacknowledged for `resend_after`, because restoring restarts their timer.
    ///
    /// Also returns the messages of which nothing was sent. They must stay out until the partly sent one is
    /// finished: a restored socket forgets which that is, and would put others between its fragments.
    pub fn from_handover(state: SocketHandoverState, resend_after: Duration) -> (Self, Vec<Message>) {
        let SocketHandoverState { tx, rx, .. } = state;
        let (mut partly_sent, mut unsent) = (None, Vec::new());
        for queued in tx.queued_messages {
            let message = Message { stream: queued.stream_id, ppid: queued.ppid, payload: queued.payload };
            match queued.ssn {
                Some(ssn) => {
                    partly_sent = Some(PartlySent { message, ssn, sent_bytes: queued.remaining_offset })
                }
                None => unsent.push(message),
            }
        }
        let outstanding = tx.outstanding_data.into_iter().map(|chunk| SentChunk {
            ssn: chunk.ssn,
            is_beginning: chunk.is_beginning,
            is_end: chunk.is_end,
            age_ms: chunk.time_since_sent_ms,
            retransmissions: chunk.retransmission_count,
            acked: chunk.acked,
            resend: chunk.is_nacked || chunk.time_since_sent_ms as u128 >= resend_after.as_millis(),
            fragment: Message { stream: chunk.stream_id, ppid: chunk.ppid, payload: chunk.payload },
        });
        let mut next_inbound_ssns: Vec<_> = rx.ordered_streams.iter().map(|s| (s.id, s.next_ssn)).collect();
        next_inbound_ssns.sort_unstable();
        let checkpoint = Self {
            local_tag: state.my_verification_tag,
            peer_tag: state.peer_verification_tag,
            next_tsn: tx.next_tsn,
            peer_acked_tsn: tx.last_cumulative_tsn_ack,
            received_tsn: rx.last_cumulative_acked_tsn,
            cwnd: tx.cwnd,
            peer_window: tx.rwnd,
            ssthresh: tx.ssthresh,
            partial_bytes_acked: tx.partial_bytes_acked,
            next_outbound_ssns: tx.streams.iter().map(|stream| (stream.id, stream.next_ssn)).collect(),
            next_inbound_ssns,
            outstanding: outstanding.collect(),
            partly_sent,
        };
        (checkpoint, unsent)
    }

    pub fn to_handover(&self) -> SocketHandoverState {
        let streams = self.next_outbound_ssns.iter().map(|&(id, next_ssn)| HandoverOutgoingStream {
            id,
            next_ssn,
            ..Default::default()
        });
        let queued = self.partly_sent.iter().map(|partly| HandoverStreamMessage {
            stream_id: partly.message.stream,
            ppid: partly.message.ppid,
            payload: partly.message.payload.clone(),
            max_retransmissions: u16::MAX,
            remaining_offset: partly.sent_bytes,
            mid: Some(0),
            ssn: Some(partly.ssn),
            ..Default::default()
        });
        let outstanding = self.outstanding.iter().map(|chunk| HandoverOutstandingData {
            stream_id: chunk.fragment.stream,
            ppid: chunk.fragment.ppid,
            payload: chunk.fragment.payload.clone(),
            ssn: chunk.ssn,
            max_retransmissions: u16::MAX,
            is_beginning: chunk.is_beginning,
            is_end: chunk.is_end,
            time_since_sent_ms: chunk.age_ms,
            retransmission_count: chunk.retransmissions,
            acked: chunk.acked,
            is_to_be_retransmitted: chunk.resend,
            ..Default::default()
        });
        let inbound =
            self.next_inbound_ssns.iter().map(|&(id, next_ssn)| HandoverOrderedStream { id, next_ssn });
        SocketHandoverState {
            socket_state: HandoverSocketState::Connected,
            my_verification_tag: self.local_tag,
            peer_verification_tag: self.peer_tag,
            // No extension is negotiated, and dcsctp does not enforce the stream counts.
            capabilities: HandoverCapabilities::default(),
            tx: HandoverTransmission {
                next_tsn: self.next_tsn,
                last_cumulative_tsn_ack: self.peer_acked_tsn,
                cwnd: self.cwnd,
                rwnd: self.peer_window,
                ssthresh: self.ssthresh,
                partial_bytes_acked: self.partial_bytes_acked,
                streams: streams.collect(),
                queued_messages: queued.collect(),
                outstanding_data: outstanding.collect(),
                ..Default::default()
            },
            rx: HandoverReceive {
                seen_packet: true,
                last_cumulative_acked_tsn: self.received_tsn,
                ordered_streams: inbound.collect(),
                ..Default::default()
            },
            ..Default::default()
        }
    }
}
