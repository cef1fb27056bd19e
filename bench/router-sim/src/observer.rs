//! Checks the invariants, from what each TCP stack has itself sent and been given.

use std::collections::VecDeque;
use std::rc::Rc;

use crate::packet::Segment;
use crate::plan::{MILLISECOND, Weather};
use crate::streams::Stream;

/// An outgoing gateway may still forward what was on its way to it, for this long after the next has begun.
const OVERLAP: u64 = 2 * (Weather::MAX_HOLD + MILLISECOND);

fn after(a: u32, b: u32) -> bool {
    a.wrapping_sub(b).cast_signed() > 0
}

fn raise(highest: &mut Option<u32>, value: u32) {
    if highest.is_none_or(|highest| after(value, highest)) {
        *highest = Some(value);
    }
}

/// What one replica's stack has said.
#[derive(Debug, Default)]
struct Stack {
    sent: Option<u32>,
    acknowledged: Option<u32>,
    edge: Option<u32>,
    scale: u8,
    sacked: Vec<(u32, u32)>,
}

impl Stack {
    fn has(&self, (start, end): (u32, u32)) -> bool {
        let mut reached = self.acknowledged.filter(|&ack| after(ack, start)).unwrap_or(start);
        while let Some(&(_, further)) =
            self.sacked.iter().find(|&&(from, to)| !after(from, reached) && after(to, reached))
        {
            reached = further;
        }
        !after(end, reached)
    }
}

#[derive(Debug, Default)]
pub struct Observer {
    stacks: Vec<Stack>,
    /// The replicas' streams that agree with every byte which has reached the client, in order or not.
    pub sources: Vec<Rc<Stream>>,
    /// The sequence number of the service's first byte, and its window scale.
    stream: Option<(u32, u8)>,
    /// The most that any gateway has acknowledged.
    pub told: Option<u32>,
    timestamps_by_gateway: [Option<u32>; 2],
    recent_timestamps: VecDeque<(u64, u32)>,
    settled_timestamp: Option<u32>,
    /// A client that has closed answers a stray ACK with a RST, which rightly ends a replica's socket.
    pub is_reset_after_close: bool,
}

impl Observer {
    pub fn new(sources: Vec<Rc<Stream>>) -> Self {
        Self { stacks: sources.iter().map(|_| Stack::default()).collect(), sources, ..Self::default() }
    }

    /// The client gets a part of one replica's stream, and nothing else.
    pub fn reached_client(&mut self, segment: &Segment) -> Result<(), String> {
        let Some((first_byte, _)) = self.stream else { return Ok(()) };
        let offset = segment.tcp.sequence_number.wrapping_sub(first_byte) as usize;
        self.sources.retain(|source| source.has(offset, &segment.payload));
        if self.sources.is_empty() {
            return Err(format!(
                "the client's stream was spliced: no one replica also has the bytes at {offset}"
            ));
        }
        Ok(())
    }

    pub fn sent_by_stack(&mut self, replica: usize, segment: &Segment) {
        let (stack, tcp) = (&mut self.stacks[replica], &segment.tcp);
        if tcp.rst {
            return;
        }
        if tcp.syn {
            (stack.sent, stack.scale) = (None, segment.scale().unwrap_or(0));
        }
        raise(&mut stack.sent, segment.end());
        raise(&mut stack.acknowledged, tcp.acknowledgment_number);
        let window = u32::from(tcp.window_size) << if tcp.syn { 0 } else { stack.scale };
        raise(&mut stack.edge, tcp.acknowledgment_number.wrapping_add(window));
        stack.sacked.extend(segment.sack());
    }

    /// A replica is never sent an ACK or a SACK beyond what it has itself sent.
    pub fn given_to_stack(&self, replica: usize, segment: &Segment) -> Result<(), String> {
        let ends = segment.sack().into_iter().map(|(_, end)| end);
        let mut claimed = ends.chain(segment.tcp.ack.then_some(segment.tcp.acknowledgment_number));
        let sent = self.stacks[replica].sent;
        match claimed.find(|&claim| sent.is_none_or(|sent| after(claim, sent))) {
            Some(claim) => {
                Err(format!("r{replica} was acknowledged up to {claim}, and has sent up to {sent:?}"))
            }
            None => Ok(()),
        }
    }

    /// Checks a segment that a gateway sends to the client, for a connection with these members.
    pub fn sent_to_client(
        &mut self,
        now: u64,
        gateway: usize,
        segment: &Segment,
        members: &[usize],
    ) -> Result<(), String> {
        let tcp = &segment.tcp;
        // Timestamps are compared from the SYN-ACK that the client takes, and it ignores any later one.
        let is_timed = !tcp.syn || self.stream.is_none();
        if tcp.syn {
            self.stream = Some((segment.end(), segment.scale().unwrap_or(0)));
        }
        let Some((_, scale)) = self.stream else {
            // A gateway that missed the SYN may ask whether the client has a SYN-ACK, with a bare ACK.
            return if segment.end() == tcp.sequence_number {
                Ok(())
            } else {
                Err("data came before any SYN-ACK".into())
            };
        };
        raise(&mut self.told, tcp.acknowledgment_number);
        let window = u32::from(tcp.window_size) << if tcp.syn { 0 } else { scale };
        for &member in members {
            self.check_member(member, segment, window)?;
        }
        segment
            .timestamp()
            .filter(|_| is_timed)
            .map_or(Ok(()), |timestamp| self.check_timestamp(now, gateway, timestamp))
    }

    /// The client is never told of an ACK, a SACK or a window beyond what every member has.
    fn check_member(&self, member: usize, segment: &Segment, window: u32) -> Result<(), String> {
        let (stack, ack) = (&self.stacks[member], segment.tcp.acknowledgment_number);
        let (has, edge) = stack
            .acknowledged
            .zip(stack.edge)
            .ok_or(format!("r{member} is a member and has sent nothing"))?;
        if after(ack, has) {
            return Err(format!(
                "the client was acknowledged up to {ack}, and the member r{member} has up to {has}"
            ));
        }
        if window != 0 && after(ack.wrapping_add(window), edge) {
            return Err(format!(
                "the client was offered {window} bytes from {ack}, and r{member} has room up to {edge}"
            ));
        }
        match segment.sack().into_iter().find(|&block| !stack.has(block)) {
            Some(block) => Err(format!("the client was told of the block {block:?}, which r{member} lacks")),
            None => Ok(()),
        }
    }

    /// No gateway takes in a replica that lacks bytes which the client has been told have arrived.
    pub fn adopted(&self, members: &[usize]) -> Result<(), String> {
        let has_missed = |&&member: &&usize| {
            self.told.zip(self.stacks[member].acknowledged).is_some_and(|(told, has)| after(told, has))
        };
        members
            .iter()
            .find(has_missed)
            .map_or(Ok(()), |member| Err(format!("r{member} missed data and was readmitted")))
    }

    fn check_timestamp(&mut self, now: u64, gateway: usize, timestamp: u32) -> Result<(), String> {
        while let Some((_, old)) = self.recent_timestamps.pop_front_if(|&mut (at, _)| at + OVERLAP < now) {
            raise(&mut self.settled_timestamp, old);
        }
        self.recent_timestamps.push_back((now, timestamp));
        let earlier = [self.timestamps_by_gateway[gateway].replace(timestamp), self.settled_timestamp];
        // A stale record may answer a client that has closed and has no socket left.
        let is_back = |&earlier: &u32| after(earlier, timestamp) && !self.is_reset_after_close;
        match earlier.into_iter().flatten().find(is_back) {
            Some(earlier) => Err(format!("the timestamp went back from {earlier} to {timestamp}")),
            None => Ok(()),
        }
    }
}
